"""Means over replicates, each as (estimate, low, high)."""

from __future__ import annotations

import math

import numpy as np

from ecosim.basics.values import Array


def mean_with_interval(values: Array, confidence: float) -> tuple[float, float, float]:
    """By Student's t."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return float(values[0]) if len(values) else math.nan, math.nan, math.nan
    mean, error = float(values.mean()), values.std(ddof=1) / math.sqrt(len(values))
    reach = float(stdtrit(len(values) - 1, (1 + confidence) / 2) * error)
    return mean, mean - reach, mean + reach


def difference_of_shares(changes: Array, confidence: float) -> tuple[float, float, float]:
    """For paired outcomes, whose `changes` are -1, 0 or 1 (Bonett and Price 2012).

    One pair of each sign is added, so that the interval has a width even if no pair differs.
    """
    from scipy.special import ndtri

    if not len(changes):
        return math.nan, math.nan, math.nan
    padded = np.append(changes, [-1, 1])
    reach = ndtri((1 + confidence) / 2) * padded.std() / math.sqrt(len(padded))
    low, high = np.clip(padded.mean() + np.array([-reach, reach]), -1, 1).tolist()
    return float(changes.mean()), low, high
