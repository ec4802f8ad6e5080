"""The evidence for quasiperiodic motion of an orbit whose nearby orbits stay near.

On a smooth curve or torus, weighted Birkhoff averages converge fast (Das, Saiki, Sander and Yorke
2017). They do not if the map has a jump, as with a cull above a threshold. Such an orbit is known
by the order of its points, which is that of a rotation of a circle (Poincaré's classification).
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.attractors.drift import steady_drift
from ecosim.basics.values import Array
from ecosim.dynamics.orbits import Orbit

# Weighted averages of the two halves agree this well on a torus. In chaos their difference falls
# only as one over the square root of the steps.
_AVERAGES_AGREE = 1e-6
# Those of the four quarters drift only if they keep this pace, which their errors seldom do.
_EVEN_PACE = 0.9

# A tangent finds its direction in this share of the states, before a return is looked for.
_ALIGNING_SHARE = 0.1
# Points that fill a circle have neighbors within this many times their mean spacing. Those that
# creep toward a cycle lie in clusters, and only far neighbors are also far apart in time.
_NEAR_RETURN = 2
# At a near return of a rotation, a tangent's length is off by about the relative distance of the
# return. It may be this many times that, since the points need not be evenly spread.
_DISTORTION = 10
# Along the circle, all points give a variable at most this many times the total variation that the
# first half gives it. One with a rhythm or a drift of its own would have at least twice as much.
_SAME_VARIATION = 1.05


def averages_converge(states: Array) -> bool:
    """Tell whether the weighted Birkhoff averages of x and of x² are the same early and late."""
    scaled = (states - states.mean(axis=1, keepdims=True)) / np.ptp(states, axis=1, keepdims=True)
    observables = np.vstack([scaled, scaled**2])
    if not abs(np.diff(_weighted_averages(observables, 2))).max() < _AVERAGES_AGREE:
        return False
    # A tight spiral passes that test, but its averages keep moving.
    return not steady_drift(_weighted_averages(observables, 4), _EVEN_PACE).any()


def _weighted_averages(observables: Array, parts: int) -> Array:
    """Return `[row, part]`: the averages of `observables[row, step]` in equal parts."""
    length = observables.shape[1] // parts
    time = (np.arange(length) + 0.5) / length
    # All derivatives of this weight vanish at both ends, which is why the averages converge so
    # fast.
    weights = np.exp(-1 / (time * (1 - time)))
    by_part = observables[:, -parts * length :].reshape(-1, parts, length)
    return np.asarray(np.einsum("vpt,t->vp", by_part, weights) / weights.sum())


def is_rotation(orbit: Orbit, states: Array, swings: Array) -> bool:
    """Tell whether the orbit's `states[row, step]` go around a circle, by the same angle each step.

    `swings` marks the rows that move. One of them, or their sum, must give the place on the circle.
    """
    first = int(_ALIGNING_SHARE * states.shape[1])
    motion = states[swings, first:]
    position = next(filter(_keeps_cyclic_order, [*motion, motion.sum(axis=0)]), None)
    if position is None:
        return False
    order = np.argsort(position)
    early_order = order[order < len(order) // 2]
    variation = abs(np.diff(motion[:, order])).sum(axis=1)
    early_variation = abs(np.diff(motion[:, early_order])).sum(axis=1)
    if (variation > _SAME_VARIATION * early_variation).any():
        return False

    # The nearest two points that are at least half of the steps apart.
    gaps = np.where(abs(np.diff(order)) >= len(order) // 2, np.diff(position[order]), np.inf)
    nearest = int(gaps.argmin())
    if gaps[nearest] > _NEAR_RETURN * np.ptp(position) / len(position):
        return False
    start, end = sorted(order[nearest : nearest + 2].tolist())
    distance = gaps[nearest] / min(np.ptp(position), abs(position[order[nearest + 1]]) or np.inf)

    # The order would be the same under a slight contraction, which ends in a long cycle.
    repeat = orbit.fork(states[:, :1])
    repeat.disturb(absent=np.flatnonzero(~states.any(axis=1)).tolist())
    repeat.log_growth(first + start)
    return bool(abs(repeat.log_growth(end - start)[0]) < _DISTORTION * distance)


def _keeps_cyclic_order(values: Array) -> bool:
    """Tell whether the successors of the sorted values are sorted too, but for one cut."""
    successors = values[1:][np.argsort(values[:-1])]
    return bool((np.roll(successors, -1) <= successors).sum() == 1)
