"""The campaign file: reading it, its schema, and saying what is wrong with it."""
