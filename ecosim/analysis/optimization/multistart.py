"""The best point of the unit cube, by local searches from many starts.

Each round scores a sample of points. Local searches start from the best of them, and from each that
beats its nearest neighbors, which probably lies on a hill of its own. This is topographical global
optimization (Törn and Viitanen 1992). The search ends once enough starts have reached the best
score. Where runs are chaotic, it uses SciPy's differential evolution (Storn and Price 1997).
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import Bounds, differential_evolution
from scipy.spatial.distance import cdist

from ecosim.analysis.optimization.decision import ENOUGH_AGREEING, BestPoint, ScoredPoint
from ecosim.analysis.optimization.local_search import LocalSearch
from ecosim.analysis.optimization.surface import Surface
from ecosim.analysis.optimization.trials import OutOfRunsError
from ecosim.basics.values import Array

# A round scores this many new points, but spends no more than an eighth of the runs that are left.
_SAMPLE_SIZE = 40
# It starts from at most this many points on other hills, since the lower ones seldom win.
_MOST_PEAKS = 6
# Only this many of the best points can be peaks, which keeps their table of distances small.
_MOST_CANDIDATES = 200
# Evolution starts from this many of the best points. That leaves some 45 generations within the
# default budget.
_POPULATION = 20
# It ends when the costs agree to this share. The mean of a chaotic run is seldom more exact.
_EVOLUTION_TOLERANCE = 1e-3


class Multistart:
    """One search.

    `sample(count)` draws families of new points, each as `[point, axis]`. `rivals(point)` yields
    starts on the hills next to that of a best point.
    """

    def __init__(
        self,
        surface: Surface,
        local_search: LocalSearch,
        sample: Callable[[int], list[Array]],
        rivals: Callable[[Array], Iterable[Array]],
        rng: np.random.Generator,
    ) -> None:
        self._surface = surface
        self._local = local_search
        self._sample = sample
        self._rivals = rivals
        self._rng = rng
        #: The points that have been drawn and scored, and the positions of those used as starts.
        self._drawn: list[ScoredPoint] = []
        self._used: set[int] = set()
        #: The position of the best point of each family in the last sample.
        self._leaders: list[int] = []
        #: The score at which each local search has ended.
        self._ends: list[float] = []
        #: The best score from which no way up was found.
        self._confirmed = -math.inf
        #: The best score at which the gradient alone shows an optimum.
        self._summit = -math.inf
        self._has_evolved = False

    def run(self, known: list[ScoredPoint], own_point: Array) -> BestPoint:
        """Search on from points that have been scored, and from the model's own values."""
        surface = self._surface
        self._drawn = list(known)
        with contextlib.suppress(OutOfRunsError):
            self._drawn.append(surface.score(own_point))
            self._draw()
            # If all of these runs have failed, so will others, and each failure may take long.
            if surface.best.score > -math.inf:
                self._search()
        return BestPoint(
            surface.best,
            converged=surface.agree(max(self._confirmed, self._summit), surface.best.score),
            starts=len(self._ends),
            agreeing=self._agreeing(),
            method=self._method(),
            has_met_chaos=self._has_evolved and not self._ends,
        )

    def _search(self) -> None:
        surface = self._surface
        if self._is_chaotic():
            self._evolve()
            if surface.is_chaotic(surface.best):
                return
        while True:
            for position in self._starts():
                self._used.add(position)
                start = self._drawn[position]
                # A start on the same flat ground as the best point would agree without a search.
                if not surface.agree(start.score, self._confirmed):
                    self._search_from(start)
            if self._agreeing() >= ENOUGH_AGREEING:
                return
            self._draw()

    def _search_from(self, start: ScoredPoint) -> None:
        surface = self._surface
        if not self._ends:
            surface.check_gradient(start)
        end = self._local.begin(start, self._confirmed)
        # Once enough starts agree, a further one is worth the tests only if it has got higher.
        is_hopeless = end.score < self._confirmed and self._agreeing() >= ENOUGH_AGREEING
        if not (is_hopeless or surface.agree(end.score, self._confirmed)):
            if self._local.is_summit(end):
                # This stands if the runs end during the tests that follow.
                self._summit = max(self._summit, end.score)
            end = self._local.finish(end)
        self._ends.append(end.score)
        if end.score > self._confirmed and not surface.agree(end.score, self._confirmed):
            self._confirmed = end.score
            # Only the best point is worth the runs that its last digits take.
            self._local.climb(end, fully=True)
            for point in self._rivals(end.point):
                # A rival is no independent start, and needs the tests only if it has got higher.
                rival = self._local.begin(surface.score(point), self._confirmed)
                if rival.score > self._confirmed:
                    self._search_from(rival)

    def _draw(self) -> None:
        count = min(_SAMPLE_SIZE, self._surface.trials.runs_left // 8 + 1)
        self._leaders = []
        for family in self._sample(count):
            scored_points = [self._surface.score(point) for point in family]
            leader = np.argmax([scored.score for scored in scored_points])
            self._leaders.append(len(self._drawn) + int(leader))
            self._drawn += scored_points

    def _ranked(self) -> list[int]:
        """Return the positions of the points that have not failed or been used, the best first."""
        scores = np.array([scored.score for scored in self._drawn])
        order = np.argsort(-scores, kind="stable").tolist()
        return [index for index in order if index not in self._used and scores[index] > -math.inf]

    def _starts(self) -> list[int]:
        """Return the positions of a round's starts."""
        ranked = [
            position
            for position in self._ranked()
            if not self._surface.agree(self._drawn[position].score, self._confirmed)
        ]
        if not ranked:
            return []
        leaders = [position for position in self._leaders if position in ranked]
        ranked = ranked[:_MOST_CANDIDATES]
        points = np.array([scored.point for scored in self._drawn])
        scores = np.array([scored.score for scored in self._drawn])
        # It takes about two neighbors on each axis to surround a point. The nearest is itself.
        nearest = np.argsort(cdist(points[ranked], points), axis=1)[:, 1 : 2 * points.shape[1] + 3]
        is_peak = (scores[ranked, None] > scores[nearest]).all(axis=1)
        peaks = np.array(ranked)[is_peak][:_MOST_PEAKS].tolist()
        # If the sample is dense enough to be trusted, other points lie on the best one's hill too.
        distances = cdist([self._surface.best.point], points[ranked])[0]
        beside_best = ranked[distances.argmin()]
        starts = [*ranked[:ENOUGH_AGREEING], *leaders, *peaks, beside_best]
        return list(dict.fromkeys(starts))

    def _agreeing(self) -> int:
        return sum(self._surface.agree(end, self._surface.best.score) for end in self._ends)

    def _is_chaotic(self) -> bool:
        """Tell whether the two best points are chaotic. One alone may be unstable by chance."""
        return all(self._surface.is_chaotic(self._drawn[index]) for index in self._ranked()[:2])

    def _evolve(self) -> None:
        self._has_evolved = True
        ranked = sorted(self._drawn, key=lambda scored: -scored.score)
        population = np.array([scored.point for scored in ranked[:_POPULATION]])
        result = differential_evolution(
            self._surface.cost,
            Bounds(np.zeros(population.shape[1]), np.ones(population.shape[1])),
            init=population,
            seed=self._rng,
            tol=_EVOLUTION_TOLERANCE,
            polish=False,  # That would use gradients.
        )
        if result.success:
            self._confirmed = self._surface.best.score

    def _method(self) -> str:
        if self._has_evolved and not self._ends:
            return "differential evolution"
        if self._surface.uses_differences:
            return "L-BFGS-B with finite differences, as the adjoint's gradient failed its check"
        return "L-BFGS-B"
