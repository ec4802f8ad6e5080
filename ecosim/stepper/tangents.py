"""Runs that carry tangent vectors along, and how fast those grow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.transforms import jvp, unobserved
from ecosim.parts.description import Description
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

# The steps between renormalizations. One tangent can go longer, as long as it stays in range.
_STRETCH, _STRETCH_OF_ONE = 10, 50
_RANGE = 575.0


def tangent_stepper(model: Description, count: int = 1, **options: Any) -> Stepper:
    return Stepper(
        model.blueprint, model.engine, lambda program: unobserved(jvp(program, count)), **options
    )


class Tangents:
    """Runs from `states[row, run, patch]`, each with `count` tangents that are kept orthonormal."""

    def __init__(
        self,
        stepper: Stepper,
        states: Array,
        count: int,
        step: int,
        values: Mapping[str, Array] | None = None,
    ) -> None:
        self._stepper, self._count, self._size = stepper, count, len(states)
        rows, runs, patches = states.shape
        whole = np.empty((count + 1, rows, runs, patches))
        whole[:] = np.random.default_rng(0).normal(size=(count + 1, rows, 1, patches))
        if (habitat := stepper.blueprint.ground.habitat) is not None:
            whole *= habitat.ravel()
        whole[0] = states
        self.runs = Runs(whole.reshape(-1, runs, patches), count=runs, step=step, values=values)
        orthonormalize(self._vectors())

    @property
    def states(self) -> Array:
        """Of the runs that are going, as a view."""
        return self.runs.state[: self._size]

    def advance(self, steps: int) -> Array:
        """Go on, and return `[tangent, run]`: the logarithm of the factor by which each grew.

        It is NaN once a run has passed a point where the model has no finite derivative.
        """
        runs, total = self.runs, np.zeros((self._count, self.runs.count))
        alone = self._count == 1 and runs.state.shape[2] == 1
        stretch, end = _STRETCH_OF_ONE if alone else _STRETCH, runs.step + steps
        while runs.step < end and len(runs.going):
            length, going = min(stretch, end - runs.step), runs.going
            before = runs.state.copy() if alone else None
            self._stepper.advance(runs, length)
            if not len(runs.going):
                break
            logs = orthonormalize(self._vectors())
            if before is not None and length > 1 and not abs(logs).max() < _RANGE:
                lost = ~(abs(logs[0]) < _RANGE) & np.isfinite(total[0, runs.going])
                if lost.any():
                    logs[:, lost] = self._step_by_step(
                        before[:, np.isin(going, runs.going[lost])], lost, length
                    )
            total[:, runs.going if len(runs.going) < runs.count else slice(None)] += logs
        return total

    def _step_by_step(self, before: Array, chosen: Array, steps: int) -> Array:
        """Repeat the last stretch for runs whose tangents have left the range of the numbers."""
        values = {key: value[chosen] for key, value in self.runs.values.items()}
        again = Runs(np.ascontiguousarray(before), count=before.shape[1], values=values)
        stepper, total = self._stepper.twin(), np.zeros((1, again.count))
        for _ in range(steps):
            stepper.advance(again, 1)
            total += orthonormalize(again.state[None, self._size :])
        self.runs.state[:, chosen] = again.state
        return total

    def _vectors(self) -> Array:
        state = self.runs.state
        return state[self._size :].reshape(self._count, self._size, *state.shape[1:])


def orthonormalize(vectors: Array) -> Array:
    """Gram-Schmidt on `[tangent, row, run, patch]`, in place. Returns the logs of their lengths."""
    logs = np.empty((len(vectors), vectors.shape[2]))
    with np.errstate(all="ignore"):
        for index, vector in enumerate(vectors):
            for earlier in vectors[:index]:
                vector -= np.einsum("irp,irp->r", earlier, vector)[:, None] * earlier
            # Dividing by the largest entry first keeps the squares in range.
            length = abs(vector).max(axis=(0, 2))[:, None]
            vector /= np.where(length == 0, 1, length)
            if vector.size > vector.shape[1]:
                rest = np.sqrt(np.einsum("irp,irp->r", vector, vector))[:, None]
                vector /= np.where(rest == 0, 1, rest)
                length = length * rest
            logs[index] = np.log(np.where(length == np.inf, np.nan, length))[:, 0]
    return logs
