"""Measuring the speed of a straight front on a homogeneous lattice.

The invader starts as a dense band on a torus. The point at which its density falls through a fixed
level is recorded at even intervals, and the speed is the slope of the later half of those points.

The constants of this module are empirical unless they give a reason. They trade the time that a
measurement takes against its error.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ecosim.analysis.invasion.fronts import (
    FRONT_LEVEL,
    LONGEST_RUN,
    MeasuredFront,
    regression_slope,
)
from ecosim.analysis.invasion.homogeneous import HomogeneousLattice, profile_cells
from ecosim.analysis.invasion.invader import LONG_RUN_PASSES, Invader
from ecosim.analysis.invasion.linear_theory import LinearTheory
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap

# A run lasts while the rare invader would grow by the factor exp(200). A pulled front's lag behind
# its speed falls as 1 / time, and is then under 1%.
_LOG_GROWTH_IN_RUN = 200
# Even a fast invader gets this many steps, so that its front can take shape.
_SHORTEST_RUN = 200
# With long seasons, a run has at least this many periods, since each gives only one position.
_FEWEST_PERIODS = 20
# The torus is this many times as wide as the expected travel, because the band spreads both ways.
_WIDTH_PER_TRAVEL = 4
# The fewest cells across the torus, which leave room for the band and for a slow front's profile.
_NARROWEST = 200
# The most cells across a torus of one lattice row, which bounds the cost of a step.
_WIDEST_ROW = 40_000
# The most cells across the square of a diagonal front, whose cost grows as the square of this.
_WIDEST_SQUARE = 400
# Without a speed from theory, the front is expected to move by this share of the farthest move.
_EXPECTED_SHARE_OF_REACH = 0.25
# The band reaches this share of the width to each side, which leaves most of the torus to invade.
_BAND_SHARE = 0.1
# A front that has retreated to this share of the width is about to meet its mirror image.
_COLLAPSED_SHARE = 0.025
# The two fronts have met on the far side once the density there is this share of the level.
_MET_SHARE = 1e-4

# The position is recorded about this many times in a run. More would mean more calls from Python.
_POSITIONS = 100
# A speed needs this many positions, which leaves three for the slope in each quarter.
_FEWEST_POSITIONS = 12
# The level follows the highest density down for this many positions, as the dense band relaxes.
_POSITIONS_THAT_SET_LEVEL = 5
# The run ends early if the speeds in its last two quarters agree to this share. That is well within
# the 1% by which a pushed front is told from a pulled one.
_CONSTANT_SHARE = 1e-3
# If at the end they differ by more than this share, there is a note. A smaller share would also
# note the slow approach of every pulled front.
_CHANGING_SHARE = 0.03
# They must differ by this many cells per step more, so that a pinned front gets no note.
_CHANGING_CELLS = 1e-5
# So that a front that is pinned has a speed of exactly 0, speeds are rounded to this many decimals.
_DECIMALS = 10
# This stands for a density of 0 under a logarithm.
_TINY = 1e-300

# An invader that declines when rare is brought in at its current density times these powers of 2,
# the nearest first and of two the larger. They lie close, because too high a density may crash.
_INTRODUCTION_POWERS = sorted(np.arange(-12, 24.5, 0.5), key=lambda power: (abs(power), -power))
# An introduction gets this many periods to settle, and is then watched for as many.
_ESTABLISHMENT_PERIODS = 200
# It persists if its peak in the second half of that watch keeps this share of that in the first.
# This allows for uneven cycles, but not for a steady decline.
_PERSISTING_SHARE = 0.9
# An invader that grows when rare is run in one patch, for twice as long each time. It is still
# growing if a run raises it by this factor, which leaves the band's own run little to do.
_STILL_GROWING = 1.01
# These runs last 51,000 periods in all, in which growth by a thousandth in each crosses 22 decades.
_MOST_DOUBLINGS = 8
# Growth by this factor is more than any unit of density explains, so nothing limits it.
_UNLIMITED = 1e24

_DIES_OUT = Note("The population dies out from any density, so it has no front.", "no_front")
_NO_FRONT = Note(
    "No front formed: the population died out, or filled the lattice at once.", "no_front"
)


def measure_straight_front(
    lattice: HomogeneousLattice, residents: Array, theory: LinearTheory
) -> MeasuredFront:
    """Run a front into the residents. The theory only sizes the run.

    Their state `[row, patch]` is that of a small torus, which is repeated. Mostly it has one patch.
    """
    mean = residents.mean(axis=1, keepdims=True)
    behind = _state_behind_front(lattice, mean, theory.growth_factor)
    if behind is None:
        return MeasuredFront(math.nan, (_DIES_OUT,))

    # From here on, distances are in cells along a row.
    if theory.speed > 0:
        expected_speed = theory.speed / lattice.cell_distance
    else:
        expected_speed = _EXPECTED_SHARE_OF_REACH * lattice.reach
    steps = _run_length(theory.growth_factor)
    widest = _WIDEST_SQUARE if lattice.is_diagonal else _WIDEST_ROW
    side = int(np.clip(_WIDTH_PER_TRAVEL * expected_speed * steps, _NARROWEST, widest))
    side += -side % lattice.side_of(residents)
    torus = lattice.torus(side, residents)
    period = torus.map.period
    steps_on_torus = min(steps, int(side / expected_speed))
    interval = period * max(steps_on_torus // (_POSITIONS * period), 1)

    cells = profile_cells(torus)
    is_in_band = np.minimum(cells, side - cells) < _BAND_SHARE * side
    start = np.where(is_in_band, behind, torus.map.start)
    positions = _track_front(torus, start, interval, max(steps, _FEWEST_PERIODS * period))
    if len(positions) < _FEWEST_POSITIONS:
        return MeasuredFront(math.nan, (_NO_FRONT,))

    speed = regression_slope(positions[len(positions) // 2 :]) / interval
    earlier, later = (slope / interval for slope in _slopes_of_last_quarters(positions))
    notes = []
    if abs(earlier - later) > _CHANGING_SHARE * abs(speed) + _CHANGING_CELLS:
        text = f"Its speed was still changing, from {earlier:.3g} to {later:.3g} cells along a row."
        notes.append(Note(text, "not_settled"))
    rounded = round(speed, _DECIMALS) + 0.0  # Adding 0 turns -0 into 0.
    return MeasuredFront(
        speed=rounded * lattice.cell_distance,
        notes=tuple(notes),
        steps=len(positions) * interval,
        gain=(later - earlier) * lattice.cell_distance,
    )


def _run_length(growth_factor: float) -> int:
    """Return the steps to run for an invader with this growth factor when it is rare."""
    if not 1 < growth_factor < math.inf:
        return LONGEST_RUN
    return int(np.clip(_LOG_GROWTH_IN_RUN / math.log(growth_factor), _SHORTEST_RUN, LONGEST_RUN))


def _state_behind_front(
    lattice: HomogeneousLattice, residents: Array, growth_factor: float
) -> Array | None:
    """Return `[row, 1]`: a patch that the invader holds. Return None if it cannot hold one."""
    invader = lattice.invader
    highest_current = invader.map.start.max(axis=1, keepdims=True)
    state = invader.combined(highest_current, residents)
    if not growth_factor > 1:
        return _established_state(lattice.torus(1, state))
    if not state[invader.rows].any():
        state = invader.combined(1.0, residents)  # From any density, it will grow.
    if _run_length(growth_factor) < LONGEST_RUN:
        return state  # The band fills up early in the run.
    return _grown_state(lattice.torus(1, state))


def _grown_state(one_patch: Invader) -> Array:
    """Return the state of one patch once the invader has stopped growing, or else its start.

    A band that is still sparse would show the speed of rare leaders, even where denser parts push.
    """
    model_map = ModelMap(one_patch.snapshot)
    state = model_map.start
    periods = _ESTABLISHMENT_PERIODS
    for _ in range(_MOST_DOUBLINGS):
        try:
            later = model_map.run(state, periods * model_map.period)
        except SimulationError:
            break
        if not later[one_patch.rows].sum() > _STILL_GROWING * state[one_patch.rows].sum():
            return state
        if later[one_patch.rows].sum() > _UNLIMITED * model_map.start[one_patch.rows].sum():
            break
        state = later
        periods *= 2
    return model_map.start


def _established_state(one_patch: Invader) -> Array | None:
    """Return the state of one patch after an introduction that succeeds, or None if none does."""
    model_map = ModelMap(one_patch.snapshot)
    steps = _ESTABLISHMENT_PERIODS * model_map.period
    current = one_patch.combined(model_map.start, np.zeros(model_map.start.shape))
    equal_numbers = (current.max() or 1.0) * one_patch.active
    mixtures = [equal_numbers]
    if current.any() and (current != equal_numbers).any():
        mixtures.insert(0, current)
    for power, mixture in itertools.product(_INTRODUCTION_POWERS, mixtures):
        start = one_patch.combined(mixture * 2**power, model_map.start)
        try:
            frames = model_map.trajectory(model_map.run(start, steps), steps)
        except SimulationError:
            continue
        first_half, second_half = np.array_split(frames[:, one_patch.rows], 2)
        if second_half.max() > _PERSISTING_SHARE * first_half.max() > 0:
            return np.asarray(frames[-1])
    return None


def _track_front(torus: Invader, state: Array, interval: int, steps: int) -> list[float]:
    """Return the front's position after each `interval`, for at most about `steps`.

    It stops early if the invader dies out or overflows, if the band collapses, if the two fronts
    meet on the far side, or if the speed has become constant.
    """
    # A real front meets the extinction thresholds, which the invader's own map leaves out.
    model_map = ModelMap(torus.snapshot, passes=LONG_RUN_PASSES)
    side = torus.snapshot.spec.landscape.shape[-1]
    level = math.inf
    positions: list[float] = []
    while len(positions) * interval < steps:
        try:
            state = model_map.run(state, interval)
        except SimulationError:
            break  # Without crowding, the density behind the front overflows.
        # This is the lattice's first row, from the middle of the band to the far side of the torus.
        profile = state[torus.rows, : side // 2].sum(axis=0)
        if len(positions) < _POSITIONS_THAT_SET_LEVEL:
            level = min(level, FRONT_LEVEL * profile.max())
        has_died_out = not 0 < level < profile.max()
        if has_died_out or profile[-1] > _MET_SHARE * level:
            break
        last_invaded = int(np.flatnonzero(profile >= level)[-1])
        positions.append(last_invaded + _share_of_cell(profile, last_invaded, level))
        if last_invaded < _COLLAPSED_SHARE * side:
            break
        if len(positions) % _POSITIONS == 0 and _has_constant_speed(positions):
            break
    return positions


def _share_of_cell(profile: Array, cell: int, level: float) -> float:
    """Return how far past a cell the profile crosses the level, if it falls exponentially there."""
    here, beyond = np.log(np.maximum(profile[cell : cell + 2], _TINY))
    return float((here - math.log(level)) / (here - beyond))


def _slopes_of_last_quarters(positions: list[float]) -> tuple[float, float]:
    """Return the distance per interval in the third quarter of the positions, and in the fourth."""
    third, fourth = np.array_split(positions[len(positions) // 2 :], 2)
    return regression_slope(third), regression_slope(fourth)


def _has_constant_speed(positions: list[float]) -> bool:
    earlier, later = _slopes_of_last_quarters(positions)
    return abs(earlier - later) < _CONSTANT_SHARE * abs(later)
