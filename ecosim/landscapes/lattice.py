"""A rectangle of square patches."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ecosim.errors import ConfigurationError, check_choice, check_count
from ecosim.landscapes.base import Landscape, kernel_weights
from ecosim.landscapes.transfers import Stencil, Transfer
from ecosim.machine import require_memory
from ecosim.values import Array, read_only

_NEIGHBORHOODS = {
    "von_neumann": np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
    "moore": np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]]),
}


class Lattice(Landscape):
    """Patches in rows and columns, always `[row, column]`, with row 0 at the top.

    `neighborhood` is "von_neumann" (4 neighbors) or "moore" (8). At a "reflecting" boundary
    would-be leavers stay in their own patch, at an "absorbing" one they are lost, and a "periodic"
    one joins opposite edges. `habitat` is a boolean mask. Its edge acts like the boundary, and
    reflects on a periodic lattice.
    """

    shape: tuple[int, int]
    neighborhood: str
    boundary: str

    def __init__(
        self,
        shape: tuple[int, int],
        neighborhood: str = "von_neumann",
        boundary: str = "reflecting",
        habitat: Any = None,
    ) -> None:
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 2:
            raise ConfigurationError(
                f"Lattice: shape must be (rows, columns), such as (51, 51), not {shape!r}."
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

    def _locate(self, what: str, patch: Any) -> int:
        rows, columns = self.shape
        pair = isinstance(patch, tuple) and len(patch) == 2
        if not (pair and all(isinstance(each, numbers.Integral) for each in patch)):
            raise ConfigurationError(f"{what}: a patch is (row, column), not {patch!r}.")
        row, column = map(int, patch)
        if not (0 <= row < rows and 0 <= column < columns):
            raise ConfigurationError(f"{what}: patch {(row, column)} {self._off}")
        if self.habitat is not None and not self.habitat[row, column]:
            raise ConfigurationError(f"{what}: cell {(row, column)} is not habitat.")
        return row * columns + column

    @property
    def _off(self) -> str:
        rows, columns = self.shape
        return f"is off the lattice, whose rows are 0 to {rows - 1} and columns 0 to {columns - 1}."

    def _label(self, position: int) -> Any:
        return divmod(position, self.shape[1])

    def _neighbors(self, position: int) -> list[int]:
        rows, columns = self.shape
        found = []
        for offset in np.argwhere(_NEIGHBORHOODS[self.neighborhood]).tolist():
            row, column = (
                at + by - 1 for at, by in zip(self._label(position), offset, strict=True)
            )
            if self.boundary == "periodic":
                row, column = row % rows, column % columns
            inside = 0 <= row < rows and 0 <= column < columns
            if inside and (self.habitat is None or self.habitat[row, column]):
                found.append(row * columns + column)
        return [other for other in dict.fromkeys(found) if other != position]

    def _mark(self, what: str, where: Any) -> Array:
        mask = np.zeros(self.shape, dtype=bool)
        for index in _pieces(what, where):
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
        return sum(int(np.count_nonzero(mask != np.roll(mask, 1, axis))) for axis in (0, 1))

    def _fragments(self, mask: Array) -> int:
        import networkx as nx
        from scipy import ndimage

        structure = _NEIGHBORHOODS[self.neighborhood]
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
        structure = _NEIGHBORHOODS[self.neighborhood]
        count = int(structure.sum())
        return self._bounded(Stencil(self.shape, structure / count, self.boundary, count))

    def _route_to_others(self) -> Stencil:
        structure = _NEIGHBORHOODS[self.neighborhood]
        return Stencil(self.shape, structure / structure.sum(), self._open_edge)

    @property
    def _open_edge(self) -> str:
        return "periodic" if self.boundary == "periodic" else "absorbing"

    def _distant_transfer(self, what: str, kernel: Callable[..., Any], radius: float) -> Transfer:
        reach = int(radius)
        require_memory(
            32 * (2 * reach + 1) ** 2, f"{what}: a radius of {radius:g}", "Use a smaller radius."
        )
        if radius > 10 * max(self.shape):
            warnings.warn(
                f"{what}: the kernel reaches {radius:g} cells, far beyond the lattice. "
                "On a lattice, distances are in cells.",
                stacklevel=1,
            )
        offsets = np.arange(-reach, reach + 1)
        distances = np.hypot(offsets[:, None], offsets)
        within = (distances > 0) & (distances <= radius)
        weights = np.zeros(distances.shape)
        weights[within] = kernel_weights(what, kernel, distances[within])
        if not weights.any():
            raise ConfigurationError(
                f"{what}: the kernel reaches no other patch within a radius of {radius:g}. "
                "On a lattice, distances are in cells."
            )
        return self._bounded(Stencil(self.shape, weights / weights.sum(), self._open_edge))

    def _bounded(self, stencil: Stencil) -> Transfer:
        """Account for the leavers that head for no habitat, unless the stencil itself does."""
        blocked = (
            None if stencil.edge == self.boundary != "absorbing" else stencil.share_beyond_edge()
        )
        if self.habitat is not None:
            barren = Stencil(self.shape, stencil.weights, self._open_edge).reversed()(
                1.0 - self.habitat
            )
            blocked = barren if blocked is None else blocked + barren
        if self.boundary == "absorbing":
            return Transfer(stencil, lost=blocked, habitat=self.habitat)
        return Transfer(stencil, stay=blocked, habitat=self.habitat)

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
                f"The size of {what} depends on the landscape. Ask the refuge in model.refuges."
            )
        shape = np.maximum(shape, [np.max(end) + 1 for end in ends])
    return Lattice((int(shape[0]), int(shape[1])))


def _pieces(what: str, where: Any) -> list[Any]:
    """`where` as a list of boolean masks and of (rows, columns) indices."""
    if isinstance(where, np.ndarray) and where.dtype == bool:
        return [np.ma.filled(where, False)]
    if isinstance(where, list) and all(isinstance(row, list) for row in where):
        if where and all(isinstance(cell, bool) for row in where for cell in row):
            return [np.array(where)]
    if isinstance(where, list):
        if all(isinstance(each, tuple | slice | np.ndarray) for each in where):
            return [piece for each in where for piece in _pieces(what, each)]
    elif isinstance(where, slice | numbers.Integral) or where is Ellipsis:
        return _pieces(what, (where, slice(None)))
    elif isinstance(where, tuple) and len(where) == 2:
        if not any(isinstance(part, tuple) for part in where):
            return [tuple(slice(None) if part is Ellipsis else part for part in where)]
    raise ConfigurationError(
        f"{what}: where must be an index such as np.s_[11:13, 9:11] or (row, column), a list of "
        f"them, or a boolean mask, not {where!r:.80}."
    )


def _spell(index: tuple[Any, ...]) -> str:
    parts = [
        ":".join("" if end is None else str(end) for end in (part.start, part.stop))
        if isinstance(part, slice)
        else str(part)
        for part in index
    ]
    return f"[{', '.join(parts)}]"
