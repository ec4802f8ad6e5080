"""The fastest growth of absent populations in one patch, over the proportions that they start in.

If their growth is not linear, it can have several limiting shapes. With ratio dependence, rare prey
grow on their own, and die out among rare predators. A state is stable only if every mixture fades.
So plain steps from a tiny density are taken from many mixtures, as in the power method.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.basics.values import Array
from ecosim.dynamics.rare_map import RareMap

# Beside each variable alone, this many random mixtures are tried.
_MIXTURES = 8
# Their numbers differ by up to this many decades, so that each variable dominates in some.
_DECADES = 4
# A first look takes two stretches of this many steps. Most models need no more.
_FIRST_LOOK = 30
# If some mixture then seems faster, this many batches follow, of which the later half counts.
_BATCHES = 8
# The steps of a batch are a multiple of many short periods, so that those of a cycle have one mean.
_BATCH_STEPS = 120
# A mixture is faster if it exceeds the known growth by this share, which a transient of hundreds of
# steps hardly does.
_FASTER = 1e-3


@dataclass(frozen=True)
class Mixture:
    """A mixture that grows faster than the usual one does."""

    #: Its mean factor in a period, or for a flow its rate.
    factor: float
    error: float
    #: The state `[row]` with a tiny density in the proportions that it has reached.
    state: Array


def faster_mixtures(rare: RareMap, factors: Array) -> list[Mixture | None]:
    """Return for each point the fastest mixture, if it clearly beats that point's factor."""
    results: list[Mixture | None] = [None] * len(factors)
    if rare.is_linear.all():
        return results
    rows = len(rare.active)
    random = 10 ** np.random.default_rng(0).uniform(-_DECADES, 0, (_MIXTURES, rows))
    # [mixture, row, point]
    shapes = np.vstack([np.eye(rows), random])[:, :, None] * rare.active
    to_beat = np.where(rare.is_linear, np.inf, factors + _FASTER * abs(factors))

    shapes, _ = _grown(rare, shapes, _FIRST_LOOK)
    shapes, growth = _grown(rare, shapes, _FIRST_LOOK)
    if not (growth > to_beat).any():
        return results
    batches = []
    for _ in range(_BATCHES):
        shapes, growth = _grown(rare, shapes, _BATCH_STEPS)
        batches.append(growth)
    counted = np.nan_to_num(batches[_BATCHES // 2 :], nan=-np.inf)
    slowest = counted.min(axis=0)
    fastest_shapes = np.take_along_axis(shapes, slowest.argmax(axis=0)[None, None], axis=0)[0]
    states = rare.state(fastest_shapes)
    for point in np.flatnonzero(slowest.max(axis=0) > to_beat):
        best = counted[:, slowest[:, point].argmax(), point]
        results[point] = Mixture(float(best.mean()), float(np.ptp(best)), states[:, point])
    return results


def _grown(rare: RareMap, shapes: Array, steps: int) -> tuple[Array, Array]:
    """Return the shapes after these steps, and the mean growth `[mixture, point]` of each."""
    gain = np.zeros((len(shapes), shapes.shape[2]))
    elapsed = np.zeros(gain.shape)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            shapes = np.nan_to_num(shapes / shapes.sum(axis=1, keepdims=True))
            images = rare.images(shapes)
            if rare.map.is_flow:
                # Euler's step, so short that no variable loses more than half.
                fastest = np.where(shapes > 0, -images / shapes, 0).max(axis=1)
                time = 0.5 / np.maximum(fastest, abs(images).sum(axis=1))
                gain += time * images.sum(axis=1)
                elapsed += time
                shapes = shapes + time[:, None] * images
            else:
                shapes = abs(images)
                gain += np.log(shapes.sum(axis=1))
        return shapes, gain / elapsed if rare.map.is_flow else np.exp(gain / steps)
