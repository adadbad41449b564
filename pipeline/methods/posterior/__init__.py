"""What every posterior shares, and the one that a search or an ensemble gives."""
