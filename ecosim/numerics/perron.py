"""The leading eigenvalue of a nonnegative matrix, by Noda's iteration (Noda 1971).

For any positive x, the least and the greatest of (Ax)ᵢ/xᵢ enclose that eigenvalue. These are the
Collatz-Wielandt bounds, and they hold however far the matrix is from normal. Noda's iteration is
inverse iteration whose shift is the upper bound. Here the matrix is rescaled by x in each round, so
that x may span more than the range of a float, and each of its entries keeps its digits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array

from ecosim.basics.values import Array
from ecosim.numerics.balancing import rescaled
from ecosim.numerics.linear_solvers import factorize_dominant

# The iteration ends when the bounds agree to this share. The logarithms of a vector that spans
# 10,000 decades resolve its entries no better.
_TOLERANCE = 1e-11
# The shift lies this share above the upper bound, so that rounding cannot make a pivot negative.
_SHIFT_MARGIN = 1e-12
# A solution costs far less than the factorization, so each is used this often. One widens the span
# of x by at most the inverse of the margin, so these stay within 200 decades.
_SOLUTIONS_PER_ROUND = 16
# The convergence is quadratic, but the far tails of x move by only those 200 decades in a round.
_MOST_ROUNDS = 200


@dataclass(frozen=True)
class PerronPair:
    """The bounds of the leading eigenvalue, and the logarithms of its positive eigenvector."""

    lower: float
    upper: float
    log_vector: Array


def collatz_wielandt_bounds(vector: Array, image: Array) -> tuple[float, float]:
    """Return the bounds that a nonnegative vector and its image under the matrix give."""
    is_positive = vector > 0
    if not is_positive.any():
        return 0.0, np.inf
    with np.errstate(over="ignore"):
        ratios = image[is_positive] / vector[is_positive]
    # An entry of 0 may hide a part of the matrix that grows faster.
    return float(ratios.min()), float(ratios.max()) if is_positive.all() else np.inf


def noda(matrix: csr_array, log_start: Array) -> PerronPair:
    """Iterate on an irreducible nonnegative matrix, from the vector exp(`log_start`)."""
    ones = np.ones(len(log_start))
    log_vector = log_start
    for _ in range(_MOST_ROUNDS):
        scaled = rescaled(matrix, log_vector)
        pair = PerronPair(*collatz_wielandt_bounds(ones, scaled @ ones), log_vector)
        if pair.upper - pair.lower <= _TOLERANCE * pair.upper:
            break
        shift = (1 + _SHIFT_MARGIN) * pair.upper
        solve = factorize_dominant(eye_array(len(ones)) - scaled / shift)
        vector = ones
        for _ in range(_SOLUTIONS_PER_ROUND):
            vector = solve(vector)
            vector /= vector.max()
        if not (vector > 0).all():
            break
        log_vector = log_vector + np.log(vector)
        log_vector -= log_vector.max()
    return pair
