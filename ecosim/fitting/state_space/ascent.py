"""Climbing a log likelihood that can be evaluated at many points at once."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecosim.basics.values import Array

Surface = Callable[[Array], Array]
_NUDGE, _FRACTIONS = 1e-4, np.array([1.0, 0.3, 0.05])


class Axes:
    """Coordinates in which each unknown has a scale near 1, between the bounds `low` and `high`.

    A positive one is the inverse sinh of its value: a logarithm, except that it can reach 0.
    """

    def __init__(self, guess: Array, low: Array, high: Array) -> None:
        self._curved = (low >= 0) & (high > 10 * guess)
        self._units = np.where(self._curved, 0.03 * guess, np.maximum(abs(guess), 0.3))
        self._units = np.where(self._units > 0, np.minimum(self._units, high - low), 0.01)
        # A parameter may be forbidden on the bound itself.
        margin = 1e-3 * np.where(self._curved, self._units, 1e-4 * self._units)
        self.low, self.high = (
            self.coordinates(low + margin),
            self.coordinates(np.minimum(high - margin, 1e15 * self._units)),
        )

    def coordinates(self, values: Array) -> Array:
        return np.where(self._curved, np.arcsinh(values / self._units), values / self._units)

    def values(self, coordinates: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(
                np.where(self._curved, np.sinh(coordinates), coordinates) * self._units
            )

    def slopes(self, coordinates: Array) -> Array:
        return np.asarray(
            np.where(self._curved, np.cosh(np.where(self._curved, coordinates, 0)), 1) * self._units
        )


@dataclass(frozen=True)
class Maximum:
    point: Array
    height: float
    settled: bool
    #: Minus the Hessian, where it is known.
    curvature: Array | None = None


def climb(
    surface: Surface, start: Array, low: Array, high: Array, tolerance: float = 1e-7
) -> Maximum:
    """By BFGS within bounds. SciPy's would stop at the first point where the surface is -inf."""
    point, free = np.clip(start, low, high), high > low
    height, slopes, bends = _around(surface, point, low, high)
    if not np.isfinite(height) or not free.any():
        return Maximum(point, height, bool(np.isfinite(height)))
    curvature, fresh = np.diag(np.maximum(bends, 1.0)), True
    for _ in range(150):
        moving = free & ~((point <= low) & (slopes < 0)) & ~((point >= high) & (slopes > 0))
        step = np.zeros(len(point))
        step[moving] = np.linalg.lstsq(curvature[np.ix_(moving, moving)], slopes[moving])[0]
        if step @ slopes < tolerance:
            return Maximum(point, height, True)
        step /= max(abs(step).max(), 1)
        new = np.clip(point + step, low, high)
        there = _around(surface, new, low, high)
        for shrink in (0.4, 0.004):
            if not there[0] > height:
                trials = np.clip(point + shrink * _FRACTIONS[:, None] * step, low, high)
                if (heights := surface(trials)).max() > height:
                    there = _around(surface, new := trials[heights.argmax()], low, high)
        if not there[0] > height:
            if fresh:
                return Maximum(point, height, bool(step @ slopes < 1e-3))
            curvature, fresh = np.diag(np.maximum(bends, 1.0)), True
            continue
        moved, change = new - point, slopes - there[1]
        expected = curvature @ moved
        # Powell's damping keeps the curvature positive.
        if (product := moved @ change) < 0.2 * (planned := moved @ expected):
            change = expected + 0.8 * planned / (planned - product) * (change - expected)
        curvature += (
            np.outer(change, change) / (moved @ change) - np.outer(expected, expected) / planned
        )
        point, (height, slopes, bends), fresh = new, there, False
    return Maximum(point, height, False)


