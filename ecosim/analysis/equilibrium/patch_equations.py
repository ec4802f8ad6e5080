"""The equations of the equilibria and cycles of one patch, for Newton's method from many starts.

Points are in columns, `x[variable, point]`. Each variable is measured against its own size, so
nothing here depends on the unit of density.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.disturbances import STEP_ROUNDING
from ecosim.dynamics.flows import Flow
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.eigenvalues import finite_slopes
from ecosim.numerics.linear_solvers import PseudoInverseSolver
from ecosim.numerics.newton import LinearModel, RootProblem, SmallStep, newton

# Newton's method stops at this relative step. The error is then about its square at a simple root.
_STEP_TOLERANCE = 1e-11
# Starts lie decades away, and at a multiple root each iteration only halves the error.
_ITERATIONS = 80
# A projection starts near a root, so it needs no iterations for crossing decades.
_ITERATIONS_FROM_NEARBY = 30
# The least and the greatest factor by which a per capita step changes a density. They keep its
# sign, and trade the speed of crossing decades against overshooting a root.
_PER_CAPITA_FACTORS = (0.1, 30)
# Plain differences lose their digits near 0. So with them, per capita steps are given up once a
# density falls under this share of the typical one. The starts without that population take over.
_VANISHED = 1e-12
# The step of a plain central difference, as a share of the density. It is the cube root of the
# machine epsilon, which balances truncation and rounding.
_RELATIVE_STEP = 6e-6
# A variable that is 0, or may pass through 0, is stepped as if it had this share of its usual size.
_LEAST_SIZE = 1e-3

# A residual is 0 if it is under this share of the terms that it is made of. That leaves room for
# some thousand rounding errors.
_EXACT_RESIDUAL = 1e-12
# With finite differences for derivatives, Newton's method gets less near.
_INEXACT_RESIDUAL = 1e-9
# The slopes count among those terms up to this many times a density's own size. At a pole they are
# so steep that any residual would pass.
_STEEPEST_SLOPE = 1e8
# Under this density, a residual of 0 comes from underflow.
_SMALLEST_DENSITY = 1e-200
# Over this density, a residual that seems small comes from overflow.
_LARGEST_DENSITY = 1e200
# The terms of a rate cancel at its root, so their size is judged at this multiple of the root.
_OFF_THE_ROOT = 1.1
# Two states are one if they agree to this share. A double root is known to about 1e-8.
_SAME_STATE = 1e-7
# A tiny density may be what is left where terms of the typical size cancel, and have their rounding
# errors. That allowance is at most this share of the density, so that tiny roots stay apart from 0.
_LARGEST_BLUR = 1e-3


class PatchEquations(ABC):
    """g(x) = 0, where g is F(x) - x for a map, and the rates for a flow.

    With `totals`, g is deflated as `dynamics/conservation.py` describes, so that its roots have the
    totals of the start. The unknowns are the first variables, and `owners` has each one's unknown.
    """

    def __init__(self, patch: OnePatch, owners: Array, totals: ConservedTotals | None) -> None:
        self.map = patch.map
        self.totals = totals
        self._failed_trials = patch.failed_trials
        self._owners = owners
        self._count = int(owners.max()) + 1
        #: A typical size of each unknown.
        self.typical = patch.scales.typical[: self._count]
        self._largest_signed_start = abs(patch.state[self.map.signed]).max(initial=0)
        # The deflation of a flow is a rate, which must be about as fast as the others.
        self._deflation_rate = 1.0
        if totals and isinstance(self.map, Flow):
            slopes = finite_slopes(self.map.jacobian(patch.state))
            self._deflation_rate = abs(np.linalg.eigvals(slopes)).max() or 1 / self.map.step_size

    @abstractmethod
    def _whole_residual(self, states: Array) -> Array:
        """The residual of every variable, without deflation."""

    @abstractmethod
    def _whole_jacobian(self, states: Array) -> Array:
        """Its derivatives by every variable, as `[point, row, column]`."""

    def whole_state(self, x: Array) -> Array:
        """The states with all their variables, for values of the unknowns."""
        return x[self._owners]

    def residual(self, x: Array) -> Array:
        """g, as `[equation, point]`."""
        states = self.whole_state(x)
        residual = self._whole_residual(states)
        self._failed_trials.note(states, residual)
        if self.totals:
            with np.errstate(all="ignore"):
                excess = self.totals.proportional_excess(states)
                residual = residual - self._deflation_rate * excess
        return residual[: self._count]

    def jacobian(self, x: Array) -> Array:
        """The derivatives of g, as `[point, equation, unknown]`."""
        states = self.whole_state(x)
        return self._by_unknowns(states, self._whole_jacobian(states))

    def rough_jacobian(self, x: Array) -> Array:
        """Like `jacobian`, but only good enough to steer a search.

        Careful finite differences call a rule dozens of times for a slope at a small density.
        """
        if self.map.is_exact:
            return self.jacobian(x)
        states = self.whole_state(x)
        return self._by_unknowns(states, self._central_differences(states))

    def _central_differences(self, states: Array) -> Array:
        """The slopes of the whole residual as `[point, row, column]`, from above where x is 0."""
        is_signed = self.map.signed[:, None]
        least = _LEAST_SIZE * self.whole_state(self.typical[:, None]) * (is_signed | (states == 0))
        up = _RELATIVE_STEP * np.maximum(abs(states), least)
        down = up * (is_signed | (states != 0))
        # [row, side, column, point]
        moves = np.eye(len(states))[:, None, :, None] * np.array([up, -down])
        with np.errstate(all="ignore"):
            points = (states[:, None, None] + moves).reshape(len(states), -1)
            residuals = self._whole_residual(points).reshape(moves.shape)
            slopes = (residuals[:, 0] - residuals[:, 1]) / (up + down)
        # At the edge of what a rule accepts, a point may still be a root.
        return np.where(np.isnan(slopes), 0, slopes).transpose(2, 0, 1)

    def _by_unknowns(self, states: Array, slopes: Array) -> Array:
        """The derivatives of g, from the `slopes` of the whole residual."""
        if self.totals:
            with np.errstate(all="ignore"):
                projectors = self.totals.proportional_projectors(states)
                slopes = slopes - self._deflation_rate * projectors
        if len(states) == self._count:
            return slopes
        # A population acts through its lags too.
        return np.asarray(slopes[:, : self._count] @ np.eye(self._count)[self._owners])

    def with_held_totals(self, x: Array) -> Array:
        """The points, scaled to have the totals of the start as far as they can."""
        if not self.totals:
            return x
        with np.errstate(all="ignore"):
            restored = self.totals.restore(self.whole_state(x))[: self._count]
        is_rounding = abs(restored) < _EXACT_RESIDUAL * self._largest_signed_start
        return np.where(is_rounding & self.map.signed[: self._count, None], 0.0, restored)

    def solve(self, starts: Array, *, max_iterations: int = _ITERATIONS) -> Array:
        """Where Newton's method leads from each start. That need not be a root."""
        return _newton_in_columns(_DensityProblem(self), starts, max_iterations)

    def solve_per_capita(self, starts: Array) -> Array:
        """Like `solve`, but for g(x) / x = 0, which has no root at 0 to draw the iteration away.

        Each variable keeps its sign, and one that starts at 0 stays there.
        """
        return _newton_in_columns(_PerCapitaDensityProblem(self), starts, _ITERATIONS)

    def project(self, x: Array) -> Array:
        """Move each point to a root nearby, if there is one. Roots stay where they are."""
        projected = x.copy()
        off_root = ~self.is_root(x)
        projected[:, off_root] = self.solve(x[:, off_root], max_iterations=_ITERATIONS_FROM_NEARBY)
        return projected

    def is_root(self, x: Array) -> Array:
        """Whether at each point g is 0, beside the size of the terms that it is made of."""
        with np.errstate(all="ignore"):
            linear_terms = abs(self.rough_jacobian(x) * x.T[:, None, :])
            size = np.nan_to_num(linear_terms, posinf=0).sum(axis=2).T
            if self.map.is_flow:
                size += np.nan_to_num(abs(self.residual(_OFF_THE_ROOT * x)), posinf=0)
            else:
                size += abs(x)
                size = np.where(x != 0, np.minimum(size, _STEEPEST_SLOPE * abs(x)), size)
            if self.totals and self.map.signed.any():
                # Terms of both signs can add up to a total of 0, with the rounding error of each.
                is_signed = self.map.signed[: self._count, None]
                size += self._deflation_rate * is_signed * self._largest_signed_start
            tolerance = _EXACT_RESIDUAL if self.map.is_exact else _INEXACT_RESIDUAL
            vanishes = abs(self.residual(x)) <= tolerance * size
        in_range = (x == 0) | ((abs(x) > _SMALLEST_DENSITY) & (abs(x) < _LARGEST_DENSITY))
        return (vanishes & in_range).all(axis=0)


