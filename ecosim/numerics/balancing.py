"""Diagonal balancing of an irreducible sparse matrix (Osborne 1960), by Newton's method.

D⁻¹ A D has the eigenvalues of A for any positive diagonal D. It is balanced if the sum of its
absolute entries is least, and rounding errors then tend to move the eigenvalues least. With a drift
along a line, the entries of D span far more than the range of a float, so only their logarithms are
kept. The sum is convex in those, and its Hessian is the Laplacian of a graph. Osborne's own
iteration, which LAPACK uses, looks at one row at a time and so hardly notices a drift.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, diags_array

from ecosim.basics.values import Array
from ecosim.numerics.linear_solvers import factorize_dominant

# A step mends a link's imbalance by a factor of about e, so this covers 40 decades.
_MOST_ITERATIONS = 100
# The iteration ends once no two logarithms change by this much against each other. The conditioning
# of an eigenvalue could then improve by a tenth at most.
_SETTLED = 0.1
# The Laplacian is singular, so its diagonal is raised by this share. That is above rounding, and
# under the smallest other eigenvalue of a line with 100,000 nodes.
_REGULARIZATION = 1e-12
# A step may raise the sum by this share, since rounding hides what it does for the weak links.
_ROUNDING = 1e-12
# A step is halved at most this often. One that is still too long is no direction of descent.
_MOST_HALVINGS = 30


def rescaled(matrix: csr_array, log_scales: Array) -> csr_array:
    """Return D⁻¹ A D, where the diagonal of D is exp(`log_scales`)."""
    log_factors = log_scales[matrix.indices] - np.repeat(log_scales, np.diff(matrix.indptr))
    # A tiny entry may have a factor that would overflow by itself.
    half_factors = np.exp(log_factors / 2)
    values = matrix.data * half_factors * half_factors
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def balancing_log_scales(matrix: csr_array) -> Array:
    """Return the logarithms of the diagonal D that balances an irreducible matrix."""
    links = csr_array(abs(matrix - diags_array(matrix.diagonal())))
    log_scales = np.zeros(matrix.shape[0])
    if not links.nnz:
        return log_scales
    for _ in range(_MOST_ITERATIONS):
        weights = rescaled(links, log_scales)
        inflow = weights.sum(axis=1)
        outflow = weights.sum(axis=0)
        degrees = (1 + _REGULARIZATION) * (inflow + outflow) + np.finfo(float).tiny
        laplacian = diags_array(degrees) - weights - weights.T
        step = _shortened(weights, factorize_dominant(laplacian)(inflow - outflow))
        log_scales += step - step.mean()
        if np.ptp(step) < _SETTLED:
            break
    return log_scales


def _shortened(weights: csr_array, step: Array) -> Array:
    """Halve a step until it does not raise the sum of the weights. It is 0 if that fails."""
    sum_to_beat = (1 + _ROUNDING) * weights.data.sum()
    for _ in range(_MOST_HALVINGS):
        with np.errstate(over="ignore", invalid="ignore"):
            if rescaled(weights, step).data.sum() <= sum_to_beat:
                return step
        step = step / 2
    return np.zeros(len(step))
