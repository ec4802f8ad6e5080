"""Following the orbit of a map, in one patch or on a landscape, without touching the model."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array
from ecosim.compiler.program import Program
from ecosim.compiler.transforms import unobserved
from ecosim.dynamics.flows import Flow
from ecosim.dynamics.lyapunov_runs import LyapunovRuns, lyapunov_stepper
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.eigenvalues import finite_slopes
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

# Tangents get this many steps to turn toward their lasting directions. More would cost time,
# because a step with tangents takes a multiple of one without.
_ALIGNMENT = 200

# The relative error that one Runge-Kutta step may have. A smaller one would cover less time in the
# steps that an analysis has.
_STEP_TOLERANCE = 1e-6
# A Runge-Kutta step h damps swings of frequency ω by (hω)⁶/144, which at hω = 1 would turn a center
# into a stable focus. This many steps in a radian leave 3e-8.
_STEPS_PER_RADIAN = 8
# Swings that grow or fade by more than this in a radian outweigh even the 0.007 of hω = 1.
_WEAK_DAMPING = 0.1
# The error is measured at this many states of a stretch. More would catch briefer fast phases.
_TESTED_STATES = 500
# It must be small enough at this share of them. At the others the rates may have a kink, where no
# step is short enough.
_ACCURATE_SHARE = 0.99
# The search for a step halves it at most this many times, which makes it a million times shorter.
_MOST_HALVINGS = 20
# A stretch is tried at most this many times, each time with a shorter step. This bounds the time
# for an orbit that fails at any step.
_MOST_ATTEMPTS = 12
# One attempt shortens the step by at most this factor, because states that came from too long a
# step may call for a far shorter one than the true orbit.
_LARGEST_SHORTENING = 64
# An orbit that fails beyond this density has diverged, and a shorter step would not help.
_DIVERGED = 1e100


def orbit_of(model_map: ModelMap, steps: int) -> Orbit:
    """Return the orbit from the model's current state, to be followed for about `steps` in all."""
    if isinstance(model_map, Flow):
        return FlowOrbit(model_map, steps)
    return Orbit(model_map, steps)


def is_compiled(model_map: ModelMap) -> bool:
    """Tell whether a long orbit of this map runs in machine code."""
    return model_map.is_exact and model_map.snapshot.engine != "numpy"


class Orbit:
    """A state that moves on by the steps of `ModelMap.stepper`, for about `steps` in all.

    Its methods raise the error that a run of the model would.
    """

    def __init__(self, model_map: ModelMap, steps: int, start: Array | None = None) -> None:
        """Start from the state `start[row, patch]`, by default the model's current one."""
        self.expected_steps = steps
        self._engine: str | None = None
        self._start_from(model_map, model_map.start if start is None else start)

    def restart(self, model_map: ModelMap) -> None:
        """Go back to the model's state, with a map that has other values for the same addresses."""
        self._start_from(model_map, model_map.start)

    def advance(self, steps: int) -> None:
        """Take these steps, and keep only the last `state`."""
        runs = self._runs()
        self._stepper.advance(runs, steps)
        self._move_to(runs)

    def follow(self, steps: int) -> Array:
        """Take these steps in one patch. Return `[row, step]`: the current state and the next ones.

        They are also kept in `last`, which after an error has those before it.
        """
        require_memory(
            8 * steps * self.map.size, f"An orbit of {steps:,} steps", "Use fewer steps."
        )
        runs = self._record(steps)
        self.seen |= (self.last != 0).any(axis=1)
        self._move_to(runs)
        return self.last

    def images(self, states: Array) -> Array:
        """Return what the next step would make of other `states[row, run, patch]`.

        A run that fails gives NaN. The orbit itself stays where it is.
        """
        runs = self.map.runs(states, first=self._steps_taken)
        self._stepper.advance(runs, 1)
        runs.raise_non_numerical()
        images = np.array(runs.last_states())
        images[:, list(runs.errors)] = np.nan
        return images

    def fork(self, state: Array | None = None) -> Orbit:
        """Return an orbit that goes on by itself from this step, and from this or the given state.

        It shares the stepper, and has no tangents.
        """
        fork = copy.copy(self)
        fork._stepper = self._stepper
        fork.state = np.array(self.state if state is None else state)
        fork.seen = self.seen.copy()
        vars(fork).pop("_disturbed", None)
        return fork

    def disturb(self, count: int = 1, *, absent: Collection[int] = ()) -> None:
        """Add `count` tangents for `log_growth`, which leave out the rows in `absent`."""
        stepper = lyapunov_stepper(self.map, count, steps=self.expected_steps)
        # Two engines may round differently, and the orbit should not depend on which steps it takes
        # with its tangents.
        self._engine = stepper.engine
        self._disturbed = LyapunovRuns(self.map, stepper, self.state[:, None], count, absent=absent)

    def first_tangent(self) -> Array:
        """Return `[row, 1, patch]`: the tangent whose growth gives the leading exponent."""
        size = self.map.size
        return np.array(self._disturbed.runs.state[size : 2 * size])

    def settle(self, steps: int, *, with_invaders: bool = True) -> None:
        """Pass a transient. The tangents join for its end, to find their directions.

        Unless `with_invaders`, they then leave out each patch in which a population is absent.
        """
        with_tangents = min(steps, _ALIGNMENT)
        self.advance(steps - with_tangents)
        if not with_invaders:
            self._disturbed.leave_out((self.state == 0) & ~self.map.signed[:, None])
        self.log_growth(with_tangents)

    def log_growth(self, steps: int) -> Array:
        """Take these steps with the tangents, and return the logarithm of the growth of each."""
        disturbed = self._disturbed
        disturbed.states[:, 0] = self.state
        disturbed.runs.step = self.map.snapshot.step + self._steps_taken
        logs = disturbed.advance(steps)[:, 0]
        self._move_to(disturbed.runs)
        return logs

    def _start_from(self, model_map: ModelMap, start: Array) -> None:
        self.map = model_map
        #: `[row, patch]`. The next steps may overwrite it.
        self.state = start
        #: `[row, step]`: the states of the last stretch that was followed.
        self.last = start[:, :1]
        #: For each variable, whether it has been other than 0 in a stretch that was followed.
        self.seen = start[:, 0] != 0
        self._steps_taken = 0

    @cached_property
    def _stepper(self) -> Stepper:
        transform = unobserved if self.map.is_spatial else _observing_the_state
        return self.map.stepper(steps=self.expected_steps, transform=transform, engine=self._engine)

    def _runs(self) -> Runs:
        return self.map.runs(self.state[:, None], first=self._steps_taken)

    def _record(self, steps: int) -> Runs:
        """Run from the current state, fill `last`, and return the run."""
        runs = self._runs()
        first_step = runs.step
        states = np.empty((steps + 1, self.map.size))
        states[0] = self.state[:, 0]
        self._stepper.advance(runs, steps, states[1:, :, None])
        self.last = states[: runs.step - first_step + 1].T
        return runs

    def _move_to(self, runs: Runs) -> None:
        """Take over the last good state of this run, and raise its error if it has one."""
        self.state = runs.state[: self.map.size, 0]
        self._steps_taken = runs.step - self.map.snapshot.step
        runs.raise_failure()


