"""The best set of patches of a given size, by iterated local search.

A local search exchanges chosen patches for others while that raises the score. It starts from a
greedy set and from compact ones, and then again and again from a perturbation of the best set so
far (Lourenço, Martin and Stützle 2003). Runs that are left go to new starts, until enough of
them have reached the best score. Derivatives only suggest which exchanges to try first. A run
decides each one. If the budget allows it, every set is run instead.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ecosim.analysis.optimization.decision import ENOUGH_AGREEING, BestPoint, ScoredPoint
from ecosim.analysis.optimization.trials import OutOfRunsError
from ecosim.basics.values import Array

# These numbers are empirical. Larger ones make a better set more likely, and take more runs.

# The greedy set is built in at most this many rounds, each of which needs a gradient.
_GREEDY_ROUNDS = 10
# This many compact sets at random places are scored as starts too, at one run each.
_COMPACT_STARTS = 8
# The prepared starts are used until they have led to this many different local optima.
_OPTIMA_FROM_STARTS = 3
# The perturbations end after this many local searches in a row without a better set.
_MOST_FRUITLESS_SEARCHES = 4
# At most this many further starts follow. Sets that have been scored cost no runs, so the budget
# alone would not end a search among few patches.
_MOST_FURTHER_STARTS = 100
# Sets whose scores differ by less than this share, as mirror images do, are equally good.
_SAME_SCORE = 1e-8
# A set is a local optimum once this many exchanges have failed to improve it.
_MOST_EXCHANGES = 150
# A patch may move to this many of its neighbors. These are all that a lattice has.
_MOST_NEIGHBORS = 8
# A scattered exchange draws its patches from this many times as many of the most promising ones.
_SCATTER = 8
# Random amounts of this share of the largest gain break ties, without reordering other gains.
_TIE_BREAK = 1e-12


@dataclass(frozen=True)
class _Ranking:
    """The patches in the order in which their gains suggest exchanging them."""

    #: The chosen patches, from the least useful on.
    to_remove: Array
    #: The other candidates, from the most useful on.
    to_add: Array


class ExchangeSearch:
    """A search among sets of `count` patches. A set is an array of sorted flat positions.

    `score(set)` is to be maximized. `gains(set)` estimates what each patch adds to that score, or
    gives None if it cannot. Either may raise `OutOfRunsError`, which ends the search.
    """

    def __init__(
        self,
        count: int,
        is_candidate: Array,
        neighbors: Callable[[int], Sequence[int]],
        score: Callable[[Array], float],
        gains: Callable[[Array], Array | None],
        rng: np.random.Generator,
    ) -> None:
        self._count = count
        self._is_candidate = is_candidate
        self._candidates = np.flatnonzero(is_candidate)
        self._neighbors = neighbors
        self._run_score = score
        self._estimate_gains = gains
        self._rng = rng
        #: Every set that has been scored, by its bytes.
        self._scored: dict[bytes, ScoredPoint] = {}
        self._local_optima: set[bytes] = set()
        #: For each independent start, the score at which its local search has ended.
        self._ends: dict[bytes, float] = {}

    def run(self, known: list[ScoredPoint], runs: int = 0) -> BestPoint:
        """Search on from sets that have been scored. To converge is to end at a local optimum.

        If the `runs` that are left suffice, all sets are scored instead.
        """
        self._scored = {scored.point.tobytes(): scored for scored in known}
        if math.comb(len(self._candidates), self._count) - len(self._scored) <= runs:
            for chosen in itertools.combinations(self._candidates, self._count):
                self._score(np.array(chosen))
            method = f"running all {len(self._scored):,} possible sets"
            return BestPoint(self._best(), converged=True, starts=None, agreeing=0, method=method)
        with contextlib.suppress(OutOfRunsError):
            starts = self._starts()
            self._iterate(starts)
            for _ in range(_MOST_FURTHER_STARTS):
                if self._agreeing() >= ENOUGH_AGREEING:
                    break
                self._search_from(starts.pop(0) if starts else self._random_set())
        best = self._best()
        return BestPoint(
            best,
            converged=best.point.tobytes() in self._local_optima,
            starts=len(self._ends),
            agreeing=self._agreeing(),
            method="exchanges of patches",
        )

    def _iterate(self, starts: list[Array]) -> None:
        """Search from the first starts, which are removed, and then from around the best set."""
        record = -np.inf
        fruitless = 0
        while fruitless < _MOST_FRUITLESS_SEARCHES:
            if starts and len(self._local_optima) < _OPTIMA_FROM_STARTS:
                self._search_from(starts.pop(0))
            else:
                self._local_optimum(self._perturbed(self._best().point))
            best_score = self._best().score
            fruitless = 0 if best_score > record else fruitless + 1
            record = best_score

    def _search_from(self, start: Array) -> None:
        """Search from a start that owes nothing to the best set, unless it has been used."""
        if start.tobytes() not in self._ends:
            self._ends[start.tobytes()] = self._score(self._local_optimum(start))

    def _agreeing(self) -> int:
        best_score = self._best().score
        return sum(
            math.isclose(end, best_score, rel_tol=_SAME_SCORE) for end in self._ends.values()
        )

    def _random_set(self) -> Array:
        return np.sort(self._rng.choice(self._candidates, self._count, replace=False))

    def _best(self) -> ScoredPoint:
        return max(self._scored.values(), key=lambda scored: scored.score)

    def _score(self, chosen: Array) -> float:
        """Return the score of a set, which costs a run only the first time."""
        key = chosen.tobytes()
        if key not in self._scored:
            self._scored[key] = ScoredPoint(chosen, self._run_score(chosen))
        return self._scored[key].score

    def _gains(self, chosen: Array) -> Array:
        """Return what each patch adds to a set. Where nothing is known, the gains are random."""
        noise = self._rng.random(len(self._is_candidate))
        gains = self._estimate_gains(chosen)
        if gains is None or not gains.any():
            return noise
        return np.asarray(gains + _TIE_BREAK * abs(gains).max() * noise)

    def _ranking(self, chosen: Array, gains: Array) -> _Ranking:
        others = np.setdiff1d(self._candidates, chosen, assume_unique=True)
        return _Ranking(
            to_remove=chosen[np.argsort(gains[chosen])], to_add=others[np.argsort(-gains[others])]
        )

    def _starts(self) -> list[Array]:
        """Return the sets from which the first local searches start, the best one first."""
        starts = [self._greedy_set()]
        starts += [self._compact_set() for _ in range(_COMPACT_STARTS)]
        starts.append(self._best().point)
        return sorted(starts, key=self._score, reverse=True)

    def _greedy_set(self) -> Array:
        """Build a set from nothing, adding in each round the patches with the highest gains."""
        chosen = self._candidates[:0]
        for batch in np.array_split(np.arange(self._count), min(self._count, _GREEDY_ROUNDS)):
            ranking = self._ranking(chosen, self._gains(chosen))
            chosen = np.union1d(chosen, ranking.to_add[: len(batch)])
        return chosen

    def _compact_set(self) -> Array:
        """Return the candidates nearest to a random one. Patches may help only together."""
        nearest = self._breadth_first(self._rng.permutation(self._candidates).tolist())
        candidates = (position for position in nearest if self._is_candidate[position])
        return np.sort(list(itertools.islice(candidates, self._count)))

    def _breadth_first(self, origins: list[int]) -> Iterator[int]:
        """Yield the patches outward from the first origin, and then from each unreached one."""
        seen: set[int] = set()
        for origin in origins:
            if origin in seen:
                continue
            seen.add(origin)
            queue = deque([origin])
            while queue:
                position = queue.popleft()
                yield position
                unseen = [other for other in self._neighbors(position) if other not in seen]
                seen.update(unseen)
                queue.extend(unseen)

    def _perturbed(self, chosen: Array) -> Array:
        """Move up to two thirds of a set's patches into a compact group somewhere else."""
        most_moved = max(self._count * 2 // 3, 1)
        added = np.setdiff1d(self._compact_set(), chosen)[:most_moved]
        kept = self._rng.permutation(chosen)[len(added) :]
        return np.union1d(kept, added)

    def _local_optimum(self, chosen: Array) -> Array:
        """Take the first exchange that raises the score, until `_MOST_EXCHANGES` in a row fail."""
        while True:
            score = self._score(chosen)
            exchanges = self._exchanges(chosen, self._gains(chosen))
            for changed in itertools.islice(exchanges, _MOST_EXCHANGES):
                if self._score(changed) > score:
                    chosen = changed
                    break
            else:
                self._local_optima.add(chosen.tobytes())
                return chosen

    def _exchanges(self, chosen: Array, gains: Array) -> Iterator[Array]:
        """Yield changed sets: by many patches at once, and then by one, far and near in turn."""
        ranking = self._ranking(chosen, gains)
        yield from self._block_exchanges(ranking, gains)
        far = _far_moves(ranking, gains)
        near = self._near_moves(chosen, gains)
        for moves in itertools.zip_longest(far, near):
            for removed, added in filter(None, moves):
                yield np.sort(np.append(chosen[chosen != removed], added))

    def _block_exchanges(self, ranking: _Ranking, gains: Array) -> Iterator[Array]:
        """Exchange all the patches for which that promises a gain, then half as many, and so on."""
        pairs = min(len(ranking.to_remove), len(ranking.to_add))
        is_promising = gains[ranking.to_add[:pairs]] > gains[ranking.to_remove[:pairs]]
        size = int(is_promising.sum())
        while size > 1:
            kept = ranking.to_remove[size:]
            yield np.union1d(kept, ranking.to_add[:size])
            # Neighbors have like gains, but may do the same job. So a scattered set is tried too.
            scattered = self._rng.choice(ranking.to_add[: _SCATTER * size], size, replace=False)
            yield np.union1d(kept, scattered)
            size //= 2

    def _near_moves(self, chosen: Array, gains: Array) -> list[tuple[int, int]]:
        """Return (removed, added) for moves of a patch to a neighbor, the most promising first."""
        is_free = self._is_candidate.copy()
        is_free[chosen] = False
        moves = [
            (removed, added)
            for removed in self._rng.permutation(chosen)[:_MOST_EXCHANGES].tolist()
            for added in self._neighbors(removed)[:_MOST_NEIGHBORS]
            if is_free[added]
        ]
        return sorted(moves, key=lambda move: gains[move[0]] - gains[move[1]])


def _far_moves(ranking: _Ranking, gains: Array) -> Iterator[tuple[int, int]]:
    """Yield (removed, added) for moves of a patch to anywhere, the most promising first."""
    to_remove = ranking.to_remove[:_MOST_EXCHANGES]
    to_add = ranking.to_add[:_MOST_EXCHANGES]
    net_gains = gains[to_add] - gains[to_remove, None]
    for flat_index in np.argsort(-net_gains, axis=None):
        row, column = divmod(flat_index, len(to_add))
        yield to_remove[row], to_add[column]
