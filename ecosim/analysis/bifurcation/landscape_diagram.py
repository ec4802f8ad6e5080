"""The bifurcation diagram of a landscape: which branches are followed, and their tables.

First the steady state is followed from the model's own value to both ends of the range, as the
model would go: where its branch ends, it goes on along the one that it falls to. Then each of these
branches is continued beyond its fold, where it is unstable at first. A branch that the model
jumps to from anything but a fold is also followed back, to its other end. Last, plain runs at some
values check that the model's present state leads to nothing there that those branches lack.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecosim.analysis.bifurcation.coordinates import ParameterRange
from ecosim.analysis.bifurcation.landscape_branch import (
    DIVERGING_GROWTH,
    DIVERGING_STRETCH,
    BranchStop,
    LandscapeBranch,
    LandscapeRow,
)
from ecosim.analysis.bifurcation.landscape_curve import LONGEST_PARAMETER_STEP
from ecosim.analysis.bifurcation.landscape_family import (
    LandscapeFamily,
    SteadyPoint,
    landscape_family,
)
from ecosim.analysis.common.applicability import require_differentiable
from ecosim.analysis.common.tables import require_free_names
from ecosim.analysis.equilibrium.landscape_settling import lies_on_a_continuum
from ecosim.analysis.equilibrium.rounded_rules import rounding_note, rounds_around
from ecosim.basics.errors import Note, SimulationError, warn
from ecosim.basics.values import Array
from ecosim.dynamics.finer_steps import Answer, amounts, check_steps, has_numerical_steps
from ecosim.dynamics.fixed_point_check import describe_return, return_error, return_tolerance
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.ecosystem import Ecosystem
from ecosim.stepper.failures import series_totals

_OWN_COLUMNS = (
    "branch",
    "period",
    "visit",
    "value",
    "stable",
    "spectral_radius",
    "bifurcation",
    "kind",
)

# A leg that makes no headway is given up. A plain branch has 40 to 100 points.
_MOST_POINTS_ON_A_LEG = 600
# Beyond a fold a branch may wind to and fro. It gets the points of about two plain branches.
_MOST_POINTS_BEYOND_A_FOLD = 200
# The branches beyond all folds together may take as many as the longest leg.
_MOST_POINTS_BEYOND_ALL_FOLDS = 600
# The next branch is sought this share of the range further on. Right at a bifurcation, a run would
# take forever to leave the old state.
_NUDGE = LONGEST_PARAMETER_STEP / 8
# After a fold it is sought nearer, because the next fold may follow closely.
_NUDGE_AT_A_FOLD = _NUDGE / 10
# The branch that is met at a branch point may itself end within a nudge. It is then sought nearer,
# down to some 30 times the accuracy with which the branch point is known.
_NUDGES_AT_A_BRANCH_POINT = (_NUDGE / 10, _NUDGE / 100, _NUDGE / 1000)
# A start on a bifurcation is moved by this share of the range. It is no whole number of
# steps, which would lead right back to it.
_OFF_A_BIFURCATION = 1.37 * LONGEST_PARAMETER_STEP
# The model is run at these shares of the range, which are unlikely to fall on a round value. They
# are few, because each search for a steady state that fails takes long.
_RUN_SHARES = np.linspace(0.0013, 0.9989, 16)
# At the low end of a range that covers decades, it is also run at this many values in each.
_RUNS_PER_DECADE = 3
# Newton's method starts from the end of a run of this many periods, as a full search does.
_PERIODS_OF_A_RUN = 100
# The run has kept a population that has over this share of its start. One that fades by 5% in a
# period falls under it.
_KEPT = 0.01
# A run has come to another state if a total is outside those of a branch by this share. States that
# differ in a few patches only are too many to follow.
_OTHER_TOTAL = 0.15
# After so many legs one way, each further one starts a whole step on. That may pass over
# bifurcations, but bounds the time in which the end of the range is reached.
_MOST_CLOSE_LEGS = 100
# Beside a bifurcation, the verdict is open for far less than this share of the range.
_LONG_STRETCH = 2 * LONGEST_PARAMETER_STEP
# Two branches meet if less than this share of their gap at a nudge is left at the branch point.
_CLOSED_GAP = 0.5
# Bifurcations of one kind within this share of the range are one, seen from two branches.
_SAME_BIFURCATION = 1e-5
# Different states may fold at one value, so the totals of two folds must also agree to this share.
# That is well over the error of a located turn, and under the part of one patch among thousands.
_SAME_TOTALS = 1e-5

# After these stops no other branch is joined to the last point, and there may be none beyond.
_WITHOUT_A_WAY_ON = (BranchStop.BORDER, BranchStop.DIVERGENCE)
# If the state jumps after one of these, no branch that is followed leads to where it lands.
_BEFORE_A_SEPARATE_BRANCH = (*_WITHOUT_A_WAY_ON, BranchStop.BRANCH_POINT)


@dataclass
class _Leg:
    """A branch on the way from the first value to an end of the range."""

    branch: LandscapeBranch
    stop: BranchStop
    #: The bifurcation at which it leaves the branch before, unless the state has jumped.
    origin: SteadyPoint | None
    #: The same branch from its start the other way, if it was followed there.
    backward: LandscapeBranch | None = None


def landscape_branches(
    model: Ecosystem, parameter: str, limits: tuple[float, float], caller: str
) -> pd.DataFrame:
    """The table of `branches` for a model on a landscape. Each branch's rows are in its order."""
    snapshot = require_differentiable(model, caller)
    require_free_names(caller, snapshot.spec.columns, _OWN_COLUMNS)
    family = landscape_family(snapshot, parameter, limits, caller)
    first = family.settled(_first_point(family))
    legs_down = _legs(family, first, direction=-1)
    legs_up = _legs(family, first, direction=1)
    _continue_beyond_folds([*legs_down, *legs_up])
    branches = _joined(legs_down, legs_up)
    for value in _run_values(family.parameter):
        known = _sizes_around(branches, value)
        missed = _missed_state(family, known, value)
        if missed is not None:
            branches += _branches_through(family, missed, known)
    # From a start that is too small for those runs, a population still grows at a quota of 0.
    end = legs_down[-1].branch.rows[-1].point
    if end.value == family.parameter.low and end.invaders:
        known = _sizes_around(branches, end.value)
        invaded = family.settled(end)
        if invaded is not end and not _has_populations(known, invaded.sizes > 0):
            branches += _branches_through(family, invaded, known)
    table = _table(family, branches)
    table.attrs["verification"] = " ".join(
        [_verify(family, branches, caller), *_describe_steps(family, branches)]
    )
    return table


