"""Campaigns: the file, the observations, the store, the methods and the command line."""
