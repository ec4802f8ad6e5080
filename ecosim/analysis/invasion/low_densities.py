"""Growth at densities that are low, and yet above a small constant in a rule.

A constant that guards a division, as in `total + 1e-9`, acts as an Allee effect on densities below
it. The growth factor in the limit is then true of the model, but is not the one that was meant.
"""

from __future__ import annotations

import math

import numpy as np

from ecosim.analysis.invasion.invader import Invader
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.rare_map import RareMap

# Growth is tried at these decades, below 1 and below the invader's present density. The first is
# well above 1e-6, the largest guard in common use. The second is farther from any crowding.
_TRIED_DECADES = (-2.5, -4.5)
# Growth is level if it changes by less than this share over one decade.
_LEVEL = 0.01
# It is worth a note if it exceeds the limit by this share, which is several times that change.
_NOTABLE_GAIN = 0.03
# The growth for the note is an average over this many periods, after as many that do not count. It
# is a multiple of many short cycles, and enough for the two digits that are shown.
_PERIODS = 60


def notes_on_guards(invader: Invader, rare: RareMap) -> list[Note]:
    """Return a note if the invader does better at low densities than in the limit."""
    present = abs(invader.map.start[invader.rows]).max() or 1.0
    try:
        decade = _decade_of_better_growth(rare, min(math.log10(present), 0))
        if decade is None:
            return []
        factor = _growth_factor(rare.at_decade(np.array(decade)))
    except SimulationError:
        return []
    text = (
        f"This is the limit toward a density of 0. At a density of {10**decade:.0e}, the factor is "
        f"about {factor:.3g}. If a rule adds a small constant to guard a division, that makes the "
        "difference: write np.where(total > 0, ..., 0) instead."
    )
    return [Note(text, "growth_below_guard")]


def _decade_of_better_growth(rare: RareMap, highest: float) -> float | None:
    """Return a decade at which growth is level, and higher than in the limit, if there is one."""

    def total_at(decade: float) -> float:
        return float(abs(_after_period(rare.at_decade(np.array(decade)), rare.probe)).sum())

    limit = total_at(rare.decade.item())
    for offset in _TRIED_DECADES:
        decade = highest + offset
        total = total_at(decade)
        is_better = total > (1 + _NOTABLE_GAIN) * limit
        if is_better and abs(total - total_at(decade - 1)) < _LEVEL * total:
            return decade
    return None


def _after_period(rare: RareMap, shape: Array) -> Array:
    frames = rare.map.trajectory(rare.residents, rare.map.period)
    for step, residents in enumerate(frames[:-1]):
        shape = rare.step_among(residents, shape, step)
    return shape


def _growth_factor(rare: RareMap) -> float:
    """Return the mean growth in a period, with the residents as they are now."""
    shape = rare.probe
    totals = []
    for _ in range(2 * _PERIODS):
        shape = _after_period(rare, shape)
        totals.append(abs(shape).sum())
        shape = shape / (totals[-1] or 1.0)
    return float(np.prod(np.power(totals[_PERIODS:], 1 / _PERIODS)))
