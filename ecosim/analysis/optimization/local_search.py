"""The way from one start up to a local optimum in the unit cube.

L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) does most of the work. It also stops on flat ground, at a
kink or a jump, and wherever a wrong gradient is 0. So plain runs decide whether it has reached an
optimum: a compass search (Kolda, Lewis and Torczon 2003) looks for a better point along each axis.
With few axes, the simplex method (Nelder and Mead 1965) follows a ridge that runs across them.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from ecosim.analysis.optimization.decision import ScoredPoint
from ecosim.analysis.optimization.slope_check import LEAST_MAGNITUDE
from ecosim.analysis.optimization.surface import Surface
from ecosim.basics.values import Array

# Gradients are exact, so the tolerances are near rounding: an objective is flat at its optimum, and
# gives the values to only half as many digits. A long memory helps the many values of a schedule.
_LBFGSB_OPTIONS = {"ftol": 1e-14, "gtol": 1e-9, "maxcor": 30}
# The first step is this share of the start's distance from the lower bounds. A long one is likely
# to land where the population has collapsed, and the ground is flat.
_FIRST_STEP = 0.1
# A failed run costs this many times what the first step promised. SciPy's line search can step back
# from a finite cost, but not from an infinite one.
_FAILURE_COST = 1e3
# A climb ends after this many points in a row without a gain, since at a kink it would go on long.
_PATIENCE = 12
# A gradient vanishes if it promises no gain that counts over this share of each coordinate.
_STATIONARY_STEP = 0.01
# The compass search tries this share of a coordinate's magnitude.
_COMPASS_STEP = 1e-3
# The edge of flat ground is found by this many bisections, to a five-hundredth of the range.
_EDGE_BISECTIONS = 9
# A search creeps if a whole cycle closes less than this share of its gap to the best score.
_CREEPING = 0.1
# With more axes than this, probes of flat ground and the simplex method would use up the budget.
_FEW_AXES = 4
# Flat ground is probed at this many points, which finds a hill of an eighth of its width.
_PROBES = 7
# The simplex method may take this many runs for each axis, which leaves some for other starts.
_SIMPLEX_RUNS_PER_AXIS = 60
# It ends when the simplex has shrunk to this share, at which the scores at a cliff agree.
_SIMPLEX_TOLERANCE = 1e-4


class _ClimbEndedError(Exception):
    """This takes the search out of SciPy's loop."""


