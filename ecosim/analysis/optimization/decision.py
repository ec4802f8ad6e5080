"""What `optimize` needs of each kind of thing that it can choose."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from ecosim.analysis.optimization.trials import Criterion, Trials
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.courses import Changes
from ecosim.dynamics.model_map import ModelMap

#: A choice as the user gets it: values or schedules by address, or a list of patches.
UserChoice: TypeAlias = dict[str, float | pd.Series] | list[Hashable]

#: A search may end once this many starts have reached the best score. Two often meet by chance.
ENOUGH_AGREEING = 3


@dataclass(frozen=True)
class ScoredPoint:
    """A point that has been run. A higher score is better, and a failure scores -inf."""

    point: Array
    score: float


@dataclass(frozen=True)
class BestPoint:
    """The best point that a search found."""

    scored: ScoredPoint
    #: Whether the search came to its own end, and was not cut short by the budget.
    converged: bool
    #: The local searches from independent starts, and how many of them ended at this score. Starts
    #: are None if every choice was run.
    starts: int | None
    agreeing: int
    #: How it was found, as in "Found by <method>".
    method: str
    #: Whether the search did without derivatives, because the runs were chaotic.
    has_met_chaos: bool = False

    @property
    def point(self) -> Array:
        return self.scored.point


class Decision(Protocol):
    """The possible choices, each encoded as an array that is called a point."""

    #: The model that trials run. An objective may name the columns of its series.
    trial_snapshot: Snapshot

    def trial_map(self, criterion: Criterion, runs: int) -> ModelMap:
        """Return a map on which any point can be tried, which will be run about `runs` times."""

    def random_point(self, rng: np.random.Generator) -> Array:
        """Draw a point, with the same chance for each."""

    def changes(self, point: Array) -> Changes:
        """Return the values that make the trial map that of this point."""

    def search(
        self, trials: Trials, known: list[ScoredPoint], rng: np.random.Generator
    ) -> BestPoint:
        """Search until that converges or the runs are used up. `known` is not empty."""

    def user_choice(self, point: Array) -> UserChoice:
        """Return the point in the user's terms."""

    def applied(self, point: Array) -> ModelSpec:
        """Return the user's model with this choice made."""
