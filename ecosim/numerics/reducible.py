"""The leading eigenpairs of any sparse matrix, by its block triangular form.

The strongly connected components of the matrix's graph are its irreducible diagonal blocks, and
their eigenvalues together are those of the matrix. Taken block by block, a flow that goes strictly
one way adds no error at all. An eigenvector starts in one block, and substitution carries it on to
the blocks downstream. Its entries are kept as factor · exp(log), since they may span any range.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.special import logsumexp

from ecosim.basics.values import Array
from ecosim.numerics.arnoldi import Eigenpairs, leading_order
from ecosim.numerics.balancing import rescaled
from ecosim.numerics.eigenvalue_errors import NEGLIGIBLE_ERROR
from ecosim.numerics.irreducible import ScaledEigenpairs, irreducible_eigenpairs

# Eigenvalues of different blocks are the same if they agree to this share. It is a hundred times
# the tolerance of Noda's iteration.
_TIED = 1e-9


@dataclass(frozen=True)
class _Origin:
    """An eigenvalue, with its block and its position among that block's eigenvalues."""

    value: complex
    block: int
    index: int


class BlockTriangularForm:
    """A square matrix, taken apart into its irreducible blocks.

    If `skipped` is given, that many eigenvalues of 1 are left out of the results.
    """

    def __init__(self, matrix: csr_array, count: int = 1, skipped: int = 0) -> None:
        self._matrix = matrix
        self._count = count
        self._skipped = skipped
        self._labels = connected_components(matrix, connection="strong")[1]
        by_block = np.argsort(self._labels, kind="stable")
        #: For each block, its rows.
        self._members = np.split(by_block, np.cumsum(np.bincount(self._labels))[:-1])
        self._diagonal = matrix.diagonal()
        self._solved: dict[int, ScaledEigenpairs] = {}

    def eigenpairs(self) -> Eigenpairs:
        """The `count` leading eigenpairs, with vectors of length 1."""
        values = np.array([origin.value for origin in self._origins])
        leading = [self._origins[position] for position in leading_order(values, self._count)]
        first = leading[0]
        pairs = self._block_pairs(first.block)
        return Eigenpairs(
            values=np.array([origin.value for origin in leading]),
            vectors=np.array([self._eigenvector(origin) for origin in leading]),
            error=float(pairs.errors[first.index]),
            is_reliable=bool(pairs.is_reliable[first.index]),
            bounds=pairs.bounds if first.index == 0 else None,
        )

    def leading_log_moduli(self) -> tuple[Array, Array]:
        """The logarithms of the moduli of the leading right and left vectors, in their own block.

        Elsewhere one of the two is 0, so both are given as 0 there. Their products add up to 1 in
        each block that has the leading modulus, so that tied blocks count alike.
        """
        radius = max(abs(origin.value) for origin in self._origins)
        log_right = np.full(len(self._labels), -np.inf)
        log_left = log_right.copy()
        for origin in self._origins:
            if origin.index or abs(origin.value) < (1 - _TIED) * radius:
                continue
            members = self._members[origin.block]
            if len(members) == 1:
                log_right[members] = log_left[members] = 0
                continue
            transposed = irreducible_eigenpairs(csr_array(self._block(origin.block).T), 1)
            right = _log_moduli(*self._block_pairs(origin.block).vector(0))
            left = _log_moduli(*transposed.vector(0))
            log_right[members] = right
            log_left[members] = left - logsumexp(right + left)
        return log_right, log_left

    @cached_property
    def _origins(self) -> list[_Origin]:
        """The leading eigenvalues of all blocks that can have one of the matrix's leading ones."""
        wanted = self._count + self._skipped
        bounds = self._radius_bounds()
        origins: list[_Origin] = []
        moduli: list[float] = []
        for block in np.argsort(-bounds, kind="stable").tolist():
            if len(moduli) == wanted and bounds[block] < (1 - _TIED) * moduli[0]:
                break
            values = self._block_pairs(block).values
            origins += [_Origin(value, block, index) for index, value in enumerate(values)]
            moduli = sorted([*moduli, *abs(values)])[-wanted:]
        for _ in range(min(self._skipped, len(origins) - 1)):
            nearest = min(origins, key=lambda origin: abs(origin.value - 1))
            if abs(nearest.value - 1) <= NEGLIGIBLE_ERROR:
                origins.remove(nearest)
        return origins

    def _radius_bounds(self) -> Array:
        """For each block its largest sum of a row's moduli, which no eigenvalue exceeds."""
        entries = self._matrix.tocoo()
        is_inside = self._labels[entries.row] == self._labels[entries.col]
        row_sums = np.bincount(entries.row, abs(entries.data) * is_inside, len(self._labels))
        bounds = np.zeros(len(self._members))
        np.maximum.at(bounds, self._labels, row_sums)
        return bounds

    def _block(self, block: int) -> csr_array:
        members = self._members[block]
        return csr_array(self._matrix[members][:, members].sorted_indices())

    def _block_pairs(self, block: int) -> ScaledEigenpairs:
        if block not in self._solved:
            members = self._members[block]
            if len(members) == 1:
                self._solved[block] = _single_entry(self._diagonal[members[0]])
            else:
                count = self._count + self._skipped
                self._solved[block] = irreducible_eigenpairs(
                    self._block(block), count, self._skipped
                )
        return self._solved[block]

    @cached_property
    def _upstream_first(self) -> list[int]:
        """The blocks in an order in which each comes after all that it receives from."""
        entries = self._matrix.tocoo()
        links = np.column_stack([self._labels[entries.row], self._labels[entries.col]])
        sorter: TopologicalSorter[int] = TopologicalSorter()
        for block in range(len(self._members)):
            sorter.add(block)
        for receiver, sender in np.unique(links[links[:, 0] != links[:, 1]], axis=0).tolist():
            sorter.add(receiver, sender)
        return list(sorter.static_order())

    def _eigenvector(self, origin: _Origin) -> Array:
        """The eigenvector of the whole matrix. What lies too far under its peak becomes 0."""
        factors = np.zeros(len(self._labels), complex)
        logs = np.zeros(len(self._labels))
        members = self._members[origin.block]
        factors[members], logs[members] = self._block_pairs(origin.block).vector(origin.index)

        order = self._upstream_first
        for block in order[order.index(origin.block) + 1 :]:
            members = self._members[block]
            rows, terms, term_logs = self._inflow(members, factors, logs)
            if not rows.size:
                continue
            pairs = self._block_pairs(block)
            is_tied = abs(pairs.values - origin.value) <= _TIED * abs(origin.value)
            if is_tied.any():
                # The eigenvalue is defective, and only the block downstream has a vector for it.
                factors[:] = 0
                factors[members], logs[members] = pairs.vector(int(is_tied.argmax()))
                continue
            term_logs = term_logs - pairs.log_scales[rows]
            inflow = np.zeros(len(members), complex)
            np.add.at(inflow, rows, terms * np.exp(term_logs - term_logs.max()))
            response = self._response(block, origin.value, inflow)
            peak = abs(response).max()
            if peak > 0:
                factors[members] = response / peak
                logs[members] = pairs.log_scales + term_logs.max() + np.log(peak)

        log_moduli = _log_moduli(factors, logs)
        vector = np.exp(log_moduli - log_moduli.max() + 1j * np.angle(factors))
        if not origin.value.imag:
            vector = vector.real
        return np.asarray(vector / np.linalg.norm(vector))

    def _inflow(self, members: Array, factors: Array, logs: Array) -> tuple[Array, Array, Array]:
        """The nonzero terms of these rows of the matrix times a vector: row, factor and log."""
        if len(members) == 1:
            # There may be very many such blocks, for which SciPy's indexing would be slow.
            entries = slice(*self._matrix.indptr[members[0] : members[0] + 2])
            columns = self._matrix.indices[entries]
            values = self._matrix.data[entries]
            rows = np.zeros(len(columns), int)
        else:
            part = self._matrix[members].tocoo()
            columns = part.col
            values = part.data
            rows = part.row
        terms = values * factors[columns]
        is_nonzero = terms != 0
        return rows[is_nonzero], terms[is_nonzero], logs[columns[is_nonzero]]

    def _response(self, block: int, value: complex, inflow: Array) -> Array:
        """Solve (value - B) x = inflow, for a block B in the scaling of its eigenpairs."""
        members = self._members[block]
        if len(members) == 1:
            return np.asarray(inflow / (value - self._diagonal[members[0]]))
        scaled = rescaled(self._block(block), self._block_pairs(block).log_scales)
        return np.asarray(spsolve((value * eye_array(len(members)) - scaled).tocsc(), inflow))


def _single_entry(entry: float) -> ScaledEigenpairs:
    return ScaledEigenpairs(
        values=np.array([complex(entry)]),
        vectors=np.ones((1, 1)),
        log_scales=np.zeros(1),
        errors=np.zeros(1),
        is_reliable=np.array([True]),
        bounds=(abs(entry), abs(entry)),
    )


def _log_moduli(factors: Array, logs: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(abs(factors)) + logs)
