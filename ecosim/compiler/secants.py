"""The slope of a function just above a point, from secants over many orders of magnitude.

A small argument says nothing about the scale on which a function bends, nor about the steps that
it can resolve: 1 - exp(-x) is exactly 0 for all x under 1e-17. So the steps go down a ladder until
rounding shows, and Richardson extrapolation with an estimate of its error chooses among the last
rungs before that (compare Ridders 1982). The value at the point itself is not used, since it may be
a guard's, or all rounding error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecosim.basics.values import Array

# The factor between steps. A power of 2 or 10 would line up with the pattern of rounding errors.
_RATIO = 29.0
# The steps reach from about the size of the function's other numbers down to 1e-31 of that.
_RUNGS = 22
# On each rung there is also a short difference, over this share of the step. It feels rounding
# errors this much sooner than the secants do.
_SHORT = 1e-6
# In a smooth function, a short difference and the secant beside it differ no more than neighboring
# secants do. A difference of this many times as much is rounding error.
_ROUGH = 30.0
# It must also be this share of the slope, for a straight function's secants may be all equal.
_ROUGH_SHARE = 1e-4
# And the secants must have settled to this share, or there is no slope yet for rounding to spoil.
_SETTLED = 0.03
# The slope is taken from so few of the last rungs that the function has one scale within them.
_LAST_RUNGS = 3
# The ladder ends at this share of the point, two rungs under the step of a central difference.
_SHORTEST_STEP = 1e-8
# Secants converge if each change is under this share of the one before. It is 1 for a logarithm.
_CONVERGING = 0.99


@dataclass(frozen=True)
class Slopes:
    """Slopes `[result, ...]` and what is known of their accuracy."""

    value: Array
    #: An estimate of the absolute error. It is infinite where there is no estimate.
    error: Array
    #: Where rounding spoils all shorter steps than those that gave the value.
    is_limited_by_rounding: Array


def slopes_above(function: Callable[[Array], Array], point: Array, scale: Array) -> Slopes:
    """Return the slopes just above each element of `point`, with steps up to its `scale`.

    `function` takes arguments `[trial, ...]` to results `[result, trial, ...]`. An argument of NaN
    marks a trial that is not needed.
    """
    steps = np.multiply.outer(_RATIO ** -np.arange(_RUNGS), scale)
    steps = np.where(steps > _SHORTEST_STEP * abs(point), steps, np.nan)
    lower = point + steps
    upper = point + steps * (1 + _SHORT)
    results = function(np.concatenate([lower, upper])).swapaxes(0, 1)
    lower = lower[:, None]
    upper = upper[:, None]
    secants = np.diff(results[:_RUNGS], axis=0) / np.diff(lower, axis=0)
    short = (results[_RUNGS:] - results[:_RUNGS]) / (upper - lower)

    # From here on, each array has an entry for each secant that has two neighbors.
    is_rough = _is_rough(secants, short)
    richardson = secants[1:] + np.diff(secants, axis=0) / (_RATIO - 1)
    errors = np.nan_to_num(abs(np.diff(richardson, axis=0)), nan=np.inf, posinf=np.inf)
    rung = np.arange(len(errors)).reshape(-1, *[1] * (errors.ndim - 1))

    first_rough = is_rough.argmax(axis=0)
    is_candidate = (rung <= first_rough) & (rung > first_rough - _LAST_RUNGS)
    steadiest = np.where(is_candidate, errors, np.inf).argmin(axis=0)
    above_rounding = _on(steadiest, richardson)
    is_limited = is_rough.any(axis=0) & (_on(steadiest, errors) < _SETTLED * abs(above_rounding))
    # Without rounding to fear, the shortest steps are the nearest to the limit.
    shortest = np.where(np.isfinite(errors), rung, 0).max(axis=0)
    return Slopes(
        value=np.where(is_limited, above_rounding, _on(shortest, _aitken(secants))),
        error=_on(np.where(is_limited, steadiest, shortest), errors),
        is_limited_by_rounding=is_limited,
    )


def _is_rough(secants: Array, short: Array) -> Array:
    """Tell for each inner secant whether the short difference at its lower end shows rounding."""
    inner = secants[1:-1]
    deviation = abs(short[2:-1] - inner)
    changes = abs(np.diff(secants, axis=0, append=secants[-1:]))
    before = changes[:-2]
    after = changes[1:-1]
    is_unexplained = deviation > _ROUGH * (before + after) + _ROUGH_SHARE * abs(inner)
    # A secant across a whole hump can equal its neighbor by chance, but the next one then differs.
    is_hump = changes[2:] > deviation
    return np.asarray(is_unexplained & ~is_hump & (before < _SETTLED * abs(inner)))


def _aitken(secants: Array) -> Array:
    """Return the limit of each three secants in a row, or the last where they do not converge.

    Unlike Richardson's, this limit is right for any power of the step, as the slope of n^1.1 needs.
    """
    changes = np.diff(secants, axis=0)
    ratio = changes[1:] / changes[:-1]
    converges = (ratio > 0) & (ratio < _CONVERGING)
    return np.asarray(secants[2:] + np.where(converges, changes[1:] * ratio / (1 - ratio), 0))


def _on(rung: Array, by_rung: Array) -> Array:
    return np.asarray(np.take_along_axis(by_rung, rung[None], axis=0)[0])
