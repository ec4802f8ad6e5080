"""Small landscapes, each with a dense matrix that says where its leavers go."""

from dataclasses import dataclass

import networkx as nx
import numpy as np

import ecosim as es


@dataclass
class Place:
    kind: str
    landscape: object
    #: True for each cell of the landscape's shape in which anything can live.
    habitat: np.ndarray
    #: `[to, from]` over the habitat: the chance that a leaver arrives.
    arrivals: np.ndarray

    @property
    def size(self):
        return len(self.arrivals)

    @property
    def loses_leavers(self):
        return not np.allclose(self.arrivals.sum(axis=0), 1)

    def as_map(self, values, outside=0.0):
        """Values over the habitat, in the landscape's shape."""
        whole = np.full(self.habitat.shape, outside)
        whole[self.habitat] = values
        return whole[()]


def one_patch(rng):
    return Place("one patch", None, np.ones((), bool), np.ones((1, 1)))


def line(rng):
    boundary = str(rng.choice(["reflecting", "absorbing", "periodic"]))
    return lattice("line", np.ones(rng.integers(3, 8), bool), boundary)


def torus(rng):
    return lattice("torus", np.ones((3, 4), bool), "periodic")


def masked(rng):
    """The mask may cut the map into islands."""
    habitat = np.ones(12, bool)
    habitat[rng.choice(12, rng.integers(1, 5), replace=False)] = False
    return lattice("masked", habitat.reshape(3, 4), str(rng.choice(["reflecting", "absorbing"])))


def river(rng):
    """Leavers go downstream, and in half of the rivers a few go upstream."""
    size = int(rng.integers(3, 12))
    upstream = rng.choice([0, 0.15])
    weights = np.eye(size, k=-1) + upstream * np.eye(size, k=1)
    graph = nx.from_numpy_array(weights.T, create_using=nx.DiGraph)
    if not upstream:
        weights[-1, -1] = 1  # Those in a patch without links stay.
    return Place("river", es.Network(graph), np.ones(size, bool), weights / weights.sum(axis=0))


def lattice(kind, habitat, boundary):
    cells = {tuple(cell): index for index, cell in enumerate(np.argwhere(habitat))}
    axes = np.eye(habitat.ndim, dtype=int)
    moves = [*axes, *-axes]
    arrivals = np.zeros((len(cells), len(cells)))
    for cell, origin in cells.items():
        for move in moves:
            target = cell + move
            if boundary == "periodic":
                target %= habitat.shape
            if tuple(target) in cells:
                arrivals[cells[tuple(target)], origin] += 1 / len(moves)
            elif boundary != "absorbing":
                arrivals[origin, origin] += 1 / len(moves)
    mask = None if habitat.all() else habitat
    return Place(
        kind, es.Lattice(habitat.shape, boundary=boundary, habitat=mask), habitat, arrivals
    )


# Many analyses take one patch only, so it comes up as often as all landscapes together.
PLACES = (one_patch,) * 4 + (line, torus, masked, river)
