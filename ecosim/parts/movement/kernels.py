"""Dispersal kernels: how likely a move is, by its distance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError, check_choice
from ecosim.basics.values import Array, Range, as_number
from ecosim.parts.movement.routes import Stencil

# In units of the scale, the radii beyond which under 0.1% of a plane's leavers would settle.
_REACH = {"exponential": 9.25, "gaussian": 3.75}
# A front is pulled by the rare long moves. These radii cost it under 0.1% of its speed, for growth
# factors up to 1,000.
_REACH_OF_A_FRONT = {"exponential": 60.0, "gaussian": 7.5}
# With more weights than this, a Fourier transform is faster than the direct sum.
_MOST_TERMS = 400


class DistanceKernel:
    """exp(-d / distance), exp(-d² / 2 distance²) or a user's function of d, cut off at `radius`."""

    def __init__(
        self, what: str, kernel: Any, distance: Any, radius: Any, integrated: bool = False
    ) -> None:
        self.what, self.kernel, self.integrated = what, kernel, integrated
        #: Whether the radius follows from the distance.
        self.has_default_radius = radius is None
        if callable(kernel):
            if radius is None or distance is not None:
                raise ConfigurationError(
                    f"{what}: a kernel function takes radius=, the longest move, and no distance=."
                )
        else:
            check_choice(f"{what}: kernel", kernel, _REACH)
            if distance is None:
                raise ConfigurationError(f"{what}: the {kernel} kernel needs distance=, its scale.")
            self.distance = as_number(f"{what}: distance", distance, Range(positive=True))
            if radius is None:
                radius = _REACH[kernel] * self.distance
                if integrated:
                    radius = _REACH_OF_A_FRONT[kernel] * self.distance + 1
        self.radius = as_number(f"{what}: radius", radius, Range(positive=True))

    @property
    def bulk(self) -> float:
        """The radius within which nearly all leavers settle."""
        return _REACH[self.kernel] * self.distance if self.has_default_radius else self.radius

    def __call__(self, distances: Array) -> Array:
        """The kernel at these distances, checked."""
        with np.errstate(all="ignore"):
            if not callable(self.kernel):
                scaled = distances / self.distance
                return np.exp(-scaled if self.kernel == "exponential" else -(scaled**2) / 2)
            try:
                weights = np.asarray(self.kernel(distances), dtype=float)
            except (TypeError, ValueError):
                weights = np.array([self.kernel(float(each)) for each in distances], dtype=float)
        weights = np.broadcast_to(weights, distances.shape)
        for wrong in np.flatnonzero(~Range(0).holds(weights))[:1]:
            what = f"{self.what}: the kernel at distance {distances[wrong]:g}"
            Range(0).check(what, weights[wrong])
        return weights

    def on_cells(self, dimensions: int) -> Array:
        """The share of leavers by offset from the center cell. On a line there is one row."""
        # An integrated kernel reaches every cell that the radius touches.
        margin = 0.5 * self.integrated
        reach = math.ceil(self.radius - margin) if self.integrated else int(self.radius)
        offsets = np.indices((reach + 1 if dimensions == 2 else 1, reach + 1))
        distances = np.hypot(*np.maximum(offsets - margin, 0))
        within = (distances <= self.radius) & ((distances > 0) | self.integrated)
        quarter = np.zeros(distances.shape)
        if self.integrated:
            quarter[within] = self._integrals(offsets[2 - dimensions :, within])
        else:
            quarter[within] = self(distances[within])
        if not quarter.any():
            raise ConfigurationError(
                f"{self.what}: the kernel reaches no other patch within a radius of "
                f"{self.radius:g}. On a lattice, distances are in cells."
            )
        weights = np.pad(quarter, [(side - 1, 0) for side in quarter.shape], "reflect")
        return np.asarray(weights / weights.sum())

    def _integrals(self, centers: Array) -> Array:
        """Over the cells around `centers[axis, cell]`, of which the first is home."""
        dimensions, count = centers.shape
        # Narrow kernels fall steeply within a cell, and have few cells.
        order = int(np.clip((2e6 / count) ** (1 / dimensions), 3, 24))
        found = self._quadrature(centers, np.array([-0.5, 0.5]), order)
        found[0] = self._at_home(dimensions)
        # A cell with a jump, as at the radius, shows by how much another order changes it.
        change = abs(self._quadrature(centers, np.array([-0.5, 0.5]), order + 2) - found)
        rough = np.flatnonzero(change > 1e-9 * found.sum())
        rough = rough[rough > 0]
        pieces = int(
            np.clip(
                (2e7 / max(len(rough), 1)) ** (1 / dimensions) / 2,
                4,
                20_000 if dimensions == 1 else 200,
            )
        )
        found[rough] = self._quadrature(centers[:, rough], np.linspace(-0.5, 0.5, pieces + 1), 2)
        return found

    def _at_home(self, dimensions: int) -> float:
        """A kernel may be infinite at distance 0, so the pieces shrink toward the middle."""
        outer = np.linspace(0, 0.5, 33 if dimensions == 2 else 4097)[1:]
        coarse, fine, finest = (
            self._quadrature(
                np.zeros((dimensions, 1)),
                np.r_[0, outer[0] * 0.5 ** np.arange(depth, 0, -1), outer],
                6,
            )[0]
            for depth in (16, 24, 32)
        )
        if abs(finest - fine) > 1e-9 * finest:
            # What a power law still lacks is a geometric series.
            if not (ratio := (finest - fine) / (fine - coarse)) < 0.99:
                raise ConfigurationError(
                    f"{self.what}: the kernel rises so steeply toward distance 0 that its integral "
                    "is infinite, so it is not a probability density. Leave out integrated=True, "
                    "or level the kernel off."
                )
            finest += (finest - fine) * ratio / (1 - ratio)
        return float(2**dimensions * finest)

    def _quadrature(self, centers: Array, edges: Array, order: int) -> Array:
        """By Gauss and Legendre, on the pieces between the `edges` along each axis."""
        nodes, weights = np.polynomial.legendre.leggauss(order + order % 2)
        widths = np.diff(edges)[:, None] / 2
        nodes, weights = (
            (edges[:-1, None] + widths * (nodes + 1)).ravel(),
            (widths * weights).ravel(),
        )
        across = (centers[-1][:, None] + nodes) ** 2
        total = np.zeros(centers.shape[1])
        rows = zip(nodes, weights, strict=True) if len(centers) == 2 else [(0.0, 1.0)]
        for node, weight in rows:
            down = (centers[0][:, None] + node) ** 2 if len(centers) == 2 else 0.0
            distances = np.sqrt(across + down)
            values, within = np.zeros(across.shape), distances <= self.radius
            values[within] = self(distances[within])
            total += weight * np.einsum("cn,n->c", values, weights)
        return total


def stencil(shape: tuple[int, int], weights: Array, *, periodic: bool) -> Stencil:
    """The route for these weights, without the offsets that the lattice has no room for."""
    for axis, length in enumerate(shape):
        reach = weights.shape[axis] // 2
        kept = min(reach, length // 2 if periodic else length - 1)
        if kept < reach and periodic:
            folded = np.zeros((2 * kept + 1, weights.shape[1 - axis]))
            places = (np.arange(-reach, reach + 1) + kept) % length
            np.add.at(folded, places, weights.swapaxes(0, axis))
            weights = folded.swapaxes(0, axis)
        elif kept < reach:
            weights = weights.take(range(reach - kept, reach + kept + 1), axis)
    weights = np.ascontiguousarray(weights)
    if weights.size <= _MOST_TERMS or not weights.any():
        return Stencil(shape, weights, periodic)
    from ecosim.parts.movement.wide import WideStencil

    return WideStencil(shape, weights, periodic)
