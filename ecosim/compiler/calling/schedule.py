"""Which of a run's calls of an untraced rule are checked by calling it in another way."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable

import numpy as np

from ecosim.compiler.calling.inputs import RuleInputs

# This many calls are checked in each new situation, in which the first steps change the most.
_FIRST_CALLS = 4
# After those, one call in this many is, which adds a few percent to a run. The number is prime, so
# that it falls in with no season and no batch of runs.
_INTERVAL = 101
# A call is also checked if a density is this many times the highest that has been checked. Such
# records soon become rare, even in a population that grows.
_RECORD_FACTOR = 2.0
# At most this many calls are checked for any new extreme, however slight. A slow approach to an
# equilibrium would otherwise make one of every step.
_MOST_EXTREMES = 200


class CheckSchedule:
    """Spends checks where they can show something new. It counts calls, so runs can be repeated.

    A situation is which populations are absent, uniform or uneven, and which parameters are 0.
    """

    def __init__(self) -> None:
        #: The number of checks so far.
        self.checks = 0
        #: Whether to check each new highest or lowest density. That meets the very step in which
        #: a threshold is first passed.
        self.follows_extremes = False
        self._calls: Counter[Hashable] = Counter()
        self._highest: dict[int, float] = {}
        self._lowest: dict[int, float] = {}

    def is_due(self, inputs: RuleInputs) -> bool:
        """Count a call with these inputs, and return whether to check it."""
        situation: list[Hashable] = [
            type(value) is float and value == 0 for value in inputs.values.values()
        ]
        is_record = False
        for index, density in enumerate(inputs.densities):
            if inputs.habitat is not None:
                density = density[inputs.habitat]
            highest = float(np.maximum.reduce(density, None))
            lowest = float(np.minimum.reduce(density, None))
            situation.append((lowest < highest, highest == 0))
            is_record |= self._is_record(index, lowest, highest)
        key = tuple(situation)
        calls = self._calls[key] = self._calls[key] + 1
        if is_record or calls <= _FIRST_CALLS or calls % _INTERVAL == 0:
            self.checks += 1
            return True
        return False

    def _is_record(self, index: int, lowest: float, highest: float) -> bool:
        """Return whether this range of the density at `index` is new, and if so keep it."""
        highest_so_far = self._highest.get(index, 0.0)
        lowest_so_far = self._lowest.get(index, math.inf)
        if self.follows_extremes and self.checks < _MOST_EXTREMES:
            is_record = highest > highest_so_far or lowest < lowest_so_far
        else:
            is_record = highest > _RECORD_FACTOR * highest_so_far
        if is_record:
            self._highest[index] = max(highest, highest_so_far)
            self._lowest[index] = min(lowest, lowest_so_far)
        return is_record
