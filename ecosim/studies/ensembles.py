"""`es.ensemble`."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from concurrent.futures import Executor

from tqdm import tqdm

from ecosim.basics.errors import ConfigurationError, check_count, check_name, warn
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Seed
from ecosim.compiler.spec.plausibility import SURVIVAL_OR_BIRTHS_ADVICE
from ecosim.model.ecosystem import Ecosystem
from ecosim.studies.factory import ModelSource, as_factory
from ecosim.studies.replicate_job import OccupancyQuery, ReplicateJob
from ecosim.studies.scenario_outcome import ScenarioOutcome
from ecosim.studies.seeds import draw_entropy, ensemble_seeds
from ecosim.studies.sharing import (
    USE_A_BUILDER,
    are_all_alike,
    warn_of_shared_chance,
    warn_of_shared_state,
)
from ecosim.studies.viability import Ensemble
from ecosim.studies.workers import DaskClient

# The totals are held once as they come, and once more as a table.
_COPIES_OF_TOTALS = 2
# A generous allowance for a replicate's seed, its generator and a row about its failure.
_BYTES_PER_REPLICATE = 400


def ensemble(
    model: ModelSource | Mapping[str, ModelSource],
    steps: int,
    *,
    replicates: int = 1000,
    rng: Seed = None,
    executor: Executor | DaskClient | None = None,
    progress: bool = True,
) -> Ensemble:
    """Run many replicates of a stochastic model, as in a population viability analysis.

    Each replicate starts from the model's present state. Scenarios are paired by common random
    numbers: in each replicate, a noise has the same good and bad years in all scenarios that give
    it the same address or `source`.

    Parameters
    ----------
    model : Ecosystem, callable or dict
        A model, or a function that builds one for each replicate. To compare scenarios, give a dict
        of models or functions by the names of the scenarios.
    steps : int
        How many steps each replicate takes.
    replicates : int
        The number of runs of each scenario.
    rng : int or numpy.random.Generator, optional
        The seed from which each replicate gets its own. By default, the seeds come from a copy of
        the first model's generator.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the runs are computed. By default they use the cores of this computer. The results do
        not depend on the executor or on the number of cores.
    progress : bool
        Whether to show a progress bar if the work takes longer than two seconds.

    Returns
    -------
    Ensemble
        The totals of all replicates, with methods for the risk of extinction and other summaries.
        Replicates that fail cause a warning, and are listed in its `failures`.

    Examples
    --------
    >>> model = es.catalog.malthus(es.OneOf([0.5, 2]), initial=8)
    >>> runs = es.ensemble(model, steps=3, replicates=2000, rng=1)
    >>> risk = runs.extinction(threshold=1)  # It takes three bad years, with probability 1/8.
    >>> risk["probability"].round(1).tolist()
    [0.0, 0.0, 0.0, 0.1]
    """
    steps = check_count("steps", steps)
    count = check_count("replicates", replicates, 1)
    sources = _scenarios(model)
    for source in sources.values():
        if isinstance(source, Ecosystem) and count > 1:
            warn_of_shared_chance(source, steps, USE_A_BUILDER)
        if isinstance(source, Ecosystem) and count * len(sources) > 1:
            warn_of_shared_state(source, steps, USE_A_BUILDER)

    # All scenarios have the same seeds, which pairs their replicates.
    entropy = _entropy(rng, next(iter(sources.values())))
    first_seed = int(ensemble_seeds(entropy, 1)[0])
    jobs = {name: ReplicateJob.of(source, steps, first_seed) for name, source in sources.items()}
    _require_same_step(jobs.values())
    _require_room(jobs.values(), steps, count)
    if count > 1:
        _warn_if_draws_differ(jobs.values())
        _warn_if_deterministic(jobs.values())
    seeds = ensemble_seeds(entropy, count)

    total = count * len(jobs)
    with tqdm(total=total, unit="run", delay=2, leave=False, disable=not progress) as bar:
        outcomes = {
            name: ScenarioOutcome.compute(job, seeds, _kept_maps(job), executor, bar.update)
            for name, job in jobs.items()
        }
    result = Ensemble(outcomes, named=isinstance(model, Mapping))
    if any(outcome.failures for outcome in outcomes.values()):
        failures = result.failures
        warn(
            f"{len(failures)} of {total} replicates failed. They are listed in .failures, and "
            f"their series end in NaN. The first: {failures['message'].iloc[0]}",
            code="runs_failed",
        )
    return result


def _scenarios(model: ModelSource | Mapping[str, ModelSource]) -> dict[str, ModelSource]:
    """The scenarios by name. A single model is one scenario, whose name is empty."""
    if not isinstance(model, Mapping):
        return {"": model}
    if not model:
        raise ConfigurationError("ensemble has an empty dict of scenarios.")
    return {check_name("The name of a scenario", name): source for name, source in model.items()}


def _entropy(rng: Seed, first: ModelSource) -> int:
    """The entropy from `rng`, or else from a copy of the first scenario's generator."""
    if rng is not None:
        return draw_entropy(rng)
    if not isinstance(first, Ecosystem):
        first = as_factory(first, "ensemble")({}, None)
    return draw_entropy(copy.deepcopy(first.rng))


