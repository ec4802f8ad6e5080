"""Pictures along one parameter or two, drawn from the tables of `es.analysis`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ecosim.basics.errors import ConfigurationError, check_choice
from ecosim.plot import style

_LOOKS: dict[str, dict[str, Any]] = {
    "stable": {"color": "black", "linewidth": 1.3},
    "unstable": {"color": "0.55", "linewidth": 0.8, "linestyle": "--"},
}
_FILLS = (
    *style.COLORS[:6],
    "#999999",
    "#dddddd",
    "#000000",
    "#F0E442",
    "#8C510A",
    "#000000",
    "#5E3C99",
)


def orbit_diagram(
    table: pd.DataFrame, population: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the long-run densities along a parameter, with the Lyapunov exponent beneath.

    Values at which the run failed are marked at the bottom.

    Parameters
    ----------
    table : pandas.DataFrame
        What `es.analysis.orbit_diagram` returns.
    population : str, optional
        The name of a population. The default is the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The upper panel.

    Examples
    --------
    >>> rates = np.linspace(2.8, 4, 50)
    >>> table = es.analysis.orbit_diagram(es.catalog.logistic(), "rate", rates, 200, 200)
    >>> ax = es.plot.orbit_diagram(table)
    """
    name = _population(table, population, "orbit_diagram", ["value", "lyapunov", "status"])
    ax = style.axes(ax, (7, 5.4))
    dense = table["value"].nunique() > 150
    ax.plot(
        table["value"],
        table[name],
        ".",
        color="black",
        ms=0.6 if dense else 2,
        mew=0,
        rasterized=True,
    )
    runs = table.drop_duplicates("value").sort_values("value")
    beneath = _beneath(ax)
    finite = runs["lyapunov"][np.isfinite(runs["lyapunov"])]
    floor = min(finite.quantile(0.02), -0.1) if len(finite) else -1
    beneath.axhline(0, color="0.6", linewidth=0.8)
    beneath.plot(
        runs["value"], runs["lyapunov"].clip(lower=floor), color=style.COLORS[0], linewidth=0.8
    )
    failed = runs.loc[runs["status"] != "ok", "value"]
    if len(failed):
        marks = ax.plot(
            failed,
            0 * failed + 0.02,
            "|",
            color=style.COLORS[1],
            transform=ax.get_xaxis_transform(),
        )
        style.legend(ax, marks, ["run failed"])
    ax.tick_params(labelbottom=False)
    ax.set(ylabel=style.text(name), xmargin=0)
    beneath.set(xlabel=_parameter(table), ylabel="Lyapunov\nexponent", xmargin=0)
    return ax


