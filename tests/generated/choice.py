"""Which comparisons a generated model gets."""

import numpy as np
from generated import comparisons, life_cycles

ALWAYS = (
    comparisons.run,
    comparisons.steady_state,
    comparisons.invasion_rate,
    comparisons.sensitivity_of_a_run,
)
QUICK_IN_ONE_PATCH = (
    comparisons.equilibria,
    comparisons.jacobian,
    comparisons.orbit_diagram,
    life_cycles.demography,
)
COSTLY_ANYWHERE = (
    comparisons.steady_sensitivity,
    comparisons.optimize,
    comparisons.lyapunov,
    comparisons.bifurcations,
)
COSTLY_IN_ONE_PATCH = (
    comparisons.attractor,
    comparisons.cycles,
    comparisons.basins,
    comparisons.stability_region,
    comparisons.branches,
    life_cycles.closed_form,
)


def chosen_for(system):
    """The quick comparisons that apply, and one of the costly ones, which take turns."""
    quick = list(ALWAYS)
    costly = list(COSTLY_ANYWHERE)
    if not system.is_spatial:
        quick += QUICK_IN_ONE_PATCH
        costly += COSTLY_IN_ONE_PATCH
        if len(system.names) > 1:
            quick.append(comparisons.interactions)
    elif system.place.kind == "torus":
        quick.append(comparisons.wavenumbers)
    elif system.place.kind == "line":
        costly += [comparisons.invasion_speed] * 2
    turn = np.random.default_rng([1, system.seed]).integers(len(costly))
    return [*quick, costly[turn]]
