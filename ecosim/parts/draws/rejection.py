"""Counts with a large mean, by the transformed rejection of Hörmann (1993).

The formulas work on arrays and on machine code's vectors alike. `m` has the elementary functions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

#: From this mean on, rejection is faster than adding up the probabilities.
LARGE_MEAN = 40.0

#: From two uniform numbers to a count, and whether to accept it.
Proposal = Callable[[Any, Any], tuple[Any, Any]]


def poisson_proposal(m: Any, mean: Any) -> Proposal:
    b = m.sqrt(mean) * 2.53 + 0.931
    a = b * 0.02483 - 0.059
    scale = (1.1328 / (b - 3.4) + 1.1239) * m.sqrt(mean * (2 * math.pi))

    def propose(u: Any, v: Any) -> tuple[Any, Any]:
        count, slope = _transformed(m, u, a, b, mean + 0.43)
        height = _log_height(m, count, count - mean, mean)
        return count, (count >= 0.0) & (m.log(v * scale / slope) <= height)

    return propose


def binomial_proposal(m: Any, n: Any, p: Any) -> Proposal:
    """For p up to 1/2. Its probabilities are in proportion to those of two Poisson counts."""
    mean, rest = n * p, n * (1.0 - p)
    spread = m.sqrt(mean * (1.0 - p))
    b = spread * 2.53 + 1.15
    a = b * 0.0248 + p * 0.01 - 0.0873
    scale = (5.1 / b + 2.83) * spread

    def height(count: Any) -> Any:
        excess = count - mean
        return _log_height(m, count, excess, mean) + _log_height(m, n - count, -excess, rest)

    peak = height(m.floor(mean + p))

    def propose(u: Any, v: Any) -> tuple[Any, Any]:
        count, slope = _transformed(m, u, a, b, mean + 0.5)
        under = m.log(v * scale / slope) <= height(count) - peak
        return count, (count >= 0.0) & (count <= n) & under

    return propose


def _transformed(m: Any, u: Any, a: Any, b: Any, center: Any) -> tuple[Any, Any]:
    offset = u - 0.5
    steepness = 1.0 / (0.5 - m.fabs(offset))
    count = m.floor((a * 2.0 * steepness + b) * offset + center)
    return count, a * steepness * steepness + b


def _log_height(m: Any, count: Any, excess: Any, mean: Any) -> Any:
    """The logarithm of a Poisson probability times the root of 2π mean, by Stirling's series.

    It is written in the count's `excess` over the mean, since log k! would cancel all its digits.
    """
    inverse = 1.0 / (count + 1.0)
    square = inverse * inverse
    series = ((square * (1 / 1260) - 1 / 360) * square + 1 / 12) * inverse
    return excess + 1.0 - (count + 0.5) * m.log1p((excess + 1.0) / mean) - series
