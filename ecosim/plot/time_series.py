"""Densities against time."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes

from ecosim.basics.errors import check_choice
from ecosim.model.access import blueprint_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.plot import style

_LARGEST_DRAWN = 1e200  # Matplotlib's ticks overflow near the largest floats.


def series(
    source: Ecosystem | pd.DataFrame,
    columns: Sequence[str] | str | None = None,
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each population of a model, or each numeric column of a table, against the step."""
    table = source.series if isinstance(source, Ecosystem) else pd.DataFrame(source)
    if "step" in table.columns:
        table = table.set_index("step")
    if columns is None:
        model = isinstance(source, Ecosystem)
        names = blueprint_of(source).names if model else table.select_dtypes("number").columns
    else:
        given = [columns] if isinstance(columns, str) else columns
        names = [check_choice("A column", name, table.columns) for name in given]
    ax = style.axes(ax)
    shown = table[list(names)].where(lambda values: values.abs() < _LARGEST_DRAWN)
    if log and (shown > 0).any(axis=None):
        ax.set_yscale("log", nonpositive="mask")
    marker = "." if len(table) <= 60 else None
    lines = [
        ax.plot(shown.index, shown[name], marker=marker, linewidth=1.2, **style.line_style(i))[0]
        for i, name in enumerate(names)
    ]
    spatial = isinstance(source, Ecosystem) and source.landscape.shape
    ax.set(xlabel=style.text(table.index.name or "step"), ylabel="total" if spatial else "density")
    style.whole_ticks(ax, table.index)
    style.legend(ax, lines, list(names))
    return ax