class LocalSearch:
    """Climbs a surface.

    `last_steps` are the axes of the last value of each schedule. `variants(point)` yields further
    points to try before one counts as a local optimum.
    """

    def __init__(
        self,
        surface: Surface,
        last_steps: Sequence[int],
        variants: Callable[[Array], Iterable[Array]],
    ) -> None:
        self._surface = surface
        self._last_steps = last_steps
        self._variants = variants

    def begin(self, start: ScoredPoint, target: float) -> ScoredPoint:
        """Climb from a new start. A schedule's last value is set first, as it is often extreme."""
        return self.climb(self.sweep(start, self._last_steps), target=target)

    def climb(
        self, start: ScoredPoint, *, target: float | None = None, fully: bool = False
    ) -> ScoredPoint:
        """Follow the gradient, and return the best point on the way.

        The climb ends when it comes level with the `target` score. Unless it is to go on `fully`,
        it also ends when its gains are too small to count.
        """
        surface = self._surface
        first_gradient = surface.gradient(start)
        if first_gradient is None:
            return start
        radius = _FIRST_STEP * max(float(np.linalg.norm(start.point)), LEAST_MAGNITUDE)
        # In these units of length and cost, the first step has the length 1 and promises 1.
        highest = self._upper_bounds(start, first_gradient)
        unit = radius * math.hypot(*highest * _free_part(first_gradient, start.point))
        if not 0 < unit < math.inf:
            return start
        history = [start]

        def cost_and_gradient(offset: Array) -> tuple[float, Array]:
            if not offset.any():
                return 0.0, -first_gradient * radius / unit
            scored = surface.score(np.clip(start.point + radius * offset, 0, 1))
            history.append(scored if scored.score > history[-1].score else history[-1])
            if target is not None and surface.agree(scored.score, target):
                raise _ClimbEndedError
            if len(history) > _PATIENCE:
                now = history[-1].score
                before = history[-1 - _PATIENCE].score
                if now == before or (surface.agree(now, before) and not fully):
                    raise _ClimbEndedError
            gradient = surface.gradient(scored)
            if gradient is None:
                return _FAILURE_COST, np.zeros(len(offset))
            return (start.score - scored.score) / unit, -gradient * radius / unit

        with contextlib.suppress(_ClimbEndedError), np.errstate(over="ignore"):
            minimize(
                cost_and_gradient,
                np.zeros(len(start.point)),
                method="L-BFGS-B",
                jac=True,
                bounds=Bounds(-start.point / radius, (highest - start.point) / radius),
                options=_LBFGSB_OPTIONS,
            )
        return history[-1]

    def is_summit(self, scored: ScoredPoint) -> bool:
        """Tell whether the gradient vanishes at a point, though the ground there is not flat."""
        gradient = self._surface.gradient(scored)
        if gradient is None or not gradient.all():
            return False
        return self._is_stationary(scored, gradient)

    def finish(self, scored: ScoredPoint) -> ScoredPoint:
        """Go on until no plain run of a variant, or along an axis, is better.

        A search that only creeps along, far below the best score, is given up.
        """
        surface = self._surface
        while True:
            better = self._best_variant(scored)
            if surface.agree(better.score, scored.score):
                better = self.sweep(better, range(len(scored.point)))
            if surface.agree(better.score, scored.score):
                better = self._along_ridge(better)
            if surface.agree(better.score, scored.score):
                return better
            better = self.climb(better)
            if better.score - scored.score < _CREEPING * (surface.best.score - better.score):
                return better
            scored = better

    def sweep(self, scored: ScoredPoint, axes: Sequence[int]) -> ScoredPoint:
        """Search along each axis. A schedule's last steps come first, as they affect no other."""
        for axis in reversed(axes):
            scored = self._along_axis(scored, axis)
        return scored

    def _upper_bounds(self, start: ScoredPoint, gradient: Array) -> Array:
        """Return 1 for each axis, or 0 for those that a climb must leave at 0.

        The score may drop as they leave it, as with a fixed cost for each harvest. No gradient
        shows that, so a run must.
        """
        is_resting = start.point == 0
        would_rise = is_resting & (gradient > 0)
        if would_rise.any():
            moved = self._surface.score(start.point + _COMPASS_STEP * LEAST_MAGNITUDE * would_rise)
            if moved.score < start.score and not self._is_level(moved, start):
                return np.where(is_resting, 0.0, 1.0)
        return np.ones(len(gradient))

    def _is_stationary(self, scored: ScoredPoint, gradient: Array) -> bool:
        lengths = _STATIONARY_STEP * np.maximum(scored.point, LEAST_MAGNITUDE)
        promised_gain = float(abs(_free_part(gradient, scored.point)) @ lengths)
        return self._surface.agree(scored.score + promised_gain, scored.score)

    def _along_ridge(self, scored: ScoredPoint) -> ScoredPoint:
        """Go on from a point that may lie on a kink or a cliff, where a climb stops short."""
        surface = self._surface
        point = scored.point
        gradient = surface.gradient(scored)
        if gradient is None or self._is_stationary(scored, gradient):
            return scored
        if len(point) > _FEW_AXES:
            return self.climb(scored)
        lengths = _FIRST_STEP * np.maximum(point, LEAST_MAGNITUDE)
        corners = point + np.diag(np.where(point < 0.5, lengths, -lengths))
        options = {
            "initial_simplex": np.vstack([point, corners]),
            "xatol": _SIMPLEX_TOLERANCE * lengths.max(),
            "fatol": math.inf,
            "maxfev": _SIMPLEX_RUNS_PER_AXIS * len(point),
        }
        result = minimize(
            surface.cost, point, method="Nelder-Mead", bounds=Bounds(0, 1), options=options
        )
        return max(scored, surface.score(result.x), key=lambda trial: trial.score)

    def _best_variant(self, scored: ScoredPoint) -> ScoredPoint:
        variants = map(self._surface.score, self._variants(scored.point))
        return max([scored, *variants], key=lambda variant: variant.score)

    def _moved(self, scored: ScoredPoint, axis: int, coordinate: float) -> ScoredPoint:
        point = scored.point.copy()
        point[axis] = np.clip(coordinate, 0, 1)
        return scored if point[axis] == scored.point[axis] else self._surface.score(point)

    def _along_axis(self, scored: ScoredPoint, axis: int) -> ScoredPoint:
        """Return a point that differs in one coordinate at most, and is no worse."""
        here = scored.point[axis]
        step = _COMPASS_STEP * max(here, LEAST_MAGNITUDE)
        fallback = scored
        for side in (-1, 1):
            moved = self._moved(scored, axis, here + side * step)
            if moved is not scored and self._is_level(moved, scored):
                moved = self._beyond_flat_ground(scored, axis, side)
            if self._is_level(moved, scored):
                # The edge of flat ground is a kink, at which a climb sticks. So it is left behind.
                fallback = fallback if moved is scored else moved
            elif moved.score > scored.score:
                return self._extended(moved, axis, moved.point[axis] - here)
        return fallback

    def _is_level(self, first: ScoredPoint, second: ScoredPoint) -> bool:
        precision = self._surface.trials.criterion.horizon.precision
        return math.isclose(first.score, second.score, rel_tol=precision)

    def _beyond_flat_ground(self, scored: ScoredPoint, axis: int, side: int) -> ScoredPoint:
        """Bisect toward one edge of the flat ground, until a point beyond it is better.

        If it is flat all the way, return the point on the bound.
        """
        flat = scored.point[axis]
        outside = self._moved(scored, axis, max(side, 0))
        if self._is_level(outside, scored):
            if len(scored.point) > _FEW_AXES:
                return outside
            # Both ends may be level with a hill between, as when too little and too much both fail.
            coordinates = np.linspace(flat, outside.point[axis], _PROBES + 2)[1:-1]
            probes = [self._moved(scored, axis, coordinate) for coordinate in coordinates]
            return max([outside, *probes], key=lambda probe: probe.score)
        for _ in range(_EDGE_BISECTIONS):
            if outside.score > scored.score:
                break
            middle = self._moved(scored, axis, (flat + outside.point[axis]) / 2)
            if self._is_level(middle, scored):
                flat = middle.point[axis]
            else:
                outside = middle
        return outside

    def _extended(self, scored: ScoredPoint, axis: int, step: float) -> ScoredPoint:
        """Go on along an axis with ever longer steps, for as long as that loses nothing."""
        while True:
            step *= 4
            moved = self._moved(scored, axis, scored.point[axis] + step)
            if moved is scored or moved.score < scored.score:
                return scored
            scored = moved


def _free_part(gradient: Array, point: Array) -> Array:
    """Return the gradient with 0 where it points out of the cube."""
    is_held = np.where(gradient > 0, point >= 1, point <= 0)
    return np.where(is_held, 0, gradient)