class FlowOrbit(Orbit):
    """The orbit of rate equations, by the classical Runge-Kutta method with step doubling.

    Each stretch that is followed takes the longest step that is accurate all along it. That step is
    a power of 2, whatever the model's own step is. `map` is the map of one such step.
    """

    def __init__(self, flow: Flow, steps: int) -> None:
        self.flow = flow
        #: The time from one of the `last` states to the next.
        self.interval = 1.0
        super().__init__(flow.integrated(self.interval), steps)

    def restart(self, model_map: ModelMap) -> None:
        assert isinstance(model_map, Flow)
        self.flow = model_map
        super().restart(model_map.integrated(self.interval))

    def refined(self, steps: int, pieces: int) -> Array:
        """Return `[row, step]`: the states in the next `steps`, each of which is cut into `pieces`.

        The orbit itself stays where it is.
        """
        finer = self.fork()
        finer.map = self.flow.integrated(self.interval / pieces)
        Orbit._record(finer, steps * pieces)
        return finer.last

    def _record(self, steps: int) -> Runs:
        later_half = self.last[:, self.last.shape[1] // 2 :]
        step = self._longest_accurate_step(later_half)
        for _ in range(_MOST_ATTEMPTS):
            self.interval = step
            self.map = self.flow.integrated(step)
            runs = super()._record(steps)
            accurate_step = self._longest_accurate_step(self.last)
            if runs.errors:
                # An overflow in the very first steps is more likely the fault of the step.
                if self.last.shape[1] > 2 and abs(self.last[:, -1]).max() > _DIVERGED:
                    break
            elif accurate_step >= step:
                break
            step = min(max(accurate_step, step / _LARGEST_SHORTENING), step / 2)
        return runs

    def _longest_accurate_step(self, states: Array) -> float:
        """Return the longest step that is accurate from the `states[row, step]`.

        If `_MOST_HALVINGS` find none, the step that they end with is returned all the same.
        """
        count = states.shape[1]
        tested = states[:, np.linspace(0, count - 1, min(_TESTED_STATES, count)).astype(int)]
        step = self._fastest_time_scale(tested)
        for _ in range(_MOST_HALVINGS):
            if self._is_accurate(step, tested):
                break
            step /= 2
        return step

    def _fastest_time_scale(self, states: Array) -> float:
        """Return a power of 2 just under 1/|λ|, for the fastest rate λ of nonzero variables.

        Weakly damped swings count as faster. Step doubling cannot see the error in small ones.
        """
        present = np.flatnonzero(states.any(axis=1))
        jacobians = finite_slopes(self.flow.jacobian(states))[:, present][:, :, present]
        values = np.linalg.eigvals(jacobians)
        keeps_swinging = abs(values.real) < _WEAK_DAMPING * abs(values.imag)
        fastest_rate = (abs(values) * np.where(keeps_swinging, _STEPS_PER_RADIAN, 1)).max(initial=0)
        if not fastest_rate:
            return max(self.interval, 1.0)
        return float(2.0 ** math.floor(-math.log2(fastest_rate)))

    def _is_accurate(self, step: float, states: Array) -> bool:
        """Tell whether one step from these states agrees with two of half the length."""
        half_step = self.flow.integrated(step / 2)
        once = self.flow.integrated(step)(states)
        twice = half_step(half_step(states))
        with np.errstate(all="ignore"):
            # A variable that may change its sign is measured against its largest value.
            largest = abs(states).max(axis=1, keepdims=True)
            size = np.where(self.flow.signed[:, None], largest, abs(states))
            tolerance = _STEP_TOLERANCE * np.maximum(size, abs(twice)) + np.finfo(float).tiny
            is_close = abs(once - twice) <= tolerance
        return bool(is_close.mean(axis=1).min() > _ACCURATE_SHARE)


def _observing_the_state(program: Program) -> Program:
    return replace(program, observed=program.state)
