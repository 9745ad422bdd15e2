"""Finding the posterior's mode."""