def _first_point(family: LandscapeFamily) -> SteadyPoint:
    """The steady state at the model's own value, or beside it if that is a bifurcation."""
    parameter = family.parameter
    first = family.search(family.first_value, family.map.start)
    if first is None:
        raise SimulationError(
            f'No steady state was found with "{parameter.address}" at {family.first_value:g}.',
            kind="convergence",
        )
    if first.stability.stable is not None:
        return first
    # A branch cannot be taken up right at a fold, nor on a line of states, as without selection.
    span = parameter.span_at(first.value) if first.value else parameter.width
    distance = _OFF_A_BIFURCATION * span
    values = [parameter.clip(first.value + change) for change in (distance, -distance)]
    beside = [family.search(value, family.map.start) for value in values]
    decided = [point for point in beside if point and point.stability.stable is not None]
    return min(decided, key=lambda point: abs(point.state - first.state).sum(), default=first)


def _run_values(parameter: ParameterRange) -> list[float]:
    """The values at which plain runs look for states that the branches lack."""
    return [*map(parameter.value, _RUN_SHARES), *parameter.low_decades(_RUNS_PER_DECADE)[::-1]]


def _legs(family: LandscapeFamily, first: SteadyPoint, direction: int) -> list[_Leg]:
    """The branches that the model passes along as the parameter moves to one end of its range."""
    legs: list[_Leg] = []
    start = first
    origin = None
    while True:
        branch = LandscapeBranch(family, start, direction)
        stop = branch.advance(_MOST_POINTS_ON_A_LEG)
        leg = _Leg(branch, stop, origin)
        if legs and origin is None and legs[-1].stop in _BEFORE_A_SEPARATE_BRANCH:
            leg.backward = LandscapeBranch(family, start, -direction)
            leg.backward.advance(_MOST_POINTS_ON_A_LEG, [old.branch.stop_point for old in legs])
        legs.append(leg)
        if stop is BranchStop.END_OF_RANGE:
            return legs

        last = branch.stop_point
        if len(legs) == _MOST_CLOSE_LEGS:
            warn(
                f"There are too many bifurcations to list them all. Beyond {last.value:.6g}, some "
                "may be missing. A narrower range shows more of them.",
                code="incomplete_branches",
            )
        least_nudge = LONGEST_PARAMETER_STEP if len(legs) >= _MOST_CLOSE_LEGS else 0.0
        ahead = _state_ahead(family, legs[-1], direction, least_nudge)
        if ahead is None:
            # At a border or at infinity, the last row says why there is none.
            if stop not in _WITHOUT_A_WAY_ON:
                _warn_of_a_loose_end(last)
            return legs
        start = family.settled(ahead)
        origin = branch.rows[-1].point if _leads_to(family, legs[-1], ahead, start) else None


