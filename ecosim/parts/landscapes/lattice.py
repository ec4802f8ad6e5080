"""A rectangle of square patches, or a line of them."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ecosim.basics.errors import ConfigurationError, check_choice, check_count, warn
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array, read_only
from ecosim.parts.draws.correlation import Field, on_a_grid
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.movement.kernels import DistanceKernel, stencil
from ecosim.parts.movement.routes import Neighbors, Route, share_beyond_edge
from ecosim.parts.movement.transfers import Transfer

_NEIGHBORHOODS = {
    "von_neumann": np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
    "moore": np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]]),
}
_ALONG_A_LINE = np.array([[0, 0, 0], [1, 0, 1], [0, 0, 0]])


class Lattice(Landscape):
    """A landscape of square patches in rows and columns, or a line of patches.

    A patch is always `[row, column]`, counted from 0, with row 0 at the top. Distances are in
    cells. On a line, patches are numbered from 0, each has two neighbors, and dispersal kernels
    have one dimension.

    Parameters
    ----------
    shape : tuple of int
        `(rows, columns)`, or `(patches,)` for a line.
    neighborhood : {"von_neumann", "moore"}
        A patch's neighbors are the 4 that share a side with it, or the 8 that share a side or a
        corner.
    boundary : {"reflecting", "absorbing", "periodic"}
        What happens to individuals that would cross the edge: they stay in their own patch, they
        are lost, or they enter at the opposite edge.
    habitat : array of bool, optional
        A mask of this shape that is True in the cells that are patches. By default, all cells are.
        The edge of the habitat acts like the `boundary`, but is reflecting on a periodic lattice.

    Examples
    --------
    >>> model = es.Ecosystem(
    ...     landscape=es.Lattice((2, 3), boundary="absorbing"),
    ...     populations=[es.Population("n", {(0, 1): 100})],
    ...     rules=[es.Dispersal("n", fraction=0.4)],
    ... )
    >>> model.step()
    >>> model.density("n").round().tolist()
    [[10.0, 60.0, 10.0], [0.0, 10.0, 0.0]]
    """

    shape: tuple[int, ...]
    neighborhood: Literal["von_neumann", "moore"]
    boundary: Literal["reflecting", "absorbing", "periodic"]

    def __init__(
        self,
        shape: tuple[int, ...],
        neighborhood: Literal["von_neumann", "moore"] = "von_neumann",
        boundary: Literal["reflecting", "absorbing", "periodic"] = "reflecting",
        habitat: ArrayLike | None = None,
    ) -> None:
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) not in (1, 2):
            raise ConfigurationError(
                "Lattice: shape must be (rows, columns), such as (51, 51), or (patches,) for a "
                f"line, not {shape!r}."
            )
        boundaries = ("reflecting", "absorbing", "periodic")
        self._set(
            shape=tuple(check_count("Lattice: each side", side, 1) for side in shape),
            neighborhood=check_choice("Lattice: neighborhood", neighborhood, _NEIGHBORHOODS),
            boundary=check_choice("Lattice: boundary", boundary, boundaries),
        )
        if habitat is not None:
            mask = self._arrange("Lattice: habitat", np.ma.filled(habitat, False))
            if mask.dtype != bool:
                raise ConfigurationError(
                    f"Lattice: habitat must be True or False in each cell, not {mask.dtype}. "
                    "Compare first, as in `cover == 4`."
                )
            if not mask.any():
                raise ConfigurationError("Lattice: habitat is False everywhere; no patch is left.")
            self._set(habitat=read_only(np.array(mask, order="C")))

    @property
    def _plane(self) -> tuple[int, int]:
        """The rows and columns. A line is one row."""
        return self._size // self.shape[-1], self.shape[-1]

    @property
    def _pattern(self) -> Array:
        return _NEIGHBORHOODS[self.neighborhood] if len(self.shape) == 2 else _ALONG_A_LINE

    def _locate(self, what: str, patch: Any) -> int:
        place = patch if isinstance(patch, tuple) else (patch,)
        whole = all(isinstance(each, numbers.Integral) for each in place)
        if not whole or len(place) != len(self.shape):
            form = "(row, column)" if len(self.shape) == 2 else "its number along the line"
            raise ConfigurationError(f"{what}: a patch is {form}, not {patch!r}.")
        (rows, columns), (row, column) = self._plane, (0, *map(int, place))[-2:]
        label = (row, column) if len(place) == 2 else column
        if not (0 <= row < rows and 0 <= column < columns):
            raise ConfigurationError(f"{what}: patch {label} {self._off}")
        if self.habitat is not None and not self.habitat[label]:
            raise ConfigurationError(f"{what}: cell {label} is not habitat.")
        return row * columns + column

    @property
    def _off(self) -> str:
        rows, columns = self._plane
        if len(self.shape) == 1:
            return f"is off the line, whose patches are 0 to {columns - 1}."
        return f"is off the lattice, whose rows are 0 to {rows - 1} and columns 0 to {columns - 1}."

    def _label(self, position: int) -> Any:
        return divmod(position, self.shape[1]) if len(self.shape) == 2 else position

    def _neighbors(self, position: int) -> list[int]:
        rows, columns = self._plane
        found = []
        for down, across in (np.argwhere(self._pattern) - 1).tolist():
            row, column = position // columns + down, position % columns + across
            if self.boundary == "periodic":
                row, column = row % rows, column % columns
            inside, other = 0 <= row < rows and 0 <= column < columns, row * columns + column
            if inside and (self.habitat is None or self.habitat.flat[other]):
                found.append(other)
        return [other for other in dict.fromkeys(found) if other != position]

    def _mark(self, what: str, where: Any) -> Array:
        mask = np.zeros(self.shape, dtype=bool)
        for index in _pieces(what, where, len(self.shape)):
            if isinstance(index, np.ndarray):
                mask |= self._arrange(f"{what}: the mask", index)
                continue
            try:
                # NumPy would quietly shorten a slice that sticks out.
                for part, length in zip(index, self.shape, strict=True):
                    ends = (part.start, part.stop) if isinstance(part, slice) else ()
                    if any(abs(end or 0) > length for end in ends):
                        raise IndexError
                mask[index] = True
            except (IndexError, TypeError, ValueError):
                raise ConfigurationError(f"{what}: {_spell(index)} {self._off}") from None
        return mask

    def _perimeter(self, mask: Array) -> int:
        if self.boundary != "periodic":
            mask = np.pad(mask, 1)
        return sum(
            int(np.count_nonzero(mask != np.roll(mask, 1, axis))) for axis in range(mask.ndim)
        )

    def _fragments(self, mask: Array) -> int:
        import networkx as nx
        from scipy import ndimage

        structure, mask = self._pattern, mask.reshape(self._plane)
        labels, count = ndimage.label(mask, structure)
        if self.boundary != "periodic":
            return int(count)
        pieces = nx.empty_graph(range(1, count + 1))
        for offset in np.argwhere(structure) - 1:
            beside = np.roll(labels, offset, (0, 1))
            joined = mask & (beside > 0) & (beside != labels)
            pieces.add_edges_from(zip(labels[joined], beside[joined], strict=True))
        return int(nx.number_connected_components(pieces))

    def _transfer(self) -> Transfer:
        route = Neighbors(self._plane, self._pattern, self.boundary)
        crossing = route.stencil.weights if self.boundary == "absorbing" else None
        return replace(self._bounded(route, route.stencil, crossing), parts=self._directions)

    def _directions(self) -> list[Transfer]:
        """The movement to each neighbor by itself."""
        periodic, found = self.boundary == "periodic", []
        for place in np.argwhere(self._pattern):
            weights = np.zeros((3, 3))
            weights[tuple(place)] = 1
            route = stencil(self._plane, weights, periodic=periodic)
            found.append(self._bounded(route, route, None if periodic else weights))
        return found

    def _correlated(self, what: str, scale: float) -> Field:
        return on_a_grid(what, self._plane, scale, periodic=self.boundary == "periodic")

    def _route_to_others(self) -> Route:
        return Neighbors(self._plane, self._pattern, self.boundary).stencil

    def _distant_transfer(self, kernel: DistanceKernel) -> Transfer:
        what, radius, dimensions = kernel.what, kernel.radius, len(self.shape)
        require_memory(
            32 * (2 * int(radius) + 1) ** dimensions,
            f"{what}: a radius of {radius:g}",
            "Use a smaller radius.",
        )
        if kernel.bulk > 10 * max(self.shape):
            warn(
                f"{what}: the kernel reaches {kernel.bulk:g} cells, far beyond the lattice. "
                "On a lattice, distances are in cells."
            )
        elif dimensions == 2 and min(self.shape) == 1 < self._size:
            warn(
                f"{what}: a lattice of shape {self.shape} is a strip of a plane, so most leavers "
                f"head off its sides. For a line of patches, use Lattice(({self._size},))."
            )
        weights, periodic = kernel.on_cells(dimensions), self.boundary == "periodic"
        route = stencil(self._plane, weights, periodic=periodic)
        return self._bounded(route, route, None if periodic else weights)

    def _bounded(self, route: Route, unreflected: Route, crossing: Array | None) -> Transfer:
        """Account for leavers that head for no habitat, or by the weights `crossing` an edge."""
        blocked = None
        if crossing is not None:
            blocked = share_beyond_edge(self._plane, crossing).reshape(self.shape)
        if self.habitat is not None:
            barren = unreflected.transposed(1.0 - self.habitat)
            blocked = barren if blocked is None else blocked + barren
        if self.boundary == "absorbing":
            return Transfer(route, lost=blocked, habitat=self.habitat)
        return Transfer(route, stay=blocked, habitat=self.habitat)

    def _description(self) -> dict[str, Any]:
        return {
            "kind": "lattice",
            "shape": self.shape,
            "neighborhood": self.neighborhood,
            "boundary": self.boundary,
            "habitat": self.habitat,
        }

    def __repr__(self) -> str:
        masked = "" if self.habitat is None else f", habitat=<{self.habitat.sum()} patches>"
        return f"Lattice({self.shape}, {self.neighborhood!r}, {self.boundary!r}{masked})"


def smallest_lattice(what: str, where: Any) -> Lattice:
    """The lattice that just holds `where`, for measuring a refuge that is in no model yet."""
    if isinstance(where, np.ndarray) and where.dtype == bool and where.ndim == 1:
        return Lattice(where.shape)
    shape = np.ones(2, dtype=int)
    for index in _pieces(what, where):
        if isinstance(index, np.ndarray) and index.ndim == 2:
            shape = np.maximum(shape, index.shape)
            continue
        ends = [
            [part.start or 0, (part.stop or 0) - 1] if isinstance(part, slice) else part
            for part in index
        ]
        if len(ends) != 2 or any(np.min(end) < 0 for end in ends):
            raise ConfigurationError(
                f"The size of {what} depends on the landscape. Put it in a model, and measure "
                "the refuge in model.refuges."
            )
        shape = np.maximum(shape, [np.max(end) + 1 for end in ends])
    return Lattice((int(shape[0]), int(shape[1])))


def _pieces(what: str, where: Any, dimensions: int = 2) -> list[Any]:
    """`where` as a list of boolean masks and of indices with one part for each dimension."""
    line = dimensions == 1
    if isinstance(where, np.ndarray) and where.dtype == bool:
        return [np.ma.filled(where, False)]
    if line and isinstance(where, range | np.ndarray):
        where = np.asarray(where).tolist()
    if isinstance(where, list):
        rows = [where] if line else where
        if where and all(isinstance(row, list) for row in rows):
            if all(isinstance(cell, bool | np.bool_) for row in rows for cell in row):
                return [np.array(where)]
        if line or all(isinstance(each, tuple | slice | np.ndarray) for each in where):
            return [piece for each in where for piece in _pieces(what, each, dimensions)]
    elif isinstance(where, slice | numbers.Integral) or where is Ellipsis:
        return _pieces(what, (where, slice(None))[:dimensions], dimensions)
    elif isinstance(where, tuple) and len(where) == dimensions:
        if not any(isinstance(part, tuple) for part in where):
            return [tuple(slice(None) if part is Ellipsis else part for part in where)]
    example = "np.s_[11:13] or a patch's number" if line else "np.s_[11:13, 9:11] or (row, column)"
    raise ConfigurationError(
        f"{what}: where must be an index such as {example}, a list of them, or a boolean mask, "
        f"not {where!r:.80}."
    )


def _spell(index: tuple[Any, ...]) -> str:
    parts = [
        ":".join("" if end is None else str(end) for end in (part.start, part.stop))
        if isinstance(part, slice)
        else str(part)
        for part in index
    ]
    return f"[{', '.join(parts)}]"
