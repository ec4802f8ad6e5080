from .attractors import attractor
from .bifurcation import bifurcations, branches
from .diagrams import orbit_diagram
from .exponents import lyapunov
from .extinction import persistence_time, quasi_extinction
from .fixed_points import equilibria
from .humps import hump_bounds
from .jury_test import jury
from .patterns import pattern
from .periodic import cycles
from .projection import demography
from .recurrences import closed_form
from .regions import boundary, stability_region
from .relations import interactions
from .spatial import morans_i, spiral_cores, synchrony, wavelength
from .stability import jacobian, neutral_test
from .summaries import summarize
from .uniform import isolate, wavenumbers

__all__ = [
    "attractor",
    "bifurcations",
    "boundary",
    "branches",
    "closed_form",
    "cycles",
    "demography",
    "equilibria",
    "hump_bounds",
    "interactions",
    "isolate",
    "jacobian",
    "jury",
    "lyapunov",
    "morans_i",
    "neutral_test",
    "orbit_diagram",
    "pattern",
    "persistence_time",
    "quasi_extinction",
    "spiral_cores",
    "stability_region",
    "summarize",
    "synchrony",
    "wavelength",
    "wavenumbers",
]
