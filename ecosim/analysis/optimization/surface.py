"""The score as a function on the unit cube, with a gradient that has been checked."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ecosim.analysis.optimization.decision import ScoredPoint
from ecosim.analysis.optimization.slope_check import LEAST_MAGNITUDE, is_wrong
from ecosim.analysis.optimization.trials import Trials
from ecosim.analysis.sensitivities.adjoint import ObjectiveGradient
from ecosim.basics.values import Array
from ecosim.dynamics.courses import Changes

# Scores agree if they differ by less than this share of their gain over a typical choice. At a kink
# or a cliff, a search gets little nearer than that.
_AGREEMENT = 1e-4
# The cost of a failed run. It is finite, and so is its square, since SciPy computes with costs.
_FAILURE_COST = 1e150


class Surface:
    """Scores points by running them, and remembers the best.

    `changes(point)` gives the parameters of a point, and `slopes(gradient, point)` turns the
    adjoint's derivatives by the `inputs` into those by the coordinates.
    """

    def __init__(
        self,
        trials: Trials,
        changes: Callable[[Array], Changes],
        inputs: list[str],
        slopes: Callable[[ObjectiveGradient, Array], Array],
        known: list[ScoredPoint],
    ) -> None:
        self.trials = trials
        self.best = max(known, key=lambda scored: scored.score)
        #: Whether the adjoint's gradient was seen to be wrong, so that differences take its place.
        self.uses_differences = False
        self._changes = changes
        self._inputs = inputs
        self._slopes = slopes
        self._last: ScoredPoint | None = None
        #: The last point that was differentiated. A start's gradient is asked for several times.
        self._differentiated: ScoredPoint | None = None
        self._known_gradient: ObjectiveGradient | None = None
        scores = [scored.score for scored in known if scored.score > -math.inf]
        self._typical_score = float(np.median(scores or [0.0]))

    def score(self, point: Array) -> ScoredPoint:
        """Run a point."""
        self._last = ScoredPoint(point.copy(), self.trials.score(self._changes(point)))
        if self._last.score > self.best.score:
            self.best = self._last
        return self._last

    def cost(self, point: Array) -> float:
        """Run a point, and return what SciPy's searches without gradients minimize."""
        return min(-self.score(point).score, _FAILURE_COST)

    def agree(self, first: float, second: float) -> bool:
        """Tell whether two scores are so near that a user would take them for the same."""
        if -math.inf in (first, second):
            return False
        higher = max(first, second)
        # Where typical choices are far worse, as in an outbreak, the score's own size counts. But a
        # misfit falls to 0, so that is taken to be no less than a small share of the gain.
        gain = abs(higher - self._typical_score)
        scale = np.clip(abs(higher), _AGREEMENT * gain, gain)
        noise = self.trials.criterion.horizon.precision * abs(higher)
        return bool(abs(first - second) <= _AGREEMENT * scale + noise)

    def is_chaotic(self, at: ScoredPoint) -> bool:
        if self.trials.criterion.horizon.is_steady:
            return False
        self._differentiated = None  # The verdict needs this to be the last run.
        gradient = self._adjoint_gradient(at)
        return gradient is not None and self.trials.is_chaotic(gradient)

    def gradient(self, at: ScoredPoint) -> Array | None:
        """Return the gradient of the score, or None where the run fails."""
        if at.score == -math.inf:
            return None
        if self.uses_differences:
            return self._forward_differences(at)
        gradient = self._adjoint_gradient(at)
        if gradient is None:
            return None
        slopes = self.trials.criterion.sign * self._slopes(gradient, at.point)
        return slopes if np.isfinite(slopes).all() else self._forward_differences(at)

    def check_gradient(self, at: ScoredPoint) -> None:
        """Check the adjoint's gradient at a point, and give it up for good if it is wrong."""
        if self.uses_differences:
            return
        gradient = self.gradient(at)
        if gradient is None:
            return
        self.uses_differences = is_wrong(
            gradient, at, lambda point: self.score(point).score, self.trials
        )

    def _adjoint_gradient(self, at: ScoredPoint) -> ObjectiveGradient | None:
        if at is not self._differentiated:
            if at is not self._last:
                self.score(at.point)
            self._known_gradient = self.trials.last_gradient(inputs=self._inputs)
            self._differentiated = at
        return self._known_gradient

    def _forward_differences(self, at: ScoredPoint) -> Array:
        """Return the slopes toward the middle of the cube. They are 0 where a run fails."""
        relative_step = math.sqrt(self.trials.criterion.horizon.precision)
        lengths = relative_step * np.maximum(at.point, LEAST_MAGNITUDE)
        steps = np.where(at.point < 0.5, lengths, -lengths)
        scores = np.array([self.score(at.point + amounts).score for amounts in np.diag(steps)])
        return np.where(scores > -math.inf, (scores - at.score) / steps, 0)
