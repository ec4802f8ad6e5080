"""Slopes at a density of zero, as limits from above.

Whether an absent population can invade depends on the slope at 0. There a formula for the slope
may be 0/0 or 0 times infinity, or may take a branch that no positive density takes. So the slope is
also computed at tiny densities, where `compiler/singularities.py` keeps it accurate. If it still
changes between them, Aitken's delta-squared process gives its limit, or shows that it is infinite.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.rays import BESIDE_ZERO
from ecosim.compiler.secants import aitken
from ecosim.dynamics.map_program import MapProgram

# The factor from `BESIDE_ZERO` to the tiny densities on its two sides. With a larger one, the upper
# density would not be negligible, and products of the lower one would underflow.
_SPACING = 1e10
# Slopes at zero and beside it count as the same within this share, which is well above rounding.
# The one at zero is then kept, because it has exact zeros where the other has traces of
# `BESIDE_ZERO`.
_SAME_RELATIVE = 1e-8
# This amount is allowed too. It covers such traces up to the square root of `BESIDE_ZERO`, 1e-30.
_SAME_ABSOLUTE = 1e-25
# The slope of n^0.99999 is infinite too, though it rises only by 0.02% from one density to the
# next. A rise under this share may be the error of a finite difference.
_SLOW_RISE = 5e-5
# The rise must also exceed this amount, so that the noise in a slope of 0 does not count.
_NEGLIGIBLE_SLOPE = 1e-9
#: What stands for an infinite slope. The product of two of these does not overflow.
INFINITE_SLOPE = 1e100
# No population grows by such a factor in one period.
_LARGEST_FINITE_SLOPE = 1e15

#: At these shares of a usual density, crowding is over and 1 - exp(-x) still has some digits.
LOW_DENSITIES = np.array([1e-5, 1e-8, 1e-11])
# Growth is unbounded if it rises by this factor from each to the next, as that of p ** 0.97 does.
_RISE = 1.2


def jacobian_from_above(program: MapProgram, states: Array, values: Mapping[str, object]) -> Array:
    """Return `[..., result, row]`: the Jacobians, with limits from above where a density is 0."""
    at_zero = program.jacobian(states, values)
    is_finite = np.isfinite(at_zero)
    if is_finite.all() and not program.pointwise.slope_may_jump_at_zero:
        return at_zero
    # A variable that may be negative has no side of its own, and is moved only as a last resort.
    may_move = program.pointwise.nonnegative(states) | ~is_finite.all(axis=(-2, -1))
    is_zero = (states == 0) & may_move
    if not is_zero.any():
        return at_zero

    def slopes_at(density: float) -> Array:
        return program.jacobian(np.where(is_zero, density, states), values)

    def is_sound(limits: Array) -> Array:
        agrees = np.isclose(at_zero, limits, rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE)
        return np.asarray(is_finite & (agrees | ~np.isfinite(limits)))

    beside = slopes_at(BESIDE_ZERO)
    if is_sound(beside).all():
        return at_zero
    limits = _limit(slopes_at(BESIDE_ZERO * _SPACING), beside, slopes_at(BESIDE_ZERO / _SPACING))
    return np.where(is_sound(beside) | is_sound(limits), at_zero, limits)


def has_finite_limit(slope_at: Callable[[float], float]) -> bool:
    """Tell whether `slope_at(density)`, which is not negative, stays bounded toward zero."""
    beside = slope_at(BESIDE_ZERO)
    if not beside < _LARGEST_FINITE_SLOPE:
        return False
    closer = slope_at(BESIDE_ZERO / _SPACING)
    if not _rises(beside, closer):
        return True
    return bool(_limit(slope_at(BESIDE_ZERO * _SPACING), beside, closer) < INFINITE_SLOPE)


def is_unbounded(factors: Array, lowest: Array | float) -> Array:
    """Tell where growth `factors[density, ...]` at the `LOW_DENSITIES` rise beyond the `lowest`.

    That is the factor at a far lower density, where rounding can hide a root such as p ** 0.6.
    """
    keeps_rising = (factors[1:] > _RISE * abs(factors[:-1])).all(axis=0)
    return np.asarray(keeps_rising & (factors[-1] > _RISE * np.abs(lowest)))


def _limit(farther: Array | float, beside: Array | float, closer: Array | float) -> Array:
    """Return the limit of slopes at three densities in geometric progression toward zero.

    It is exact if they near it like a power of the density.
    """
    with np.errstate(all="ignore"):
        extrapolated, converges = aitken(*np.array([farther, beside, closer]))
        # What is left of a slope that goes to 0 is the rounding error of the extrapolation.
        extrapolated = np.where(
            abs(extrapolated) < _SAME_RELATIVE * np.abs(closer), 0, extrapolated
        )
        unbounded = np.copysign(INFINITE_SLOPE, closer)
        return np.select([converges, _rises(beside, closer)], [extrapolated, unbounded], beside)


def _rises(beside: Array | float, closer: Array | float) -> Array:
    """Tell where a slope is steeper closer to zero. One that is not finite there underflowed."""
    is_steeper = np.abs(closer) > (1 + _SLOW_RISE) * np.abs(beside) + _NEGLIGIBLE_SLOPE
    return np.asarray(is_steeper & np.isfinite(closer))
