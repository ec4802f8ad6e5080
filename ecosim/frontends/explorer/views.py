"""Pictures of a running model. Each keeps its figure, because laying one out is slow."""

from __future__ import annotations

import io
import threading
from typing import Any

from matplotlib.axes import Axes

from ecosim.model.access import agent_places
from ecosim.model.ecosystem import Ecosystem
from ecosim.plot import style
from ecosim.plot.maps import Map, scale, suits_logarithms
from ecosim.plot.overview import totals

# Matplotlib's typesetter serves one thread at a time, and each browser tab has its own.
_drawing = threading.Lock()


class Views:
    def __init__(self, model: Ecosystem) -> None:
        self._model, self._series = model, _panel()
        self._maps: dict[str, Map] = {}

    def series(self) -> bytes:
        with _drawing:
            self._series.clear()
            totals(self._model, self._series)
            _thin_out(self._series)
            return _png(self._series)

    def map(self, population: str) -> bytes:
        model, values = self._model, self._model.density(population)
        with _drawing:
            norm = scale([values], suits_logarithms(model, population))
            if population not in self._maps:
                self._maps[population] = Map(model, population, norm, _panel())
            drawing = self._maps[population]
            drawing.rescale(norm)
            drawing.show(values, model.steps, agent_places(model))
            _thin_out(drawing.ax.figure.axes[-1])
            return _png(drawing.ax)


def _panel() -> Axes:
    figure, (ax,) = style.canvas(size=(5.4, 4.0))
    figure.set_layout_engine(None)
    figure.subplots_adjust(0.15, 0.12, 0.94, 0.89)
    return ax


def _thin_out(ax: Axes) -> None:
    """Over many decades, the minor ticks take most of the time."""
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log":
        (ax.minorticks_off if high > 300 * low else ax.minorticks_on)()


def _png(ax: Any) -> bytes:
    ax.figure.savefig(file := io.BytesIO(), format="png", dpi=100)
    return file.getvalue()
