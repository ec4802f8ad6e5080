"""Pictures of a running model. Each keeps its figure, because laying one out is slow."""

from __future__ import annotations

import io
import threading
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ecosim.model.ecosystem import Ecosystem
from ecosim.model.patch import Patch
from ecosim.model.schedule import acting
from ecosim.model.space import position_of
from ecosim.parts.ground import Ground
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.plot import style
from ecosim.plot.maps import Map, scale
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
            if population not in self._maps:
                self._maps[population] = Map(model, population, scale([values], True), _panel())
            drawing = self._maps[population]
            drawing.rescale(scale([values], True))
            drawing.show(values, model.steps)
            _thin_out(drawing.ax.figure.axes[-1])
            self._mark_agents(drawing.ax)
            return _png(drawing.ax)

    def _mark_agents(self, ax: Axes) -> None:
        """The custom agents that stand on a Mesa cell."""
        ground = Ground(landscape := self._model.landscape)
        kinds: dict[str, list[int]] = {}
        for agent in acting(self._model):
            if not isinstance(agent, Patch) and (cell := getattr(agent, "cell", None)) is not None:
                kinds.setdefault(type(agent).__name__, []).append(position_of(ground, cell))
        for marks in list(ax.lines):
            marks.remove()
        for index, positions in enumerate(kinds.values()):
            if isinstance(landscape, Lattice):
                y, x = np.divmod(positions, landscape.shape[-1])
                if len(landscape.shape) == 1:
                    y = np.full(len(x), ax.get_ylim()[0])
            else:
                x, y = ground.places()[positions].T
            look: dict[str, Any] = {
                "color": style.COLORS[1],
                "markeredgecolor": "white",
                "clip_on": False,
            }
            ax.plot(x, y, "o^sD"[index % 4], scalex=False, scaley=False, **look)
        if kinds:
            ax.legend(ax.lines, map(style.text, kinds), loc="upper right", fontsize="small")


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
