"""`es.sweep`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, TypeAlias

import pandas as pd
from tqdm import tqdm

from ecosim.basics.errors import (
    ConfigurationError,
    SimulationError,
    check_count,
    check_name,
    check_unique,
    warn,
)
from ecosim.basics.files import FilePath
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Seed
from ecosim.compiler.spec.fingerprint import as_text, digest, fingerprint
from ecosim.model.access import snapshot_of, spec_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.rules.fields import varies
from ecosim.parts.user_functions import require_arguments
from ecosim.studies.factory import ModelFactory, ModelSource, as_factory
from ecosim.studies.function_fingerprint import function_fingerprint
from ecosim.studies.journal import Journal
from ecosim.studies.measures import FunctionMeasure, Measure, Statistics
from ecosim.studies.rows import Row, failed_row
from ecosim.studies.seeds import draw_entropy, sweep_seeds
from ecosim.studies.sharing import warn_of_shared_chance, warn_of_shared_state
from ecosim.studies.study import PlannedRun, Study
from ecosim.studies.workers import DaskClient, execute

Statistic: TypeAlias = Literal["final", "mean", "min", "max", "std"]
_Point: TypeAlias = dict[str, object]

_RESERVED_COLUMNS = ("replicate", "seed", "status", "message")
# An allowance for a run's point and row as Python objects, and for its line in the table.
_BYTES_PER_RUN = 1500
# A builder is tried on this many points for its fingerprint. Stored journals depend on this number.
_POINTS_TRIED = 20
_USE_A_BUILDER = "Sweep a function that builds the model."


def sweep(
    model: Ecosystem | Callable[..., Ecosystem],
    values: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]] | pd.DataFrame,
    *,
    steps: int,
    measure: Statistic | Sequence[Statistic] | Callable[[Ecosystem], object] = "final",
    transient: int = 0,
    replicates: int = 1,
    rng: Seed = None,
    executor: Executor | DaskClient | None = None,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a model from step 0 at many parameter values, and measure each run.

    Parameters
    ----------
    model : Ecosystem or callable
        A model, or a function that builds one. The function gets those keys of `values` that are
        its arguments, and the run's seed if it takes `rng`. Other keys are addresses.
    values : dict, list of dict, or pandas.DataFrame
        `{address: list}` gives a grid of all combinations. A list of dicts or a DataFrame gives
        single points. The initial density of a population has the address `"<population>.initial"`.
    steps : int
        The length of each run, including the transient.
    measure : {"final", "mean", "min", "max", "std"}, list of these, or callable
        What to keep of each column of the series: its last value, or a statistic of the steps after
        the transient. A function gets the finished model, and returns a value or a dict of values.
    transient : int
        The statistics cover the steps from `transient` + 1 to `steps`. It cannot be combined with a
        function as the `measure`.
    replicates : int
        The number of runs at each point.
    rng : int or numpy.random.Generator, optional
        The seed from which each run gets its own. The default is the model's seed.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the runs are computed. By default they use the cores of this computer. The results do
        not depend on the executor or on the number of cores.
    checkpoint : str or Path, optional
        A file in which finished runs are saved. After an interruption, the same call continues from
        it. The file of a different sweep is refused.
    progress : bool
        Whether to show a progress bar if the work takes longer than two seconds.

    Returns
    -------
    pandas.DataFrame
        One row for each run. The columns are the keys of `values`, `replicate`, `seed`, the
        measures, `status` and `message`. The measures are named like the columns of the series, or
        `<column>_<statistic>` for a list. A function gives the column `measure`, or one for each
        key of its dict. The status is "ok", or for a run that failed "overflow", "negative", "nan",
        "invalid" (the values are not allowed) or "error". To repeat one run alone, use
        `model.with_parameters(point, rng=seed)`.

    Raises
    ------
    SimulationError
        If the executor closes before the end. The finished runs are in the error's `table`.

    Examples
    --------
    >>> table = es.sweep(es.catalog.logistic(), {"rate": [2, 2.5, 4.5]}, steps=100)
    >>> table[["rate", "n", "status"]].round(2)
       rate    n    status
    0   2.0  0.5        ok
    1   2.5  0.6        ok
    2   4.5  NaN  negative
    """
    steps = check_count("steps", steps)
    transient = check_count("transient", transient)
    replicates = check_count("replicates", replicates, 1)
    checked_measure = _as_measure(measure, steps, transient)
    points = _points(values, replicates)
    study = _study(model, points, replicates, checked_measure)

    journal = None if checkpoint is None else Journal(checkpoint)
    entropy = _entropy(study, rng, journal)
    seeds = sweep_seeds(entropy, study.run_count)
    runs = [
        PlannedRun(number, points[number // replicates], seed) for number, seed in enumerate(seeds)
    ]
    if journal is not None:
        settings = {
            "steps": steps,
            "transient": transient,
            "replicates": replicates,
            "the measure": function_fingerprint(measure) if callable(measure) else measure,
            "the seed's entropy": entropy,
        }
        journal.open(_sweep_fingerprint(study, runs, replicates, settings), entropy)
    return _compute_table(study, runs, replicates, executor, journal, progress)


def _as_measure(
    measure: str | Sequence[str] | Callable[[Ecosystem], object], steps: int, transient: int
) -> Measure:
    no_steps_left = ConfigurationError(
        f"A transient of {transient} leaves none of the {steps} steps."
    )
    if transient and transient >= steps:
        raise no_steps_left
    if not callable(measure):
        statistics = Statistics(measure, steps, transient)
        if steps == 0 and statistics.names != ["final"]:
            raise no_steps_left
        return statistics
    if transient:
        raise ConfigurationError(
            "A measure function sees the whole run, so it cannot be combined with transient=. "
            "Instead, drop the transient in the function, as in model.series.loc[100:]."
        )
    require_arguments("sweep: measure", measure, ["model"])
    return FunctionMeasure(measure, steps)


def _points(
    values: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]] | pd.DataFrame,
    replicates: int,
) -> list[_Point]:
    """The points of a sweep. All have the same keys, in the same order."""
    if isinstance(values, Mapping):
        points = _grid(values, replicates)
    elif isinstance(values, pd.DataFrame):
        points = _listed_points(values.to_dict("records"))
    else:
        points = _listed_points(list(values))
    if not points:
        raise ConfigurationError("sweep has no values to run.")
    keys = [check_name("A key of sweep", key) for key in points[0]]
    check_unique("columns", [*keys, *_RESERVED_COLUMNS], "Use the parameter's full address.")
    return points


