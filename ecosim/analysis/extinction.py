"""How long populations last. These run the model itself, so noise and agents are welcome."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import beta

from ecosim.analysis.applicability import require_model
from ecosim.ecosystem import Ecosystem
from ecosim.errors import SimulationError, check_count
from ecosim.sweeps.sweeping import sweep
from ecosim.values import Range, as_confidence, as_number


def persistence_time(
    model: Ecosystem,
    population: str | Sequence[str] | None = None,
    steps: int = 1000,
    *,
    threshold: float = 0,
) -> float:
    """The steps until a copy of the model loses this population, or by default any population.

    A population is lost when its total is at most `threshold`. A list of names, such as the stages
    of one species, counts as one. The answer is infinite if it does not happen within `steps`.
    """
    return _Watch(model, population, steps, threshold, "persistence_time")(copy.deepcopy(model))


def quasi_extinction(
    model: Ecosystem,
    population: str | Sequence[str] | None = None,
    steps: int = 100,
    *,
    threshold: float,
    replicates: int = 500,
    confidence: float = 0.95,
    rng: Any = None,
    executor: Any = None,
) -> pd.DataFrame:
    """For each step from now, the `probability` of having been at or under `threshold` by then.

    It is the share of the `replicates`, and `low` to `high` is its exact (Clopper-Pearson)
    interval. `population` is as in `persistence_time`. Seeds come from `rng`, or else the model's.
    """
    watch = _Watch(model, population, steps, threshold, "quasi_extinction")
    tail = (1 - as_confidence(confidence)) / 2
    runs = sweep(
        lambda: copy.deepcopy(model),
        {},
        steps=0,
        measure=watch,
        replicates=replicates,
        rng=copy.deepcopy(model.rng) if rng is None else rng,
        executor=executor,
    )
    for run in runs[runs["status"] != "ok"].itertuples():
        raise SimulationError(
            f"The replicate with seed {run.seed} failed before its fate was known. {run.message}",
            kind=run.status,
        )
    index = pd.RangeIndex(watch.steps + 1, name="step")
    lost, count = np.searchsorted(np.sort(runs["measure"]), index, side="right"), len(runs)
    low = np.nan_to_num(beta.ppf(tail, lost, count - lost + 1), nan=0)
    high = np.nan_to_num(beta.isf(tail, lost + 1, count - lost), nan=1)
    return pd.DataFrame({"probability": lost / count, "low": low, "high": high}, index)


class _Watch:
    """Runs a model until one of some groups of populations is lost."""

    def __init__(
        self, model: Ecosystem, population: Any, steps: int, threshold: float, who: str
    ) -> None:
        require_model(model, who)
        blueprint, self.steps = model._blueprint, check_count("steps", steps)
        self._threshold = as_number("threshold", threshold, Range(0))
        names = [population] if isinstance(population, str) else population
        groups = [names] if names else [[name] for name in blueprint.names]
        self._groups = [[blueprint.row(name, who) for name in group] for group in groups]

    def __call__(self, model: Ecosystem) -> float:
        start = model.steps
        model.run(self.steps, until=self._lost)
        return model.steps - start if self._lost(model) else math.inf

    def _lost(self, model: Ecosystem) -> bool:
        now = model._state.now
        return any(sum(now[row].sum() for row in rows) <= self._threshold for rows in self._groups)
