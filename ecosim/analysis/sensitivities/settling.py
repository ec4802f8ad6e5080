"""Whether a run, and its objective, would settle at the steady state where that was taken."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from ecosim.analysis.equilibrium.landscape_search import row_units
from ecosim.analysis.equilibrium.landscape_settling import end_of_run
from ecosim.analysis.equilibrium.landscape_spectrum import landscape_stability
from ecosim.analysis.sensitivities.forward import ObjectiveRun, run_objective
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.fixed_point_check import describe_return, return_error
from ecosim.dynamics.model_map import ModelMap

#: Two values of the objective are the same within this share of its size. Steady states near a
#: fold, where the best harvest often lies, are known to little more than that.
SAME_VALUE = 1e-5
# A run has arrived if no density is further off than this share of its variable's largest. That is
# below the digits that results show.
_ARRIVED = 1e-7
# A run goes in stretches: first this many periods, and then each time as many as it has so far.
_FIRST_PERIODS = 50
# It is looked at this many times in a stretch, so that a cycle is seen in several phases.
_LOOKS = 10
# It ends once its densities times its steps pass this, which takes about a tenth of a second.
_MOST_WORK = 10**7
# Whatever that allows, its periods lie between these limits. Small steps are mostly overhead.
_PERIOD_LIMITS = (400, 3200)
# It is still on its way if each look leaves less than this share of the distance, which is more
# than rounding could do.
_STEADY_FALL = 1 - 1e-9
# So it is if a stretch leaves less than this share of its swings. The looks miss a few percent.
_DAMPED = 0.8
# An objective is tried this many periods later: in each of any likely horizon, and far beyond.
_LATER_PERIODS = np.append(np.arange(1, 1001), 10**6)

_UNSTABLE = Note(
    "This steady state is not stable, so a run would leave it after the slightest disturbance. To "
    "take the objective from a run, give steps=.",
    "unstable_steady_state",
)


@dataclass(frozen=True)
class Approach:
    """A plain run from a model's start, and how near it came to a steady state."""

    steps: int
    #: Its last state, `[row, patch]`.
    state: Array
    has_arrived: bool = False
    #: Whether it has arrived or is still coming nearer.
    is_closing_in: bool = False


def approach(model_map: ModelMap, steady_state: Array) -> Approach:
    """Run from the model's start until the run arrives at a steady state, or has lasted long."""
    most_periods = np.clip(_MOST_WORK // (steady_state.size * model_map.period), *_PERIOD_LIMITS)
    units = row_units(np.maximum(abs(steady_state), abs(model_map.start)))
    state = model_map.start
    periods = 0
    # For each stretch of the run, the mean distance at each look.
    distances: list[list[float]] = []
    while periods < most_periods:
        stride = (periods or _FIRST_PERIODS) // _LOOKS
        distances.append([])
        for _ in range(_LOOKS):
            try:
                state = model_map.run(state, stride * model_map.period)
            except SimulationError:
                return Approach(periods * model_map.period, state)
            periods += stride
            gaps = abs(state - steady_state) / units
            if gaps.max() <= _ARRIVED:
                return Approach(
                    periods * model_map.period, state, has_arrived=True, is_closing_in=True
                )
            distances[-1].append(gaps.mean())
    earlier, later = np.array(distances[-2:])
    falls_steadily = (later[1:] < _STEADY_FALL * later[:-1]).all()
    is_damped = later.max() < _DAMPED * earlier.max()
    return Approach(periods * model_map.period, state, is_closing_in=falls_steadily or is_damped)


def is_stable(model_map: ModelMap, steady_state: Array) -> bool | None:
    """Return the verdict of the eigenvalues, or None if they do not decide or do not exist."""
    with contextlib.suppress(SimulationError):
        return landscape_stability(model_map, steady_state).stable
    return None


def note_on_stability(model_map: ModelMap, steady_state: Array, stable: bool | None) -> Note | None:
    """Return why a run may not settle there. Where the eigenvalues do not decide, a run does."""
    if stable is not None:
        return None if stable else _UNSTABLE
    run = approach(model_map, steady_state)
    if run.is_closing_in:
        return None
    return Note(
        "The eigenvalues do not decide whether this steady state is stable, and a run of "
        f"{run.steps:,} steps does not approach it. To take the objective from a run, give steps=.",
        "not_settled",
    )


def check_by_run(run: ObjectiveRun, stable: bool | None) -> tuple[str, Note | None]:
    """See whether a plain run from the model's start leads to the steady state of the value."""
    model_map = run.model_map
    plain = approach(model_map, run.start)
    if plain.has_arrived:
        sentence = f"A plain run reaches its steady state within {plain.steps:,} steps."
        return sentence, note_on_stability(model_map, run.start, stable is not False)

    returned = describe_return(model_map, return_error(model_map, run.start))
    sentence = f"The value is that of a steady state. {returned}"
    if stable is False:
        return sentence, note_on_stability(model_map, run.start, stable)
    # A slow run may come nearer to a steady state, and yet come to rest on another.
    end = end_of_run(model_map, model_map.start)
    if end is None and (plain.is_closing_in or stable is None):
        return sentence, note_on_stability(model_map, run.start, stable)
    reached = _value_at(run, plain.state if end is None else end)
    if not differs(reached, run):
        return sentence, None
    when = f"after {plain.steps:,} steps" if end is None else "once it has come to rest"
    return sentence, Note(
        f"The steady state gives {run.value:.7g}, but a run does not approach it, and gives "
        f"{reached:.7g} {when}. To take the objective from a run, give steps=.",
        "check_failed",
    )


def differs(value: float, run: ObjectiveRun) -> bool:
    """Tell whether a value of the objective is not that of this run."""
    return not abs(value - run.value) <= SAME_VALUE * run.size


def _value_at(run: ObjectiveRun, state: Array) -> float:
    """Return the run's objective from another state, or NaN if that fails."""
    assert run.objective is not None
    try:
        return run_objective(run.model_map, run.objective, run.horizon, state).value
    except SimulationError:
        return np.nan


def note_on_time(run: ObjectiveRun) -> Note | None:
    """Return a note if the objective would change from period to period at the steady state."""
    assert run.objective is not None
    if not run.objective.reads_step:
        return None
    steps = run.horizon.counted_steps(run.model_map.snapshot)
    later_steps = steps + run.horizon.steps * _LATER_PERIODS[:, None]
    totals = np.tile(run.totals, (len(_LATER_PERIODS), 1))
    with contextlib.suppress(SimulationError):
        later = run.objective.values(later_steps.ravel(), totals).reshape(later_steps.shape)
        if abs(later - run.series).max() <= _ARRIVED * run.size:
            return None
    when = f"step {steps[0]}" if len(steps) == 1 else f"steps {steps[0]} to {steps[-1]}"
    return Note(
        'The objective changes with totals["step"], so it has no steady value. It was taken with '
        f"the densities of the steady state, as if they were those of {when}. To follow a run, as "
        "for a discounted yield, give steps=.",
        "objective_changes_in_time",
    )
