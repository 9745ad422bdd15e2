"""Submissions to hubs of the hubverse."""
