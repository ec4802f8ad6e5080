"""Finding the cycles of one period in one patch, by multistart Newton iteration.

A cycle is an array `[variable, visit]`, and candidates for one are `[variable, visit, candidate]`.
"""

from __future__ import annotations

import contextlib

import numpy as np
from scipy.linalg import block_diag

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.continua import are_connected
from ecosim.analysis.equilibrium.patch_equations import CycleEquations, from_lowest_point, iterates
from ecosim.analysis.equilibrium.patch_starts import density_grid
from ecosim.analysis.equilibrium.rounding_roots import is_made_by_rounding
from ecosim.basics.errors import SimulationError, warn
from ecosim.basics.values import Array
from ecosim.dynamics.fixed_point_check import cycle_error, return_tolerance
from ecosim.dynamics.orbits import orbit_of
from ecosim.numerics.bisection import sign_changes
from ecosim.numerics.eigenvalues import finite_slopes
from ecosim.numerics.linear_solvers import PseudoInverseSolver

# The amounts of effort here are empirical. They trade time against the chance of missing a cycle.

# The search ends after this many rounds of starts, even if each has found a new cycle.
_MOST_ROUNDS = 12
# Newton's method gets this many iterations from each start. It is cheaper to give up a slow start.
_ITERATIONS = 50
# The length of the model's own orbit, near which some starts lie. It should cover the attractor.
_ORBIT_STEPS = 4000
# A model with inexact derivatives calls Python for each point, so its orbit is shorter.
_INEXACT_ORBIT_STEPS = 500
# The number of starts of each kind in one round.
_STARTS = 600
# With inexact derivatives each start costs more, so there are fewer.
_INEXACT_STARTS = 100
# However many variables there are, a round has this many starts of each kind.
_FEWEST_STARTS = 20
# A large Jacobian is costly. So the starts are divided by the number of whole groups of this many
# variables.
_VARIABLES_PER_DIVISOR = 4
# A model of one variable is also scanned at this many densities, about 0.02% apart. The points of
# long cycles lie close together.
_SCAN_POINTS = 120_000
# With inexact derivatives each density costs more, so they are about 1% apart.
_INEXACT_SCAN_POINTS = 2000
# One variable is scanned between these multiples of its typical density.
_SCAN_RANGE = (1e-6, 1e3)
# In starts on a face of the feasible region, each population is present with this chance. It is
# over a half, so that most starts keep several populations.
_CHANCE_OF_PRESENCE = 0.7
# Those starts are iterated for this many visits, which brings them nearer to where the model goes.
_SETTLING_VISITS = 4
# Unstable cycles lie within a chaotic attractor, so starts scatter around the orbit by this share.
_SCATTER_AROUND_ORBIT = 0.02
# A cycle that was found is off by 1e-4 at most, and each Newton step squares that.
_SHOOTING_ITERATIONS = 3

# Visits that differ by less than this share are one. A double root is known to about 1e-8.
_SAME_VISIT = 1e-7
# Near a period doubling, a shorter cycle is a multiple root. Its blur can reach this share, so
# visits that are closer get a further test.
_BLUR = 1e-3
# Within a blur, the points at these shares of the way between two visits are roots too. They avoid
# the middle, where the shorter cycle lies.
_SHARES_OF_THE_WAY = (0.2, 0.35)
# Two cycles are one if all visits agree to this share. It allows for errors that grow on the way.
_SAME_CYCLE = 1e-6
# A run that repeats within `_BLUR` is on a cycle if it is within this share of it. It may still
# be creeping toward the cycle, or toward a shorter one.
_ON_A_CYCLE = 0.05
# Keeps the unit of a variable that is 0 throughout from being 0.
_SMALLEST_UNIT = 1e-300

# A multiplier this near 1 is neutral. It is the margin of the verdict of stability.
_NEUTRAL = 1e-7
# Rough slopes rule that out if no multiplier is this near 1, which is far beyond their error.
_ROUGHLY_NEUTRAL = 0.1
# A neutral cycle under this share of the typical densities is the blur of the equilibrium at 0.
_NEAR_ZERO = 1e-7
# To test for a continuum, a cycle is pushed by this share and projected back. That is beyond the
# blur of a multiple root, and near enough for the projection to converge.
_PUSH = 0.01
# In a continuum it stays away by more than this share, which is a tenth of the push.
_STAYS_AWAY = 1e-3
# Of each round's cycles in continua, this many are examined. Each test takes many projections.
_EXAMINED_IN_CONTINUA = 30
# Two continua differ in their multipliers if the characteristic polynomials differ by this share.
_SAME_MULTIPLIERS = 1e-4


