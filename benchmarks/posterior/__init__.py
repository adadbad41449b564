"""The posterior of a search, against exact ones and against peers."""
