"""The leading eigenvalues of an irreducible sparse matrix that may be far from normal.

The matrix is balanced first. If its entries have one sign, Noda's iteration gives the leading
eigenvalue with bounds. All others come from LAPACK or ARPACK, with errors from their left
eigenvectors. While the error of the leading one is large, the matrix is rescaled so that its left
and right eigenvectors have the same moduli, which makes its condition number least.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eig
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from ecosim.basics.values import Array
from ecosim.numerics.arnoldi import Eigenpairs, PowerProduct, leading_eigenpairs, leading_order
from ecosim.numerics.balancing import balancing_log_scales, rescaled
from ecosim.numerics.eigenvalue_errors import NEGLIGIBLE_ERROR, first_order_errors
from ecosim.numerics.perron import noda

# Up to this size LAPACK finds all eigenvalues in under a second, and crowded ones do not slow it.
_LARGEST_DENSE_SIZE = 600
# Products with a stored matrix cost little, so ARPACK gets this power of it, which parts crowded
# eigenvalues.
_POWER = 21
# A computed vector shows about 14 decades, and what lies under this share of its peak is rounding.
_VECTOR_FLOOR = 1e-14
# Each rescaling thus gains up to 14 decades. If this many are too few, the result says so.
_MOST_RESCALINGS = 8
# Above this size there is only one, since each takes two searches of many seconds.
_LARGEST_RESCALED_OFTEN = 10_000
# Rounding is imitated by random changes of this share of the largest entry, some 50 times its size.
_PERTURBATION = 1e-14
# Those move a triple eigenvalue by their cube root, which is under this share.
_REPEATED_ERROR = 1e-4
# A vector is refined until its residual, without the scaling, is under this share of its peak.
_VECTOR_RESIDUAL = 1e-9
# The shift of that inverse iteration misses the eigenvalue by this share, so that it is regular.
_SHIFT_MARGIN = 1e-13
# Each of its steps clears up to 13 decades of the tails, so this many reach the end of the floats.
_MOST_REFINEMENTS = 25


@dataclass(frozen=True)
class ScaledEigenpairs:
    """Eigenvalues of a matrix A, with `vectors[index, entry]` of D⁻¹ A D.

    The diagonal of D is exp(`log_scales`).
    """

    values: Array
    vectors: Array
    log_scales: Array
    #: For each value, an estimate of its error, and whether that estimate can be trusted.
    errors: Array
    is_reliable: Array
    #: The Collatz-Wielandt bounds of the first value's modulus, if the entries have one sign.
    bounds: tuple[float, float] | None = None
    #: The logarithms of the first eigenvector of A itself, if Noda's iteration has found it.
    log_perron_vector: Array | None = None

    def vector(self, index: int) -> tuple[Array, Array]:
        """An eigenvector of A, as factors and logarithms. Its entries are factor · exp(log)."""
        if index == 0 and self.log_perron_vector is not None:
            return np.ones(len(self.log_scales)), self.log_perron_vector
        return self.vectors[index], self.log_scales


def irreducible_eigenpairs(matrix: csr_array, count: int, skipped: int = 0) -> ScaledEigenpairs:
    """Find `count` leading eigenpairs. Up to `skipped` of them are 1, and of no interest."""
    log_scales = balancing_log_scales(matrix)
    signs = np.unique(np.sign(matrix.data))
    if len(signs) > 1:
        return _refined(matrix, _conditioned_pairs(matrix, log_scales, count, skipped))

    perron = noda(abs(matrix), log_scales)
    radius = (perron.lower + perron.upper) / 2
    value = complex(signs[0] * radius)
    error = (perron.upper - perron.lower) / 2
    pairs = ScaledEigenpairs(
        values=np.array([value]),
        vectors=np.zeros((1, len(log_scales))),
        log_scales=log_scales,
        errors=np.array([error]),
        is_reliable=np.array([error <= NEGLIGIBLE_ERROR * radius]),
        bounds=(perron.lower, perron.upper),
        log_perron_vector=perron.log_vector,
    )
    if count == 1:
        return pairs
    others = _refined(matrix, _conditioned_pairs(matrix, log_scales, count, skipped))
    return _with_later_pairs(pairs, others)


def log_moduli(factors: Array, logs: Array) -> Array:
    """The logarithms of the moduli of the entries factor · exp(log)."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(abs(factors)) + logs)


def _with_later_pairs(first: ScaledEigenpairs, others: ScaledEigenpairs) -> ScaledEigenpairs:
    """Add the other pairs after the one of Noda's iteration, except for what it has disproved."""
    value = first.values[0]
    is_later = abs(others.values) <= (1 + NEGLIGIBLE_ERROR) * abs(value)
    is_later[abs(others.values - value).argmin()] = False
    return replace(
        first,
        values=np.append(first.values, others.values[is_later]),
        vectors=np.vstack([first.vectors, others.vectors[is_later]]),
        log_scales=others.log_scales,
        errors=np.append(first.errors, others.errors[is_later]),
        is_reliable=np.append(first.is_reliable, others.is_reliable[is_later]),
    )


