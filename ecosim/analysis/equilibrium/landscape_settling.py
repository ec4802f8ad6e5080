"""Steady states that only a run can choose among, and the run that chooses.

Steady states form a continuum if the model conserves something that is no plain total, or if a
population only gathers what others lose, as the recovered of an epidemic do. Newton's method ends
anywhere on it. The one that the start leads to is found by running.

A run also exposes false steady states, whose residual is tiny only because it lies in traces:
densities that are all but 0. In a current, a trace that is dying out can feed a whole population
downstream. Beyond a barrier, a trace of immigrants may be about to fill a good habitat. States are
`[row, patch]`.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from ecosim.analysis.equilibrium.landscape_jacobian import may_drift
from ecosim.analysis.equilibrium.landscape_search import (
    TRACE,
    find_steady_state,
    has_other_steady_state,
    local_units,
    settling_periods,
)
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.fixed_point_check import is_returned
from ecosim.dynamics.model_map import ModelMap

# To test for a continuum, a state is pushed by about this share, and Newton's method is run again.
_PUSH = 1e-2
# On a continuum it stays away by more than this share. A triple root is blurred by less.
_STAYS_AWAY = 3e-4
# A population is measured as at least this share of its start, so that a root at 0 may be blurred.
_LEAST_UNIT = 1e-3
# A population under this share of the largest density may be what a search has left of such a root.
_BLURRED_ZERO = 1e-6
# A line of steady states is followed for this share of the largest density, which is far beyond
# the blur of a multiple root.
_ALONG_A_LINE = 0.1

# The first stretch of a run has this many periods, and each further one twice as many.
_FIRST_PERIODS = 50
# A run ends after this many periods, which takes one patch about a second.
_MOST_PERIODS = 200_000
# If each patch is a call from Python, the patches share those periods, but have this many at least.
_FEWEST_PERIODS = 6400
# On a landscape it ends when its densities times its steps reach this, after some seconds.
_RUN_WORK = 10**9
# A run has settled if a stretch moves it by less than this share. Since that stretch is half of the
# run, what is left to go is far less.
_SETTLED = 1e-10
# A run has come near a state if no population differs from it by more than this share.
_ARRIVED = 0.01
# A population that has fallen under this share of its largest density, and still falls, is gone.
_VANISHED = 1e-12
# A decline comes to rest among the subnormal numbers, and would feed the patches downstream for
# ever. So after each stretch, densities under this share of their population's largest become 0.
_UNDERFLOWING = 1e-100

# A density under this share is a trace too, if it fades too slowly for the search to notice.
_FADING_TRACE = 1e-6
# It fades if a period takes over this share of it, which is far more than rounding does.
_FADES = 1e-9
# A state depends on its traces if it moves by more than this share without them.
_DEPENDS = 1e-4
# A density under this share may grow by 1e-4 of itself in a period, and pass the search unseen.
_UNSEEN = 1e-8
# A trace still rises if a stretch multiplies it by more than this. Even a constant inflow doubles
# it, since each stretch is over half of the run.
_RISES = 1.5
# Rising traces are followed for this many stretches, or 25,000 periods. Each is a call from Python.
_COLONIZING_STRETCHES = 9
# Each new search runs the model across one barrier at least. This many take some seconds.
_MOST_BARRIERS = 50


def lies_on_a_continuum(model_map: ModelMap, state: Array, totals: ConservedTotals) -> bool:
    """Whether there are other steady states with the same totals right beside this one."""
    # A trace of the infected is steady only at the threshold of an epidemic, and would hide that
    # all states without them are.
    sizes = abs(state).max(axis=1, keepdims=True)
    cleared = np.where(sizes < _BLURRED_ZERO * sizes.max(), 0, state)
    if is_returned(model_map, cleared):
        state = cleared
    units = local_units(model_map, np.maximum(abs(state), _LEAST_UNIT * abs(model_map.start)))
    # An empty state has no size of its own, and is pushed toward the start.
    pushable = state if state.any() else model_map.start
    pushes = _PUSH * pushable * np.random.default_rng(0).uniform(0.5, 1.5, state.shape)
    margin = _STAYS_AWAY * units

    # One push raises all populations, and the other changes their ratios.
    alternating = (-1) ** np.arange(len(state))[:, None]
    for signs in (1, alternating) if state.any() else (1,):
        pushed = totals.restore(state + signs * pushes)
        # A short run costs less than Newton's method, and mostly takes the push back.
        with contextlib.suppress(SimulationError):
            later = model_map.run(pushed, _FIRST_PERIODS * model_map.period)
            if (abs(later - state) <= margin).all():
                continue
        if has_other_steady_state(model_map, pushed, totals, state, margin):
            return True
    return False


def lies_on_a_line(
    model_map: ModelMap, state: Array, direction: Array, totals: ConservedTotals
) -> bool:
    """Whether a state is still steady after a long move along a neutral direction, or against it.

    This sees a continuum even at its end, where a population is too small to be pushed by a share
    of itself. The recovered of a minor outbreak are an example.
    """
    move = _ALONG_A_LINE * abs(state).max() * direction / abs(direction).max()
    move[abs(move) < _BLURRED_ZERO * abs(move).max()] = 0
    others = (state + move, state - move) if move.any() else ()
    is_unsigned = ~model_map.signed
    for other in others:
        if (other[is_unsigned] < 0).any() or not is_returned(model_map, other):
            continue
        # A slow model returns any state nearly, but Newton's method then takes the move back.
        if has_other_steady_state(model_map, other, totals, state, abs(move).max() / 2):
            return True
    return False


def loss_in_a_run(model_map: ModelMap, totals: ConservedTotals) -> float:
    """The share by which a run from the start changes the totals, which may hold only in places.

    All may have to pass through one patch, for example, whose ceiling no other state reaches.
    """
    periods = max(_FIRST_PERIODS, settling_periods(model_map))
    try:
        return totals.drift(model_map.run(model_map.start, periods * model_map.period))
    except SimulationError:
        return 0.0


def distance_after_a_run(model_map: ModelMap, state: Array) -> tuple[float, int]:
    """The share by which a short run from the start misses a state, and the periods of that run.

    The share is 0 if the run comes near, and infinite if it fails.
    """
    sizes = abs(state).sum(axis=1)
    later = model_map.start
    # An absent population has no size of its own, so it is measured by its peak.
    peaks = abs(later).sum(axis=1)
    most_periods = max(_FIRST_PERIODS, settling_periods(model_map))
    for periods in range(_FIRST_PERIODS, most_periods + 1, _FIRST_PERIODS):
        try:
            later = model_map.run(later, _FIRST_PERIODS * model_map.period)
        except SimulationError:
            return np.inf, periods
        peaks = np.maximum(peaks, abs(later).sum(axis=1))
        units = np.where(sizes > 0, sizes, peaks)
        distances = abs(later - state).sum(axis=1)
        if (distances <= _ARRIVED * units).all():
            return 0.0, periods
    return float((distances[units > 0] / units[units > 0]).max()), periods


def rests_on_traces(model_map: ModelMap, state: Array) -> bool:
    """Whether a current washes a state away once the densities that are all but 0 are set to 0."""
    if not may_drift(model_map):
        return False
    units = local_units(model_map, state)
    is_fading = model_map.run(state, model_map.period) < (1 - _FADES) * state
    limits = np.where(is_fading, _FADING_TRACE, TRACE) * units
    later = _without_densities_under(limits, model_map, state)
    loss = ((state - later) / units).max()
    if not loss:
        return False
    for periods in _stretches(model_map):
        try:
            later = model_map.run(later, periods * model_map.period)
        except SimulationError:
            return False
        losses = (state - later) / units
        if losses.max() <= loss:
            return False
        loss = losses.max()
        if loss > _DEPENDS:
            # A current may also amplify the cut into waves, which rise as well as fall.
            return bool(losses[losses.max(axis=1).argmax()].min() > -_DEPENDS)
    return False


def colonized_steady_state(
    model_map: ModelMap, state: Array, totals: ConservedTotals
) -> Array | None:
    """The true steady state if immigrants go on to fill patches that this one leaves all but empty.

    It is None if they do not, as is always so in a stable state.
    """
    colonized = None
    for _ in range(_MOST_BARRIERS):
        start = after_colonization(model_map, state if colonized is None else colonized)
        if start is None:
            return colonized
        colonized = find_steady_state(model_map, start, settling=True, totals=totals)
    raise SimulationError(
        "The search for a steady state did not converge, because a population keeps spreading to "
        "further patches. Start it in all patches where it can live.",
        kind="convergence",
    )


def after_colonization(model_map: ModelMap, state: Array) -> Array | None:
    """The state once a trace of immigrants has grown to a notable density, if any does.

    The traces start from 0, and all other densities are held fixed. So neither an error of the
    search nor an instability elsewhere passes for a colonization.
    """
    units = local_units(model_map, state)
    later = _without_densities_under(_UNSEEN * units, model_map, state)
    is_trace = (later == 0) & later.any(axis=1, keepdims=True) & model_map.habitat
    is_trace &= ~model_map.signed[:, None]
    if not is_trace.any():
        return None
    limits = np.where(is_trace, _DEPENDS * units, np.inf)
    for periods in itertools.islice(_stretches(model_map), _COLONIZING_STRETCHES):
        earlier = later
        for _ in range(periods):
            try:
                later = np.where(is_trace, model_map.run(later, model_map.period), state)
            except SimulationError:
                return None
            if (later > limits).any():
                return later
        # A small patch is full long before it reaches those limits.
        if (is_trace & (later > _DEPENDS * local_units(model_map, later))).any():
            return later
        if not _rises_somewhere(model_map, earlier, later):
            break
    return None


def end_of_run(model_map: ModelMap, start: Array) -> Array | None:
    """The steady state at which plain steps from the start come to rest, if they do so in time."""
    state = start
    peaks = abs(start).max(axis=1)
    for periods in _stretches(model_map):
        try:
            later = model_map.run(state, periods * model_map.period)
        except SimulationError:
            return None
        sizes = abs(later).max(axis=1)
        peaks = np.maximum(peaks, sizes)
        is_gone = (sizes <= _VANISHED * peaks) & (sizes <= abs(state).max(axis=1))
        has_settled = (abs(later - state) <= _SETTLED * local_units(model_map, later)).all(axis=1)
        end = np.where(is_gone[:, None], 0, later)
        is_at_rest = (is_gone | has_settled).all() and not _rises_somewhere(model_map, state, end)
        if is_at_rest and is_returned(model_map, end):
            return None if rests_on_traces(model_map, end) else end
        state = _without_underflow(model_map, later)
    return None


def _rises_somewhere(model_map: ModelMap, earlier: Array, later: Array) -> bool:
    """Whether any density, however low, has risen greatly in a stretch."""
    rises = _without_underflow(model_map, later / _RISES) > earlier
    return bool(rises[~model_map.signed].any())


def _stretches(model_map: ModelMap) -> Iterator[int]:
    """The numbers of periods in the stretches of a run, for as long as it may last."""
    most_periods = min(_MOST_PERIODS, _RUN_WORK // (model_map.start.size * model_map.period))
    if model_map.calls_rules:
        shared_periods = _MOST_PERIODS // model_map.start.shape[1]
        most_periods = min(most_periods, max(shared_periods, _FEWEST_PERIODS))
    periods = _FIRST_PERIODS
    yield periods
    while 4 * periods <= most_periods:
        periods *= 2
        yield periods


def _without_underflow(model_map: ModelMap, state: Array) -> Array:
    limits = _UNDERFLOWING * state.max(axis=1, keepdims=True)
    return _without_densities_under(limits, model_map, state)


def _without_densities_under(limits: Array, model_map: ModelMap, state: Array) -> Array:
    return np.where((state < limits) & ~model_map.signed[:, None], 0, state)
