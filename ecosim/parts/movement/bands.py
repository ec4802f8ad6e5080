"""Choosing among destinations whose weights span more than floats can hold.

Leavers choose a destination with the weight exp(x), which overflows for x over 709. The usual cure,
as in a softmax, subtracts the largest x among each patch's destinations. But a route can only add,
and cannot find a largest value. So the axis of x is cut into bands. Each patch belongs to the band
of its best destination, and all patches of one band subtract the same number. That is exact, and
costs one move for each band.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecosim.parts.arithmetic import Quantity
from ecosim.parts.movement.transfers import Transfer

#: Band k holds the logarithms around k times `_WIDTH`. This one alone is the plain formula.
ONE_BAND = range(1)

# The plain formula serves if no logarithm can be beyond this, just short of an overflow.
_PLAIN_LIMIT = 700.0
# A band's mean weights run from exp(-250) to exp(250). Derivatives take their squares, which fit.
_WIDTH = 500.0
# A logarithm is cut off this far above a band's middle. A patch with such a destination belongs to
# a higher band, unless that destination gets less than exp(-100) of the leavers without taxis.
_CEILING = 350.0
# Each band adds to the time for compiling, which is some seconds with this many on one side.
_MOST_BANDS = 200


class Group(NamedTuple):
    """The patches of one band."""

    #: The density in these patches, and 0 in the others.
    density: Quantity
    #: The weight of each destination, in the band's own unit.
    appeal: Quantity
    #: The mean of that over each patch's destinations. In other bands' patches it is 1.
    mean_appeal: Quantity


def bands_between(lowest: float, highest: float) -> range:
    """Return the bands that cover these logarithms of weights, and 0 too."""
    below = _bands_up_to(-lowest)
    above = _bands_up_to(highest)
    return range(-below, above + 1)


def _bands_up_to(logarithm: float) -> int:
    if not logarithm > _PLAIN_LIMIT:
        return 0
    return math.ceil(min(logarithm / _WIDTH - 0.5, _MOST_BANDS))


def split_by_band(
    transfer: Transfer, density: Quantity, log_appeal: Quantity, bands: range
) -> list[Group]:
    """Return a group for each band. Their densities add up to the whole `density`.

    Beyond the outermost bands the weights still overflow, which the model reports.
    """
    if len(bands) == 1:
        appeal = np.exp(log_appeal)
        return [Group(density, appeal, transfer.mean_over_destinations(appeal))]

    groups = {}
    is_unplaced: Quantity = True
    for band in reversed(bands):
        shifted = log_appeal - band * _WIDTH
        if band != bands[-1]:
            shifted = np.minimum(shifted, _CEILING)
        if band != bands[0]:
            # Such a destination gets nobody in any case. The floor spares the others 0/0.
            shifted = np.maximum(shifted, -_PLAIN_LIMIT)
        appeal = np.exp(shifted)
        mean_appeal = transfer.mean_over_destinations(appeal)
        belongs = is_unplaced
        if band != bands[0]:
            belongs = is_unplaced & (mean_appeal > math.exp(-_WIDTH / 2))
        in_band = np.where(belongs, density, 0.0)
        groups[band] = Group(in_band, appeal, np.where(belongs, mean_appeal, 1.0))
        is_unplaced = is_unplaced & ~belongs
    # With band 0 first, a seeded run that needs no other draws what the plain formula would.
    return [groups[band] for band in sorted(groups, key=abs)]