def _around(surface: Surface, point: Array, low: Array, high: Array) -> tuple[float, Array, Array]:
    """The height, the slopes and minus the second derivative along each axis."""
    axes = np.flatnonzero(high > low)
    moves = _NUDGE * np.eye(len(point))[axes]
    here, *others = surface(np.vstack([point, point + moves, point - moves]))
    up, down = np.reshape(others, (2, -1))
    slopes, bends = np.zeros((2, len(point)))
    with np.errstate(all="ignore"):
        sides = np.array([up - here, here - down]) / _NUDGE
        known = np.isfinite(sides)
        slopes[axes] = np.where(known, sides, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        bends[axes] = np.where(known.all(axis=0), (sides[1] - sides[0]) / _NUDGE, 0)
    return float(here), slopes, bends


def curvature_at(surface: Surface, point: Array, free: Array) -> Array:
    """Minus the Hessian, by differences over a small part of each standard error."""
    bends = _around(surface, point, np.zeros(len(point)), 1.0 * free)[2]
    axes, steps = np.flatnonzero(free), 0.03 / np.sqrt(np.maximum(bends, 25))
    pairs, moves = list(itertools.combinations_with_replacement(axes, 2)), np.diag(steps)
    shifts = [a * moves[i] + b * moves[j] for i, j in pairs for a in (1, -1) for b in (1, -1)]
    found = np.zeros((len(point), len(point)))
    parts = np.array_split(point + np.reshape(shifts, (-1, len(point))), len(shifts) // 100 + 1)
    with np.errstate(invalid="ignore"):
        heights = np.concatenate([np.zeros(0), *(surface(e) for e in parts if len(e))]).reshape(
            -1, 4
        )
        for (i, j), corners in zip(pairs, heights, strict=True):
            found[i, j] = found[j, i] = corners @ [-1, 1, 1, -1] / (4 * steps[i] * steps[j])
    return found


def climb_through_noise(
    surface: Surface,
    start: Array,
    covariance: Array,
    low: Array,
    high: Array,
    rng: np.random.Generator,
    rounds: int,
) -> Maximum:
    """For a surface with an error of simulation.

    A cloud of points follows the high ground, until it has the spread of the estimates. A quadratic
    that is fitted to its last heights then gives the maximum and its curvature.
    """
    free = high > low
    center, spread, size = (
        np.clip(start, low, high),
        covariance[np.ix_(free, free)],
        int(free.sum()),
    )
    if not size:
        return Maximum(center, float(np.median(surface(np.tile(center, (16, 1))))), True)
    count, seen, calm = 24 + 4 * size * (size + 1) // 2, list[tuple[Array, Array]](), 0
    for _ in range(60):
        shocks = rng.standard_normal((count, size))
        points = np.tile(center, (count, 1))
        points[:, free] += shocks @ np.linalg.cholesky(spread).T
        heights = surface(points := np.clip(points, low, high))
        if not np.isfinite(heights).any():
            spread = spread * 2
            continue
        weights, power = _weights(heights)
        offsets = points[:, free] - center[free]
        shift = weights @ offsets
        center[free] += shift
        # Weighing by the likelihood halves a variance that is right already.
        scatter = (offsets - shift).T * weights @ (offsets - shift)
        spread = (
            0.5 * spread
            + (1.0 if power == 1 else 0.7) * scatter
            + np.outer(shift, shift) * (power < 1) / 2
        )
        spread = spread / max(np.linalg.eigvalsh(spread)[-1] / 1.5, 1) + 1e-12 * np.eye(size)
        calm = calm + (power == 1)
        seen += [(points, heights)] * (calm > 0)
        if calm >= rounds:
            points, heights = map(np.concatenate, zip(*seen, strict=True))
            return _quadratic(points, heights, center, spread, low, high)
    return Maximum(center, float(np.median(surface(np.tile(center, (16, 1))))), False)


def _weights(heights: Array) -> tuple[Array, float]:
    """The likelihood to the highest power, up to 1, that leaves a quarter of the points a say."""
    power, wanted = 1.0, np.isfinite(heights).sum() / 4
    while True:
        weights = np.exp(power * (heights - heights.max()))
        weights /= weights.sum()
        if 1 / (weights @ weights) >= wanted:
            return weights, power
        power *= 0.7


def _quadratic(
    points: Array, heights: Array, center: Array, spread: Array, low: Array, high: Array
) -> Maximum:
    free, root = high > low, np.linalg.cholesky(spread)
    size, point = len(root), center.copy()
    rows, columns = np.triu_indices(size)
    near = heights > np.quantile(heights[np.isfinite(heights)], 0.9) - 6 - size
    offsets = np.linalg.solve(root, (points[near] - center)[:, free].T).T
    design = np.column_stack([np.ones(near.sum()), offsets, offsets[:, rows] * offsets[:, columns]])
    weights = np.exp(-(offsets**2).sum(axis=1) / (4 * size))
    terms = np.linalg.lstsq(design * weights[:, None], heights[near] * weights)[0]
    slopes, bends = terms[1 : size + 1], np.zeros((size, size))
    bends[rows, columns] = -terms[size + 1 :]
    values, vectors = np.linalg.eigh(bends + bends.T)
    step = vectors @ (vectors.T @ slopes / np.maximum(values, 0.2))
    point[free] += root @ (step / max(np.linalg.norm(step) / 1.5, 1))
    point = np.clip(point, low, high)
    step, inverse = np.linalg.solve(root, (point - center)[free]), np.linalg.inv(root)
    curvature = np.zeros((len(point), len(point)))
    curvature[np.ix_(free, free)] = (
        inverse.T @ (vectors * np.maximum(values, 0.02)) @ vectors.T @ inverse
    )
    return Maximum(point, float(terms[0] + slopes @ step - step @ bends @ step), True, curvature)
