"""Statistics of maps: Moran's I (Moran 1950), the radial power spectrum, and phase singularities.

A map has the shape of its landscape, and `frames` are successive maps. Only the habitat counts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.fft import dctn
from scipy.optimize import least_squares
from scipy.signal import correlate
from scipy.special import betainc

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.landscapes.lattice import Lattice

# A map is uniform if its values differ by less than this share of the largest. Rounding alone
# leaves differences of about 1e-16 in each step.
_UNIFORM = 1e-12
# A patch does not change if the standard deviation of its log density is under this.
_CONSTANT = 1e-9
# A patch has no phase if the variance of its log density is under this, a swing of 0.1%.
_LEAST_VARIANCE = 1e-6
# Nor has a patch a phase if it merely alternates, with an autocorrelation from step to step under
# this. An exact cycle of two steps has -1.
_ALTERNATING = -0.7
# About this share of maps of white noise have a ring that is taken to be beyond chance.
_CHANCE = 0.01
# A map repeats itself if it does so within this share of its range, which allows for its edges.
_REPEATS = 0.3
# A wave with this share of the greatest power is as strong, but for the part cut off at an edge.
_EQUAL_POWER = 0.8
# The first overtone of a square grid is shorter than its spacing by the factor √2, just above this.
_OVERTONE = 1.3
# The next crest may lie this share of a wavelength off. In a hexagonal array it is 0.15 farther.
_CREST_SHIFT = 0.25
# A shifted map must keep this share of its overlap, as it does with a wave and a half.
_LEAST_OVERLAP = 1 / 3
# From trough to crest, the correlation must rise by this much. Stripes give 2, and waves that run
# in all directions about 0.5.
_LEAST_RISE = 0.1
# A wave repeats if it fits into the map this many times.
FEWEST_WAVES = 1.5
# A map has straight stripes if one plane wave explains this share of its variance. Each of two
# crossed waves explains half, and a square wave's fundamental 0.81.
_STRIPED = 0.6
# A ring's wavelength stands if that of the stripes is within this share of it.
_SAME_LENGTH = 0.02
# To bound its cost, the fit of a plane wave takes at most this many cells.
_FITTED_CELLS = 4000
# A hedgerow cannot show which way stripes cross it. This slight cost of a wavenumber, beside a
# misfit of at most 1, picks the waves that run along it.
_WAVENUMBER_COST = 1e-3
# Each picks, for every corner where four cells meet, one of those cells. They go around in order.
_CELLS_AROUND_CORNERS = (
    np.s_[..., :-1, :-1],
    np.s_[..., :-1, 1:],
    np.s_[..., 1:, 1:],
    np.s_[..., 1:, :-1],
)


@dataclass(frozen=True, order=True)
class Ring:
    """The waves of one length, in all directions."""

    #: Their share of the power.
    share: float
    wavelength: float
    #: Whether white noise would hardly give any ring as much.
    is_beyond_chance: bool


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
    habitat = _habitat(landscape)
    deviations = _deviations(landscape, values[None])[0]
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


def dominant_wavelength(lattice: Lattice, frames: Array) -> float:
    """Return the wavelength in cells of the `strongest_waves`, or NaN if the maps are uniform."""
    ring = strongest_waves(lattice, frames)
    return ring.wavelength if ring else math.nan


def strongest_waves(lattice: Lattice, frames: Array) -> Ring | None:
    """Return the ring of equal wavenumbers that has the most power, unless the maps are uniform.

    Between edges, half a wave fits as well as a whole one. The cosine transform has those waves,
    and is taken if it gathers more of the power in one ring.
    """
    deviations = _deviations(lattice, frames)
    if not deviations.any():
        return None
    axes = range(1, frames.ndim)
    side = max(lattice.shape)
    whole_waves = [np.fft.fftfreq(cells) for cells in lattice.shape]
    rings = [_strongest_ring(np.fft.fftn(deviations, axes=axes), whole_waves, side)]
    if lattice.boundary != "periodic":
        half_waves = [np.arange(cells) / (2 * cells) for cells in lattice.shape]
        spectra = dctn(deviations, axes=axes, norm="ortho")
        rings.append(_strongest_ring(spectra, half_waves, 2 * side))
    strongest = max(rings)
    # The overtones of narrow spots or stripes are as strong as their spacing, and more numerous.
    spacing = _regular_spacing(deviations[-1])
    if spacing > _OVERTONE * strongest.wavelength:
        return Ring(strongest.share, spacing, is_beyond_chance=True)
    # The edges of the habitat spread a wave over many rings, which biases the strongest of them.
    if lattice.boundary != "periodic" or lattice.habitat is not None:
        stripes = _length_of_stripes(_habitat(lattice), deviations[-1])
        if abs(stripes / strongest.wavelength - 1) > _SAME_LENGTH:
            return replace(strongest, wavelength=stripes)
    return strongest


def _strongest_ring(spectra: Array, along_axes: list[Array], side: int) -> Ring:
    """Return the ring with the most power. Rings are 1 / `side` wide in frequency."""
    power = (abs(spectra) ** 2).sum(axis=0).ravel()
    frequencies = np.linalg.norm(np.meshgrid(*along_axes, indexing="ij"), axis=0).ravel()
    rings = np.rint(frequencies * side).astype(int)
    ring_powers = np.bincount(rings, power)
    inside = rings == ring_powers.argmax()
    frequency = np.average(frequencies[inside], weights=power[inside])
    share = power[inside].sum() / power.sum()
    # In white noise, the share of some of the terms has a beta distribution.
    chance = betainc((~inside).sum() / 2, inside.sum() / 2, max(1 - share, 0))
    # A single line has waves of every length, all equally strong.
    stands_out = np.median(ring_powers) < _EQUAL_POWER * ring_powers.max()
    is_beyond_chance = bool(stands_out and chance * rings.max() < _CHANCE)
    return Ring(float(share), float(1 / frequency), is_beyond_chance)


def _length_of_stripes(habitat: Array, deviations: Array) -> float:
    """Return the length of the plane wave that fits the habitat's cells best, by least squares.

    It is NaN unless that wave explains most of the map, and repeats within the habitat.
    """
    if not deviations.any():
        return math.nan
    cells = np.argwhere(habitat)
    if len(cells) > _FITTED_CELLS:
        cells = np.random.default_rng(0).choice(cells, _FITTED_CELLS, replace=False)
    values = deviations[tuple(cells.T)] / (deviations[habitat].std() * math.sqrt(len(cells)))

    def misfits(frequencies: Array) -> Array:
        phases = 2 * np.pi * cells @ frequencies
        terms = np.column_stack([np.ones(len(cells)), np.cos(phases), np.sin(phases)])
        fitted = terms @ np.linalg.lstsq(terms, values, rcond=None)[0]
        return np.append(values - fitted, _WAVENUMBER_COST * frequencies)

    peak = np.unravel_index(abs(np.fft.fftn(deviations)).argmax(), deviations.shape)
    start = [np.fft.fftfreq(side)[index] for side, index in zip(habitat.shape, peak, strict=True)]
    fit = least_squares(misfits, start, x_scale=1 / np.array(habitat.shape))
    is_striped = fit.fun @ fit.fun < (1 - _STRIPED) * (values @ values)
    if not is_striped or np.ptp(cells @ fit.x) < FEWEST_WAVES:
        return math.nan
    return float(1 / np.linalg.norm(fit.x))


def _regular_spacing(deviations: Array) -> float:
    """Return the cells after which a map repeats along an axis, if no wave is stronger, or 0."""
    greatest_power = abs(np.fft.fftn(deviations)).max() ** 2
    for axis, cells in enumerate(deviations.shape):
        profile = np.moveaxis(deviations, axis, 0).reshape(cells, -1).sum(axis=1)
        for shift in range(2, cells // 2 + 1):
            if abs(profile[shift:] - profile[:-shift]).max() < _REPEATS * np.ptp(profile):
                amplitude = profile @ np.exp(2j * np.pi * np.arange(cells) / shift)
                if abs(amplitude) ** 2 > _EQUAL_POWER * greatest_power:
                    return float(shift)
    return 0.0


def recurs(lattice: Lattice, values: Array, wavelength: float) -> bool:
    """Tell whether a map is more like itself a wavelength on than halfway, in some direction."""
    habitat = 1.0 * _habitat(lattice)
    deviations = _deviations(lattice, values[None])[0]
    # These arrays have an entry for each shift of the map, with no shift at the center.
    pairs = np.rint(correlate(habitat, habitat))
    variance = (deviations**2).sum() / habitat.sum()
    correlations = correlate(deviations, deviations) / np.maximum(pairs, 1) / variance
    center = np.array(lattice.shape) - 1
    # Any shift at all leaves few pairs in a fragmented habitat, so the best one is the measure.
    pairs[tuple(center)] = 0
    shifts = np.argwhere(pairs >= _LEAST_OVERLAP * pairs.max()) - center
    misfits = abs(np.linalg.norm(shifts, axis=1) - wavelength)
    shifts = shifts[misfits <= max(_CREST_SHIFT * wavelength, 1)]
    at_crests = correlations[tuple((center + shifts).T)]
    at_troughs = correlations[tuple((center + shifts // 2).T)]
    return bool((at_crests - at_troughs > _LEAST_RISE).any())


def mean_correlation(landscape: Landscape, frames: Array) -> float:
    """Return the correlation over time of two patches, averaged over all pairs that change."""
    series = frames[:, _habitat(landscape)]
    deviations = series.std(axis=0)
    changes = deviations > _CONSTANT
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


def cores_with_holes(lattice: Lattice, logs: Array, moment: int) -> Array:
    """Return the `phase_singularities` of one moment, with those in enclosed cells without a phase.

    A spiral may turn about a cell that rests, or about a hole in the habitat. The turns around such
    a hole are the sum of those at its corners, whatever phases its cells are given.
    """
    (turns,), has_phase = _turns(lattice, logs, [moment])
    charges = np.where(has_phase, turns, 0)
    holes, _ = ndimage.label(~has_phase)
    for number, box in enumerate(ndimage.find_objects(holes), start=1):
        if all(
            span.start > 0 and span.stop < side for span, side in zip(box, holes.shape, strict=True)
        ):
            corners = np.argwhere(holes == number)
            middle = corners[np.linalg.norm(corners - corners.mean(axis=0), axis=1).argmin()]
            charges[tuple(middle)] = turns[holes == number].sum()
    return charges


def _turns(lattice: Lattice, logs: Array, moments: list[int]) -> tuple[Array, Array]:
    """Return the turns around all corners, and whether the four cells of each have a phase."""
    swings = logs - logs.mean(axis=0)
    phases = _phases(swings, moments)
    variance = (swings**2).mean(axis=0)
    autocovariance = (swings[1:] * swings[:-1]).mean(axis=0)
    has_phase = (variance > _LEAST_VARIANCE) & (autocovariance > _ALTERNATING * variance)
    has_phase &= _habitat(lattice)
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


def _habitat(landscape: Landscape) -> Array:
    return np.ones(landscape.shape, bool) if landscape.habitat is None else landscape.habitat


def _deviations(landscape: Landscape, frames: Array) -> Array:
    """Return the deviations from each frame's mean, in units of the largest value."""
    habitat = _habitat(landscape)
    values = frames[:, habitat] / (abs(frames[:, habitat]).max() or 1)
    deviations = np.zeros(frames.shape)
    if np.ptp(values, axis=1).max() > _UNIFORM:
        deviations[:, habitat] = values - values.mean(axis=1, keepdims=True)
    return deviations
