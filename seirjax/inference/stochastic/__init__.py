"""The posterior of a model with chance in its flows, by a particle filter."""
