"""Whether growth when rare depends on the proportions in which the invader's stages start.

It may if growth is not linear, since the stages can then have several limiting ratios. The power
method is started from many mixtures, beside equal numbers. All take the same steps among the same
residents, so that what they share, such as a bad year or a river that empties, cancels out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ecosim.analysis.invasion.growth import InvaderGrowth
from ecosim.analysis.invasion.growth_along_run import growth_along_run
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.rare_growth import factors_agree, mixtures
from ecosim.dynamics.rare_map import RareMap

#: The length of an average among steady residents. It is the least with batches of whole cycles.
STEPS_AT_A_STEADY_STATE = 1200
# The mixtures are rescaled after this many periods, in which they stay rare.
_PERIODS = 4
# They are compared after stretches of this many rescalings, of which the first does not count. Most
# have joined equal numbers by the end of the second, and are followed no further.
_STRETCHES = (6, 6, 12, 24, 48, 96)
# A mixture grows differently if its factor differs by this share. What is left of its start hardly
# does so over hundreds of periods.
_DIFFERENT = 1e-3


def fastest_of_all_starts(
    rare: RareMap, growth: InvaderGrowth, growth_from: Callable[[Array], InvaderGrowth]
) -> InvaderGrowth:
    """Return the `growth` from equal numbers, or that from a mixture that is faster.

    It gets a note if there is such a mixture, or if the model's own proportions are slower.
    `growth_from` finds the long-run growth from proportions `[row, patch]`.
    """
    if not _has_ratios(rare):
        return growth
    own = abs(rare.map.start).sum(axis=1, keepdims=True) * rare.active
    # A start that lacks a stage, as one without males does, is no mixture of them.
    is_complete = own[rare.active].all()
    faster, is_own_slower = _compare_with_equal_numbers(rare, own if is_complete else None)

    fastest = growth
    others = []
    if faster is not None and _exceeds(rival := growth_from(faster), growth):
        fastest = rival
        others.append(f"From equal numbers, the factor is {growth.factor:.4g}.")
    if is_own_slower and _exceeds(growth, rival := growth_from(own)):
        others.append(f"From the model's present proportions, it is {rival.factor:.4g}.")
    if not others:
        return growth
    text = (
        "Growth when rare depends on the proportions in which the stages start. This is the "
        f"fastest that was found. {' '.join(others)}"
    )
    return replace(fastest, notes=(*fastest.notes, Note(text, "growth_depends_on_start")))


def notes_on_proportions(rare: RareMap) -> list[Note]:
    """Return a note for a front, if a mixture outgrows equal numbers among steady residents."""
    if not _has_ratios(rare):
        return []
    faster, _ = _compare_with_equal_numbers(rare, None)
    if faster is None:
        return []
    average = partial(growth_along_run, rare, steps=STEPS_AT_A_STEADY_STATE, waits=False)
    if not _exceeds(average(faster), average(rare.active)):
        return []
    text = (
        "Growth when rare depends on the proportions in which the stages start, and so may the "
        "speed. The theory starts from equal numbers, and the measured front from the model's own."
    )
    return [Note(text, "growth_depends_on_start")]


def _has_ratios(rare: RareMap) -> bool:
    """Tell whether there are several stages, whose ratios act on their growth."""
    return bool(rare.active.any(axis=1).sum() > 1 and not rare.is_linear.all())


def _exceeds(first: InvaderGrowth, second: InvaderGrowth) -> bool:
    # Where two stages tie, numbers grow by a power of the time too, which shows as an error.
    is_same = factors_agree(first.factor, second.factor, first.error + second.error)
    return first.factor > (1 + _DIFFERENT) * second.factor and not is_same


@np.errstate(all="ignore")
def _compare_with_equal_numbers(rare: RareMap, own: Array | None) -> tuple[Array | None, bool]:
    """Return the start that stays fastest if it beats equal numbers, and whether `own` lags."""
    starts = dict(enumerate(mixtures(rare)))
    own_index = len(starts)
    if own is not None:
        starts[own_index] = own
    shapes = dict(starts)
    equal = rare.active.astype(float)
    residents = rare.residents
    for stretch, rescalings in enumerate(_STRETCHES):
        log_gains = dict.fromkeys(shapes, 0.0)
        for _ in range(rescalings):
            equal, usual_factor = _advanced(rare, residents, equal)
            for index, shape in shapes.items():
                shapes[index], factor = _advanced(rare, residents, shape)
                log_gains[index] += float(np.log(factor / usual_factor)) / (rescalings * _PERIODS)
            residents = rare.map.run(residents, _PERIODS * rare.map.period)
        if stretch == 0:
            continue
        faster = [index for index in shapes if log_gains[index] > _DIFFERENT]
        is_own_slower = bool(log_gains.get(own_index, 0.0) < -_DIFFERENT)
        if not (faster or is_own_slower):
            return None, False
        followed = [*faster, own_index] if is_own_slower else faster
        shapes = {index: shapes[index] for index in followed}
    if not faster:
        return None, is_own_slower
    return starts[max(faster, key=log_gains.__getitem__)], is_own_slower


def _advanced(rare: RareMap, residents: Array, shape: Array) -> tuple[Array, Array]:
    """Return the shape a few periods later, rescaled to a peak of 1, and that peak.

    Unlike the total, the peak soon shows a small source in a wide sink. It is 0 if the model fails.
    """
    try:
        shape = rare.step_among(residents, shape, 0, _PERIODS * rare.map.period)
    except SimulationError:
        shape = np.zeros(shape.shape)
    peak = abs(shape).max()
    return shape / (peak or 1.0), peak
