"""Naming the pattern on a lattice, from its densities alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import autonomous, require_lattice
from ecosim.analysis.space import rhythms, spatial
from ecosim.analysis.space.orbits import LandscapeOrbit
from ecosim.basics.display import Shown
from ecosim.basics.errors import SimulationError, check_count
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.ground import Ground
from ecosim.parts.landscapes.lattice import Lattice

_FRAMES = 200
_MOMENTS = 8
_RUNAWAY = 1e6
# A still map changes by less than this share of its spread in a quarter of the watch.
_DRIFT = 0.4
# Each question: a measure, its border, and where to go if it is below and if it is not.
_KEY = {
    "start": ("spread", 0.015, "uniform", "patterned"),
    "patterned": ("restlessness", 0.2, "still", "moving"),
    "still": ("lyapunov", 0.1, "settled", "chaos"),
    "settled": ("morans_i", 0.4, "crystal", "mosaic"),
    "moving": ("travel", 0.3, "standing", "traveling"),
    "standing": ("lyapunov", 0.01, "undetermined", "chaos"),
    "traveling": ("variability", 9.0, "moderate", "waves"),
    "moderate": ("divergence", 0.2, "orderly", "chaos"),
    "orderly": ("cores", 0.5, "coreless", "spiral"),
    "coreless": ("morans_i", 0.4, "undetermined", "waves"),
}


@dataclass(frozen=True)
class Pattern(Shown):
    """`kind` is "crystal", "mosaic", "periodic", "chaos", "spiral", "waves", "front", "uniform",
    "extinct", "divergent" or "undetermined", and `reason` says why.

    `margin` tells how near the run is to being called `rival`: the distance of the closest measure
    from its border, as a share of the border. Under 0.3 the name is a toss-up.

    The measures are of the log density of `population`. `variability` is its standard deviation
    over time and `contrast` its interquartile range over space. `morans_i` is of ranks, `cores` is
    the mean number of spiral cores, and `lyapunov` the largest exponent. `period` is that of a
    periodic map. docs/patterns.md defines the others.
    """

    kind: str
    reason: str
    margin: float = math.nan
    rival: str | None = None
    variability: float = math.nan
    contrast: float = math.nan
    morans_i: float = math.nan
    wavelength: float = math.nan
    cores: float = math.nan
    synchrony: float = math.nan
    lyapunov: float = math.nan
    spread: float = math.nan
    restlessness: float = math.nan
    travel: float = math.nan
    divergence: float = math.nan
    period: int | None = None
    population: str | None = None


def pattern(model: Ecosystem, steps: int = 2000, transient: int = 500) -> Pattern:
    """Run a copy past the `transient`, watch it for `steps`, and name what it does."""
    lattice = require_lattice(model, "pattern", plane=True)
    now, transient = autonomous(model, "pattern"), check_count("transient", transient)
    steps, count = check_count("steps", steps, 40), min(_FRAMES, steps // 2)
    populations, inside = len(model.populations), Ground(lattice).positions()
    size = (32 + 8 * populations) * count * now.blueprint.ground.size
    require_memory(size, "pattern", "Use fewer steps, or a smaller lattice.")
    orbit = LandscapeOrbit(now, 1, "pattern", transient + steps, present_only=True)
    stretches = np.diff(np.linspace(0, steps - count, 5).astype(int)).tolist()
    try:
        orbit.settle(transient)
        growths, maps = [], []
        for stretch in stretches:
            growths.append(float(orbit.advance(stretch)[0]))
            maps.append(orbit.state[:populations].reshape(populations, -1)[:, inside])
        heights = list(abs(np.array(maps)).max(axis=2))
        with np.errstate(all="ignore"):
            trend = np.array(heights[1:]) / heights[:-1]
        alive = np.flatnonzero((heights[-1] > 0) & ~(trend < 0.5).all(axis=0) & ~_stuck(heights))
        if not alive.size:
            return Pattern("extinct", "Every density goes to 0.")
        if (trend > 3).all(axis=0).any():
            return Pattern("divergent", "A population keeps multiplying.")
        films = orbit.film(alive, count)
    except SimulationError as error:
        return Pattern(
            "divergent" if error.kind in ("overflow", "negative") else "undetermined", str(error)
        )
    names = [model.populations[row].name for row in alive]
    flat = films.reshape(len(alive), count, -1)
    for name, row, film in zip(names, alive, flat, strict=True):
        peaks = film.max(axis=1)[::2]
        if (np.diff(peaks) > 0).all() and peaks[-1] / _RUNAWAY > peaks[0]:
            return Pattern("divergent", "A population keeps multiplying.")
        if rhythms.advances(np.array(maps)[:, row], film[:, inside]):
            reason = f'"{name}" keeps spreading into patches that have been empty.'
            return Pattern("front", reason, population=name)
    # An invasion that ended while it was watched multiplies disturbances without any chaos.
    exponent = sum(growths) / sum(stretches)
    if growths[-1] / stretches[-1] < 0.25 * exponent:
        exponent = growths[-1] / stretches[-1]
    found = _judge(lattice, dict(zip(names, films, strict=True)), exponent)
    if found.kind in ("mosaic", "crystal"):
        row = alive[names.index(str(found.population))]
        before, after = spatial.logarithm(np.array([maps[-2][row], maps[-1][row]]))
        if abs(after - before).mean() > _DRIFT * found.spread:
            reason = f"The map changes, but too slowly to be named from {count} steps."
            return replace(found, kind="undetermined", reason=reason, margin=math.nan, rival=None)
    return found


def _judge(lattice: Lattice, films: dict[str, Array], exponent: float) -> Pattern:
    """By the population with the least swings, among those with a pattern and then with motion."""
    each = {name: _measure(lattice, spatial.logarithm(film)) for name, film in films.items()}

    def rank(name: str) -> tuple[Any, ...]:
        dull = (each[name][key] < border for key, border, *_ in (_KEY["start"], _KEY["patterned"]))
        return *dull, each[name]["variability"]

    name = min(each, key=rank)
    measures = each[name]
    logs = spatial.logarithm(films[name]).reshape(len(films[name]), -1)
    logs = logs[:, Ground(lattice).positions()]
    cycle, travel = rhythms.main_rhythm(logs)
    measures |= {"lyapunov": exponent, "travel": travel, "divergence": exponent * cycle}
    found = replace(_name(measures), population=name)
    # Rounding can flicker in a map that stands still.
    period = rhythms.period(logs) if measures["restlessness"] > 1e-3 else None
    if period and found.kind != "uniform" and (period <= 4 or travel < _KEY["moving"][1]):
        reason = f"The map repeats itself every {period} steps, and nothing travels."
        return replace(found, kind="periodic", reason=reason, margin=1.0, rival=None, period=period)
    return found


def _stuck(heights: list[Array]) -> Array:
    """A decline can come to rest among the smallest floats, where 0.9 times x rounds to x."""
    return heights[-1] < np.finfo(float).tiny


def _measure(lattice: Lattice, logs: Array) -> dict[str, float]:
    moments = np.linspace(len(logs) // 4, 3 * len(logs) // 4, _MOMENTS).astype(int).tolist()
    positions = Ground(lattice).positions()
    patches = logs.reshape(len(logs), -1)[:, positions]
    low, high = np.percentile(patches[moments], [25, 75], axis=1)
    # Ranks keep the deep troughs around refuges from outweighing the rest of the map.
    ranks = np.zeros((2, logs[0].size))
    ranks[:, positions] = pd.DataFrame(patches[[moments[0], moments[-1]]]).rank(axis=1)
    likeness = [spatial.autocorrelation(lattice, each.reshape(lattice.shape)) for each in ranks]
    variability, spread = patches.std(axis=0).mean(), patches[moments].std(axis=1).mean()
    return {
        "variability": float(variability),
        "spread": float(spread),
        "restlessness": float(variability / spread) if spread else math.nan,
        "contrast": float(np.mean(high - low)),
        "morans_i": float(np.mean(likeness)),
        "wavelength": spatial.dominant_wavelength(lattice, logs[moments]),
        "cores": float(abs(spatial.singularities(lattice, logs, moments)).sum() / _MOMENTS),
        "synchrony": spatial.mean_correlation(lattice, logs),
    }


def _name(measures: dict[str, float]) -> Pattern:
    kind, path = _follow("start", measures)
    sides: dict[str, list[str]] = {}
    rivals = []
    for measure, border, other in path:
        value = measures[measure]
        sides.setdefault(measure, []).append(f"{'under' if value < border else 'over'} {border:g}")
        if (rival := _follow(other, measures)[0]) != kind:
            rivals.append((min(abs(value - border) / border, 1.0), rival))
    numbers: dict[str, Any] = measures
    if kind == "undetermined" and math.isnan(measures["lyapunov"]):
        return Pattern(kind, "The orbit has no Lyapunov exponent.", math.nan, None, **numbers)
    margin, nearest = min(rivals, default=(1.0, None))
    reasons = [f"{key} {measures[key]:.3g} is {' and '.join(each)}" for key, each in sides.items()]
    return Pattern(kind, f"Its {'; '.join(reasons)}.", float(margin), nearest, **numbers)


def _follow(place: str, measures: dict[str, float]) -> tuple[str, list[tuple[str, float, str]]]:
    """Where the key leads, and for each question on the way, the turn that was not taken."""
    path: list[tuple[str, float, str]] = []
    while place in _KEY:
        measure, border, below, above = _KEY[place]
        if math.isnan(measures[measure]):
            return "undetermined", path
        place, other = (below, above) if measures[measure] < border else (above, below)
        path.append((measure, border, other))
    return place, path
