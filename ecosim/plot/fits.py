"""A fit against its counts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from ecosim.fitting.result import Fit, band_of
from ecosim.plot import style

_LINES = {
    "trajectory": "fitted ({:.0%} confidence band)",
    "one_step": "predicted a step ahead ({:.0%} confidence band)",
    "state_space": "estimated ({:.0%} band)",
}
_MOST_CURVES = 7


def fit(result: Fit, *, forecast: int | pd.DataFrame | None = None, ax: Axes | None = None) -> Axes:
    """Draw the counts as dots, and the predictions of a fitted model as lines.

    A dot is hollow if the count was not compared with a prediction. The band around a line shows
    how uncertain that line is, so many counts can lie outside it. The band of a forecast includes
    the noise too. If several series or patches would give more than seven lines, the counts are
    drawn against their predictions instead, without a forecast.

    Parameters
    ----------
    result : Fit
        What `es.fit` returns.
    forecast : int or pandas.DataFrame, optional
        A number of steps to forecast, or a table from `result.forecast`. It is drawn dashed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> counts = pd.DataFrame({"n": [10, 16, 22, 35, 49, 77]})
    >>> result = es.fit(es.catalog.malthus(1.4, initial=10), counts, ["factor"])
    >>> ax = es.plot.fit(result, forecast=2)
    """
    style.require(result, Fit, "what es.fit returns")
    ax, index = style.axes(ax, (7.2, 4.2)), result.observed.index
    groups = [()] if index.nlevels == 1 else list(dict.fromkeys(each[:-1] for each in index))
    if len(groups) > 1 and len(groups) * result.observed.shape[1] > _MOST_CURVES:
        _against_predictions(result, ax)
        return ax
    if forecast is not None and not isinstance(forecast, pd.DataFrame):
        forecast = result.forecast(forecast) if forecast else None
    band, handles, labels = band_of(result), list[Any](), list[str]()
    curves = [(group, name) for group in groups for name in result.observed]
    for number, (group, name) in enumerate(curves):
        look = style.line_style(number)
        counts, residuals, predicted = (
            _part(each, group)[name]
            for each in (result.observed, result.residuals, result.predicted)
        )
        used, dots = residuals.notna().to_numpy(), {"color": look["color"], "markersize": 4.5}
        handles += ax.plot(counts[used], "o", **dots)
        ax.plot(counts[~used], "o", fillstyle="none", **dots)
        known = _broken if result.method == "state_space" else _filled
        (line,) = ax.plot(known(predicted), linewidth=1.2, **look)
        labels.append(", ".join(map(str, (*group, name))))
        if band is not None:
            _shade(ax, known(_part(band, group)[name]), look["color"], 0.2)
        if forecast is not None and name in forecast:
            future = _part(forecast, group)[name]
            (ahead,) = ax.plot(
                future["estimate"], ".--", linewidth=1.2, markersize=3, color=look["color"]
            )
            _shade(ax, future, look["color"], 0.1)
    handles, labels = (
        [*handles, line],
        [*labels, _LINES[result.method].format(result.confidence)],
    )
    if forecast is not None and name in forecast:
        handles, labels = [*handles, ahead], [*labels, "forecast (prediction band)"]
    _label_axes(result, ax)
    style.legend(ax, handles, labels, columns=3)
    return ax


def _part(table: pd.DataFrame, group: tuple[Any, ...]) -> pd.DataFrame:
    if not group:
        return table
    return table[[each[:-1] == group for each in table.index]].droplevel(list(range(len(group))))


def _filled(table: Any) -> Any:
    return table.dropna()


def _broken(table: Any) -> Any:
    """With NaN in each long gap between the rows, because nothing is known of the states there."""
    table = table.dropna()
    times = table.index.unique()
    gaps = pd.Series(times[1:] - times[:-1])
    middles = (times[:-1] + (times[1:] - times[:-1]) / 2)[gaps > 1.5 * gaps.median()]
    return pd.concat([table, table[:0].reindex(middles)]).sort_index() if len(middles) else table


def _shade(ax: Axes, table: pd.DataFrame, color: str, alpha: float) -> None:
    ax.fill_between(table.index, table["low"], table["high"], color=color, alpha=alpha, lw=0)


def _label_axes(result: Fit, ax: Axes) -> None:
    times, values = result.observed.index.get_level_values(-1), result.observed.to_numpy()
    ax.set(xlabel=style.text(times.name), ylabel="count")
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
        style.whole_ticks(ax, times)
    # A wide band must not flatten the counts.
    lowest, highest = np.nanmin(values), np.nanmax(values)
    if result.scale == "log":
        ax.set_yscale("log", nonpositive="mask")
        lowest, (low, high) = np.nanmin(values[values > 0]), ax.get_ylim()
        ax.set_ylim(max(low, lowest / 10), min(high, highest * 10))
        _plain_numbers(ax.yaxis)
    elif span := highest - lowest:
        low, high = ax.get_ylim()
        ax.set_ylim(
            max(low, lowest - (span if lowest < 0 else lowest + span / 30)),
            min(high, highest + 1.5 * span),
        )


def _plain_numbers(axis: Any) -> None:
    low, high = axis.get_view_interval()
    if high / low < 10**3:
        few = (1, 2, 5) if high / low > 5 else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=few))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _against_predictions(result: Fit, ax: Axes) -> None:
    handles = []
    for number, name in enumerate(result.observed):
        used = result.residuals[name].notna().to_numpy()
        points = (each[name].to_numpy()[used] for each in (result.predicted, result.observed))
        handles += ax.plot(
            *points, "o", color=style.line_style(number)["color"], markersize=3, alpha=0.6
        )
    if result.scale == "log":
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            _plain_numbers(axis)
    ends = max(ax.get_xlim()[0], ax.get_ylim()[0]), min(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, color="gray", linewidth=0.8, scalex=False, scaley=False)
    ax.set(xlabel="predicted", ylabel="counted")
    style.legend(ax, handles, list(result.observed))
