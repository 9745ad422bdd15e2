"""Decisions: the best plan, by gradients, under the uncertainty of a fit."""