def _branches_through(
    family: LandscapeFamily, start: SteadyPoint, known: list[Array]
) -> list[list[LandscapeRow]]:
    """The branch of a state that was missed, given the `_sizes_around` its value."""
    downward = _only_leg(family, start, direction=-1)
    upward = _only_leg(family, start, direction=1)
    # Other states of the same populations may be many, and fold into the known branches.
    if not _has_populations(known, start.sizes > 0):
        _continue_beyond_folds([downward, upward])
    return _joined([downward], [upward])


def _only_leg(family: LandscapeFamily, start: SteadyPoint, direction: int) -> _Leg:
    """The branch from a start up to its first stop, without those that the model then goes to."""
    branch = LandscapeBranch(family, start, direction)
    stop = branch.advance(_MOST_POINTS_ON_A_LEG)
    if stop is not BranchStop.FOLD and not branch.is_complete:
        _warn_of_a_loose_end(branch.stop_point)
    return _Leg(branch, stop, origin=None)


def _warn_of_a_loose_end(last: SteadyPoint) -> None:
    warn(
        f"The steady state could not be followed beyond {last.value:.6g}.",
        code="incomplete_branches",
    )


def _state_ahead(
    family: LandscapeFamily, leg: _Leg, direction: int, least_nudge: float
) -> SteadyPoint | None:
    """The steady state a little beyond the end of a leg, from which the next one starts.

    It lies at least the share `least_nudge` of the range further on, or at the end of the range.
    """
    if leg.stop in (BranchStop.TOO_MANY_POINTS, BranchStop.DIVERGENCE):
        return None
    parameter = family.parameter
    last = leg.branch.stop_point

    def value_after(nudge: float) -> float:
        distance = max(nudge * parameter.span_at(last.value), least_nudge * parameter.width)
        return parameter.clip(last.value + direction * distance)

    if leg.stop is BranchStop.FOLD:
        # From the unstable side of the fold, a run falls at once to wherever the model would.
        unstable_side = leg.branch.rows[-1].point.state
        return family.search(value_after(_NUDGE_AT_A_FOLD), unstable_side, settling=True)
    ahead = family.search(value_after(_NUDGE), last.state)
    has_jumped = ahead is None or not leg.branch.adjoins(ahead)
    if leg.stop is BranchStop.BRANCH_POINT and has_jumped:
        for nudge in _NUDGES_AT_A_BRANCH_POINT:
            nearer = family.solve(value_after(nudge), last.state)
            if nearer is not None and leg.branch.adjoins(nearer) and not nearer.has_fading_traces:
                return nearer
    # A run may still be too slow to leave the old state, as in a river that empties from the top.
    return ahead or family.search(value_after(LONGEST_PARAMETER_STEP), last.state)


def _sizes_around(branches: list[list[LandscapeRow]], value: float) -> list[Array]:
    """For each step of a branch that passes the value, the totals at its ends, `[end, row]`."""
    return [
        np.array([first.point.sizes, second.point.sizes])
        for rows in branches
        for first, second in itertools.pairwise(rows)
        if (first.point.value - value) * (second.point.value - value) <= 0
    ]