def find_cycles(patch: OnePatch, period: int) -> list[Array]:
    """The cycles of exactly this period, each from its lowest point. One stands for a continuum.

    The period is at least 2. Rounds of new starts go on until the later half of them has found
    nothing new. If `_MOST_ROUNDS` are not enough for that, a warning says so.
    """
    equations = CycleEquations(patch, period, patch.totals)
    rng = np.random.default_rng(0)
    orbit = _visited_states(patch)
    collection = _CycleCollection(equations)

    starts = _random_starts(patch, orbit, rng)
    if patch.map.size == 1:
        starts = np.hstack([starts, _scanned_starts(patch, equations)])
    collection.add(_candidates(equations, starts))
    last_fruitful = 1
    for number in range(2, _MOST_ROUNDS + 1):
        known = len(collection.cycles)
        collection.add(_candidates(equations, _random_starts(patch, orbit, rng)))
        if len(collection.cycles) > known:
            last_fruitful = number
        if number >= 2 * last_fruitful:
            break
    else:
        warn(
            "The list of cycles may be incomplete: late rounds of the search still found more.",
            code="incomplete_equilibria",
        )
    cycles = [_confirmed(patch, cycle) for cycle in collection.cycles]
    confirmed = [cycle for cycle in cycles if cycle is not None]
    patch.failed_trials.warn()
    if _follows_an_unlisted_cycle(orbit, period, confirmed):
        warn(
            f"The list of cycles may be incomplete: a run all but repeats after {period} steps, "
            "but no state there returns exactly. A rule may lose its digits there, or call a "
            "solver that needs a smaller tolerance.",
            code="incomplete_equilibria",
        )
    return sorted(confirmed, key=lambda cycle: tuple(cycle[:, 0]))


def _follows_an_unlisted_cycle(orbit: Array, period: int, cycles: list[Array]) -> bool:
    """Whether the later half of `orbit[variable, step]` stays on a cycle that is none of these."""
    turns = orbit.shape[1] // (2 * period)
    if turns < 2:
        return False
    # [variable, turn, visit]
    late = orbit[:, -turns * period :].reshape(len(orbit), turns, period)
    last = late[:, -1]
    # What is dying out has no size of its own.
    sizes = np.maximum(abs(last).max(axis=1), _BLUR * abs(orbit).max(axis=1))[:, None]

    def is_near(visits: Array, share: float) -> Array:
        return np.asarray((abs(visits - last[:, :1]) <= share * sizes).all(axis=0))

    if not is_near(late[:, :, 0], _BLUR).all() or is_near(last[:, 1:], _ON_A_CYCLE).any():
        return False
    return not any(is_near(cycle, _ON_A_CYCLE).any() for cycle in cycles)


def _confirmed(patch: OnePatch, cycle: Array) -> Array | None:
    """The cycle, if a plain step leads from each visit to the next, and not only by rounding."""
    tolerance = return_tolerance(patch.map)
    if cycle_error(patch.map, cycle) > tolerance:
        cycle = _by_multiple_shooting(patch, cycle)
        if cycle_error(patch.map, cycle) > tolerance:
            return None
    if patch.totals.drift(cycle) > tolerance:
        return None
    if is_made_by_rounding(patch, cycle[:, 0], cycle.shape[1]):
        return None
    return cycle


def _by_multiple_shooting(patch: OnePatch, cycle: Array) -> Array:
    """Improve a cycle by Newton's method, with every visit as an unknown.

    From a single point, the rounding error grows by the multiplier on the way round a cycle.
    """
    size, period = cycle.shape
    to_next_visit = np.roll(np.eye(size * period), size, axis=1)
    for _ in range(_SHOOTING_ITERATIONS):
        gaps = (patch.map(cycle) - np.roll(cycle, -1, axis=1)).T.reshape(1, -1)
        slopes = block_diag(*patch.map.jacobian(cycle)) - to_next_visit
        units = np.where(cycle != 0, abs(cycle), 1).T.reshape(1, -1)
        step = PseudoInverseSolver(slopes[None], units).solve(-gaps).x.reshape(period, size).T
        cycle = np.where(cycle != 0, cycle + step, 0.0)
    return cycle


