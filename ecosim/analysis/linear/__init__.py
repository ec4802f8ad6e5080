"""Projection matrices and linear recurrences."""
