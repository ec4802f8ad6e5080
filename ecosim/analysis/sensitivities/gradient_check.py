"""The check of a gradient by a finite difference in a random direction, and its repair.

If a gradient is right, it predicts how the objective changes along any direction. If any entry is
wrong, a random direction almost surely shows that. The entries are then halved until the wrong ones
are found, as in group testing (Dorfman 1943), and each of those gets finite differences of its own.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ecosim.analysis.sensitivities.differences import (
    SAME_SLOPE,
    Neighborhood,
    Slope,
    one_sided_slope,
)
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array

# The relative step is this many times the square root of the objective's precision. That root
# would balance rounding and curvature, but most steps are shortened further. See `_lengths`.
_STEP_FACTOR = 3
# All entries with an elasticity over this get steps that change the objective equally.
_EQUAL_ELASTICITY = 0.01
# Curvature may change a slope by this many times the relative step.
_CURVATURE = 10
# Up to this many entries are looked at one by one, since halving would save few runs.
_FEW_ENTRIES = 4
# Up to this many entries can be halved down to single ones within the runs of any repair.
_CHEAP_TO_HALVE = 30
# The shares of a step that are tried in turn. A shorter one would be lost in rounding.
_SHARES_OF_STEP = (1, 0.1, 0.01, 0.001)
# An error counts as unchanged within this factor. Curvature and jumps change it tenfold.
_SAME_ERROR = 2
# Once this many entries have no derivative, a group that fails is taken to have none throughout.
# Each such entry takes long to tell, and on a map they come by the hundred.
_MOST_SINGULAR = 5
# Slopes differ only by more than this many times their errors, which are estimates.
_ERROR_MARGIN = 10
# A difference replaces a derivative only if its error is under this share.
_USABLE_ERROR = 0.01


@dataclass(frozen=True)
class Mismatch:
    """A derivative that was claimed, beside the one that finite differences give.

    Along a direction, both are per unit of the relative step.
    """

    claimed: float
    measured: float


# The model fails along the direction, which says nothing for or against the gradient.
_NOT_RUN = Mismatch(math.nan, math.nan)


@dataclass
class GradientCheck:
    """A gradient after its check. The lists and dictionaries hold positions in it."""

    gradient: Array
    #: The entries that finite differences have replaced.
    corrected: list[int] = field(default_factory=list)
    #: The slopes from below and from above, where they differ. The gradient has the second.
    kinks: dict[int, tuple[float, float]] = field(default_factory=dict)
    #: The entries that have become infinite or NaN.
    singular: list[int] = field(default_factory=list)
    #: The entries that can neither rise nor fall, or for which no runs were left.
    unchecked: list[int] = field(default_factory=list)
    #: How many entries were checked or are listed as unchecked.
    count: int = 0
    #: A disagreement that could not be resolved.
    failure: Mismatch | None = None


class _OutOfRunsError(Exception):
    """The repair has taken all the runs that it may."""


def check_gradient(
    around: Neighborhood, gradient: Array, *, most_runs: int, bound_groups: int = 1
) -> GradientCheck:
    """Check a gradient, and repair it if that takes no more than `most_runs`.

    Kinks gather at bounds: a first release of females does nothing without males. So unless the
    objective is smooth, the entries at a bound are checked apart, in up to `bound_groups` groups.
    """
    return _Checker(around, gradient, most_runs).check(bound_groups)


def _directional_mismatch(
    around: Neighborhood, gradient: Array, entries: Array, rng: np.random.Generator
) -> Mismatch | None:
    """Change these entries at random, and return both slopes if the gradient's is not the true one.

    Where there may be kinks, the opposite direction is tried too, since the gradient may be that of
    one side only.
    """
    lengths = _lengths(around, gradient, entries) * rng.uniform(0.5, 1, len(entries))
    can_rise = lengths <= around.room_above[entries]
    can_fall = lengths <= around.room_below[entries]
    is_free = can_rise & can_fall
    inward = np.where(can_rise, 1.0, -1.0)

    def mismatch_with(signs: Array | float) -> Mismatch | None:
        amounts = np.zeros(len(gradient))
        amounts[entries] = lengths * np.where(is_free, signs, inward)
        return _mismatch_along(around, amounts, gradient[entries] * amounts[entries])

    random_signs = rng.choice([-1.0, 1.0], len(entries))
    with contextlib.suppress(SimulationError):
        mismatch = mismatch_with(random_signs)
        if mismatch or around.is_smooth or not is_free.any():
            return mismatch
        return mismatch_with(-random_signs)
    # A user's rule may have a bound that it does not declare, as a share has at 1. A fall alone
    # could miss a kink, so a group that is cheap to halve is halved instead.
    if around.is_smooth or len(entries) > _CHEAP_TO_HALVE:
        with contextlib.suppress(SimulationError):
            return mismatch_with(-1.0)
    return _NOT_RUN


def _mismatch_along(around: Neighborhood, amounts: Array, effects: Array) -> Mismatch | None:
    """Compare the change by these amounts with the sum of the `effects` that are claimed for them.

    A wrong slope is wrong by as much with a shorter step. An error that changes with the step comes
    from curvature, or from a threshold that the step has crossed.
    """
    step = _relative_step(around)
    claimed = float(effects.sum())
    tolerance = SAME_SLOPE * np.linalg.norm(effects) + _CURVATURE * step * abs(effects).sum()
    last_error = math.nan
    for share in _SHARES_OF_STEP:
        measured = around.change(share * amounts) / share
        error = abs(measured - claimed)
        if error <= tolerance + around.noise / share:
            return None
        has_not_shrunk = error > last_error / _SAME_ERROR
        # A search overlooks a jump once the step is short enough, which would pass for agreement.
        may_vanish = error > last_error * _SAME_ERROR and not around.is_searched
        if math.isnan(error) or (has_not_shrunk and not may_vanish):
            break
        last_error = error
    return Mismatch(claimed / step, measured / step)


def _relative_step(around: Neighborhood) -> float:
    return _STEP_FACTOR * math.sqrt(around.precision)


def _lengths(around: Neighborhood, gradient: Array, entries: Array) -> Array:
    """Return the length of each entry's step, such that no entry's effect hides the others'."""
    largest_effect = _EQUAL_ELASTICITY * around.size
    slopes = abs(gradient[entries])
    with np.errstate(divide="ignore", over="ignore"):
        lengths = np.minimum(around.scale[entries], largest_effect / slopes)
    # Many effects together stand out from rounding, so shorter steps will do, and curve less.
    total_effect = float(np.linalg.norm(lengths * slopes / largest_effect))
    return np.asarray(_relative_step(around) * lengths / max(total_effect, 1))