def _visited_states(patch: OnePatch) -> Array:
    """The model's own orbit `[variable, step]`, as far as it goes."""
    steps = _ORBIT_STEPS if patch.map.is_exact else _INEXACT_ORBIT_STEPS
    orbit = orbit_of(patch.map, steps)
    with contextlib.suppress(SimulationError):
        orbit.follow(steps)
    return orbit.last


def _random_starts(patch: OnePatch, orbit: Array, rng: np.random.Generator) -> Array:
    """Starts all over the feasible region, on its faces, and near the orbit."""
    size = patch.map.size
    count = _STARTS if patch.map.is_exact else _INEXACT_STARTS
    count = max(count // max(size // _VARIABLES_PER_DIVISOR, 1), _FEWEST_STARTS)
    scattered = patch.scales.sample(count, rng)
    is_present = rng.random((len(patch.names), count)) < _CHANCE_OF_PRESENCE
    on_faces = iterates(patch.map, scattered * is_present[patch.owners], _SETTLING_VISITS)[:, -1]
    on_orbit = orbit[:, rng.integers(orbit.shape[1], size=count)]
    near_orbit = on_orbit * rng.normal(1, _SCATTER_AROUND_ORBIT, (size, count))
    # The orbit's end comes first, so that it is the one that stands for its continuum.
    return np.hstack([orbit[:, -1:], scattered, on_faces, near_orbit])


def _scanned_starts(patch: OnePatch, equations: CycleEquations) -> Array:
    """Starts for a model of one variable, where a fine scan misses next to nothing."""
    points = _SCAN_POINTS if patch.map.is_exact else _INEXACT_SCAN_POINTS
    grid = density_grid(patch, 0, np.geomspace(*_SCAN_RANGE, points))
    return sign_changes(lambda density: equations.residual(density[None])[0], grid)[None]


def _candidates(equations: CycleEquations, starts: Array) -> Array:
    """The feasible cycles of the full period that these starts lead to, with repeats."""
    starts = equations.with_held_totals(starts[:, np.isfinite(starts).all(axis=0)])
    ends = equations.solve(starts, max_iterations=_ITERATIONS)
    candidates = iterates(equations.map, ends[:, equations.is_root(ends)], equations.period)
    is_feasible = equations.map.is_feasible(candidates).all(axis=0)
    is_tiny = (abs(candidates) < _NEAR_ZERO * equations.typical[:, None, None]).all(axis=(0, 1))
    is_kept = is_feasible & ~_repeats_early(equations, candidates)
    # A tiny neutral cycle is the blur of the equilibrium at 0.
    is_suspect = is_kept & is_tiny
    is_kept[is_suspect] = ~_is_neutral(equations, candidates[:, 0, is_suspect])
    return candidates[:, :, is_kept]


def _repeats_early(equations: CycleEquations, candidates: Array) -> Array:
    """Whether the first point of each candidate returns early, if only within a root's blur."""
    first = candidates[:, :1]
    later = candidates[:, 1:]
    with np.errstate(all="ignore"):
        differences = abs(later - first) / np.maximum(abs(later), abs(first))
    gaps = np.nan_to_num(differences).max(axis=0)
    smallest_gaps = gaps.min(axis=0)
    repeats = smallest_gaps <= _SAME_VISIT
    suspects = np.flatnonzero(~repeats & (smallest_gaps < _BLUR))
    if suspects.size:
        # [variable, suspect, share]
        starts = first[:, 0, suspects, None]
        nearest = later[:, gaps[:, suspects].argmin(axis=0), suspects, None]
        on_the_way = starts + (nearest - starts) * np.array(_SHARES_OF_THE_WAY)
        is_root = equations.is_root(on_the_way.reshape(len(first), -1))
        repeats[suspects] = is_root.reshape(len(suspects), -1).all(axis=1)
    return repeats


class _CycleCollection:
    """The distinct cycles that have been found. Of those in one continuum it keeps the first."""

    def __init__(self, equations: CycleEquations) -> None:
        self._equations = equations
        self._in_continua: list[Array] = []
        self.cycles: list[Array] = []

    def add(self, candidates: Array) -> None:
        for cycle in self.cycles:
            candidates = candidates[:, :, ~_is_same_cycle(candidates, cycle)]
        in_continuum = _lies_in_a_continuum(self._equations, candidates[:, 0])
        self._add_continua(candidates[:, :, in_continuum])
        candidates = candidates[:, :, ~in_continuum]
        while candidates.shape[2]:
            cycle = candidates[:, :, 0]
            candidates = candidates[:, :, ~_is_same_cycle(candidates, cycle)]
            self.cycles.append(from_lowest_point(cycle))

    def _add_continua(self, candidates: Array) -> None:
        # The first is where the model itself goes, and the others come from starts of every kind.
        stride = max(candidates.shape[2] // _EXAMINED_IN_CONTINUA, 1)
        candidates = candidates[:, :, ::stride]
        for cycle in self._in_continua:
            candidates = _outside_continuum(self._equations, candidates, cycle)
        while candidates.shape[2]:
            cycle = candidates[:, :, 0]
            candidates = _outside_continuum(self._equations, candidates[:, :, 1:], cycle)
            self._in_continua.append(cycle)
            self.cycles.append(from_lowest_point(cycle))


def _outside_continuum(equations: CycleEquations, candidates: Array, cycle: Array) -> Array:
    """The candidates that have other multipliers than this cycle, and no chain of cycles to it."""
    slopes = finite_slopes(equations.jacobian(np.hstack([cycle[:, :1], candidates[:, 0]])))
    polynomials = np.array([np.poly(matrix) for matrix in slopes])
    is_alike = np.isclose(polynomials[1:], polynomials[0], _SAME_MULTIPLIERS, _SAME_MULTIPLIERS)
    candidates = candidates[:, :, ~is_alike.all(axis=1)]
    if not candidates.shape[2]:
        return candidates
    is_connected = are_connected(equations, cycle[:, 0], candidates.reshape(len(cycle), -1))
    return candidates[:, :, ~is_connected.reshape(candidates.shape[1:]).any(axis=0)]


def _is_same_cycle(candidates: Array, cycle: Array) -> Array:
    """Which of the candidates are this cycle, begun at any of its visits."""
    period = cycle.shape[1]
    units = abs(cycle) + _SAME_CYCLE * abs(cycle).max(axis=1, keepdims=True) + _SMALLEST_UNIT
    with np.errstate(over="ignore"):
        distances = (abs(candidates[:, :1] - cycle[:, :, None]) / units[:, :, None]).max(axis=0)
    first_visits = distances.argmin(axis=0)
    visits = (np.arange(period)[:, None] + first_visits) % period
    agrees = abs(candidates - cycle[:, visits]) <= _SAME_CYCLE * units[:, visits]
    return agrees.all(axis=(0, 1))


def _is_neutral(equations: CycleEquations, x: Array) -> Array:
    """Whether the cycle through each point has a multiplier of 1."""

    def distance_from_one(slopes: Array) -> Array:
        return np.asarray(abs(np.linalg.eigvals(finite_slopes(slopes))).min(axis=1))

    is_neutral = distance_from_one(equations.rough_jacobian(x)) < _ROUGHLY_NEUTRAL
    is_neutral[is_neutral] = distance_from_one(equations.jacobian(x[:, is_neutral])) < _NEUTRAL
    return is_neutral


def _lies_in_a_continuum(equations: CycleEquations, x: Array) -> Array:
    """Whether the cycle through each point has others arbitrarily near it."""
    is_neutral = _is_neutral(equations, x)
    if not is_neutral.any():
        return is_neutral
    neutral = x[:, is_neutral]
    units = np.where(neutral != 0, abs(neutral), equations.typical[:, None])
    # Conserved totals undo a push that scales all variables alike, so the second one does not.
    signs = np.where(neutral != 0, np.resize([1, -1], (len(x), 1)), 1)
    in_continuum = np.zeros(len(is_neutral), bool)
    for push in (neutral, signs * units):
        nearby = equations.project(neutral + _PUSH * push)
        stays_away = (abs(nearby - neutral) > _STAYS_AWAY * units).any(axis=0)
        in_continuum[is_neutral] |= stays_away & equations.is_root(nearby)
    return in_continuum
