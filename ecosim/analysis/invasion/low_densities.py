"""Ways in which the limit toward a density of 0 is not what a population at low density does.

A constant that guards a division, as in `total + 1e-9`, acts as an Allee effect on densities below
it. Rounding may wipe out a term that grows without limit. And the residents may respond to the
invader however rare it is, as to a ratio of its stages.
"""

from __future__ import annotations

import math

import numpy as np

from ecosim.analysis.invasion.growth import allowed_mismatch, mismatch
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.rare_growth import falling_densities
from ecosim.dynamics.rare_map import USUAL_DECADE, RareMap

# Growth is tried at these decades, below 1 and below the invader's present density. The first is
# well above 1e-6, the largest guard in common use. The second is farther from any crowding.
_TRIED_DECADES = (-2.5, -4.5)
# Growth is level if it changes by less than this share over one decade.
_LEVEL = 0.01
# It is worth a note if it exceeds the limit by this share, which is several times that change.
_NOTABLE_GAIN = 0.03
# Growth that goes as a power of the density, as with interference among parasitoids, rises by less
# than this factor for each decade down. Where crowding has saturated, it rises by 10 or more.
_STEEPEST_RISE = 9
# The growth for the note is an average over this many periods, after as many that do not count. It
# is a multiple of many short cycles, and enough for the two digits that are shown.
_PERIODS = 60
# A resident responds to the invader if it changes by this much. In orders of magnitude, that lies
# halfway between the invader's density and 1.
_RESPONSE = 10 ** (USUAL_DECADE / 2)


def notes_on_low_densities(rare: RareMap, factor_found: float) -> list[Note]:
    """Return a note if the invader does better at low densities than in the limit.

    `factor_found` is the growth in a period that the analysis has taken for that limit.
    """
    present = abs(rare.map.start[rare.active]).max() or 1.0
    try:
        better = _better_growth(rare, min(math.log10(present), 0))
        if better is None:
            return []
        decade, is_level = better
        factor = _growth_factor(rare.at_decade(np.array(decade)))
    except SimulationError:
        return []
    observation = f"At a density of {10**decade:.0e}, the factor is about {factor:.3g}"
    if is_level:
        text = (
            f"This is the limit toward a density of 0. {observation}. If a rule adds a small "
            "constant to guard a division, that makes the difference: write "
            "np.where(total > 0, ..., 0) instead."
        )
        return [Note(text, "growth_below_guard")]
    if factor <= factor_found:
        return []
    text = (
        f"Growth when rare may be infinite, and not what was found. {observation}, and it rises as "
        "the density falls. A rule may lose its digits further down: for 1 - np.exp(-x), write "
        "-np.expm1(-x)."
    )
    return [Note(text, "check_failed")]


def notes_on_feedback(rare: RareMap) -> list[Note]:
    """Return a note if even the rarest invader changes the residents, and they then its growth."""
    model_map = rare.map
    # A response may pass through all variables before it comes back.
    steps = model_map.period * math.ceil(model_map.size / model_map.period)
    try:
        without = model_map.run(rare.residents, steps)
        invaded = model_map.run(rare.residents + 10**USUAL_DECADE * rare.probe, steps)
        responds = ~np.isclose(invaded, without, atol=_RESPONSE) & ~rare.active
        if not responds.any():
            return []
        usual = _after_period(rare, without, rare.probe)
        changed = _after_period(rare, np.where(responds, invaded, without), rare.probe)
    except SimulationError:
        return []
    if mismatch(usual, changed, rare.probe) <= allowed_mismatch(rare):
        return []
    name = model_map.spec.variables[responds.any(axis=1).argmax()]
    text = (
        f'"{name}" responds to the invader however rare that is, and then changes its growth. This '
        f'factor leaves that out. If "{name}" is a ratio or a switch, compute it in the rule that '
        "uses it."
    )
    return [Note(text, "check_failed")]


def _better_growth(rare: RareMap, highest: float) -> tuple[float, bool] | None:
    """Return a decade at which growth is higher than in the limit, and whether it is level there.

    If it is not, it rises toward lower densities. Return None if there is no such decade.
    """

    def total_at(decade: float) -> float:
        shape = _after_period(rare.at_decade(np.array(decade)), rare.residents, rare.probe)
        return float(abs(shape).sum())

    limit = total_at(falling_densities(rare)[-1].decade.item())
    rises = []
    for offset in _TRIED_DECADES:
        decade = highest + offset
        total = total_at(decade)
        is_better = total > (1 + _NOTABLE_GAIN) * limit
        rises.append(total_at(decade - 1) / total if is_better else math.nan)
        if abs(rises[-1] - 1) < _LEVEL:
            return decade, True
    return (decade, False) if all(1 < rise < _STEEPEST_RISE for rise in rises) else None


def _after_period(rare: RareMap, residents: Array, shape: Array) -> Array:
    """Return the invader's numbers after a period, among residents that it does not disturb."""
    frames = rare.map.trajectory(residents, rare.map.period)
    for step, frame in enumerate(frames[:-1]):
        shape = rare.step_among(frame, shape, step)
    return shape


def _growth_factor(rare: RareMap) -> float:
    """Return the mean growth in a period, with the residents as they are now."""
    shape = rare.probe
    totals = []
    for _ in range(2 * _PERIODS):
        shape = _after_period(rare, rare.residents, shape)
        totals.append(abs(shape).sum())
        shape = shape / (totals[-1] or 1.0)
    return float(np.prod(np.power(totals[_PERIODS:], 1 / _PERIODS)))
