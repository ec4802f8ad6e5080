"""Orbits that never come to rest: chaos, long cycles, limit cycles and quasiperiodic motion.

Each name needs evidence of its own. For chaos that is a Lyapunov exponent well above its standard
error. Limit cycles are in `limit_cycles.py`, and quasiperiodic motion is in `quasiperiodic.py`.
"""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

import numpy as np

from ecosim.analysis.attractors.drift import steady_drift
from ecosim.analysis.attractors.limit_cycles import limit_cycle
from ecosim.analysis.attractors.quasiperiodic import averages_converge, is_rotation
from ecosim.analysis.attractors.verdict import Attractor, Unsettled
from ecosim.analysis.common.underflow import TINY
from ecosim.basics.errors import is_numerical
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import FlowOrbit, Orbit
from ecosim.dynamics.separation import Separation, confirms_tangent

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
    swings = np.array([trend == "swings" for trend in trends])
    motion = states[swings]
    is_flow = isinstance(orbit, FlowOrbit)

    logs, verification = _log_growth_by_part(orbit, states, typical)
    exponent = None
    if np.isfinite(logs).all():
        exponent = float(logs.mean() / (states.shape[1] // _PARTS) * _steps_in_a_model_step(orbit))
        if _grows_steadily(logs):
            reason = "Nearby orbits part exponentially."
            return Attractor("chaos", None, reason, exponent, verification=verification)

    cycle = limit_cycle(orbit, states, swings, interval, exponent) if interval else None
    if not cycle and not is_flow:
        cycle = _long_cycle(motion, interval, exponent)
    if cycle:
        return cycle
    if exponent is None:
        return Unsettled("it passes a point where the model has no finite derivative")
    if abs(logs.sum()) > BOUNDED_GROWTH:
        tendency = "part" if exponent > 0 else "approach"
        return Unsettled(f"nearby orbits {tendency}, but not steadily")
    # A flow in a plane cannot fill a torus (the Poincaré-Bendixson theorem). In a single variable,
    # averages also converge at the end of a period-doubling cascade, so a map must be a rotation.
    has_room_for_a_torus = len(motion) >= (3 if is_flow else 2)
    if has_room_for_a_torus and averages_converge(motion):
        reason = "The orbit fills a curve or torus evenly without repeating"
    elif not is_flow and is_rotation(orbit, states, swings):
        reason = "The orbit moves like a rotation of a circle without repeating"
    else:
        return Unsettled(_describe_irregular(motion))
    reason += ", and nearby orbits stay near."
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


def _describe_irregular(motion: Array) -> str:
    """Return a clause on swings `[row, step]` that are neither a cycle nor quasiperiodic."""
    ranges = [np.ptp(part, axis=1) for part in np.array_split(motion, _PARTS, axis=1)]
    widenings = steady_drift(np.transpose(ranges / np.ptp(motion, axis=1)))
    if (widenings < 0).all():
        return "its swings still fade"
    if (widenings > 0).all():
        return "its swings still grow"
    return "it neither repeats nor fills a curve or torus evenly"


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
