"""The coordinates in which branches are followed, for one patch and for landscapes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.basics.values import Array

# Near a value, a range counts as at most this many times that value. A range such as (0.8, 3) thus
# counts in full everywhere.
_SPAN_PER_VALUE = 10
# But it counts as at least this share of its width, so that a bisection toward 0 comes to an end.
_LEAST_SPAN = 1e-6
# The low end of such a range is tried over this many decades, between these shares of its width.
# The lowest is just clear of the end, and neither is likely to fall on a round value.
_LOW_DECADES = 4
_LOW_SHARES = (1.3e-6, 1.3e-2)


@dataclass(frozen=True)
class ParameterRange:
    """The parameter that varies, and its limits."""

    address: str
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def span_at(self, value: float) -> float:
        """The length against which a short distance from this value is measured.

        It is the width, except at the low end of a positive range that covers decades. An attack
        rate in (0, 1) may have all its bifurcations under 0.001.
        """
        if self.low < 0:
            return self.width
        return min(self.width, max(_SPAN_PER_VALUE * value, _LEAST_SPAN * self.width))

    def low_decades(self, per_decade: int) -> Array:
        """Rising values for the low end of a positive range, which even spacing passes over.

        There are none unless the range covers decades. A user who does not know the size of a
        quota gives a range that is far too wide.
        """
        shares = np.geomspace(*_LOW_SHARES, _LOW_DECADES * per_decade, endpoint=False)
        distances = shares * self.width
        return self.low + distances[(self.low >= 0) & (distances > self.low / _SPAN_PER_VALUE)]

    def share(self, value: float) -> float:
        """0 at the low end, and 1 at the high end."""
        return (value - self.low) / self.width

    def value(self, share: float) -> float:
        # In this form both ends come out exactly.
        return float((1 - share) * self.low + share * self.high)

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)


@dataclass(frozen=True)
class ScaledCoordinates:
    """Coordinates in which a distance of 1 is large, in any unit and at any density.

    States are `[row, column]`, where a column is a visit of a cycle or a patch of a landscape. A
    position is one vector: `weight * asinh(density / scale)` for each entry of the states, and last
    the parameter's share of its range. The asinh is linear under the scale, so that a branch can
    reach 0, and logarithmic above it, so that a branch can cross decades.
    """

    parameter: ParameterRange
    #: The scale of each variable.
    scales: Array
    #: How much one density counts beside the parameter.
    weight: float = 1.0

    def position(self, states: Array, value: float) -> Array:
        entries = self.weight * np.arcsinh(states / self.scales[:, None])
        return np.append(entries, self.parameter.share(value))

    def entries(self, vector: Array) -> Array:
        """The part of a position or direction that stands for the states, as `[row, column]`."""
        return vector[:-1].reshape(len(self.scales), -1)

    def states(self, position: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.sinh(self.entries(position) / self.weight) * self.scales[:, None]

    def value(self, position: Array) -> float:
        return self.parameter.value(position[-1])

    def span_share(self, position: Array) -> float:
        """The parameter's `span_at` this position, as a share of its range."""
        return self.parameter.span_at(self.value(position)) / self.parameter.width

    def density_slopes(self, states: Array) -> Array:
        """The derivative of each density by its own coordinate."""
        return np.hypot(states, self.scales[:, None]) / self.weight
