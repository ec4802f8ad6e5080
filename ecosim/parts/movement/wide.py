"""Wide dispersal kernels by Fourier transform, with every cell accurate however small it is.

A transform's rounding error is the same in all cells, so it would seed an empty map, and a growing
population would take it up. Only cells far above that error are therefore kept. The others are
computed again from the sources that can reach them, which are smaller and so have a smaller error.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ecosim.basics.values import Array
from ecosim.parts.movement.routes import Stencil

_ACCURACY = 1e-8
# A bound on the error of a convolution in any cell, in units of the product of the two Euclidean
# norms. The tests find under half of it.
_ROUNDING = 16 * 2.0**-52
# A kernel is cut into bands whose weights differ by at most this factor. A large source is then
# left out of the inner bands as soon as only the outer ones reach a doubtful cell.
_BAND = 1.2e4
# Rough costs in nanoseconds: of a band's round for each cell, of a dot product and each of its
# terms, and of a term for cells that lie scattered.
_ROUND, _DOT, _TERM, _SCATTERED_TERM = 25.0, 8.0, 0.15, 1.0


class WideStencil(Stencil):
    by_transform = True

    def apply(self, sent: Array) -> Array:
        maps = [self._signed(each) for each in sent.reshape(-1, *self.shape)]
        return (maps[0] if len(maps) == 1 else np.array(maps)).reshape(sent.shape)

    def _signed(self, sent: Array) -> Array:
        low, high = sent.min(), sent.max()
        if not (math.isfinite(low) and math.isfinite(high)):
            finite = np.isfinite(sent)
            spoiled = self._positive(1.0 - finite) > 0
            return np.where(spoiled, np.nan, self._signed(np.where(finite, sent, 0.0)))
        if low < 0:
            return self._positive(np.maximum(sent, 0)) - self._positive(np.maximum(-sent, 0))
        return self._positive(sent)

    def _positive(self, sent: Array) -> Array:
        arrived, error = convolve([(sent, self._whole)])
        arrived = np.ascontiguousarray(arrived[: len(sent), : sent.shape[1]])
        if arrived.min() < error / _ACCURACY:
            self._refine(self.padded(sent), arrived, arrived < error / _ACCURACY)
        return arrived

    def _refine(self, padded: Array, arrived: Array, doubtful: Array) -> None:
        """Tile by tile, since a tile spans fewer decades than the map."""
        (high, wide), margins = self._tile, np.subtract(self.weights.shape, 1)
        for top in range(0, len(arrived), high):
            for left in range(0, arrived.shape[1], wide):
                tile = np.s_[top : top + high, left : left + wide]
                if doubtful[tile].any():
                    arrived[tile][doubtful[tile]] = 0.0
                    sources = padded[top:, left:][: high + margins[0], : wide + margins[1]]
                    self._settle(sources, doubtful[tile], arrived[tile])

    def _settle(self, sources: Array, wanted: Array, found: Array) -> None:
        """A tile's cell (i, j) collects from the `sources` at (i, j) and onward."""
        inner, whole = np.s_[: len(wanted), : wanted.shape[1]], self._reach
        present, before = sources > 0, math.inf
        if not present.any():
            return
        if not present.all():
            wanted &= whole.reached(whole.waves(present))[inner]
        decades = math.log10(sources.max()) - math.log10(sources[present].min())
        a_round = _ROUND * (len(self._bands) + 1) * math.prod(whole.grid)
        while (cost := min(self._direct_costs(sources, wanted))) > a_round * max(decades / 8, 1):
            waves = whole.waves(wanted)
            parts = [
                (sources * band.reaching(waves)[: len(sources), : sources.shape[1]], band)
                for band in self._bands
            ]
            arrived, error = convolve(parts)
            settled = wanted & (arrived[inner] >= error / _ACCURACY)
            found[settled] = arrived[inner][settled]
            wanted &= ~settled
            if error >= before:
                break
            before, decades = error, decades - 4
        if cost:
            self._sum_directly(sources, wanted, found)

    def _direct_costs(self, sources: Array, wanted: Array) -> tuple[float, float]:
        """Of summing the wanted cells one by one, and all rows that have any."""
        (high, wide), rows = self.weights.shape, np.flatnonzero(wanted.any(axis=1))
        cells = (rows[-1] + 1 - rows[0]) * sources.shape[1] if len(rows) else 0
        return wanted.sum() * high * wide * _SCATTERED_TERM, cells * high * (_DOT + wide * _TERM)

    def _sum_directly(self, sources: Array, wanted: Array, found: Array) -> None:
        weights, cells = self.weights[::-1, ::-1].copy(), np.argwhere(wanted)
        one_by_one, by_rows = self._direct_costs(sources, wanted)
        if one_by_one <= by_rows:
            windows, batch = sliding_window_view(sources, weights.shape), 2**17 // weights.size + 1
            for first in range(0, len(cells), batch):
                some = tuple(cells[first : first + batch].T)
                found[some] = np.einsum("cij,ij->c", windows[some], weights)
            return
        # With the rows laid end to end, each row of the kernel is one correlation.
        top, end, length = cells[0, 0], cells[-1, 0] + 1, sources.shape[1]
        line, total = sources[top:].ravel(), np.zeros((end - top, length))
        for row, shares in enumerate(weights):
            part = np.correlate(line[row * length :][: total.size], shares)
            total.ravel()[: len(part)] += part
        np.copyto(found[top:end], total[:, : found.shape[1]], where=wanted[top:end])

    @cached_property
    def _whole(self) -> Spectrum:
        reach = [side // 2 for side in self.weights.shape]
        grid = self.shape if self.periodic else _fast(np.add(self.shape, reach))
        return Spectrum(self.weights, grid, reach)

    @cached_property
    def _tile(self) -> tuple[int, int]:
        least = 128 if min(self.shape) > 16 else 2048
        counts = np.maximum(self.shape // np.maximum(2 * np.array(self.weights.shape), least), 1)
        rows, columns = -(-np.array(self.shape) // counts)
        return int(rows), int(columns)

    @cached_property
    def _reach(self) -> Spectrum:
        margins = np.subtract(self.weights.shape, 1)
        return Spectrum(self.weights, _fast(self._tile + margins), margins)

    @cached_property
    def _bands(self) -> list[Spectrum]:
        with np.errstate(divide="ignore"):
            ranks = np.floor((np.log(self.weights.max()) - np.log(self.weights)) / math.log(_BAND))
        grid, margins = self._reach.grid, np.subtract(self.weights.shape, 1)
        return [
            Spectrum(np.where(ranks == rank, self.weights, 0.0), grid, margins)
            for rank in np.unique(ranks[self.weights > 0])
        ]


class Spectrum:
    """Circular convolution on a `grid` with `weights`, whose entry at `origin` moves nothing."""

    def __init__(self, weights: Array, grid: Any, origin: Any) -> None:
        self._weights, self.grid, self._origin = weights, tuple(grid), origin
        self.largest = float(weights.max())
        #: Like `values`, in units of the largest weight.
        self.norm = _norm(weights / self.largest)
        # Counting cells needs only single precision, where its error is well under one.
        error = _ROUNDING * 2**29 * math.sqrt(weights.size * math.prod(grid))
        self._counting = np.float32 if error < 0.4 else np.float64

    @cached_property
    def values(self) -> Array:
        return self._transformed(self._weights / self.largest)

    def waves(self, cells: Array) -> Array:
        return np.asarray(fft.rfft2(cells.astype(self._counting), self.grid))

    def reached(self, waves: Array) -> Array:
        """The cells that the sources with these `waves` reach."""
        return np.asarray(fft.irfft2(waves * self._support, self.grid, overwrite_x=True) > 0.5)

    def reaching(self, waves: Array) -> Array:
        """The sources that reach the cells with these `waves`."""
        return np.asarray(
            fft.irfft2(waves * self._support.conj(), self.grid, overwrite_x=True) > 0.5
        )

    @cached_property
    def _support(self) -> Array:
        return self._transformed((self._weights > 0).astype(self._counting))

    def _transformed(self, weights: Array) -> Array:
        places = (
            (np.arange(side) - at) % length
            for side, at, length in zip(weights.shape, self._origin, self.grid, strict=True)
        )
        placed = np.zeros(self.grid, weights.dtype)
        np.add.at(placed, np.ix_(*places), weights)
        return np.asarray(fft.rfft2(placed))


def convolve(parts: list[tuple[Array, Spectrum]]) -> tuple[Array, float]:
    """The sum of the convolutions of these maps, which are not negative, and its error's bound."""
    grid, sized = parts[0][1].grid, []
    for sent, spectrum in parts:
        if largest := sent.max():
            sized.append((sent, spectrum, math.frexp(largest)[1], math.log2(spectrum.largest)))
    if not sized:
        return np.zeros(grid), 0.0
    # Powers of 2 bring extreme numbers near 1 and back, and lose nothing.
    extreme = max(abs(power) + abs(bits) for *_, power, bits in sized) > 300
    unit = int(max(power + bits for *_, power, bits in sized)) * extreme
    total: Any = None
    error = 0.0
    for sent, spectrum, power, _ in sized:
        sent = np.ldexp(sent, -power) if extreme else sent
        factor = math.ldexp(spectrum.largest, power * extreme - unit)
        waves = fft.rfft2(sent * factor, grid)
        waves *= spectrum.values
        total = waves if total is None else total + waves
        error += _ROUNDING * factor * spectrum.norm * _norm(sent)
    arrived = fft.irfft2(total, grid, overwrite_x=True)
    if extreme:
        # Among the subnormal numbers, scaling back rounds too.
        return np.ldexp(arrived, unit), max(float(np.ldexp(error, unit)), 5e-324)
    return arrived, error


def _fast(lengths: Array) -> tuple[int, ...]:
    return tuple(fft.next_fast_len(int(length), real=True) for length in lengths)


def _norm(values: Array) -> float:
    return math.sqrt(np.einsum("ij,ij", values, values))
