from .diagrams import branches, orbit_diagram, regions
from .effects import basins, sensitivity, shape, space_time
from .evidence import fit
from .maps import density
from .movies import animation
from .phase import cobweb, eigenvalues, phase_plane
from .risk import differences, fan, occupancy, quasi_extinction
from .time_series import series

__all__ = [
    "animation",
    "basins",
    "branches",
    "cobweb",
    "density",
    "differences",
    "eigenvalues",
    "fan",
    "fit",
    "occupancy",
    "orbit_diagram",
    "phase_plane",
    "quasi_extinction",
    "regions",
    "sensitivity",
    "series",
    "shape",
    "space_time",
]
