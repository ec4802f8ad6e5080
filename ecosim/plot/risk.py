"""What many replicates say: their spread, the risk, where they occur, and what an action gains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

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
    """Draw the median of each scenario, in bands that hold 50% and 90% of its replicates.

    Parameters
    ----------
    result : Ensemble
        What `es.ensemble` returns.
    population : str or list of str, optional
        The population, or several to add up. It is needed if the model has more than one.
    log : bool
        Whether the vertical axis is logarithmic.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = es.catalog.ricker(0.5, 50, initial=10, demographic_noise=True)
    >>> ax = es.plot.fan(es.ensemble(model, steps=20, replicates=50, rng=1))
    """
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
    """Draw the probability of quasi-extinction against time.

    Each scenario has a curve, with its confidence interval as a band.

    Parameters
    ----------
    table : pandas.DataFrame
        What `es.analysis.quasi_extinction` or `Ensemble.extinction` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = es.catalog.malthus(0.9, initial=20, demographic_noise=True)
    >>> risk = es.analysis.quasi_extinction(model, steps=30, threshold=2, replicates=50, rng=1)
    >>> ax = es.plot.quasi_extinction(risk)
    """
    style.require_table(
        table,
        ["probability", "low", "high"],
        "the table of es.analysis.quasi_extinction or of es.ensemble(...).extinction(...)",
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
    """Draw a map of the share of replicates in which each patch is occupied.

    Parameters
    ----------
    result : Ensemble
        What `es.ensemble` returns, for a model on a lattice or a network.
    population : str or list of str, optional
        The population, or several to add up, as in `Ensemble.occupancy`.
    scenario : str, optional
        The name of the scenario. It is needed if there are several.
    step : int, optional
        The default is the last step. For an earlier one, the replicates are run again.
    threshold : float
        A patch is occupied if it holds more than this.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = es.catalog.malthus(
    ...     0.9, initial=3, landscape=es.Lattice((5, 5)), demographic_noise=True
    ... )
    >>> ax = es.plot.occupancy(es.ensemble(model, steps=10, replicates=20, rng=1))
    """
    model = landscape_of(_ensemble(result), scenario)
    shares = result.occupancy(population, scenario=scenario, step=step, threshold=threshold)
    title = f"{scenario}: {_label(population)}" if scenario else _label(population)
    drawing = Map(model, title, Normalize(0, 1), style.axes(ax, (5.4, 4.4)), "share of replicates")
    drawing.show(np.nan_to_num(shares), model.steps + result.steps if step is None else step, {})
    return drawing.ax


def differences(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw how much each scenario differs from the baseline, with the confidence interval.

    Parameters
    ----------
    table : pandas.DataFrame
        What `Ensemble.difference` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = es.catalog.ricker(0.5, 50, initial=10, demographic_noise=True)
    >>> scenarios = {"now": model, "restored": model.with_parameters({"capacity": 80})}
    >>> result = es.ensemble(scenarios, steps=20, replicates=50, rng=1)
    >>> ax = es.plot.differences(result.difference())
    """
    style.require_table(
        table, ["estimate", "low", "high"], "the table of es.ensemble(...).difference(...)"
    )
    ax, places = style.axes(ax, (6.4, 1.4 + 0.5 * len(table))), np.arange(len(table))
    ax.axvline(0, color="gray", linewidth=0.8)
    ax.hlines(places, table["low"], table["high"], color=style.COLORS[0], linewidth=2)
    ax.plot(table["estimate"], places, "o", color=style.COLORS[0], markersize=5)
    ax.locator_params("x", nbins=6)
    ax.set_yticks(places, map(style.text, table.index))
    about = f" in {table.columns.name}" if table.columns.name else ""
    ax.set(xlabel=style.text(f"difference{about}"), ylim=(len(table) - 0.5, -0.5))
    return ax


def _ensemble(result: Ensemble) -> Ensemble:
    style.require(result, Ensemble, "what es.ensemble returns")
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