class EquilibriumEquations(PatchEquations):
    """At an equilibrium each lag equals its population, so only the populations are unknown."""

    def __init__(self, patch: OnePatch, totals: ConservedTotals | None = None) -> None:
        super().__init__(patch, patch.owners, totals)

    def _whole_residual(self, states: Array) -> Array:
        return self.map.residual(states)

    def _whole_jacobian(self, states: Array) -> Array:
        slopes = self.map.jacobian(states)
        return slopes if self.map.is_flow else slopes - np.eye(self.map.size)

    def is_equilibrium(self, x: Array) -> Array:
        """Whether each point is a root in which the model can be."""
        return self.is_root(x) & self.map.is_feasible(self.whole_state(x))


class CycleEquations(PatchEquations):
    """A point of a cycle of a map is a fixed point of the map applied `period` times."""

    def __init__(self, patch: OnePatch, period: int, totals: ConservedTotals | None = None) -> None:
        super().__init__(patch, np.arange(patch.map.size), totals)
        self.period = period

    def _whole_residual(self, states: Array) -> Array:
        with np.errstate(all="ignore"):
            return advanced(self.map, states, self.period) - states

    def _whole_jacobian(self, states: Array) -> Array:
        return monodromy(self.map, states, self.period) - np.eye(self.map.size)


