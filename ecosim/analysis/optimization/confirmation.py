"""The check of the best choice by plain runs of the very model that the user gets."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecosim.analysis.optimization.decision import BestPoint
from ecosim.analysis.optimization.trials import Criterion
from ecosim.analysis.sensitivities.adjoint import differentiate
from ecosim.analysis.sensitivities.doubts import CHAOTIC, doubt_about
from ecosim.analysis.sensitivities.forward import Horizon
from ecosim.analysis.sensitivities.settling import (
    SAME_VALUE,
    check_by_run,
    differs,
    is_stable,
    note_on_time,
)
from ecosim.basics.errors import Note, SimulationError
from ecosim.dynamics.model_map import ModelMap

# In chaos, the best choice is run again from this many starts. That is enough for a rough mean and
# standard deviation.
_NEARBY_STARTS = 10
# Those starts differ by this share, which is less than the error of most measured densities.
_NEARBY_SHARE = 0.01
# A choice without a steady state is run for this many periods. That spans most cycles, and even a
# population that grows tenfold in each does not overflow.
_UNSETTLED_PERIODS = 200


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
        sentence, doubt = check_by_run(run, is_stable(chosen_map, run.start))
        notes = list(filter(None, [doubt, note_on_time(run)]))
    elif best.has_met_chaos or doubt_about(run, differentiate(run)) is CHAOTIC:
        # Rounding alone makes two such runs differ.
        note = _note_on_chaos(criterion, chosen_map, best.has_met_chaos, rng)
        return Confirmation(run.value, sentence, [note])
    else:
        notes = []
    searched_value = criterion.sign * best.scored.score
    if differs(searched_value, run):
        notes.append(
            Note(
                f"The search saw the value {searched_value:.7g} for this choice, but the chosen "
                f"model gives {run.value:.7g}. The choice may lie on the edge of a collapse, and "
                "need not be the best. Compare choices near it with es.sweep.",
                "check_failed",
            )
        )
    return Confirmation(run.value, sentence, notes)


def notes_on_failed_choices(
    criterion: Criterion, failed_maps: list[ModelMap], best_value: float
) -> list[Note]:
    """Warn if a choice that has no steady state does better in a plain run than the best one."""
    if not criterion.horizon.is_steady:
        return []
    steps = _UNSETTLED_PERIODS * criterion.horizon.steps
    by_run = replace(criterion, horizon=Horizon(steps, steps // 2, is_steady=False))
    for value in map(by_run.value, failed_maps):
        if criterion.sign * (value - best_value) > SAME_VALUE * abs(best_value):
            text = (
                "Some choices lead to no steady state, and were left out. In a run, one of them "
                f"gives {value:.7g} over steps {steps // 2 + 1} to {steps}, which is better than "
                f"{best_value:.7g}. To judge all choices by their runs, give steps=."
            )
            return [Note(text, "not_settled")]
    return []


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