def branches(table: pd.DataFrame, population: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw equilibria and cycles along a parameter, with a mark at each bifurcation.

    A branch is solid where it is stable, and dashed where it is not.

    Parameters
    ----------
    table : pandas.DataFrame
        What `es.analysis.branches` returns, for one patch or for a landscape.
    population : str, optional
        The name of a population. The default is the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> table = es.analysis.branches(es.catalog.logistic(), "rate", (0.5, 2.5), max_period=1)
    >>> ax = es.plot.branches(table)
    """
    name = _population(
        table, population, "branches", ["branch", "period", "visit", "value", "stable"]
    )
    ax = style.axes(ax, (7, 4.8))
    for _, rows in table.groupby(["branch", "visit"]):
        # A stretch that ends in a bifurcation is as stable as its other end.
        stable = rows["stable"].fillna(rows["stable"].shift(-1)).fillna(False).to_numpy(bool)[:-1]
        edges = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(stable)]
        for first, last in itertools.pairwise(edges) if len(stable) else ():
            part = rows.iloc[first : last + 1]
            ax.plot(part["value"], part[name], **_LOOKS["stable" if stable[first] else "unstable"])
    handles = {label: Line2D([], [], **look) for label, look in _LOOKS.items()}
    events = table[(table["bifurcation"].fillna("") != "") & (table["visit"] == 0)]
    for index, (kind, rows) in enumerate(events.groupby("bifurcation")):
        color, marker = style.COLORS[index % 6], "osD^vP"[index % 6]
        (handles[kind],) = ax.plot(rows["value"], rows[name], marker, color=color, markersize=5)
    ax.set(xlabel=_parameter(table), ylabel=style.text(name), xmargin=0)
    style.legend(ax, list(handles.values()), list(handles))
    return ax


def regions(
    table: pd.DataFrame,
    column: str = "outcome",
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a plane of two parameters, colored by one column of a table.

    Parameters
    ----------
    table : pandas.DataFrame
        One row for each pair of values, as from `es.analysis.stability_region` or `es.sweep`.
    column : str
        The column that gives the color. Floats get a color bar, and other values a legend. A
        categorical column keeps its colors from one figure to the next.
    x, y : str, optional
        The columns of the two parameters. By default they are the first and the second.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> plane = {"rate": [1.5, 2.5], "capacity": [1, 2]}
    >>> ax = es.plot.regions(es.analysis.stability_region(es.catalog.ricker(), plane))
    """
    what = "a table of two parameters and a result, as from es.analysis.stability_region"
    style.require(table, pd.DataFrame, what)
    if len(table.columns) < 2:
        raise ConfigurationError(f"This plot takes {what}, but this table has too few columns.")
    x, y = x or table.columns[0], y or table.columns[1]
    try:
        for name in (x, y, column):
            check_choice("A column", name, table.columns)
    except ConfigurationError as error:
        raise ConfigurationError(f"This plot takes {what}. {error}") from None
    if table.duplicated([x, y]).any():
        raise ConfigurationError(
            f'regions needs one row for each pair of "{x}" and "{y}". Aggregate the rows first, '
            "as with table.groupby(...)."
        )
    ax, values = style.axes(ax, (6, 5.2)), table[column]
    numeric = pd.api.types.is_float_dtype(values)
    kinds = values.astype("category").cat
    grid = table[[x, y]].assign(_=values if numeric else kinds.codes.mask(kinds.codes < 0))
    grid = grid.pivot(index=y, columns=x, values="_").astype(float)
    across, up = _centers(ax.xaxis, grid.columns), _centers(ax.yaxis, grid.index)
    if numeric:
        mesh = ax.pcolormesh(across, up, grid, shading="nearest", cmap="viridis")
        assert ax.figure is not None
        ax.figure.colorbar(mesh, ax=ax, label=style.text(column))
    else:
        colors = [_FILLS[index % len(_FILLS)] for index in range(len(kinds.categories))]
        look: dict[str, Any] = {
            "cmap": ListedColormap(colors),
            "vmin": -0.5,
            "vmax": len(colors) - 0.5,
        }
        ax.pcolormesh(across, up, grid, shading="nearest", **look)
        shown = sorted(set(kinds.codes) - {-1})
        style.legend(ax, [Patch(color=colors[code]) for code in shown], kinds.categories[shown])
    ax.set(xlabel=style.text(x), ylabel=style.text(y))
    return ax


def _centers(axis: Any, values: pd.Index) -> Any:
    """Where the cells lie. Values that are not evenly spaced get equal cells, with their labels."""
    if pd.api.types.is_any_real_numeric_dtype(values) and len(values) > 1:
        if np.allclose(np.diff(values), values[1] - values[0], rtol=0.01, atol=0):
            if len(values) <= 6:
                axis.set_ticks(values)
            return values
    places = np.arange(len(values))
    shown = places[:: -(-len(places) // 8)]
    labels = [f"{v:.4g}" if isinstance(v, float) else style.text(v) for v in values[shown]]
    axis.set_ticks(shown, labels)
    return places


def _beneath(ax: Axes) -> Axes:
    """A panel in the lower part of the room that `ax` had."""
    if (room := ax.get_subplotspec()) is None:
        return ax.inset_axes((0, -0.42, 1, 0.36), sharex=ax)
    parts = room.subgridspec(2, 1, height_ratios=(3, 1))
    ax.set_subplotspec(parts[0])
    return ax.figure.add_subplot(parts[1], sharex=ax)


def _population(table: pd.DataFrame, given: str | None, source: str, own: Sequence[str]) -> str:
    style.require_table(table, own, f"the table that es.analysis.{source} returns")
    names = [name for name in table.columns if name not in own]
    return check_choice("population", given or names[0], names)


def _parameter(table: pd.DataFrame) -> str:
    return style.text(table.attrs.get("parameter", "value"))