def advanced(model_map: ModelMap, x: Array, periods: int) -> Array:
    """The points `x[variable, ...]` after this many periods. A flow gives its rates."""
    for _ in range(periods):
        x = model_map(x)
    return x


def iterates(model_map: ModelMap, x: Array, count: int) -> Array:
    """The points `x[variable, ...]` and their next images, as `[variable, visit, ...]`."""
    states = [x]
    for _ in range(count - 1):
        states.append(model_map(states[-1]))
    return np.stack(states, axis=1)


def monodromy(model_map: ModelMap, x: Array, period: int) -> Array:
    """The Jacobian of `period` steps from each point, as `[point, row, column]`."""
    return chain_rule(model_map.jacobian(iterates(model_map, x, period)))


def chain_rule(jacobians: Array) -> Array:
    """The Jacobian of successive steps, from `jacobians[step, ..., row, column]` of each."""
    product = jacobians[0]
    with np.errstate(all="ignore"):
        for jacobian in jacobians[1:]:
            product = jacobian @ product
    return product


def from_lowest_point(cycle: Array) -> Array:
    """The cycle `[variable, visit]`, begun where its first variable is lowest."""
    lowest = np.lexsort(cycle[::-1])[0]
    return np.roll(cycle, -lowest, axis=1)


def same_state(points: Array, point: Array, typical: Array | float = 0.0) -> Array:
    """Which of the points in columns equal this one, variable by variable.

    With the `typical` size of each variable, tiny ones may differ by the rounding error of that.
    """
    blur = np.minimum(STEP_ROUNDING * typical, _LARGEST_BLUR * abs(point))
    agrees = abs(points - point[:, None]) <= (_SAME_STATE * abs(point) + blur)[:, None]
    return np.asarray(agrees.all(axis=0))


def distinct_states(points: Array, typical: Array | float = 0.0) -> Array:
    """The points in columns without repeats. Of equal ones, the first is kept."""
    kept = []
    while points.shape[1]:
        kept.append(points[:, 0])
        points = points[:, ~same_state(points, kept[-1], typical)]
    return np.reshape(kept, (-1, len(points))).T


def _newton_in_columns(problem: RootProblem, starts: Array, max_iterations: int) -> Array:
    result = newton(problem, starts.T, SmallStep(_STEP_TOLERANCE), max_iterations=max_iterations)
    return np.ascontiguousarray(result.x.T)


class _DensityProblem(RootProblem):
    """g(x) = 0, for points in rows."""

    def __init__(self, equations: PatchEquations) -> None:
        self._equations = equations

    def linearize(self, x: Array, indices: Array) -> LinearModel:
        residual = self._equations.residual(x.T).T
        # A variable that rests at 0 stays there, whatever the slopes say.
        held = (x == 0) & (residual == 0)
        return self._model(x, residual, self._equations.rough_jacobian(x.T), held)

    def move(self, x: Array, step: Array) -> Array:
        moved = x + step
        # What is left of a variable after so exact a cancellation is rounding error.
        return np.where(abs(moved) < _STEP_TOLERANCE * abs(x), 0.0, moved)

    def _model(self, x: Array, residual: Array, jacobian: Array, held: Array) -> LinearModel:
        """The linear model in which the entries of x that are marked `held` do not move."""
        jacobian = np.where(held[:, :, None] | held[:, None, :], 0, jacobian)
        sizes = np.where(x != 0, x, self._equations.typical)
        solver = PseudoInverseSolver(jacobian, sizes)
        return LinearModel(np.where(held, 0, residual), solver, units=abs(x))


class _PerCapitaDensityProblem(_DensityProblem):
    """g(x) / x = 0. Its linear model is multiplied by x again, which leaves the step as it is."""

    def linearize(self, x: Array, indices: Array) -> LinearModel:
        residual = self._equations.residual(x.T).T
        per_capita = residual / x
        diagonal = np.eye(x.shape[1], dtype=bool)
        jacobian = self._equations.rough_jacobian(x.T)
        jacobian = jacobian - np.where(diagonal, per_capita[:, :, None], 0)
        return self._model(x, residual, jacobian, held=x == 0)

    def move(self, x: Array, step: Array) -> Array:
        relative_step = step / np.where(x == 0, 1, x)
        moved = x * np.clip(1 + relative_step, *_PER_CAPITA_FACTORS)
        if not self._equations.map.is_exact:
            is_vanishing = (abs(moved) < abs(x)) & (
                abs(moved) < _VANISHED * self._equations.typical
            )
            moved[is_vanishing] = np.nan
        return moved
