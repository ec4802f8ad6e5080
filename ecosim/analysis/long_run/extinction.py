"""How long populations last. Models with noise and agents are welcome."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecosim.basics.errors import check_count
from ecosim.basics.values import Range, as_confidence, as_number
from ecosim.model.access import describe
from ecosim.model.ecosystem import Ecosystem
from ecosim.studies.building import as_builder, shared_by_replicates
from ecosim.studies.losses import FirstLoss, first_loss, first_losses, risk_curve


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
    return first_loss(model, _loss(model, population, steps, threshold, "persistence_time"))


def quasi_extinction(
    model: Ecosystem | Callable[..., Ecosystem],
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
    In place of a model, a function can build each replicate. `es.ensemble` gives more summaries.
    """
    as_confidence(confidence)
    count, example = check_count("replicates", replicates, 1), model
    if not isinstance(example, Ecosystem):
        example = as_builder(model, "quasi_extinction")({}, None)
    elif count > 1 and (shared := shared_by_replicates(example)):
        warnings.warn(f"{shared} Or give a function that builds the model.", stacklevel=2)
    loss = _loss(example, population, steps, threshold, "quasi_extinction")
    rng = copy.deepcopy(example.rng) if rng is None else rng
    times = np.sort(first_losses(model, loss, count, rng, executor))
    return risk_curve(np.searchsorted(times, np.arange(loss.steps + 1), "right"), count, confidence)


def _loss(model: Ecosystem, population: Any, steps: int, threshold: float, who: str) -> FirstLoss:
    blueprint = describe(model, who).blueprint
    names = [population] if isinstance(population, str) else population
    groups = [names] if names else [[name] for name in blueprint.names]
    return FirstLoss(
        [[blueprint.row(name, who) for name in group] for group in groups],
        as_number("threshold", threshold, Range(0)),
        check_count("steps", steps),
    )
