"""The steps that an objective sees: those of the model that `optimize` returns.

That model starts at step 0, although the given one may have run, as for a burn-in.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ecosim.analysis.optimization.trials import Criterion
from ecosim.analysis.sensitivities.objectives import Objective, ObjectiveLike
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap


class ObjectiveFromStep(Objective):
    """An objective whose `totals["step"]` is 0 at the step `origin` of the given model."""

    def __init__(self, given: ObjectiveLike, series_columns: Sequence[str], origin: int) -> None:
        super().__init__(given, series_columns)
        self._origin = origin

    def values(self, steps: Array, totals: Array) -> Array:
        return super().values(steps - self._origin, totals)

    def derivatives(self, steps: Array, totals: Array) -> Array:
        return super().derivatives(steps - self._origin, totals)


def notes_on_clock(
    criterion: Criterion, given: ObjectiveLike, chosen_map: ModelMap, value: float
) -> list[Note]:
    """Warn if the value would differ on the clock of the given model, which a user may mean."""
    snapshot = chosen_map.snapshot
    if not (snapshot.step and criterion.objective.reads_step):
        return []
    on_own_clock = replace(criterion, objective=Objective(given, snapshot.spec.columns))
    other_value = on_own_clock.value(chosen_map)
    if math.isclose(other_value, value):
        return []
    text = (
        f'The model is at step {snapshot.step}, but totals["step"] was counted from 1, as in the '
        f"model of the result. That gives {value:.7g}. Counted from {snapshot.step + 1}, this "
        f'choice would give {other_value:.7g}. If you mean that, write totals["step"] + '
        f"{snapshot.step}. A model at step 0, such as that of the result, gives no warning."
    )
    return [Note(text, "ambiguous_step")]
