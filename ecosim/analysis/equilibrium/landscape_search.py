"""Finding a steady state of a whole landscape, by the Newton-Krylov method (Kelley 2003).

A steady state is one that a whole period leaves as it is. Each Newton step is found by GMRES, from
products with the Jacobian alone. Newton's method needs a start nearby. If the current state is
too far, the model is run for longer and longer to get nearer. States are `[row, patch]`.

If the model conserves totals, the search keeps those of the start, as `dynamics/conservation.py`
says. Each function finds them itself, unless it is given `totals`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals
from ecosim.dynamics.disturbances import STEP_ROUNDING
from ecosim.dynamics.fixed_point_check import is_returned
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.linear_solvers import GmresSolver
from ecosim.numerics.newton import LinearModel, LineSearch, RootProblem, SmallResidual, newton

#: The residual of a steady state, as a share of its `local_units`. It leaves room for the rounding
#: errors of a period, in which each density is a sum of many terms.
RESIDUAL_TOLERANCE = 1e-12
#: One Newton step leaves a density at least this share of its value, so that it stays positive.
LEAST_SHARE_LEFT = 0.01

# A double root takes about 30 iterations, and a hopeless search mostly ends by slow steps.
_MOST_ITERATIONS = 40
# A search is given up after more slow steps in a row than this, since another start is cheaper.
_MOST_SLOW_STEPS = 4
# Per capita steps may have to climb many decades, in which the residual does not fall.
_MOST_SLOW_STEPS_PER_CAPITA = 12
# When GMRES fails it has spent its whole budget, so a search may have only this many failures.
_MOST_UNSOLVED = 2
# Up to this many densities a failure of GMRES costs little, and any number of them is allowed.
_SMALL_STATE = 1000
# Under this residual a step need not lower it, because rounding may hide an improvement.
_DESCENT_ABOVE = 100 * RESIDUAL_TOLERANCE
# In a nearly empty patch with immigrants, growth per capita is huge. It is capped for GMRES's sake.
_LARGEST_GROWTH_FACTOR = 1e3

# A density over this share of its population's largest keeps eight digits when measured by that.
_LOW = 1e-4
# No patch is that much smaller than another. A rule that bends lower down only guards against 0/0.
_LOWEST = 1e-20
# Low densities are moved up and down by this share, to see whether the model bends there.
_BEND_STEP = 0.1
# It does if the second difference is over this share of the density, which is ten times the error
# that a wide kernel may have.
_BENDS = 1e-7

#: A density under this share of its local unit is within the error of a search, so it may be 0.
TRACE = 1e-10

# A decline comes to rest among the subnormal numbers, so a variable under this is empty.
_EMPTY = 1e-280
# A variable that the iteration has brought under this share of its start is set to exactly 0.
_VANISHED = 1e-10
# A variable under that share of the largest density may rest on rounding alone. To tell, it is
# raised by this share, which a smooth rule follows and a rounded one does not.
_RAISE = 1e-5
# It follows if the effect is what the derivative says, to this share.
_FOLLOWS = 0.01
# At the threshold of its persistence, a population with a term such as 1 - exp(-x) falls only to
# x = 1e-8, where rounding stalls the iteration. That is under this share of any usual start.
_DWINDLED = 1e-4
# The residual is then about 1e-8 too, and a search that fails for another cause has more than this.
_STALLED_RESIDUAL = 1e-6
# A state is near a start if no variable differs from it by more than this share of its total.
_NEAR = 0.5
# A patch is abandoned if its density has fallen under this share of the guess.
_ABANDONED = 0.01

# Each pair is (periods, damping). A round runs that many plain periods, and then twice as many
# damped ones: x + damping (F(x) - x) has the same steady states as F, but calms oscillations around
# them. The values are empirical. Later rounds calm stronger oscillations, and take longer.
_ROUNDS = ((100, 0.2), (1000, 0.06), (5000, 0.02))
# From this size on, the last round would take too long.
_LARGE_STATE = 10**5
# A run that is to settle lasts until its densities times its steps reach this. That costs about as
# much as a Newton iteration.
_SETTLING_WORK = 10**6
# On a small landscape that would be very many periods, so they are limited to this.
_LONGEST_SETTLING = 1000
# A run is calm enough for Newton's method if a period changes no density by more than this share.
_CALM = 0.01
# The changes of successive periods add up while a front crosses the landscape, but not in an
# oscillation or a decay. There is a front if a run keeps this share of its first period's pace.
_STEADY_PACE = 0.4
# A front that takes longer than this many periods for each patch is not waited for.
_PERIODS_PER_PATCH = 200
# The wait for a front ends when the densities times the steps reach this, after a few seconds.
_FRONT_WORK = 5 * 10**8


def row_units(state: Array) -> Array:
    """`[row, 1]`: the largest density of each variable, or 1 for one that is absent."""
    largest = abs(state).max(axis=1, keepdims=True)
    return np.where(largest > _EMPTY, largest, 1.0)


def local_units(model_map: ModelMap, state: Array) -> Array:
    """`[row, patch]`: the sizes against which to measure errors in a state.

    A population is measured by its largest density, if the model is linear in its far lower ones.
    Those are then tails, whose errors do not matter. But a pond beside a lake is crowded at its own
    low density. Down to that density, each patch is measured by its own.
    """
    largest = np.broadcast_to(row_units(state), state.shape)
    is_low = (state > _LOWEST * largest) & (state < _LOW * largest) & ~model_map.signed[:, None]
    if not is_low.any():
        return largest
    change = np.where(is_low, _BEND_STEP * state, 0)
    try:
        below, image, above = (
            model_map.run(state + sign * change, model_map.period) for sign in (-1, 0, 1)
        )
    except SimulationError:
        return largest
    sizes = np.maximum(state, image)
    # A term such as 1 - exp(-x) has the rounding errors of the largest density in its patch.
    bend = abs(above - 2 * image + below) - STEP_ROUNDING * abs(image).max(axis=0)
    # Crowding at the largest density K bends a tail too, by about this step squared times n² / K.
    bends = is_low & (bend > sizes * np.maximum(_BENDS, sizes / largest))
    # Any population that is low in such a patch may be the cause.
    is_crowded = is_low & bends.any(axis=0)
    lowest = np.where(is_crowded, sizes, largest).min(axis=1, keepdims=True)
    return np.clip(sizes, lowest, largest)


def local_residual(model_map: ModelMap, state: Array) -> float:
    """The largest change of a density in a period, as a share of its `local_units`."""
    frames = try_trajectory(model_map, state)
    if frames is None:
        return math.inf
    return float((abs(frames[-1] - state) / local_units(model_map, state)).max())


def find_steady_state(
    model_map: ModelMap,
    start: Array,
    *,
    settling: bool = False,
    totals: ConservedTotals | None = None,
) -> Array:
    """A steady state near the start, or else one that the start leads to or circles around.

    With `settling`, one that is merely near does not count, since it may be unstable. It raises a
    `SimulationError` if there seems to be none.
    """
    totals = _given_or_found(totals, model_map, start)
    state = _first_credible(model_map, _attempts(model_map, start, settling, totals))
    if state is None:
        raise SimulationError(
            "The search for a steady state did not converge. The model may have none, as when "
            "a population grows without limit, only adds up as a running total does, or keeps "
            "crossing a threshold. If it has one, start nearer to it.",
            kind="convergence",
        )
    return state


def nearby_steady_state(
    model_map: ModelMap, start: Array, totals: ConservedTotals | None = None
) -> Array | None:
    """The steady state that Newton's method reaches without going far from the start, if any."""
    return _NearbyProblem(model_map, start, _given_or_found(totals, model_map, start)).solve()


