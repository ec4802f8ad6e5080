"""How a user's rule draws whole individuals through `es.chance`.

An argument that the rule shares out, as the `n` of a binomial draw, is rounded before the call.
Each rounding takes a place in the rule's stream of random numbers, so which arguments those are is
part of every seeded run. It must be known before the first step, and cannot depend on the start.
Hence the fixed marker values below. All else that they decide is whether the rule is said to draw.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecosim.compiler.calling.inputs import RuleInputs, with_parameters
from ecosim.compiler.calling.trials import RuleTrials
from ecosim.parts.draws.demographic import ExpectationSampler
from ecosim.parts.rules.base import Rule

# The sizes of the markers. There are several, since a rule may draw only in one of its branches.
# For a rule on arrays, the first alone decides which arguments are rounded.
_MARKER_SIZES = (0.5, 0.0, 1e-3, 3.0, 40.0, 1e3, 1e6)


@dataclass(frozen=True)
class ChanceUsage:
    """Whether a rule calls `es.chance`, and the positions of the arguments that it shares out."""

    is_called: bool
    shared_out: frozenset[int] = frozenset()


def find_chance_usage(
    rule: Rule, trials: RuleTrials, start: RuleInputs, *, by_patch: bool
) -> ChanceUsage:
    """Call the rule with a marker for each density, and see which of them reach the draws."""
    rule = with_parameters(rule, start.with_plain_parameters().values)
    shape = () if by_patch else start.shape
    sampler = _RecordingSampler()
    positions = np.arange(len(start.densities))
    shared_out = set()
    for size in _MARKER_SIZES:
        # Each argument gets an odd value of its own, by which it is known again.
        markers = size * (1 + positions / math.pi) + (positions + 1) / 97
        densities = [np.full(shape, marker)[()] for marker in markers]
        with trials.guard(), sampler.in_force(), contextlib.suppress(Exception):
            rule._apply(trials.generator(), *densities)
        if by_patch or size == _MARKER_SIZES[0]:
            shared_out.update(np.flatnonzero(np.isin(markers, list(sampler.shared_out))).tolist())
        if sampler.is_called and not by_patch:
            break
    return ChanceUsage(sampler.is_called, frozenset(shared_out))


class _RecordingSampler(ExpectationSampler):
    """Answers the calls of `es.chance` with means, and notes the numbers that are shared out."""

    def __init__(self) -> None:
        self.is_called = False
        self.shared_out: set[float] = set()

    def poisson(self, mean: Any) -> Any:
        self.is_called = True
        return super().poisson(mean)

    def whole(self, n: Any) -> Any:
        self.is_called = True
        self.shared_out.update(np.unique(n).tolist())
        return n
