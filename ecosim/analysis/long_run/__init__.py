"""Attractors, exponents, series and extinction."""
