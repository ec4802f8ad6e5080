"""Routes: linear maps that add non-negative shares of some patches to others."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ecosim.basics.values import Array

# Up to this many cells, one lookup of all neighbors is faster than a slice for each.
_SMALL = 4096


class Route(ABC):
    #: Whether it needs a Fourier transform of the whole map, and so cannot go block by block.
    by_transform: ClassVar[bool] = False

    @abstractmethod
    def apply(self, sent: Array) -> Array:
        """What arrives. The last axis holds all patches of one run, and other axes other runs."""

    @abstractmethod
    def transpose(self) -> Route:
        """The route with every move reversed."""

    @cached_property
    def transposed(self) -> Route:
        return self.transpose()

    def __call__(self, sent: Array) -> Array:
        """What arrives in one run, whose patches may lie in rows and columns."""
        return self.apply(sent.reshape(-1)).reshape(sent.shape)


@dataclass(frozen=True, eq=False)
class Stencil(Route):
    """Sends the share `weights[i, j]` of each cell to the cell at that offset from the center.

    On a torus the offsets reach at most halfway around. Otherwise what crosses an edge is gone.
    """

    shape: tuple[int, int]
    weights: Array
    periodic: bool

    def apply(self, sent: Array) -> Array:
        cells = sent.reshape(*sent.shape[:-1], *self.shape)
        padded, (rows, columns) = self.padded(cells), self.shape
        arrived = np.zeros(cells.shape)
        for (i, j), share in np.ndenumerate(self.weights[::-1, ::-1]):
            if share:
                arrived += share * padded[..., i : i + rows, j : j + columns]
        return arrived.reshape(sent.shape)

    def transpose(self) -> Stencil:
        return type(self)(self.shape, self.weights[::-1, ::-1].copy(), self.periodic)

    def padded(self, cells: Array) -> Array:
        """With a margin as wide as the stencil reaches."""
        margins = [(0, 0)] * (cells.ndim - 2) + [(side // 2,) * 2 for side in self.weights.shape]
        return np.pad(cells, margins, "wrap" if self.periodic else "constant")


@dataclass(frozen=True, eq=False)
class Neighbors(Route):
    """Equal shares to the cells that the 3 by 3 mask `pattern` marks, up to a `boundary`."""

    shape: tuple[int, int]
    pattern: Array
    boundary: str

    def apply(self, sent: Array) -> Array:
        if sent.shape[-1] > _SMALL:
            arrived = self.stencil.apply(sent)
            return arrived + self._reflected * sent if self.boundary == "reflecting" else arrived
        sources, shares = self._table
        return np.add.reduce(sent.take(sources, -1) * shares, -2)

    def transpose(self) -> Neighbors:
        return self

    @cached_property
    def offsets(self) -> list[list[int]]:
        return list((np.argwhere(self.pattern) - 1).tolist())

    @cached_property
    def stencil(self) -> Stencil:
        """The same without reflection."""
        return Stencil(self.shape, self.pattern / len(self.offsets), self.boundary == "periodic")

    @cached_property
    def rim(self) -> tuple[Array, Array]:
        """The cells that have a neighbor beyond an edge, and their `sources`."""
        inner = np.zeros(self.shape, bool)
        inner[slice(1, -1) if self.pattern[0].any() else slice(None), 1:-1] = True
        cells = np.flatnonzero(~inner)
        return cells, self.sources(cells)

    def sources(self, cells: Array) -> Array:
        """`[neighbor, cell]`: where the arrivals come from, or -1 if from nowhere.

        What would leave a reflecting lattice comes back, as if from a neighbor just like home.
        """
        places = np.array(np.divmod(cells, self.shape[1])) + np.array(self.offsets)[:, :, None]
        wrapped = places % np.array(self.shape)[:, None]
        found = wrapped[:, 0] * self.shape[1] + wrapped[:, 1]
        if self.boundary == "periodic":
            return found
        beyond = cells if self.boundary == "reflecting" else -1
        return np.where((places == wrapped).all(axis=1), found, beyond)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        cells = np.arange(math.prod(self.shape))
        sources = self.sources(cells)
        shares = (sources >= 0) / len(sources)
        return np.where(sources < 0, cells, sources), shares

    @cached_property
    def _reflected(self) -> Array:
        return share_beyond_edge(self.shape, self.stencil.weights).ravel()


@dataclass(frozen=True, eq=False)
class Links(Route):
    """Sends the share `matrix[i, j]` of patch j to patch i. The matrix is in CSR form."""

    matrix: Any

    def apply(self, sent: Array) -> Array:
        arrived = self.matrix @ sent.reshape(-1, sent.shape[-1]).T
        return np.ascontiguousarray(arrived.T).reshape(sent.shape)

    def transpose(self) -> Links:
        return Links(self.matrix.T.tocsr())


def share_beyond_edge(shape: tuple[int, int], weights: Array) -> Array:
    """The share of each cell's leavers that these weights send off the lattice."""
    # For a cell at each place along an axis: the first offset that stays on it, and the last + 1.
    ends = [
        np.clip(side // 2 - np.arange(length) + [[0], [length]], 0, side)
        for length, side in zip(shape, weights.shape, strict=True)
    ]

    def outside(shares: Array, first: Array, end: Array) -> Array:
        """Sums of the tails themselves, since 1 minus the rest would lose the small ones."""
        padded = np.pad(shares, ((1, 1), (0, 0)))
        return padded.cumsum(axis=0)[first] + padded[::-1].cumsum(axis=0)[::-1][end + 1]

    off_rows = outside(weights.sum(axis=1, keepdims=True), *ends[0])
    off_columns = outside(weights.T, *ends[1])
    offsets = np.arange(len(weights))
    on_rows = (ends[0][0][:, None] <= offsets) & (offsets < ends[0][1][:, None])
    return off_rows + np.einsum("ri,ci->rc", on_rows.astype(float), off_columns)
