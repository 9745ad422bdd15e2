"""Values that vary in time: schedules, drifts and covariates."""
