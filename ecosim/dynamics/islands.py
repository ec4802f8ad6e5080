"""The parts of a landscape between which nothing moves: connected components of its routes."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap
from ecosim.parts.movement.routes import Links, Neighbors, Route, Stencil

# A stencil with more moves than this, over all cells, is taken to join them all. Listing the moves
# would take some hundred megabytes.
_MOST_MOVES = 10**7


def nested_partitions(model_map: ModelMap) -> list[Array]:
    """Return ever coarser partitions of the habitat, each as a label for every patch in it.

    In the first, each patch is on its own, and in the last, all are together. Between them are the
    islands of the populations that move least, then those of the next ones too, and so on. Labels
    count from 0.
    """
    count = int(model_map.habitat.sum())
    partitions = [np.arange(count)]
    if count == 1:
        return partitions
    routes = {node.data for node in model_map.program.nodes() if node.op == "move"}
    by_route = [_islands(route, model_map.habitat) for route in routes]
    by_route.sort(key=lambda labels: (-labels.max(), labels.tobytes()))
    for labels in [*by_route, np.zeros(count, int)]:
        joined = _joined(partitions[-1], labels)
        if joined.max() < partitions[-1].max():
            partitions.append(joined)
    return partitions


def _islands(route: Route, habitat: Array) -> Array:
    """Label the patches of the habitat by the sets that this route connects."""
    if isinstance(route, Neighbors):
        route = route.stencil
    if isinstance(route, Links):
        return _components(route.matrix[habitat][:, habitat] != 0)
    count = int(habitat.sum())
    if not isinstance(route, Stencil) or habitat.all():
        return np.zeros(count, int)
    offsets = np.argwhere(route.weights)
    if len(offsets) * count > _MOST_MOVES:
        return np.zeros(count, int)

    # Cells are numbered from 1, so that 0 is left for those outside the habitat or the lattice.
    numbers = (habitat.cumsum() * habitat).reshape(route.shape)
    padded = route.padded(numbers)
    rows, columns = route.shape
    targets = np.ravel([padded[i : i + rows, j : j + columns] for i, j in offsets])
    sources = np.tile(numbers.ravel(), len(offsets))
    is_move = (sources > 0) & (targets > 0)
    return _components(_graph(sources[is_move] - 1, targets[is_move] - 1, count))


def _joined(first: Array, second: Array) -> Array:
    """Return the finest partition that splits no set of either of these two."""
    if not second.any():
        return second
    first_count = first.max() + 1
    overlaps = _graph(first, first_count + second, first_count + second.max() + 1)
    return _components(overlaps)[first]


def _graph(sources: Array, targets: Array, size: int) -> coo_array:
    return coo_array((np.ones(len(sources), bool), (sources, targets)), shape=(size, size))


def _components(graph: coo_array) -> Array:
    return np.asarray(connected_components(graph, directed=False)[1])
