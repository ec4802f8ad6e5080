"""The wavelength of a map: the peak of its radial power spectrum, checked on parts of the map.

The edges of a habitat smear each wave over the periodogram. So the strongest plane waves are fitted
to the habitat's cells by least squares, one more at a time, and the periodogram gets only the rest.
Wave vectors are `[wave, axis]`, in cycles per cell. Powers are shares of the variance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import fftn
from scipy.signal import correlate, find_peaks

from ecosim.analysis.patterns.spatial_statistics import UNIFORM, habitat_of
from ecosim.basics.values import Array
from ecosim.parts.landscapes.lattice import Lattice

# The lengths of a map and of its parts must all agree within this share.
_ACCURACY = 0.03
# Each part has this share of the habitat. Larger parts would share the error of the whole.
_PART = 0.6
# A strip with less than this share of a wave across it hardly shows which way the waves run.
_NARROW = 1 / 3
# A peak gathers the frequencies within this share of its own. Overtones are at least 0.41 higher.
_BAND = 0.25
# Of two sets of stripes, one has this share if its amplitude is greater by a fifth.
_DOMINANT = 0.6
# These bound the cost. A dozen waves hold spots with their first overtones.
_MOST_WAVES = 12
_FITTED_CELLS = 2000
_LEAST_FITTED_POWER = 0.01
# A wave has up to four unknowns, which fewer cells would fit by chance.
_CELLS_PER_WAVE = 10
# The spacing of single cells, 50 apart, has just over this power.
_LEAST_PEAK = 0.001
# This cost of amplitudes keeps like waves from canceling each other. As a cost of frequencies, it
# picks the waves that run along a hedgerow. It is scaled by the misfit, so exact fits stay exact.
_RIDGE = 0.05
# A misfit under this share of the variance is none. It allows for a fit that has not quite ended.
_EXACT = 1e-8
# The next crest may lie this share of a wavelength off. In a hexagonal array it is 0.15 farther.
_CREST_SHIFT = 0.25
# A shifted map must keep this share of its overlap, as it does with a wave and a third.
_LEAST_OVERLAP = 0.25
# From trough to crest, the correlation must rise by this much. Stripes give 2, and waves that run
# in all directions about 0.5.
_LEAST_RISE = 0.1
# It must also rise by this over the root of the number of pairs: 3.5 standard errors of noise.
_CHANCE = 5


@dataclass(frozen=True)
class Estimate:
    """A wavelength in cells, whether the map repeats after it, and whether it does so exactly."""

    length: float
    repeats: bool = False
    is_exact: bool = False


def estimate(lattice: Lattice, values: Array, part: Array | None = None) -> Estimate:
    """Find the strongest waves that repeat, or else the strongest. A plane gives NaN.

    A `part` is a mask that stands in for the habitat.
    """
    habitat = habitat_of(lattice) if part is None else part
    is_torus = lattice.boundary == "periodic" and habitat.all() and _is_seamless(values)
    cells = np.argwhere(habitat)
    # A gradient is no wave, so a plane is fitted too. On a torus there is no room for one.
    plane = np.column_stack([np.ones(len(cells)), (cells - cells.mean(axis=0)) * (not is_torus)])
    scaled = values[habitat] / (abs(values[habitat]).max() or 1)
    deviations = np.zeros(values.shape)
    deviations[habitat] = scaled - plane @ np.linalg.lstsq(plane, scaled, rcond=None)[0]
    if deviations[habitat].std() < UNIFORM:
        return Estimate(math.nan)
    deviations /= deviations[habitat].std()
    if is_torus:
        # Only whole waves fit, and no edge smears them.
        vectors = _grid(values.shape)
        powers = abs(fftn(deviations).ravel() / len(cells)) ** 2
    else:
        vectors, powers = _spectrum(deviations, habitat, plane)
    frequencies = np.linalg.norm(vectors, axis=1)
    crests = _crests(deviations, habitat)
    # A map that is one sine wave needs no second crest.
    sine = _terms(vectors[[powers.argmax()]], cells, plane[:, :1])
    misfit = scaled - sine @ np.linalg.lstsq(sine, scaled, rcond=None)[0]
    is_sine = len(cells) > _CELLS_PER_WAVE and bool(misfit.var() < _EXACT * scaled.var())

    estimates = []
    for peak in _peaks(frequencies, powers):
        if habitat.all() and _is_tiled(values, round(1 / peak)):
            return Estimate(float(round(1 / peak)), repeats=True, is_exact=True)
        in_band = powers * (abs(frequencies / peak - 1) < _BAND)
        top = in_band.argmax()
        # If one length has most of the power, others near it are not blended in.
        is_top = np.isclose(frequencies, frequencies[top])
        is_dominant = in_band[is_top].sum() > _DOMINANT * in_band.sum()
        length = float(1 / frequencies[top]) if is_dominant else 1 / peak
        # Narrow spots have overtones that are stronger than their spacing, but do not repeat.
        is_near = np.linalg.norm(crests, axis=1) <= max((1 + _CREST_SHIFT) / peak, 2)
        is_in_phase = abs(crests @ vectors[top] - 1) <= max(_CREST_SHIFT, peak / 2)
        if is_sine or (is_near & is_in_phase).any():
            return Estimate(length, repeats=True, is_exact=is_sine)
        estimates.append(Estimate(length))
    return estimates[0] if estimates else Estimate(math.nan)


def doubt(lattice: Lattice, values: Array, whole: Estimate) -> str | None:
    """Say what speaks against the estimate for a whole map, if anything does."""
    if not whole.repeats:
        return (
            "the map does not repeat itself more than by chance, so it may have no wavelength. It "
            "may be a gradient, a single spot or noise."
        )
    if whole.is_exact:
        return None
    habitat = habitat_of(lattice)
    lengths = [whole.length]
    for axis in range(habitat.ndim):
        positions = np.indices(habitat.shape)[axis]
        low, high = np.quantile(positions[habitat], [1 - _PART, _PART])
        for part in (habitat & (positions >= low), habitat & (positions <= high)):
            if part.sum() < habitat.sum():
                # A part without any wave counts as a length of 0.
                lengths.append(np.nan_to_num(estimate(lattice, values, part).length))
        if np.ptp(lengths) > _ACCURACY * whole.length:
            return (
                f"the length of {whole.length:.3g} cells may be off by over {_ACCURACY:.0%}. The "
                f"map and parts of it give from {min(lengths):.3g} to {max(lengths):.3g}, so its "
                "waves are too few or too unlike."
            )
    if _varies_across_a_strip(habitat, values, whole.length):
        return (
            f"the habitat is under a third of a wave wide, so {whole.length:.3g} cells may be only "
            "the length along it. That is too long if the waves cross it at an angle."
        )
    return None


def _varies_across_a_strip(habitat: Array, values: Array, length: float) -> bool:
    """Tell whether the habitat is a narrow strip, whose sides do not show the same waves."""
    for axis in range(habitat.ndim):
        if habitat.ndim == 2 and habitat.sum(axis=axis).max() < _NARROW * length:
            strip = np.ma.masked_array(values, ~habitat) / abs(values[habitat]).max()
            across = strip - strip.mean(axis=axis, keepdims=True)
            return bool(across.var() > _LEAST_FITTED_POWER * strip.var())
    return False


def _spectrum(deviations: Array, habitat: Array, plane: Array) -> tuple[Array, Array]:
    """Return wave vectors and their powers: those that were fitted, and then the periodogram's."""
    cells = np.argwhere(habitat)
    cells = cells - cells.mean(axis=0)
    values = deviations[habitat]
    sample = np.random.default_rng(0).permutation(len(cells))[:_FITTED_CELLS]
    padded = tuple(2 * side for side in habitat.shape)
    grid = _grid(padded)
    # Long waves go first, or the many overtones of narrow spots would take all the places.
    preference = 1 / (0.05 + np.linalg.norm(grid, axis=1))
    waves = grid[:0]
    rest = deviations.copy()
    periodogram = abs(fftn(rest, padded)).ravel() ** 2
    for count in range(1, min(_MOST_WAVES, 1 + len(cells) // _CELLS_PER_WAVE) + 1):
        waves = np.vstack([waves, grid[(periodogram * preference).argmax()]])
        waves, amplitudes = _refined(waves, cells[sample], plane[sample], values[sample])
        terms = _terms(waves, cells, plane) * amplitudes
        rest[habitat] = values - terms.sum(axis=1)
        powers = (values @ terms[:, : 2 * count]).reshape(2, count).sum(axis=0).clip(0)
        periodogram = abs(fftn(rest, padded)).ravel() ** 2
        if 2 * periodogram.max() < _LEAST_FITTED_POWER * len(cells) ** 2:
            break
    # Cells cannot show more than half a cycle each.
    waves -= np.rint(waves)
    return np.vstack([waves, grid]), np.append(powers, periodogram / len(grid)) / len(cells)


def _grid(shape: tuple[int, ...]) -> Array:
    """Return the wave vectors of a flattened Fourier transform."""
    return np.reshape(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), (len(shape), -1)).T


def _refined(waves: Array, cells: Array, plane: Array, values: Array) -> tuple[Array, Array]:
    """Return better wave vectors and the amplitudes of their `_terms`, by Gauss-Newton steps."""
    count = len(waves)
    ridge = _RIDGE * len(cells) / 10
    terms = _terms(waves, cells, plane)
    amplitudes = _ridge_solve(terms, values, ridge, 0)
    # The first wave must converge, in case it is the only one. Later ones are refined again.
    for _ in range(8 if count == 1 else 2):
        residuals = values - terms @ amplitudes
        ridge = (_RIDGE * residuals.var() + 1e-11) * len(cells)
        slopes = terms[:, :count] * amplitudes[count : 2 * count]
        slopes -= terms[:, count : 2 * count] * amplitudes[:count]
        by_vector = (2 * np.pi * slopes[:, :, None] * cells[:, None]).reshape(len(cells), -1)
        # The sine lets a wave of two cells, the shortest there is, stay as it is.
        costly = np.append(np.sin(2 * np.pi * waves) / (2 * np.pi), amplitudes)
        change = _ridge_solve(np.hstack([by_vector, terms]), residuals, ridge, costly)
        change = change[: waves.size].reshape(waves.shape)
        # The slopes hold only while a wave gains under a third of a cycle across the habitat.
        waves = waves + change / np.maximum(1, 3 * np.ptp(cells @ change.T, axis=0))[:, None]
        terms = _terms(waves, cells, plane)
        amplitudes = _ridge_solve(terms, values, ridge, 0)
    return waves, amplitudes


def _ridge_solve(terms: Array, values: Array, ridge: float, start: Array | float) -> Array:
    """Return the x that minimizes |terms x - values|² + ridge |start + x|²."""
    normal = terms.T @ terms + ridge * np.eye(terms.shape[1])
    return np.linalg.solve(normal, terms.T @ values - ridge * start)


def _terms(waves: Array, cells: Array, plane: Array) -> Array:
    """Return `[cell, term]`: the cosines of the waves, their sines, and the terms of a plane."""
    phases = 2 * np.pi * cells @ waves.T
    return np.column_stack([np.cos(phases), np.sin(phases), plane])


def _peaks(frequencies: Array, powers: Array) -> Iterator[float]:
    """Yield the frequencies at which the radial spectrum peaks, strongest first, by mean shift."""
    # These are 3% apart, and reach from 10,000 cells to less than the shortest wave.
    edges = np.geomspace(1e-4, 1, 300)
    binned = np.histogram(frequencies, edges, weights=powers)[0]
    heights = np.convolve(binned, np.hanning(13), "same")
    tops = find_peaks(heights, height=_LEAST_PEAK)[0]
    for peak in edges[tops[np.argsort(-heights[tops])]]:
        near = abs(frequencies / peak - 1) < 2 * _BAND
        for _ in range(8):
            # The kernel has a flat top.
            kernel = np.maximum(1 - abs((frequencies[near] / peak - 1) / _BAND) ** 6, 1e-12)
            peak = np.average(frequencies[near], weights=powers[near] * kernel)
        yield float(peak)


def _crests(deviations: Array, habitat: Array) -> Array:
    """Return `[shift, axis]`: the shifts after which a map is more like itself than halfway."""
    # These arrays have an entry for each shift of the map, with no shift at the center.
    pairs = np.rint(correlate(1.0 * habitat, 1.0 * habitat, method="fft"))
    correlations = correlate(deviations, deviations, method="fft") / np.maximum(pairs, 1)
    center = np.array(habitat.shape) - 1
    # Any shift at all leaves few pairs in a fragmented habitat, so the best one is the measure.
    pairs[tuple(center)] = 0
    shifts = np.argwhere(pairs >= max(_LEAST_OVERLAP * pairs.max(), 1)) - center
    crests = tuple((center + shifts).T)
    rises = correlations[crests] - correlations[tuple((center + shifts // 2).T)]
    return np.asarray(shifts[rises > np.maximum(_LEAST_RISE, _CHANCE / np.sqrt(pairs[crests]))])


def _is_seamless(values: Array) -> bool:
    """Tell whether a map is about as smooth across its joined edges as elsewhere."""
    for axis in np.flatnonzero(np.array(values.shape) > 2):
        bends = np.roll(values, 1, axis) - 2 * values + np.roll(values, -1, axis)
        bends = np.moveaxis(bends**2, axis, 0).reshape(values.shape[axis], -1).sum(axis=1)
        if max(bends[0], bends[-1]) > 2 * bends[1:-1].max():
            return False
    return True


def _is_tiled(values: Array, side: int) -> bool:
    """Tell whether a map consists of equal square tiles."""
    if 2 * side > max(values.shape):
        return False
    # A strip that is narrower than a tile must be the same all the way across.
    tile = np.ix_(*(np.arange(cells) % (side if cells > side else 1) for cells in values.shape))
    return bool(abs(values - values[tile]).max() < _EXACT * np.ptp(values))
