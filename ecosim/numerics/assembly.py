"""The entries of a sparse matrix that can only be applied to vectors.

Columns that share no row can be read from a single product (Curtis, Powell and Reid 1974). The
pattern is not known beforehand. So the columns are cut into about √n stretches, and one product for
each shows the rows that it reaches. Stretches that share no row are then read together. A banded
matrix takes a few times √n products, and a full one n.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ecosim.basics.values import Array

# A matrix with more entries is not stored. This is a full one of 3,000 rows, in about 120 MB.
_MOST_ENTRIES = 10**7
# Entries under this count as 0. A slope at zero is taken at 1e-60, which leaves traces of about
# that size. If they linked the ends of a long one-way chain, they would change its eigenvalues.
_NEGLIGIBLE_ENTRY = 1e-45
# The matrix must repeat a product to this share of each row's terms. That is far above the error of
# a wide kernel's Fourier transform, and far under the effect of an entry in the wrong place.
_SAME_PRODUCT = 1e-6
# It may also miss by this amount, since a slope of 0 may be the rounded difference of larger ones.
_ROUNDING = 1e-13


def assemble(
    product: Callable[[Array], Array], size: int, most_products: float
) -> csr_array | None:
    """Return the matrix, or None if it is too large or would take more than `most_products`."""
    length = math.isqrt(size - 1) + 1
    starts = range(0, size, length)
    if len(starts) + length > most_products:
        return None
    # With random weights, the entries of a row do not cancel.
    weights = np.random.default_rng(0).uniform(1, 2, size)
    groups = _disjoint_groups(product, weights, length)
    if len(starts) + len(groups) * length > most_products:
        return None

    rows = []
    columns = []
    values = []
    entries = 0
    for start_of_row in groups:
        members = np.unique(start_of_row[start_of_row >= 0])
        for offset in range(length):
            chosen = members + offset
            probe = np.zeros(size)
            probe[chosen[chosen < size]] = 1
            image = product(probe)
            reached = np.flatnonzero((abs(image) > _NEGLIGIBLE_ENTRY) & (start_of_row >= 0))
            rows.append(reached)
            columns.append(np.minimum(start_of_row[reached] + offset, size - 1))
            values.append(image[reached])
            entries += len(reached)
        if entries > _MOST_ENTRIES:
            return None

    positions = (np.concatenate(rows), np.concatenate(columns))
    matrix = csr_array((np.concatenate(values), positions), shape=(size, size))
    mismatch = abs(matrix @ weights - product(weights))
    allowed = _SAME_PRODUCT * (abs(matrix) @ weights) + _ROUNDING
    return matrix if (mismatch <= allowed).all() else None


def _disjoint_groups(product: Callable[[Array], Array], weights: Array, length: int) -> list[Array]:
    """Sort the stretches of `length` columns into groups whose members share no row.

    A group is an array `[row]`: the first column of the member that reaches this row, or else -1.
    """
    size = len(weights)
    groups = [np.full(size, -1, np.int32)]
    for start in range(0, size, length):
        probe = np.zeros(size)
        probe[start : start + length] = weights[start : start + length]
        reached = np.flatnonzero(abs(product(probe)) > _NEGLIGIBLE_ENTRY)
        group = next((group for group in groups if (group[reached] < 0).all()), None)
        if group is None:
            group = np.full(size, -1, np.int32)
            groups.append(group)
        group[reached] = start
    return groups
