"""Whole landscapes, through the derivatives of their own program."""
