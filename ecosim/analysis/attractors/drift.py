"""Slow drift, which tells a tight spiral from a closed curve."""

from __future__ import annotations

import numpy as np

from ecosim.basics.values import Array

#: A measure drifts if it moves by this share of a range from part to part. Less may be the error of
#: a spline, or of a short numerical step of rate equations.
LEAST_DRIFT = 1e-8
# The drift is steady if each move is at least this share of the one before. If it slows down more,
# all that is still to come is no larger than what has been seen.
_STEADY = 0.5


def steady_drift(measures: Array, pace: float = _STEADY) -> Array:
    """Return the last move of each row of `measures[row, part]`, or 0 unless it keeps moving.

    They are taken in three or more equal parts of a stretch, in units of a variable's range. Each
    move must be at least the share `pace` of the one before.
    """
    moves = np.diff(measures)
    onward = moves * np.sign(moves[:, :1])
    keeps_pace = (onward[:, 1:] > pace * onward[:, :-1]).all(axis=1)
    return np.where(keeps_pace & (onward[:, 0] > LEAST_DRIFT), moves[:, -1], 0.0)
