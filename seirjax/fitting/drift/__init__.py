"""Fits in which rates drift."""
