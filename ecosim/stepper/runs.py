"""Runs of one model that are at the same step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ecosim.basics.errors import is_numerical
from ecosim.basics.values import Array


class Runs:
    """The arrays hold the runs that are still going, whose numbers are in `going`.

    `state` is contiguous, in the order `[row, run, patch]`. A single run may have any shape with
    that order, such as a model's own. `values` are those of the varied parameters: a number, or one
    for each run. A stepper writes to `spare` and then exchanges it with `state`.
    """

    def __init__(
        self,
        state: Array,
        *,
        count: int = 1,
        step: int = 0,
        values: Mapping[Any, Any] | None = None,
        generators: Sequence[np.random.Generator] = (),
        replicates: Array | None = None,
    ) -> None:
        self.state, self.step, self.count = state, step, count
        self.values = {} if values is None else values
        self.generators = generators
        #: In an ensemble, the seed of each run.
        self.replicates = replicates
        self.spare: Any = None
        #: The state at the start of the generation, for a stepper that has only part of it.
        self.before: Any = None
        #: `[item, run]`. The stepper starts it at the first step, and again if it is set to None.
        self.memory: Any = None
        self.spare_memory = np.empty((0, count))
        #: `[step, shock, run]`: those that have been drawn for the next steps.
        self.shocks: Any = None
        #: For a single run, the inputs ("fed", key) of the next steps: `[step, 1, patch]`.
        self.fed: Mapping[Any, Array] = {}
        #: For a single run, room for its present state and those that follow.
        self.trail: Any = None
        self.going = np.arange(count)
        #: Why runs have failed, by their numbers.
        self.errors: dict[int, Exception] = {}
        self._ended: list[tuple[Array, int, Array, Array | None]] = []

    @classmethod
    def copies(cls, state: Array, count: int = 1, **options: Any) -> Runs:
        """So many runs from one state, which is left as it is."""
        return cls(
            np.repeat(state.reshape(len(state), 1, -1), count, axis=1), count=count, **options
        )

    def exchange(self) -> None:
        """What a step has written becomes the present."""
        self.state, self.spare = self.spare, self.state
        self.memory, self.spare_memory = self.spare_memory, self.memory

    def took(self, steps: int) -> None:
        self.step += steps
        if self.shocks is not None:
            self.shocks = self.shocks[steps:]
        if self.fed:
            self.fed = {key: course[steps:] for key, course in self.fed.items()}
        if self.trail is not None:
            self.keep_in(self.trail[steps:])

    def keep_in(self, trail: Array) -> None:
        """Go on from the first of these states, and fill the others step by step."""
        self.trail, self.state, self.spare = trail, trail[0], trail[min(len(trail) - 1, 1)]

    def end(self, ending: Array) -> None:
        """Stop the runs that this mask marks among those that are going."""
        state, stays = self.state.reshape(len(self.state), len(self.going), -1), ~ending
        if not stays.any():
            self._ended.append((self.going, self.step, state, self.memory))
            self.going = self.going[stays]
            return
        memory = self.memory
        self._ended.append(
            (
                self.going[ending],
                self.step,
                state[:, ending],
                None if memory is None else memory[:, ending],
            )
        )
        self.going, self.state = self.going[stays], state.compress(stays, 1)
        if self.spare is not None:
            self.spare = self.spare.reshape(state.shape).compress(stays, 1)
        if memory is not None:
            self.memory, self.spare_memory = (
                m.compress(stays, 1) for m in (memory, self.spare_memory)
            )
        self.shocks = None if self.shocks is None else self.shocks.compress(stays, 2)
        self.replicates = None if self.replicates is None else self.replicates[stays]
        self.values = {k: v[stays] if np.ndim(v) else v for k, v in self.values.items()}
        self.generators = [each for each, kept in zip(self.generators, stays, strict=False) if kept]

    def last_states(self) -> Array:
        """`[row, run, patch]` for all runs. One that has ended stands at its last good step."""
        rows = len(self.state)
        if not self._ended:
            return self.state.reshape(rows, self.count, -1).copy()
        return self._gathered(
            2, self.state.reshape(rows, len(self.going), -1) if len(self.going) else None
        )

    def last_steps(self) -> Array:
        """The last good step of each run."""
        steps = np.full(self.count, self.step)
        for runs, step, *_ in self._ended:
            steps[runs] = step
        return steps

    def last_memories(self) -> Array:
        return self._gathered(3, self.memory)

    def raise_failure(self) -> None:
        for error in self.errors.values():
            raise error

    def raise_faults(self) -> None:
        """Raise an error that is not one of numbers, such as a mistake in a rule."""
        for error in self.errors.values():
            if not is_numerical(error):
                raise error

    def _gathered(self, part: int, present: Any) -> Array:
        pieces = [(each[0], each[part]) for each in self._ended]
        pieces += [(self.going, present)] * bool(len(self.going))
        first: Any = pieces[0][1]
        whole = np.empty((len(first), self.count, *first.shape[2:]))
        for runs, values in pieces:
            whole[:, runs] = values
        return whole
