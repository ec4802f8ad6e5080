"""How long populations last. Models with noise and agents are welcome."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
import pandas as pd

from ecosim.basics.errors import check_count, warn
from ecosim.basics.values import Range, Seed, as_confidence, as_number
from ecosim.compiler.spec.plausibility import living_populations
from ecosim.model.access import snapshot_of, spec_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.studies.factory import as_factory
from ecosim.studies.first_loss import FirstLoss, first_loss, first_losses
from ecosim.studies.intervals import risk_curve
from ecosim.studies.loss_checks import check_persistence_time, check_replicates, check_run_steps
from ecosim.studies.seeds import draw_entropy, sweep_seeds
from ecosim.studies.workers import DaskClient


def persistence_time(
    model: Ecosystem,
    population: str | Sequence[str] | None = None,
    steps: int = 1000,
    *,
    threshold: float = 0,
) -> float:
    """Count the steps until a population is lost, in one run of a copy of the model.

    Parameters
    ----------
    model : Ecosystem
        Any model, also one with noise or agents.
    population : str or list of str, optional
        The population to watch. A list, such as the stages of one species, is added up and counts
        as one population. By default, the loss of any population counts, except a catch.
        There is a warning if one is only empty for a while, as a stage or a year class can be.
    steps : int
        The greatest number of steps to run.
    threshold : float
        A population is lost when its total over all patches is at or under this.

    Returns
    -------
    float
        The number of steps from now. It is infinite if nothing is lost within `steps`.

    Examples
    --------
    >>> es.analysis.persistence_time(es.catalog.malthus(0.5, initial=100), threshold=1)
    7
    """
    loss = _what_counts_as_lost(model, population, steps, threshold, "persistence_time")
    check_run_steps(model, loss, partial(copy.deepcopy, model), "persistence_time")
    time = first_loss(model, loss)
    check_persistence_time(model, loss, time)
    return time


def quasi_extinction(
    model: Ecosystem | Callable[..., Ecosystem],
    population: str | Sequence[str] | None = None,
    steps: int = 100,
    *,
    threshold: float,
    replicates: int = 500,
    confidence: float = 0.95,
    rng: Seed = None,
    executor: Executor | DaskClient | None = None,
) -> pd.DataFrame:
    """Estimate the probability that a population has fallen to a threshold, for each step.

    `es.ensemble` gives more summaries of replicate runs.

    Parameters
    ----------
    model : Ecosystem or callable
        A model, usually with noise or agents, or a function that builds one for each replicate.
    population : str or list of str, optional
        The population to watch. A list, such as the stages of one species, is added up and counts
        as one population. By default, the loss of any population counts, except a catch.
        There is a warning if one is only empty for a while, as a stage or a year class can be.
    steps : int
        How many steps to look ahead.
    threshold : float
        A population is lost when its total over all patches is at or under this.
    replicates : int
        The number of runs.
    confidence : float
        The level of the confidence interval, between 0 and 1.
    rng : int or numpy.random.Generator, optional
        The source of the replicates' seeds. The default is a copy of the model's generator.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the replicates, as in `es.sweep`.

    Returns
    -------
    pandas.DataFrame
        A row for each step from now. `probability` is the share of the replicates that have been
        at or under the threshold by then. `low` and `high` are its exact (Clopper-Pearson)
        interval.

    Examples
    --------
    >>> model = es.catalog.malthus(0.5, initial=20, demographic_noise=True)
    >>> risk = es.analysis.quasi_extinction(model, steps=30, threshold=2, replicates=50, rng=1)
    >>> risk.loc[30, ["probability", "low", "high"]].round(2).tolist()
    [1.0, 0.93, 1.0]
    """
    as_confidence(confidence)
    replicates = check_count("replicates", replicates, 1)
    factory = as_factory(model, "quasi_extinction")
    example = model if isinstance(model, Ecosystem) else factory({}, None)
    loss = _what_counts_as_lost(example, population, steps, threshold, "quasi_extinction")
    if rng is None:
        rng = copy.deepcopy(example.rng)
    seeds = sweep_seeds(draw_entropy(rng), replicates)
    check_run_steps(example, loss, partial(factory, {}, seeds[0]), "quasi_extinction")
    times_of = partial(first_losses, model, seeds=seeds, executor=executor)
    times = times_of(loss)
    check_replicates(spec_of(example), loss, times, times_of, lambda run: factory({}, seeds[run]))
    lost_by_step = np.searchsorted(np.sort(times), np.arange(loss.steps + 1), side="right")
    return risk_curve(lost_by_step, replicates, confidence)


def _what_counts_as_lost(
    model: Ecosystem,
    population: str | Sequence[str] | None,
    steps: int,
    threshold: float,
    caller: str,
) -> FirstLoss:
    """Check the user's arguments, and return the measure of the time of the first loss."""
    snapshot = snapshot_of(model, caller)
    spec = snapshot.spec
    names = [population] if isinstance(population, str) else population
    # The populations of one group are added up, and the loss of any group counts.
    if names is not None and len(names):
        groups = [[spec.row(name, caller) for name in dict.fromkeys(names)]]
    else:
        groups = [[spec.row(name, caller)] for name in living_populations(spec)]
    loss = FirstLoss(
        groups, as_number("threshold", threshold, Range(0)), check_count("steps", steps)
    )
    absent = [spec.names[rows[0]] for rows in groups if snapshot.state[rows].sum() <= threshold]
    if 0 < len(absent) < len(groups):
        warn(
            f'{caller}: "{absent[0]}" starts at or under the threshold, so it is lost at step 0. '
            "Name the population to watch, or list the stages that make it up.",
            code="starts_extinct",
        )
    return loss
