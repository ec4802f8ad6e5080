"""What a model of one patch does in the long run.

The orbit is followed in ever longer stretches. The later half of each is tested for an equilibrium
or a short cycle (`convergence.py`), and then for other lasting motion (`aperiodic.py`). Two
verdicts can be those of a transient: chaos, and an equilibrium or cycle that is still far away. The
orbit then goes on, and the verdict says how far it was followed.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from ecosim.analysis.attractors.aperiodic import classify_aperiodic, trends_of
from ecosim.analysis.attractors.convergence import classify_convergent
from ecosim.analysis.attractors.dying_out import (
    has_collapsed,
    remark_on_losses,
    with_clipping,
)
from ecosim.analysis.attractors.rounding_traps import LEAK_REMARK, is_trapped_by_rounding, with_leak
from ecosim.analysis.attractors.verdict import Attractor, AttractorKind, Fate, Unsettled
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.underflow import refuse_underflow_in
from ecosim.basics.errors import SimulationError, check_count
from ecosim.basics.values import Array
from ecosim.dynamics.finer_steps import describe_steps, is_step_coarse
from ecosim.dynamics.flows import is_delay_equation, step_size_of
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import FlowOrbit, Orbit, is_compiled, orbit_of
from ecosim.model.ecosystem import Ecosystem

# The default number of steps in machine code. More would decide slower orbits, at the price of a
# longer wait for "undetermined".
_COMPILED_STEPS = 10**6
# The default number of steps in Python, where each step is much slower.
_INTERPRETED_STEPS = 50_000
# However many seasons there are, the default has this many periods, which fill the first stretch.
_FEWEST_PERIODS = 10_000
# The later half of the first stretch holds the longest cycle of `convergence.py` four times.
_FIRST_STRETCH = 8192
# Each stretch is this many times as long as the one before, so that a long orbit needs few tests.
_LENGTHENING = 3
# The fewest steps that a user may ask for. Fewer would leave too few states to divide into parts.
_SHORTEST_STRETCH = 64
# Chaos must last for this share of the default steps. No run rules out a longer transient, so the
# share is small enough to keep the wait short.
_CHAOS_SHARE = 0.1

# A density grows without limit if its peak doubles in each stretch, and ends this many times beyond
# the last density at which the model changes its behavior. Up to there it may yet be checked.
_FAR_BEYOND = 10
# Swings grow without limit if this many last peaks rise. Fewer would often do so by chance.
_RISING_PEAKS = 4
# Those peaks must also grow by this factor in all, which a slow approach to a cycle does not give.
_PEAK_GROWTH = 10

# The model's own step is compared with the flow at about this many states, to cover the orbit.
_COMPARED_STATES = 20
# Those states are moved by up to this share, because at an equilibrium every method is exact.
_DISPLACEMENT = 0.01
# The flow is then integrated with a step this many times shorter than the orbit's, so that its own
# error does not count.
_REFINEMENT = 4
# One step of the model is cut into at most this many such pieces, which bounds the time.
_MOST_PIECES = 400
# The model's step is coarse if it is off by this share of the way that the flow goes. A smaller
# share would remark on more steps that do no harm.
_COARSE_ERROR = 0.2
# An error under this share of the state is rounding. It matters where the flow hardly moves.
_ROUNDING = 1e-9
_COARSE = "The model itself takes a coarse step, so its runs may do something else: raise substeps."
_COARSE_AND_ANALYZED = (
    "The model takes a coarse step, so its rate equations may do something else: raise substeps."
)
_SEEN_IN_A_RUN = "Seen in a run of the model."


def attractor(
    model: Ecosystem, steps: int | None = None, *, discretized: bool = False
) -> Attractor:
    """Find what a model of one patch does in the long run, from its present state.

    A copy of the model runs until there is evidence for an equilibrium, a cycle, quasiperiodic
    motion, chaos, extinction or divergence. Rate equations are integrated accurately, with a step
    that does not depend on the model's `step_size`. A seasonal model is looked at once in each
    period, so an equilibrium is a state that returns after each whole period.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. Its parameters may be `es.Seasonal`.
    steps : int, optional
        After this many steps (at least 64), the result is "undetermined". With seasons, it counts
        whole periods. The default is a million steps, or 50,000 if the rules are not compiled.
        Chaos must last through all the steps that you give, or a tenth of the default.
    discretized : bool
        For rate equations, whether to analyze the steps that the model really takes, in place of
        the equations in continuous time. With seasons or lags, the model's own steps are
        always followed. With lags, they are read as a curve in time unless this is True.

    Returns
    -------
    Attractor
        Its `kind`, its `period` and the `reason`, which names any population that dies out.

    Examples
    --------
    >>> found = es.analysis.attractor(es.catalog.logistic(3.5), 2000)
    >>> found.kind, found.period
    ('cycle', 4)
    """
    patch = OnePatch.of(model, "attractor", discretized=discretized)
    verdict = classify_orbit(patch, steps).attractor
    if patch.map.period > 1:
        seasons = f"The model is looked at once in each period of {patch.map.period} steps."
        verdict = _with_remark(verdict, seasons)
    if discretized or patch.map.is_flow:
        return verdict
    steps_taken = describe_steps(patch.map.spec)
    return replace(verdict, verification=f"{verdict.verification} {steps_taken}".strip())


def classify_orbit(patch: OnePatch, steps: int | None = None) -> Fate:
    """Follow the orbit from the present state until there is a verdict, for at most `steps`.

    Unless the patch is `discretized`, the steps of a delay equation are read as a curve in time.
    """
    fate = _follow_to_a_verdict(patch, steps)
    snapshot = patch.map.snapshot
    is_repelled = fate.is_unstable or fate.has_underflowed
    if is_repelled and not patch.map.is_flow and is_trapped_by_rounding(snapshot):
        leaky = OnePatch.of(with_leak(snapshot), patch.caller, discretized=patch.discretized)
        freed = _follow_to_a_verdict(leaky, steps)
        if freed.attractor.kind == "chaos":
            verdict = _with_remark(freed.attractor, LEAK_REMARK)
            return replace(freed, attractor=verdict, needs_leak=True)
    return fate


def _follow_to_a_verdict(patch: OnePatch, steps: int | None) -> Fate:
    most_steps = _default_steps(patch.map)
    steps_of_chaos = int(_CHAOS_SHARE * most_steps)
    if steps is not None:
        most_steps = steps_of_chaos = check_count("steps", steps, _SHORTEST_STRETCH)
    orbit = orbit_of(patch.map, most_steps)
    peaks = []
    taken = 0
    length = _FIRST_STRETCH
    while taken < most_steps:
        if most_steps - taken < 2 * length:
            length = most_steps - taken
        try:
            later_half = orbit.follow(length)[:, length // 2 :]
            orbit.seen &= ~has_collapsed(orbit, patch.scales.typical)
            refuse_underflow_in(orbit)
        except SimulationError as error:
            if error.kind == "negative" and _dies_out_if_clipped(patch, steps):
                return Fate(_verdict_on_overshoot(error), orbit.state)
            has_underflowed = error.kind == "underflow"
            return Fate(
                _verdict_on_failure(error, orbit), orbit.state, has_underflowed=has_underflowed
            )
        taken += length
        length *= _LENGTHENING
        peaks.append(abs(later_half).max(axis=1))

        outcome = _classify_stretch(patch, orbit, later_half)
        if isinstance(outcome, Unsettled):
            continue
        if outcome.attractor.kind == "chaos":
            if taken >= steps_of_chaos:
                caveat = f"Chaos lasted for {taken:,} steps. A longer transient is not ruled out."
                return _completed(outcome, patch, orbit, caveat)
            # However many steps are asked for, a stretch must fit in memory.
            length = min(max(steps_of_chaos - taken, length), _COMPILED_STEPS)
        elif not outcome.is_distant:
            return _completed(outcome, patch, orbit)

    if isinstance(outcome, Fate):
        caveat = f"After {taken:,} steps the orbit is not yet near it, and could end elsewhere."
        return _completed(outcome, patch, orbit, caveat)
    kind: AttractorKind = "undetermined"
    reason = f"The orbit had not settled after {taken:,} steps: {outcome.why}."
    is_growing = _grows_without_limit(np.array(peaks), patch.scales.highest)
    if is_growing.any():
        kind = "divergent"
        reason = f"A density kept growing for {taken:,} steps."
        if not is_growing.all():
            name = patch.map.spec.owner(int(is_growing.argmax())).name
            reason += f' If "{name}" is only a running total, leave it out to see what the rest do.'
    return Fate(Attractor(kind, None, reason, verification=_SEEN_IN_A_RUN), orbit.state)


def _default_steps(model_map: ModelMap) -> int:
    steps = _COMPILED_STEPS if is_compiled(model_map) else _INTERPRETED_STEPS
    return max(steps // model_map.period, _FEWEST_PERIODS)


def _classify_stretch(patch: OnePatch, orbit: Orbit, states: Array) -> Fate | Unsettled:
    """Judge the `states[row, step]` that the orbit has just gone through."""
    spec = patch.map.spec
    typical = patch.scales.typical
    interval = None
    if isinstance(orbit, FlowOrbit):
        interval = orbit.interval
    elif is_delay_equation(spec) and not patch.discretized:
        interval = step_size_of(spec)

    # The states of a flow are steps of the orbit's Runge-Kutta map.
    stepped_patch = replace(patch, map=orbit.map)
    fate = classify_convergent(stepped_patch, states, allow_cycles=interval is None)
    if fate:
        return fate
    outcome = classify_aperiodic(orbit, states, typical, interval)
    if isinstance(outcome, Unsettled):
        return outcome
    is_gone = np.array([trend == "is gone" for trend in trends_of(patch.map, states, typical)])
    return Fate(outcome, states, is_gone=is_gone)


def _completed(fate: Fate, patch: OnePatch, orbit: Orbit, caveat: str = "") -> Fate:
    """Add to the reason a `caveat`, who dies out, and whether the model's step is coarse."""
    is_lost = fate.is_gone & (orbit.seen | (patch.state != 0))
    losses = remark_on_losses(patch.map, is_lost, fate.points[:, -1:], patch.scales.typical)
    verdict = _with_remark(_with_remark(fate.attractor, caveat), losses)
    later_half = orbit.last[:, orbit.last.shape[1] // 2 :]
    if not patch.discretized and _model_step_is_coarse(orbit, later_half):
        verdict = _with_remark(verdict, _COARSE if patch.map.is_flow else _COARSE_AND_ANALYZED)
    return replace(fate, attractor=verdict)


def _grows_without_limit(peaks: Array, highest_scales: Array) -> Array:
    """Mark such variables, from `peaks[stretch, row]`, their largest values in each stretch."""
    if len(peaks) < 2:
        return np.zeros(len(highest_scales), bool)
    keeps_doubling = (peaks[1:] / 2 > peaks[:-1]).all(axis=0)
    return np.asarray(keeps_doubling & (peaks[-1] > _FAR_BEYOND * highest_scales))


def _dies_out_if_clipped(patch: OnePatch, steps: int | None) -> bool:
    clipped = OnePatch.of(
        with_clipping(patch.map.snapshot), patch.caller, discretized=patch.discretized
    )
    return classify_orbit(clipped, steps).attractor.kind == "extinct"


def _verdict_on_overshoot(error: SimulationError) -> Attractor:
    reason = (
        f'"{error.population}" falls below 0, where a run stops with an error. With '
        'negative="clip", every density goes to 0.'
    )
    return Attractor("extinct", None, reason, verification=_SEEN_IN_A_RUN)


def _verdict_on_failure(error: SimulationError, orbit: Orbit) -> Attractor:
    if error.kind == "underflow":
        if any(map(_swings_ever_wider, orbit.last)):
            reason = "The oscillations grow until a density underflows to 0."
            return Attractor("divergent", None, reason, verification=_SEEN_IN_A_RUN)
        return Attractor("undetermined", None, str(error), verification=_SEEN_IN_A_RUN)
    reason = str(error)
    if isinstance(orbit, FlowOrbit):
        # The error names a step, but the steps of this orbit are not those of the model.
        where = {"overflow": "beyond all bounds", "negative": "below 0"}.get(error.kind, "to NaN")
        reason = f'The rate equations take "{error.population}" {where}.'
    has_diverged = error.kind in ("overflow", "negative")
    kind: AttractorKind = "divergent" if has_diverged else "undetermined"
    return Attractor(kind, None, reason, verification=_SEEN_IN_A_RUN)


def _swings_ever_wider(densities: Array) -> bool:
    peaks = densities[find_peaks(densities)[0]][-_RISING_PEAKS:]
    if len(peaks) < _RISING_PEAKS:
        return False
    return bool((np.diff(peaks) > 0).all() and peaks[-1] > _PEAK_GROWTH * peaks[0])


def _model_step_is_coarse(orbit: Orbit, states: Array) -> bool:
    """Tell whether the model's own step is far from its rate equations, near these states."""
    rows, count = states.shape
    factors = np.random.default_rng(0).uniform(1 - _DISPLACEMENT, 1 + _DISPLACEMENT, (rows, 1))
    starts = states[:, :: count // _COMPARED_STATES] * factors
    if not isinstance(orbit, FlowOrbit):
        return bool(is_step_coarse(orbit.map.snapshot, starts).any())

    flow = orbit.flow
    pieces = min(math.ceil(_REFINEMENT * flow.step_size / orbit.interval), _MOST_PIECES)
    short_step = flow.integrated(flow.step_size / pieces)
    by_flow = starts
    for _ in range(pieces):
        by_flow = short_step(by_flow)
    by_model = ModelMap(flow.snapshot)(starts)

    with np.errstate(all="ignore"):
        error = abs(by_model - by_flow).max(axis=1)
        distance = abs(starts - by_flow).max(axis=1)
        tolerance = _COARSE_ERROR * distance + _ROUNDING * abs(starts).max(axis=1)
        return not (error <= tolerance).all()


def _with_remark(verdict: Attractor, remark: str) -> Attractor:
    return replace(verdict, reason=f"{verdict.reason} {remark}".strip())
