"""The Zarr store: a campaign's only state."""
