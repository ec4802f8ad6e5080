"""Stability in one patch at a kink or a jump, where no single Jacobian decides.

Small disturbances in several directions are followed by plain steps. That also shows what comes of
switching between the sides.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.checked_jacobian import CheckedJacobian
from ecosim.analysis.equilibrium.patch_equations import advanced, monodromy
from ecosim.analysis.equilibrium.slope_check import disturbance_units
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.disturbances import MODERATE, SMALL, Disturbances
from ecosim.numerics.eigenvalues import finite_slopes

# There are this many pairs of random directions, so that some very likely lie on each side.
_PAIRS = 6
# A factor is clearly not 1 if it is this many errors away. The error is only the last change of an
# estimate, which may go on creeping.
_CLEAR_ERRORS = 10
# A flow takes midpoint steps of this share of its fastest time scale.
_STEP_SHARE = 0.1
# They make a neutral oscillation grow by up to 1.3e-5 in a step. So a factor must also be this far
# from 1.
_CLEAR_MARGIN = 1e-4


@dataclass(frozen=True)
class DisturbanceFates:
    """What became of each small disturbance of the populations that are present."""

    grows: Array
    fades: Array
    #: `[direction, row, column]`: the Jacobian where each began.
    jacobians: Array


def follow_disturbances(
    patch: OnePatch, state: Array, jacobian: CheckedJacobian, totals: ConservedTotals, periods: int
) -> DisturbanceFates:
    """Disturb a state that returns after this many periods, without changing its totals.

    The `totals` must be sized like the state.
    """
    model_map = patch.map
    is_present = (state != 0) | model_map.signed
    units = disturbance_units(patch, state)
    slopes = abs(finite_slopes(jacobian.matrix)) * units / units[:, None]
    fastest_rate = slopes[np.ix_(is_present, is_present)].sum(axis=1).max(initial=0)

    def step(points: Array) -> Array:
        if not model_map.is_flow:
            return advanced(model_map, points, periods)
        interval = _STEP_SHARE / (fastest_rate or 1)
        return np.asarray(points + interval * model_map(points + interval / 2 * model_map(points)))

    disturbances = Disturbances(model_map, state[:, None], totals, units=units, step=step)
    directions = disturbances.random_directions(_PAIRS)
    size = SMALL if model_map.is_exact else MODERATE
    jumps = disturbances.jumps(directions, size)
    for growths in disturbances.growth_estimates(directions, size):
        factors = np.array([growth.factor for growth in growths])
        margins = _CLEAR_MARGIN + _CLEAR_ERRORS * np.array([growth.error for growth in growths])
        grows = jumps | (factors > 1 + margins)
        fades = ~jumps & (factors < 1 - margins)
        if (grows | fades).all():
            break
    # Absent populations keep their proportions, on which their own slopes may depend.
    center = state if jacobian.rare is None else jacobian.rare.state
    starts = center[:, None] + disturbances.along(directions, size)[..., 0]
    return DisturbanceFates(grows, fades, monodromy(model_map, starts, periods))
