"""Estimates with what they rest on: a fit against its counts, a risk with its interval."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes

from ecosim.basics.errors import ConfigurationError
from ecosim.fitting.result import Fit
from ecosim.plot import style


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """The counts as dots, hollow if they were not compared, and the predictions as lines."""
    if not isinstance(result, Fit):
        raise ConfigurationError(f"This plot takes what es.fit returns, not {result!r:.60}.")
    ax, handles, labels = style.axes(ax, (7.2, 4.2)), [], []
    for index, name in enumerate(result.observed):
        look, counts = style.line_style(index), result.observed[name]
        used = result.residuals[name].notna()
        handles += ax.plot(counts[used], "o", color=look["color"], markersize=4.5)
        ax.plot(counts[~used], "o", color=look["color"], markersize=4.5, fillstyle="none")
        handles += ax.plot(result.predicted[name].dropna(), linewidth=1.2, **look)
        labels += [name, "fitted" if result.method == "trajectory" else "predicted a step ahead"]
    if result.scale == "log":
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=style.text(result.observed.index.name), ylabel="density")
    style.whole_ticks(ax, result.observed.index)
    style.legend(ax, handles, labels, columns=min(len(handles) // 2, 4))
    return ax


def quasi_extinction(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of `es.analysis.quasi_extinction`, with its interval as a band."""
    if not isinstance(table, pd.DataFrame) or not {"probability", "low", "high"} <= set(table):
        raise ConfigurationError(
            "This plot takes the table that es.analysis.quasi_extinction returns."
        )
    ax = style.axes(ax)
    (line,) = ax.step(table.index, table["probability"], where="post")
    ax.fill_between(
        table.index,
        table["low"],
        table["high"],
        step="post",
        color=line.get_color(),
        alpha=0.2,
        lw=0,
    )
    ax.set(xlabel="step", ylabel="probability of quasi-extinction", ylim=(0, 1.02), xmargin=0)
    style.whole_ticks(ax, table.index)
    return ax
