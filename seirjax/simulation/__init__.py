"""Single runs of a scenario, deterministic or stochastic."""
