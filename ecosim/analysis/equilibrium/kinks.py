"""Stability in one patch at a kink or a jump, where no single Jacobian decides.

Small disturbances in several directions are followed by plain steps. That also shows what comes of
switching between the sides.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.checked_jacobian import CheckedJacobian
from ecosim.analysis.equilibrium.patch_equations import advanced
from ecosim.analysis.equilibrium.slope_check import disturbance_units
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.disturbances import MODERATE, SMALL, Disturbances
from ecosim.numerics.eigenvalues import finite_slopes

# There are this many pairs of random directions, so that some very likely lie on each side.
_PAIRS = 6
# A factor is clearly not 1 if it is this many errors away. The error is only the last change of an
# estimate, which may go on creeping.
_CLEAR_ERRORS = 3
# Disturbances are followed no further once the measured steps change each by this factor. A slower
# mode that was hidden at first has then had time to show.
_DECISIVE_CHANGE = 20
# A flow takes midpoint steps of this share of its fastest time scale.
_STEP_SHARE = 0.2
# They make a neutral oscillation grow by up to 2e-4 in a step. So a factor must also be this far
# from 1.
_CLEAR_MARGIN = 3e-4
# A factor is that of an eigenvalue if it is this near, which allows for a mix of similar modes.
_SAME_FACTOR = 0.01


@dataclass(frozen=True)
class DisturbanceFates:
    """What became of the small disturbances of a state."""

    #: True if all fade, False if all grow, and otherwise None.
    stable: bool | None
    some_grow: bool
    #: Whether all shrink, if only so slowly that it would decide nothing by itself.
    all_shrink: bool
    #: Whether each changes by the factor of an eigenvalue, as it does where the model is smooth.
    follow_eigenvalues: bool


def follow_disturbances(
    patch: OnePatch,
    state: Array,
    jacobian: CheckedJacobian,
    totals: ConservedTotals,
    periods: int,
    is_disturbed: Array,
) -> DisturbanceFates:
    """Disturb the marked rows of a state that returns after this many periods.

    The `totals` stay as they are, and must be sized like the state.
    """
    model_map = patch.map
    units = disturbance_units(patch, state)
    slopes = finite_slopes(jacobian.matrix) * units / units[:, None]
    slopes = slopes[np.ix_(is_disturbed, is_disturbed)]
    values = np.linalg.eigvals(slopes)
    interval = _STEP_SHARE / (abs(slopes).sum(axis=1).max() or 1)
    expected_factors = np.exp(interval * values.real) if model_map.is_flow else abs(values)

    def step(points: Array) -> Array:
        if not model_map.is_flow:
            return advanced(model_map, points, periods)
        return np.asarray(points + interval * model_map(points + interval / 2 * model_map(points)))

    disturbances = Disturbances(
        model_map, state[:, None], totals, sizes=units * is_disturbed, step=step
    )
    directions = disturbances.random_directions(_PAIRS)
    size = SMALL if model_map.is_exact else MODERATE
    jumps = disturbances.jumps(directions, size)
    for growths in disturbances.growth_estimates(directions, size):
        factors = np.array([growth.factor for growth in growths])
        errors = np.array([growth.error for growth in growths])
        margins = _CLEAR_MARGIN + _CLEAR_ERRORS * errors
        grows = jumps | (factors > 1 + margins)
        fades = ~jumps & (factors < 1 - margins)
        decisive = _DECISIVE_CHANGE ** (1 / growths[0].steps)
        is_decisive = jumps | (factors > decisive) | (factors < 1 / decisive)
        if ((grows | fades) & is_decisive).all():
            break
    is_expected = abs(factors - expected_factors[:, None]) <= _SAME_FACTOR + margins
    return DisturbanceFates(
        stable=bool(fades.all()) if fades.all() or grows.all() else None,
        some_grow=bool(grows.any()),
        all_shrink=bool((factors < 1 - _CLEAR_ERRORS * size).all()),
        follow_eigenvalues=bool((is_expected.any(axis=0) & ~jumps).all()),
    )
