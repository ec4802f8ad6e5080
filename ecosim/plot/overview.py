"""The standard figures of a run."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecosim.model.access import blueprint_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.plot import style
from ecosim.plot.maps import density
from ecosim.plot.time_series import series

MOST_MAPS = 4


def totals(model: Ecosystem, ax: Axes) -> None:
    """The series, on a log scale if they span three decades or one dwarfs another."""
    table = model.series[list(blueprint_of(model).names)]
    wide = table.max(axis=None) / 1000 > table.where(table > 0).min(axis=None)
    peaks = table.max()
    wide = wide or peaks.max() / 30 > peaks[peaks > 0].min()
    series(model, log=bool(wide and table.min(axis=None) >= 0), ax=ax)


def figures(model: Ecosystem) -> dict[str, Figure]:
    """The series, and in space a map of each of the first populations."""
    names = list(blueprint_of(model).names)
    drawn = {}
    drawn["series"], (ax,) = style.canvas(size=(8, 4))
    totals(model, ax)
    if model.landscape.shape:
        drawn["density"], panels = style.canvas(len(names[:MOST_MAPS]), (5.2, 4.4))
        for name, ax in zip(names, panels, strict=False):
            density(model, name, ax=ax)
    return drawn
