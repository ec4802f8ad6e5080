"""Bifurcations in one parameter, and the branches that they lie on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.bifurcation.continuation import Continuation
from ecosim.analysis.bifurcation.curves import Chart
from ecosim.analysis.bifurcation.diagrams import visits
from ecosim.analysis.bifurcation.normal_forms import criticality
from ecosim.analysis.common.system import System
from ecosim.analysis.common.tables import state_table
from ecosim.analysis.landscape.following import Follower
from ecosim.analysis.stability.equilibrium_search import EquilibriumSearch
from ecosim.basics.errors import ConfigurationError, check_count
from ecosim.basics.values import Array, as_interval
from ecosim.compiler.transforms import unobserved
from ecosim.model.access import blueprint_of, describe
from ecosim.model.ecosystem import Ecosystem
from ecosim.stepper.stepper import Stepper

# Shares of the range that are unlikely to fall on a round value, where bifurcations like to be.
_SEARCHED = np.array([0.5037, 0.0013, 0.9989, 0.1271, 0.2593, 0.3779, 0.6317, 0.7541, 0.8803])
_NORMAL_FORM = ("supercritical", "coefficient")


def bifurcations(
    model: Ecosystem,
    parameter: str,
    limits: tuple[float, float],
    *,
    max_period: int = 16,
    discretized: bool = False,
) -> pd.DataFrame:
    """The bifurcations of a one-patch model between two values of a parameter, one per row.

    `kind` is "fold", "transcritical", "pitchfork", "flip" or "neimark_sacker"; also "hopf" in rate
    equations, "border_collision" on a kink, and "degenerate" where a whole line of equilibria
    appears. `period` is that of the orbit that changes, whose lowest state is given.

    A flip, Neimark-Sacker or Hopf point is `supercritical` if the small cycle or curve that is born
    there is stable. That follows from the sign of the `coefficient` of its normal form.

    Cycles up to `max_period` are followed from the flips that make them, and from the windows in
    which they attract the present state.
    """
    if describe(model, "bifurcations").blueprint.landscape.shape:
        table = _on_a_landscape(model, parameter, limits, "bifurcations")
        table = table[table["bifurcation"] != ""].rename(columns={"bifurcation": "kind"})
        return table[["value", "kind", "period", *blueprint_of(model).columns]].reset_index(
            drop=True
        )
    search = _explore(
        System(model, "bifurcations", discretized=discretized), parameter, limits, max_period
    )
    chart, rows = search.chart, []
    for kind, place in search.events:
        states = chart.states(place)
        facts = {"value": chart.value(place), "kind": kind, "period": chart.period(place)}
        states = np.roll(states, -np.lexsort(states[::-1])[0], axis=1)
        normal_form = criticality(chart.system, kind, states, {chart.address: chart.value(place)})
        rows.append((states[:, 0], facts | dict(zip(_NORMAL_FORM, normal_form, strict=True))))
    table = state_table(chart.system, rows, _NORMAL_FORM, ("value", "kind", "period"))
    table = table.astype({"supercritical": "boolean", "coefficient": float})
    table = table.sort_values(["value", "period"], ignore_index=True)
    table.attrs["parameter"] = parameter
    return table


def branches(
    model: Ecosystem,
    parameter: str,
    limits: tuple[float, float],
    *,
    max_period: int = 16,
    discretized: bool = False,
) -> pd.DataFrame:
    """The equilibria and cycles behind `bifurcations`, as points along each `branch`.

    A cycle has one row for each `visit`. Where a row is a bifurcation, `bifurcation` is its kind.
    """
    if describe(model, "branches").blueprint.landscape.shape:
        return _on_a_landscape(model, parameter, limits, "branches")
    search = _explore(
        System(model, "branches", discretized=discretized), parameter, limits, max_period
    )
    chart, rows = search.chart, []
    for number, branch in enumerate(search.branches):
        for place, stable, kind in zip(branch.places, branch.stable, branch.kinds, strict=True):
            facts = {
                "branch": number,
                "period": chart.period(place),
                "value": chart.value(place),
                "stable": stable,
                "bifurcation": kind,
            }
            rows += [(state, facts | {"visit": i}) for i, state in enumerate(chart.states(place).T)]
    table = state_table(
        chart.system, rows, ("stable", "bifurcation"), ("branch", "period", "visit", "value")
    )
    table.attrs["parameter"] = parameter
    return table


def _on_a_landscape(model: Ecosystem, parameter: str, limits: Any, who: str) -> pd.DataFrame:
    table = Follower(model, parameter, limits, who).table()
    table.attrs["parameter"] = parameter
    return table


def _explore(system: System, parameter: str, limits: Any, max_period: int) -> Continuation:
    address = system.address(parameter)
    allowed = system.blueprint.addresses.entries[address].field.allowed
    low, high = as_interval(f'The range of "{address}"', limits, allowed)
    max_period = check_count("max_period", max_period, 1)
    seeds, lines, roots = [], 0, EquilibriumSearch(system)
    for value in low + (high - low) * _SEARCHED:
        found = roots.at({address: value}).find(effort=0.4)
        seeds += [(point[:, None], value) for point, dimension in found if not dimension]
        lines += any(dimension for _, dimension in found)
    if lines == len(_SEARCHED) and not seeds:
        raise ConfigurationError(
            f"{system.who}: the equilibria of this model form a continuum, which has no branches."
        )
    if max_period > 1 and not system.flow:
        seeds += _attracting_cycles(system, address, np.linspace(low, high, 1001)[1:-1], max_period)
    sizes = abs(np.hstack([states for states, _ in seeds] or [system.state[:, None]]))
    scales = [
        np.percentile(row[row > 0], 30) if row.any() else typical
        for row, typical in zip(sizes, system.landmarks.typical, strict=True)
    ]
    search = Continuation(Chart(system, address, low, high, np.array(scales)), max_period)
    for states, value in seeds:
        search.explore(search.chart.place(states, value))
    return search


def _attracting_cycles(system: System, address: str, values: Array, max_period: int) -> list[Any]:
    """A cycle from each run of values that settle on one period, the short periods first."""
    values = values if system.exact else values[::25]
    keep, transient = 2 * max_period, 2000 if system.exact else 400
    job: dict[str, Any] = {"varied": [address], "steps": transient, "runs": len(values)}
    stepper = Stepper(
        system.blueprint, system.model.engine, unobserved, program=system.program, **job
    )
    states = visits(stepper, system.state, {address: values}, transient, keep)
    periods = np.zeros(len(values), int)
    with np.errstate(all="ignore"):
        units = np.ptp(states, axis=0) + 1e-3 * abs(states).max(axis=0) + 1e-300
        for period in range(max_period, 0, -1):
            periods[(abs(states[period:] - states[:-period]) / units).max(axis=(0, 1)) < 1e-4] = (
                period
            )
    runs = np.split(np.arange(len(values)), np.flatnonzero(np.diff(periods)) + 1)
    middles = sorted((run[len(run) // 2] for run in runs), key=lambda index: periods[index])
    settled = np.where(abs(states) < 1e-12 * system.landmarks.typical[:, None], 0.0, states)
    return [(settled[: periods[i], :, i].T, values[i]) for i in middles if periods[i] > 1]
