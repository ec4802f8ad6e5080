"""Statistics of maps: Moran's I (Moran 1950), synchrony, and phase singularities.

A map has the shape of its landscape, and `frames` are successive maps. Only the habitat counts.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.landscapes.lattice import Lattice

# A map is uniform if its values differ by less than this share of the largest. Rounding alone
# leaves differences of about 1e-16 in each step.
UNIFORM = 1e-12
# A patch does not change if the standard deviation of its log density is under this.
CONSTANT = 1e-9
# A patch has no phase if the variance of its log density is under this, a swing of 0.1%.
_LEAST_VARIANCE = 1e-6
# Nor has a patch a phase if it merely alternates, with an autocorrelation from step to step under
# this. An exact cycle of two steps has -1.
_ALTERNATING = -0.7
# Even a lenient search gives no phase under this, which is a cycle of 2.1 steps.
_ONLY_ALTERNATING = -0.99
# Each picks, for every corner where four cells meet, one of those cells. They go around in order.
_CELLS_AROUND_CORNERS = (
    np.s_[..., :-1, :-1],
    np.s_[..., :-1, 1:],
    np.s_[..., 1:, 1:],
    np.s_[..., 1:, :-1],
)


def logarithm(densities: Array) -> Array:
    """Return log densities. Zeros count as the lowest density seen, so that no unit matters.

    They count as half of the highest at most, or a map of presence and absence would be uniform.
    """
    if densities.min() < 0:
        raise ConfigurationError("This measure takes logarithms, but a density is negative.")
    lowest = np.min(densities, where=densities > 0, initial=densities.max() / 2 or 1.0)
    return np.log(np.maximum(densities, lowest))


def autocorrelation(landscape: Landscape, values: Array) -> float:
    """Return Moran's I of one map, or NaN if it is uniform or no patch has a neighbor."""
    habitat = habitat_of(landscape)
    deviations = _deviations(landscape, values)
    sum_over_neighbors = landscape._neighbor_route()
    own_weight = 0.0
    if isinstance(landscape, Lattice):
        # Across the joined edges of a single row, each cell is its own neighbor. That is no pair.
        impulse = np.zeros(landscape.shape)
        impulse.flat[0] = 1
        own_weight = sum_over_neighbors(impulse).flat[0]
    total_weight = (habitat * (sum_over_neighbors(1.0 * habitat) - own_weight)).sum()
    if not deviations.any() or not total_weight:
        return math.nan
    cross_products = (deviations * (sum_over_neighbors(deviations) - own_weight * deviations)).sum()
    return float(habitat.sum() / total_weight * cross_products / (deviations**2).sum())


def mean_correlation(landscape: Landscape, frames: Array) -> float:
    """Return the correlation over time of two patches, averaged over all pairs that change."""
    series = frames[:, habitat_of(landscape)]
    deviations = series.std(axis=0)
    changes = deviations > CONSTANT
    count = int(changes.sum())
    if count < 2:
        return math.nan
    z_scores = (series - series.mean(axis=0))[:, changes] / deviations[changes]
    # The variance of a sum of z-scores is the sum of their whole matrix of correlations.
    sum_of_matrix = (z_scores.sum(axis=1) ** 2).mean()
    return float((sum_of_matrix - count) / (count * (count - 1)))


def phase_singularities(lattice: Lattice, logs: Array, moments: list[int]) -> Array:
    """Return `[moment, row, column]`: the turns that the phase makes around each corner.

    `logs[step, row, column]` are log densities, and `moments` are some of those steps. A corner is
    where four cells meet. Its number is 1 or -1 at the core of a spiral, and otherwise 0.
    """
    turns, has_phase = _turns(lattice, logs, moments)
    return np.where(has_phase, turns, 0)


