"""Arrays in, fitted models and samples out."""
