"""Figures. Each function takes `ax=` and returns the Axes."""

from ecosim.plot.maps import density
from ecosim.plot.time_series import series

__all__ = ["density", "series"]
