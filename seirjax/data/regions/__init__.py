"""Regions: their names, their parts and their populations."""
