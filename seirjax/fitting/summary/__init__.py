"""A posterior as the tables of a fit."""
