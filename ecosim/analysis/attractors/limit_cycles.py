"""Closed orbits in continuous time, as fixed points of the Poincaré map.

The section is where the variable that swings most rises through its mean. A spiral can be so tight
that it crosses at nearly the same place each time, so the crossings must also be free of drift.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from ecosim.analysis.attractors.drift import LEAST_DRIFT, steady_drift
from ecosim.analysis.attractors.verdict import Attractor, Unsettled
from ecosim.basics.values import Array
from ecosim.dynamics.orbits import FlowOrbit, Orbit
from ecosim.numerics.bisection import sign_changes

# On a limit cycle, a variable's ranges in the two halves agree to this share. It allows for steps
# that miss the very top of a peak.
_SAME_RANGE = 2e-3
# Crossings of the section are the same within this share of each variable's range. It allows for
# the error of the spline between the orbit's steps.
_SAME_CROSSING = 1e-3
# A limit cycle may cross the section up to this many times before it closes.
_MOST_TURNS = 32
# A cycle must have been gone through this many times, the fewest that can show a steady drift.
_FEWEST_PERIODS = 3
# The spline goes through no more than this many last states, which bounds its cost.
_SPLINED_STATES = 60_000
# The error of a cubic spline would hide a drift that the steps themselves resolve.
_SPLINE_DEGREE = 5

# A drift is measured again with a step this many times shorter. That leaves at most 1/256 of the
# error of the Runge-Kutta method.
_REFINEMENT = 4
# It was that error if under this share of it is left.
_LEFT_OF_AN_ERROR = 0.02
# The second measurement covers at most this many periods, which bounds its cost.
_REFINED_PERIODS = 48
# The period is measured again over this many periods, which hold a whole one from any start.
_REMEASURED_PERIODS = 2.1
# It stands if it changes by less than this share. Smooth rates give far less.
_SAME_PERIOD = 1e-4


@dataclass(frozen=True)
class _Section:
    """The plane on which the variable `row` rises through a `level`."""

    row: int
    level: float
    #: `[row, 1]`: the units of the crossings.
    ranges: Array

    def crossings(self, states: Array) -> tuple[Array, Array]:
        """Return when `states[row, step]` cross it, in steps, and where, as `[row, crossing]`."""
        steps = np.arange(states.shape[1], dtype=float)
        height = make_interp_spline(steps, states[self.row] - self.level, _SPLINE_DEGREE)
        times = sign_changes(height, steps)
        times = times[height(times, 1) > 0]
        curve = make_interp_spline(steps, states, _SPLINE_DEGREE, axis=1)
        return times, curve(times) / self.ranges


def limit_cycle(
    orbit: Orbit, states: Array, swings: Array, interval: float, exponent: float | None
) -> Attractor | Unsettled | None:
    """Return the cycle, if the orbit crosses a section in the same places again.

    The `states[row, step]` are `interval` apart in time, and `swings` marks the rows that move.
    The result is `Unsettled` if those places drift.
    """
    motion = states[swings]
    ranges = np.ptp(motion, axis=1)
    early, late = np.array_split(motion, 2, axis=1)
    if (abs(np.ptp(early, axis=1) - np.ptp(late, axis=1)) > _SAME_RANGE * ranges).any():
        return None
    motion = motion[:, -_SPLINED_STATES:]
    leader = int(np.argmax(ranges / abs(motion).max(axis=1)))
    section = _Section(leader, motion[leader].mean(), ranges[:, None])
    times, crossings = section.crossings(motion)

    for turns in range(1, min(len(times) // _FEWEST_PERIODS, _MOST_TURNS) + 1):
        scatter = max(np.ptp(crossings[:, first::turns], axis=1).max() for first in range(turns))
        if scatter <= _SAME_CROSSING:
            break
    else:
        return None
    period = float(np.mean(times[turns:] - times[:-turns]))

    drift = _drift_in_a_period(crossings[:, ::turns])
    if drift and isinstance(orbit, FlowOrbit):
        # Around a center, the integrator's own error makes a spiral of a closed curve.
        steps = math.ceil(min(_REFINED_PERIODS * period, motion.shape[1]))
        _, crossings = section.crossings(orbit.refined(steps, _REFINEMENT)[swings])
        refined_drift = _drift_in_a_period(crossings[:, ::turns])
        drift = refined_drift if refined_drift > _LEFT_OF_AN_ERROR * drift else 0.0
    if drift:
        return Unsettled(f"its swings still change, by {drift:.0e} of their range in a period")
    reason = "The orbit is a closed curve."
    if isinstance(orbit, FlowOrbit):
        refined_period = _refined_period(orbit, swings, section, turns, period)
        if refined_period != period:
            reason += " Its period is approximate: shorter steps change it, as where rates jump."
        period = refined_period
    verification = (
        f"Reached by a run, which crosses a section at the same place to {scatter:.0e} of its "
        f"range. A drift of under {LEAST_DRIFT:.0e} in a period can go unseen."
    )
    return Attractor("cycle", period * interval, reason, exponent, verification=verification)


def _refined_period(
    orbit: FlowOrbit, swings: Array, section: _Section, turns: int, period: float
) -> float:
    """Measure a period, in the orbit's steps, with ever shorter steps until those agree.

    Where the rates jump, a step that is accurate elsewhere errs in proportion to its length.
    """
    steps = math.ceil(_REMEASURED_PERIODS * period)
    pieces = _REFINEMENT
    while steps * pieces <= _SPLINED_STATES:
        times, _ = section.crossings(orbit.refined(steps, pieces)[swings])
        if len(times) <= turns:
            break
        refined = float(times[turns] - times[0]) / pieces
        if math.isclose(refined, period, rel_tol=_SAME_PERIOD):
            break
        period = refined
        pieces *= _REFINEMENT
    return period


def _drift_in_a_period(crossings: Array) -> float:
    """Return how far `crossings[row, period]` keep moving in a period, or 0 if they do not."""
    third = crossings.shape[1] // 3
    if not third:
        return 0.0
    means = crossings[:, -3 * third :].reshape(-1, 3, third).mean(axis=2)
    return float(abs(steady_drift(means)).max() / third)
