"""Figures. Each function takes `ax=` and returns the Axes."""

from ecosim.plot.diagrams import branches, orbit_diagram, regions
from ecosim.plot.evidence import fit, quasi_extinction
from ecosim.plot.maps import density
from ecosim.plot.movies import animation
from ecosim.plot.phase import cobweb, eigenvalues, phase_plane
from ecosim.plot.time_series import series

__all__ = [
    "animation",
    "branches",
    "cobweb",
    "density",
    "eigenvalues",
    "fit",
    "orbit_diagram",
    "phase_plane",
    "quasi_extinction",
    "regions",
    "series",
]
