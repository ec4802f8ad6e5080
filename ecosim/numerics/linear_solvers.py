"""Solvers of A x = b: Gaussian elimination, the pseudoinverse, and GMRES (Saad and Schultz 1986).

The dense solvers take a stack of small matrices, one for each start of a search. GMRES takes one
large system, of which it needs only the product of A with a vector. A diagonally dominant sparse
matrix can be factorized instead.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import sparray
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ecosim.basics.values import Array

# Singular values under this share of the largest count as 0. That is some 500 rounding errors.
_SINGULAR_SHARE = 1e-13
# A matrix with over this share of nonzero entries has nearly full factors, and is treated as dense.
_DENSE_SHARE = 0.05

# GMRES keeps one vector for each iteration until it restarts. This limits their memory.
_BASIS_NUMBERS = 4e7  # 320 MB
# A cycle has at least this many iterations whatever the memory, since shorter ones tend to stall.
_SHORTEST_CYCLE = 10
# Longer cycles than this would converge better, but orthogonalization grows with their square.
_LONGEST_CYCLE = 150
# Unknowns times iterations, over all cycles. This bounds the time that a hopeless system takes.
_WORK_LIMIT = 3e9
# Even the largest system gets this many cycles, because one is seldom enough.
_FEWEST_CYCLES = 4
# A small system gets no more cycles than this. One that needs more is hardly converging.
_MOST_CYCLES = 20
# A cycle that leaves this share of the residual has stalled, and the next would do the same.
_STALLED_SHARE = 0.97


@dataclass(frozen=True)
class LinearSolution:
    """`x` has the shape of the right side. It is NaN for a system that could not be solved."""

    x: Array
    #: False if an iterative solver stopped short of its tolerance. `x` is then its best attempt.
    converged: bool = True


class LinearSolver(Protocol):
    """A matrix, or a stack of them, with a way to solve for a right side."""

    def solve(self, right: Array, tolerance: float) -> LinearSolution:
        """Solve A x = right. An iterative solver stops at this residual, relative to `right`."""


class NoSolver:
    """Stands for a matrix that does not exist, as where a function cannot be evaluated."""

    def solve(self, right: Array, tolerance: float = 0.0) -> LinearSolution:
        return LinearSolution(np.full(right.shape, np.nan))


@dataclass(frozen=True)
class LUSolver:
    """Gaussian elimination on `matrices[system, row, column]`, for `right[system, row]`.

    It is the fastest for matrices that should be regular. If any is singular, all of x is NaN.
    """

    matrices: Array

    def solve(self, right: Array, tolerance: float = 0.0) -> LinearSolution:
        if np.isfinite(self.matrices).all():
            try:
                return LinearSolution(np.linalg.solve(self.matrices, right[..., None])[..., 0])
            except np.linalg.LinAlgError:
                pass
        return LinearSolution(np.full(right.shape, np.nan))


@dataclass(frozen=True)
class PseudoInverseSolver:
    """The shortest least-squares solution for each of `matrices[system, row, column]`.

    With it, Newton's method still converges where the Jacobian is singular, as on a continuum of
    roots. Lengths are measured in `units[system, unknown]`, so that unknowns of very different
    sizes count alike. A system with an entry that is not finite gets NaN, and the rest are solved.
    """

    matrices: Array
    units: Array | float = 1.0

    def solve(self, right: Array, tolerance: float = 0.0) -> LinearSolution:
        units = np.broadcast_to(self.units, right.shape)
        matrices = self.matrices * units[:, None, :] / units[:, :, None]
        right = right / units
        finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(right).all(axis=1)
        inverses = np.linalg.pinv(matrices[finite], rcond=_SINGULAR_SHARE)
        x = np.full(right.shape, np.nan)
        x[finite] = np.einsum("sij,sj->si", inverses, right[finite])
        # An unknown that no equation depends on is 0, but the SVD may leave rounding errors there.
        x[finite[:, None] & ~matrices.any(axis=1)] = 0
        return LinearSolution(x * units)


def factorize_dominant(matrix: sparray) -> Callable[[Array], Array]:
    """Return a function that solves for a right side. The diagonal must dominate each row.

    Such a matrix needs no pivoting. If its other entries are negative and the right side positive,
    the solution only adds positive terms, so that even its tiniest entries are accurate.
    """
    if matrix.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
        # LAPACK seeks its pivots within columns, so in the transpose it takes the diagonal.
        factors = lu_factor(matrix.toarray().T, overwrite_a=True, check_finite=False)
        return lambda right: lu_solve(factors, right, trans=1, check_finite=False)
    options = {"SymmetricMode": True}
    solve: Callable[[Array], Array] = splu(
        matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    ).solve
    return solve


@dataclass(frozen=True)
class GmresSolver:
    """Restarted GMRES for one system, whose matrix is never stored.

    `product(x)` gives A x for an x in the shape of the right side, which may be any. The residual
    is measured in `units`, which broadcast to that shape.
    """

    product: Callable[[Array], Array]
    units: Array | float = 1.0

    def solve(self, right: Array, tolerance: float) -> LinearSolution:
        size = right.size

        def scaled_product(vector: Array) -> Array:
            image = self.product(vector.reshape(right.shape) * self.units)
            return (image / self.units).ravel()

        operator = LinearOperator((size, size), scaled_product, dtype=float)
        with np.errstate(all="ignore"):
            solution = _restarted_gmres(operator, (right / self.units).ravel(), tolerance)
        return LinearSolution(solution.x.reshape(right.shape) * self.units, solution.converged)


def _restarted_gmres(operator: LinearOperator, right: Array, tolerance: float) -> LinearSolution:
    """Run SciPy's GMRES one cycle at a time, so as to stop as soon as it stalls."""
    size = len(right)
    cycle_length = min(int(np.clip(_BASIS_NUMBERS / size, _SHORTEST_CYCLE, _LONGEST_CYCLE)), size)
    cycles = int(np.clip(_WORK_LIMIT / (size * cycle_length), _FEWEST_CYCLES, _MOST_CYCLES))
    x = np.zeros(size)
    last_residual = np.inf
    for _ in range(cycles):
        x, failed = gmres(operator, right, x, rtol=tolerance, restart=cycle_length, maxiter=1)
        if not failed:
            return LinearSolution(x)
        residual = float(np.linalg.norm(operator @ x - right))
        if not residual < _STALLED_SHARE * last_residual:
            break
        last_residual = residual
    return LinearSolution(x, converged=False)
