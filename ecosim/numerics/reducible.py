"""The leading eigenpairs of any sparse matrix, from its block triangular form.

Each eigenvalue belongs to one of the diagonal blocks. Its eigenvector starts in that block, and
forward substitution carries it on to the blocks downstream. On the way its entries are kept as
factor · exp(log), since they may span more than the range of a float.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ecosim.basics.values import Array
from ecosim.numerics.arnoldi import Eigenpairs, leading_order
from ecosim.numerics.diagonal_blocks import DiagonalBlocks, triangular_order
from ecosim.numerics.eigenvalue_errors import NEGLIGIBLE_ERROR
from ecosim.numerics.irreducible import log_moduli

# Eigenvalues of different blocks are the same if they agree to this many decimals. That is two
# fewer than Noda's iteration gives.
_TIED_DECIMALS = 9
_TIED = 10.0**-_TIED_DECIMALS
# An eigenvalue of 0 comes out as up to this share of its block's largest, and so has no decimals.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class _Origin:
    """An eigenvalue, with its block and its position among that block's eigenvalues."""

    value: complex
    block: int
    index: int


class BlockTriangularForm:
    """A square matrix, of which `count` leading eigenpairs are wanted.

    Up to `skipped` eigenvalues of 1 are left out of the results.
    """

    def __init__(self, matrix: csr_array, count: int = 1, skipped: int = 0) -> None:
        order, self._edges = triangular_order(matrix)
        self._matrix = csr_array(matrix[order][:, order])
        #: For each row of the given matrix, its place in the triangular one.
        self._places = np.argsort(order)
        self._count = count
        self._skipped = skipped
        self._blocks = DiagonalBlocks(self._matrix, self._edges, count + skipped, skipped)

    def eigenpairs(self) -> Eigenpairs:
        """The leading eigenpairs, with vectors of length 1."""
        leading = self._leading
        first = leading[0]
        pairs = self._blocks.pairs(first.block)
        return Eigenpairs(
            values=np.array([origin.value for origin in leading]),
            vectors=np.array([self._eigenvector(origin)[self._places] for origin in leading]),
            error=float(pairs.errors[first.index]),
            is_reliable=bool(pairs.is_reliable[first.index]),
            bounds=pairs.bounds if first.index == 0 else None,
        )

    def leading_log_moduli(self) -> tuple[Array, Array]:
        """The logarithms of the moduli of the leading right and left vectors, in their own block.

        Elsewhere one of the two is 0, so both are given as 0 there. Their products add up to 1 in
        each block that has the leading modulus, so that tied blocks count alike.
        """
        least = (1 - _TIED) * abs(self._leading[0].value)
        transposed = DiagonalBlocks(csr_array(self._matrix.T), self._edges, 1)
        log_right = np.full(len(self._places), -np.inf)
        log_left = log_right.copy()
        for block in np.flatnonzero(self._blocks.radius_bounds() >= least).tolist():
            pairs = self._blocks.pairs(block)
            if abs(pairs.values[0]) >= least:
                right = log_moduli(*pairs.vector(0))
                left = log_moduli(*transposed.pairs(block).vector(0))
                log_right[self._blocks.rows(block)] = right
                log_left[self._blocks.rows(block)] = left - np.logaddexp.reduce(right + left)
        return log_right[self._places], log_left[self._places]

    @cached_property
    def _leading(self) -> list[_Origin]:
        """The leading eigenvalues. Of tied blocks, those downstream come first."""
        wanted = self._count + self._skipped
        bounds = self._blocks.radius_bounds()
        downstream_first = -np.arange(len(bounds))
        origins: list[_Origin] = []
        moduli: list[float] = []
        # A block that gave fewer values than it was asked for may have others up to this modulus.
        known_down_to = 0.0
        for block in np.lexsort((downstream_first, -bounds.round(_TIED_DECIMALS))).tolist():
            if len(moduli) == wanted and bounds[block] <= (1 + _TIED) * moduli[0]:
                break
            pairs = self._blocks.pairs(block)
            origins += [_Origin(value, block, index) for index, value in enumerate(pairs.values)]
            moduli = sorted([*moduli, *abs(pairs.values)])[-wanted:]
            if len(pairs.values) < min(wanted, len(pairs.log_scales)):
                known_down_to = max(known_down_to, abs(pairs.values).min())

        origins = [origin for origin in origins if abs(origin.value) >= known_down_to]
        for _ in range(min(self._skipped, len(origins) - 1)):
            nearest = min(origins, key=lambda origin: abs(origin.value - 1))
            if abs(nearest.value - 1) <= NEGLIGIBLE_ERROR:
                origins.remove(nearest)
        values = np.array([origin.value for origin in origins])
        return [origins[position] for position in leading_order(values, self._count)]

    def _eigenvector(self, origin: _Origin) -> Array:
        """The eigenvector of the triangular matrix. What lies too far under its peak becomes 0."""
        blocks = self._blocks
        factors = np.zeros(len(self._places), complex)
        logs = np.zeros(len(self._places))
        rows = blocks.rows(origin.block)
        factors[rows], logs[rows] = blocks.pairs(origin.block).vector(origin.index)

        for block in self._downstream_of(origin.block):
            rows = blocks.rows(block)
            term_rows, terms, term_logs = self._inflow(rows, factors, logs)
            if not terms.size:
                continue
            pairs = blocks.pairs(block)
            tolerance = _TIED * abs(origin.value) + _ROUNDING * abs(pairs.values).max()
            is_tied = abs(pairs.values - origin.value) <= tolerance
            if is_tied.any():
                # The eigenvalue is defective, and only the block downstream has a vector for it.
                factors[:] = 0
                factors[rows], logs[rows] = pairs.vector(int(is_tied.argmax()))
                continue
            term_logs = term_logs - pairs.log_scales[term_rows]
            inflow = np.zeros(len(pairs.log_scales), complex)
            np.add.at(inflow, term_rows, terms * np.exp(term_logs - term_logs.max()))
            response = blocks.response(block, origin.value, inflow)
            peak = abs(response).max() or 1.0
            factors[rows] = response / peak
            logs[rows] = pairs.log_scales + term_logs.max() + np.log(peak)

        logs = log_moduli(factors, logs)
        vector = np.exp(logs - logs.max() + 1j * np.angle(factors))
        if not origin.value.imag:
            vector = vector.real
        return np.asarray(vector / np.linalg.norm(vector))

    def _downstream_of(self, block: int) -> list[int]:
        """The other blocks that this one reaches, in their order."""
        reached = breadth_first_order(self._matrix.T, self._edges[block], return_predecessors=False)
        return list(np.unique(self._blocks.labels[reached])[1:].tolist())

    def _inflow(self, rows: slice, factors: Array, logs: Array) -> tuple[Array, Array, Array]:
        """The nonzero terms of these rows of the matrix times a vector: row, factor and log."""
        # There may be very many blocks, for which SciPy's own indexing would be slow.
        starts = self._matrix.indptr[rows.start : rows.stop + 1]
        columns = self._matrix.indices[starts[0] : starts[-1]]
        terms = self._matrix.data[starts[0] : starts[-1]] * factors[columns]
        term_rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        is_nonzero = terms != 0
        return term_rows[is_nonzero], terms[is_nonzero], logs[columns[is_nonzero]]
