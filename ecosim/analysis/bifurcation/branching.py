"""Bifurcations in one parameter, and the branches that they lie on."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from ecosim.analysis.bifurcation.arguments import parameter_with_values
from ecosim.analysis.bifurcation.landscape_diagram import (
    landscape_bifurcations,
    landscape_branches,
)
from ecosim.analysis.bifurcation.patch_diagram import PatchDiagram
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem


def bifurcations(
    model: Ecosystem,
    parameter: str | Mapping[str, tuple[float, float]],
    limits: tuple[float, float] | None = None,
    *,
    max_period: int = 16,
    discretized: bool = False,
) -> pd.DataFrame:
    """Find the values of a parameter at which equilibria or cycles appear or change stability.

    In one patch, this follows all equilibria that it finds. It follows cycles from the flips
    (period doublings) that create them, and from the ranges in which they attract the present
    state. On a landscape, it follows the steady state and watches its leading eigenvalue and the
    growth of absent populations. With seasons, it works on the map of one whole period, and
    `period` counts whole periods. Totals that the model conserves are those of its present state.

    Parameters
    ----------
    model : Ecosystem
        A model without noise or agents, of one patch or on a landscape. Its parameters may be
        `es.Seasonal`.
    parameter : str or dict
        The address of the parameter, or of one season, such as "rate.season_1". A dict of one
        address and its range takes the place of `limits`.
    limits : tuple of float
        The range of the parameter, as (low, high).
    max_period : int
        The longest cycle to follow. It has no effect on a landscape.
    discretized : bool
        For rate equations, whether to analyze the steps that the model really takes. On a
        landscape, and with seasons or lags, the steps are always analyzed.

    Returns
    -------
    pandas.DataFrame
        A row for each bifurcation, with these columns:

        - `value` is that of the parameter.
        - `kind` is "fold", "transcritical", "pitchfork", "flip", "neimark_sacker", "hopf" (in rate
          equations), "border_collision" (at a kink, a jump or the edge of the feasible states),
          "infinity" (a density grows without limit) or "degenerate" (a whole line of equilibria
          appears).
        - `period` is that of the orbit that changes, and 1 for an equilibrium.
        - Each population has its density at the lowest point of that orbit. On a landscape it has
          its total, overall and in each refuge, and the next two columns are absent.
        - `supercritical` says whether the small cycle or closed curve that appears at a flip,
          Neimark-Sacker or Hopf point is stable along the mode that creates it. Other modes may
          still grow. It is missing for a mode of an absent population, where no cycle is born.
        - `coefficient` is that of the normal form, whose sign decides `supercritical`.

        `attrs["verification"]` says how the branches were checked.

    Examples
    --------
    >>> table = es.analysis.bifurcations(es.catalog.logistic(), "rate", (0.5, 3.2), max_period=1)
    >>> table[["kind", "value"]].round(4).values.tolist()
    [['transcritical', 1.0], ['flip', 3.0]]
    """
    parameter, limits = parameter_with_values("bifurcations", parameter, limits, "(1, 3)")
    if snapshot_of(model, "bifurcations").spec.is_spatial:
        table = landscape_bifurcations(model, parameter, limits, "bifurcations")
    else:
        patch = OnePatch.of(model, "bifurcations", discretized=discretized)
        table = PatchDiagram(patch, parameter, limits, max_period).bifurcations()
    table.attrs["parameter"] = parameter
    return table


def branches(
    model: Ecosystem,
    parameter: str | Mapping[str, tuple[float, float]],
    limits: tuple[float, float] | None = None,
    *,
    max_period: int = 16,
    discretized: bool = False,
) -> pd.DataFrame:
    """Follow equilibria and cycles along a parameter, whether they are stable or not.

    These are the curves on which the points of `bifurcations` lie, and `es.plot.branches` draws
    them. On a landscape, this follows the steady state, also around its folds, and watches only its
    leading eigenvalue. With seasons, it works on the map of one whole period, and `period` counts
    whole periods.

    Parameters
    ----------
    model : Ecosystem
        A model without noise or agents, of one patch or on a landscape. Its parameters may be
        `es.Seasonal`.
    parameter : str or dict
        The address of the parameter, or of one season, such as "rate.season_1". A dict of one
        address and its range takes the place of `limits`.
    limits : tuple of float
        The range of the parameter, as (low, high).
    max_period : int
        The longest cycle to follow. It has no effect on a landscape.
    discretized : bool
        For rate equations, whether to analyze the steps that the model really takes. On a
        landscape, and with seasons or lags, the steps are always analyzed.

    Returns
    -------
    pandas.DataFrame
        A row for each point: the number of its `branch`, its `period`, its `visit`, the `value` of
        the parameter, a column for each population, `stable` and `bifurcation`. A cycle has a row
        for each of its points, which `visit` counts from 0. `bifurcation` is the kind of the
        bifurcation at this point, or an empty string. On a landscape the table has totals in place
        of densities, and also the `spectral_radius`. `attrs["verification"]` says how the branches
        were checked.

    Examples
    --------
    >>> table = es.analysis.branches(es.catalog.logistic(), "rate", (2.5, 3.2), max_period=2)
    >>> sorted(set(table["period"].tolist()))
    [1, 2]
    """
    parameter, limits = parameter_with_values("branches", parameter, limits, "(1, 3)")
    if snapshot_of(model, "branches").spec.is_spatial:
        table = landscape_branches(model, parameter, limits, "branches")
    else:
        patch = OnePatch.of(model, "branches", discretized=discretized)
        table = PatchDiagram(patch, parameter, limits, max_period).branches()
    table.attrs["parameter"] = parameter
    return table