def cores_with_holes(lattice: Lattice, logs: Array, moment: int, *, lenient: bool = False) -> Array:
    """Return the `phase_singularities` of one moment, with those in enclosed cells without a phase.

    A spiral may turn about a cell that rests, or about a hole in the habitat. The turns around such
    a hole are the sum of those at its corners, whatever phases its cells are given. If `lenient`,
    tiny swings and cycles of little over two steps have a phase too.
    """
    (turns,), has_phase = _turns(lattice, logs, [moment], lenient=lenient)
    charges = np.where(has_phase, turns, 0)
    is_torus = lattice.boundary == "periodic"
    if is_torus:
        # A hole across the joined edges is whole in one of these copies.
        turns = np.tile(turns, (3, 3))
        has_phase = np.tile(has_phase, (3, 3))
    else:
        # The corners along the edge lie between two cells, which may close a hole.
        turns = np.pad(turns, 1)
        cells = np.pad(_has_phase(lattice, logs, lenient=lenient), 1, mode="edge")
        has_phase = np.all([cells[cell] for cell in _CELLS_AROUND_CORNERS], axis=0)
    holes, _ = ndimage.label(~has_phase)
    for number, box in enumerate(ndimage.find_objects(holes), start=1):
        if all(
            span.start > 0 and span.stop < side for span, side in zip(box, holes.shape, strict=True)
        ):
            is_hole = holes[box] == number
            corners = np.argwhere(is_hole)
            middle = corners[np.linalg.norm(corners - corners.mean(axis=0), axis=1).argmin()]
            middle += [span.start - (0 if is_torus else 1) for span in box]
            charges[tuple(middle % charges.shape)] = turns[box][is_hole].sum()
    return charges


def _has_phase(lattice: Lattice, logs: Array, *, lenient: bool) -> Array:
    """Mark the cells that swing widely and slowly enough to have a phase."""
    swings = logs - logs.mean(axis=0)
    variance = (swings**2).mean(axis=0)
    autocovariance = (swings[1:] * swings[:-1]).mean(axis=0)
    is_wide = variance > (CONSTANT**2 if lenient else _LEAST_VARIANCE)
    is_slow = autocovariance > (_ONLY_ALTERNATING if lenient else _ALTERNATING) * variance
    return np.asarray(is_wide & is_slow & habitat_of(lattice))


def _turns(
    lattice: Lattice, logs: Array, moments: list[int], *, lenient: bool = False
) -> tuple[Array, Array]:
    """Return the turns around all corners, and whether the four cells of each have a phase."""
    phases = _phases(logs - logs.mean(axis=0), moments)
    has_phase = _has_phase(lattice, logs, lenient=lenient)
    if lattice.boundary == "periodic":
        # Cells also meet across the joined edges.
        phases = np.pad(phases, [(0, 0), (0, 1), (0, 1)], mode="wrap")
        has_phase = np.pad(has_phase, (0, 1), mode="wrap")

    # Between neighbors a phase changes by less than half a turn, unless it wraps around.
    next_cells = _CELLS_AROUND_CORNERS[1:] + _CELLS_AROUND_CORNERS[:1]
    turns = sum(
        np.rint((phases[cell] - phases[next_cell]) / (2 * np.pi))
        for cell, next_cell in zip(_CELLS_AROUND_CORNERS, next_cells, strict=True)
    )
    all_have_phase = np.all([has_phase[cell] for cell in _CELLS_AROUND_CORNERS], axis=0)
    return np.asarray(turns, int), all_have_phase


def _phases(swings: Array, moments: list[int]) -> Array:
    """Return the phase of each cell's analytic signal at these moments."""
    # The Hilbert transform turns each wave by a quarter. As a matrix, it gives just these moments.
    steps = len(swings)
    hilbert = np.fft.irfft(-1j * np.fft.rfft(np.eye(steps), axis=0), steps, axis=0)
    turned = np.einsum("mt,trc->mrc", hilbert[moments], swings)
    return np.asarray(np.arctan2(turned, swings[moments]))


def habitat_of(landscape: Landscape) -> Array:
    """Return the mask of the cells that are patches."""
    return np.ones(landscape.shape, bool) if landscape.habitat is None else landscape.habitat


def _deviations(landscape: Landscape, values: Array) -> Array:
    """Return the deviations from a map's mean, in units of its largest value."""
    habitat = habitat_of(landscape)
    scaled = values[habitat] / (abs(values[habitat]).max() or 1)
    deviations = np.zeros(values.shape)
    if np.ptp(scaled) > UNIFORM:
        deviations[habitat] = scaled - scaled.mean()
    return deviations
