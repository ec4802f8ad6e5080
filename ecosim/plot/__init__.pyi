from .diagrams import branches, orbit_diagram, regions
from .effects import contributions, eigenvector, sensitivity
from .fits import fit
from .lines import space_time
from .maps import density
from .movies import animation
from .phase import cobweb, eigenvalues, phase_plane
from .risk import differences, fan, occupancy, quasi_extinction
from .starts import basins
from .time_series import series

__all__ = [
    "animation",
    "basins",
    "branches",
    "cobweb",
    "contributions",
    "density",
    "differences",
    "eigenvalues",
    "eigenvector",
    "fan",
    "fit",
    "occupancy",
    "orbit_diagram",
    "phase_plane",
    "quasi_extinction",
    "regions",
    "sensitivity",
    "series",
    "space_time",
]
