from .bifurcation.branching import bifurcations, branches
from .bifurcation.diagrams import orbit_diagram
from .landscape.invasion import InvasionRate, invasion_rate
from .landscape.sensitivities import Sensitivity, sensitivity
from .landscape.spread import InvasionSpeed, invasion_speed
from .landscape.steady import SteadyState, steady_state
from .linear.projection import Demography, demography
from .linear.recurrences import closed_form
from .long_run.attractors import attractor
from .long_run.exponents import lyapunov
from .long_run.extinction import persistence_time, quasi_extinction
from .long_run.motion import Attractor
from .long_run.starts import Basins, basins
from .long_run.summaries import summarize
from .space.patterns import Pattern, pattern
from .space.spatial import morans_i, spiral_cores, synchrony, wavelength
from .space.uniform import isolate, wavenumbers
from .stability.fixed_points import equilibria
from .stability.humps import HumpBounds, hump_bounds
from .stability.jury_test import jury
from .stability.multipliers import NeutralTest, jacobian, neutral_test
from .stability.periodic import cycles
from .stability.regions import boundary, stability_region
from .stability.relations import interactions

__all__ = [
    "Attractor",
    "Basins",
    "Demography",
    "HumpBounds",
    "InvasionRate",
    "InvasionSpeed",
    "NeutralTest",
    "Pattern",
    "Sensitivity",
    "SteadyState",
    "attractor",
    "basins",
    "bifurcations",
    "boundary",
    "branches",
    "closed_form",
    "cycles",
    "demography",
    "equilibria",
    "hump_bounds",
    "interactions",
    "invasion_rate",
    "invasion_speed",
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
    "sensitivity",
    "spiral_cores",
    "stability_region",
    "steady_state",
    "summarize",
    "synchrony",
    "wavelength",
    "wavenumbers",
]
