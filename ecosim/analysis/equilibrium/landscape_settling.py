"""Steady states that only a run can choose among, and the run that chooses.

Steady states form a continuum if the model conserves something that is no plain total, or if a
population only gathers what others lose, as the recovered of an epidemic do. Newton's method ends
anywhere on it. The one that the start leads to is found by running.

A run also exposes a false steady state in a current. There, a mere trace upstream can feed a whole
population downstream, so the residual is tiny although the trace is dying out. States are
`[row, patch]`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from ecosim.analysis.equilibrium.landscape_search import projected_steady_state, row_units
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

# The first stretch of a run has this many periods, and each further one twice as many.
_FIRST_PERIODS = 50
# A run ends after this many periods, which takes one patch about a second.
_MOST_PERIODS = 200_000
# On a landscape it ends when its densities times its steps reach this, after some seconds.
_RUN_WORK = 10**9
# A run has settled if a stretch moves it by less than this share. Since that stretch is half of the
# run, what is left to go is far less.
_SETTLED = 1e-10
# A population that has fallen under this share of its largest density, and still falls, is gone.
_VANISHED = 1e-12
# A decline comes to rest among the subnormal numbers, and would feed the patches downstream for
# ever. So after each stretch, densities under this share of their population's largest become 0.
_UNDERFLOWING = 1e-100

# A density under this share of its population's largest is within the error of a search.
_TRACE = 1e-10
# A state depends on its traces if it moves by more than this share without them.
_DEPENDS = 1e-4


def lies_on_a_continuum(model_map: ModelMap, state: Array, totals: ConservedTotals) -> bool:
    """Whether there are other steady states with the same totals right beside this one."""
    units = row_units(np.maximum(abs(state), _LEAST_UNIT * abs(model_map.start)))
    # An empty state has no size of its own, and is pushed toward the start.
    pushable = state if state.any() else model_map.start
    pushes = _PUSH * pushable * np.random.default_rng(0).uniform(0.5, 1.5, state.shape)

    def stays_away(other: Array | None) -> bool:
        return other is not None and bool((abs(other - state) > _STAYS_AWAY * units).any())

    # One push raises all populations, and the other changes their ratios.
    alternating = (-1) ** np.arange(len(state))[:, None]
    for signs in (1, alternating) if state.any() else (1,):
        pushed = totals.restore(state + signs * pushes)
        # A short run costs less than Newton's method, and mostly takes the push back.
        with contextlib.suppress(SimulationError):
            if not stays_away(model_map.run(pushed, _FIRST_PERIODS * model_map.period)):
                continue
        if stays_away(projected_steady_state(model_map, pushed, totals)):
            return True
    return False


def rests_on_traces(model_map: ModelMap, state: Array) -> bool:
    """Whether a stable state is washed away once the densities that are all but 0 are set to 0."""
    later = _without_shares_under(_TRACE, model_map, state)
    if np.array_equal(later, state):
        return False
    loss = _TRACE
    for periods in _stretches(model_map):
        try:
            later = model_map.run(later, periods * model_map.period)
        except SimulationError:
            return False
        losses = (state - later) / row_units(state)
        if losses.max() <= loss:
            return False
        loss = losses.max()
        if loss > _DEPENDS:
            # A current may also amplify the cut into waves, which rise as well as fall.
            return bool(losses[losses.max(axis=1).argmax()].min() > -_DEPENDS)
    return False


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
        has_settled = abs(later - state).max(axis=1) <= _SETTLED * sizes
        end = np.where(is_gone[:, None], 0, later)
        if (is_gone | has_settled).all() and is_returned(model_map, end):
            return end
        state = _without_shares_under(_UNDERFLOWING, model_map, later)
    return None


def _stretches(model_map: ModelMap) -> Iterator[int]:
    """The numbers of periods in the stretches of a run, for as long as it may last."""
    most_periods = min(_MOST_PERIODS, _RUN_WORK // (model_map.start.size * model_map.period))
    periods = _FIRST_PERIODS
    yield periods
    while 4 * periods <= most_periods:
        periods *= 2
        yield periods


def _without_shares_under(share: float, model_map: ModelMap, state: Array) -> Array:
    """The state with 0 for each density under this share of its population's largest."""
    is_small = (state < share * state.max(axis=1, keepdims=True)) & ~model_map.signed[:, None]
    return np.where(is_small, 0, state)