def _grid(values: Mapping[str, Iterable[object]], replicates: int) -> list[_Point]:
    """All combinations of the values."""
    axes = []
    for key, axis in values.items():
        if isinstance(axis, str) or not isinstance(axis, Iterable):
            raise ConfigurationError(f'sweep: "{key}" needs a list of values, not {axis!r}.')
        axes.append(list(axis))
    count = replicates * math.prod(len(axis) for axis in axes)
    require_memory(_BYTES_PER_RUN * count, f"A table of {count:,} runs", "Use fewer values.")
    return [dict(zip(values, combination, strict=True)) for combination in itertools.product(*axes)]


def _listed_points(points: Sequence[Mapping[str, object]]) -> list[_Point]:
    for point in points:
        if not isinstance(point, Mapping) or point.keys() != points[0].keys():
            raise ConfigurationError("sweep: each point must be a dict with the same keys.")
    return [{key: point[key] for key in points[0]} for point in points]


def _study(source: ModelSource, points: list[_Point], replicates: int, measure: Measure) -> Study:
    run_count = len(points) * replicates
    if not isinstance(source, Ecosystem):
        return Study(as_factory(source, "sweep"), measure, run_count)
    addresses = spec_of(source).addresses
    swept = [address for key in points[0] for address in addresses.matches(key, "sweep")]
    check_unique("swept parameters", swept, "Name each once.")
    at_start = source.with_parameters({})
    if replicates > 1:
        warn_of_shared_chance(at_start if source.steps else source, measure.steps, _USE_A_BUILDER)
    if run_count > 1 or source.steps:
        warn_of_shared_state(at_start, measure.steps, _USE_A_BUILDER)
    _warn_of_lost_variation(source, points[0])
    study = Study(at_start, measure, run_count)
    study.try_to_share_program(at_start, points)
    return study


