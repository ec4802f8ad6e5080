"""The choice of patches for a refuge.

All trials share one compiled model, in which the refuge covers every candidate patch, and acts in
each to the degree of the parameter `REFUGE_SHARE`. A trial sets that to 1 or 0. The derivative by
it then estimates what each patch would add.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ecosim.analysis.optimization.decision import BestPoint, ScoredPoint
from ecosim.analysis.optimization.exchanges import ExchangeSearch
from ecosim.analysis.optimization.slope_check import is_wrong
from ecosim.analysis.optimization.trials import Criterion, Trials
from ecosim.basics.errors import ConfigurationError, check_count
from ecosim.basics.values import Array
from ecosim.compiler.building import REFUGE_SHARE
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.courses import Changes
from ecosim.dynamics.model_map import ModelMap
from ecosim.parts.refuge import Refuge


class PatchDecision:
    """A `Decision` whose points are the sorted flat positions of the chosen patches."""

    def __init__(self, snapshot: Snapshot, refuge: Refuge, patches: int | None) -> None:
        if patches is None or not refuge.parameters:
            raise ConfigurationError(
                "optimize: give a Refuge with parameters, and its number of patches as patches=."
            )
        self._snapshot = snapshot
        self._refuge = refuge
        self._patch_index = snapshot.spec.patch_index
        self._count = check_count("patches", patches, 1)
        self._is_candidate = _candidate_mask(snapshot.spec, refuge)
        self._candidates = np.flatnonzero(self._is_candidate)
        if self._count > len(self._candidates):
            raise ConfigurationError(
                f"optimize: patches is {self._count}, but only {len(self._candidates)} can be "
                "chosen. Those of other refuges with the same parameters are left out."
            )
        #: The model with the refuge on all candidates. Its series has the refuge's columns too.
        self.trial_snapshot = replace(snapshot, spec=self.applied(self._candidates))

    def trial_map(self, criterion: Criterion, runs: int) -> ModelMap:
        # In a trial, those columns would count all candidates and not the chosen patches.
        if max(criterion.objective.columns) >= len(self._snapshot.spec.columns):
            raise ConfigurationError(
                "optimize: the objective cannot be a column of the new refuge."
            )
        return criterion.map_of(self.trial_snapshot, optional_refuge=self._refuge.name, passes=runs)

    def random_point(self, rng: np.random.Generator) -> Array:
        return np.sort(rng.choice(self._candidates, self._count, replace=False))

    def changes(self, point: Array) -> Changes:
        return {REFUGE_SHARE: self._mask(point).astype(float)}

    def search(
        self, trials: Trials, known: list[ScoredPoint], rng: np.random.Generator
    ) -> BestPoint:
        def score(point: Array) -> float:
            return trials.score(self.changes(point))

        guide = _Guide(trials, self._is_candidate)

        def gains(point: Array) -> Array | None:
            return guide.gains(self._mask(point).astype(float))

        search = ExchangeSearch(
            self._count, self._is_candidate, self._patch_index.neighbors, score, gains, rng
        )
        best = search.run(known, trials.runs_left)
        if guide.is_wrong:
            best = replace(
                best, method=f"{best.method} at random, as the gradient failed its check"
            )
        return replace(best, has_met_chaos=guide.has_met_chaos)

    def user_choice(self, point: Array) -> list[Hashable]:
        return [self._patch_index.label(position) for position in point.tolist()]

    def applied(self, point: Array) -> ModelSpec:
        where = self._mask(point).reshape(self._patch_index.layout)
        refuge = Refuge(self._refuge.name, where, self._refuge.parameters)
        return self._snapshot.spec.with_refuge(refuge)

    def _mask(self, point: Array) -> Array:
        mask = np.zeros(self._patch_index.size, bool)
        mask[point] = True
        return mask


class _Guide:
    """The derivatives of the score by the refuge's share of each patch, while they are sound."""

    def __init__(self, trials: Trials, is_candidate: Array) -> None:
        self.has_met_chaos = False
        #: Whether finite differences refute them. It is None until they have been checked.
        self.is_wrong: bool | None = None
        self._trials = trials
        self._is_candidate = is_candidate

    def gains(self, shares: Array) -> Array | None:
        """Return the derivatives at `shares[patch]`, or None if they are of no use."""
        if self.is_wrong is None:
            self.is_wrong = self._fails_check()
        if self.is_wrong or self.has_met_chaos:
            return None
        self._score(shares)
        return self._last_gains()

    def _fails_check(self) -> bool:
        """Check at shares between 0 and 1, where a kink or a tie is unlikely."""
        point = np.random.default_rng(0).uniform(0.25, 0.75, self._is_candidate.sum())

        def score(candidates_shares: Array) -> float:
            shares = np.zeros(len(self._is_candidate))
            shares[self._is_candidate] = candidates_shares
            return self._score(shares)

        at = ScoredPoint(point, score(point))
        gains = self._last_gains()
        # A refuge in so many patches may be chaotic where one in few is not.
        self.has_met_chaos = False
        return gains is not None and is_wrong(gains[self._is_candidate], at, score, self._trials)

    def _score(self, shares: Array) -> float:
        return self._trials.score({REFUGE_SHARE: shares})

    def _last_gains(self) -> Array | None:
        gradient = self._trials.last_gradient(per_patch=[REFUGE_SHARE])
        if gradient is None:
            return None
        self.has_met_chaos = self._trials.is_chaotic(gradient)
        if self.has_met_chaos or not np.isfinite(gradient.per_patch).all():
            return None
        return np.asarray(self._trials.criterion.sign * gradient.per_patch[0])


def _candidate_mask(spec: ModelSpec, refuge: Refuge) -> Array:
    """Return a flat mask of the refuge's patches, less those where another sets its parameters."""
    # Without its parameters, the refuge can be placed even where it would clash with another.
    placed = spec.with_refuge(Refuge(refuge.name, refuge.where)).refuges[-1]
    is_candidate = placed.mask.ravel().copy()
    for key in refuge.parameters:
        address = spec.addresses.resolve(key, f'Refuge("{refuge.name}")')
        # The first layer is the rule's own value, and the others are those of refuges.
        for layer in spec.parameters.declared.get(address, [])[1:]:
            is_candidate[layer.positions] = False
    return np.asarray(is_candidate)
