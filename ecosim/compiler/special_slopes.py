"""Derivatives of any order of the functions outside the table of operations, such as SciPy's.

The slope of a 0/0 such as erf(u) / u is a second derivative of the function, for which differences
of differences are too rough. Special functions are smooth, and their arguments have no unit. So a
Chebyshev interpolant over a fixed short range gives their derivatives to ten digits or so
(Trefethen 2013, "Approximation Theory and Approximation Practice").
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ecosim.basics.values import Array
from ecosim.compiler.calls import ElementwiseCall, Interpolation
from ecosim.compiler.terms import Term

# Over the first range, this degree resolves even a function with a pole at the distance 1.
_DEGREE = 12
# The lengths of the range, which are tried in turn. Shorter ones would magnify rounding too much.
_WIDTHS = 0.25 / 16.0 ** np.arange(4)
# Coefficients under this share of the largest are rounding, or the function's own error.
_NOISE = 1e-14
_POINTS = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))


@dataclass(frozen=True)
class SpecialSlope:
    """A derivative of an elementwise `function` by the argument with this index, from above.

    It is NaN where the function is not smooth.
    """

    function: Callable[..., Array]
    argument: int
    order: int = 1

    def __call__(self, *args: Array) -> Array:
        moved = [arg[..., None] for arg in np.broadcast_arrays(*args)]
        start = moved[self.argument]
        weights = chebyshev.chebval(-1, chebyshev.chebder(np.eye(_DEGREE + 1), self.order))
        slopes = np.full(start.shape[:-1], np.nan)
        for width in _WIDTHS:
            moved[self.argument] = start + width * (_POINTS + 1) / 2
            coefficients = self.function(*moved) @ _TO_COEFFICIENTS.T
            noise = _NOISE * abs(coefficients).max(axis=-1)
            is_resolved = abs(coefficients[..., -2:]).max(axis=-1) <= noise
            derivative = coefficients @ weights
            # A slope of 0 must come out as 0, so that a double zero is seen to be one.
            derivative = np.where(abs(derivative) > noise * abs(weights).sum(), derivative, 0)
            derivative = derivative * (2 / width) ** self.order
            slopes = np.where(is_resolved & np.isnan(slopes), derivative, slopes)
            if not np.isnan(slopes).any():
                break
        return slopes


def special_slope(call: ElementwiseCall, index: int, *args: Term) -> Term:
    """Return the slope of a call's function by one of its arguments, at these values of them."""
    function = call.function
    slope: Callable[..., Array] = SpecialSlope(function, index)
    if isinstance(function, Interpolation):
        slope = function.slope
    elif isinstance(function, SpecialSlope) and function.argument == index:
        slope = SpecialSlope(function.function, index, function.order + 1)
    return args[0].elementwise(slope, f"slope of {call.name}", *args)
