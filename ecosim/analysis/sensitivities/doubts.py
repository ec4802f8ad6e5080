"""Why the exact derivatives of a run may say nothing about the long run.

The limits here are empirical, and trade false alarms against missed ones.
"""

from __future__ import annotations

import itertools

import numpy as np

from ecosim.analysis.sensitivities.adjoint import ObjectiveGradient
from ecosim.analysis.sensitivities.forward import ObjectiveRun
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.fixed_point_check import is_returned

# A run counts as chaotic if a small change of its state grows by more than this factor, both in the
# objective and in the densities themselves.
_CHAOTIC_GROWTH = 1000
# The relative size of that change. It is far above rounding, and still small after such growth.
_DISTURBANCE = 1e-9
# It is made this many times along a run, since the first states may be empty or be forgotten.
_DISTURBANCES = 16
# A run has started on an unstable state if such a change grows by this factor, which is more than
# it does on its way back to most stable ones.
_UNSTABLE_GROWTH = 10
# With more influence than this share of the objective, the start has not been forgotten.
_REMEMBERED_INFLUENCE = 1e-3
# A series oscillates if it crosses its trend this many times, which makes three whole cycles.
_LEAST_CROSSINGS = 6
# Its range must also be over this share of its size, so that rounding errors do not count.
_LEAST_AMPLITUDE = 1e-6

CHAOTIC = Note(
    "Small changes grow greatly in this run, as in chaos or spiral waves. Its derivatives describe "
    "this one orbit, not the long-run mean. Use fewer steps, or compare whole runs with es.sweep.",
    "chaotic_derivatives",
)
_PHASE_DEPENDENT = Note(
    "This run oscillates and has not forgotten its start. Its derivatives are exact for these "
    "steps, but need not be those of the long-run mean.",
    "phase_dependent_derivatives",
)
_UNSTABLE_START = Note(
    "This run starts exactly on a steady state that small changes leave. Its derivatives are exact "
    "for these steps, but are not those of the long-run mean. Start it elsewhere.",
    "unstable_steady_state",
)


def doubt_about(run: ObjectiveRun, gradient: ObjectiveGradient) -> Note | None:
    """Return why a run's derivatives may mislead, if they may."""
    if gradient.influences is None or gradient.matters is None:
        return None
    # An influence that has overflowed to NaN fails this test too.
    is_modest = (gradient.influences <= _CHAOTIC_GROWTH * run.size).all()
    # An objective near 0 has a large relative change in any run, so plain steps decide.
    if not is_modest and _runs_diverge(run, gradient.matters, _CHAOTIC_GROWTH):
        return CHAOTIC
    # Who gives a transient is asking about the long run.
    remembers_start = gradient.influences[0] > _REMEMBERED_INFLUENCE * run.size
    if not (run.horizon.transient and remembers_start):
        return None
    if _oscillates(run.series, run.size):
        return _PHASE_DEPENDENT
    is_at_rest = is_returned(run.model_map, run.start)
    if is_at_rest and _runs_diverge(run, gradient.matters, _UNSTABLE_GROWTH):
        return _UNSTABLE_START
    return None


def _runs_diverge(run: ObjectiveRun, matters: Array, growth: float) -> bool:
    """Tell whether a slightly disturbed run moves far from this one, in a variable that matters."""
    rng = np.random.default_rng(0)
    stops = np.unique(np.linspace(0, run.horizon.steps, _DISTURBANCES + 1).astype(int))
    state = run.start
    disturbed = run.start
    largest = abs(state).max(axis=1)
    for first, end in itertools.pairwise(stops.tolist()):
        # Each density falls, since one may be at an upper limit.
        disturbed = disturbed * (1 - _DISTURBANCE * rng.random(state.shape))
        state = run.model_map.run(state, end - first, first=first)
        try:
            disturbed = run.model_map.run(disturbed, end - first, first=first)
        except SimulationError:
            return True
        largest = np.maximum(largest, abs(state).max(axis=1))
        gaps = abs(disturbed - state).max(axis=1)
        if (matters & (gaps > growth * _DISTURBANCE * largest)).any():
            return True
    return False


def _oscillates(series: Array, size: float) -> bool:
    """Return whether a series swings around the straight line between its ends."""
    swings = series - np.linspace(series[0], series[-1], len(series))
    crossings = np.count_nonzero(np.diff(np.sign(swings - swings.mean())))
    return bool(crossings >= _LEAST_CROSSINGS and np.ptp(swings) > _LEAST_AMPLITUDE * size)
