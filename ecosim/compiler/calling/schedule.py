"""Which of a run's calls of an untraced rule are checked by calling it in another way."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from ecosim.compiler.calling.inputs import RuleInputs

# This many calls are checked in each new situation, in which the first steps change the most.
_FIRST_CALLS = 4
# After those, one call in this many is, which adds a few percent to a run. The number is prime, so
# that it falls in with no season and no batch of runs.
_INTERVAL = 101
# Even a look at the densities costs much beside a small step. Once all are uneven, it is taken in
# one call of this many, which is prime too.
_ROUTINE_INTERVAL = 5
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
        #: Whether the last call is also due for checks that cost as much as many steps. These are
        #: made where something is new, and otherwise at intervals that double.
        self.is_thorough = False
        self._calls = 0
        self._situations: Counter[tuple[bool, ...]] = Counter()
        # Which parameters are 0, while all populations are uneven and nothing is new. Else None.
        self._routine_zeros: list[bool] | None = None
        self._highest: dict[int, float] = {}
        self._lowest: dict[int, float] = {}

    def is_due(self, inputs: RuleInputs) -> bool:
        """Count a call with these inputs, and return whether to check it."""
        self._calls += 1
        zeros = [type(value) is float and value == 0 for value in inputs.values.values()]
        is_routine = zeros == self._routine_zeros and not self.follows_extremes
        looks_at_densities = not is_routine or self._calls % _ROUTINE_INTERVAL == 0
        is_new = looks_at_densities and self._is_new(inputs, zeros)
        intervals, remainder = divmod(self._calls, _INTERVAL)
        is_due = is_new or remainder == 0
        self.is_thorough = is_new or (is_due and intervals.bit_count() == 1)
        self.checks += is_due
        return is_due

    def _is_new(self, inputs: RuleInputs, zeros: list[bool]) -> bool:
        """Look at the densities, and return whether they set a record or are in a new situation."""
        are_uneven = []
        are_absent = []
        is_record = False
        for index, density in enumerate(inputs.densities):
            if inputs.habitat is not None:
                density = density[inputs.habitat]
            highest = float(np.maximum.reduce(density, None))
            lowest = float(np.minimum.reduce(density, None))
            are_uneven.append(lowest < highest)
            are_absent.append(highest == 0)
            is_record |= self._is_record(index, lowest, highest)
        situation = (*zeros, *are_uneven, *are_absent)
        self._situations[situation] += 1
        is_new = self._situations[situation] <= _FIRST_CALLS
        self._routine_zeros = zeros if all(are_uneven) and not is_new else None
        return is_new or is_record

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
