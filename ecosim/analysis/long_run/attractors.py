"""What a model of one patch does in the long run."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

from ecosim.analysis.common.orbits import Orbit
from ecosim.analysis.common.roots import same, sign_changes
from ecosim.analysis.common.system import System
from ecosim.analysis.long_run.exponents import stretching
from ecosim.analysis.stability.fixed_points import judge
from ecosim.analysis.stability.multipliers import eigenvalues, verdict
from ecosim.analysis.stability.periodic import cycle_problem, turn, visits
from ecosim.basics.display import Shown
from ecosim.basics.errors import SimulationError, check_count
from ecosim.basics.values import Array
from ecosim.model.ecosystem import Ecosystem

_LONGEST_PERIOD = 1024
_FIRST_STRETCH = 8192
_EXPONENT_STEPS = 30_000
_ARTIFACT = "It comes from a coarse step, and not from the rate equations: raise substeps."


@dataclass(frozen=True)
class Attractor(Shown):
    """`kind` is "equilibrium", "cycle", "quasiperiodic", "chaos", "extinct", "divergent" or
    "undetermined", and `reason` says why.

    `period` is 1 for an equilibrium; for a cycle it is in steps, or in time for rate equations.
    `lyapunov` is the largest exponent per step, where the verdict needed it.
    """

    kind: str
    period: float | None
    reason: str
    lyapunov: float | None = None


def attractor(model: Ecosystem, steps: int | None = None) -> Attractor:
    """Follow a copy of the model from its present state until its fate is clear.

    It gives up after `steps`: a million, or 50,000 where the rules cannot be compiled.
    """
    equations = System(model, "attractor")
    if steps is None:
        steps = 10**6 if equations.exact and equations.model.engine != "numpy" else 50_000
    steps = left = check_count("steps", steps, 64)
    orbit, continuous = Orbit(equations.stepped(), steps), equations.flow
    stretch, heights = _FIRST_STRETCH, []
    while left >= 64:
        stretch = left if left < 2 * stretch else stretch
        try:
            states = orbit.follow(stretch)
            orbit.refuse_underflow()
            late = states[:, stretch // 2 :]
            heights.append(abs(late).max(axis=1))
            found = _settled(orbit.system, late, continuous)
            if found and continuous and _is_artifact(found, equations, late):
                found = replace(found, reason=f"{found.reason} {_ARTIFACT}")
            found = found or _restless(orbit.system, late, continuous)
        except SimulationError as error:
            if error.kind == "underflow" and _swings_ever_wider(orbit.last):
                return Attractor(
                    "divergent", None, "The swings grow until a trough underflows to 0."
                )
            fate = "divergent" if error.kind in ("overflow", "negative") else "undetermined"
            return Attractor(fate, None, str(error))
        if found:
            return found
        left, stretch = left - stretch, 3 * stretch
    if len(heights) > 1 and (np.array(heights[1:]) / 2 > heights[:-1]).all(axis=0).any():
        return Attractor("divergent", None, f"A density kept growing for {steps:,} steps.")
    return Attractor("undetermined", None, f"The orbit had not settled after {steps:,} steps.")


def _is_artifact(found: Attractor, flow: System, states: Array) -> bool:
    """Whether the steps settle where the flow does not: on a short cycle, or at nonzero rates."""
    if found.kind != "equilibrium":
        return found.kind == "cycle"
    stepped = abs(states[:, -1] - states[:, -2]).max()
    flowed = abs(flow(states[:, -1]) * flow.step_size).max()
    return bool(flowed > 100 * stepped + 1e-4 * abs(states[:, -1]).max())


def _swings_ever_wider(states: Array) -> bool:
    for density in states:
        peaks = density[find_peaks(density)[0]]
        if len(peaks) > 3 and (np.diff(peaks[-4:]) > 0).all() and peaks[-1] > 10 * peaks[-4]:
            return True
    return False


def _settled(system: System, states: Array, continuous: bool) -> Attractor | None:
    """An equilibrium or a cycle that the orbit sits on, or that is stable and draws it in."""
    length = states.shape[1]
    units = np.maximum(abs(states).max(axis=1), 1e-3 * system.landmarks.typical)[:, None]
    # The true cycles of rate equations last no whole number of steps, but a coarse step makes some.
    longest = min(16 if continuous else _LONGEST_PERIOD, length // 4)
    gaps = (abs(states[:, -2 : -longest - 2 : -1] - states[:, -1:]) / units).max(axis=0)
    close = np.flatnonzero(gaps < 0.02) + 1
    records = [p for p in close if gaps[p - 1] < 0.5 * gaps[: p - 1].min(initial=np.inf)]
    for period in map(int, records[:8]):
        beats = states[:, (length - 1) % period :: period]
        strides = np.array_split((abs(np.diff(beats)) / units).max(axis=0), 2)
        if strides[1].max() > max(0.99 * strides[0].max(), 1e-7):
            continue
        point = cycle_problem(system, period).solve(beats[:, -1:], iterations=40)
        point = np.where(abs(point) < 1e-12 * units, 0.0, point)
        distance = (abs(beats - point) / units).max(axis=0)
        early, late = (part.max() for part in np.array_split(distance, 2))
        if (np.ptp(beats, axis=1) <= 1e-10 * abs(beats).max(axis=1) + 1e-300).all():
            point, how = beats[:, -1:], "The orbit repeats itself."
        elif (late < 1e-7 or late < 0.95 * early) and _attracts(system, point, period, late):
            how = "The orbit closes in on it."
        else:
            continue
        return _cycle(system, point, period, how)
    return None


def _attracts(system: System, point: Array, period: int, distance: float) -> bool:
    if not cycle_problem(system, period).holds(point)[0]:
        return False
    stable = verdict(eigenvalues(turn(system, point, period)[1][0]), False, system.exact)[0]
    if stable is None and period == 1 and system.size == 1:
        facts = judge(system, point[:, 0])
        stable = facts["stable"] or facts["kind"] == "semistable"
    return bool(stable) or (stable is None and distance < 1e-7)


def _cycle(system: System, point: Array, period: int, how: str) -> Attractor:
    points = visits(system, point, period)[:, :, 0]
    repeats = same(points, points[:, 0])
    period = int(np.argmax(repeats[1:])) + 1 if repeats[1:].any() else period
    if verdict(eigenvalues(turn(system, point, period)[1][0]), False, system.exact)[0] is False:
        how += " It is unstable, though: a disturbance would lead away."
    if period > 1:
        return Attractor("cycle", period, how)
    if (abs(point[:, 0]) <= 1e-14 * system.landmarks.typical * ~system.signed).all() and (
        not system(np.zeros(system.size)).any()
    ):
        return Attractor("extinct", None, "Every density goes to 0.")
    return Attractor("equilibrium", 1, how)


def _restless(system: System, states: Array, continuous: bool) -> Attractor | None:
    """Chaos, or motion on a closed curve, where the orbit has stopped drifting."""
    halves = np.array_split(states, 2, axis=1)
    spans = np.array([[half.min(axis=1), half.max(axis=1)] for half in halves])
    with np.errstate(all="ignore"):
        width = np.maximum(np.ptp(states, axis=1), 1e-6 * system.landmarks.typical)
        drift = (abs(spans[0] - spans[1]) / width).max()
    if not drift < 0.5:
        return None
    logs = stretching(system, states[:, -_EXPONENT_STEPS:], 1)[:, 0]
    logs = logs[len(logs) // 10 :]
    if not np.isfinite(logs).all():
        return None
    blocks = np.array([block.mean() for block in np.array_split(logs, 8)])
    exponent, error = float(logs.mean()), blocks.std(ddof=1) / math.sqrt(8)
    # On a smooth closed curve, a disturbance changes its length only by a bounded factor.
    floor = 12 / len(logs)
    if exponent > max(4 * error, 2 * floor) and blocks.min() > 0:
        return Attractor("chaos", None, "Nearby orbits part exponentially.", exponent)
    if abs(exponent) > floor or drift > 2e-3 or system.size == 1:
        return None
    if continuous and (period := _return_time(states)):
        return Attractor(
            "cycle", period * system.step_size, "The orbit is a closed curve.", exponent
        )
    reason = "The orbit keeps its range and never repeats, and nearby orbits stay near."
    return Attractor("quasiperiodic", None, reason, exponent)


def _return_time(states: Array) -> float | None:
    """The steps after which a smooth orbit crosses its mean level in the same place again."""
    states = states[:, -_EXPONENT_STEPS:]
    widths = np.ptp(states, axis=1)
    row = int(np.argmax(widths / (abs(states).max(axis=1) + 1e-300)))
    curve = CubicSpline(np.arange(states.shape[1]), states[row] - states[row].mean())
    times = sign_changes(curve, curve.x)
    times = times[curve(times, 1) > 0]
    crossings = CubicSpline(np.arange(states.shape[1]), states, axis=1)(times)
    for turns in range(1, min(len(times) // 2, 17)):
        if (
            abs(crossings[:, turns:] - crossings[:, :-turns]) <= 1e-3 * widths[:, None] + 1e-300
        ).all():
            return float(np.mean(times[turns:] - times[:-turns]))
    return None
