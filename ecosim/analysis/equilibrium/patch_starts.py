"""Where a search for the equilibria of one patch starts.

Each function gives densities `[population, start]`. An `effort` of 1 is that of `equilibria`.
Analyses that search at many values of a parameter use less. The numbers of starts are empirical:
they trade time against the chance of missing an equilibrium with a small basin.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.basics.errors import is_numerical
from ecosim.basics.values import Array
from ecosim.dynamics.orbits import orbit_of
from ecosim.numerics.bisection import sign_changes

# A face of the feasible region is a choice of the populations that are present. All faces are tried
# if there are at most this many, which is the case for up to 10 populations.
MOST_FACES = 1024
# If there are more, this many are drawn at random. A quick search draws them from 9 populations on.
_DRAWN_FACES = 256
# A search with less effort than this is a quick one, as on the grid of `stability_region`.
_QUICK_EFFORT = 0.3
# Among drawn faces, that with all populations present counts this many times, as it matters most.
_WEIGHT_OF_COEXISTENCE = 16

# This many starts are shared among the faces, unless that leaves each too few.
_STARTS_IN_ALL = 600
# The fewest starts on a face, which may hold several equilibria.
_STARTS_PER_FACE = 12
# With many populations there are hundreds of faces, so each gets only this many.
_STARTS_PER_FACE_OF_MANY = 2
# More populations than this count as many. Each further one doubles the faces.
_MANY_POPULATIONS = 8
# A rule that is not traced is called once for each point, so it gets this share of the starts.
_UNTRACED_SHARE = 0.15

# One population alone is scanned between these multiples of its typical density.
_SCAN_RANGE = (1e-6, 1e6)
# The scan has this many densities, which lie about half a percent apart.
_SCAN_POINTS = 6000
# With inexact derivatives each density calls Python, so they lie about 5% apart.
_INEXACT_SCAN_POINTS = 600

# The model's own orbit has at most this many steps. A long one gets near a weak attractor.
_LONGEST_ORBIT = 100_000
# The most if it cannot be compiled, so that each step is much slower.
_LONGEST_ARRAY_ORBIT = 20_000
# On a continuum, machine code may take this many more. They are kept in memory.
_FURTHER_STEPS = 900_000
# Its first stretch has this many, in which most models show where they go.
_FIRST_STRETCH = 2000
# Each further stretch is this many times longer, so that there are at most three.
_LONGER = 7
# These steps are added at any effort, so that even a quick search passes a short transient.
_FEWEST_ORBIT_STEPS = 200
# The orbit may be run at many values of a parameter, which makes compiling it worth more.
_EXPECTED_ORBITS = 10
# A population may be on its way out if it is under this share of its typical density. A wrong guess
# costs only one more start.
_NEARLY_GONE = 1e-3
# It may also be if it has fallen to this share in the later half of the orbit, which catches a slow
# decline.
_DECLINING = 0.9
# A density has arrived if it varies by less than this share, which is near its rounding error.
_ARRIVED = 1e-12
# It keeps fluctuating if its extremes shift by less than this share of their distance.
_SAME_RANGE = 0.01
# An orbit is at rest if its later half varies by less than this share. Newton's method is safe
# from there.
_RESTING = 1e-3


def without_traces(x: Array, typical: Array, share: float) -> Array:
    """The points in columns, with 0 for each density under this share of the typical one."""
    return np.where(abs(x) < share * typical[:, None], 0.0, x)


def scattered_starts(patch: OnePatch, effort: float, seed: int) -> Array:
    """Random points on each face of the feasible region."""
    count = len(patch.names)
    rng = np.random.default_rng(seed)
    faces = _faces(count, effort, rng)
    fewest = _STARTS_PER_FACE if count <= _MANY_POPULATIONS else _STARTS_PER_FACE_OF_MANY
    if patch.map.calls_rules:
        effort *= _UNTRACED_SHARE
    per_face = max(int(effort * max(_STARTS_IN_ALL // faces.shape[1], fewest)), 1)
    present = np.repeat(faces, per_face, axis=1)
    return patch.scales.sample(present.shape[1], rng)[:count] * present


def _faces(count: int, effort: float, rng: np.random.Generator) -> Array:
    """`[population, face]`, with 1 where a population is present."""
    most = MOST_FACES if effort >= _QUICK_EFFORT else _DRAWN_FACES
    if 2**count <= most:
        return np.array(list(itertools.product([0, 1], repeat=count))).T
    one_alone = np.eye(count)
    drawn = rng.random((count, _DRAWN_FACES)) < rng.random(_DRAWN_FACES)
    return np.hstack([one_alone, 1 - one_alone, drawn, np.ones((count, _WEIGHT_OF_COEXISTENCE))])


def starts_on_axis(patch: OnePatch, row: int, effort: float) -> Array:
    """The equilibria of one population alone, however many there are, by a scan and bisection."""
    axis = np.eye(len(patch.names))[:, row, None]
    points = _SCAN_POINTS if patch.map.is_exact else _INEXACT_SCAN_POINTS

    def residual(densities: Array) -> Array:
        return patch.map.residual((axis * densities)[patch.owners])[row]

    grid = density_grid(patch, row, np.geomspace(*_SCAN_RANGE, int(effort * points)))
    return axis * sign_changes(residual, grid)


def starts_between(roots: Array, typical: Array) -> Array:
    """The point halfway from each root to its nearest neighbor.

    Near a cusp or a pitchfork three roots lie close together, and distant starts reach only the
    outer two. From halfway between two roots of a cubic, Newton's method goes to the third.
    """
    if roots.shape[1] < 2:
        return roots[:, :0]
    scaled = (roots / typical[:, None]).T
    distances = cdist(scaled, scaled, "chebyshev")
    np.fill_diagonal(distances, np.inf)
    return np.asarray(roots / 2 + roots[:, distances.argmin(axis=1)] / 2)


def density_grid(patch: OnePatch, row: int, multiples: Array) -> Array:
    """These rising multiples of a variable's typical density, and any negatives that it allows."""
    grid = patch.scales.typical[row] * multiples
    if patch.map.signed[row]:
        return np.concatenate([-grid[::-1], grid])
    return grid


