"""Whether users' code does the same in a second run as in the first.

Trial runs show that, over the very steps that are to be taken. Whatever they change is put back.
Code that reads an iterator gets no trial, since its values cannot be put back.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from zlib import crc32

import numpy as np

from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.generator_states import GeneratorStates

# Code that may have a source of chance without a state to watch is tried for at least this many
# steps in all. An event with a chance of 1% in each is then missed in less than 1% of cases.
_STEPS_FOR_RARE_EVENTS = 500


class RepeatedRuns:
    """Trials of the classes or functions in `roots`.

    `run` takes them through `steps` steps, and returns an outcome that can be compared.
    """

    def __init__(self, roots: Sequence[object], run: Callable[[], object], steps: int) -> None:
        self._captured = CapturedVariables(roots)
        self._run = run
        self._steps = steps

    @classmethod
    def of_functions(
        cls, functions: Sequence[Callable[[int], object]], steps: range
    ) -> RepeatedRuns:
        """Return the trials of some functions of the step."""
        return cls(functions, partial(_checksum_of_values, functions, steps), len(steps))

    def are_alike(self) -> bool:
        """Return whether a second run draws nothing, changes nothing, and ends as the first did.

        The first may do both, as when it fills a cache.
        """
        captured = self._captured
        if captured.has_iterator or captured.is_unseeded:
            return False
        repeats = 1
        if captured.may_draw:
            repeats = math.ceil(_STEPS_FOR_RARE_EVENTS / max(self._steps, 1))
        with captured.trial():
            first = self._run()
            later = captured.refreshed()
            with later.trial():
                are_same = all(self._run() == first for _ in range(repeats))
        return are_same and not (later.has_drawn or later.keeps_state)

    def carry_over(self, original_roots: Sequence[object]) -> bool:
        """Return whether a run changes the next one's outcome by way of a variable or an iterator.

        The roots may be copies, and then only what they share with the `original_roots` counts. A
        log changes no outcome, and a generator is meant to go on, so neither of these counts.
        """
        captured = self._captured
        original = CapturedVariables(original_roots)
        if captured.has_iterator:
            own = set(map(id, captured.inventory.iterators))
            return not own.isdisjoint(map(id, original.inventory.iterators))
        with captured.trial():
            generators = GeneratorStates(captured.inventory.generators)
            first = self._run()
            if not original.have_changed():
                return False
            generators.restore()
            if self._run() == first:
                return False
        # If the outcome differs even from the very same start, that is chance.
        with captured.trial():
            return self._run() == first


def _checksum_of_values(functions: Sequence[Callable[[int], object]], steps: range) -> int:
    """Call the functions for each step in turn, and return a checksum of all their values."""
    checksum = 0
    # A real run ends at an error too, and reports it.
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        for step in steps:
            for function in functions:
                checksum = crc32(np.asarray(function(step), float).tobytes(), checksum)
    return checksum
