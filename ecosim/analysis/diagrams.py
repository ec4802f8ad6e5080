"""The settled states of a model along one parameter."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.orbits import TAIL, refuse_underflow
from ecosim.analysis.system import System
from ecosim.analysis.tables import require_free_names
from ecosim.ecosystem import Ecosystem
from ecosim.engine.ensemble import BATCH, Ensemble
from ecosim.errors import ConfigurationError, SimulationError, check_count
from ecosim.machine import cores, require_memory
from ecosim.values import Array, as_numbers


def orbit_diagram(
    model: Ecosystem,
    parameter: str,
    values: Any,
    steps: int = 1000,
    transient: int = 1000,
    *,
    keep: int = 100,
) -> pd.DataFrame:
    """For each `value` of the parameter, the last `keep` states of a run from the present state.

    `lyapunov` is the largest exponent over the `steps` that follow the `transient`. A run that
    fails has one row, without densities, whose `status` is "overflow", "negative", "nan" or
    "underflow" in place of "ok".
    """
    system = System(model, "orbit_diagram", discretized=True)
    require_free_names(system.who, system.names, ["value", "lyapunov", "status"])
    address = system.blueprint.addresses.numeric(parameter, system.who)
    steps, transient = check_count("steps", steps, 1), check_count("transient", transient)
    keep = min(check_count("keep", keep, 1), steps)
    grid = np.ravel(
        as_numbers("orbit_diagram: values", list(values) if np.iterable(values) else values)
    )
    if not grid.size:
        raise ConfigurationError("orbit_diagram has no values to run.")
    for end in (grid.min(), grid.max()):
        system.blueprint.addresses.entries[address].field.allowed.check(f'"{address}"', end)
    require_memory(40 * system.size * keep * grid.size, "This orbit diagram", "Use a smaller keep.")
    ensemble = Ensemble(system.blueprint, [address], model._options["engine"], exponent=True)
    batches = np.array_split(grid, -(-len(grid) // BATCH))
    with ThreadPoolExecutor(cores() if system.exact else 1) as threads:
        outcomes = list(
            threads.map(
                lambda b: ensemble.run(system.state, {address: b}, transient, steps, keep), batches
            )
        )
    states, good, exponents = (
        np.concatenate([getattr(outcome, part) for outcome in outcomes], axis=-1)
        for part in ("states", "good_steps", "exponents")
    )
    status = np.full(len(grid), "ok", dtype=object)
    for run in np.flatnonzero(good < transient + steps):
        status[run] = ensemble.failure({address: grid[run]}, states[-1, :, run], good[run]).kind
    lost = ((states == 0).all(axis=0) & (system.state != 0)[:, None]).any(axis=0)
    for run in np.flatnonzero(
        lost & (status == "ok") & ~((exponents < 0) & np.isfinite(exponents))
    ):
        tail = ensemble.run(states[-1, :, run], {address: grid[run, None]}, 0, TAIL, TAIL).states
        try:
            refuse_underflow(system, tail[:, :, 0].T, system.state != 0, {address: grid[run]})
        except SimulationError as error:
            status[run] = error.kind
    table = _long_table(system, grid, states, exponents, status)
    table.attrs["parameter"] = parameter
    return table


def _long_table(
    system: System, grid: Array, states: Array, exponents: Array, status: Array
) -> pd.DataFrame:
    ok = status == "ok"
    runs, visits = np.nonzero(ok[:, None] | (np.arange(len(states)) == 0))
    columns = {name: states[visits, row, runs] for row, name in enumerate(system.names)}
    columns["lyapunov"] = exponents[runs]
    known = {name: np.where(ok[runs], column, np.nan) for name, column in columns.items()}
    return pd.DataFrame({"value": grid[runs], **known, "status": status[runs]})
