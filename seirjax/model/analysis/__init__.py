"""What follows from a model's statement with no solve, such as R0."""
