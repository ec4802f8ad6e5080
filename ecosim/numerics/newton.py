"""Newton's method for g(x) = 0, from one start or from many at once (Kelley 2003).

`newton` is the iteration. Its parts are chosen by the caller:

- The `RootProblem` linearizes g, and thereby picks the linear solver. With a `GmresSolver` this is
  the inexact Newton-Krylov method, which stores no Jacobian.
- The `StoppingRule` says when a start has converged, and when to give it up.
- The `LineSearch`, if there is one, shortens a step that would make things worse.

Points are in rows: `x[start, unknown]`. A single large system is one row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecosim.basics.values import Array
from ecosim.numerics.linear_solvers import LinearSolution, LinearSolver, NoSolver

# The forcing term: an iterative solver reduces the residual by a factor equal to the residual
# itself, which keeps the convergence quadratic (Dembo, Eisenstat and Steihaug 1982). A factor under
# this would cost more than the Newton steps that it saves.
_TIGHTEST_FORCING = 1e-6
# A factor over this would cost more Newton steps than it saves in the solver.
_LOOSEST_FORCING = 1e-3

# A step that leaves this share of the residual is slow. Even at a double root a step leaves 1/4.
_SLOW_SHARE = 0.7
# Slow steps within this factor of the tolerance have met the rounding error of g, and can do no
# better.
_ROUNDING_ALLOWANCE = 100
# A small residual counts only after a step this short. Far enough out, x + 1 rounds to x.
_SHORT_STEP = 1e-4
# At a double root a step leaves 1/4 of the residual, to within this, until rounding takes over.
_QUARTER_WITHIN = 0.1


@dataclass(frozen=True)
class LinearModel:
    """g near some points: `residual[start, unknown]` is its value, and `jacobian` its slope.

    The residual is NaN where g cannot be evaluated. Steps and residuals are measured in `units`,
    which broadcast to the shape of the residual.
    """

    residual: Array
    jacobian: LinearSolver
    units: Array | float = 1.0

    @staticmethod
    def undefined(shape: tuple[int, ...]) -> LinearModel:
        """The model at points where g cannot be evaluated."""
        return LinearModel(np.full(shape, np.nan), NoSolver())

    def largest_residual(self) -> float:
        return float((abs(self.residual) / self.units).max())

    def norm(self, residual: Array) -> Array:
        """The length of each row of this or another residual, in the units of this model."""
        return np.linalg.norm(residual / self.units, axis=1)

    def newton_step(self) -> LinearSolution:
        """The step that takes the linear model to 0."""
        forcing = min(max(self.largest_residual(), _TIGHTEST_FORCING), _LOOSEST_FORCING)
        return self.jacobian.solve(-self.residual, forcing)


class RootProblem(ABC):
    """A system of equations g(x) = 0."""

    @abstractmethod
    def linearize(self, x: Array, indices: Array) -> LinearModel:
        """The linear model at the rows of x, which belong to the starts with these indices."""

    def move(self, x: Array, step: Array) -> Array:
        """Where a step leads. Override this to keep x within bounds. A NaN gives up that start."""
        return x + step


class Termination(NamedTuple):
    """Which starts stop, and why. Each is one answer for all rows, or one for each row."""

    converged: Array | np.bool_ | bool = False
    failed: Array | np.bool_ | bool = False


class StoppingRule:
    """The two tests of each iteration. By default they stop nothing."""

    def before_step(self, model: LinearModel) -> Termination:
        """Judge the residual of all rows together, before the linear system is solved."""
        return Termination()

    def after_step(self, model: LinearModel, change: Array, solved: bool) -> Termination:
        """Judge the change of x. `solved` says whether the linear solver met its tolerance."""
        return Termination()


@dataclass(frozen=True)
class SmallStep(StoppingRule):
    """A start has converged once no unknown changes by more than `tolerance` of its unit.

    It is given up if one changes by more than `longest`. This suits dense systems, for which one
    more step costs little.
    """

    tolerance: float
    longest: float | None = None

    def after_step(self, model: LinearModel, change: Array, solved: bool) -> Termination:
        lengths = abs(change)
        is_small = (lengths <= self.tolerance * model.units).all(axis=1)
        if self.longest is None:
            return Termination(converged=is_small)
        return Termination(is_small, failed=(lengths > self.longest * model.units).any(axis=1))


class SmallResidual(StoppingRule):
    """One start has converged once no residual is over `tolerance` of its unit.

    This suits large systems, for which each step is dear. So it also gives up early: after more
    than `max_slow_steps` slow steps in a row, or more than `max_unsolved` linear systems that were
    left unsolved. It remembers the iterations, so each search needs a new one.

    The error of a double root is the square root of the residual. For `double_roots` of these
    equations, the iteration therefore goes on under the tolerance, for as long as that pays.
    """

    def __init__(
        self,
        tolerance: float,
        max_slow_steps: int,
        max_unsolved: float,
        *,
        double_roots: bool = False,
    ) -> None:
        self._double_roots = double_roots
        self._tolerance = tolerance
        self._max_slow_steps = max_slow_steps
        self._max_unsolved = max_unsolved
        self._slow_steps = 0
        self._unsolved = 0
        self._last_model: LinearModel | None = None
        self._last_step = 0.0

    def before_step(self, model: LinearModel) -> Termination:
        residual = model.largest_residual()
        share_left = self._share_left(model)
        self._slow_steps = self._slow_steps + 1 if share_left > _SLOW_SHARE else 0
        if np.isnan(residual) or self._slow_steps > self._max_slow_steps:
            return Termination(failed=True)
        tolerance = self._tolerance
        if self._slow_steps:
            tolerance *= _ROUNDING_ALLOWANCE
        is_small = residual < tolerance and self._last_step < _SHORT_STEP
        is_refining = self._double_roots and abs(share_left - 1 / 4) < _QUARTER_WITHIN
        return Termination(converged=(is_small and not is_refining) or residual == 0)

    def after_step(self, model: LinearModel, change: Array, solved: bool) -> Termination:
        self._last_model = model
        self._last_step = float((abs(change) / model.units).max())
        if not solved:
            self._unsolved += 1
        return Termination(failed=self._unsolved > self._max_unsolved)

    def _share_left(self, model: LinearModel) -> float:
        """The share of the residual that the last step has left, or 0 before the first."""
        last = self._last_model
        if last is None:
            return 0.0
        return float((last.norm(model.residual) / last.norm(last.residual)).item())


@dataclass(frozen=True)
class LineSearch:
    """Backtracking: take the first of these `shares` of the step that lowers the residual.

    Where the residual is already under `descent_above`, any share will do at which g can be
    evaluated. Set that above the rounding error of g, or to infinity never to ask for descent.
    """

    descent_above: float
    #: A few coarse shares. A direction that needs a shorter one is not worth following.
    shares: tuple[float, ...] = (1.0, 0.5, 0.2, 0.05)

    def move(
        self, problem: RootProblem, model: LinearModel, x: Array, step: Array, indices: Array
    ) -> Array:
        """Where the shortened steps lead. A row is NaN if no share will do."""
        norm_to_beat = model.norm(model.residual)
        if model.largest_residual() < self.descent_above:
            norm_to_beat = np.full(len(x), np.inf)
        moved = np.full(x.shape, np.nan)
        pending = np.ones(len(x), dtype=bool)
        for share in self.shares:
            trial = problem.move(x, share * step)
            pending &= np.isfinite(trial).all(axis=1)
            if not pending.any():
                break
            residual = problem.linearize(trial, indices).residual
            accepted = pending & (model.norm(residual) < norm_to_beat)
            moved[accepted] = trial[accepted]
            pending &= ~accepted
            if not pending.any():
                break
        return moved


@dataclass(frozen=True)
class NewtonResult:
    """`x[start, unknown]` is the last finite point from each start, converged or not."""

    x: Array
    converged: Array


def newton(
    problem: RootProblem,
    starts: Array,
    stopping: StoppingRule,
    *,
    max_iterations: int,
    line_search: LineSearch | None = None,
) -> NewtonResult:
    """Iterate from each row of `starts`. A start drops out once it has converged or failed."""
    points = np.array(starts, dtype=float)
    converged = np.zeros(len(points), dtype=bool)
    active = np.arange(len(points))
    with np.errstate(all="ignore"):
        for _ in range(max_iterations):
            if not active.size:
                break
            x = points[active]
            model = problem.linearize(x, active)
            end = stopping.before_step(model)
            if end.converged or end.failed:
                converged[active] = end.converged
                break

            step = model.newton_step()
            if line_search is None:
                moved = problem.move(x, step.x)
            else:
                moved = line_search.move(problem, model, x, step.x, active)

            finite = np.isfinite(moved).all(axis=1)
            points[active[finite]] = moved[finite]
            end = stopping.after_step(model, moved - x, step.converged)
            converged[active] = finite & end.converged
            active = active[finite & ~np.logical_or(end.converged, end.failed)]
    return NewtonResult(points, converged)