def _kept_maps(job: ReplicateJob) -> list[OccupancyQuery]:
    """The maps that users most often want: at the last step, each population and all together."""
    spec = job.example.spec
    if not spec.is_spatial:
        return []
    rows = tuple(range(len(spec.names)))
    groups: list[tuple[int, ...]] = [(row,) for row in rows]
    if len(rows) > 1:
        groups.append(rows)
    return [OccupancyQuery(group, 0.0, job.steps) for group in groups]


def _require_same_step(jobs: Collection[ReplicateJob]) -> None:
    if len({job.example.step for job in jobs}) > 1:
        raise ConfigurationError(
            "The models of the scenarios are at different steps, so they cannot share the same "
            "random years. Give models that have all taken the same number of steps."
        )


def _require_room(jobs: Collection[ReplicateJob], steps: int, count: int) -> None:
    # The index of a table takes about as much as one more column.
    columns = sum(len(job.columns) + 1 for job in jobs)
    bytes_of_series = 8 * _COPIES_OF_TOTALS * columns * (steps + 1)
    mapped_patches = sum(len(_kept_maps(job)) * job.example.spec.patch_index.size for job in jobs)
    require_memory(
        count * (bytes_of_series + _BYTES_PER_REPLICATE) + 8 * mapped_patches,
        f"The series of {count * len(jobs):,} replicates of {steps:,} steps",
        "Use fewer replicates or steps.",
    )


def _warn_if_draws_differ(jobs: Collection[ReplicateJob]) -> None:
    """A factor is drawn as survival up to 1 and as births above, which have other variances."""
    as_births = set()
    as_survival = set()
    for job in jobs:
        for address, is_births in job.example.spec.drawn_as_births.items():
            if is_births:
                as_births.add(address)
            else:
                as_survival.add(address)
    for address in sorted(as_births & as_survival):
        warn(
            f'"{address}" is drawn as survival in one scenario and as births in another. '
            + SURVIVAL_OR_BIRTHS_ADVICE,
            code="survival_or_births",
        )


def _warn_if_deterministic(jobs: Collection[ReplicateJob]) -> None:
    # Where there is a builder or an agent, chance may come from there.
    if all(job.shares_program and _has_no_randomness(job) for job in jobs):
        warn(
            "The model has no randomness, so all its replicates are the same.",
            code="no_randomness",
        )


def _has_no_randomness(job: ReplicateJob) -> bool:
    # Functions of the step that are the same in all replicates have a warning of their own.
    return not job.example.spec.parameters.functions and are_all_alike(job.example, job.steps)
