"""The dominant eigenvalue of a projection matrix, from its life cycle graph.

The graph has an arc from each stage to those that it contributes to (Caswell 2001, chapter 4). The
eigenvalues of the matrix are those of the graph's strongly connected components, and the
Perron-Frobenius theorem holds for each component. Working with them keeps exact zeros exact, which
an eigenvalue routine on the whole matrix would blur.

The Collatz-Wielandt bounds check the result. If it fails, the matrix is far from normal, as that of
a long river is. It is then rescaled by the Perron vectors from Noda's iteration.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from ecosim.basics.values import Array
from ecosim.numerics.balancing import balancing_log_scales, rescaled
from ecosim.numerics.eigenvalues import eigenvalues
from ecosim.numerics.perron import collatz_wielandt_bounds, noda

# Two components are tied if their growth rates differ by less than this share. That is far above
# rounding errors, and far below the precision of any measured rate.
_TIE = 1e-10
# The bounds confirm a growth rate if they are within this share of it, which no shown digit is.
_CONFIRMED = 1e-9


@dataclass(frozen=True)
class LifeCycle:
    """The eigenvalues and the dominant eigenvectors of a nonnegative matrix."""

    growth_rate: float
    #: The largest modulus comes first.
    eigenvalues: Array
    #: The right eigenvector, which sums to 1. It is NaN unless one component sets a positive rate.
    stable_stages: Array
    #: The left eigenvector, whose first positive entry is 1. It is NaN in the same cases.
    reproductive_values: Array
    is_irreducible: bool
    #: The index of imprimitivity of the component that sets the growth rate.
    period: int
    #: The least and the greatest factor by which a stage of that component grows in its stable
    #: distribution. The true growth rate lies between them.
    bounds: tuple[float, float]

    @property
    def error(self) -> float:
        """How far the growth rate can be from the true one."""
        return max(abs(bound - self.growth_rate) for bound in self.bounds)

    @property
    def is_confirmed(self) -> bool:
        return self.error <= _CONFIRMED * self.growth_rate


def analyze_life_cycle(matrix: Array) -> LifeCycle:
    """Analyze a matrix whose entry [i, j] is the contribution of stage j to stage i."""
    graph = nx.from_numpy_array(matrix.T, create_using=nx.DiGraph)
    components = [sorted(stages) for stages in nx.strongly_connected_components(graph)]
    life_cycle = _analyzed(matrix, graph, components)
    if life_cycle.is_confirmed:
        return life_cycle

    log_scales = np.zeros(len(matrix))
    for stages in components:
        if len(stages) > 1:
            block = csr_array(matrix[np.ix_(stages, stages)])
            log_vector = noda(block, balancing_log_scales(block)).log_vector
            log_scales[stages] = log_vector - log_vector.max()
    life_cycle = _analyzed(rescaled(csr_array(matrix), log_scales).toarray(), graph, components)
    with np.errstate(all="ignore"):
        stable_stages = life_cycle.stable_stages * np.exp(log_scales)
        log_values = np.log(life_cycle.reproductive_values) - log_scales
        values = np.exp(log_values - log_values[np.argmax(life_cycle.reproductive_values > 0)])
        return replace(
            life_cycle,
            stable_stages=stable_stages / stable_stages.sum(),
            reproductive_values=values,
        )


def _analyzed(matrix: Array, graph: nx.DiGraph, components: list[list[int]]) -> LifeCycle:
    """Do the work of `analyze_life_cycle` with LAPACK, on the matrix as it is."""
    spectra = [_spectrum(matrix[np.ix_(stages, stages)]) for stages in components]
    radii = np.array([abs(spectrum[0]) for spectrum in spectra])
    growth_rate = float(radii.max())
    dominant = components[int(radii.argmax())]

    has_tie = np.count_nonzero(radii > growth_rate * (1 - _TIE)) > 1
    if growth_rate > 0 and not has_tie:
        downstream = nx.descendants(graph, dominant[0]).union(dominant)
        upstream = nx.ancestors(graph, dominant[0]).union(dominant)
        stable_stages = _perron_vector(matrix, growth_rate, sorted(downstream))
        values = _perron_vector(matrix.T, growth_rate, sorted(upstream))
        reproductive_values = values / values[np.argmax(values > 0)]
    else:
        stable_stages = np.full(len(matrix), np.nan)
        reproductive_values = np.full(len(matrix), np.nan)

    shape = stable_stages[dominant]
    if np.isnan(shape).any():
        shape = _perron_vector(matrix, growth_rate, dominant)[dominant]
    return LifeCycle(
        growth_rate=growth_rate,
        # On a diagonal matrix, this only puts them in order.
        eigenvalues=eigenvalues(np.diag(np.concatenate(spectra))),
        stable_stages=stable_stages,
        reproductive_values=reproductive_values,
        is_irreducible=len(components) == 1,
        period=_period(graph.subgraph(dominant)),
        bounds=collatz_wielandt_bounds(shape, matrix[np.ix_(dominant, dominant)] @ shape),
    )


def _spectrum(matrix: Array) -> Array:
    """Return the eigenvalues, with the largest modulus first.

    Two stages with equal columns, such as ages with the same rates, are merged, which takes away an
    eigenvalue of exactly 0. LAPACK would scatter k of these by the k-th root of the rounding error.
    """
    size = len(matrix)
    while True:
        columns, groups = np.unique(matrix, axis=1, return_inverse=True)
        if columns.shape == matrix.shape:
            return np.pad(eigenvalues(matrix), (0, size - len(matrix)))
        is_member = np.arange(columns.shape[1])[:, None] == groups.ravel()
        matrix = is_member @ columns


def _perron_vector(matrix: Array, growth_rate: float, support: list[int]) -> Array:
    """Return the eigenvector of the growth rate, which sums to 1 and is 0 outside `support`."""
    block = matrix[np.ix_(support, support)]
    values, vectors = np.linalg.eig(block)
    entries = abs(vectors[:, np.argmin(abs(values - growth_rate))])
    # LAPACK gives the small entries few digits. Steps of the matrix make them from the large ones.
    for _ in range(len(support) - 1):
        entries = block @ entries / growth_rate
    vector = np.zeros(len(matrix))
    vector[support] = entries
    return vector / vector.sum()


def _period(component: nx.DiGraph) -> int:
    """Return the greatest common divisor of the lengths of all loops, or 0 if there is none."""
    depth = nx.single_source_shortest_path_length(component, next(iter(component)))
    # Around any loop, these differences add up to its length.
    return math.gcd(*(depth[source] + 1 - depth[target] for source, target in component.edges))
