"""Slopes of a function that can only be called: central differences, and secants near zero.

A central difference takes a step relative to the argument. But a small argument says nothing about
the scale on which a function bends, nor about the steps that it can resolve: 1 - exp(-x) is exactly
0 for all x under 1e-17. Unless a longer secant confirms the difference there, the steps go down a
ladder until rounding shows, and Richardson extrapolation with an estimate of its error chooses
among the last rungs before that (compare Ridders 1982). The ladder does not use the value at the
point itself, since that may be a guard's, or all rounding error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ecosim.basics.values import Array

#: Takes arguments `[trial, element]` to results `[result, trial, element]`. An argument of NaN
#: marks a trial that is not needed.
Trials: TypeAlias = Callable[[Array], Array]

#: The cube root of the machine epsilon, which balances the truncation and rounding errors of a
#: central difference.
RELATIVE_STEP = 6e-6
#: An argument is small under this share of 1, or of a larger argument or result. Above it, rounding
#: adds about 1e-16 / (1e-3 * 6e-6), or 2e-8, to a slope of ordinary size.
SMALL = 1e-3
# Under this size, a relative step underflows.
_ZERO_ARGUMENT = 1e-300
# A small argument's difference is compared with one over this relative step, which has a fiftieth
# of its rounding error, and an error of about 1e-8 from curvature. It is no whole multiple of the
# other step, or their rounding errors could be in proportion.
_WIDE_STEP = np.pi * 1e-4
# Under this share of the scale, rounding may swallow both of these steps alike.
_RESOLVED = 1e-10
# The longer secant then reaches up to this share of the scale. It is about the square root of the
# machine epsilon, which is the best step for a difference to one side.
_REACH = 3e-8
# At this multiple of the point, rounding adds 1e-16 * 100 / 6e-6, or 2e-9, to the same difference.
_BEYOND_KINK = 100.0
# A slope under this share of another result's is within the error of any difference.
_LEVEL = 1e-8
# The error of a result, as a share of it. This is a few times the machine epsilon.
_ROUNDING_ERROR = 1e-15
# Slopes that agree to this share confirm each other.
_SAME_SLOPE = 1e-6
# A central difference that is within this many estimated errors of the ladder's slope is kept.
_ERRORS_ALLOWED = 2.0

# The factor between steps. A power of 2 or 10 would line up with the pattern of rounding errors.
_RATIO = 29.0
# The steps reach from about the size of the function's other numbers down to 1e-31 of that.
_RUNGS = 22
# For an argument of 0, the first difference is taken here.
_LOWEST_RUNG = _RATIO ** (1 - _RUNGS)
# A function that bends on that scale shows its rounding within so many, which are tried first.
_UPPER_RUNGS = 10
# On each rung there is also a short difference, over this share of the step. It feels rounding
# errors this much sooner than the secants do.
_SHORT = 1e-6
# In a smooth function, a short difference and the secant beside it differ no more than neighboring
# secants do. A difference of this many times as much is rounding error.
_ROUGH = 30.0
# It must be this share of the slope too, for a straight function's secants may be all equal.
_ROUGH_SHARE = 1e-4
# And the secants must have settled to this share, or there is no slope yet for rounding to spoil.
# It is a share of the steepest one so far, because the slope that they near may be 0.
_SETTLED = 0.03
# On the next rung, this factor in the place of `_ROUGH` is enough to confirm rounding.
_ROUGHER = 3.0
# The slope is taken from so few of the last rungs that the function has one scale within them.
_LAST_RUNGS = 3
# The ladder ends at this share of the point, two rungs under the step of a central difference.
_SHORTEST_STEP = 1e-8
# A sequence converges if each change is under this share of the one before. It is 1 for the slopes
# of a logarithm.
_CONVERGING = 0.99


def numerical_slopes(function: Trials, point: Array, size: Array) -> Array:
    """Return the slopes `[result, element]` at `point[element]`. At 0 they are from above.

    `size[element]` is that of the largest number which the function is given.
    """
    is_zero = abs(point) <= _ZERO_ARGUMENT
    center = np.where(is_zero, _LOWEST_RUNG, point)
    step = RELATIVE_STEP * abs(center)
    ends = function(np.array([center - step, center + step, np.where(is_zero, 0, np.nan)]))
    central = np.asarray((ends[:, 1] - ends[:, 0]) / (2 * step))
    # Beside 0, a guarded quotient can be all rounding error, and of any size.
    sizes = abs(np.where(is_zero, ends[:, 2], ends[:, 1]))
    sizes[~np.isfinite(sizes)] = 0
    scale = np.fmax(sizes.max(axis=0, initial=1), size)
    is_doubtful = abs(point) < SMALL * scale
    if is_doubtful.any():
        doubtful_points = np.where(is_doubtful, point, np.nan)
        is_doubtful &= ~_is_confirmed(function, doubtful_points, scale, central)
    if not is_doubtful.any():
        return central

    ladder = _climb_down(function, np.where(is_doubtful, point, np.nan), scale, central)
    gap = abs(central - ladder.slope)
    is_spoiled = ladder.is_limited_by_rounding | (gap <= _ROUNDING_ERROR * sizes / step)
    is_worse = is_spoiled & (gap > _ERRORS_ALLOWED * ladder.error)
    is_replaced = is_doubtful & (is_worse | is_zero | ~np.isfinite(central))
    return np.where(is_replaced, ladder.slope, central)


def _is_confirmed(function: Trials, point: Array, scale: Array, central: Array) -> Array:
    """Tell for each element whether secants show that rounding has spoiled none of its slopes."""
    # In a small unit of density all arguments are small, and yet most differences are sound.
    is_tiny = abs(point) <= _RESOLVED * scale
    lower = point - _WIDE_STEP * abs(point)
    upper = np.where(is_tiny, _REACH * scale, 2 * point - lower)
    is_sound = _agree(central, _secant(function, lower, upper)).all(axis=0)
    may_have_kink = is_tiny & ~is_sound & (abs(point) > _ZERO_ARGUMENT)
    if not may_have_kink.any():
        return np.asarray(is_sound)

    # The two also differ at a kink between tiny densities, as in min(f, m). Rounding is not the
    # cause if, beyond the kink, a step as short as the first one gives the slope of a long one.
    beyond = np.where(may_have_kink, _BEYOND_KINK * abs(point), np.nan)
    short = _secant(function, beyond, beyond + RELATIVE_STEP * abs(point))
    long = _secant(function, beyond, beyond + upper)
    is_level = abs(short - long) <= _LEVEL * abs(long).max(axis=0)
    return np.asarray(is_sound | (_agree(short, long) | is_level).all(axis=0))


def _secant(function: Trials, lower: Array, upper: Array) -> Array:
    results = function(np.array([lower, upper]))
    return np.asarray((results[:, 1] - results[:, 0]) / (upper - lower))


def _agree(first: Array, second: Array) -> Array:
    return np.asarray(abs(first - second) <= _SAME_SLOPE * abs(second))


@dataclass(frozen=True)
class _Estimate:
    """Slopes `[result, element]` and what is known of their accuracy."""

    slope: Array
    #: An estimate of the absolute error. It is infinite where there is no estimate.
    error: Array
    #: Where rounding spoils all shorter steps than those that gave the slope.
    is_limited_by_rounding: Array


def _climb_down(function: Trials, point: Array, scale: Array, central: Array) -> _Estimate:
    """Return the slopes just above `point`, with steps from its `scale` down as far as needed."""
    steps = np.multiply.outer(_RATIO ** -np.arange(_RUNGS), scale)
    steps = np.where(steps > _SHORTEST_STEP * abs(point), steps, np.nan)
    # [rung, end of the short difference, element]
    trials = point + np.stack([steps, steps * (1 + _SHORT)], axis=1)
    trials[:2, 1] = np.nan  # No secant with two neighbors ends on these rungs.

    def results_at(trials: Array) -> Array:
        results = function(trials.reshape(-1, len(point)))
        return np.moveaxis(results.reshape(-1, *trials.shape), 0, 2)

    upper_results = results_at(trials[:_UPPER_RUNGS])
    estimate = _extrapolated(trials[:_UPPER_RUNGS], upper_results)
    is_settled = estimate.is_limited_by_rounding | _agree(estimate.slope, central)
    lower_trials = np.where(is_settled.all(axis=0), np.nan, trials[_UPPER_RUNGS:])
    if np.isnan(lower_trials).all():
        return estimate
    return _extrapolated(trials, np.concatenate([upper_results, results_at(lower_trials)]))


def _extrapolated(trials: Array, results: Array) -> _Estimate:
    """Return the slopes from `trials[rung, end, element]` and `results[rung, end, result, ...]`."""
    trials = trials[:, :, None]
    secants = np.diff(results[:, 0], axis=0) / np.diff(trials[:, 0], axis=0)
    short = (results[:, 1] - results[:, 0]) / (trials[:, 1] - trials[:, 0])

    # From here on, each array has an entry for each secant that has two neighbors.
    steepest = np.fmax.accumulate(abs(secants))[1:-1]
    is_rough = _is_rough(secants, short, steepest)
    richardson = secants[1:] + np.diff(secants, axis=0) / (_RATIO - 1)
    errors = abs(np.diff(richardson, axis=0))
    errors[np.isnan(errors)] = np.inf
    rung = np.arange(len(errors))[:, None, None]

    first_rough = is_rough.argmax(axis=0)
    is_candidate = (rung <= first_rough) & (rung > first_rough - _LAST_RUNGS)
    steadiest = np.where(is_candidate, errors, np.inf).argmin(axis=0)
    is_limited = is_rough.any(axis=0) & _on(steadiest, errors < _SETTLED * steepest)
    # Without rounding to fear, the shortest steps are the nearest to the limit.
    shortest = np.where(np.isfinite(errors), rung, 0).max(axis=0)
    limits, _ = aitken(secants[:-2], secants[1:-1], secants[2:])
    return _Estimate(
        slope=np.where(is_limited, _on(steadiest, richardson), _on(shortest, limits)),
        error=_on(np.where(is_limited, steadiest, shortest), errors),
        is_limited_by_rounding=is_limited,
    )


def _is_rough(secants: Array, short: Array, steepest: Array) -> Array:
    """Tell for each inner secant whether the short difference at its lower end shows rounding."""
    inner = secants[1:-1]
    deviation = abs(short[2:-1] - inner)
    changes = abs(np.diff(secants, axis=0, append=secants[-1:]))
    before = changes[:-2]
    after = changes[1:-1]
    is_unexplained = deviation > _ROUGH * (before + after) + _ROUGH_SHARE * abs(inner)
    # A secant across a whole hump can equal its neighbor by chance, but the next one then differs.
    # Rounding error can grow as fast, but then the next short difference is off by still more.
    next_change = changes[2:]
    gets_rougher = np.roll(deviation, -1, axis=0) > _ROUGHER * (after + next_change)
    is_hump = (next_change > deviation) & ~gets_rougher
    is_hump[-2:] = True  # The ladder ends too soon to rule one out.
    return np.asarray(is_unexplained & ~is_hump & (before < _SETTLED * steepest))


def aitken(first: Array, second: Array, third: Array) -> tuple[Array, Array]:
    """Return the limit of three terms in a row, and where they converge. Elsewhere it is the third.

    This is Aitken's delta-squared process. Unlike Richardson's, it is exact for any power of the
    step, as the slope of n^1.1 needs.
    """
    change = third - second
    ratio = change / (second - first)
    converges = (ratio >= 0) & (ratio < _CONVERGING)
    return third + np.where(converges, change * ratio / (1 - ratio), 0), converges


def _on(rung: Array, by_rung: Array) -> Array:
    return np.asarray(np.take_along_axis(by_rung, rung[None], axis=0)[0])
