"""Figures. Each function takes `ax=` and returns the Axes."""

from ecosim.plot.maps import density
from ecosim.plot.phase import cobweb, eigenvalues, phase_plane
from ecosim.plot.time_series import series

__all__ = ["cobweb", "density", "eigenvalues", "phase_plane", "series"]