def _conditioned_pairs(
    matrix: csr_array, log_scales: Array, count: int, skipped: int
) -> ScaledEigenpairs:
    """The leading pairs, in a scaling that suits the first one of interest."""
    rescalings = _MOST_RESCALINGS if len(log_scales) <= _LARGEST_RESCALED_OFTEN else 1
    for _ in range(1 + rescalings):
        scaled = rescaled(matrix, log_scales)
        product = _power_product(scaled)
        transposed = _power_product(csr_array(scaled.T))
        is_dense = len(log_scales) <= max(_LARGEST_DENSE_SIZE, 2 * count + 2)
        if is_dense:
            right, left = _dense_pairs(scaled.toarray(), count)
        else:
            right = leading_eigenpairs(product, len(log_scales), count, least_power=_POWER)
            left = leading_eigenpairs(transposed, len(log_scales), count, least_power=_POWER)
        errors = first_order_errors(product, transposed, right, left)
        size = max(abs(right.values[0]), 1)
        pairs = ScaledEigenpairs(
            right.values, right.vectors, log_scales, errors, errors <= NEGLIGIBLE_ERROR * size
        )

        is_one = abs(right.values - 1) <= NEGLIGIBLE_ERROR
        first = int(np.argmin(is_one)) if skipped else 0
        if pairs.is_reliable[first]:
            break
        if is_dense:
            # A repeated eigenvalue has no first-order error, though it may be accurate enough.
            errors = np.minimum(errors, _shifts_by_rounding(scaled.toarray(), right.values))
            if errors[first] <= _REPEATED_ERROR * size:
                return replace(pairs, errors=errors, is_reliable=errors <= _REPEATED_ERROR * size)
        partner = abs(left.values - right.values[first]).argmin()
        log_right = _log_envelope(scaled, right.vectors[first])
        log_left = _log_envelope(csr_array(scaled.T), left.vectors[partner])
        log_scales = log_scales + (log_right - log_left) / 2
    return pairs


def _refined(matrix: csr_array, pairs: ScaledEigenpairs) -> ScaledEigenpairs:
    """Improve the vectors by inverse iteration, since the scaling hides their small entries."""
    scaled = rescaled(matrix, pairs.log_scales)
    radius = abs(pairs.values[0])
    vectors = pairs.vectors.astype(complex)
    for index in np.flatnonzero(pairs.is_reliable & (radius > 0)):
        value = pairs.values[index]
        factors = None
        for _ in range(_MOST_REFINEMENTS):
            vector = vectors[index]
            log_peak = log_moduli(vector, pairs.log_scales).max()
            log_residual = log_moduli(scaled @ vector - value * vector, pairs.log_scales).max()
            if log_residual <= log_peak + np.log(_VECTOR_RESIDUAL * radius + pairs.errors[index]):
                break
            if factors is None:
                shift = complex(value + _SHIFT_MARGIN * radius)
                factors = splu((scaled - shift * eye_array(len(vector))).tocsc())
            vector = factors.solve(vector)
            vectors[index] = vector / vector[abs(vector).argmax()]
    return replace(pairs, vectors=vectors)


def _power_product(matrix: csr_array) -> PowerProduct:
    def product(vector: Array, power: int) -> Array:
        for _ in range(power):
            vector = matrix @ vector
        return vector

    return product


def _dense_pairs(matrix: Array, count: int) -> tuple[Eigenpairs, Eigenpairs]:
    """The leading right and left pairs, from one Schur decomposition so that they match."""
    values, left, right = eig(matrix, left=True)
    order = leading_order(values, count)
    return (
        Eigenpairs(values[order], right.T[order], error=0.0),
        Eigenpairs(values[order], left.T[order].conj(), error=0.0),
    )


def _shifts_by_rounding(matrix: Array, values: Array) -> Array:
    """How far the moduli of the leading `values` move if the entries change as by rounding."""
    noise = np.random.default_rng(0).normal(size=matrix.shape) / np.sqrt(len(matrix))
    moved = np.linalg.eigvals(matrix + _PERTURBATION * abs(matrix).max() * noise)
    return np.asarray(abs(np.sort(abs(moved))[::-1][: len(values)] - abs(values)))


def _log_envelope(matrix: csr_array, vector: Array) -> Array:
    """The logarithms of a vector's moduli, filled in from the neighbors where it crosses 0."""
    envelope = abs(vector) + abs(matrix) @ abs(vector) / abs(matrix).max()
    return np.asarray(np.log(envelope / envelope.max() + _VECTOR_FLOOR))