def newton_steady_state(
    model_map: ModelMap, start: Array, totals: ConservedTotals | None = None
) -> Array | None:
    """The steady state that Newton's method reaches from the start, however far, if any."""
    totals = _given_or_found(totals, model_map, start)
    return _first_credible(model_map, _attempts_from(model_map, start, totals))


def has_other_steady_state(
    model_map: ModelMap, start: Array, totals: ConservedTotals, known: Array, margin: Array | float
) -> bool:
    """Whether a steady state beside the start differs from a `known` one by more than a margin.

    Such states may form a continuum there.
    """
    return _OtherStateProblem(model_map, start, totals, known, margin).solve() is not None


def try_trajectory(model_map: ModelMap, state: Array) -> Array | None:
    """The frames `[step, row, patch]` of one period with both its ends, or None if it fails."""
    try:
        return model_map.trajectory(state, model_map.period)
    except SimulationError:
        return None


def _given_or_found(
    totals: ConservedTotals | None, model_map: ModelMap, start: Array
) -> ConservedTotals:
    return conserved_totals(model_map, start) if totals is None else totals


class _SteadyStateProblem(RootProblem):
    """F(x) - x = 0 from one start. Newton's method sees the state as one row of all densities."""

    max_slow_steps = _MOST_SLOW_STEPS
    line_search = LineSearch(descent_above=_DESCENT_ABOVE)

    def __init__(self, model_map: ModelMap, start: Array, totals: ConservedTotals) -> None:
        self.guess = start
        self._map = model_map
        self._totals = totals
        self._is_positive = ~model_map.signed[:, None]
        is_empty = abs(start).max(axis=1, keepdims=True) < _EMPTY
        self._start = totals.restore(np.where(is_empty, 0, start))
        #: For each variable, its largest density at the start or a period later.
        self._first_sizes: Array | None = None

    def solve(self) -> Array | None:
        state, converged = self._iterate(self._start)
        if not converged and self._first_sizes is not None:
            has_dwindled = abs(state).max(axis=1) < _DWINDLED * self._first_sizes
            if has_dwindled.any() and local_residual(self._map, state) < _STALLED_RESIDUAL:
                cleared = self._totals.restore(np.where(has_dwindled[:, None], 0, state))
                state, converged = self._iterate(cleared)
        return _without_residues(self._map, state) if converged else None

    def _iterate(self, start: Array) -> tuple[Array, bool]:
        """The last state of Newton's method, and whether it has converged."""
        max_unsolved = math.inf if start.size <= _SMALL_STATE else _MOST_UNSOLVED
        result = newton(
            self,
            start.reshape(1, -1),
            SmallResidual(RESIDUAL_TOLERANCE, self.max_slow_steps, max_unsolved, double_roots=True),
            max_iterations=_MOST_ITERATIONS,
            line_search=self.line_search,
        )
        return result.x.reshape(start.shape), bool(result.converged[0])

    def linearize(self, x: Array, indices: Array) -> LinearModel:
        state = x.reshape(self._start.shape)
        frames = try_trajectory(self._map, state)
        if frames is None:
            return LinearModel.undefined(x.shape)
        image = frames[-1]
        sizes = np.maximum(abs(state), abs(image))
        if self._first_sizes is None:
            self._first_sizes = sizes.max(axis=1)
        derivative = self._map.along(frames[:-1])
        diagonal = self._diagonal(state, image)
        totals = self._totals.sized_like(sizes) if self._totals else None

        def product(vector: Array) -> Array:
            change = vector.reshape(state.shape)
            response = derivative.jvp(change) - diagonal * change
            if totals:
                response -= totals.component(change)
            return response.reshape(x.shape)

        units = local_units(self._map, sizes).reshape(x.shape)
        residual = image - state
        if totals:
            residual -= totals.excess(state)
        return LinearModel(residual.reshape(x.shape), GmresSolver(product, units), units)

    def move(self, x: Array, step: Array) -> Array:
        """A density stays above 0 until its whole population has all but vanished."""
        assert self._first_sizes is not None
        state = x.reshape(self._start.shape)
        moved = state + step.reshape(state.shape)
        moved = np.where(self._is_positive, np.maximum(moved, LEAST_SHARE_LEFT * state), moved)
        moved[abs(moved).max(axis=1) < _VANISHED * self._first_sizes] = 0
        return self._totals.restore(moved).reshape(x.shape)

    def _diagonal(self, state: Array, image: Array) -> Array | float:
        """What the equations take off the diagonal of the Jacobian of F."""
        return 1.0


