"""How long populations last. Models with noise and agents are welcome."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecosim.basics.errors import SimulationError, check_count, warn
from ecosim.basics.values import Array, Range, Seed, as_confidence, as_number
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.plausibility import living_populations
from ecosim.model.access import snapshot_of, spec_of, state_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.rules.management import Release
from ecosim.studies.factory import as_factory
from ecosim.studies.first_loss import FirstLoss, first_loss, first_losses
from ecosim.studies.intervals import risk_curve
from ecosim.studies.seeds import draw_entropy, sweep_seeds
from ecosim.studies.workers import DaskClient

# A total under this means nothing in any unit, and is on its way to underflow.
_VANISHING = 1e-100
# An empty population is watched for this many steps more than its seasons, lags and stages take.
# That outlasts most spells of bad years, and costs little beside a run.
_STEPS_TO_RETURN = 10
# Chance can prevent a return, so this many of the replicates that were lost first are watched.
_WATCHED_REPLICATES = 5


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
    time = first_loss(model, loss)
    if _keeps_state(spec_of(model)):
        return time
    _warn_if_it_underflowed(model, loss, time)
    _warn_if_a_trait_decides(
        spec_of(model), loss, time, partial(first_loss, model), "persistence_time"
    )
    if time == 0:
        _warn_if_it_arrives(copy.deepcopy(model), loss, "persistence_time")
    elif time < math.inf and _may_be_a_stage(spec_of(model), loss):
        _warn_if_it_returns(copy.deepcopy(model), loss, int(time), "persistence_time")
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
    times_of = partial(first_losses, model, seeds=seeds, executor=executor)
    times = times_of(loss)
    if not _keeps_state(spec_of(example)):
        _warn_if_a_trait_decides(spec_of(example), loss, times, times_of, "quasi_extinction")
        _check_replicates(lambda run: factory({}, seeds[run]), spec_of(example), loss, times)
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
    if names:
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


def _keeps_state(spec: ModelSpec) -> bool:
    """Tell whether a further run, as a check, would use up a user's iterator or counter."""
    captured = [rule.convention.captured for rule in spec.bound_rules]
    has_state = any(variables.keeps_state or variables.has_iterator for variables in captured)
    return has_state or not spec.parameters.repeatable


def _check_replicates(
    replicate: Callable[[int], Ecosystem], spec: ModelSpec, loss: FirstLoss, times: Array
) -> None:
    """Run the replicates that were lost first again, and warn if they are not lost for good."""
    if not np.any(times):
        _warn_if_it_arrives(replicate(0), loss, "quasi_extinction")
    elif _may_be_a_stage(spec, loss):
        for run in np.argsort(times, kind="stable")[:_WATCHED_REPLICATES]:
            if not 0 < times[run] < math.inf:
                continue
            if _warn_if_it_returns(replicate(run), loss, int(times[run]), "quasi_extinction"):
                return


def _warn_if_a_trait_decides(
    spec: ModelSpec,
    loss: FirstLoss,
    times: ArrayLike,
    times_of: Callable[[FirstLoss], ArrayLike],
    caller: str,
) -> None:
    """Warn if the `times` would differ without the variables that may be negative."""
    signed = [rows for rows in loss.groups if spec.populations[rows[0]].negative == "allow"]
    others = [rows for rows in loss.groups if rows not in signed]
    # A loss at the start has had its warning.
    if not (signed and others and np.any(times) and np.isfinite(times).any()):
        return
    with warnings.catch_warnings(action="ignore"):  # The answer does not rest on these runs.
        try:
            if np.array_equal(times, times_of(replace(loss, groups=others))):
                return
        except SimulationError:  # The runs went on beyond the loss, so that was a signed one.
            pass
    names = " or ".join(f'"{spec.names[rows[0]]}"' for rows in signed)
    warn(
        f"{caller}: the fall of {names} to the threshold counts as a loss, although it may be "
        "negative, as a trait may. Name the population to watch.",
        code="trait_counted",
    )


def _may_be_a_stage(spec: ModelSpec, loss: FirstLoss) -> bool:
    """Tell whether a group that counts as lost could live on in a lag or another population."""
    return len(spec.variables) > len(loss.groups[0])


def _warn_if_it_arrives(replicate: Ecosystem, loss: FirstLoss, caller: str) -> None:
    """Warn if all groups are lost at step 0 only because they have yet to be released or grow."""

    def has_arrived(model: Ecosystem) -> bool:
        return any(state_of(model)[rows].sum() > loss.threshold for rows in loss.groups)

    if has_arrived(replicate):  # Some groups are there, and the others have had their warning.
        return
    start = replicate.steps
    with warnings.catch_warnings(action="ignore"):  # The answer does not rest on this run.
        try:
            replicate.run(loss.steps, until=has_arrived)
        except SimulationError:  # A rule may be undefined without the population.
            return
    if has_arrived(replicate):
        warn(
            f"{caller}: the population starts at or under the threshold, so it is lost at step 0, "
            f"although it is above that at step {replicate.steps - start}. To count from then, "
            "run the model that far first, or use es.ensemble and since=.",
            code="starts_extinct",
        )


def _warn_if_it_returns(replicate: Ecosystem, loss: FirstLoss, time: int, caller: str) -> bool:
    """Run the replicate past its loss, and return whether an empty group came back by itself.

    A recovery from a low density is no such case, since a threshold is meant to count it as a loss.
    """
    spec = spec_of(replicate)
    released = {
        name for rule in spec.rules if isinstance(rule, Release) for name in rule.populations
    }
    groups = [rows for rows in loss.groups if released.isdisjoint(spec.names[row] for row in rows)]
    wait = _STEPS_TO_RETURN + (spec.parameters.period or 1) * len(spec.variables)

    def returned(model: Ecosystem) -> list[str]:
        return [spec.names[rows[0]] for rows in empty if state_of(model)[rows].sum() > 0]

    with warnings.catch_warnings(action="ignore"):  # Those of the run itself have been given.
        try:
            replicate.run(time)
            empty = [rows for rows in groups if not state_of(replicate)[rows].any()]
            replicate.run(wait if empty else 0, until=returned)
        except SimulationError:  # A rule may be undefined without the population.
            return False
    names = returned(replicate)
    if names:
        warn(
            f'{caller}: "{names[0]}" counts as lost at step {time}, but it is only empty for a '
            "while, and comes back. If it is a stage, list all stages of its species. If it lives "
            "on in a lag, make its year classes populations, and list those.",
            code="loss_not_lasting",
        )
    return bool(names)


def _warn_if_it_underflowed(model: Ecosystem, loss: FirstLoss, time: float) -> None:
    """Warn if a density only reached 0 because it became too small for a float."""
    spec = snapshot_of(model).spec
    has_thresholds = all(population.extinction_threshold for population in spec.populations)
    if loss.threshold or has_thresholds or spec.noisy or not 1 < time < math.inf:
        return
    if first_loss(model, replace(loss, threshold=_VANISHING, steps=int(time) - 1)) < time:
        warn(
            f"persistence_time: a density only reaches 0 at step {time} because it becomes too "
            "small for the computer to represent. Give a threshold, such as one individual.",
            code="lost_to_underflow",
        )
