"""The parts of a model that keep a state of their own: campaigns, and measures at thresholds."""