class _NearbyProblem(_SteadyStateProblem):
    """It is given up as soon as a step leads far from the start."""

    def move(self, x: Array, step: Array) -> Array:
        moved = super().move(x, step)
        distances = abs(moved.reshape(self._start.shape) - self._start).sum(axis=1)
        if (distances > _NEAR * abs(self._start).sum(axis=1)).any():
            return np.full(x.shape, np.nan)
        return moved


class _OtherStateProblem(_NearbyProblem):
    """It is also given up as soon as a step comes within a margin of a `known` state.

    The residual is taken off the diagonal, which keeps steps along a continuum short.
    """

    def __init__(
        self,
        model_map: ModelMap,
        start: Array,
        totals: ConservedTotals,
        known: Array,
        margin: Array | float,
    ) -> None:
        super().__init__(model_map, start, totals)
        self._known = known
        self._margin = margin

    def move(self, x: Array, step: Array) -> Array:
        moved = super().move(x, step)
        if (abs(moved.reshape(self._known.shape) - self._known) <= self._margin).all():
            return np.full(x.shape, np.nan)
        return moved

    def _diagonal(self, state: Array, image: Array) -> float:
        return 1 + float((abs(image - state) / row_units(state)).max())


class _PerCapitaProblem(_SteadyStateProblem):
    """F(x) / x - 1 = 0, which has no root at 0 to draw the iteration away from a small population.

    Its linear model is multiplied by x, which leaves the step as it is.
    """

    max_slow_steps = _MOST_SLOW_STEPS_PER_CAPITA
    # On the way from a low density up to the steady state, F(x) - x first grows.
    line_search = LineSearch(descent_above=math.inf)

    def _diagonal(self, state: Array, image: Array) -> Array:
        has_growth_factor = self._is_positive & (state > 0) & (image > 0)
        factors = np.divide(image, state, out=np.ones(state.shape), where=has_growth_factor)
        return np.minimum(factors, _LARGEST_GROWTH_FACTOR)


