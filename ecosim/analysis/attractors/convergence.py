"""Orbits that sit on an equilibrium or a cycle, or that close in on a stable one.

A near return to the last state suggests a period. Newton's method then finds the cycle itself, and
its multipliers say whether it attracts. So a verdict need only wait until the orbit is near it.
Plain steps must return the cycle, or else the orbit is followed further.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ecosim.analysis.attractors.verdict import Attractor, AttractorKind, Fate
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.underflow import TINY
from ecosim.analysis.equilibrium.neutral import higher_order_test
from ecosim.analysis.equilibrium.patch_equations import (
    CycleEquations,
    iterates,
    monodromy,
    same_state,
)
from ecosim.analysis.equilibrium.verdict import checked_verdict
from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import no_totals
from ecosim.dynamics.fixed_point_check import cycle_error, describe_return, return_tolerance
from ecosim.numerics.eigenvalues import eigenvalues, stability

# Distances are in units of each variable's largest value, but at least this share of its typical
# density. A population that dies out would otherwise never seem to come nearer to 0.
_SMALLEST_UNIT = 1e-3
# Newton's method gets costly for longer periods. `aperiodic.py` finds those once they repeat
# exactly.
_LONGEST_PERIOD = 1024
# A period is tried if the orbit returns this near, and twice as near as after any fewer steps. A
# larger distance would find a cycle sooner, and try more periods in vain.
_NEAR_RETURN = 0.02
# At most this many periods are tried, because chaos has near returns without end.
_MOST_CANDIDATES = 8
# Newton's method starts near the cycle, but at a double root each iteration only halves the error.
_NEWTON_ITERATIONS = 40
# From the first half of the states to the second, the change in a period must shrink to this share.
# The test is lenient, because it only saves running Newton's method in vain.
_SLOWING = 0.99
# The distance from the cycle must shrink to this share, which rounding alone would not bring about.
_APPROACHING = 0.95
# Beyond this distance another attractor may lie on the way, as a stable closed curve can lie around
# a stable equilibrium. A smaller distance would tell closer attractors apart, and need longer runs.
_NEAR = 1e-3
# At this distance the orbit has arrived. A double root is not known much better.
_ARRIVED = 1e-7
# An orbit repeats itself if it varies by no more than this share, which rounding can build up.
_REPEATS_RELATIVE = 1e-10
# This amount is allowed too. It is next to underflow, where a number has few digits left.
_REPEATS_ABSOLUTE = 1e-300
# What Newton's method leaves of a density that is 0, in the units of distances.
_SPECK = 1e-12
# A state is extinct if all densities are under this share of their typical values.
_EXTINCT = 1e-14
# A density under this has died out. A step would not return it, and may not resolve it.
_VANISHED = 1e-150

# The two kinds of evidence, each as a reason and as the start of a verification.
_REPEATS = ("The orbit repeats itself.", "Reached by a run.")
_CLOSES_IN = ("The orbit closes in on it.", "Found by Newton's method from a run that nears it.")


def classify_convergent(patch: OnePatch, states: Array, *, allow_cycles: bool) -> Fate | None:
    """Return the equilibrium or cycle of the `states[row, step]`, or None if there is none.

    Without `allow_cycles`, only an equilibrium is looked for. That is for rate equations, whose
    cycles last no whole number of steps.
    """
    least_units = np.maximum(_SMALLEST_UNIT * patch.scales.typical, TINY)
    units = np.maximum(abs(states).max(axis=1), least_units)[:, None]
    longest = min(_LONGEST_PERIOD if allow_cycles else 1, states.shape[1] // 4)
    for period in _candidate_periods(states, units, longest):
        fate = _try_period(patch, states, units, period)
        if fate:
            return fate
    return None


def _candidate_periods(states: Array, units: Array, longest: int) -> list[int]:
    """Return the numbers of steps after which the orbit has come back near its last state."""
    # Entry k is the distance of the last state from that k + 1 steps earlier.
    gaps = (abs(states[:, -2 : -longest - 2 : -1] - states[:, -1:]) / units).max(axis=0)
    periods = []
    for index in np.flatnonzero(gaps < _NEAR_RETURN).tolist():
        if gaps[index] < gaps[:index].min(initial=np.inf) / 2:
            periods.append(index + 1)
    return periods[:_MOST_CANDIDATES]


def _try_period(patch: OnePatch, states: Array, units: Array, period: int) -> Fate | None:
    """Return the cycle of this period, if the states repeat it or close in on it."""
    # One state of each period, ending with the last.
    returns = states[:, (states.shape[1] - 1) % period :: period]
    early_change, late_change = _largest_in_each_half(abs(np.diff(returns)) / units)
    if late_change > max(_SLOWING * early_change, _ARRIVED):
        return None
    variation = np.ptp(returns, axis=1)
    if (variation <= _REPEATS_RELATIVE * abs(returns).max(axis=1) + _REPEATS_ABSOLUTE).all():
        return _fate_on_cycle(patch, returns[:, -1:], period, _REPEATS)

    equations = CycleEquations(patch, period)
    point = equations.solve(returns[:, -1:], max_iterations=_NEWTON_ITERATIONS)
    point = np.where(abs(point) < _SPECK * units, 0.0, point)
    early_distance, late_distance = _largest_in_each_half(abs(returns - point) / units)
    has_arrived = late_distance < _ARRIVED
    approaches = has_arrived or late_distance < _APPROACHING * early_distance
    if not (approaches and equations.is_root(point)[0]):
        return None
    attracts = _attracts(patch, point, period, present=np.flatnonzero(states.any(axis=1)))
    if not (attracts or (attracts is None and has_arrived)):
        return None
    fate = _fate_on_cycle(patch, point, period, _CLOSES_IN)
    if not fate:
        return None
    # Nearness is a share of the point itself, and where that is 0, of the start.
    start = abs(patch.state)[:, None]
    sizes = np.where(point != 0, abs(point), np.where(start > 0, np.minimum(start, units), units))
    return replace(fate, is_distant=bool((abs(returns[:, -1:] - point) > _NEAR * sizes).any()))


def _largest_in_each_half(distances: Array) -> tuple[float, float]:
    """Return the largest of `distances[row, step]` in the earlier and in the later steps."""
    early, late = np.array_split(distances.max(axis=0), 2)
    return float(early.max()), float(late.max())


def _attracts(patch: OnePatch, point: Array, period: int, present: Array) -> bool | None:
    """Tell whether the cycle through `point[row, 1]` attracts in the nonzero variables, `present`.

    That an absent population could invade plays no part. None means that it cannot be decided.
    """
    matrix = monodromy(patch.map, point, period)[0][np.ix_(present, present)]
    is_stable = stability(eigenvalues(matrix), exact=patch.map.is_exact).stable
    if is_stable is None and period == 1 and len(present) == 1:
        # The orbit approaches, so it is on the side that attracts, if only one does.
        side = higher_order_test(patch, point[:, 0], int(present[0])).attracts_from
        return side in ("both sides", "above", "below")
    return is_stable


def _fate_on_cycle(
    patch: OnePatch, point: Array, period: int, evidence: tuple[str, str]
) -> Fate | None:
    """Name the cycle through `point[row, 1]`, whose least period may divide `period`.

    The result is None if plain steps do not return it.
    """
    reason, origin = evidence
    cycle = iterates(patch.map, point, period)[:, :, 0]
    is_return = same_state(cycle[:, 1:], cycle[:, 0])
    least_period = int(is_return.argmax()) + 1 if is_return.any() else period
    if least_period == 1 and _is_extinct(patch, point[:, 0]):
        verification = f"{origin} No step of the model leads out of the empty state."
        reason = "Every density goes to 0."
        return Fate(Attractor("extinct", None, reason, verification=verification), point)

    has_vanished = abs(cycle).max(axis=1, keepdims=True) < _VANISHED
    # A rule that divides by such a density cannot do without it.
    for visits in (np.where(has_vanished, 0.0, cycle), cycle):
        error = cycle_error(patch.map, visits)
        if error <= return_tolerance(patch.map):
            break
    else:
        return None
    # The neutral eigenvalue of a conserved total makes nothing unstable, so none are looked for.
    verdict = checked_verdict(patch, visits[:, :least_period], no_totals(patch.map))
    is_unstable = verdict.stable is False
    if is_unstable:
        reason += " But it is unstable: a disturbance would grow."
    kind: AttractorKind = "cycle" if least_period > 1 else "equilibrium"
    check = describe_return(patch.map, error, "each state's successor" if period > 1 else "it")
    attractor = Attractor(kind, least_period, reason, verification=f"{origin} {check}")
    return Fate(attractor, visits[:, :least_period], is_unstable, has_vanished[:, 0])


def _is_extinct(patch: OnePatch, state: Array) -> bool:
    """Tell whether this state is all but zero, and nothing arises from zero."""
    # For a variable that may be negative, such as a trait, 0 is a value like any other. It must
    # be exact, and only a population can be extinct.
    limits = np.where(patch.map.signed, 0, np.maximum(_EXTINCT * patch.scales.typical, _VANISHED))
    if patch.map.signed.all() or (abs(state) > limits).any():
        return False
    with contextlib.suppress(SimulationError):
        # Migrants may come in one season, and leave before the next census.
        if patch.map.trajectory(np.zeros((len(state), 1)), patch.map.period - 1).any():
            return False
    # A rule that divides by a density gives NaN there, which is nothing either.
    return not (abs(patch.map(np.zeros(len(state)))) > 0).any()
