"""Runs that carry small disturbances along, for Benettin's method (`numerics/lyapunov.py`)."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.program import Program
from ecosim.compiler.terms import Term, where
from ecosim.compiler.transforms import accumulate, unobserved
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.lyapunov import gram_schmidt, log_factors
from ecosim.stepper.stepper import Stepper

# The most steps between two orthonormalizations. More would save little time.
_LONGEST_INTERVAL = 10
# In one interval, the logarithms of the tangents' growth may part by about this much. That leaves
# the slowest one ten digits above the rounding errors of the fastest.
_WIDEST_GAP = 14
# The factor by which a program rescales its own tangent. As a power of 2 it loses no digit. It
# keeps the length between 1e-75 and 1e75, which leaves room for a slope of 1e200 in the next step.
_RESCALING = 2.0**500


def lyapunov_stepper(
    model_map: ModelMap,
    count: int = 1,
    *,
    varied: Collection[Hashable] = (),
    steps: int = 0,
    runs: int = 1,
) -> Stepper:
    """Return the stepper for `LyapunovRuns` with `count` tangents. See `ModelMap.stepper`."""
    transform = _with_rescaling if _rescales_itself(model_map, count) else unobserved
    return model_map.stepper(
        tangents=count, varied=varied, steps=steps, runs=runs, transform=transform
    )


class LyapunovRuns:
    """Runs that each carry `count` orthonormal tangents, which start in random directions.

    There may be many runs of one patch, or one run of a landscape.
    """

    def __init__(
        self,
        model_map: ModelMap,
        stepper: Stepper,
        states: Array,
        count: int = 1,
        values: Mapping[str, float | Array] | None = None,
        *,
        absent: Collection[int] = (),
    ) -> None:
        """Start from `states[row, run, patch]`. The rows in `absent` are not disturbed."""
        rows, runs, patches = states.shape
        assert runs == 1 or patches == 1
        self._stepper = stepper
        self._rows = rows
        self._count = count
        self._rescales_itself = _rescales_itself(model_map, count)
        # Results depend on the seed's numbers, of which the tangents take all but the first block.
        directions = np.random.default_rng(0).normal(size=(1 + count, rows, 1, patches))[1:]
        directions *= model_map.habitat
        directions[:, list(absent)] = 0
        tangents = np.repeat(directions, runs, axis=2)
        self.runs = model_map.runs(states, tangents=tangents, values=values)
        gram_schmidt(self._basis())
        self._first_basis = self._basis().copy()
        # Several tangents start with single steps, until it is known how fast they part.
        self._interval = _LONGEST_INTERVAL if count == 1 else 1

    @property
    def states(self) -> Array:
        """A view of the states `[row, run, patch]` of the runs that are still going."""
        return self.runs.state[: self._rows]

    def leave_out(self, is_absent: Array) -> None:
        """Set the tangents of a single run to 0 where `is_absent[row, patch]`."""
        basis = self._basis()
        basis[:, is_absent.ravel()] = 0
        gram_schmidt(basis)

    def settle(self, steps: int) -> None:
        """Take the steps of a transient, which says nothing about the growth after it.

        One slope of 0, as at the top of a hump, wipes a tangent out for good. Such tangents start
        anew halfway, which leaves them time to find their direction, and again at the end.
        """
        for half in (steps // 2, steps - steps // 2):
            self.advance(half)
            basis = self._basis()
            has_vanished = ~basis.any(axis=1, keepdims=True)
            if has_vanished.any():
                np.copyto(basis, self._first_basis, where=has_vanished)
                self._put_basis(gram_schmidt(basis)[0])

    def advance(self, steps: int) -> Array:
        """Take these steps, and return `[tangent, run]`: the logarithm of each tangent's growth.

        It is NaN for a run that has failed, or has passed a point without a finite derivative.
        """
        runs = self.runs
        total = np.zeros((self._count, runs.count))
        while steps:
            interval = steps if self._rescales_itself else min(self._interval, steps)
            steps -= interval
            runs.memory = None
            self._stepper.advance(runs, interval)
            basis, lengths = gram_schmidt(self._basis())
            self._put_basis(basis)
            logs = log_factors(lengths)
            total += logs
            if self._rescales_itself and len(runs.active):
                total[0, runs.active] += runs.memory[0] * math.log(_RESCALING)
            if self._count > 1:
                self._interval = _next_interval(logs / interval)
        return total

    def _basis(self) -> Array:
        """Return the tangents `[tangent, component, run]`, with NaN for the runs that have ended.

        While all runs are going, this is a view.
        """
        runs = self.runs
        if len(runs.active) == runs.count:
            return self._tangents_of_going_runs()
        patches = runs.state.shape[2]
        basis = np.full((self._count, self._rows * patches, runs.count), np.nan)
        if len(runs.active):
            basis[:, :, runs.active] = self._tangents_of_going_runs()
        return basis

    def _put_basis(self, basis: Array) -> None:
        """Give the runs the tangents from `_basis` back, unless those are a view anyway."""
        going = self.runs.active
        if 0 < len(going) < self.runs.count:
            self._tangents_of_going_runs()[...] = basis[:, :, going]

    def _tangents_of_going_runs(self) -> Array:
        return self.runs.state[self._rows :].reshape(self._count, -1, len(self.runs.active))


def _next_interval(rates: Array) -> int:
    """Return the steps that tangents with the log growth `rates[tangent, run]` can take at once."""
    if not np.isfinite(rates).all():
        return 1
    gap = max(np.ptp(rates, axis=0).max(), _WIDEST_GAP / _LONGEST_INTERVAL)
    return max(round(_WIDEST_GAP / gap), 1)


def _rescales_itself(model_map: ModelMap, count: int) -> bool:
    """Tell whether the program keeps its tangent in range, so that no interval is needed."""
    return count == 1 and model_map.start.shape[1] == 1


def _with_rescaling(program: Program) -> Program:
    """Rescale the program's one tangent whenever its length gets far from 1.

    The memory counts how many more times it has been shrunk than enlarged.
    """
    size = len(program.state) // 2
    tangent = [Term(program.graph, node) for node in program.state[size:]]
    length = sum((abs(component) for component in tangent[1:]), start=abs(tangent[0]))
    is_long = length > _RESCALING**0.5
    is_short = length < _RESCALING**-0.5
    factor = where(is_long, 1 / _RESCALING, where(is_short, _RESCALING, 1.0))
    rescaled = [(component * factor).node for component in tangent]
    program = replace(unobserved(program), state=(*program.state[:size], *rescaled))
    shrinkings = where(is_long, 1.0, where(is_short, -1.0, 0.0))
    return accumulate(program, [0], lambda memory, _: [memory[0] + shrinkings])
