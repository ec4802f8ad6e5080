"""The check of the gradient that guides a search, at one point of the unit cube."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ecosim.analysis.optimization.decision import ScoredPoint
from ecosim.analysis.optimization.trials import Trials
from ecosim.analysis.sensitivities.differences import Neighborhood
from ecosim.analysis.sensitivities.gradient_check import check_gradient
from ecosim.basics.values import Array

#: A coordinate near 0 counts as this large, so that a step relative to it is not lost in rounding.
LEAST_MAGNITUDE = 1e-3
# Telling a wrong gradient from a kink may take this share of the runs that are left.
_SHARE_OF_RUNS = 0.1


def is_wrong(
    gradient: Array, at: ScoredPoint, score: Callable[[Array], float], trials: Trials
) -> bool:
    """Tell whether finite differences refute the gradient of `score` at the last trial's point."""

    def change(amounts: Array) -> float:
        difference = score(np.clip(at.point + amounts, 0, 1)) - at.score
        return difference if math.isfinite(difference) else math.nan

    magnitudes = np.maximum(at.point, LEAST_MAGNITUDE)
    # A jump at a bound, such as the fixed cost of any harvest, says nothing against the gradient.
    is_inside = (at.point > 0) & (at.point < 1)
    is_checked = is_inside if is_inside.any() else ~is_inside
    around = Neighborhood(
        change=change,
        scale=magnitudes,
        least_scale=magnitudes,
        room_above=is_checked * (1 - at.point),
        room_below=is_checked * at.point,
        size=trials.last_size,
        precision=trials.criterion.horizon.precision,
        is_smooth=True,  # A slope that is right on one side of a kink serves a search.
        is_searched=trials.criterion.horizon.is_steady,
    )
    check = check_gradient(around, gradient, most_runs=int(_SHARE_OF_RUNS * trials.runs_left))
    return bool(check.corrected) or check.failure is not None
