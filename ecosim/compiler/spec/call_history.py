"""Noticing that a function of the step serves a second run with what the first has left over.

A function that keeps count or reads an iterator is right in one run. But copies of a model call the
same function, and then get other values for the same steps. The history of its calls shows that,
whichever way the copy was made.
"""

from __future__ import annotations

from collections.abc import Callable
from weakref import WeakValueDictionary
from zlib import crc32

import numpy as np

from ecosim.basics.errors import warn
from ecosim.compiler.calling.repetition import RepeatedRuns

# A copy nearly always starts within this many steps, whose checksums take under a megabyte.
_REMEMBERED_STEPS = 10_000

# By the function's id and its address. A history lasts while a model holds it.
_histories: WeakValueDictionary[tuple[int, str], CallHistory] = WeakValueDictionary()


class CallHistory:
    """What runs have got from one function of the step, in all models that share it."""

    def __init__(self, function: Callable[[int], object], address: str) -> None:
        # Holding the function keeps its id from passing to another.
        self._function = function
        self._address = address
        self._checksums: dict[int, int] = {}
        #: Whether there is no more to say: users have been warned, or there is no cause.
        self.is_settled = False

    @classmethod
    def of(cls, function: Callable[[int], object], address: str) -> CallHistory:
        """Return the one history of this function as the value at this address."""
        return _histories.setdefault((id(function), address), cls(function, address))

    def record(self, step: int, value: object) -> None:
        """Note a run's value, and warn if an earlier run got another because it came first."""
        if self.is_settled:
            return
        checksum = crc32(np.asarray(value).tobytes())
        if step not in self._checksums:
            if len(self._checksums) < _REMEMBERED_STEPS:
                self._checksums[step] = checksum
        elif self._checksums[step] != checksum:
            self.is_settled = True
            # The cause may also be chance, or a variable that the user has changed.
            runs = RepeatedRuns.of_functions([self._function], range(step, step + 2))
            if runs.carry_over([self._function]):
                warn_of_carry_over(f'The function of the step for "{self._address}"')


def warn_of_carry_over(culprit: str, advice: str = "") -> None:
    """Warn that runs share the counter or the iterator of the `culprit`, a function or a rule."""
    warn(
        f"{culprit} keeps count or reads an iterator, and copies of a model share that. So each "
        "run goes on where another has stopped. Make a list of the values, and give a parameter "
        f"as lambda step: values[step]. {advice}".rstrip(),
        code="runs_share_state",
    )