class _Checker:
    """One check, which counts its runs and collects what it finds."""

    def __init__(self, around: Neighborhood, gradient: Array, most_runs: int) -> None:
        self._change = around.change
        self._around = replace(around, change=self._counted_change)
        self._claimed = gradient
        self._runs_left = most_runs
        # The directions are fixed, so that a result does not depend on when it was asked for.
        self._rng = np.random.default_rng(0)
        self._result = GradientCheck(gradient.copy())
        #: The first disagreement in the group that is being checked.
        self._pending: Mismatch | None = None

    def check(self, bound_groups: int) -> GradientCheck:
        around = self._around
        least_room = _relative_step(around) * around.scale
        can_rise = around.room_above > least_room
        can_fall = around.room_below > least_room
        can_move = can_rise | can_fall
        # A patch without habitat cannot move either, but its 0 needs no check.
        is_stuck = ~can_move & (self._claimed != 0)
        self._result.unchecked = np.flatnonzero(is_stuck).tolist()
        self._result.count = int((can_move | is_stuck).sum())

        is_finite = np.isfinite(self._claimed)
        is_apart = (can_rise != can_fall) & (not around.is_smooth)
        apart = np.flatnonzero(is_finite & is_apart)
        groups = [np.flatnonzero(is_finite & can_move & ~is_apart)]
        groups += [apart[first::bound_groups] for first in range(bound_groups)]
        try:
            for group in groups:
                self._pending = None
                self._check_group(group)
        except _OutOfRunsError:
            # Half a repair would look like a whole one.
            if self._pending is _NOT_RUN:
                return GradientCheck(self._claimed)
            return GradientCheck(self._claimed, failure=self._pending)
        # An entry that stays NaN or infinite cannot pass for a right number.
        waiting = np.flatnonzero(~is_finite & can_move).tolist()[::-1]
        with contextlib.suppress(_OutOfRunsError):
            while waiting:
                self._check_entry(waiting[-1])
                waiting.pop()
        self._result.unchecked += waiting[::-1]
        return self._result

    def _counted_change(self, amounts: Array) -> float:
        self._runs_left -= 1
        if self._runs_left < 0 and (self._pending or np.count_nonzero(amounts) == 1):
            raise _OutOfRunsError
        return self._change(amounts)

    def _check_group(self, entries: Array) -> None:
        if not len(entries):
            return
        mismatch = _directional_mismatch(self._around, self._claimed, entries, self._rng)
        if mismatch is None:
            return
        if self._pending is None or self._pending is _NOT_RUN:
            self._pending = mismatch
        if len(entries) <= _FEW_ENTRIES:
            for entry in entries.tolist():
                self._check_entry(entry)
            return
        if len(self._result.singular) >= _MOST_SINGULAR:
            self._result.gradient[entries] = np.nan
            self._result.singular += entries.tolist()
            return
        for half in np.array_split(entries, 2):
            self._check_group(half)

    def _check_entry(self, entry: int) -> None:
        """Compare one entry with the slopes on its two sides, and replace it if it is wrong."""
        result = self._result
        claimed = float(self._claimed[entry])
        above = one_sided_slope(self._around, entry, 1, claimed)
        below = one_sided_slope(self._around, entry, -1, claimed)
        sides = [side for side in (above, below) if side is not None]
        if not sides:
            result.unchecked.append(entry)
            return
        defined = [side for side in sides if not math.isnan(side.value)]
        slope = (defined or sides)[0]
        if len(defined) == 2 and _differ(*defined):
            result.kinks[entry] = (_rounded(defined[1]), _rounded(slope))
            result.gradient[entry] = _rounded(slope)
        elif not math.isfinite(slope.value):
            result.gradient[entry] = slope.value
            if slope.value != claimed:
                result.singular.append(entry)
        elif _differ(slope, Slope(claimed)):
            is_exact_enough = slope.error <= _USABLE_ERROR * abs(slope.value)
            if is_exact_enough or not _rounded(slope):
                result.gradient[entry] = _rounded(slope)
                result.corrected.append(entry)
            else:
                result.failure = Mismatch(claimed, slope.value)


def _differ(first: Slope, second: Slope) -> bool:
    if not (math.isfinite(first.value) and math.isfinite(second.value)):
        return first.value != second.value
    allowed = SAME_SLOPE * abs(first.value) + _ERROR_MARGIN * (first.error + second.error)
    return abs(first.value - second.value) > allowed


def _rounded(slope: Slope) -> float:
    """Return the slope, or 0 if it is within its error of that."""
    return 0.0 if abs(slope.value) <= slope.error else slope.value
