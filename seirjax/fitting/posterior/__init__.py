"""Uncertainty around the mode: Laplace's approximation, profiles and sampling."""
