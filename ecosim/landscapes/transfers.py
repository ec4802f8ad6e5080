"""Linear maps that carry individuals from patch to patch.

They only add non-negative shares. So no density turns negative, and a patch that nothing reaches
stays exactly empty, which a Fourier transform could not promise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecosim.values import Array


@dataclass(frozen=True, eq=False)
class Stencil:
    """Sends the share `weights[i, j]` of each cell to the cell at that offset from the center.

    `edge` is a lattice's boundary. Only the four and the eight nearest neighbors can reflect.
    """

    shape: tuple[int, int]
    weights: Array
    edge: str
    neighbors: int = 0

    def __call__(self, sent: Array) -> Array:
        rows, columns = self.shape
        high, wide = (side // 2 for side in self.weights.shape)
        margins = ((high, high), (wide, wide))
        padded = np.pad(sent, margins, "wrap") if self.edge == "periodic" else np.pad(sent, margins)
        arrived = self._reflected * sent if self.edge == "reflecting" else np.zeros(self.shape)
        for (i, j), share in self.offsets():
            arrived += share * padded[high + i : high + i + rows, wide + j : wide + j + columns]
        return arrived

    def offsets(self) -> list[tuple[tuple[int, int], float]]:
        """Where a cell's arrivals come from, relative to it, and which share of each place."""
        high, wide = (side // 2 for side in self.weights.shape)
        places = np.argwhere(self.weights).tolist()
        return [((high - i, wide - j), float(self.weights[i, j])) for i, j in places]

    def reversed(self) -> Stencil:
        if self.neighbors:
            return self
        return Stencil(self.shape, self.weights[::-1, ::-1].copy(), self.edge)

    def share_beyond_edge(self) -> Array:
        """The share of each cell's leavers that head off the lattice."""
        if self.edge == "periodic":
            return np.zeros(self.shape)
        outside = []
        for length, side in zip(self.shape, self.weights.shape, strict=True):
            target = np.arange(length)[:, None] + np.arange(side) - side // 2
            outside.append(((target < 0) | (target >= length)).astype(float))
        by_row, by_column = outside
        in_rows = np.einsum("ri,ij->rj", 1 - by_row, self.weights)
        off_rows = np.einsum("ri,ij->r", by_row, self.weights)
        return off_rows[:, None] + np.einsum("rj,cj->rc", in_rows, by_column)

    @cached_property
    def _reflected(self) -> Array:
        return self.share_beyond_edge()


@dataclass(frozen=True, eq=False)
class Links:
    """Sends the share `matrix[i, j]` of patch j to patch i. The matrix is in CSR form."""

    matrix: Any

    @property
    def shape(self) -> tuple[int]:
        return (self.matrix.shape[0],)

    def __call__(self, sent: Array) -> Array:
        return self.matrix @ sent

    def reversed(self) -> Links:
        return Links(self.matrix.T.tocsr())


@dataclass(frozen=True, eq=False)
class Transfer:
    """Where the leavers of each patch go: along `route`, back home (`stay`), or nowhere (`lost`).

    With no route, as in a single patch, all of them stay.
    """

    route: Stencil | Links | None = None
    stay: Array | None = None
    lost: Array | None = None
    habitat: Array | None = None

    def spread(self, leavers: Any) -> Any:
        """How many settle in each patch."""
        return self._along(self.route, leavers)

    def survey(self, quality: Any) -> Any:
        """The sum of `quality` over each patch's destinations, weighted by their shares."""
        return self._along(self._way_back, quality)

    def edge(self, quality: Any) -> Any:
        """`quality`, weighted by the share of each patch's leavers that are lost."""
        return 0.0 if self.lost is None else self._fixed(self.lost) * quality

    @cached_property
    def _way_back(self) -> Stencil | Links | None:
        return self.route and self.route.reversed()

    def _along(self, route: Stencil | Links | None, values: Any) -> Any:
        if route is None:
            return values
        values = self._confined(values)
        moved = self._move(route, values)
        return moved if self.stay is None else moved + self._fixed(self.stay) * values

    def _confined(self, values: Any) -> Any:
        return values if self.habitat is None else np.where(self._fixed(self.habitat), values, 0.0)

    def _move(self, route: Stencil | Links, values: Any) -> Any:
        return route(values)

    def _fixed(self, array: Array) -> Any:
        return array
