"""Lyapunov exponents by Benettin's method (Benettin, Galgani, Giorgilli and Strelcyn 1980).

Some perpendicular vectors are carried through a sequence of linear maps. Left alone, they would all
turn toward the direction that grows fastest, and then overflow. So after each interval a QR
decomposition makes them orthonormal again. The diagonal of R has the factors by which they grew,
and the mean logarithms of those factors are the exponents, the largest first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ecosim.basics.values import Array


@dataclass(frozen=True)
class TangentGrowth:
    """How some vectors have grown, and where they point at the end."""

    #: `[interval, vector, ...]`: the logarithm of the factor by which each vector grew. It is -inf
    #: for a vector that has vanished, and NaN for one that is not finite.
    logs: Array
    #: The orthonormal vectors after the last interval.
    basis: Array


def gram_schmidt(vectors: Array) -> tuple[Array, Array]:
    """Orthonormalize `vectors[vector, component, ...]` in place, by modified Gram-Schmidt.

    Any further axes hold separate problems. Returns the vectors, and the lengths `[vector, ...]`
    by which they were divided. A component that is 0 in all vectors stays exactly 0, and
    components may be in very different units.
    """
    lengths = np.empty((len(vectors), *vectors.shape[2:]))
    with np.errstate(all="ignore"):
        for index, vector in enumerate(vectors):
            for earlier in vectors[:index]:
                vector -= np.einsum("c...,c...->...", earlier, vector) * earlier
            lengths[index] = _normalize(vector)
    return vectors, lengths


def householder(vectors: Array) -> tuple[Array, Array]:
    """Return orthonormal vectors for `vectors[vector, component]`, and R's diagonal, by LAPACK.

    For a few short vectors this is several times faster than `gram_schmidt`. But it mixes the
    rounding errors of all components, so those must be in comparable units.
    """
    packed, reflector_scales, *_ = lapack.dgeqrf(vectors.T)
    return lapack.dorgqr(packed, reflector_scales)[0].T, packed.diagonal()


def benettin(
    propagate: Callable[[Array, int], Array],
    basis: Array,
    intervals: int,
    orthonormalize: Callable[[Array], tuple[Array, Array]] = gram_schmidt,
) -> TangentGrowth:
    """Carry an orthonormal `basis[vector, component, ...]` through a number of `intervals`.

    `propagate(basis, interval)` returns the images of the vectors under the linear map of that
    interval, in an array that may be overwritten.
    """
    factors = np.empty((intervals, len(basis), *basis.shape[2:]))
    for interval in range(intervals):
        basis, factors[interval] = orthonormalize(propagate(basis, interval))
    return TangentGrowth(log_factors(factors), basis)


def growth_through(
    matrices: Array,
    basis: Array,
    orthonormalize: Callable[[Array], tuple[Array, Array]] = gram_schmidt,
) -> TangentGrowth:
    """Carry `basis[vector, component]` through `matrices[interval]`, by `benettin`."""
    if matrices.shape[1] == 1:
        # In one dimension there is only one direction, so the factors are known without a loop.
        return TangentGrowth(log_factors(matrices[:, 0]), basis)
    transposed = matrices.swapaxes(1, 2)
    return benettin(
        lambda vectors, interval: vectors.dot(transposed[interval]),
        basis,
        len(matrices),
        orthonormalize,
    )


def log_factors(factors: Array) -> Array:
    """Return the logarithms of growth factors: -inf for 0, and NaN for one that is not finite."""
    with np.errstate(divide="ignore"):
        logs = np.log(abs(factors))
    return np.where(logs == np.inf, np.nan, logs)


def _normalize(vector: Array) -> Array:
    """Scale `vector[component, ...]` to length 1 in place, and return the length that it had."""
    # Dividing by the largest component first keeps the squares from overflowing.
    largest = abs(vector).max(axis=0)
    vector /= np.where(largest == 0, 1, largest)
    if len(vector) == 1:
        return np.asarray(largest)
    rest = np.sqrt(np.einsum("c...,c...->...", vector, vector))
    vector /= np.where(rest == 0, 1, rest)
    return np.asarray(largest * rest)
