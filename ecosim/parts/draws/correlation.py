"""Standard normal numbers for all patches, with the correlation exp(-distance / scale)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array

_TOLERANCE, _WORTH_A_WARNING = 1e-3, 1e-2
# Up to this many places, a product with a matrix is faster than a Fourier transform.
_FEW = 400

Field = Callable[[np.random.Generator], Array]


def among_places(what: str, count: int, distances: Callable[[], Array], scale: float) -> Field:
    require_memory(
        32 * count**2,
        f"{what}: the correlations among {count:,} patches",
        "Leave out distance=, or give regions their own noise as refuges.",
    )
    target = np.exp(-distances() / scale)
    try:
        root = np.linalg.cholesky(target + 1e-10 * np.eye(count))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(target)
        root = vectors * np.sqrt(np.maximum(values, 0))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        _warn_if_far(what, abs(root @ root.T - target).max())
    # A library of linear algebra would add in an order that depends on its threads.
    return lambda rng: np.einsum("ij,j->i", root, rng.standard_normal(count))


def on_a_grid(what: str, shape: tuple[int, int], scale: float, *, periodic: bool) -> Field:
    """By circulant embedding: as part of a torus, which grows until the correlations are right."""
    from scipy import fft

    if math.prod(shape) <= _FEW:
        cells = np.indices(shape).reshape(2, -1)
        apart = abs(cells[:, :, None] - cells[:, None])
        if periodic:
            apart = np.minimum(apart, np.array(shape)[:, None, None] - apart)
        return among_places(what, math.prod(shape), lambda: np.hypot(*apart), scale)
    margin, part = min(max(shape), 7 * scale), np.s_[: shape[0], : shape[1]]
    while True:
        grid = shape
        if not periodic:
            grid = tuple(fft.next_fast_len(int(n + margin * (n > 1)), real=True) for n in shape)  # type: ignore[assignment]
        require_memory(48 * math.prod(grid), f"{what}: its correlations", "Use a shorter distance.")
        down, across = (np.minimum(np.arange(side), side - np.arange(side)) for side in grid)
        target = np.exp(-np.hypot(down[:, None], across) / scale)
        power = np.maximum(fft.rfft2(target).real, 0)
        reached = fft.irfft2(power, grid)
        wanted = target if periodic else np.exp(-np.hypot(*np.indices(shape)) / scale)
        error = abs(reached[part] / reached[0, 0] - wanted).max()
        if periodic or error <= _TOLERANCE:
            break
        margin *= 1.5
    _warn_if_far(what, error)
    # The inverse transform counts each column twice, apart from those that are their own mirror.
    columns = np.where(2 * np.arange(power.shape[1]) % grid[1], 2, 1)
    heights = np.sqrt(power / (reached[0, 0] * math.prod(grid) * columns))

    def field(rng: np.random.Generator) -> Array:
        waves = rng.standard_normal((*heights.shape, 2)).view(complex)[..., 0] * heights
        rows = fft.ifft(waves, axis=0, norm="forward", overwrite_x=True)[: shape[0]]
        return np.ravel(fft.irfft(rows, grid[1], norm="forward")[part])

    return field


def _warn_if_far(what: str, error: float) -> None:
    if error > _WORTH_A_WARNING:
        warn(
            f"{what}: around a periodic lattice, no noise has exactly the correlations of so long "
            f"a distance. They are off by up to {error:.2g}."
        )