def _has_populations(known: list[Array], populations: Array) -> bool:
    """Whether one of the `_sizes_around` a value has all the marked rows."""
    return any(ends[:, populations].any(axis=0).all() for ends in known)


def _missed_state(family: LandscapeFamily, known: list[Array], value: float) -> SteadyPoint | None:
    """The steady state to which a run leads at this value, unless its totals are `known`."""
    model_map = family.map_at(value)
    try:
        state = model_map.run(model_map.start, _PERIODS_OF_A_RUN * model_map.period)
        least_kept = _KEPT * _first_totals(model_map)
    except SimulationError:
        return None
    is_kept = abs(state).sum(axis=1) > least_kept
    end = family.point(value, np.where(is_kept[:, None], state, 0.0))

    def has_known_totals(point: SteadyPoint) -> bool:
        # What the run has lost may have any total that is too small to count as kept.
        sizes = np.where(is_kept, point.sizes, np.maximum(point.sizes, least_kept))
        return any(
            (sizes >= (1 - _OTHER_TOTAL) * ends.min(axis=0)).all()
            and (sizes <= (1 + _OTHER_TOTAL) * ends.max(axis=0))[is_kept].all()
            for ends in known
        )

    has_new_populations = not _has_populations(known, is_kept)
    if not has_new_populations and (has_known_totals(end) or not end.is_nearly_steady):
        return None
    point = family.solve(value, state)
    # Newton's method may fall to a state without a population that the run has kept.
    if point is None or not point.sizes[is_kept].all() or has_known_totals(point):
        return None
    return point if has_new_populations or point.is_attracting else None


def _first_totals(model_map: ModelMap) -> Array:
    """The total of each row at the start, or for a stage that starts empty, once it has filled."""
    state = model_map.start
    totals = abs(state).sum(axis=1)
    for _ in range(np.count_nonzero(totals == 0)):
        state = model_map.run(state, model_map.period)
        totals = np.where(totals > 0, totals, abs(state).sum(axis=1))
    return np.asarray(totals)


def _leads_to(family: LandscapeFamily, leg: _Leg, ahead: SteadyPoint, start: SteadyPoint) -> bool:
    """Whether the next leg's `start`, to which `ahead` has settled, is joined to this leg's end."""
    if leg.stop is not BranchStop.BRANCH_POINT or not leg.branch.adjoins(ahead):
        return False
    if start is ahead:
        return True
    # After a jump, as at a backward bifurcation, the new branch stays away at the critical value.
    last = leg.branch.stop_point
    critical = family.solve(last.value, start.state)
    if critical is None:
        return True
    gap = abs(critical.state - last.state).sum()
    return bool(gap < _CLOSED_GAP * abs(start.state - last.state).sum())


def _continue_beyond_folds(legs: list[_Leg]) -> None:
    """Follow each branch on from its fold, until it ends or runs into one of the legs."""
    folded = [leg.branch for leg in legs if leg.stop is BranchStop.FOLD]
    folds = [branch.stop_point for branch in folded]
    known = [*folds, *(leg.branch.start for leg in legs)]
    reached: list[SteadyPoint] = []
    unfinished = []
    points_left = _MOST_POINTS_BEYOND_ALL_FOLDS
    for branch, fold in zip(folded, folds, strict=True):
        if fold in reached:
            continue  # What lies beyond it has been followed from its other end.
        length = len(branch.rows)
        longest = length + min(points_left, _MOST_POINTS_BEYOND_A_FOLD)
        stop = BranchStop.FOLD
        while stop is BranchStop.FOLD:
            stop = branch.advance(longest - len(branch.rows), known)
        points_left -= len(branch.rows) - length
        reached.append(branch.stop_point)
        if stop is not BranchStop.KNOWN_POINT and not branch.is_complete:
            unfinished.append(f"{fold.value:.6g}")
    if unfinished:
        warn(
            "The unstable steady states were not followed to their end beyond the fold(s) at "
            f"{', '.join(unfinished)}. This does not affect the states that the model itself "
            "passes through as the parameter moves away from its own value.",
            code="incomplete_branches",
        )


