"""Orbits that never come to rest: chaos, long cycles, limit cycles and quasiperiodic motion.

Each name needs evidence of its own. For chaos that is a Lyapunov exponent well above its standard
error. For the limit cycle of a flow it is a fixed point of the Poincaré map. For quasiperiodic
motion it is the fast convergence of weighted Birkhoff averages (Das, Saiki, Sander and Yorke 2017).
"""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline

from ecosim.analysis.attractors.verdict import Attractor, Unsettled
from ecosim.analysis.common.underflow import TINY
from ecosim.basics.errors import is_numerical
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import FlowOrbit, Orbit
from ecosim.dynamics.separation import Separation, confirms_tangent
from ecosim.numerics.bisection import sign_changes

#: What a variable does over a stretch. The last three complete the sentence '"hare" still ...'.
Trend: TypeAlias = Literal["is gone", "rests", "swings", "rises", "falls", "changes its swing"]

# A variable rests if it varies by no more than this share of its size.
_RESTING = 1e-7
# It has a trend if the means of the two halves differ by this many standard deviations. A straight
# line gives 1.7, and swings that fit many times into a half give nearly 0.
_SHIFT = 0.5
# Its swing changes if the range in one half is under this share of that in the other.
_NARROWING = 0.5
# It then falls if it ends under this share of its largest value.
_FALLEN = 1e-3
# A population that falls and ends under this share of its typical density no longer matters.
_NEGLIGIBLE = 1e-9

# The growth of a tangent is measured in this many equal parts of the states. The first only turns
# the tangent into its direction. The others give a mean and its standard error.
_PARTS = 9
# Chaos needs a growth of this many standard errors, which chance seldom gives.
_STANDARD_ERRORS = 4
# On a smooth closed curve or torus, a tangent changes its length by less than e to this power.
BOUNDED_GROWTH = 12
# In this many further steps, the tangent's growth is checked against two plain runs.
_CHECKED_STEPS = 8

# A return this near, in units of each variable's range, suggests a period. Near returns on a torus
# do not come as close in a million steps.
_EXACT_RETURN = 1e-11
# All states must then repeat within this distance. It is wider, because rounding errors grow along
# parts of a cycle.
_EXACT_REPEAT = 1e-9
# Weighted averages of the two halves agree this well on a torus. In chaos their difference falls
# only as one over the square root of the steps.
_AVERAGES_AGREE = 1e-6

# On a limit cycle, a variable's ranges in the two halves agree to this share. It allows for steps
# that miss the very top of a peak.
_SAME_RANGE = 2e-3
# Crossings of the Poincaré section are the same within this share of each variable's range. It
# allows for the error of the spline between the orbit's steps.
_SAME_CROSSING = 1e-3
# A limit cycle may cross the section up to this many times before it closes.
_MOST_TURNS = 32
# The spline goes through no more than this many last states, which bounds its cost.
_SPLINED_STATES = 60_000


