"""What many replicates say: their spread, the risk, where they occur, and what an action gains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ecosim.basics.errors import ConfigurationError
from ecosim.plot import style
from ecosim.plot.maps import Map
from ecosim.studies.viability import Ensemble, landscape_of


def fan(
    result: Ensemble,
    population: str | Sequence[str] | None = None,
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The median of each scenario, in bands that hold 50% and 90% of its replicates."""
    table = _ensemble(result).quantiles(population)
    ax, lines, names = style.axes(ax), [], []
    if log:
        ax.set_yscale("log", nonpositive="clip")
    for index, (name, part) in enumerate(_scenarios(table)):
        look = style.line_style(index)
        for low, high in ((0.05, 0.95), (0.25, 0.75)):
            ax.fill_between(
                part.index, part[low], part[high], color=look["color"], alpha=0.15, lw=0
            )
        lines += ax.plot(part[0.5], **look)
        names.append(name)
    ax.set(
        xlabel="step", ylabel=style.text(f"{_label(population)}: median, 50% and 90%"), xmargin=0
    )
    if not log and table.min(axis=None) >= 0:
        ax.set_ylim(bottom=0)
    style.whole_ticks(ax, part.index)
    style.legend(ax, lines * bool(result.scenarios), names)
    return ax


def quasi_extinction(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of `es.analysis.quasi_extinction` or of an ensemble's `extinction`.

    Each scenario has a curve, with its interval as a band.
    """
    if not isinstance(table, pd.DataFrame) or not {"probability", "low", "high"} <= set(table):
        raise ConfigurationError(
            "This plot takes the table that es.analysis.quasi_extinction returns, or that of "
            "es.ensemble(...).extinction(...)."
        )
    ax, lines, names = style.axes(ax), [], []
    for index, (name, part) in enumerate(_scenarios(table)):
        look = style.line_style(index) if name else {}
        lines += ax.step(part.index, part["probability"], where="post", **look)
        color = lines[-1].get_color()
        ax.fill_between(part.index, part.low, part.high, step="post", color=color, alpha=0.2, lw=0)
        names.append(name)
    ax.set(xlabel="step", ylabel="probability of quasi-extinction", ylim=(0, 1.02), xmargin=0)
    style.whole_ticks(ax, part.index)
    style.legend(ax, lines * any(names), names)
    return ax


def occupancy(
    result: Ensemble,
    population: str | Sequence[str] | None = None,
    *,
    scenario: str | None = None,
    step: int | None = None,
    threshold: float = 0,
    ax: Axes | None = None,
) -> Axes:
    """A map of the share of replicates in which each patch is occupied, as `result.occupancy`."""
    model = landscape_of(_ensemble(result), scenario)
    shares = result.occupancy(population, scenario=scenario, step=step, threshold=threshold)
    title = f"{scenario}: {_label(population)}" if scenario else _label(population)
    drawing = Map(model, title, Normalize(0, 1), style.axes(ax, (5.4, 4.4)), "share of replicates")
    drawing.show(np.nan_to_num(shares), model.steps + result.steps if step is None else step, {})
    return drawing.ax


def differences(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of an ensemble's `difference`: each scenario's gain, with its interval."""
    if not isinstance(table, pd.DataFrame) or not {"difference", "low", "high"} <= set(table):
        raise ConfigurationError("This plot takes the table of es.ensemble(...).difference(...).")
    ax, places = style.axes(ax, (6.4, 1.4 + 0.5 * len(table))), np.arange(len(table))
    ax.axvline(0, color="gray", linewidth=0.8)
    ax.hlines(places, table["low"], table["high"], color=style.COLORS[0], linewidth=2)
    ax.plot(table["difference"], places, "o", color=style.COLORS[0], markersize=5)
    ax.locator_params("x", nbins=6)
    ax.set_yticks(places, map(style.text, table.index))
    about = f" in {table.columns.name}" if table.columns.name else ""
    ax.set(xlabel=style.text(f"difference{about}"), ylim=(len(table) - 0.5, -0.5))
    return ax


def _ensemble(result: Any) -> Ensemble:
    if not isinstance(result, Ensemble):
        raise ConfigurationError(f"This plot takes what es.ensemble returns, not {result!r:.60}.")
    return result


def _scenarios(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    if table.index.nlevels == 1:
        yield "", table
    else:
        yield from ((name, table.loc[name]) for name in table.index.unique(0))


def _label(population: str | Sequence[str] | None) -> str:
    names = [population] if isinstance(population, str) else population or []
    label = " + ".join(names)
    return label if len(names) == 1 or 0 < len(label) <= 16 else "total"
