"""A dispersal kernel on a lattice: the share of the leavers that goes to each cell.

A plain kernel is taken at the centers of the cells. An integrated kernel is a probability density,
as in an integrodifference equation, and each cell gets its integral. The method is composite
Gauss-Legendre quadrature, as a product rule in two dimensions. Cells with a jump are found by
comparing two orders, and are subdivided. In the home cell, where a kernel may be infinite, the mesh
is graded geometrically, and the rest is extrapolated by Aitken's Δ² process.
"""

from __future__ import annotations

import math

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.parts.arithmetic import scaled_to_unit
from ecosim.parts.movement.kernels import DistanceKernel

# An integral is refined if two estimates differ by more than this share of the total. Kernels that
# are smooth in a cell agree to nearly all digits, so this picks out the jumps and poles.
_TOLERANCE = 1e-9


# The next constants trade accuracy against the time that it takes to build a model.
# The first pass spreads about this many evaluations of the kernel over all cells.
_EVALUATIONS_FOR_ALL_CELLS = 2e6
# The order of its Gauss-Legendre rule is at least this, however many cells there are.
_LOWEST_ORDER = 3
# It is at most this, however few cells there are.
_HIGHEST_ORDER = 24
# The second pass spreads about this many evaluations over the cells that the first found rough.
_EVALUATIONS_FOR_ROUGH_CELLS = 2e7
# A high order gains nothing at a jump, so rough cells get many pieces of a low order.
_ORDER_IN_ROUGH_CELLS = 2
# A rough cell has at least this many pieces along each axis, however many such cells there are.
_FEWEST_PIECES = 4
# It has at most this many. The limit is lower in a plane, where the work goes with its square.
_MOST_PIECES_BY_DIMENSIONS = {1: 20_000, 2: 200}
# The home cell is a single cell, and so can afford a higher order than the rough ones.
_ORDER_IN_HOME_CELL = 6
# The equal pieces along each axis of the home cell, before its innermost piece is halved.
_HOME_PIECES_BY_DIMENSIONS = {1: 4096, 2: 32}
# How often the innermost piece of the home cell is halved, in three estimates. Aitken's process
# needs equal steps between them.
_HALVINGS = (16, 24, 32)
# The corrections from one estimate to the next shrink by a fixed ratio, which is 1 or more if the
# integral is infinite. This close to 1, the extrapolation would be a hundred times the correction.
_HIGHEST_RATIO = 0.99

_CELL_EDGES = np.array([-0.5, 0.5])


def shares_by_offset(kernel: DistanceKernel, dimensions: int) -> Array:
    """Return the weights of a stencil, which add up to 1. In one dimension they have one row."""
    # The kernel is the same in all directions, so one quadrant is computed and then mirrored.
    if kernel.integrated:
        quadrant = _integrated_quadrant(kernel, dimensions)
    else:
        quadrant = _sampled_quadrant(kernel, dimensions)
    if not quadrant.any():
        raise ConfigurationError(
            f"{kernel.what}: the kernel reaches no other patch within a radius of "
            f"{kernel.radius:g}. On a lattice, distances are in cells."
        )
    weights = np.pad(quadrant, [(side - 1, 0) for side in quadrant.shape], "reflect")
    weights = scaled_to_unit(weights, weights.max())
    return np.asarray(weights / weights.sum())


def _quadrant_offsets(reach: int, dimensions: int) -> Array:
    """Return the offsets from 0 to `reach` down and across, in the shape (2, rows, columns)."""
    rows = reach + 1 if dimensions == 2 else 1
    return np.indices((rows, reach + 1))


def _sampled_quadrant(kernel: DistanceKernel, dimensions: int) -> Array:
    """Return the kernel at the centers of the cells within its radius, and 0 at home."""
    distances = np.hypot(*_quadrant_offsets(int(kernel.radius), dimensions))
    is_reached = (distances > 0) & (distances <= kernel.radius)
    quadrant = np.zeros(distances.shape)
    quadrant[is_reached] = kernel(distances[is_reached])
    return quadrant


def _integrated_quadrant(kernel: DistanceKernel, dimensions: int) -> Array:
    """Return the kernel's integral over each cell that its radius touches, home included."""
    offsets = _quadrant_offsets(math.ceil(kernel.radius - 0.5), dimensions)
    nearest_distances = np.hypot(*np.maximum(offsets - 0.5, 0))
    is_reached = nearest_distances <= kernel.radius
    centers = offsets[-dimensions:, is_reached]
    quadrant = np.zeros(is_reached.shape)
    quadrant[is_reached] = _integrals_over_cells(kernel, centers)
    return quadrant


