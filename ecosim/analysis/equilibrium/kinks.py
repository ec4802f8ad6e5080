"""Stability at a kink or a jump, where no single Jacobian decides.

Small disturbances in several directions are followed by plain steps, and scaled back after each, as
in the power method. That also shows what comes of switching between the sides.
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
from ecosim.numerics.eigenvalues import finite_slopes

# There are this many random directions, so that some very likely lie on each side.
_DIRECTIONS = 12
# A disturbance is this share of each density, which is beyond the error of the equilibrium.
_DISTANCE = 1e-8
# With finite differences, it must also be beyond their step.
_INEXACT_DISTANCE = 1e-4
# Disturbances take this many steps to find their lasting direction, and as many to be measured.
_STEPS = 100
# They have grown or faded if those steps change them by this factor. Turning on an ellipse seldom
# does. So a change of under 3% in a step is left undecided.
_CLEAR_FACTOR = 20
# A step has crossed a jump if it enlarges a disturbance this many times more than the slopes can.
_JUMP = 100
# A flow takes Euler steps of this share of its fastest time scale. What they add to an oscillation
# stays far under the `_CLEAR_FACTOR`.
_EULER_SHARE = 0.1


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
    units = disturbance_units(patch, state)[:, None]
    distance = _DISTANCE if model_map.is_exact else _INEXACT_DISTANCE
    slopes = (abs(finite_slopes(jacobian.matrix)) * units.T / units)[is_present][:, is_present]
    steepest = slopes.sum(axis=1).max(initial=0)

    def rescaled(offsets: Array) -> tuple[Array, Array]:
        """Return the offsets at the usual distance, and by what factor they exceeded it."""
        offsets = offsets * is_present[:, None]
        offsets = offsets - totals.component(offsets)
        factors = abs(offsets / units).max(axis=0) / distance
        return offsets / np.where(factors > 0, factors, 1), factors

    def step(points: Array) -> Array:
        if model_map.is_flow:
            return np.asarray(points + _EULER_SHARE / (steepest or 1) * model_map(points))
        return advanced(model_map, points, periods)

    center = state[:, None]
    image = step(center)
    first_offsets, _ = rescaled(_random_directions(len(state)) * units)
    offsets = first_offsets
    factors = np.empty((2 * _STEPS, _DIRECTIONS))
    with np.errstate(all="ignore"):
        for index in range(len(factors)):
            offsets, factors[index] = rescaled(step(center + offsets) - image)
        growth = factors[_STEPS:].prod(axis=0)
    largest_factor = 2 if model_map.is_flow else 1 + steepest
    jumps = (factors > _JUMP * largest_factor).any(axis=0)
    # Absent populations keep their proportions, on which their own slopes may depend.
    beside = center if jacobian.rare is None else jacobian.rare.state[:, None]
    return DisturbanceFates(
        grows=jumps | (growth > _CLEAR_FACTOR),
        fades=~jumps & (growth < 1 / _CLEAR_FACTOR),
        jacobians=monodromy(model_map, beside + first_offsets, periods),
    )


def _random_directions(size: int) -> Array:
    """Return `[row, direction]`, in opposite pairs. Each row moves by at least a tenth."""
    rng = np.random.default_rng(0)
    shape = (size, _DIRECTIONS // 2)
    directions = rng.choice([-1, 1], shape) * rng.uniform(0.1, 1, shape)
    return np.hstack([directions, -directions])