def _as_branches(legs: list[_Leg]) -> list[list[LandscapeRow]]:
    """The rows of each leg. One that an earlier leg has run into is the same branch as that."""
    branches: list[list[LandscapeRow]] = []
    last_point = None
    for leg in legs:
        rows = list(leg.branch.rows)
        if last_point is leg.branch.start:
            branches[-1] += rows[1:]
        elif leg.backward is not None:
            branches.append([*leg.backward.rows[:0:-1], *rows])
        elif leg.origin is None:
            branches.append(rows)
        else:
            branches.append([LandscapeRow(leg.origin), *rows])
        last_point = rows[-1].point
    return branches


def _joined(legs_down: list[_Leg], legs_up: list[_Leg]) -> list[list[LandscapeRow]]:
    """The branches of the legs from one start, from low values to high."""
    downward = _as_branches(legs_down)
    upward = _as_branches(legs_up)
    # The first of each way are one branch.
    start = downward[0][0] if downward[0][0].bifurcation else upward[0][0]
    middle = [*reversed(downward[0][1:]), start, *upward[0][1:]]
    lower = [rows[::-1] for rows in reversed(downward[1:])]
    return [*lower, middle, *upward[1:]]


def _table(family: LandscapeFamily, branches: list[list[LandscapeRow]]) -> pd.DataFrame:
    snapshot = family.map.snapshot
    records = []
    for number, rows in enumerate(branches):
        for row in rows:
            point = row.point
            totals = series_totals(snapshot.spec, point.state, snapshot.step)
            records.append(
                {
                    "branch": number,
                    "period": 1,
                    "visit": 0,
                    "value": point.value,
                    **dict(zip(snapshot.spec.columns, totals, strict=True)),
                    "stable": None if row.bifurcation else point.stability.stable,
                    "spectral_radius": point.radius,
                    "bifurcation": row.bifurcation,
                }
            )
    return pd.DataFrame(records).astype({"stable": "boolean"})


def _verify(family: LandscapeFamily, branches: list[list[LandscapeRow]], caller: str) -> str:
    """Check the finished branches, warn of what fails, and return the table's `verification`."""
    # Right at a bifurcation the verdict is in doubt by nature, and the table gives none.
    points = [row.point for rows in branches for row in rows if not row.bifurcation]
    first_notes: dict[str, Note] = {}
    for point in points:
        for note in point.stability.notes:
            first_notes.setdefault(note.code, Note(f"At {point.value:.6g}: {note}", note.code))
    for note in first_notes.values():
        note.warn()
    fullest = max(points, key=lambda point: point.sizes.sum(), default=None)
    if fullest and not first_notes and rounds_around(fullest.map, fullest.state):
        rounding_note(caller).warn()
    _warn_of_undecided_rows(family.parameter, branches)

    errors = [
        max(return_error(point.map, point.state), point.totals.drift(point.state))
        for point in points
    ]
    error = max(errors, default=0.0)
    if error > return_tolerance(family.map):
        warn(
            f"At {points[errors.index(error)].value:.6g}, a state on a branch should be steady, "
            f"but plain steps change it by {error:.1g} of its size. Compare it with steady_state.",
            code="check_failed",
        )
    run_count = len(_run_values(family.parameter))
    check = describe_return(family.map, error, "each point between the bifurcations")
    return (
        f"Followed by continuation from the model's own value. {check} Only the leading eigenvalue "
        "and the growth of absent populations were watched, and only on the branches that the "
        f"model passes along, or to which runs at {run_count} values lead. Another may be "
        "missing, such as one above an Allee threshold that the present state lies under."
        f"{family.totals.describe()}"
    )


