"""A landscape as a Mesa space. Mesa's cells are (x, y) with the origin at the bottom left."""

from __future__ import annotations

import operator
from random import Random
from typing import Any

import networkx as nx
from mesa import discrete_space
from mesa.discrete_space import OrthogonalMooreGrid, OrthogonalVonNeumannGrid, PropertyLayer

from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array
from ecosim.model import mesa_compat
from ecosim.parts.ground import Ground
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.landscapes.lattice import Lattice

_BYTES_PER_CELL = 1500


class Cell(discrete_space.Cell):
    """A cell that is pickled as its place in its space."""

    __slots__ = ("_space",)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return operator.getitem, (self._space, self.coordinate)  # type: ignore[attr-defined]


class _Rebuilt:
    """A space that is pickled as a recipe, plus the agents and layers that users put into it."""

    _recipe: tuple[Any, ...]

    def __reduce_ex__(self, protocol: Any) -> Any:
        cells: Any = self
        added = {
            name: layer.data
            for name, layer in mesa_compat.layers(self).items()
            if not isinstance(layer, mesa_compat.LiveLayer) and name != "empty"
        }
        contents = [(cell.coordinate, cell.agents, cell.properties) for cell in cells]
        return build_space, self._recipe, (added, contents)

    def __setstate__(self, state: Any) -> None:
        space: Any = self
        added, contents = state
        for name, data in added.items():
            space.add_property_layer(PropertyLayer.from_data(name, data))
        for coordinate, agents, properties in contents:
            space[coordinate].properties = properties
            for agent in agents:
                space[coordinate].add_agent(agent)


class VonNeumannSpace(_Rebuilt, OrthogonalVonNeumannGrid):  # type: ignore[type-arg]
    pass


class MooreSpace(_Rebuilt, OrthogonalMooreGrid):  # type: ignore[type-arg]
    pass


class NetworkSpace(_Rebuilt, discrete_space.Network):
    pass


def build_space(landscape: Landscape, names: tuple[str, ...], state: Array, random: Random) -> Any:
    """The space of a landscape. On a lattice each population is a live layer of `state`."""
    ground = Ground(landscape)
    require_memory(
        _BYTES_PER_CELL * ground.size,
        f"A Mesa grid of {ground.size:,} cells",
        "Use model.patch(row, column) or model.density(name), which need no grid.",
    )
    if isinstance(landscape, Lattice):
        space = _grid(landscape, names, state, random)
    elif landscape.shape:
        space = _network(ground, random)
    else:
        space = _grid(Lattice((1, 1)), names, state, random)
    space._recipe = (landscape, names, state, random)
    for cell in space:
        cell._space = space
    return space


def coordinate(ground: Ground, position: int) -> Any:
    """Mesa's name for the cell of the patch at `position`."""
    if isinstance(ground.landscape, Lattice):
        row, column = divmod(position, ground.layout[-1])
        return column, ground.size // ground.layout[-1] - 1 - row
    return ground.label(position) if ground.landscape.shape else (0, 0)


def position_of(ground: Ground, cell: discrete_space.Cell) -> int:
    place: Any = cell.coordinate
    if isinstance(ground.landscape, Lattice):
        x, y = place
        place = (ground.layout[0] - 1 - y, x) if len(ground.layout) == 2 else x
    return ground.locate("model.patch", place) if ground.landscape.shape else 0


def _grid(lattice: Lattice, names: tuple[str, ...], state: Array, random: Random) -> Any:
    kind = MooreSpace if lattice.neighborhood == "moore" else VonNeumannSpace
    # A line is a grid of one row.
    plane = (1, *lattice.shape)[-2:]
    grid: Any = kind(
        plane[::-1], torus=lattice.boundary == "periodic", random=random, cell_klass=Cell
    )
    if len(lattice.shape) == 1:
        mesa_compat.remove_loops(grid)
    if lattice.habitat is not None:
        habitat = lattice.habitat.reshape(plane)[::-1].T
        mesa_compat.remove_cells(grid, lambda place: habitat[place])
        grid.empty.data[~habitat] = False
    for name, density in zip(names, state, strict=False):
        # Mesa makes each layer an attribute of the cells, where it must not hide their own.
        while hasattr(grid.cell_klass, name):
            name += "_density"
        grid.add_property_layer(mesa_compat.LiveLayer(name, density.reshape(plane)[::-1].T))
    mesa_compat.release(grid)
    return grid


def _network(ground: Ground, random: Random) -> Any:
    graph: Any = nx.DiGraph()
    graph.add_nodes_from(map(ground.label, range(ground.size)))
    for position in range(ground.size):
        here = ground.label(position)
        graph.add_edges_from((here, ground.label(to)) for to in ground.neighbors(position))
    places = getattr(ground.landscape, "coordinates", None)
    layout = None if places is None else dict(zip(graph, places, strict=True))
    space = NetworkSpace(
        graph, random=random, cell_klass=Cell, **mesa_compat.network_options(layout)
    )
    mesa_compat.release(space)
    return space
