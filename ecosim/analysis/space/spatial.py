"""Measures of how a population lies in space. `population` is the first one unless named."""

from __future__ import annotations

import copy
import math

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import require_lattice
from ecosim.basics.errors import ConfigurationError, check_count
from ecosim.basics.values import Array
from ecosim.model.access import describe, keep_only_frames
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.ground import Ground
from ecosim.parts.landscapes.base import Landscape


def morans_i(model: Ecosystem, population: str | None = None, *, log: bool = False) -> float:
    """How alike neighbors are now: near 1 in a smooth map, 0 in a random one, -1 in a checkerboard.

    Each patch's neighbors share a weight of at most 1, as its leavers do. A uniform map gives NaN.
    """
    density = _density(model, population, "morans_i")
    return autocorrelation(model.landscape, logarithm(density) if log else density)


def wavelength(model: Ecosystem, population: str | None = None, *, log: bool = False) -> float:
    """The length in cells of the strongest waves in the present map; NaN if it is uniform."""
    lattice, density = (
        require_lattice(model, "wavelength"),
        _density(model, population, "wavelength"),
    )
    return dominant_wavelength(lattice, (logarithm(density) if log else density)[None])


def spiral_cores(model: Ecosystem, population: str | None = None, steps: int = 100) -> pd.DataFrame:
    """The points around which the phase of the local cycle makes a full turn.

    The phase needs a cycle on both sides, so a copy runs for `steps`, and the cores are those of
    the middle `step`. Each lies between four cells; its `charge` is 1 or -1 by its sense.
    """
    lattice = require_lattice(model, "spiral_cores", plane=True)
    logs = logarithm(_ahead(model, population, check_count("steps", steps, 8), "spiral_cores"))
    (charges,) = singularities(lattice, logs, [steps // 2])
    rows, columns = np.nonzero(charges)
    found = {"row": rows + 0.5, "column": columns + 0.5, "charge": charges[rows, columns]}
    return pd.DataFrame(found).assign(step=model.steps + steps // 2)


def synchrony(model: Ecosystem, population: str | None = None, steps: int = 200) -> float:
    """The mean correlation between the log densities of two patches, over a copy's next `steps`."""
    logs = logarithm(_ahead(model, population, check_count("steps", steps, 2), "synchrony"))
    return mean_correlation(model.landscape, logs)


def logarithm(densities: Array) -> Array:
    """Zeros count as the lowest density seen, which keeps the result free of any unit."""
    if densities.min() < 0:
        raise ConfigurationError("This measure takes logarithms, but a density is negative.")
    floor = np.min(densities, where=densities > 0, initial=densities.max() or 1.0)
    return np.log(np.maximum(densities, floor))


def autocorrelation(landscape: Landscape, values: Array) -> float:
    deviation, inside = _deviations(landscape, values[None])[0], _inside(landscape)
    route = Ground(landscape).route_to_others()
    if not deviation.any() or not (weight := (inside * route(1.0 * inside)).sum()):
        return math.nan
    return float(
        inside.sum() / weight * (deviation * route(deviation)).sum() / (deviation**2).sum()
    )


def dominant_wavelength(lattice: Landscape, frames: Array) -> float:
    """From the power in each ring of equal wavenumber."""
    power = (
        (abs(np.fft.fftn(_deviations(lattice, frames), axes=range(1, frames.ndim))) ** 2)
        .sum(axis=0)
        .ravel()
    )
    if not power.any():
        return math.nan
    frequencies = np.linalg.norm(
        np.meshgrid(*map(np.fft.fftfreq, lattice.shape), indexing="ij"), axis=0
    ).ravel()
    rings = np.rint(frequencies * max(lattice.shape)).astype(int)
    strongest = rings == np.argmax(np.bincount(rings, power))
    return float(1 / np.average(frequencies[strongest], weights=power[strongest]))


def mean_correlation(landscape: Landscape, frames: Array) -> float:
    series = frames[:, _inside(landscape)]
    spread = series.std(axis=0)
    scores = (series - series.mean(axis=0))[:, spread > 1e-9] / spread[spread > 1e-9]
    count = scores.shape[1]
    return (
        float(((scores.sum(axis=1) ** 2).mean() - count) / (count * (count - 1)))
        if count > 1
        else math.nan
    )


def singularities(lattice: Landscape, logs: Array, moments: list[int]) -> Array:
    """At each of these frames, the turns of the phase around each corner shared by four cells."""
    swings = logs - logs.mean(axis=0)
    # The Hilbert transform turns each wave by a quarter. As a matrix, it gives just these frames.
    quarter_turn = np.fft.irfft(-1j * np.fft.rfft(np.eye(len(logs)), axis=0), len(logs), axis=0)
    waves = np.einsum("mt,trc->mrc", quarter_turn[moments], swings)
    phase = np.arctan2(waves, swings[moments])
    # Where density stands still or merely alternates, it has no phase.
    power = (swings**2).mean(axis=0)
    cycling = (
        (power > 1e-6) & ((swings[1:] * swings[:-1]).mean(axis=0) > -0.7 * power) & _inside(lattice)
    )
    corners = [np.s_[..., :-1, :-1], np.s_[..., :-1, 1:], np.s_[..., 1:, 1:], np.s_[..., 1:, :-1]]
    turns = sum(
        np.rint((phase[here] - phase[there]) / (2 * np.pi))
        for here, there in zip(corners, corners[1:] + corners[:1], strict=True)
    )
    return np.where(np.all([cycling[corner] for corner in corners], axis=0), turns, 0).astype(int)


def _inside(landscape: Landscape) -> Array:
    return np.ones(landscape.shape, bool) if landscape.habitat is None else landscape.habitat


def _deviations(landscape: Landscape, frames: Array) -> Array:
    """From each frame's mean, in units of the largest value. Mere rounding counts as 0."""
    inside = _inside(landscape)
    values = frames[:, inside] / (abs(frames[:, inside]).max() or 1)
    deviations = np.zeros(frames.shape)
    if np.ptp(values, axis=1).max() > 1e-12:
        deviations[:, inside] = values - values.mean(axis=1, keepdims=True)
    return deviations


def _density(model: Ecosystem, population: str | None, who: str) -> Array:
    if not describe(model, who).blueprint.landscape.shape:
        raise ConfigurationError(f"{who} needs a landscape, but this model is a single patch.")
    return model.density(population or model.populations[0].name)


def _ahead(model: Ecosystem, population: str | None, steps: int, who: str) -> Array:
    _density(model, population, who)
    twin = copy.deepcopy(model)
    keep_only_frames(twin, ())
    twin.run(steps, frames_every=1)
    return np.array(list(twin.frames(population or model.populations[0].name).values()))
