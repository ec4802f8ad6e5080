"""Exact linear relations among noisy columns, by modified Gram-Schmidt (Björck 1967).

Many small matrices are treated at once. They lie along the last axis.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.basics.values import Array

# Huge coefficients could make any remainder look like rounding. So unless a remainder is within the
# error of its own column, the other columns must also have cancelled all but this share of it.
_LARGEST_REMAINDER = 1e-6


@dataclass(frozen=True)
class LinearRelations:
    """For each column that is a combination of earlier ones, the weights that sum to 0."""

    #: `[column, matrix]`.
    is_dependent: Array
    #: `[dependent column, column, matrix]`. The weight of the dependent column is 1. Those of later
    #: columns, and of other dependent ones, are 0.
    weights: Array


def linear_relations(values: Array, errors: Array, is_used: Array) -> LinearRelations:
    """Find the relations among the columns of `values[sample, column, matrix]`.

    `errors[column, matrix]` bounds the length of each column's error. Only the columns marked in
    `is_used[column, matrix]` take part. There must be more samples than columns.
    """
    count = values.shape[1]
    remainders = values * is_used
    lengths = np.linalg.norm(remainders, axis=0)
    weights = np.repeat(np.eye(count)[:, :, None], values.shape[2], axis=2)
    is_dependent = np.zeros(errors.shape, bool)
    for column in range(count):
        remainder = remainders[:, column]
        length = np.linalg.norm(remainder, axis=0)
        error = (abs(weights[column]) * errors).sum(axis=0)
        largest = np.maximum(_LARGEST_REMAINDER * lengths[column], errors[column])
        is_dependent[column] = length <= np.minimum(error, largest)

        squared_length = np.where(is_dependent[column], np.inf, length**2)
        later = slice(column + 1, None)
        shares = np.einsum("sm,scm->cm", remainder, remainders[:, later]) / squared_length
        remainders[:, later] -= shares * remainder[:, None]
        weights[later] -= shares[:, None] * weights[column]

    # A column that adds less to a relation than its error has no part in it.
    relation_errors = (abs(weights) * errors).sum(axis=1, keepdims=True)
    is_negligible = abs(weights) * lengths <= relation_errors
    weights[is_negligible & ~np.eye(count, dtype=bool)[:, :, None]] = 0
    return LinearRelations(is_dependent & is_used, weights)