def _warn_of_lost_variation(model: Ecosystem, point: _Point) -> None:
    addresses = spec_of(model).addresses
    for key, value in point.items():
        entry = addresses.entries[addresses.matches(key, "sweep")[0]]
        if not entry.field.is_setting and varies(entry.value) and not varies(value):
            warn(
                f'"{key}" is noise or a function of the step, and the sweep makes it constant. '
                + _USE_A_BUILDER,
                code="variation_replaced",
            )


def _entropy(study: Study, rng: Seed, journal: Journal | None) -> int:
    """The entropy from `rng`, the model's own seed or the journal. Failing those, it is random."""
    if rng is None and not isinstance(study.source, ModelFactory):
        rng = snapshot_of(study.source).seed
    if rng is not None:
        return draw_entropy(rng)
    if journal is not None and journal.entropy is not None:
        return journal.entropy
    if study.shared is not None and not study.shared.snapshot.spec.noisy:
        return draw_entropy(0)  # Nothing is random, so the column of seeds should not be either.
    return draw_entropy(None)


def _sweep_fingerprint(
    study: Study, runs: list[PlannedRun], replicates: int, settings: Mapping[str, object]
) -> dict[str, str]:
    """What tells this sweep from another. Journals store these words, so they may not change."""
    facts = {
        "the list of keys": list(runs[0].point),
        "the number of runs": len(runs),
        "the list of values": digest(as_text([run.point for run in runs]).encode()),
        **settings,
    }
    words = {key: as_text(value) for key, value in facts.items()}
    # A builder is known by the first model that it makes.
    for run in runs[::replicates][:_POINTS_TRIED]:
        try:
            model = study.build(run) if isinstance(study.source, ModelFactory) else study.source
            return words | fingerprint(spec_of(model), snapshot_of(model).state)
        except Exception:  # The run's own row will report it.
            continue
    return words


def _compute_table(
    study: Study,
    runs: list[PlannedRun],
    replicates: int,
    executor: Executor | DaskClient | None,
    journal: Journal | None,
    progress: bool,
) -> pd.DataFrame:
    """Make the runs that the journal lacks. If the executor closes, the error holds the table."""
    rows = {} if journal is None else dict(journal.rows)
    remaining = [run for run in runs if run.number not in rows]
    bar = tqdm(
        total=len(runs), initial=len(rows), unit="run", delay=2, leave=False, disable=not progress
    )
    try:
        with bar:
            for finished in execute(study, remaining, executor):
                if journal is not None:
                    journal.append(finished)
                rows |= finished
                bar.update(len(finished))
    except SimulationError as error:
        message = (
            f"{error} {len(rows)} of {len(runs)} runs had finished. They are in this error's "
            "attribute table"
        )
        if journal is not None:
            message += ", and the same call goes on from the checkpoint"
        stopped = SimulationError(f"{message}.", kind=error.kind)
        unfinished = failed_row(error.kind, str(error))
        stopped.table = _table(runs, [rows.get(run.number, unfinished) for run in runs], replicates)
        raise stopped from None
    return _table(runs, [rows[run.number] for run in runs], replicates)


def _table(runs: list[PlannedRun], rows: list[Row], replicates: int) -> pd.DataFrame:
    plan = pd.DataFrame([run.point for run in runs], index=range(len(runs)))
    plan = plan.assign(replicate=plan.index % replicates, seed=[run.seed for run in runs])
    measured = pd.DataFrame([row["measured"] for row in rows], index=plan.index)
    # Refusing a clash of names now would lose all the runs.
    taken = {*plan, *_RESERVED_COLUMNS}
    measured = measured.rename(columns={name: f"measured_{name}" for name in taken})
    statuses = pd.DataFrame(rows, columns=["status", "message"])
    if (statuses["status"] != "ok").all():
        warn(f"Every run of the sweep failed. The first: {rows[0]['message']}", code="runs_failed")
    return pd.concat([plan, measured, statuses], axis=1)
