"""Slopes that are 0 but for rounding, which matter where their logarithm is taken."""

from __future__ import annotations

import numpy as np

from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap

# Slopes under this may be all rounding error, which is far larger in finite differences than 1e-16.
FLAT_SLOPE = 1e-8
# They are taken again with the state larger by these shares, which give other rounding errors and
# hardly change a true slope. Rounding errors take few values, so one repeat would not do.
_NUDGES = np.geomspace(1e-10, 1e-8, 12)
# A slope that this changes by over this share has no correct digit.
_ERRATIC = 0.5


def cleaned_jacobians(model_map: ModelMap, states: Array, units: Array) -> Array:
    """Return the Jacobians at `states[row, step]`, with 0 in rows that are only rounding error.

    A harvest down to a fixed stock leaves such a row, because its slope is a difference of equal
    terms. The logarithm of that error would pass for an exponent.
    """
    jacobians = np.array(model_map.jacobian(states))
    largest = abs(jacobians * units / units[:, None]).max(axis=2)
    is_flat = (largest > 0) & (largest < FLAT_SLOPE)
    steps = np.flatnonzero(is_flat.any(axis=1))
    if not len(steps):
        return jacobians
    # A cycle visits the same few states again and again.
    distinct, positions = np.unique(states[:, steps], axis=1, return_inverse=True)
    slopes = jacobians[steps]
    for nudge in _NUDGES:
        nudged = model_map.jacobian(distinct * (1 + nudge))[positions.ravel()]
        is_erratic = abs(nudged - slopes) > _ERRATIC * abs(slopes)
        slopes[is_erratic & is_flat[steps, :, None]] = 0
    jacobians[steps] = slopes
    return jacobians
