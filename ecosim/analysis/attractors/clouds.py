"""An attractor as a cloud of points, which tells whether other orbits lie on it."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ecosim.analysis.attractors.verdict import Attractor, Fate
from ecosim.analysis.common.exact_repeats import repeats_exactly
from ecosim.analysis.common.underflow import TAIL
from ecosim.basics.values import Array

# Distances are in units of each variable's extent on the attractor. That is taken to be at least
# this share of its largest value there, or of its general size if it is absent.
_SMALLEST_EXTENT = 1e-3
# A mean under this share of the general size is what is left of a population that dies out.
_SPECK = 1e-12
# A state is near the cloud within this distance. A larger one would merge attractors that lie close
# together, and a smaller one would need longer runs.
_NEAR = 1e-3
# Orbits pass near an unstable cycle and leave again, so only those that sit on it belong to it.
_ON_UNSTABLE_CYCLE = 1e-9
# At this distance from a cycle an orbit has arrived. A double root is not known much better.
_ARRIVED = 1e-6
# A population that is absent from the attractor has gone at this distance.
_GONE = 1e-11
# Until then, a distance must fall to this share between looks, or the orbit may rest at another
# equilibrium nearby. Rounding alone does not bring that about.
_FALLING = 1 - 1e-9
# A cloud of chaotic points has holes. Their size is the distance within which this share of its
# later points have an earlier neighbor. It is under 1, so that a few stray points do not count.
_COVERED_SHARE = 0.99
# A state is near such a cloud within this many times that size, which allows for larger holes.
_HOLE_FACTOR = 3
# More than this share of an orbit's looks must be near such a cloud. The rest may fall in its
# rarely visited parts.
_NEAR_SHARE = 0.8
# Coordinates are cut off here, so that the squares of distances do not overflow.
_FARTHEST = 1e100


class AttractorCloud:
    """The attractor of a `fate`, from its `points[row, step]`, or those of an orbit on it.

    `sizes` has the general size of each variable.
    """

    def __init__(self, fate: Fate, points: Array, sizes: Array) -> None:
        self.attractor = fate.attractor
        self.is_unstable = fate.is_unstable
        #: `[row, step]`: enough successive points to tell whether an absent population would grow.
        self.last_points = points.take(range(-TAIL, 0), axis=1, mode="wrap")
        self._is_finite_set = is_finite_set(self.attractor)
        largest = abs(points).max(axis=1)
        extents = largest if self._is_finite_set else np.ptp(points, axis=1)
        is_extinct = self.attractor.kind == "extinct"
        self._is_absent = (largest < _SPECK * sizes) | fate.is_gone | is_extinct
        # A low equilibrium is measured by itself, however large the starts or the capacity are.
        self._units = np.maximum(
            extents, _SMALLEST_EXTENT * np.where(self._is_absent, sizes, largest)
        )
        scaled = points.T / self._units
        self._tree = KDTree(scaled)
        if self._is_finite_set:
            # A single variable cannot pass by an equilibrium. If it nears an unstable one, that
            # attracts from one side, as at the largest sustainable quota.
            can_be_passed = fate.is_unstable and points.size > 1
            self._radius = _ON_UNSTABLE_CYCLE if can_be_passed else _NEAR
        else:
            self._radius = max(_HOLE_FACTOR * _size_of_holes(scaled), _NEAR)

        # Weights that taper keep an incomplete last turn of a slow cycle from biasing the mean.
        weights = None if self._is_finite_set else np.hanning(points.shape[1])
        mean = np.average(points, axis=1, weights=weights)
        is_zero = (abs(mean) < _SPECK * sizes) | is_extinct
        #: Each variable's mean on the attractor.
        self.mean = np.where(is_zero, 0.0, mean)

    def contains(self, looks: Array) -> Array:
        """Tell for each run whether its `looks[look, row, run]` stay on the attractor.

        For an equilibrium or a cycle, it is enough that they are near and come nearer.
        """
        distances = self._distances(looks)
        if not self._is_finite_set:
            is_near = np.isfinite(distances).mean(axis=0) > _NEAR_SHARE
            # Chaos surrounds unstable equilibria and cycles, and a round start can sit on one.
            sits_still = repeats_exactly(looks) & (self.attractor.kind == "chaos")
            return np.asarray(is_near & ~sits_still)
        remnants = abs(looks / self._units[:, None])[:, self._is_absent].max(axis=1, initial=0)
        return np.asarray(_shrinks(distances, _ARRIVED) & _shrinks(remnants, _GONE))

    def is_left_by(self, looks: Array) -> Array:
        """Tell for each run whether none of its `looks[look, row, run]` is near the attractor."""
        return np.asarray(np.isinf(self._distances(looks)).all(axis=0))

    def _distances(self, looks: Array) -> Array:
        """Return `[look, run]`: the distances from the cloud, or infinity beyond its radius."""
        scaled = np.nan_to_num(looks.swapaxes(1, 2) / self._units, nan=_FARTHEST)
        scaled = np.clip(scaled, -_FARTHEST, _FARTHEST)
        return np.asarray(self._tree.query(scaled, distance_upper_bound=self._radius)[0])


def is_finite_set(attractor: Attractor) -> bool:
    """Tell whether it has separate points. The period of a flow's closed curve is a time."""
    return attractor.kind == "extinct" or isinstance(attractor.period, int)


def _shrinks(distances: Array, arrived: float) -> Array:
    """Tell for each run whether `distances[look, run]` are finite, and fall or have `arrived`."""
    early, late = (half.max(axis=0) for half in np.array_split(distances, 2))
    return np.asarray(np.isfinite(early) & ((late <= _FALLING * early) | (late < arrived)))


def _size_of_holes(points: Array) -> float:
    """Return how far a new point of the attractor may be from all these `points[step, row]`."""
    earlier, later = np.array_split(points, 2)
    distances, _ = KDTree(earlier).query(later)
    return float(np.quantile(distances, _COVERED_SHARE))
