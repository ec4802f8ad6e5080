"""The equilibria of one patch, and their linear stability."""

from __future__ import annotations

import pandas as pd

from ecosim.analysis.common.one_patch import OnePatch, State
from ecosim.analysis.common.tables import state_table
from ecosim.analysis.equilibrium.checked_jacobian import checked_jacobians
from ecosim.analysis.equilibrium.continua import Equilibrium
from ecosim.analysis.equilibrium.patch_search import find_all_equilibria
from ecosim.analysis.equilibrium.rounded_rules import warn_of_rounding
from ecosim.analysis.equilibrium.verdict import Verdict, judge_equilibria
from ecosim.analysis.equilibrium.verification import describe_derivatives, describe_search
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.eigenvalues import oscillates

_COLUMNS = ("stable", "kind", "eigenvalues", "spectral_radius", "oscillates", "dimension")


def equilibria(model: Ecosystem, *, discretized: bool = False) -> pd.DataFrame:
    """Find the equilibria of a model of one patch, and their stability.

    An equilibrium is stable if all eigenvalues of the Jacobian have a modulus under 1. For rate
    equations, it is stable if they all have negative real parts. With seasons, an equilibrium is a
    state that returns after each whole period, from the present season on. The eigenvalues are then
    factors for a whole period.

    Only feasible states are listed. They include the equilibrium at which the model itself settles,
    if it does. A warning says when others may be missing. If the model conserves a total, such as
    S + I, the list has the equilibria with the present total, and their stability within it.

    Each row is checked by plain steps of the model. `attrs["verification"]` says how.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. Its parameters may be `es.Seasonal`.
    discretized : bool
        For rate equations, whether to analyze the steps that the model really takes, in place of
        the equations in continuous time. With seasons or lags, the stability is always that of the
        steps. With lags, only this keyword lists the states that a step returns although the rates
        are not 0.

    Returns
    -------
    pandas.DataFrame
        A row for each equilibrium, with a column for each population and these columns:

        - `stable` is True or False, and missing if the derivatives do not decide.
        - `kind` is "node", "focus", "saddle", "center", "degenerate" (an eigenvalue of ±1, or of 0
          for rate equations), "semistable", "nonsmooth" (the eigenvalues mislead, as on a kink),
          "undetermined" (a derivative is NaN) or "line". A line is a continuum of equilibria, shown
          by the point at which the model settles, or else by one near the present state. With a
          conserved total every equilibrium lies on a line, along which that total changes.
        - `eigenvalues` has the one that decides stability first. It lacks the 1 of a conserved
          total.
        - `spectral_radius` is their largest modulus.
        - `oscillates` says whether a disturbance swings from side to side as it fades or grows.
        - `dimension` is that of a continuum, and 0 for a single point.

    Examples
    --------
    >>> table = es.analysis.equilibria(es.catalog.logistic(2.5))
    >>> table["n"].round(4).tolist(), table["stable"].tolist()
    ([0.0, 0.6], [False, True])
    """
    patch = OnePatch.of(model, "equilibria", discretized=discretized)
    points = find_all_equilibria(patch)
    verdicts = judge_equilibria(patch, points)
    rows = [
        (point.state, _describe(patch, point, verdict))
        for point, verdict in zip(points, verdicts, strict=True)
    ]
    table = state_table(patch, rows, _COLUMNS)
    orbits = [point.state[:, None] for point in points]
    table.attrs["verification"] = describe_search(patch, orbits, verdicts)
    warn_of_rounding(patch)
    return table


def jacobian(
    model: Ecosystem, at: State | None = None, *, discretized: bool = False
) -> pd.DataFrame:
    """Compute the Jacobian matrix of a model of one patch, at one state.

    It holds the derivatives of the next state by the present state, through all rules of a step.
    With seasons, the next state is that after one whole period. For rate equations, it holds the
    derivatives of the rates.

    Plain steps of the model check it, as `attrs["verification"]` says. If the growth of absent
    populations depends on their proportions, as with two sexes, it is taken at those that they
    settle on.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. Its parameters may be `es.Seasonal`.
    at : dict, pandas.Series, list or float, optional
        A density for each population, by name or in order, such as a row of `equilibria`. The
        default is the present state. A lag equals its population, unless it is given by its name,
        such as "n[t-1]". A row of `cycles` for another season is carried on to the present one.
    discretized : bool
        For rate equations, whether to analyze the steps that the model really takes, in place of
        the equations in continuous time. With seasons or lags, the steps are always analyzed.

    Returns
    -------
    pandas.DataFrame
        Each entry is the derivative of the row's variable by the column's variable. The variables
        are the populations and their lags.

    Examples
    --------
    >>> es.analysis.jacobian(es.catalog.logistic(2.5), at={"n": 0.6}).round(6)
         n
    n -0.5
    """
    patch = OnePatch.of(model, "jacobian", discretized=discretized)
    names = list(patch.map.spec.variables)
    state = patch.parse_state(at)
    (checked,) = checked_jacobians(patch, state[:, None])
    table = pd.DataFrame(checked.matrix, index=names, columns=names)
    table.attrs["verification"] = describe_derivatives(patch, state, checked)
    if patch.map.is_flow:
        table.attrs["of_rates"] = True
    warn_of_rounding(patch)
    return table


def _describe(patch: OnePatch, equilibrium: Equilibrium, verdict: Verdict) -> dict[str, object]:
    """The columns of the table, other than the densities."""
    return {
        "stable": verdict.stable,
        "kind": "line" if equilibrium.dimension else verdict.kind,
        "eigenvalues": verdict.eigenvalues,
        "spectral_radius": abs(verdict.eigenvalues).max(),
        "oscillates": oscillates(verdict.eigenvalues, continuous=patch.map.is_flow),
        "dimension": equilibrium.dimension,
    }
