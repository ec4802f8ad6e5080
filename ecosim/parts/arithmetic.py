"""Arithmetic that the formulas of several rules share, on numbers, arrays and symbols alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

#: What a formula computes with: a float, an array with one value for each patch, or one of the
#: compiler's symbols, which records the NumPy operations that it meets. No static type covers all
#: three. A symbol has no value, so a formula chooses with `np.where` and never with `if`.
Quantity: TypeAlias = Any


def copy_of(quantity: Quantity) -> Quantity:
    """Return a copy for a user's method, which may change its argument in place."""
    # Unlike `.copy()`, a product works on floats too.
    return 1 * quantity


def weighted_sum(weights: Sequence[Quantity], terms: Sequence[Quantity]) -> Quantity:
    """Return Σ weights[i] terms[i], such as a row of a matrix applied to the densities."""
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def scaled_to_unit(weights: Quantity, largest: Quantity) -> Quantity:
    """Return the weights in a unit near the `largest`, so that their sum cannot overflow.

    The unit is a power of 2, which changes no digit of their ratios.
    """
    _, exponent = np.frexp(largest)
    return np.ldexp(weights, -exponent)


def share_within(limit: Quantity, total: Quantity) -> Quantity:
    """Return min(limit / total, 1), without ever dividing by a total of 0."""
    is_over = total > limit
    divisor = np.where(is_over, total, 1.0)
    return np.where(is_over, limit / divisor, 1.0)
