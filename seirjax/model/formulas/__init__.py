"""Arithmetic that users write as text."""
