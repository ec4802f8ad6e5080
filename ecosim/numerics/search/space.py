"""The transform between bounded parameters and the coordinates in which a search moves.

Parameters may differ by many orders of magnitude, but a search works best if a step of 1 means
about as much along every axis. Each parameter is therefore written as

    value = origin + scale * x,  or  value = origin + scale * sinh(x).

In the second form, x is the inverse hyperbolic sine transform (Burbidge, Magee and Robb 1988). It
acts as a logarithm for values well above `scale`, but can reach 0, as a variance must be able to.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecosim.basics.values import Array

# A nonnegative parameter is logarithmic if its upper bound is more than this many times its guess.
_WIDE_RANGE = 10
# A logarithmic axis turns linear below this share of the guess, so that 0 is only about four units
# from the guess: arcsinh(1 / 0.03) = 4.2.
_LINEAR_SHARE = 0.03
# The least scale of a linear axis. A guess near 0 says nothing of how far the parameter may move.
_LEAST_LINEAR_SCALE = 0.3
# The scale of a logarithmic axis whose guess is 0. It is arbitrary, and matters little because the
# axis is logarithmic above it.
_SCALE_AT_ZERO = 0.01
# A parameter may be forbidden on its bound, so a search stays this many scales inside. On a
# logarithmic axis that is more than the step of a finite difference, which then stays above 0.
_MARGIN = 1e-3
# A linear axis has a larger scale, so its margin is only this share of the above.
_LINEAR_MARGIN_SHARE = 1e-4
# A value is at most this many scales, which keeps sinh(x) and its products far from overflow.
_MOST_SCALES = 1e15


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """Coordinates for some parameters. Each attribute has the shape (parameters,).

    The methods take one point, or many as an array of the shape (points, parameters).
    """

    origin: Array
    scale: Array
    #: Which axes use the inverse hyperbolic sine.
    is_logarithmic: Array
    #: The bounds of the coordinates, not of the values.
    low: Array
    high: Array

    @classmethod
    def between(cls, low: Array, high: Array, scale: Array) -> SearchSpace:
        """Make coordinates that start from 0 at `low`. A value whose bounds are equal stays there.

        An axis is logarithmic above its `scale`, if that is under the width of its range. Else it
        is linear, and ends at 1.
        """
        is_logarithmic = scale < high - low
        scale = np.minimum(scale, high - low)
        ends = np.ones(len(low))
        ends[is_logarithmic] = np.arcsinh((high - low)[is_logarithmic] / scale[is_logarithmic])
        return cls(low, scale, is_logarithmic, low=np.zeros(len(low)), high=ends)

    @classmethod
    def relative_to(cls, start: Array, low: Array, high: Array) -> SearchSpace:
        """Measure each parameter in multiples of its size at `start`, or of 1 if that is 0."""
        size = len(start)
        scale = np.where(start != 0, abs(start), 1.0)
        return cls(
            origin=np.zeros(size),
            scale=scale,
            is_logarithmic=np.zeros(size, bool),
            low=low / scale,
            high=high / scale,
        )

    @classmethod
    def around(cls, guess: Array, low: Array, high: Array) -> SearchSpace:
        """Make coordinates for a guess that may be wrong by orders of magnitude.

        Nonnegative parameters with a wide range are logarithmic. The bounds of the space lie just
        inside `low` and `high`.
        """
        is_logarithmic = (low >= 0) & (high > _WIDE_RANGE * guess)
        linear_scale = np.maximum(abs(guess), _LEAST_LINEAR_SCALE)
        scale = np.where(is_logarithmic, _LINEAR_SHARE * guess, linear_scale)
        scale = np.where(scale > 0, np.minimum(scale, high - low), _SCALE_AT_ZERO)
        unbounded = cls(
            origin=np.zeros(len(guess)),
            scale=scale,
            is_logarithmic=is_logarithmic,
            low=np.full(len(guess), -np.inf),
            high=np.full(len(guess), np.inf),
        )
        margin = _MARGIN * np.where(is_logarithmic, scale, _LINEAR_MARGIN_SHARE * scale)
        return replace(
            unbounded,
            low=unbounded.to_coordinates(low + margin),
            high=unbounded.to_coordinates(np.minimum(high - margin, _MOST_SCALES * scale)),
        )

    def to_coordinates(self, values: Array) -> Array:
        """Return the point of these values. It may lie outside the bounds."""
        scaled = (values - self.origin) / np.where(self.scale > 0, self.scale, 1)
        return np.where(self.is_logarithmic, np.arcsinh(scaled), scaled)

    def to_values(self, point: Array) -> Array:
        """Return the parameters' values at a point. Far outside the bounds they may be infinite."""
        with np.errstate(over="ignore"):
            scaled = np.where(self.is_logarithmic, np.sinh(point), point)
            return np.asarray(self.origin + scaled * self.scale)

    def derivative(self, point: Array) -> Array:
        """Return the derivative of each value by its own coordinate."""
        # A linear axis gets cosh(0) = 1.
        return np.asarray(np.cosh(np.where(self.is_logarithmic, point, 0)) * self.scale)

    def clip(self, point: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.asarray(np.clip(point, self.low, self.high))
