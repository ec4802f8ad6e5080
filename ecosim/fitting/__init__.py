"""Estimating a model's parameters from counts."""
