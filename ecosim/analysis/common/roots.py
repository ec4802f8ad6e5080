"""Newton's method from many starts at once, indifferent to the unit of each variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecosim.basics.values import Array


@dataclass(frozen=True)
class Problem:
    """g(x) = 0. For points in columns, `function` gives g in columns and its Jacobians stacked."""

    function: Callable[[Array], tuple[Array, Array]]
    typical: Array
    exact: bool = True
    #: Whether g is F(x) - x, so that it carries the rounding error of x itself.
    difference: bool = True

    def solve(self, starts: Array, *, per_capita: bool = False, iterations: int = 80) -> Array:
        """Where Newton's method leads from each start, which need not be a root.

        With `per_capita` it solves g(x)/x = 0, and each variable keeps its sign, or stays zero.
        """
        x = np.array(starts, dtype=float)
        active = np.arange(x.shape[1])
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                if not active.size:
                    break
                here = x[:, active]
                there = self._step(here.T, per_capita).T
                alive = np.isfinite(there).all(axis=0)
                x[:, active[alive]] = there[:, alive]
                active = active[alive & (abs(there - here) > 1e-11 * abs(here)).any(axis=0)]
        return x

    def holds(self, x: Array) -> Array:
        """Whether each g is zero, next to the size of the terms that it is made of."""
        with np.errstate(all="ignore"):
            g, slopes = self.function(x)
            size = np.nan_to_num(abs(slopes * x.T[:, None, :]), posinf=0).sum(axis=2).T
            if self.difference:
                size += abs(x)
            else:
                size += np.nan_to_num(abs(self.function(1.1 * x)[0]), posinf=0)
            return (abs(g) <= (1e-12 if self.exact else 1e-9) * size).all(axis=0) & (
                (abs(x) < 1e200) & ((x == 0) | (abs(x) > 1e-200))
            ).all(axis=0)

    def project(self, x: Array) -> Array:
        """Nearby roots. Points that are roots already stay where they are."""
        x, loose = x.copy(), ~self.holds(x)
        x[:, loose] = self.solve(x[:, loose], iterations=30)
        return x

    def _step(self, x: Array, per_capita: bool) -> Array:
        g, slopes = self.function(x.T)
        units = np.where(x != 0, x, self.typical)
        matrix, g = slopes * units[:, None, :] / units[:, :, None], g.T / units
        # A variable that rests at zero stays there, whatever the slopes say.
        fixed = (x == 0) & ((g == 0) | per_capita)
        g = np.where(fixed, 0, g)
        if per_capita:
            matrix = matrix - g[:, :, None] * np.eye(x.shape[1])
        matrix = np.where(fixed[:, :, None] | fixed[:, None, :], 0, matrix)
        usable = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(g).all(axis=1)
        change = np.full(x.shape, np.nan)
        inverse = np.linalg.pinv(matrix[usable], rcond=1e-13)
        change[usable] = -np.einsum("pij,pj->pi", inverse, g[usable])
        change[fixed] = 0
        if per_capita:
            return x * np.clip(1 + change, 0.1, 30)
        new = x + change * units
        return np.where(abs(new) < 1e-11 * abs(x), 0.0, new)


def same(points: Array, point: Array) -> Any:
    """Which of the points in columns equal this one, variable by variable."""
    return (abs(points - point[:, None]) <= 1e-7 * abs(point[:, None])).all(axis=0)


def distinct(points: Array) -> Array:
    kept = []
    while points.shape[1]:
        kept.append(points[:, 0])
        points = points[:, ~same(points, kept[-1])]
    return np.reshape(kept, (-1, len(points))).T


def sign_changes(function: Callable[[Array], Array], grid: Array) -> Array:
    """Where a function of one variable changes sign between grid points, by bisection."""
    signs = np.sign(function(grid))
    found = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    low, high = grid[found], grid[found + 1]
    for _ in range(60 if found.size else 0):
        middle = (low + high) / 2
        below = np.sign(function(middle)) == signs[found]
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    exact = np.flatnonzero((signs[1:-1] == 0) & (signs[:-2] * signs[2:] < 0)) + 1
    return np.sort(np.concatenate([(low + high) / 2, grid[exact]]))
