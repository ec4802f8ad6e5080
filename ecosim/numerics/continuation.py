"""Pseudo-arclength continuation (Keller 1977; Allgower and Georg 1990).

A curve is the solution of n equations g(u) = 0 in n + 1 unknowns, of which the last is a parameter.
Each step predicts a point along the tangent, and corrects it by Newton's method within the plane
perpendicular to the tangent. The parameter is thus an unknown like the others, and the steps go
around a fold, where it turns back.

A subclass of `Curve` gives the equations. Its Jacobian may be a matrix (`LUSolver`), or only
a product with vectors (`BorderedGmresSolver` or `RefinedSolver`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ecosim.basics.values import Array
from ecosim.numerics.linear_solvers import GmresSolver, LinearSolution, LinearSolver, LUSolver
from ecosim.numerics.newton import LinearModel, RootProblem, StoppingRule, newton

# From a good prediction Newton's method needs three or four iterations. If it needs many more, a
# shorter step is cheaper, and less likely to land on another curve.
_CORRECTOR_ITERATIONS = 9
# A tangent only predicts, so an iterative solver need not find all its digits.
_TANGENT_TOLERANCE = 1e-6

# A stored Jacobian serves while each correction leaves under this share of the residual. Six digits
# then take at most a dozen products, which is far fewer than a new one takes.
_LEAST_CONTRACTION = 0.3

# A step is accepted only if the tangent turns by less than about 11 degrees, so that the curve is
# nearly straight there.
_LEAST_COSINE = 0.98
# The corrector must also move the prediction by less than this share of the step. A longer
# correction may have reached another curve.
_LARGEST_CORRECTION = 0.1
# The corrector's own error, which does not shrink with the step.
_CORRECTOR_ERROR = 1e-9
# After a step that succeeds, the next is this many times as long, which soon regains full speed.
_STEP_GROWTH = 2
# A step that fails is divided by this. It differs from the growth, so that the step does not go
# back and forth between the same two lengths.
_STEP_SHRINKAGE = 3
# After a jump the steps start again at this multiple of the shortest, which clears the corner.
_STEP_AFTER_JUMP = 100

# Within a step this short, the cubic through its ends is exact but for rounding.
_EXACTLY_INTERPOLATED = 1e-4
# In a step that was accepted, the cubic is off by far less than this share of the step. A longer
# correction has reached another curve, as it can beside a branch point.
_LARGEST_INTERPOLATION_ERROR = 1e-3
# No step is halved to under this share of its position, at which rounding would stop its shrinking.
_ROUNDING = 1e-14
# Beyond a corner, a chord with this cosine to the old tangent has gone back along the old curve.
_GOES_BACK = -0.9999

# Two points of a curve that are this close in every coordinate are one: far above the corrector's
# error, and far below the distance to another curve, except right at a branch point.
_SAME_POSITION = 1e-7
# Neighboring segments overlap by this share of their length, so that no point falls between them.
_SEGMENT_OVERLAP = 1e-3


class CurveLinearization(Protocol):
    """g and its derivatives at one position."""

    @property
    def residual(self) -> Array:
        """The n values of g. They are NaN where it cannot be evaluated."""

    @property
    def units(self) -> Array | float:
        """What the stopping rule measures in: one number, or one for each of the n + 1 unknowns."""

    def bordered(self, normal: Array) -> LinearSolver:
        """The Jacobian with `normal` as a last row, for a right side of shape (1, n + 1)."""


LocalT = TypeVar("LocalT", bound=CurveLinearization)


@dataclass(frozen=True)
class CurvePoint(Generic[LocalT]):
    """A point on a curve. Its tangent has length 1, and points in the direction of travel."""

    position: Array
    tangent: Array
    linearization: LocalT

    def reversed(self) -> Self:
        return replace(self, tangent=-self.tangent)


@dataclass(frozen=True)
class CurvePrediction:
    """The corrector starts at `position`, and stays in the plane perpendicular to `normal`."""

    position: Array
    normal: Array


@dataclass(frozen=True)
class CurveStep(Generic[LocalT]):
    """Two successive points of a curve."""

    start: CurvePoint[LocalT]
    end: CurvePoint[LocalT]
    #: True for a step of the shortest length, which is taken unchecked, as at a corner.
    is_jump: bool

    @property
    def turns_back(self) -> bool:
        """Whether the parameter changes its direction within the step, as at a fold."""
        return bool(self.start.tangent[-1] * self.end.tangent[-1] < 0)

    @property
    def chord(self) -> Array:
        return self.end.position - self.start.position

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.chord))

    def holds(self, curve: Curve[LocalT], position: Array) -> bool:
        """Whether the curve passes through the position within this step."""
        chord = self.chord
        from_middle = position - self.start.position - chord / 2
        if from_middle @ from_middle > chord @ chord:
            return False
        return passes_through(curve, [self.start.position, self.end.position], position)

    def interpolate(self, share: float) -> Array:
        """The position at a share of the way, by the Hermite cubic through both ends."""
        chord = self.chord
        length = self.length
        start_deviation = length * self.start.tangent - chord
        end_deviation = length * self.end.tangent - chord
        bend = (1 - share) * start_deviation - share * end_deviation
        return self.start.position + share * chord + share * (1 - share) * bend

    def middle(self, curve: Curve[LocalT]) -> Array:
        """The interpolated position halfway, within the bounds of the curve."""
        start = self.start.position
        return curve.move(start, self.interpolate(0.5) - start)


class Curve(ABC, Generic[LocalT]):
    """The equations of a curve, in coordinates in which a distance of 1 is large."""

    #: A step of this length is not shortened again.
    shortest_step: float

    @abstractmethod
    def linearize(self, position: Array) -> LocalT:
        """g and its derivatives at a position, which need not lie on the curve."""

    @abstractmethod
    def stopping_rule(self) -> StoppingRule:
        """A new stopping rule for one run of the corrector."""

    @abstractmethod
    def longest_step(self, point: CurvePoint[LocalT]) -> float:
        """The longest step to take from a point, however straight the curve is."""

    @abstractmethod
    def is_resolved(self, start: CurvePoint[LocalT], end: CurvePoint[LocalT], step: float) -> bool:
        """Whether a step is short enough for whatever else is watched along the curve."""

    def predict(self, point: CurvePoint[LocalT], step: float) -> CurvePrediction | None:
        """Where a step from the point should lead, or None if it is clearly too long."""
        return CurvePrediction(point.position + step * point.tangent, point.tangent)

    def move(self, position: Array, change: Array) -> Array:
        """Where a change by the corrector leads. Override this to keep within bounds."""
        return position + change


def parameter_axis(size: int) -> Array:
    """The unit vector along the parameter. As a normal, it holds the parameter fixed."""
    axis = np.zeros(size)
    axis[-1] = 1
    return axis


def correct(curve: Curve[LocalT], guess: Array, normal: Array) -> CurvePoint[LocalT] | None:
    """The point at which the curve meets the plane through `guess` perpendicular to `normal`.

    Its tangent points to the same side of the plane as the normal. It is None if Newton's method
    does not converge.
    """
    corrector = _Corrector(curve, guess, normal)
    stopping = curve.stopping_rule()
    result = newton(corrector, guess[None], stopping, max_iterations=_CORRECTOR_ITERATIONS)
    if not result.converged[0]:
        return None
    tangent = _tangent(corrector.jacobian, len(guess))
    if tangent is None:
        return None
    return CurvePoint(result.x[0], tangent, corrector.linearization)


def _tangent(bordered: LinearSolver, size: int) -> Array | None:
    """The unit tangent from a bordered Jacobian, or None if that is singular."""
    # Along the tangent g does not change, and the distance from the plane does.
    direction = bordered.solve(parameter_axis(size)[None], _TANGENT_TOLERANCE).x[0]
    if not np.isfinite(direction).all():
        return None
    return direction / np.linalg.norm(direction)


class _Corrector(RootProblem, Generic[LocalT]):
    """g(u) = 0 together with the equation of a plane. It keeps its last derivatives."""

    linearization: LocalT
    jacobian: LinearSolver

    def __init__(self, curve: Curve[LocalT], guess: Array, normal: Array) -> None:
        self._curve = curve
        self._guess = guess
        self._normal = normal

    def linearize(self, x: Array, indices: Array) -> LinearModel:
        self.linearization = self._curve.linearize(x[0])
        self.jacobian = self.linearization.bordered(self._normal)
        off_plane = self._normal @ (x[0] - self._guess)
        residual = np.append(self.linearization.residual, off_plane)
        return LinearModel(residual[None], self.jacobian, self.linearization.units)

    def move(self, x: Array, step: Array) -> Array:
        return self._curve.move(x[0], step[0])[None]


def follow(
    curve: Curve[LocalT], start: CurvePoint[LocalT], first_step: float
) -> Iterator[CurveStep[LocalT]]:
    """Step along the curve in the direction of the tangent, for as long as the caller asks.

    Each step is as long as the curve allows. The steps end where even the shortest finds no point.
    """
    point = start
    length = first_step
    while True:
        length = min(length, curve.longest_step(point))
        next_point = _smooth_step(curve, point, length)
        while next_point is None and length > curve.shortest_step:
            length /= _STEP_SHRINKAGE
            next_point = _smooth_step(curve, point, length)

        is_jump = next_point is None
        if next_point is None:
            next_point = _jump(curve, point, length)
            if next_point is None:
                return
            length = _STEP_AFTER_JUMP * curve.shortest_step
        yield CurveStep(point, next_point, is_jump)
        point = next_point
        length *= _STEP_GROWTH


def _smooth_step(
    curve: Curve[LocalT], point: CurvePoint[LocalT], length: float
) -> CurvePoint[LocalT] | None:
    """The point one step on, or None if the step is too long to be trusted."""
    if length <= curve.shortest_step:
        return None
    prediction = curve.predict(point, length)
    if prediction is None:
        return None
    end = correct(curve, prediction.position, prediction.normal)
    if end is None:
        return None
    correction = np.linalg.norm(end.position - prediction.position)
    is_straight = (
        point.tangent @ end.tangent > _LEAST_COSINE
        and correction < _LARGEST_CORRECTION * length + _CORRECTOR_ERROR
    )
    return end if is_straight and curve.is_resolved(point, end, length) else None


def _jump(
    curve: Curve[LocalT], point: CurvePoint[LocalT], length: float
) -> CurvePoint[LocalT] | None:
    """Whatever point the corrector finds one step on, however the curve turns."""
    prediction = curve.predict(point, length)
    if prediction is None:
        return None
    return correct(curve, prediction.position, prediction.normal)


def narrow(
    curve: Curve[LocalT],
    step: CurveStep[LocalT],
    has_changed: Callable[[CurvePoint[LocalT]], bool],
    length: float,
) -> CurveStep[LocalT]:
    """Halve a smooth step down to `length`, around the place at which `has_changed` turns true."""
    length = max(length, _ROUNDING * float(np.linalg.norm(step.start.position)))
    while step.length > length:
        middle = _midpoint(curve, step)
        step = replace(step, end=middle) if has_changed(middle) else replace(step, start=middle)
    return step


def _midpoint(curve: Curve[LocalT], step: CurveStep[LocalT]) -> CurvePoint[LocalT]:
    """The point halfway along a step. Where the corrector is of no use, it is interpolated."""
    guess = step.middle(curve)
    tangent = step.start.tangent + step.end.tangent
    tangent /= np.linalg.norm(tangent)
    if step.length > _EXACTLY_INTERPOLATED:
        point = correct(curve, guess, step.chord)
        largest_error = _LARGEST_INTERPOLATION_ERROR * step.length
        # Right on a branch point, the tangent may be that of either curve.
        if (
            point is not None
            and np.linalg.norm(point.position - guess) < largest_error
            and point.tangent @ tangent > _LEAST_COSINE
        ):
            return point
    return CurvePoint(guess, tangent, curve.linearize(guess))


def beyond_corner(
    curve: Curve[LocalT], corner: Array, tangent: Array, distance: float
) -> list[CurvePoint[LocalT]]:
    """The points at about `distance` from a corner, on the pieces of curve that go on from it.

    The curve has arrived along `tangent`. Straight ahead, g has the derivatives of the other side
    of its kink. They give the line of the next piece, which may leave the corner at any angle.
    There is no point if g jumps, and there are two if the curve has run into another one.
    """
    with np.errstate(all="ignore"):
        other_side = curve.linearize(corner + distance * tangent)
        line = _tangent(other_side.bordered(tangent), len(corner))
    if line is None:
        return []
    points = []
    for direction in (line, -line):
        guess = corner + distance * direction
        point = correct(curve, guess, direction)
        if point is None or np.linalg.norm(point.position - guess) > _LARGEST_CORRECTION * distance:
            continue
        chord = point.position - corner
        if chord @ tangent > _GOES_BACK * np.linalg.norm(chord):
            points.append(point)
    return points


def passes_through(curve: Curve[LocalT], path: Sequence[Array] | Array, position: Array) -> bool:
    """Whether the stretch of the curve with the successive positions `path` holds `position`."""
    starts = np.array(path)[:-1]
    chords = np.diff(path, axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    with np.errstate(all="ignore"):  # A segment of length 0 gets NaN, and is passed over.
        shares = ((position - starts) * chords).sum(axis=1) / lengths**2
        feet = starts + shares[:, None] * chords
        is_beside = (shares >= -_SEGMENT_OVERLAP) & (shares <= 1 + _SEGMENT_OVERLAP)
        is_near = np.linalg.norm(feet - position, axis=1) < _LARGEST_CORRECTION * lengths
    # Another curve may run as near as that, so see where this one really is.
    for segment in np.flatnonzero(is_beside & is_near):
        point = correct(curve, feet[segment], chords[segment])
        if point is not None and abs(point.position - position).max() < _SAME_POSITION:
            return True
    return False


class RefinedSolver:
    """Iterative refinement for a small Jacobian of n rows and n + 1 columns, bordered by `normal`.

    `product(change)` gives the Jacobian times a vector. The corrections come from a dense copy that
    was made at a point nearby, and which neighboring solvers share in `stored`. It is made anew,
    from n + 1 products, only when the corrections stop converging fast.
    """

    def __init__(
        self, product: Callable[[Array], Array], normal: Array, stored: StoredJacobian
    ) -> None:
        self._product = product
        self._normal = normal
        self._stored = stored

    def solve(self, right: Array, tolerance: float) -> LinearSolution:
        if self._stored.matrix is not None:
            solver = self._bordered(self._stored.matrix)
            x = np.zeros(right.shape)
            residual = right
            while True:
                x = x + solver.solve(residual).x
                last_size = np.linalg.norm(residual)
                residual = right - np.append(self._product(x[0]), self._normal @ x[0])
                size = np.linalg.norm(residual)
                if size <= tolerance * np.linalg.norm(right):
                    return LinearSolution(x)
                if not size < _LEAST_CONTRACTION * last_size:
                    break
        columns = [self._product(vector) for vector in np.eye(len(self._normal))]
        self._stored.matrix = np.column_stack(columns)
        return self._bordered(self._stored.matrix).solve(right)

    def _bordered(self, matrix: Array) -> LUSolver:
        return LUSolver(np.vstack([matrix, self._normal])[None])


@dataclass
class StoredJacobian:
    """The dense Jacobian that the `RefinedSolver`s along one curve share."""

    matrix: Array | None = None


@dataclass(frozen=True)
class BorderedGmresSolver:
    """GMRES for a Jacobian of n rows and n + 1 columns, with `normal` as its last row.

    `product(change)` gives the Jacobian times a vector. A Householder reflection turns the first n
    axes into the plane perpendicular to the normal, and GMRES works within that plane (Walker
    1999). The last equation thus holds exactly. Where the normal is near the parameter's axis, the
    system is hardly harder than that at a fixed parameter.
    """

    product: Callable[[Array], Array]
    normal: Array

    def solve(self, right: Array, tolerance: float) -> LinearSolution:
        length = np.linalg.norm(self.normal)
        unit_normal = self.normal / length
        mirror = unit_normal.copy()
        mirror[-1] += np.copysign(1, unit_normal[-1])
        mirror /= np.linalg.norm(mirror)

        def into_plane(coordinates: Array) -> Array:
            vector = np.append(coordinates, 0.0)
            return vector - 2 * (mirror @ vector) * mirror

        across_plane = right[0, -1] / length * unit_normal
        remainder = right[0, :-1] - self.product(across_plane)
        solver = GmresSolver(lambda coordinates: self.product(into_plane(coordinates)))
        solution = solver.solve(remainder, tolerance)
        return LinearSolution((across_plane + into_plane(solution.x))[None], solution.converged)
