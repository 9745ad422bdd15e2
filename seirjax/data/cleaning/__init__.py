"""Telling what the reporting has put into a series from what the epidemic has."""
