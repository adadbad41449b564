"""How far runs lie from the observations, and which of them match."""
