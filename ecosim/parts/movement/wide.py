"""Wide dispersal kernels by Fourier transform, with every cell accurate however small it is.

A transform's rounding error is the same in all cells, so it would seed an empty map, and a growing
population would take it up. Only cells far above that error are therefore kept. The others are
computed again from the sources that can reach them, which are smaller and so have a smaller error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ecosim.basics.values import Array
from ecosim.parts.movement.routes import Stencil

_ACCURACY = 1e-8
# The error of a convolution in any cell, in units of the product of the two Euclidean norms. The
# largest that the tests find is about a quarter of it.
_ROUNDING = 16 * 2.0**-52
# A kernel is cut into bands whose weights differ by at most this factor, so that one round can
# settle all that a source reaches.
_BAND = 3e4
# A round costs each cell about as much as this many terms of a direct sum.
_TERMS_PER_ROUND = 25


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
        rows, columns = self.shape
        arrived, error = self._whole.convolve(sent[None])
        arrived = np.ascontiguousarray(arrived[0, :rows, :columns])
        if arrived.min() < (trusted := error.item() / _ACCURACY):
            doubtful = arrived < trusted
            np.copyto(arrived, self._refined(sent, doubtful), where=doubtful)
        return arrived

    def _refined(self, sent: Array, wanted: Array) -> Array:
        """The arrivals in the wanted cells, tile by tile, since a tile spans fewer decades."""
        (high, wide), grid = self._tile, self._bands[0].grid
        counts = [-(-length // side) for length, side in zip(self.shape, self._tile, strict=True)]

        def tiles(cells: Array, size: Any) -> Array:
            ends = np.multiply(np.subtract(counts, 1), self._tile) + size
            cells = np.pad(cells, [(0, more) for more in ends - cells.shape])
            return sliding_window_view(cells, size)[::high, ::wide]

        sources, cells = tiles(self.padded(sent), grid), tiles(wanted, self._tile)
        busy = cells.any(axis=(2, 3)) & sources.any(axis=(2, 3))
        sources, cells = sources[busy], cells[busy]
        found = np.zeros(cells.shape)
        for band in self._bands:
            band.add_arrivals(sources, cells, found, _ACCURACY / len(self._bands))
        arrived = np.zeros((*counts, high, wide))
        arrived[busy] = found
        return arrived.swapaxes(1, 2).reshape(-1, counts[1] * wide)[: len(sent), : sent.shape[1]]

    @cached_property
    def _whole(self) -> _Spectrum:
        reach = [side // 2 for side in self.weights.shape]
        grid = self.shape if self.periodic else _fast(np.add(self.shape, reach))
        return _Spectrum(self.weights, grid, reach)

    @cached_property
    def _tile(self) -> tuple[int, int]:
        margins = np.subtract(self.weights.shape, 1)
        counts = np.maximum(np.array(self.shape) // np.maximum(3 * margins, 64), 1)
        rows, columns = -(-np.array(self.shape) // counts)
        return int(rows), int(columns)

    @cached_property
    def _bands(self) -> list[_Band]:
        grid = _fast(np.add(self._tile, self.weights.shape) - 1)
        with np.errstate(divide="ignore"):
            ranks = np.floor((np.log(self.weights.max()) - np.log(self.weights)) / math.log(_BAND))
        return [
            _Band(np.where(ranks == rank, self.weights, 0.0), grid)
            for rank in np.unique(ranks[self.weights > 0])
        ]


class _Spectrum:
    """Circular convolution on a `grid` with `weights`, whose entry at `origin` moves nothing."""

    def __init__(self, weights: Array, grid: Any, origin: Any) -> None:
        self.grid, self.norm = tuple(grid), _norm(weights[None] / weights.max()) * weights.max()
        places = (
            (np.arange(side) - at) % length
            for side, at, length in zip(weights.shape, origin, grid, strict=True)
        )
        placed = np.zeros(grid)
        np.add.at(placed, np.ix_(*places), weights)
        self.values = fft.rfft2(placed)

    def convolve(self, maps: Array) -> tuple[Array, Array]:
        """The results for maps that are not negative, and for each a bound on its error."""
        largest = maps.max(axis=(1, 2), keepdims=True)
        if not ((largest == 0) | ((largest > 1e-100) & (largest < 1e100))).all():
            power = np.frexp(largest)[1]
            results, error = self.convolve(np.ldexp(maps, -power))
            # Among the subnormal numbers, scaling back rounds too.
            return np.ldexp(results, power), np.maximum(np.ldexp(error, power), 5e-324)
        return self.filter(maps, self.values), _ROUNDING * self.norm * _norm(maps)

    def filter(self, maps: Array, spectrum: Array) -> Array:
        waves = fft.rfft2(maps, self.grid)
        waves *= spectrum
        return np.asarray(fft.irfft2(waves, self.grid, overwrite_x=True))


@dataclass(frozen=True, eq=False)
class _Band:
    """Part of a kernel. A tile's cell (i, j) collects from the sources at (i, j) and onward."""

    weights: Array
    grid: tuple[int, ...]

    def add_arrivals(self, sources: Array, wanted: Array, found: Array, accuracy: float) -> None:
        tiles, wanted = np.arange(len(sources)), wanted.copy()
        inner = np.s_[:, : wanted.shape[1], : wanted.shape[2]]
        affordable = _TERMS_PER_ROUND * math.prod(self.grid) / self.weights.size
        before = np.full(len(tiles), np.inf)
        while len(tiles):
            sources = np.where(self._reach(wanted, backward=True), sources, 0.0)
            arrived, error = self._spectrum.convolve(sources)
            arrived, sofar = np.maximum(arrived[inner], 0), found[tiles]
            settled = wanted & ((sofar + arrived) * accuracy >= error)
            found[tiles] = sofar + np.where(settled, arrived, 0.0)
            wanted &= ~settled
            if wanted.any():
                wanted &= self._reach(sources > 0, backward=False)[inner]
            stalled, before = error.ravel() > before / 4, error.ravel()
            done = stalled | (wanted.sum(axis=(1, 2)) <= affordable)
            for index in np.flatnonzero(done):
                self._add_directly(sources[index], wanted[index], found[tiles[index]])
            tiles, sources, wanted, before = (x[~done] for x in (tiles, sources, wanted, before))

    def _reach(self, cells: Array, *, backward: bool) -> Array:
        """The cells that these sources reach, or `backward` the sources that reach these cells."""
        spectrum = self._support.conj() if backward else self._support
        return self._spectrum.filter(cells.astype(spectrum.real.dtype), spectrum) > 0.5

    def _add_directly(self, sources: Array, wanted: Array, found: Array) -> None:
        windows, cells = sliding_window_view(sources, self.weights.shape), np.argwhere(wanted)
        weights, batch = self.weights[::-1, ::-1].copy(), max(2**17 // self.weights.size, 1)
        for first in range(0, len(cells), batch):
            some = tuple(cells[first : first + batch].T)
            found[some] += np.einsum("cij,ij->c", windows[some], weights)

    @cached_property
    def _spectrum(self) -> _Spectrum:
        return _Spectrum(self.weights, self.grid, np.subtract(self.weights.shape, 1))

    @cached_property
    def _support(self) -> Array:
        """It counts cells, so single precision will do where its error is well under one."""
        ones = _Spectrum(1.0 * (self.weights > 0), self.grid, np.subtract(self.weights.shape, 1))
        error = _ROUNDING * 2**29 * ones.norm.item() * math.sqrt(math.prod(self.grid))
        return np.asarray(ones.values, np.complex64 if error < 0.4 else complex)


def _fast(lengths: Array) -> tuple[int, ...]:
    return tuple(fft.next_fast_len(int(length), real=True) for length in lengths)


def _norm(maps: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("tij,tij->t", maps, maps))[:, None, None])