def _without_residues(model_map: ModelMap, state: Array) -> Array:
    """The steady state with 0 for each population whose decline has only stalled in rounding.

    A term such as `1 - escape` comes in steps of 1e-16, on one of which a decline may come to rest.
    """
    sizes = abs(state).max(axis=1)
    is_tiny = (sizes > 0) & (sizes < _VANISHED * sizes.max()) & ~model_map.signed
    if not is_tiny.any():
        return state
    change = np.where(is_tiny[:, None], _RAISE * state, 0)
    frames = try_trajectory(model_map, state + change)
    if frames is None:
        return state
    effect = frames[-1] - model_map.run(state, model_map.period)
    misses = abs(effect - model_map.linearized(state).jvp(change)).max(axis=1)
    is_residue = is_tiny & (misses > _FOLLOWS * _RAISE * sizes)
    for rows in (is_residue, is_tiny):
        # The other stages and the lags of a residue follow smoothly, and must go with it.
        cleared = np.where(rows[:, None], 0, state)
        if is_residue.any() and is_returned(model_map, cleared):
            return cleared
    return state


def _first_credible(model_map: ModelMap, attempts: Iterator[_SteadyStateProblem]) -> Array | None:
    """The first steady state that abandons no patch, or else the last that was found at all."""
    fallback = None
    for attempt in attempts:
        state = attempt.solve()
        if state is None:
            continue
        if not _abandons_a_patch(model_map, attempt.guess, state):
            return state
        fallback = state
    return fallback


