"""The cycles of one patch, and their stability by Floquet multipliers."""

from __future__ import annotations

import pandas as pd

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.tables import state_table
from ecosim.analysis.equilibrium.cycle_search import find_cycles
from ecosim.analysis.equilibrium.patch_search import find_all_equilibria
from ecosim.analysis.equilibrium.rounded_rules import warn_of_rounding
from ecosim.analysis.equilibrium.verdict import checked_verdicts, judge_equilibria
from ecosim.analysis.equilibrium.verification import describe_search
from ecosim.basics.errors import ConfigurationError, check_count
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.ecosystem import Ecosystem


def cycles(model: Ecosystem, period: int, *, discretized: bool = False) -> pd.DataFrame:
    """Find the cycles of one period, both stable and unstable.

    Each continuum of cycles, as in a linear map, is shown by one of them. If the model conserves a
    total, the cycles have the present one. Plain steps of the model check each cycle and its
    stability, as `attrs["verification"]` says. A warning says when others may be missing.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. Its parameters may be `es.Seasonal`.
    period : int
        The length of the cycles in steps, or with seasons in whole periods. Cycles that repeat
        sooner are left out.
    discretized : bool
        For rate equations, whether to analyze the steps that the model really takes. Their cycles
        in continuous time cannot be found here, so use `attractor` for those.

    Returns
    -------
    pandas.DataFrame
        A row for each point, in the order of the visits: the number of its `cycle`, a column for
        each population, `stable` and `multipliers`. These are the eigenvalues of one whole turn,
        and `stable` is missing if they do not decide. A seasonal model has a row for the state
        before each `season`, counted from 0.

    Examples
    --------
    >>> es.analysis.cycles(es.catalog.logistic(3.05), 2)["n"].round(4).tolist()
    [0.5902, 0.7377]

    A state that returns after each period of two seasons:

    >>> model = es.catalog.ricker(rate=es.Seasonal([0.5, 2.5]), capacity=es.Seasonal([1, 2]))
    >>> es.analysis.cycles(model, 1).query("stable")["n"].round(4).tolist()
    [3.4851, 1.006]
    """
    patch = OnePatch.of(model, "cycles", discretized=discretized)
    period = check_count("period", period, 1)
    if patch.map.is_flow:
        raise ConfigurationError(
            "The cycles of rate equations do not last a whole number of steps; see "
            "es.analysis.attractor. For those of the stepped map, pass discretized=True."
        )
    if period == 1:
        equilibria = find_all_equilibria(patch)
        orbits = [point.state[:, None] for point in equilibria]
        verdicts = judge_equilibria(patch, equilibria)
    else:
        orbits = find_cycles(patch, period)
        verdicts = checked_verdicts(patch, orbits)
    rows = []
    for number, (cycle, verdict) in enumerate(zip(orbits, verdicts, strict=True)):
        facts = {"cycle": number, "stable": verdict.stable, "multipliers": verdict.eigenvalues}
        for point in cycle.T:
            for season, state in _states_by_season(patch.map, point).items():
                rows.append((state, {**facts, "season": season}))
    first_columns = ("cycle", "season") if patch.map.period > 1 else ("cycle",)
    table = state_table(patch, rows, ("stable", "multipliers"), first_columns)
    table.attrs["verification"] = describe_search(patch, orbits, verdicts)
    warn_of_rounding(patch)
    return table


def _states_by_season(model_map: ModelMap, start: Array) -> dict[int, Array]:
    """The state before each step of one period, from the present season on."""
    seasons = model_map.period
    if seasons == 1:
        return {0: start}
    states = model_map.trajectory(start[:, None], seasons - 1)[:, :, 0]
    return {step % seasons: state for step, state in enumerate(states, model_map.snapshot.step)}