def _describe_steps(family: LandscapeFamily, branches: list[list[LandscapeRow]]) -> list[str]:
    """Compare the bifurcations and the branches' ends with finer steps, and warn if they differ."""
    if not has_numerical_steps(family.map.spec):
        return []
    points = [
        row.point
        for rows in branches
        for row in rows
        if row.bifurcation or row is rows[0] or row is rows[-1]
    ]

    def answers_of(model_map: ModelMap) -> dict[str, Answer]:
        answers: dict[str, Answer] = {}
        for point in points:
            moved = replace(point, map=model_map.with_values(point.map.changes))
            where = f"at {point.value:.6g} (total {point.state.sum():.6g})"
            totals = moved.map(point.state).sum(axis=1)
            answers |= amounts(model_map.spec.variables, totals, f"{where} the next total of")
            answers[f"the spectral radius {where}"] = Answer.factor(moved.radius)
        return answers

    step_check = check_steps(
        family.map.snapshot, answers_of(family.map), lambda finer: answers_of(ModelMap(finer))
    )
    for note in step_check.notes:
        note.warn()
    return step_check.sentences


def _warn_of_undecided_rows(parameter: ParameterRange, branches: list[list[LandscapeRow]]) -> None:
    """Warn of what may be arbitrary on long stretches of branches without a verdict."""
    steps = [
        (first.point, second.point)
        for rows in branches
        for first, second in itertools.pairwise(rows)
        if first.point.stability.stable is None and second.point.stability.stable is None
    ]
    values = np.array([(first.value, second.value) for first, second in steps])
    if abs(np.diff(values)).sum() < _LONG_STRETCH * parameter.width:
        return
    low = values.min()
    high = values.max()
    middle, _ = steps[len(steps) // 2]
    if lies_on_a_continuum(middle.map, middle.state, middle.totals):
        doubt = (
            "Its states are arbitrary ones of a continuum, as after an epidemic. For the state "
            "that a run leads to, use steady_state at each value."
        )
    elif any(row.bifurcation and low < row.point.value < high for rows in branches for row in rows):
        doubt = "A bifurcation that is listed there may be misplaced, or come from rounding."
    else:
        return
    warn(
        f"Between {low:.6g} and {high:.6g}, the eigenvalues do not decide the stability of a "
        f"branch. {doubt}",
        code="incomplete_branches",
    )


def landscape_bifurcations(
    model: Ecosystem, parameter: str, limits: tuple[float, float], caller: str
) -> pd.DataFrame:
    """The table of `bifurcations` for a model on a landscape, in rising order of the value."""
    table = landscape_branches(model, parameter, limits, caller)
    totals = [column for column in table.columns if column not in _OWN_COLUMNS]
    parameter_range = ParameterRange(parameter, *limits)
    for index in table.index[table["bifurcation"] == "infinity"]:
        span = parameter_range.span_at(table.at[index, "value"])
        _mark_diverging_totals(table, index, totals, span)
    table = table[table["bifurcation"] != ""].rename(columns={"bifurcation": "kind"})
    table = table.sort_values("value", kind="stable")
    values = table["value"].to_numpy()
    kinds = table["kind"].to_numpy()
    states = table[totals].to_numpy()
    # A branch point lies on two branches, and a state folds together with its mirror image.
    spans = np.array([parameter_range.span_at(value) for value in values])
    is_same = abs(values[:, None] - values) < _SAME_BIFURCATION * spans
    # Where a line of steady states ends at a kink, that is part of the same event.
    ends_a_line = (kinds == "border_collision") & is_same[:, kinds == "degenerate"].any(axis=1)
    is_same &= kinds[:, None] == kinds
    has_same_totals = np.isclose(states[:, None], states, rtol=_SAME_TOTALS, atol=0).all(axis=2)
    is_same &= has_same_totals | ~np.isin(kinds, ["fold", "infinity"])
    is_repeat = np.tril(is_same, k=-1).any(axis=1) | ends_a_line
    return table.loc[~is_repeat, ["value", "kind", "period", *totals]].reset_index(drop=True)


def _mark_diverging_totals(table: pd.DataFrame, end: int, totals: list[str], span: float) -> None:
    """In the row `end` of a table of branches, make the totals infinite that have kept growing."""
    branch = table[table["branch"] == table.at[end, "branch"]]
    distances = abs(branch["value"] - table.at[end, "value"])
    is_earlier = distances >= min(DIVERGING_STRETCH * span, distances.max())
    earlier = distances[is_earlier].idxmin()
    for column in totals:
        last = table.at[end, column]
        if abs(last) > DIVERGING_GROWTH * abs(table.at[earlier, column]):
            table.at[end, column] = np.copysign(np.inf, last)
