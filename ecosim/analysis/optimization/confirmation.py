"""The check of the best choice by plain runs of the very model that the user gets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecosim.analysis.equilibrium.landscape_settling import end_of_run
from ecosim.analysis.optimization.decision import BestPoint
from ecosim.analysis.optimization.trials import Criterion
from ecosim.analysis.sensitivities.adjoint import differentiate
from ecosim.analysis.sensitivities.doubts import CHAOTIC, doubt_about
from ecosim.analysis.sensitivities.forward import ObjectiveRun, run_objective
from ecosim.analysis.sensitivities.settling import (
    approach,
    is_stable,
    note_on_stability,
    note_on_time,
)
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.fixed_point_check import describe_return, return_error
from ecosim.dynamics.model_map import ModelMap

# Two values of the objective are the same within this share of its size. Steady states near a fold,
# where the best harvest often lies, are known to little more than that.
_SAME_VALUE = 1e-5
# In chaos, the best choice is run again from this many starts. That is enough for a rough mean and
# standard deviation.
_NEARBY_STARTS = 10
# Those starts differ by this share, which is less than the error of most measured densities.
_NEARBY_SHARE = 0.01


@dataclass(frozen=True)
class Confirmation:
    """The chosen model's objective, a sentence on its check, and what calls for caution."""

    value: float
    sentence: str
    notes: list[Note]


def confirm(
    criterion: Criterion, chosen_map: ModelMap, best: BestPoint, rng: np.random.Generator
) -> Confirmation:
    """Run the best choice, and compare that with what the search has seen of it."""
    try:
        run = criterion.run(chosen_map)
    except SimulationError as error:
        # If even the best choice fails, all others have failed too.
        raise SimulationError(
            f"optimize: the model failed for every choice that was tried. {error}", kind=error.kind
        ) from None

    sentence = "The value is that of a plain run."
    if criterion.horizon.is_steady:
        sentence, notes = _check_steady_state(criterion, run)
    elif best.has_met_chaos or doubt_about(run, differentiate(run)) is CHAOTIC:
        # Rounding alone makes two such runs differ.
        note = _note_on_chaos(criterion, chosen_map, best.has_met_chaos, rng)
        return Confirmation(run.value, sentence, [note])
    else:
        notes = []
    searched_value = criterion.sign * best.scored.score
    if _differs(searched_value, run):
        notes.append(
            Note(
                f"The search saw the value {searched_value:.7g} for this choice, but the chosen "
                f"model gives {run.value:.7g}. The choice may lie on the edge of a collapse, and "
                "need not be the best. Compare choices near it with es.sweep.",
                "check_failed",
            )
        )
    return Confirmation(run.value, sentence, notes)


def _differs(value: float, run: ObjectiveRun) -> bool:
    return not abs(value - run.value) <= _SAME_VALUE * run.size


def _check_steady_state(criterion: Criterion, run: ObjectiveRun) -> tuple[str, list[Note]]:
    """See whether a plain run from the start leads to the steady state of the value."""
    model_map = run.model_map
    note = note_on_stability(model_map, run.start, is_stable(model_map, run.start))
    plain = approach(model_map, run.start)
    if plain.has_arrived:
        sentence = f"A plain run reaches its steady state within {plain.steps:,} steps."
    else:
        returned = describe_return(model_map, return_error(model_map, run.start))
        sentence = f"The value is that of a steady state. {returned}"
    if note is None and not plain.is_closing_in:
        reached = _value_at(criterion, model_map, plain.state)
        # A run may stand all but still for long, as while a few immigrants grow beyond a barrier.
        if _differs(reached, run) and not _is_reached_late(criterion, run):
            note = Note(
                f"The steady state of this choice gives {run.value:.7g}, but a run does not "
                f"approach it, and gives {reached:.7g} after {plain.steps:,} steps. "
                "To judge choices by their runs, give steps=.",
                "check_failed",
            )
    return sentence, list(filter(None, [note, note_on_time(run)]))


def _is_reached_late(criterion: Criterion, run: ObjectiveRun) -> bool:
    end = end_of_run(run.model_map, run.model_map.start)
    return end is not None and not _differs(_value_at(criterion, run.model_map, end), run)


def _value_at(criterion: Criterion, model_map: ModelMap, state: Array) -> float:
    """Return the objective over one period from this state, or NaN if that fails."""
    try:
        return run_objective(model_map, criterion.objective, criterion.horizon, state).value
    except SimulationError:
        return np.nan


def _note_on_chaos(
    criterion: Criterion, chosen_map: ModelMap, has_met_chaos: bool, rng: np.random.Generator
) -> Note:
    """Say what the choice gives from nearby starts, since the best chaotic run is partly luck."""
    start = chosen_map.start
    nearby_starts = (
        start * rng.normal(1, _NEARBY_SHARE, start.shape) for _ in range(_NEARBY_STARTS)
    )
    values = pd.Series([criterion.value(chosen_map, nearby) for nearby in nearby_starts])
    cause = "Small changes grow greatly in the run of this choice."
    if has_met_chaos:
        cause = "Derivatives mislead on these runs, as in chaos, so the search did without them."
    return Note(
        f"{cause} Part of the gain may be luck: from starts that differ by {_NEARBY_SHARE:.0%}, "
        f"this choice gives {values.mean():.6g} on average, with a standard deviation of "
        f"{values.std():.2g}.",
        "chaotic_derivatives",
    )
