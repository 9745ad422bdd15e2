"""A model with the numbers for one run, and changes to it."""
