"""The audit of a branch of one patch: each change of its stability has a row, and no row is false.

The test functions in `crossings.py` are fast and exact, but they assume that one multiplier passes
the border of stability, and smoothly. They miss two that pass together, and they take a jump for a
crossing. So each crossing must show on its two sides, and between the crossings the number of
growing modes must stay the same. Where it does not, bisection locates the change.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecosim.analysis.bifurcation.crossings import (
    Crossing,
    CrossingKind,
    crossing_test,
    crossings,
    has_complex_pair,
)
from ecosim.analysis.bifurcation.patch_curve import CyclePoint, CycleStep, curve_of
from ecosim.analysis.bifurcation.patch_walk import Walk
from ecosim.basics.values import Array
from ecosim.numerics.continuation import CurvePoint, CurveStep, narrow
from ecosim.numerics.eigenvalues import growth_rates

# The two sides of a change lie this far from it, so a row that they confirm is right to 1e-7.
_SIDE_DISTANCE = 5e-8
# Where the multipliers change fast the steps are short, and the sides lie at this share of a step.
_SIDE_SHARE = 1e-4
# Finite differences blur a kink over their own step, so the sides must lie outside that.
_INEXACT_SIDE_DISTANCE = 5e-5
# Between the sides a growth rate changes by less than this, unless it jumps. That allows for two
# multipliers that part like the square root of the distance.
_LEAST_JUMP = 1e-3
_INEXACT_LEAST_JUMP = 1e-2
# Bisection stops at this length, which is well within the sides.
_BISECTED_LENGTH = 1e-11
# The parameter moves along a branch if it has more than this share in the tangent.
_LEAST_SPEED = 1e-9


@dataclass(frozen=True)
class Change:
    """A place on a branch at which its stability changes, or at which it turns back at a kink."""

    #: The position in the walk of the step that holds it.
    step_index: int
    point: CyclePoint
    #: How a multiplier passes the border, or None if it jumps.
    kind: CrossingKind | None
    #: Whether the parameter turns back there.
    turns_back: bool


def changes_along(walk: Walk) -> list[Change]:
    """All changes along a walk, in their order."""
    return _Audit(walk).changes()


class _Audit:
    def __init__(self, walk: Walk) -> None:
        self._walk = walk
        model_map = curve_of(walk.start).map
        self._is_flow = model_map.is_flow
        self._is_exact = model_map.is_exact
        # The rates of a flow have a unit of time, so they are measured against a usual one.
        self._unit = 1.0
        if self._is_flow:
            sizes = [abs(p.linearization.finite_multipliers).max(initial=0) for p in walk.points]
            self._unit = float(np.median(sizes)) or 1.0

    def changes(self) -> list[Change]:
        changes = []
        # The steps since the last crossing, each with its position in the walk.
        stretch: list[tuple[int, CycleStep]] = []
        for index, step in enumerate(self._walk.steps):
            rest = step
            for crossing, sides in self._confirmed_crossings(index):
                stretch.append((index, replace(rest, end=sides.start)))
                changes += self._unexplained_changes(stretch)
                changes.append(Change(index, crossing.point, crossing.kind, step.turns_back))
                stretch = []
                rest = replace(step, start=sides.end)
            # A crossing at the very end of the walk leaves nothing of its step.
            if rest.chord @ step.chord > 0:
                stretch.append((index, rest))
        return changes + self._unexplained_changes(stretch)

    def _confirmed_crossings(self, index: int) -> list[tuple[Crossing, CycleStep]]:
        """The crossings within a step that show on their two sides, each with those sides."""
        step = self._walk.steps[index]
        if step.is_jump:
            return []
        if index == len(self._walk.steps) - 1:
            # A branch may end right on a crossing, which only a step beyond its end can show.
            step = self._walk.overshoot or step
        confirmed = []
        for crossing in crossings(step):
            if not curve_of(step.start).is_feasible(crossing.point.position):
                continue
            sides = self._sides(step, crossing.point)
            is_pair = crossing.kind is CrossingKind.COMPLEX_PAIR
            if is_pair and not (has_complex_pair(sides.start) and has_complex_pair(sides.end)):
                continue
            before = crossing_test(crossing.kind, sides.start)
            after = crossing_test(crossing.kind, sides.end)
            if before * after < 0 and not self._is_jump((before - after) / self._unit):
                confirmed.append((crossing, sides))
        return confirmed

    def _unexplained_changes(self, stretch: list[tuple[int, CycleStep]]) -> list[Change]:
        """The changes within successive steps in which the test functions have found none."""
        changes = []
        # For each mode, in falling order of growth, whether it last grew (1) or faded (-1).
        signs = self._signs(stretch[0][1].start) if stretch else np.zeros(0)
        last_decided = 0
        for position, (index, step) in enumerate(stretch):
            signs_now = self._signs(step.end)
            changed_modes = np.flatnonzero(signs * signs_now < 0).tolist()
            signs = np.where(signs_now != 0, signs_now, signs)
            if step.is_jump and _turns_back(step):
                changes.append(Change(index, step.start, None, True))
            else:
                since = stretch[last_decided : position + 1]
                changes += [self._locate(since, mode, signs[mode]) for mode in changed_modes]
            if signs_now.all() or changed_modes:
                last_decided = position + 1
        return _without_repeats(changes)

    def _locate(self, stretch: list[tuple[int, CycleStep]], mode: int, sign: float) -> Change:
        """Where within these steps the growth rate of a mode takes on this sign for good."""

        def has_changed(point: CyclePoint) -> bool:
            return bool(self._rates(point)[mode] * sign > 0)

        before_change = [entry for entry in stretch if not has_changed(entry[1].start)]
        index, step = before_change[-1] if before_change else stretch[0]
        if step.is_jump:
            point = step.start
            sides = step
        else:
            point = narrow(curve_of(step.start), step, has_changed, _BISECTED_LENGTH).start
            sides = self._sides(step, point)

        kind = None
        if not self._is_jump(self._rates(sides.end)[mode] - self._rates(sides.start)[mode]):
            kind = self._kind_of(point.linearization.multipliers[mode])
        return Change(index, point, kind, _turns_back(step))

    def _sides(self, step: CycleStep, point: CyclePoint) -> CycleStep:
        """The short step from just before a point within `step` to just after it."""
        distance = _INEXACT_SIDE_DISTANCE
        if self._is_exact:
            distance = min(_SIDE_DISTANCE, _SIDE_SHARE * step.length)
        curve = curve_of(step.start)
        offset = distance * point.tangent
        before, after = (
            CurvePoint(side, point.tangent, curve.linearize(side))
            for side in (point.position - offset, point.position + offset)
        )
        return CurveStep(before, after, is_jump=False)

    def _rates(self, point: CyclePoint) -> Array:
        """The growth rates of the modes, in falling order. They are NaN without derivatives."""
        multipliers = point.linearization.multipliers
        return growth_rates(multipliers, continuous=self._is_flow) / self._unit

    def _signs(self, point: CyclePoint) -> Array:
        """For each mode, 1 if it grows, -1 if it fades, and 0 if that cannot be told."""
        rates = self._rates(point)
        return np.where(abs(rates) > curve_of(point).margin, np.sign(rates), 0.0)

    def _is_jump(self, change_of_rate: float) -> bool:
        return not abs(change_of_rate) < (_LEAST_JUMP if self._is_exact else _INEXACT_LEAST_JUMP)

    def _kind_of(self, multiplier: complex) -> CrossingKind:
        """The kind of crossing of a multiplier that lies on the border."""
        plus_one = 0 if self._is_flow else 1
        # A double multiplier at 1 or -1 may have split into a complex pair.
        if not self._is_jump(abs(multiplier - plus_one) / self._unit):
            return CrossingKind.PLUS_ONE
        if not self._is_flow and not self._is_jump(abs(multiplier + 1)):
            return CrossingKind.MINUS_ONE
        return CrossingKind.COMPLEX_PAIR


def _turns_back(step: CycleStep) -> bool:
    """Whether the parameter turns back, and does not just stand still as along a continuum."""
    speeds = abs(step.start.tangent[-1]), abs(step.end.tangent[-1])
    return step.turns_back and min(speeds) > _LEAST_SPEED


def _without_repeats(changes: list[Change]) -> list[Change]:
    """Modes that change together, as a complex pair does, make one change."""
    kept: list[Change] = []
    for change in changes:
        is_repeat = any(
            other.kind is change.kind
            and abs(other.point.position - change.point.position).max() < _SIDE_DISTANCE
            for other in kept
        )
        if not is_repeat:
            kept.append(change)
    return kept