def classify_aperiodic(
    orbit: Orbit, states: Array, typical: Array, interval: float | None
) -> Attractor | Unsettled:
    """Judge the `states[row, step]` of an orbit that does not converge to a short cycle.

    `typical` has a typical density for each variable. If the states lie on a curve in continuous
    time, they are `interval` apart.
    """
    trends = trends_of(orbit.map, states, typical)
    drift = describe_drift(orbit.map, trends)
    if drift or "swings" not in trends:
        return Unsettled(drift or "it still changes very slowly")
    motion = states[[trend == "swings" for trend in trends]]
    is_flow = isinstance(orbit, FlowOrbit)

    logs, verification = _log_growth_by_part(orbit, states, typical)
    exponent = None
    if np.isfinite(logs).all():
        exponent = float(logs.mean() / (states.shape[1] // _PARTS) * _steps_in_a_model_step(orbit))
        if _grows_steadily(logs):
            reason = "Nearby orbits part exponentially."
            return Attractor("chaos", None, reason, exponent, verification=verification)

    cycle = _limit_cycle(motion, interval, exponent) if interval else None
    if not cycle and not is_flow:
        cycle = _long_cycle(motion, interval, exponent)
    if cycle:
        return cycle
    if exponent is None:
        return Unsettled("it passes a point where the model has no finite derivative")
    if abs(logs.sum()) > BOUNDED_GROWTH:
        tendency = "part" if exponent > 0 else "approach"
        return Unsettled(f"nearby orbits {tendency}, but not steadily")
    # A flow in a plane cannot fill a torus (the Poincaré-Bendixson theorem).
    if (is_flow and len(motion) < 3) or not _averages_converge(motion):
        return Unsettled("it neither repeats nor fills a curve or torus evenly")
    reason = (
        "The orbit fills a curve or torus evenly without repeating, and nearby orbits stay near."
    )
    return Attractor("quasiperiodic", None, reason, exponent, verification=verification)


def trends_of(model_map: ModelMap, states: Array, typical: Array) -> list[Trend]:
    """Say what each row of `states[row, step]` does. `typical` has a density for each."""
    trends: list[Trend] = []
    for row, values in enumerate(states):
        trend = _trend(values, is_signed=bool(model_map.signed[row]))
        is_fading = trend == "falls" and _final_size(values) < _NEGLIGIBLE * typical[row]
        trends.append("is gone" if is_fading or _final_size(values) < TINY else trend)
    return trends


def describe_drift(model_map: ModelMap, trends: list[Trend]) -> str:
    """Return a clause such as '"hare" still rises', or "" if no variable has a trend."""
    for row, trend in enumerate(trends):
        if trend not in ("is gone", "rests", "swings"):
            return f'"{model_map.spec.owner(row).name}" still {trend}'
    return ""


def _trend(values: Array, *, is_signed: bool) -> Trend:
    """Say how one variable changes beyond its swings."""
    largest = abs(values).max()
    if np.ptp(values) <= _RESTING * largest:
        return "rests"
    scaled = values / largest
    views = [scaled]
    if not is_signed and (values > 0).all():
        # On a log scale a trend shows even while the population is rare.
        views.insert(0, np.log(values))
    for view in views:
        early, late = np.array_split(view, 2)
        shift = late.mean() - early.mean()
        if abs(shift) > _SHIFT * view.std():
            away_from_zero = shift * values.mean() if is_signed else shift
            return "rises" if away_from_zero > 0 else "falls"
    ranges = [np.ptp(half) for half in np.array_split(scaled, 2)]
    if min(ranges) < _NARROWING * max(ranges):
        return "falls" if _final_size(values) < _FALLEN * largest else "changes its swing"
    return "swings"


def _final_size(values: Array) -> float:
    """Return the largest size in the last eighth of the values."""
    return float(abs(values[-len(values) // 8 :]).max())


def _log_growth_by_part(orbit: Orbit, states: Array, typical: Array) -> tuple[Array, str]:
    """Go through the states again with a tangent, and return its log growth in each later part.

    With it comes a sentence on its check. That an absent population could invade is no chaos, so
    the tangent leaves those out.
    """
    absent = np.flatnonzero(~states.any(axis=1)).tolist()
    sizes = np.maximum(abs(states).max(axis=1), _NEGLIGIBLE * typical)
    length = states.shape[1] // _PARTS
    repeat = orbit.fork(states[:, :1])
    repeat.disturb(absent=absent)
    try:
        logs = np.array([repeat.log_growth(length)[0] for _ in range(_PARTS)][1:])
        if not np.isfinite(logs).all() or confirms_tangent(repeat, sizes, _CHECKED_STEPS):
            return logs, "The exponent is from derivatives. Two nearby runs bear them out."
        separation = Separation(orbit.fork(states[:, :1]), sizes[:, None, None])
        by_step = separation.log_growth((_PARTS - 1) * length, length, absent)
    except Exception as error:
        if not is_numerical(error):
            raise
        return np.full(_PARTS - 1, np.nan), ""
    logs = by_step.reshape(_PARTS - 1, length).sum(axis=1)
    return logs, "The exponent is from two nearby runs, since derivatives do not describe those."


def _steps_in_a_model_step(orbit: Orbit) -> float:
    """Return how many of the orbit's steps make one step of the model."""
    if isinstance(orbit, FlowOrbit):
        return orbit.flow.step_size / orbit.interval
    return 1 / orbit.map.period


def _grows_steadily(logs: Array) -> bool:
    """Tell whether the tangent grew in each part, and by more than chance or a torus explains."""
    standard_error_of_sum = logs.std(ddof=1) * math.sqrt(len(logs))
    least_growth = max(_STANDARD_ERRORS * standard_error_of_sum, 2 * BOUNDED_GROWTH)
    return bool(logs.sum() > least_growth and logs.min() > 0)


def _long_cycle(states: Array, interval: float | None, exponent: float | None) -> Attractor | None:
    """Return the cycle of a map, if the states repeat exactly.

    Its period is in steps, or in time if the states are `interval` apart.
    """
    scaled = states / np.ptp(states, axis=1, keepdims=True)
    # Entry k is the distance of the last state from that k + 1 steps earlier.
    gaps = abs(scaled[:, -2 : -states.shape[1] // 2 : -1] - scaled[:, -1:]).max(axis=0)
    is_return = gaps < _EXACT_RETURN
    if not is_return.any():
        return None
    period = int(is_return.argmax()) + 1
    if not abs(scaled[:, period:] - scaled[:, :-period]).max() < _EXACT_REPEAT:
        return None
    duration = period * interval if interval else period
    verification = f"Reached by a run, whose states repeat to {_EXACT_REPEAT:.0e} of their range."
    return Attractor(
        "cycle", duration, "The orbit repeats itself.", exponent, verification=verification
    )


def _limit_cycle(states: Array, interval: float, exponent: float | None) -> Attractor | None:
    """Return the cycle of a flow, if it crosses a Poincaré section in the same places again.

    The states are `interval` apart in time. The section is where the variable that swings most
    rises through its mean.
    """
    ranges = np.ptp(states, axis=1)
    early, late = np.array_split(states, 2, axis=1)
    if (abs(np.ptp(early, axis=1) - np.ptp(late, axis=1)) > _SAME_RANGE * ranges).any():
        return None
    states = states[:, -_SPLINED_STATES:]
    steps = np.arange(states.shape[1], dtype=float)
    leader = states[np.argmax(ranges / abs(states).max(axis=1))]
    above_mean = CubicSpline(steps, leader - leader.mean())
    times = sign_changes(above_mean, steps)
    times = times[above_mean(times, 1) > 0]
    crossings = CubicSpline(steps, states, axis=1)(times) / ranges[:, None]

    # A cycle of this number of turns must have been gone through at least three times.
    for turns in range(1, min(len(times) // 3, _MOST_TURNS) + 1):
        scatter = max(np.ptp(crossings[:, first::turns], axis=1).max() for first in range(turns))
        if scatter <= _SAME_CROSSING:
            period = float(np.mean(times[turns:] - times[:-turns])) * interval
            verification = (
                f"Reached by a run, which crosses a section at the same place to {scatter:.0e} of "
                "its range."
            )
            reason = "The orbit is a closed curve."
            return Attractor("cycle", period, reason, exponent, verification=verification)
    return None


def _averages_converge(states: Array) -> bool:
    """Tell whether the two halves have the same weighted Birkhoff averages of x and of x²."""
    scaled = (states - states.mean(axis=1, keepdims=True)) / np.ptp(states, axis=1, keepdims=True)
    observables = np.vstack([scaled, scaled**2])
    half = states.shape[1] // 2
    time = (np.arange(half) + 0.5) / half
    # All derivatives of this weight vanish at both ends, which is why the averages converge so
    # fast.
    weights = np.exp(-1 / (time * (1 - time)))
    early = np.einsum("vt,t->v", observables[:, :half], weights)
    late = np.einsum("vt,t->v", observables[:, -half:], weights)
    return bool(abs(early - late).max() < _AVERAGES_AGREE * weights.sum())
