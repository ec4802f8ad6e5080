"""An empirical test of whether a run is still on its way to its long-run behavior.

The run is divided into batches, whose means average out short cycles. They have a trend if they
keep going one way, and have far to go.
"""

from __future__ import annotations

import numpy as np

from ecosim.basics.values import Array

#: Fewer batches would go one way by chance, and more would be too short to be independent.
BATCHES = 10
# In a trend, this share of the changes between batches goes one way. Cycles and chaos seldom do so.
_ONE_WAY_SHARE = 0.95
# The changes, with those to come, must add up to this share. Less would cost much for little gain.
_LEAST_TREND = 1e-4
# A change that does not slow down is taken to go on for this many such runs. Rounding errors, which
# may add up too, then stay under that share.
_MOST_RUNS_AHEAD = 1e6


def has_trend(means: Array, start: Array | float = 0.0) -> Array:
    """Tell for each series of `means[batch, ...]` whether it keeps rising or falling.

    A decline is measured against the `start` too. Otherwise one toward 0 would never end.
    """
    changes = np.diff(means, axis=0)
    change = abs(changes.sum(axis=0))
    goes_one_way = change > _ONE_WAY_SHARE * abs(changes).sum(axis=0)

    # The changes to come are those of a geometric series.
    half = len(changes) // 2
    with np.errstate(all="ignore"):
        ratio = changes[-half:].sum(axis=0) / changes[:half].sum(axis=0)
    in_all = change / np.clip(1 - ratio, 1 / _MOST_RUNS_AHEAD, 1)

    first = abs(means[0])
    last = abs(means[-1])
    size = np.where(last > first, last, np.maximum(first, start))
    return np.asarray(goes_one_way & (in_all > _LEAST_TREND * size))