def _integrals_over_cells(kernel: DistanceKernel, centers: Array) -> Array:
    """Return one integral for each of the `centers[axis, cell]`. The first cell must be home."""
    dimensions, cell_count = centers.shape
    # A narrow kernel falls steeply within a cell. It has few cells, and so gets a high order.
    affordable_order = (_EVALUATIONS_FOR_ALL_CELLS / cell_count) ** (1 / dimensions)
    order = int(np.clip(affordable_order, _LOWEST_ORDER, _HIGHEST_ORDER))
    integrals = _gauss_legendre(kernel, centers, _CELL_EDGES, order)
    integrals[0] = _integral_over_home(kernel, dimensions)

    # A cell with a jump, as at the radius, shows by how much a higher order changes it.
    change = abs(_gauss_legendre(kernel, centers, _CELL_EDGES, order + 2) - integrals)
    is_rough = change > _TOLERANCE * integrals.sum()
    is_rough[0] = False
    if is_rough.any():
        integrals[is_rough] = _integrals_over_rough_cells(kernel, centers[:, is_rough])
    return integrals


def _integrals_over_rough_cells(kernel: DistanceKernel, centers: Array) -> Array:
    """Return one integral for each of the `centers[axis, cell]`, from many small pieces."""
    dimensions, cell_count = centers.shape
    nodes_per_axis = (_EVALUATIONS_FOR_ROUGH_CELLS / cell_count) ** (1 / dimensions)
    affordable_pieces = nodes_per_axis / _ORDER_IN_ROUGH_CELLS
    pieces = int(np.clip(affordable_pieces, _FEWEST_PIECES, _MOST_PIECES_BY_DIMENSIONS[dimensions]))
    edges = np.linspace(-0.5, 0.5, pieces + 1)
    return _gauss_legendre(kernel, centers, edges, _ORDER_IN_ROUGH_CELLS)


def _integral_over_home(kernel: DistanceKernel, dimensions: int) -> float:
    """Return the integral over the leaver's own cell, or refuse a kernel that has none."""
    coarse, fine, finest = (_graded_integral(kernel, dimensions, count) for count in _HALVINGS)
    correction = finest - fine
    if abs(correction) > _TOLERANCE * finest:
        # For a power of the distance, the further corrections are a geometric series.
        ratio = correction / (fine - coarse)
        if not ratio < _HIGHEST_RATIO:
            raise ConfigurationError(
                f"{kernel.what}: the kernel rises so steeply toward distance 0 that its integral "
                "is infinite, so it is not a probability density. Leave out integrated=True, "
                "or level the kernel off."
            )
        finest += correction * ratio / (1 - ratio)
    return float(2**dimensions * finest)


def _graded_integral(kernel: DistanceKernel, dimensions: int, halvings: int) -> np.float64:
    """Return the integral from 0 to 1/2 along each axis, on pieces that shrink toward 0."""
    even_edges = np.linspace(0, 0.5, _HOME_PIECES_BY_DIMENSIONS[dimensions] + 1)[1:]
    graded_edges = even_edges[0] * 0.5 ** np.arange(halvings, 0, -1)
    edges = np.concatenate([[0], graded_edges, even_edges])
    home = np.zeros((dimensions, 1))
    return np.float64(_gauss_legendre(kernel, home, edges, _ORDER_IN_HOME_CELL)[0])


def _gauss_legendre(kernel: DistanceKernel, centers: Array, edges: Array, order: int) -> Array:
    """Return the integral around each of the `centers[axis, cell]`.

    Along each axis it is over the pieces between the `edges`, which count from the cell's center.
    """
    nodes, weights = _composite_rule(edges, order)
    squares_across = (centers[-1][:, None] + nodes) ** 2

    def integrals_along_row(squared_distances: Array) -> Array:
        distances = np.sqrt(squared_distances)
        is_within = distances <= kernel.radius
        values = np.zeros(distances.shape)
        values[is_within] = kernel(distances[is_within])
        return np.asarray(np.einsum("cn,n->c", values, weights))

    if len(centers) == 1:
        return integrals_along_row(squares_across)
    # One row of nodes at a time keeps the arrays at (cells, nodes).
    integrals = np.zeros(centers.shape[1])
    for node, weight in zip(nodes, weights, strict=True):
        squares_down = (centers[0][:, None] + node) ** 2
        integrals += weight * integrals_along_row(squares_across + squares_down)
    return integrals


def _composite_rule(edges: Array, order: int) -> tuple[Array, Array]:
    """Return the nodes and the weights of Gauss-Legendre rules on the pieces between the edges."""
    # An odd order has a node in the middle, where the kernel of the home cell may be infinite.
    even_order = order + order % 2
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(even_order)
    half_widths = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half_widths * (unit_nodes + 1)
    weights = half_widths * unit_weights
    return nodes.ravel(), weights.ravel()
