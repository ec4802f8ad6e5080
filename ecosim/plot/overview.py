"""The standard figures of a run."""

from __future__ import annotations

from matplotlib.figure import Figure

from ecosim.ecosystem import Ecosystem
from ecosim.plot import style
from ecosim.plot.maps import density
from ecosim.plot.time_series import series

MOST_MAPS = 4


def figures(model: Ecosystem) -> dict[str, Figure]:
    """The series, and in space a map of each of the first populations."""
    names = list(model._blueprint.names)
    totals = model.series[names]
    wide = totals.max(axis=None) / 1000 > totals.where(totals > 0).min(axis=None)
    drawn = {}
    drawn["series"], (ax,) = style.canvas(size=(8, 4))
    series(model, log=bool(wide and totals.min(axis=None) >= 0), ax=ax)
    if model.landscape.shape:
        drawn["density"], panels = style.canvas(len(names[:MOST_MAPS]), (5.2, 4.4))
        for name, ax in zip(names, panels, strict=False):
            density(model, name, ax=ax)
    return drawn
