"""What a model is, and what follows from it: flows, schedules, strata and R0."""