@dataclass(frozen=True)
class OrbitEnd:
    """Where the model itself goes."""

    #: `[population, start]`: the last state and the mean, also without what is dying out.
    starts: Array
    #: The last state `[population]`, if the orbit has all but come to rest.
    resting: Array | None
    #: Whether it would still get somewhere else in more steps.
    is_on_its_way: bool
    #: `[population, step]`: the later half of its last stretch.
    late: Array


class OrbitStarts:
    """Starts from where the model itself goes. The orbit is compiled once for all values."""

    def __init__(self, patch: OnePatch, effort: float) -> None:
        is_compiled = patch.map.is_exact and patch.map.snapshot.engine != "numpy"
        longest = _LONGEST_ORBIT if is_compiled else _LONGEST_ARRAY_ORBIT
        share = min(effort**2, 1)
        self._most_steps = int(longest * share) + _FEWEST_ORBIT_STEPS
        self._first_steps = int(_FIRST_STRETCH * share) + _FEWEST_ORBIT_STEPS
        self._orbit = orbit_of(patch.map, _EXPECTED_ORBITS * self._most_steps)
        self._is_on_its_way = False

    def __call__(self, patch: OnePatch) -> OrbitEnd:
        """Follow the orbit. The patch may differ from the first in the values of its changes."""
        self._orbit.restart(patch.map)
        return self._end(patch, self._first_steps, self._most_steps)

    def further(self, patch: OnePatch) -> OrbitEnd | None:
        """Follow the last orbit much longer, if it is still on its way and that is cheap."""
        if (
            self._is_on_its_way
            and not patch.map.is_flow
            and self._orbit._stepper.engine == "compiled"
        ):
            return self._end(patch, self._most_steps, _FURTHER_STEPS)
        return None

    def _end(self, patch: OnePatch, first_steps: int, most_steps: int) -> OrbitEnd:
        count = len(patch.names)
        late = self._late_states(patch, first_steps, most_steps)[:count]
        # Dividing first keeps the sum of a diverging orbit finite.
        mean = (late / late.shape[1]).sum(axis=1)
        ends = np.column_stack([late[:, -1], mean])
        is_declining = abs(late[:, -1:]) < _DECLINING * abs(late[:, :1])
        without_rare = without_traces(ends, patch.scales.typical[:count], _NEARLY_GONE)
        starts = np.hstack([ends, without_rare, np.where(is_declining, 0.0, ends)])
        sizes = np.maximum(abs(late[:, -1]), abs(patch.state[:count]))
        with np.errstate(over="ignore"):
            sizes = np.maximum(sizes, _RESTING * patch.scales.typical[:count])
            is_resting = late.shape[1] > 1 and (np.ptp(late, axis=1) <= _RESTING * sizes).all()
        resting = late[:, -1].copy() if is_resting else None
        return OrbitEnd(starts, resting, self._is_on_its_way, late.copy())

    def _late_states(self, patch: OnePatch, first_steps: int, most_steps: int) -> Array:
        """Follow the orbit while it is on its way. Return the later half of its last stretch."""
        orbit = self._orbit
        steps = first_steps
        steps_left = most_steps
        while steps >= first_steps:
            self._is_on_its_way = False
            try:
                orbit.follow(steps)
            except Exception as error:  # It leads to no equilibrium, but others may exist.
                if not is_numerical(error):
                    raise
                break
            self._is_on_its_way = _is_on_its_way(orbit.last[:, steps // 2 :], patch.scales.typical)
            if not self._is_on_its_way:
                break
            steps_left -= steps
            steps = min(_LONGER * steps, steps_left)
        return orbit.last[:, orbit.last.shape[1] // 2 :]


def _is_on_its_way(states: Array, typical: Array) -> bool:
    """Whether some variable of `states[row, step]` has neither arrived nor a steady range."""
    earlier, later = np.array_split(states, 2, axis=1)
    with np.errstate(all="ignore"):
        spread = np.ptp(states, axis=1)
        shift = abs(later.max(axis=1) - earlier.max(axis=1))
        shift += abs(later.min(axis=1) - earlier.min(axis=1))
    has_arrived = spread <= _ARRIVED * abs(states[:, -1])
    is_fading = abs(later).max(axis=1) < abs(earlier).max(axis=1)
    is_gone = is_fading & (abs(later).max(axis=1) < _ARRIVED * typical)
    return not (has_arrived | is_gone | (shift <= _SAME_RANGE * spread)).all()
