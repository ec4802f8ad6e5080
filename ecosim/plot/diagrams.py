"""Pictures along one parameter or two, drawn from the tables of `es.analysis`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ecosim.basics.errors import ConfigurationError, check_choice
from ecosim.basics.values import Array
from ecosim.plot import style
from ecosim.plot.arguments import require, require_table
from ecosim.plot.color_scales import draw_categories

# With more values of the parameter, an orbit diagram gets fine dots, so that its bands stay apart.
_MOST_VALUES_WITH_LARGE_DOTS = 150
# A Lyapunov exponent falls to -inf at a superstable cycle, which would flatten the rest of the
# curve. So it is cut off at this quantile.
_EXPONENT_FLOOR_QUANTILE = 0.02
# The cut is never higher than this, so that the change of sign at 0 stays in view.
_HIGHEST_EXPONENT_FLOOR = -0.1

_BRANCH_STYLES: dict[str, dict[str, Any]] = {
    "stable": {"color": "black", "linewidth": 1.3},
    "unstable": {"color": "0.55", "linewidth": 0.8, "linestyle": "--"},
}
# There is one for each kind that a diagram can have.
_BIFURCATION_MARKERS = "osD^vPX*"
# Toward infinity a branch would flatten all others. So the axis ends at this many times the largest
# density that is at least this share of the range away from where a branch diverges.
_ROOM_FOR_DIVERGENCE = 1.2
_CLEAR_OF_DIVERGENCE = 0.03
# A table may end where a branch diverges. Without a margin, the frame would hide the line there.
_MARGIN_BESIDE_ASYMPTOTES = 0.03

_REGION_COLORS = (
    *style.COLORS_WITHOUT_BLACK,
    "#999999",
    "#dddddd",
    "#000000",
    "#F0E442",
    "#8C510A",
    "#000000",
    "#5E3C99",
)
# Up to this many evenly spaced numbers each get a label. More would crowd the axis.
_MOST_EVEN_TICKS = 6
# Of values that are not evenly spaced, at most this many get a label, so that the labels fit.
_MOST_UNEVEN_TICKS = 8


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
    name = _population_column(table, population, "orbit_diagram", ["value", "lyapunov", "status"])
    ax = style.axes_or_new(ax, (7, 5.4))
    dot_size = 0.6 if table["value"].nunique() > _MOST_VALUES_WITH_LARGE_DOTS else 2
    ax.plot(
        table["value"],
        table[name],
        ".",
        color="black",
        markersize=dot_size,
        markeredgewidth=0,
        rasterized=True,
    )
    runs = table.drop_duplicates("value").sort_values("value")
    lower_panel = _panel_beneath(ax)
    _draw_exponents(lower_panel, runs)
    _mark_failed_runs(ax, runs)
    ax.tick_params(labelbottom=False)
    ax.set(ylabel=style.escape(name), xmargin=0)
    lower_panel.set(xlabel=_parameter_label(table), ylabel="Lyapunov\nexponent", xmargin=0)
    return ax


def _panel_beneath(ax: Axes) -> Axes:
    """Return a new panel with the same horizontal axis, in the lower part of the room of `ax`."""
    room = ax.get_subplotspec()
    if room is None:
        # Axes that were placed by hand have no room to divide.
        return ax.inset_axes((0, -0.42, 1, 0.36), sharex=ax)
    parts = room.subgridspec(2, 1, height_ratios=(3, 1))
    ax.set_subplotspec(parts[0])
    return ax.figure.add_subplot(parts[1], sharex=ax)


def _draw_exponents(ax: Axes, runs: pd.DataFrame) -> None:
    """Draw the Lyapunov exponent, from a table with one row for each value of the parameter."""
    exponents = runs["lyapunov"]
    finite = exponents[np.isfinite(exponents)]
    floor = -1.0
    if len(finite):
        floor = min(finite.quantile(_EXPONENT_FLOOR_QUANTILE), _HIGHEST_EXPONENT_FLOOR)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(runs["value"], exponents.clip(lower=floor), color=style.COLORS[0], linewidth=0.8)


def _mark_failed_runs(ax: Axes, runs: pd.DataFrame) -> None:
    """Put a stroke at the foot of the plot for each value at which the run failed."""
    failed = runs.loc[runs["status"] != "ok", "value"]
    if failed.empty:
        return
    heights = np.full(len(failed), 0.02)
    marks = ax.plot(failed, heights, "|", color=style.COLORS[1], transform=ax.get_xaxis_transform())
    style.legend(ax, marks, ["run failed"])


def branches(table: pd.DataFrame, population: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw equilibria and cycles along a parameter, with a mark at each bifurcation.

    A branch is solid where it is stable, and dashed where it is not. A dotted vertical line marks
    a value at which a branch goes to infinity.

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
    required = ["branch", "period", "visit", "value", "stable"]
    name = _population_column(table, population, "branches", required)
    ax = style.axes_or_new(ax, (7, 4.8))
    for _, curve in table.groupby(["branch", "visit"]):
        _draw_branch(ax, curve, name)
    handles = {label: Line2D([], [], **keywords) for label, keywords in _BRANCH_STYLES.items()}

    # A cycle's bifurcation is marked on only one of its points.
    is_marked = (table["bifurcation"].fillna("") != "") & (table["visit"] == 0)
    symbols = zip(
        itertools.cycle(_BIFURCATION_MARKERS), itertools.cycle(style.COLORS_WITHOUT_BLACK)
    )
    for kind, rows in table[is_marked].groupby("bifurcation"):
        marker, color = next(symbols)
        if kind == "infinity":
            for value in rows["value"]:
                handles[kind] = ax.axvline(value, color=color, linewidth=1, linestyle=":")
            _limit_divergence(ax, table, name, rows["value"].to_numpy())
            continue
        handles[kind] = ax.plot(rows["value"], rows[name], marker, color=color, markersize=5)[0]
    margin = _MARGIN_BESIDE_ASYMPTOTES if "infinity" in handles else 0
    ax.set(xlabel=_parameter_label(table), ylabel=style.escape(name), xmargin=margin)
    style.legend(ax, list(handles.values()), handles.keys())
    return ax


def _limit_divergence(ax: Axes, table: pd.DataFrame, population: str, asymptotes: Array) -> None:
    """Set the vertical axis by the points that are clear of these values of the parameter."""
    values = table["value"].to_numpy()
    distances = abs(values[:, None] - asymptotes).min(axis=1)
    is_clear = distances >= _CLEAR_OF_DIVERGENCE * np.ptp(values)
    is_other_bifurcation = ~table["bifurcation"].fillna("").isin(["", "infinity"])
    densities = table.loc[is_clear | is_other_bifurcation, population]
    low = _ROOM_FOR_DIVERGENCE * min(densities.min(), 0)
    high = _ROOM_FOR_DIVERGENCE * max(densities.max(), 0)
    if low < high:
        margin = ax.get_ymargin() * (high - low)
        ax.set_ylim(low - margin, high + margin)


def _draw_branch(ax: Axes, curve: pd.DataFrame, population: str) -> None:
    """Draw the rows of one curve, with a line for each stretch of the same stability."""
    if len(curve) < 2:
        return
    # A segment is as stable as its first point. A bifurcation has no verdict, so there the
    # segment's other end decides.
    verdicts = curve["stable"].fillna(curve["stable"].shift(-1)).fillna(False)
    segment_is_stable = verdicts.to_numpy(bool)[:-1]
    changes = np.flatnonzero(np.diff(segment_is_stable)) + 1
    for first, last in itertools.pairwise([0, *changes, len(segment_is_stable)]):
        stretch = curve.iloc[first : last + 1]
        keywords = _BRANCH_STYLES["stable" if segment_is_stable[first] else "unstable"]
        ax.plot(stretch["value"], stretch[population], **keywords)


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
    x, y = _plane_columns(table, column, x, y)
    ax = style.axes_or_new(ax, (6, 5.2))
    values = table[column]
    is_numeric = pd.api.types.is_float_dtype(values)
    categorical = values.astype("category").cat
    # The code of a missing value is -1.
    cells = values if is_numeric else categorical.codes.mask(categorical.codes < 0)
    by_point = pd.DataFrame({"x": table[x], "y": table[y], "cell": cells})
    grid = by_point.pivot(index="y", columns="x", values="cell").astype(float)
    x_centers = _lay_out_cells(ax.xaxis, grid.columns)
    y_centers = _lay_out_cells(ax.yaxis, grid.index)
    if is_numeric:
        mesh = ax.pcolormesh(x_centers, y_centers, grid, shading="nearest", cmap="viridis")
        ax.figure.colorbar(mesh, ax=ax, label=style.escape(column))
    else:
        colors = list(
            itertools.islice(itertools.cycle(_REGION_COLORS), len(categorical.categories))
        )
        draw_categories(ax, x_centers, y_centers, grid, colors)
        used_codes = sorted(set(categorical.codes) - {-1})
        swatches = [Patch(color=colors[code]) for code in used_codes]
        style.legend(ax, swatches, categorical.categories[used_codes])
    ax.set(xlabel=style.escape(x), ylabel=style.escape(y))
    return ax


def _plane_columns(
    table: pd.DataFrame, column: str, x: str | None, y: str | None
) -> tuple[str, str]:
    """Return the columns of the two parameters, or refuse a table that is no plane of them."""
    expected = "a table of two parameters and a result, as from es.analysis.stability_region"
    require(table, pd.DataFrame, expected)
    if len(table.columns) < 2:
        raise ConfigurationError(f"This plot takes {expected}, but this table has too few columns.")
    x = x or table.columns[0]
    y = y or table.columns[1]
    try:
        for name in (x, y, column):
            check_choice("A column", name, table.columns)
    except ConfigurationError as error:
        raise ConfigurationError(f"This plot takes {expected}. {error}") from None
    if table.duplicated([x, y]).any():
        raise ConfigurationError(
            f'regions needs one row for each pair of "{x}" and "{y}". Aggregate the rows first, '
            "as with table.groupby(...)."
        )
    return x, y


def _lay_out_cells(axis: Axis, values: pd.Index) -> pd.Index | Array:
    """Set the ticks of an axis, and return the centers of its cells.

    Values that are not evenly spaced get cells of equal size too, and are shown as their labels.
    """
    if _is_evenly_spaced(values):
        if len(values) <= _MOST_EVEN_TICKS:
            axis.set_ticks(values)
        return values
    centers = np.arange(len(values))
    labeled = centers[:: math.ceil(len(centers) / _MOST_UNEVEN_TICKS)]
    labels = [
        f"{value:.4g}" if isinstance(value, float) else style.escape(value)
        for value in values[labeled]
    ]
    axis.set_ticks(labeled, labels)
    return centers


def _is_evenly_spaced(values: pd.Index) -> bool:
    """Return whether these are numbers with equal gaps, to within the 1% that nobody would see."""
    if len(values) < 2 or not pd.api.types.is_any_real_numeric_dtype(values):
        return False
    return np.allclose(np.diff(values), values[1] - values[0], rtol=0.01, atol=0)


def _population_column(
    table: pd.DataFrame, population: str | None, analysis: str, required: Sequence[str]
) -> str:
    """Return the column to draw from the table of an analysis, which has the `required` ones."""
    require_table(table, required, f"the table that es.analysis.{analysis} returns")
    others = [name for name in table.columns if name not in required]
    return check_choice("population", population or others[0], others)


def _parameter_label(table: pd.DataFrame) -> str:
    return style.escape(table.attrs.get("parameter", "value"))
