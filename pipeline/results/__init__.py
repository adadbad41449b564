"""What a store says of its campaign, with no need of the campaign's files."""
