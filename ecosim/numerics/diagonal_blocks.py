"""The irreducible diagonal blocks of a sparse matrix, and their eigenvalues.

They are the strongly connected components of the matrix's graph. Sorted so that each comes after
all that it receives from, they make the matrix block triangular. So their eigenvalues together are
those of the matrix, and a flow that goes strictly one way adds no error at all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ecosim.basics.values import Array
from ecosim.numerics.arnoldi import leading_order
from ecosim.numerics.balancing import rescaled
from ecosim.numerics.irreducible import ScaledEigenpairs, irreducible_eigenpairs

# Blocks up to this size, such as the stages within one patch, may come in thousands. All of one
# size go to LAPACK in one call.
_LARGEST_SMALL_BLOCK = 12
# Its result stands if that for the transpose agrees to this share. Their rounding errors differ,
# and only a harmless one stays this small.
_SAME_AS_TRANSPOSED = 1e-10


def triangular_order(matrix: csr_array) -> tuple[Array, Array]:
    """Return an order of the rows that makes the matrix block lower triangular, and the `edges`.

    In that order, block k has the rows from `edges[k]` up to `edges[k + 1]`.
    """
    count, labels = connected_components(matrix, connection="strong")
    entries = matrix.tocoo()
    receivers = labels[entries.row]
    senders = labels[entries.col]
    is_between = receivers != senders
    positions = (receivers[is_between], senders[is_between])
    links = csr_array((np.ones(is_between.sum()), positions), shape=(count, count))
    senders_by_block = np.split(links.indices, links.indptr[1:-1])
    sorter = TopologicalSorter({block: row.tolist() for block, row in enumerate(senders_by_block)})
    ranks = np.argsort(list(sorter.static_order()))[labels]
    return np.argsort(ranks, kind="stable"), np.append(0, np.cumsum(np.bincount(ranks)))


@dataclass(frozen=True)
class _SmallBlocks:
    """All blocks of one size. The first axis of each array is for the blocks."""

    blocks: Array
    matrices: Array
    values: Array
    #: `[block, entry, index]`, as LAPACK gives them.
    vectors: Array
    errors: Array
    is_reliable: Array


class DiagonalBlocks:
    """The blocks of a matrix between these `edges`, each with up to `count` leading eigenpairs.

    Up to `skipped` of those are 1, and of no interest.
    """

    def __init__(self, matrix: csr_array, edges: Array, count: int, skipped: int = 0) -> None:
        self._matrix = matrix
        self._edges = edges
        self._count = count
        self._skipped = skipped
        self._sizes = np.diff(edges)
        #: For each row, its block.
        self.labels = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._solved: dict[int, ScaledEigenpairs] = {}

    def __len__(self) -> int:
        return len(self._sizes)

    def rows(self, block: int) -> slice:
        return slice(self._edges[block], self._edges[block + 1])

    def radius_bounds(self) -> Array:
        """For each block, a number that the modulus of none of its eigenvalues exceeds."""
        row_sums = abs(self._entries).sum(axis=1)
        bounds = np.maximum.reduceat(row_sums, self._edges[:-1])
        for small in self._small.values():
            radii = abs(small.values).max(axis=1)
            bounds[small.blocks[small.is_reliable]] = radii[small.is_reliable]
        return np.asarray(bounds)

    def pairs(self, block: int) -> ScaledEigenpairs:
        if block not in self._solved:
            self._solved[block] = self._small_pairs(block) or irreducible_eigenpairs(
                self._sparse(block), self._count, self._skipped
            )
        return self._solved[block]

    def response(self, block: int, value: complex, inflow: Array) -> Array:
        """Solve (value - B) x = inflow, for a block B in the scaling of its `pairs`."""
        log_scales = self.pairs(block).log_scales
        small = self._small.get(len(inflow))
        if small and not log_scales.any():
            matrix = small.matrices[np.searchsorted(small.blocks, block)]
            return np.linalg.solve(value * np.eye(len(inflow)) - matrix, inflow)
        scaled = rescaled(self._sparse(block), log_scales)
        return np.asarray(spsolve((value * eye_array(len(inflow)) - scaled).tocsc(), inflow))

    def _sparse(self, block: int) -> csr_array:
        rows = self.rows(block)
        return csr_array(self._matrix[rows, rows])

    @cached_property
    def _entries(self) -> coo_array:
        """The matrix without the entries between blocks."""
        entries = self._matrix.tocoo()
        is_inside = self.labels[entries.row] == self.labels[entries.col]
        positions = (entries.row[is_inside], entries.col[is_inside])
        return coo_array((entries.data[is_inside], positions), shape=entries.shape)

    @cached_property
    def _small(self) -> dict[int, _SmallBlocks]:
        """The small blocks, by their size."""
        sizes = np.unique(self._sizes[self._sizes <= _LARGEST_SMALL_BLOCK]).tolist()
        return {size: self._solve_all_of_size(size) for size in sizes}

    def _solve_all_of_size(self, size: int) -> _SmallBlocks:
        blocks = np.flatnonzero(self._sizes == size)
        entries = self._entries
        is_chosen = self._sizes[self.labels[entries.row]] == size
        labels = self.labels[entries.row[is_chosen]]
        rows = entries.row[is_chosen] - self._edges[labels]
        columns = entries.col[is_chosen] - self._edges[labels]
        matrices = np.zeros((len(blocks), size, size))
        matrices[np.searchsorted(blocks, labels), rows, columns] = entries.data[is_chosen]

        values, vectors = np.linalg.eig(matrices)
        moduli = np.sort(abs(values), axis=1)
        others = np.sort(abs(np.linalg.eigvals(matrices.swapaxes(1, 2))), axis=1)
        errors = abs(moduli - others).max(axis=1)
        is_reliable = errors <= _SAME_AS_TRANSPOSED * moduli[:, -1]
        return _SmallBlocks(blocks, matrices, values.astype(complex), vectors, errors, is_reliable)

    def _small_pairs(self, block: int) -> ScaledEigenpairs | None:
        """The pairs of a small block, or None if it is large or LAPACK's result does not stand."""
        size = int(self._sizes[block])
        small = self._small.get(size)
        if small is None:
            return None
        position = np.searchsorted(small.blocks, block)
        if not small.is_reliable[position]:
            return None
        order = leading_order(small.values[position], self._count)
        return ScaledEigenpairs(
            values=small.values[position, order],
            vectors=small.vectors[position].T[order],
            log_scales=np.zeros(size),
            errors=np.full(len(order), small.errors[position]),
            is_reliable=np.full(len(order), True),
        )
