"""A fit's folder: writing it, opening it, and running it again."""
