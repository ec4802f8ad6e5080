"""Rivers whose leading eigenvalues are known in closed form."""

import networkx as nx
import numpy as np

import ecosim as es


def river(cells, *rules, up=0.1, down=0.5, order=None, **starts):
    """A chain of cells between two that kill all arrivals. In each step, these shares move."""
    nodes = np.arange(-1, cells + 1)
    if order is not None:
        nodes = nodes[order]
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes.tolist())
    for move, share in ((-1, up), (1, down)):
        if share:
            graph.add_weighted_edges_from((cell, cell + move, share) for cell in range(cells))
    alive = ((nodes >= 0) & (nodes < cells)).astype(float)
    starts = starts or {"n": 1}
    return es.Ecosystem(
        populations=[es.Population(name, start * alive) for name, start in starts.items()],
        rules=[
            *rules,
            *(es.Dispersal(name, fraction=up + down) for name in starts),
            *(es.Exponential(name, factor=alive, name=f"{name}_ends") for name in starts),
        ],
        landscape=es.Network(graph),
    )


def retention(cells, up=0.1, down=0.5, mode=1):
    """An eigenvalue of that movement, which is a tridiagonal Toeplitz matrix."""
    return 1 - up - down + 2 * np.sqrt(up * down) * np.cos(mode * np.pi / (cells + 1))


def shares(cells):
    """The products of its leading left and right eigenvectors, with 0 at both ends."""
    products = np.sin(np.pi * np.arange(cells + 2) / (cells + 1)) ** 2
    return products / products.sum()
