"""How wrong a computed eigenvalue can be, by first-order perturbation theory (Wilkinson 1965).

A small residual r = Ax - λx proves little if the matrix is far from normal. The error of λ is
about yᵀr / yᵀx, where y is the left eigenvector. Both measures here compare entry with entry, so
they do not depend on the units of the entries.
"""

from __future__ import annotations

import numpy as np

from ecosim.basics.values import Array
from ecosim.numerics.arnoldi import Eigenpairs, PowerProduct

#: An error under this share of the eigenvalue does not reach its sixth digit.
NEGLIGIBLE_ERROR = 1e-6


def image_of(product: PowerProduct, vector: Array, power: int = 1) -> Array:
    """Apply a real matrix to a vector that may be complex."""
    image = product(vector.real, power)
    if vector.imag.any():
        return image + 1j * product(vector.imag, power)
    return image


def backward_error(product: PowerProduct, value: complex, vector: Array) -> float:
    """The share by which the matrix's entries must change to make this an exact eigenpair.

    This is the measure of Oettli and Prager (1964). Its |A||x| cannot be had from products, and
    something smaller stands for it, so the result is on the safe side.
    """
    residual = abs(image_of(product, vector) - value * vector)
    weights = np.random.default_rng(0).uniform(0.5, 1, len(vector))
    sizes = np.maximum(abs(value * vector), abs(product(weights * abs(vector), 1)))
    if not sizes.all():
        return np.inf
    return float((residual / sizes).max())


def first_order_errors(
    product: PowerProduct, transposed: PowerProduct, right: Eigenpairs, left: Eigenpairs
) -> Array:
    """Estimate the error of each of the `right` values. It is huge if none of `left` matches it."""
    left_residuals = [
        abs(image_of(transposed, vector) - value * vector)
        for value, vector in zip(left.values, left.vectors, strict=True)
    ]
    errors = []
    for value, vector in zip(right.values, right.vectors, strict=True):
        rounding = np.finfo(float).eps * abs(value * vector)
        residual = abs(image_of(product, vector) - value * vector) + rounding
        shifts = abs(left.vectors) @ residual + np.array(left_residuals) @ abs(vector)
        overlaps = abs(left.vectors @ vector)
        with np.errstate(over="ignore"):
            ratios = np.divide(
                shifts, overlaps, out=np.full(len(shifts), np.inf), where=overlaps > 0
            )
        errors.append(np.maximum(ratios, abs(left.values - value)).min())
    return np.array(errors)
