"""Solving a model's equations: steppers, error control and stochastic steps."""
