from .diagrams import branches, orbit_diagram, regions
from .evidence import fit, quasi_extinction
from .maps import density
from .movies import animation
from .phase import cobweb, eigenvalues, phase_plane
from .time_series import series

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