def _attempts(
    model_map: ModelMap, start: Array, settling: bool, totals: ConservedTotals
) -> Iterator[_SteadyStateProblem]:
    """All attempts of a search, the cheapest first."""
    if not settling:
        yield _NearbyProblem(model_map, start, totals)
    for guess in _guesses(model_map, start, settling_periods(model_map) if settling else 0):
        yield from _attempts_from(model_map, guess, totals)


def _attempts_from(
    model_map: ModelMap, guess: Array, totals: ConservedTotals
) -> Iterator[_SteadyStateProblem]:
    """The per capita equations come second, since they are slow to fail where 0 is the answer."""
    yield _SteadyStateProblem(model_map, guess, totals)
    yield _PerCapitaProblem(model_map, guess, totals)


def settling_periods(model_map: ModelMap) -> int:
    """The length of a run that costs about as much as a Newton iteration."""
    work_per_period = model_map.start.size * model_map.period
    return min(_SETTLING_WORK // work_per_period, _LONGEST_SETTLING)


def _guesses(model_map: ModelMap, start: Array, fewest_periods: int) -> Iterator[Array]:
    """The ends of ever longer runs from the start: plain ones if they calm down, else damped."""
    rounds = _ROUNDS if start.size < _LARGE_STATE else _ROUNDS[:-1]
    plain = start
    damped = start
    for number, (periods, damping) in enumerate(rounds):
        try:
            plain = model_map.run(plain, max(periods, fewest_periods) * model_map.period)
            if number == 0:
                plain = _after_front(model_map, plain, periods)
            is_calm = _is_calm(model_map, plain)
        except SimulationError:
            is_calm = False
        if is_calm:
            yield plain
            continue
        damped = _damped_run(model_map, damped, 2 * periods, damping)
        yield damped
        if number == 0:
            # Before the long rounds, see where the start leads if Newton's method may go far.
            yield start


def _after_front(model_map: ModelMap, state: Array, periods: int) -> Array:
    """Run on while a front advances or retreats, since Newton's method can hardly move one."""
    affordable_periods = _FRONT_WORK / (state.size * model_map.period)
    most_periods = min(_PERIODS_PER_PATCH * state.shape[1], affordable_periods)
    units = row_units(np.maximum(abs(state), abs(model_map.start)))
    while 2 * periods <= most_periods:
        pace = (abs(model_map.run(state, model_map.period) - state) / units).sum()
        if pace < 1 / _PERIODS_PER_PATCH:
            break
        later = model_map.run(state, periods * model_map.period)
        if (abs(later - state) / units).sum() < _STEADY_PACE * periods * pace:
            return later
        state = later
        periods *= 2
    return state


def _is_calm(model_map: ModelMap, state: Array) -> bool:
    units = row_units(np.maximum(abs(state), abs(model_map.start)))
    change = model_map.run(state, model_map.period) - state
    return bool((abs(change) <= _CALM * units).all())


def _damped_run(model_map: ModelMap, state: Array, periods: int, damping: float) -> Array:
    """The state after `periods` damped periods, or the last one before the model fails."""
    for _ in range(periods):
        frames = try_trajectory(model_map, state)
        if frames is None:
            break
        state = state + damping * (frames[-1] - state)
    return state


def _abandons_a_patch(model_map: ModelMap, guess: Array, state: Array) -> bool:
    """Whether a population that was on the rise somewhere in the guess is all but gone there.

    Newton's method has then fallen into a root at 0 that the model is moving away from.
    """
    is_rising = model_map.run(guess, model_map.period) > guess
    is_gone = ~model_map.signed[:, None] & (state < _ABANDONED * guess)
    return bool((is_rising & is_gone).any())
