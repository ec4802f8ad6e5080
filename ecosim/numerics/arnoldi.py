"""The eigenvalues of largest modulus of a matrix that can only be applied to vectors.

ARPACK's implicitly restarted Arnoldi method (Lehoucq, Sorensen and Yang 1998) finds the leading
invariant subspace of a power of the matrix. The Rayleigh-Ritz method then gives the eigenvalues of
the matrix itself in that subspace. A power spreads crowded eigenvalues apart, and its products cost
less than as many of Arnoldi's iterations, which each orthogonalize against the whole basis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ecosim.basics.values import Array

#: `product(vector, power)` gives the matrix to that power times the vector.
PowerProduct: TypeAlias = Callable[[Array, int], Array]

#: Up to this size Arnoldi's basis would be the whole space, so the dense matrix is built instead.
LARGEST_DENSE_SIZE = 40


@dataclass(frozen=True)
class _Effort:
    """How ARPACK is run on matrices up to a size. The power is odd, which keeps the signs."""

    largest_size: float
    power: int
    tolerance: float
    restarts: int


# Empirical: the larger the matrix, the more accuracy is traded for time.
_EFFORTS = (
    _Effort(2000, power=1, tolerance=1e-12, restarts=300),
    _Effort(50_000, power=11, tolerance=1e-9, restarts=300),
    _Effort(400_000, power=21, tolerance=1e-5, restarts=300),
    _Effort(np.inf, power=61, tolerance=3e-2, restarts=20),
)
# If ARPACK fails, it is run again with this tolerance: a rough answer with its error beats none.
_ROUGH_TOLERANCE = 0.1
# That second attempt gets few restarts, because the first has already taken its time.
_ROUGH_RESTARTS = 40

# The number of vectors in Arnoldi's basis. More converge in fewer restarts, but take memory.
_BASIS_WIDTH = 30
# A very large matrix gets only this many vectors, to save memory.
_NARROW_BASIS_WIDTH = 12
# A matrix is very large above this size, at which the usual basis takes 240 MB.
_NARROW_ABOVE_SIZE = 10**6
# A power may scale a vector by this many decades, which leaves room within the range of floats.
_MOST_DECADES = 200
# Vectors with a singular value under this share of the largest add nothing to a basis.
_DEPENDENT_SHARE = 1e-9
# An image lies within a space if less than this share of it is outside, which is mere rounding.
_CLOSED_SHARE = 1e-13
# Moduli that agree to this many decimals are tied, so that rounding does not set their order.
_TIED_DECIMALS = 10
# A later eigenvalue is kept if its residual is under this, which leaves it about three decimals.
_ACCEPTED_RESIDUAL = 1e-3
# It is also kept if its residual is within this many times the first's, and thus about as good.
_ACCEPTED_RESIDUAL_RATIO = 10


@dataclass(frozen=True)
class Eigenpairs:
    """Complex `values` in falling order of modulus, and their `vectors[index, entry]`."""

    values: Array
    vectors: Array
    #: The residual of the first pair. It estimates the error of the value, unless the matrix is far
    #: from normal.
    error: float
    #: False if a check has shown that the first value may be far more wrong than that.
    is_reliable: bool = True
    #: The Collatz-Wielandt bounds of the first value's modulus, if they were used to check it.
    bounds: tuple[float, float] | None = None
    #: A sentence on how the first value was found and checked. It is empty before any check.
    verification: str = ""


def leading_eigenpairs(
    product: PowerProduct,
    size: int,
    count: int = 1,
    *,
    start: Array | None = None,
    least_power: int = 1,
) -> Eigenpairs:
    """Find the `count` eigenvalues of largest modulus of a real matrix with `size` rows.

    There is one more if a complex pair would be split, and fewer if some could not be found. The
    search begins at the vector `start`, or at a random one. Give an odd `least_power` if products
    are very cheap. Nothing is checked here: see `eigenproblem.py` for that.
    """
    if size <= max(LARGEST_DENSE_SIZE, 2 * count + 2):
        return _rayleigh_ritz(product, np.eye(size), count)

    effort = _effort(size)
    first_power = max(effort.power, least_power)
    if start is None:
        start = np.random.default_rng(0).uniform(0.5, 1.5, size)
    elif (basis := _closed_krylov_space(product, start)) is not None:
        return _rayleigh_ritz(product, basis, count)
    # Eigenvalues whose powers are equal get mixed up, until another power parts them.
    powers = dict.fromkeys(_next_odd(first_power // divisor) for divisor in (1, 2, 3))
    for power in powers:
        basis = _invariant_subspace(product, start, count, power, effort)
        pairs = _rayleigh_ritz(product, basis, count)
        if pairs.error < sufficient_accuracy(size) * abs(pairs.values[0]):
            break
        start = basis.sum(axis=0)
    return pairs


def leading_order(values: Array, count: int) -> Array:
    """The positions of the `count` values of largest modulus, and of one more to end a pair."""
    order = np.lexsort((-values.imag, -values.real, -abs(values).round(_TIED_DECIMALS)))
    splits_a_pair = len(order) > count and values[order[count]].imag < 0
    return order[: count + 1] if splits_a_pair else order[:count]


def _effort(size: int) -> _Effort:
    return next(effort for effort in _EFFORTS if size <= effort.largest_size)


def _next_odd(number: int) -> int:
    return number if number % 2 else number + 1


def sufficient_accuracy(size: int) -> float:
    """The relative residual with which a search on a matrix of this size is content.

    Mixed eigenvectors leave a residual far above ARPACK's tolerance, so this allows a hundred times
    that, between 1e-7 and 1e-3. A third of the loosest tolerance is all that can be hoped for.
    """
    tolerance = _effort(size).tolerance
    return max(float(np.clip(100 * tolerance, 1e-7, 1e-3)), tolerance / 3)


def _closed_krylov_space(product: PowerProduct, start: Array) -> Array | None:
    """Orthonormal rows that span the start and all its images, if a few are enough for that.

    ARPACK would go on from a random vector there, and mix the vectors of a repeated eigenvalue.
    """
    basis = _orthonormal_rows(start[None])
    while len(basis) <= _NARROW_BASIS_WIDTH:
        image = product(basis[-1], 1)
        remainder = image - (basis @ image) @ basis
        remainder -= (basis @ remainder) @ basis  # The second pass removes the first's rounding.
        if np.linalg.norm(remainder) <= _CLOSED_SHARE * np.linalg.norm(image):
            return basis
        basis = np.vstack([basis, _orthonormal_rows(remainder[None])])
    return None


def _invariant_subspace(
    product: PowerProduct, start: Array, count: int, power: int, effort: _Effort
) -> Array:
    """Real orthonormal rows that span the leading eigenvectors of a power of the matrix."""
    size = len(start)
    # The power method improves the start, and estimates the scale that keeps the power in range.
    scale = 1.0
    for _ in range(power - 1):
        image = product(start, 1)
        scale = float(np.linalg.norm(image) / np.linalg.norm(start))
        if scale == 0:
            return _orthonormal_rows(start[None])
        start = image / scale
    if not abs(np.log10(scale)) * power < _MOST_DECADES:
        power = 1

    operator = LinearOperator((size, size), lambda x: product(x, power) / scale**power, dtype=float)
    usual_width = _NARROW_BASIS_WIDTH if size > _NARROW_ABOVE_SIZE else _BASIS_WIDTH
    # ARPACK needs a basis of over twice the eigenvalues that are wanted.
    width = min(max(usual_width, 2 * count + 6), size)
    attempts = ((effort.tolerance, effort.restarts), (_ROUGH_TOLERANCE, _ROUGH_RESTARTS))
    for tolerance, restarts in attempts:
        try:
            _, vectors = eigs(operator, count, v0=start, ncv=width, tol=tolerance, maxiter=restarts)
        except ArpackError:
            continue
        parts = [part for vector in vectors.T for part in (vector.real, vector.imag) if part.any()]
        return _orthonormal_rows(np.array(parts))
    # The residual then shows whether the power method alone has found anything.
    return _orthonormal_rows(start[None])


def _orthonormal_rows(rows: Array) -> Array:
    """An orthonormal basis of the space that the rows span."""
    if len(rows) == 1:
        return rows / np.linalg.norm(rows)
    _, singular_values, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[singular_values > _DEPENDENT_SHARE * singular_values[0]]


def _rayleigh_ritz(product: PowerProduct, basis: Array, count: int) -> Eigenpairs:
    """The leading eigenpairs of the matrix projected on the orthonormal rows of `basis`."""
    images = np.array([product(row, 1) for row in basis])
    values, coefficients = np.linalg.eig(basis @ images.T)
    order = leading_order(values, count)
    values = values[order]
    coefficients = coefficients.T[order]

    vectors = coefficients @ basis
    residuals = np.linalg.norm(coefficients @ images - values[:, None] * vectors, axis=1)
    # What a high power has pushed under the rounding error is not known, nor is anything after it.
    accepted = max(_ACCEPTED_RESIDUAL_RATIO * residuals[0], _ACCEPTED_RESIDUAL)
    known = np.logical_and.accumulate(residuals <= accepted)
    return Eigenpairs(values[known].astype(complex), vectors[known], float(residuals[0]))
