"""Following one branch of a landscape's steady states, by pseudo-arclength continuation.

Where the continuation cannot step, as at a kink or where a population vanishes, a step at a fixed
value of the parameter shows what lies beyond.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ecosim.analysis.bifurcation.landscape_curve import (
    LONGEST_PARAMETER_STEP,
    LandscapeCurve,
    LandscapeStep,
)
from ecosim.analysis.bifurcation.landscape_events import (
    BranchChange,
    is_critical,
    kind_at,
    locate_approach,
    locate_change,
    locate_within,
)
from ecosim.analysis.bifurcation.landscape_family import LandscapeFamily, SteadyPoint
from ecosim.analysis.bifurcation.landscape_turns import locate_turn, turn_at_end_of_range
from ecosim.basics.values import Array
from ecosim.numerics.continuation import correct, follow, parameter_axis

# The first step at a fixed value covers this share of the range. That is at least ten times the
# continuation's shortest step, so it gets past what has stopped the continuation. It doubles for as
# long as the continuation cannot take over again.
_FIRST_BRIDGE = 1e-4
# An end within this share of the range from its limit lies on it, as at a capacity of 0.
_AT_THE_LIMIT = 1e-6
# A branch is extended by this share of the range, to see whether a rule jumps or fails there. That
# is a hundred times the accuracy with which its end is known.
_PAST_THE_END = 1e-5
#: A branch goes to infinity if a total grows by `DIVERGING_GROWTH` over this last share of the
#: range. Its end is known 10,000 times better, so even the square root of 1 / distance does.
DIVERGING_STRETCH = 1e-3
DIVERGING_GROWTH = 30
# A known point within this share of a step from a turn is that turn, which is located far better.
_AT_THE_TURN = 1e-3
# Oscillations start at these, but the steady state goes on.
_OSCILLATORY = ("flip", "neimark_sacker")


@dataclass(frozen=True)
class LandscapeRow:
    point: SteadyPoint
    #: The kind of bifurcation, if it is one.
    bifurcation: str = ""


class BranchStop(Enum):
    """Why `LandscapeBranch.advance` has stopped. After a fold, callers call it again to go on.

    After `TOO_MANY_POINTS` that would work too, but no caller does. All other stops are final.
    """

    END_OF_RANGE = auto()
    FOLD = auto()
    #: It has met another branch, and no longer is the state that the model goes to.
    BRANCH_POINT = auto()
    #: It ends at a jump in a rule, or at the edge of the possible states.
    BORDER = auto()
    #: There is no steady state nearby beyond its last point, for another reason.
    DEAD_END = auto()
    #: A density goes to infinity.
    DIVERGENCE = auto()
    #: It has run into a point that was known.
    KNOWN_POINT = auto()
    #: This call has added the `most_points` that it was allowed.
    TOO_MANY_POINTS = auto()


_STOP_AT = {
    "transcritical": BranchStop.BRANCH_POINT,
    "border_collision": BranchStop.BORDER,
    "infinity": BranchStop.DIVERGENCE,
}


class LandscapeBranch:
    """A branch from a start, toward rising values if `direction` is 1, and falling ones if -1."""

    def __init__(self, family: LandscapeFamily, start: SteadyPoint, direction: int) -> None:
        self.start = start
        #: The rows of its table, one for each point found, in the order of travel.
        self.rows = [LandscapeRow(start)]
        #: The last point at which `advance` has stopped. At a fold, one more row follows it.
        self.stop_point = start
        self._family = family
        self._direction = direction
        #: For each variable, the largest total that it has had on this branch.
        self._sizes = start.sizes
        self._has_turned = False
        self._is_leaving_a_turn = False
        self._bridge_length = _FIRST_BRIDGE
        self._restart()

    def advance(self, most_points: int, known: Sequence[SteadyPoint] = ()) -> BranchStop:
        """Add points until the branch folds, ends, or runs into one of the `known` points.

        It also stops once it has added `most_points` or more, counted from the start of this call.
        """
        limit = len(self.rows) + most_points
        stop = None
        while stop is None:
            self.stop_point = self._last
            if self._last.value == self._end_of_range:
                self._add(self._last, turn_at_end_of_range(self._curve, self._last))
                stop = BranchStop.END_OF_RANGE
            elif len(self.rows) >= limit:
                stop = BranchStop.TOO_MANY_POINTS
            else:
                stop = self._step_on(known) or self._look_back()
        return stop

    def adjoins(self, point: SteadyPoint) -> bool:
        """Whether the point is near enough to `stop_point` to lie on a branch through that."""
        return BranchChange(self.stop_point, point, self._sizes, self._family).is_near

    @property
    def is_complete(self) -> bool:
        """Whether it ends in a bifurcation or, as near as can be told, at the end of the range."""
        remaining = self._share_left(self._last)
        return bool(self.rows[-1].bifurcation) or remaining < _FIRST_BRIDGE

    @property
    def _last(self) -> SteadyPoint:
        return self.rows[-1].point

    @property
    def _end_of_range(self) -> float:
        parameter = self._family.parameter
        return parameter.high if self._direction > 0 else parameter.low

    def _share_between(self, first: float, second: float) -> float:
        return abs(first - second) / self._family.parameter.span_at(max(first, second))

    def _share_left(self, point: SteadyPoint) -> float:
        """The share of the whole range that lies between a point and the end ahead."""
        return abs(point.value - self._end_of_range) / self._family.parameter.width

    def _restart(self) -> None:
        """Start the continuation anew from the last point, in coordinates that suit it."""
        self._curve = LandscapeCurve(self._family, self._last.state)
        self._steps = self._steps_from(self._curve.position_of(self._last))

    def _steps_from(self, position: Array) -> Iterator[LandscapeStep]:
        start = correct(self._curve, position, self._direction * parameter_axis(len(position)))
        if start is not None:
            yield from follow(self._curve, start, first_step=np.inf)

    def _add(self, point: SteadyPoint, bifurcation: str = "") -> None:
        """Append a row, or only name the bifurcation if the point is the last one already."""
        if point is self._last:
            bifurcation = bifurcation or self.rows[-1].bifurcation
            self.rows.pop()
        self.rows.append(LandscapeRow(point, bifurcation))
        self._sizes = np.maximum(self._sizes, point.sizes)

    def _step_on(self, known: Sequence[SteadyPoint]) -> BranchStop | None:
        """Take one step, by continuation if possible. Return None if the branch goes on."""
        step = next(self._steps, None)
        if step is None or step.is_jump:
            # The continuation has found no point, or only one that it could not check.
            return self._bridge()
        return self._take(step, known)

    def _take(self, step: LandscapeStep, known: Sequence[SteadyPoint]) -> BranchStop | None:
        """Add the end of a step, or what happens before it."""
        self._bridge_length = _FIRST_BRIDGE
        for point in known:
            position = self._curve.position_of(point)
            if step.holds(self._curve, position):
                self._add_turn_before(position, step)
                self._add(point)
                self.stop_point = point
                return BranchStop.KNOWN_POINT
        if step.turns_back:
            return self._turn(step)

        end = step.end.linearization.point
        # Right after a fold, the change of stability may still lie within the eigenvalue's error.
        self._is_leaving_a_turn &= self._last.stability.stable is None
        if self._is_leaving_a_turn or end.is_like(self._last):
            self._add(end)
            return None
        sizes = np.maximum(self._sizes, end.sizes)
        change = BranchChange(self._last, end, sizes, self._family)
        if end.has_populations_of(self._last):
            return self._pass(locate_within(self._curve, step, change), end)
        return self._pass(locate_change(change, end.value), end)

    def _look_back(self) -> BranchStop | None:
        """Add what the last two steps passed over, where the spectral radius came nearest to 1."""
        rows = self.rows[-3:]
        if len(rows) < 3 or any(row.bifurcation for row in rows):
            return None
        before, middle, after = (row.point for row in rows)
        extreme, passes_one = locate_approach(self._family, before, middle, after)
        if extreme is None:
            return None
        is_past_middle = abs(extreme.value - before.value) > abs(middle.value - before.value)
        place = -1 if is_past_middle else -2
        if not passes_one:
            self.rows.insert(place, LandscapeRow(extreme, kind_at(self._family, extreme)))
            return None
        # A whole stretch of the other stability lies within a step, so go back to before it.
        del self.rows[place:]
        change = BranchChange(self._last, extreme, self._sizes, self._family)
        return self._pass(locate_change(change, extreme.value), extreme)

    def _add_turn_before(self, position: Array, step: LandscapeStep) -> None:
        """Add the turn of a step that ends early at a known position, if it comes before that."""
        if step.turns_back:
            turn = locate_turn(self._curve, step)
            beyond_turn = position - self._curve.position_of(turn.point)
            if beyond_turn @ step.chord > _AT_THE_TURN * step.length**2:
                self._add(turn.point, turn.kind)

    def _turn(self, step: LandscapeStep) -> BranchStop | None:
        """Pass a point at which the parameter turns back."""
        before = self._last
        after = step.end.linearization.point
        turn = locate_turn(self._curve, step)
        self.stop_point = turn.point
        # Beyond a branch point lies another branch, or only this one's mirror image.
        if turn.kind != "fold":
            self._add(turn.point, turn.kind)
            return BranchStop.BRANCH_POINT
        # A fold would change the stability.
        if before.is_attracting and after.is_attracting:
            self._add(turn.point, kind_at(self._family, turn.point))
            return BranchStop.BRANCH_POINT

        # An unstable branch may wind to and fro. So after the first turn, a turn is reported as a
        # fold only if the stability changes there.
        is_reported = not self._has_turned or before.is_unstable != after.is_unstable
        self._add(turn.point, "fold" if is_reported else "")
        self._add(after)
        self._direction = -self._direction
        self._has_turned = True
        self._curve.store_jacobians()
        self._is_leaving_a_turn = True
        return BranchStop.FOLD if is_reported else None

    def _bridge(self) -> BranchStop | None:
        """Take a step at a fixed value, where the continuation can take none."""
        parameter = self._family.parameter
        distance = self._direction * self._bridge_length * parameter.span_at(self._last.value)
        self._bridge_length = min(2 * self._bridge_length, LONGEST_PARAMETER_STEP)
        value = parameter.clip(self._last.value + distance)
        beyond = self._family.solve(value, self._last.state)
        sizes = self._sizes
        if beyond is not None:
            # A population that only now appears has no size yet to measure its change against.
            sizes = np.where(sizes > 0, sizes, beyond.sizes)
        change = BranchChange(self._last, beyond, sizes, self._family)
        return self._pass(change if change.is_uneventful else locate_change(change, value), beyond)

    def _pass(self, change: BranchChange, beyond: SteadyPoint | None) -> BranchStop | None:
        """Add a located change. If the branch goes on, do so from the farther point `beyond`."""
        if change.is_uneventful:
            assert change.after is not None
            self._add(change.after)
            self._restart()
            return None

        self.stop_point = change.before
        # Far out, a branch to infinity is as steep as a line of steady states.
        is_diverging = change.kind == "degenerate" and self._diverges(change.before)
        if is_diverging or not change.is_continuous:
            return self._end_at(change)

        kind = "" if change.is_jump_on_a_limit else self._kind_of(change)
        self._add(change.critical_point, kind)
        assert change.after is not None
        if kind in _OSCILLATORY or not change.kind or change.is_jump_on_a_limit:
            # Right beside the change the stability is undecided, or a population is too small to
            # give a scale. So go on from further off.
            if beyond is None or not beyond.is_like(change.after):
                beyond = change.after
            self._add(beyond)
            self._restart()
            return None
        return BranchStop.BRANCH_POINT

    def _end_at(self, change: BranchChange) -> BranchStop:
        """Add the last point of a branch that does not go on, and tell why."""
        last = change.before
        kind = self._kind_of(change)
        if self._diverges(last):
            kind = "infinity"
        elif kind != "transcritical" and self._meets_a_border(last):
            kind = "border_collision"

        is_at_limit = self._share_left(last) < _AT_THE_LIMIT
        if is_at_limit and kind in ("infinity", "border_collision"):
            self._add(last)
            return BranchStop.END_OF_RANGE
        self._add(last, "" if change.is_jump_on_a_limit else kind)
        return _STOP_AT.get(kind, BranchStop.DEAD_END)

    def _earlier(self, last: SteadyPoint, share: float) -> SteadyPoint:
        """The latest point that is this share of the range before the last, or else the first."""
        for row in reversed(self.rows):
            if self._share_between(row.point.value, last.value) >= share:
                return row.point
        return self.start

    def _diverges(self, last: SteadyPoint) -> bool:
        earlier = self._earlier(last, DIVERGING_STRETCH).sizes
        return bool(((earlier > 0) & (last.sizes > DIVERGING_GROWTH * earlier)).any())

    def _meets_a_border(self, last: SteadyPoint) -> bool:
        """Whether a rule jumps or fails straight ahead. Past a fold, the state would only drift."""
        earlier = self._earlier(last, _PAST_THE_END)
        if earlier.value == last.value:
            return False
        parameter = self._family.parameter
        distance = _PAST_THE_END * parameter.span_at(last.value)
        value = parameter.clip(last.value + self._direction * distance)
        slope = (last.state - earlier.state) / (last.value - earlier.value)
        ahead = self._family.point(value, last.state + slope * (value - last.value))
        return not ahead.is_nearly_steady

    def _kind_of(self, change: BranchChange) -> str:
        """The kind of bifurcation, or "" where none is seen."""
        last = change.before
        is_hidden = self._has_turned and last.is_unstable and not is_critical(last)
        if is_hidden and change.kind == "fold":
            return ""  # Whatever ends this unstable branch, its leading eigenvalue does not see it.
        return change.kind
