"""The check of one patch's Jacobian against plain steps from small disturbances.

Each variable in turn is moved up and down by several distances. A slope is confirmed if the
difference quotients on both sides match it at some distance. Where they match one another but not
the slope, they take its place. At a kink or a jump they do neither.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_equations import advanced
from ecosim.basics.values import Array
from ecosim.dynamics.disturbances import STEP_ROUNDING
from ecosim.numerics.eigenvalues import finite_slopes

# The distances, as shares of each density. The long ones are for rules that lose digits, and the
# short ones for steep maps and for states near a kink.
_DISTANCES = 10 ** np.array([-3, -4.5, -6, -7.5, -9])
# A rule without exact derivatives may call a solver, whose own error swamps shorter distances.
_INEXACT_DISTANCES = 10 ** np.array([-3, -4, -5.0])
# The error of a solver, which is typically asked for eight digits and gives a few more.
_INEXACT_NOISE = 1e-9
# A quotient matches a slope within this share. It allows for curvature over the longer distances.
_MATCH = 1e-3
# Quotients replace a slope only if they agree ten times better than that among themselves.
_CONVERGED = 1e-4
# This share away from a double root, a rate is about its square times the terms that make it up.
_OFF_THE_ROOT = 0.1
# A variable that may change its sign can rest within rounding of 0. It is then moved as if it had
# this share of its typical size.
_LEAST_SIGNED_SIZE = 1e-3


@dataclass(frozen=True)
class SlopeCheck:
    """What plain steps say of each entry of a Jacobian. All arrays are `[row, column]`."""

    #: The Jacobian, in which wrong entries are replaced.
    matrix: Array
    #: Whether plain steps give the entry of that matrix, from both sides.
    is_confirmed: Array
    #: Whether it was replaced.
    is_corrected: Array
    #: Whether the given entry matches neither side, and is not between them as it is at a kink.
    is_contradicted: Array


def disturbance_units(patch: OnePatch, state: Array) -> Array:
    """Return `[row]`: the size against which a disturbance of each variable is small."""
    if state.all() and not patch.map.signed.any():
        return np.asarray(abs(state))
    typical = patch.scales.typical
    signed_units = np.maximum(abs(state), _LEAST_SIGNED_SIZE * typical)
    return np.where(patch.map.signed, signed_units, np.where(state != 0, abs(state), typical))


def check_slopes(patch: OnePatch, state: Array, jacobian: Array, periods: int = 1) -> SlopeCheck:
    """Check the Jacobian of this many periods from a state `[row]`."""
    model_map = patch.map
    distances = _DISTANCES if model_map.is_exact else _INEXACT_DISTANCES
    noise = STEP_ROUNDING if model_map.is_exact else _INEXACT_NOISE
    units = disturbance_units(patch, state)
    steps = distances[:, None, None] * units
    image, above, below = _difference_quotients(patch, state, steps[:, 0], periods)

    with np.errstate(all="ignore"):
        # What decides a verdict is how far the slopes of a map are from those of the identity.
        identity = 0 if model_map.is_flow else np.eye(len(state))
        terms = abs(image) + abs(finite_slopes(jacobian)) @ units
        if model_map.is_flow:
            # The terms of a rate cancel at its root, and at a double root so do those of its slope.
            off_the_root = abs(model_map(state + _OFF_THE_ROOT * units))
            terms += np.nan_to_num(off_the_root, posinf=0) / _OFF_THE_ROOT**2
        allowed = _MATCH * abs(jacobian - identity) + noise * terms[:, None] / steps
        misses = np.maximum(abs(above - jacobian), abs(below - jacobian))
        is_finite = np.isfinite(jacobian)
        matches = (misses <= allowed).any(axis=0) & is_finite
        is_too_high = jacobian > np.maximum(above, below) + allowed
        is_too_low = jacobian < np.minimum(above, below) - allowed

        central = (above + below) / 2
        # A quotient of 0 may only mean that the rule cannot resolve the disturbance.
        is_smooth = (abs(above - below) <= _MATCH * abs(central)) & (central != 0)
        changes = np.where(is_smooth[1:], abs(np.diff(central, axis=0) / central[1:]), np.inf)
        changes = np.nan_to_num(changes, nan=np.inf)
    best = np.take_along_axis(central[1:], changes.argmin(axis=0)[None], axis=0)[0]
    is_corrected = ~matches & (changes.min(axis=0) <= _CONVERGED)
    return SlopeCheck(
        matrix=np.where(is_corrected, best, jacobian),
        is_confirmed=matches | is_corrected,
        is_corrected=is_corrected,
        is_contradicted=(is_too_high | is_too_low).all(axis=0),
    )


def _difference_quotients(
    patch: OnePatch, state: Array, steps: Array, periods: int
) -> tuple[Array, Array, Array]:
    """Return F(x), and the quotients `[distance, row, column]` from above and from below.

    `steps` is `[distance, column]`. Where the model cannot be on one side, both are of the other.
    """
    size = len(state)
    # [row, side, distance, column]
    moves = np.eye(size)[:, None, None, :] * np.array([steps, -steps])
    points = state[:, None, None, None] + moves
    is_possible = ((points >= 0) | patch.map.signed[:, None, None, None]).all(axis=0)
    points = np.where(is_possible, points, state[:, None, None, None])
    images = advanced(patch.map, np.column_stack([state, points.reshape(size, -1)]), periods)
    image = images[:, 0]
    with np.errstate(all="ignore"):
        # The steps that were really taken are rounded. That of an impossible side is 0.
        taken = (points - state[:, None, None, None]).sum(axis=0)
        quotients = (images[:, 1:].reshape(points.shape) - image[:, None, None, None]) / taken
    above, below = quotients.transpose(1, 2, 0, 3)
    above = np.where(np.isfinite(above), above, below)
    return image, above, np.where(np.isfinite(below), below, above)
