"""One-sided derivatives by finite differences, with Richardson extrapolation.

No single step suits every parameter, so the steps shrink tenfold until the difference quotients
agree. Quotients that keep growing show a jump or an infinite slope.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array

#: Two slopes that differ by less than this share are the same. Users read three or four digits.
SAME_SLOPE = 1e-4

# The first step, as a share of a coordinate's scale. Most objectives are nearly linear over it.
_FIRST_STEP = 1e-3
_SHRINKAGE = 10
# After a failed run the step shrinks by this factor, since a search that fails takes long.
_SHRINKAGE_AFTER_FAILURE = 1000
# A step or a change under this many times the precision leaves too few digits to go on.
_LEAST_SIGNAL = 1000
# A step that changes the objective by more than this share may have left the region of its slope.
_LOCAL_CHANGE = 0.01
# Quotients diverge if the gaps between them keep this share of their size. With a finite slope the
# share is 0.1, with a logarithm 1, and at a jump 10.
_DIVERGENT_GAPS = 0.98
# This many quotients give three gaps, so one kink that a step has crossed does not look divergent.
_DIVERGENT_QUOTIENTS = 4


@dataclass(frozen=True)
class Neighborhood:
    """An objective around one point. Each array has the shape (coordinates,)."""

    #: The change of the objective if these amounts are added. It is NaN if no steady state is
    #: near any more, and raises a `SimulationError` if the model cannot take such values.
    change: Callable[[Array], float]
    #: The magnitude of each coordinate. For a value of 0 it is unknown, and these two bracket it.
    scale: Array
    least_scale: Array
    #: How far each coordinate may rise and fall.
    room_above: Array
    room_below: Array
    #: The magnitude of the objective, which is above 0.
    size: float
    #: The error of one value of the objective, as a share of `size`.
    precision: float
    #: Whether the objective is known to have no kinks or jumps.
    is_smooth: bool
    #: Whether its values come from a search, which may overlook the effect of a very short step.
    is_searched: bool

    @property
    def noise(self) -> float:
        return self.precision * self.size


@dataclass(frozen=True)
class Slope:
    """A one-sided derivative. It is infinite at a jump, and NaN if there is none on this side."""

    value: float
    error: float = 0.0


def one_sided_slope(
    around: Neighborhood, coordinate: int, side: int, expected: float
) -> Slope | None:
    """Return the derivative from above (`side` 1) or below (-1), or None if that side is closed.

    The search ends early if a quotient confirms the `expected` slope.
    """
    room = (around.room_above if side > 0 else around.room_below)[coordinate]
    amounts = np.zeros(len(around.scale))
    step = min(_FIRST_STEP * around.scale[coordinate], room)
    quotients: list[float] = []
    best: Slope | None = None
    failures = 0
    is_open = False
    last_step = _LEAST_SIGNAL * around.precision * around.least_scale[coordinate]
    while step >= last_step:
        amounts[coordinate] = side * step
        try:
            change = around.change(amounts)
            is_open = True
        except SimulationError:
            change = math.nan
        if not math.isfinite(change):
            failures += 1
            quotients.clear()
            step /= _SHRINKAGE_AFTER_FAILURE
            continue
        quotient = change / (side * step)
        rounding = around.noise / step
        if abs(quotient - expected) + rounding < SAME_SLOPE * abs(expected):
            return Slope(expected, SAME_SLOPE * abs(expected))
        is_faint = abs(change) < _LEAST_SIGNAL * around.noise
        if is_faint and around.is_searched and failures > 1 and not quotients:
            break  # Every step that the search could notice has failed.
        if is_faint and _diverge(quotients):
            break

        estimate = Slope(quotient, abs(quotient) + rounding)
        if quotients:
            gap = quotient - quotients[-1]
            estimate = Slope(quotient + gap / (_SHRINKAGE - 1), abs(gap) + rounding)
        quotients.append(quotient)
        if abs(change) <= _LOCAL_CHANGE * around.size:
            if best is None or estimate.error < best.error:
                best = estimate
            if is_faint or estimate.error <= SAME_SLOPE * abs(estimate.value):
                return best
        step /= _SHRINKAGE

    if _diverge(quotients):
        return Slope(math.copysign(math.inf, quotients[-1]))
    if not quotients:
        return Slope(math.nan) if is_open else None
    return best or estimate


def _diverge(quotients: list[float]) -> bool:
    """Tell whether the last quotients move away from 0 without slowing down."""
    if len(quotients) < _DIVERGENT_QUOTIENTS:
        return False
    last = np.abs(quotients[-_DIVERGENT_QUOTIENTS:])
    gaps = np.diff(last)
    return bool(gaps[0] > SAME_SLOPE * last[0] and (gaps[1:] >= _DIVERGENT_GAPS * gaps[:-1]).all())
