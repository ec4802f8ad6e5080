"""A model without chance as a map x -> F(x), with its derivatives.

One class serves a single patch and a landscape. Inside, it evaluates the model's program in one of
two ways: at many points at once on arrays (`pointwise.py`), which is possible for one patch only,
or step by step on a stepper (`stepwise.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Self

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.nodes import Node
from ecosim.compiler.program import Program
from ecosim.compiler.rays import BESIDE_ZERO
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.compiler.traceability import is_exact, traceability
from ecosim.compiler.transforms import accurate_near_zero, jvp, unchecked, unobserved
from ecosim.dynamics import zero_limits
from ecosim.dynamics.courses import ByStep, Changes, ParameterCourses, ParameterInput, input_of
from ecosim.dynamics.map_program import MapProgram, Transform
from ecosim.dynamics.pointwise import partial_derivative_nodes
from ecosim.dynamics.stepwise import StepwiseProgram
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper


class ModelMap:
    """The map F that takes a model's state through one period of its seasons.

    Without seasons a period is one step. Steps are counted from the model's present step.

    A state is an array `[row, patch]`, with a row for each variable. In a model of one patch, the
    axes after the first may instead hold any number of separate points. Where the model fails,
    F of one patch gives NaN or an impossible density, and F of a landscape raises the
    `SimulationError` that a run would.

    Parameters have the model's values, unless `with_values` gives them others.
    """

    #: Whether the value of F is the rate of change, and not the next state. See `flows.py`.
    is_flow = False

    def __init__(
        self,
        snapshot: Snapshot,
        *,
        program: Program | None = None,
        transform: Transform | None = None,
        columns: Sequence[int] = (),
        optional_refuge: str | None = None,
        steps: int | None = None,
        passes: int = 1,
    ) -> None:
        """Make the map of a model. Programs are built and compiled when they are first needed.

        A `program` takes the place of the model's step, and a `transform` rewrites that step. With
        either, F is that one step, and a seasonal parameter is an input like any other.

        The other keywords are for the methods `run`, `trajectory` and `along`:

        - `columns`: the positions of the columns of the series that they can record.
        - `optional_refuge`: the name of a refuge that acts in each patch only to the degree of the
          parameter `REFUGE_SHARE`, from 0 to 1.
        - `steps`: the last step that they reach. A model with functions of the step needs it.
        - `passes`: about how often they go through those steps, for the choice of engine.
        """
        spec = snapshot.spec
        #: The snapshot of the model, from which the map starts.
        self.snapshot = snapshot
        self.spec = spec
        #: The number of steps that F takes.
        self.period = 1 if program or transform else spec.parameters.period
        #: The number of variables, which are the populations and their lags.
        self.size = len(spec.variables)
        #: The model's present state, `[row, patch]`.
        self.start = snapshot.state.reshape(len(snapshot.state), -1)
        #: Whether the model has a landscape, though that may have a single cell.
        self.is_spatial = spec.is_spatial
        #: For each variable, whether it may be negative.
        self.signed = np.array([spec.allowed(row).minimum < 0 for row in range(self.size)])
        #: For each patch, whether anything can live there.
        self.habitat = np.ones(self.start.shape[1], bool)
        if spec.patch_index.habitat is not None:
            self.habitat = spec.patch_index.habitat.ravel()
        #: Whether all derivatives are exact. If not, some are finite differences.
        self.is_exact = is_exact(spec)
        #: The values that `with_values` has put in the place of the model's, by address.
        self.changes: Changes = {}
        self._source = MapProgram(snapshot, program, transform)
        self._stepwise = StepwiseProgram(self._source, columns, optional_refuge, steps, passes)
        self._known_courses: ParameterCourses | None = None

    def with_values(self, values: Changes) -> Self:
        """Return the same map with other values for these parameters.

        A value is a number, or an array with one number for each patch or point of a state. For
        `run`, `trajectory` and `along` it can also be a `ByStep`. The new map shares all that this
        one has traced and compiled, so it costs next to nothing. Addresses are not checked, because
        a transform may add inputs of its own: resolve those that come from users first.
        """
        changed = object.__new__(type(self))
        vars(changed).update(vars(self))
        changed.changes = {**self.changes, **values}
        changed._known_courses = None
        return changed

    @property
    def program(self) -> Program:
        """The program of F, for a model of one patch."""
        return self._source.program

    @property
    def values(self) -> Changes:
        """The value of every input of `program`, by address."""
        if not self.changes:
            return self._source.model_values
        return {**self._source.model_values, **self.changes}

    @property
    def calls_rules(self) -> bool:
        """Whether a rule could not be traced, so that each point costs a call of Python code."""
        return any(traceability(self.spec, rule).why_untraceable for rule in self.spec.bound_rules)

    def input_of(self, address: str) -> ParameterInput:
        """Return the input of a single step that an address sets, and when it does."""
        return input_of(self.snapshot, address)

    # F and its first derivatives.

    def __call__(self, state: Array) -> Array:
        """Return F(x), in the shape of the state."""
        if self.is_spatial:
            return self.run(state, self.period)
        return self._source.pointwise(state, self.values)

    def residual(self, state: Array) -> Array:
        """Return F(x) - x, which is zero at an equilibrium."""
        with np.errstate(all="ignore"):
            return np.asarray(self(state) - state)

    def jvp(self, state: Array, tangent: Array) -> Array:
        """Return the Jacobian at a state times a vector. Both have the shape of the state."""
        if self.is_spatial:
            return self.linearized(state).jvp(tangent)
        return np.asarray(np.einsum("...ij,j...->i...", self.jacobian(state), tangent))

    def vjp(self, state: Array, cotangent: Array) -> Array:
        """Return a vector times the Jacobian at a state. This is the transpose of `jvp`."""
        if self.is_spatial:
            return self.linearized(state).vjp(cotangent)
        return np.asarray(np.einsum("...ij,i...->j...", self.jacobian(state), cotangent))

    def jacobian(self, state: Array) -> Array:
        """Return the matrix of derivatives. At a density of 0, they are limits from above.

        For one patch this is `[..., row of F, row of x]`, with a matrix for each point. For a
        landscape it is one dense matrix over the flattened state, so only a small one can have it.
        """
        if self.is_spatial:
            linearized = self.linearized(state)
            unit_vectors = np.eye(state.size).reshape(-1, *state.shape)
            return np.column_stack([linearized.jvp(vector).ravel() for vector in unit_vectors])
        return zero_limits.jacobian_from_above(self._source, state, self.values)

    def parameter_derivative(self, state: Array, address: str) -> Array:
        """Return the derivative of F(x) by a parameter, in the shape of the state."""
        if not self.is_spatial:
            return self.evaluate(state, partial_derivative_nodes, (address,))
        parameter = self.input_of(address)
        # A season's value acts only in the steps of that season.
        is_acting = np.zeros(self.period)
        is_acting[parameter.steps] = 1
        courses = self.with_values({_tangent_name(parameter.address): ByStep(is_acting)})._courses()
        stepper = self._stepwise.stepper(courses.kinds, _with_parameter_tangent, parameter.address)
        inputs = courses.over(0, self.period)
        runs = Runs.copies(np.concatenate([state, np.zeros(state.shape)]))
        return self._stepwise.advance(stepper, runs, 0, self.period, inputs)[len(state) :]

    def beside_zero(self, state: Array, offset: float = BESIDE_ZERO) -> Array:
        """Return states `[..., row, patch]` with a tiny density where the habitat has none.

        A slope at 0 may be 0/0. What counts is its limit for small densities.
        """
        is_empty = (state == 0) & ~self.signed[:, None] & self.habitat
        return np.where(is_empty, offset, state)

    def has_finite_slope(self, state: Array, active: Array) -> bool:
        """Tell whether the slopes among the entries that `active` marks stay finite toward zero."""
        tangent = active * np.random.default_rng(0).uniform(0.5, 1.5, state.shape)

        def steepest_slope(offset: float) -> float:
            linear_model = self._along_period(self.beside_zero(state, offset))
            return float(abs(linear_model.jvp(tangent)[active]).max())

        return zero_limits.has_finite_limit(steepest_slope)

    # Many points of one patch.

    def evaluate(
        self, state: Array, nodes_of: Callable[..., Sequence[Node]], *arguments: Hashable
    ) -> Array:
        """Return `[node, ...]`: the values of `nodes_of(program, *arguments)` at these points."""
        return self._source.pointwise.evaluate(state, self.values, nodes_of, *arguments)

    def is_feasible(self, state: Array) -> Array:
        """Tell for each point whether the model can be in it, and step from it without an error."""
        signed = self.signed.reshape(-1, *[1] * (state.ndim - 1))
        is_allowed = (np.isfinite(state) & (signed | (state >= 0))).all(axis=0)
        return np.asarray(is_allowed & self._source.pointwise.passes_checks(state, self.values))

    def error_at(self, state: Array) -> Exception | None:
        """Return what a rule raises at one state `[row]`, where F only gives NaN."""
        return self._source.pointwise.error_at(state, self.values)

    # One run, step by step.

    def run(
        self, state: Array, steps: int, *, first: int = 0, record: Array | None = None
    ) -> Array:
        """Return the state after `steps` single steps, starting at the step `first`.

        `record[step, column]` receives the `columns` of the series after each step.
        """
        return self._advance(Runs(state[:, None].copy()), steps, first, record)

    def trajectory(
        self, state: Array, steps: int, *, first: int = 0, out: Array | None = None
    ) -> Array:
        """Return the frames `[step, row, patch]`: this state and those after each of `steps`.

        They are written to the start of `out`, if that is given.
        """
        runs, frames = self._stepwise.recording(state, steps, out)
        self._advance(runs, steps, first)
        return frames

    def along(self, frames: Array, first: int = 0) -> TangentLinearModel:
        """Return the derivative of the steps that start from `frames`, from step `first` on."""
        return TangentLinearModel(self._stepwise, self._courses(), frames, first)

    def linearized(self, state: Array) -> TangentLinearModel:
        """Return the derivative of F at a state `[row, patch]`, to be applied to many vectors."""
        return self._along_period(self.beside_zero(state))

    def _along_period(self, state: Array) -> TangentLinearModel:
        """Return the derivative of one period from a state that may have tiny densities.

        A plain step can lose these to rounding, or worse: (1 - exp(-n)) / n comes out as 0.
        """
        courses = self._courses()
        stepper = self._stepwise.stepper(courses.kinds, accurate_near_zero)
        runs, frames = self._stepwise.recording(state, self.period)
        self._stepwise.advance(stepper, runs, 0, self.period, courses.over(0, self.period))
        return self.along(frames[:-1])

    def _advance(self, runs: Runs, steps: int, first: int, record: Array | None = None) -> Array:
        """Take `steps` of this single run with this map's values, and return its last state."""
        courses = self._courses()
        stepper = self._stepwise.stepper(courses.kinds)
        inputs = courses.over(first, steps)
        return self._stepwise.advance(stepper, runs, first, steps, inputs, record)

    def _courses(self) -> ParameterCourses:
        """Return the courses of this map's parameters. Most maps of one patch never need them."""
        assert not self.is_flow, "A flow has no steps until it is integrated."
        if self._known_courses is None:
            self._known_courses = ParameterCourses(self._stepwise.schedule, self.changes)
        return self._known_courses

    # Many runs side by side.

    def stepper(
        self,
        *,
        tangents: int = 0,
        by: Sequence[str] = (),
        varied: Collection[Hashable] = (),
        steps: int = 0,
        runs: int = 1,
        transform: Transform = unobserved,
        engine: str | None = None,
    ) -> Stepper:
        """Return a stepper for the runs that the method `runs` makes.

        For one patch, each of its steps applies F. On a landscape it takes single steps.

        - `tangents`: how many tangent vectors each run carries along.
        - `by`: the parameters that have a tangent too, whose effect is added in each step.
        - `varied`: the parameters of which each run has its own value.
        - `steps`, `runs`: about how large the whole job is, for the choice of engine.
        - `transform`: a last rewriting of the program, which also says what is observed.
        - `engine`: one in the place of the model's.
        """
        assert not self.is_flow, "A flow has no steps until it is integrated."
        tangent_names = {address: _tangent_name(address) for address in by}
        if self.is_spatial or self._source.transform:
            # Without a given step, the stepper builds the model's. It builds that anew if a
            # function of the step turns from a number into a value for each patch.
            step = self._source.given_step
        else:
            step = self.program

        def with_tangents(program: Program) -> Program:
            program = self._source.rewritten(program)
            if tangents:
                program = jvp(program, tangents, tangent_names)
            return transform(program)

        return Stepper(
            self.spec,
            engine or self.snapshot.engine,
            with_tangents,
            program=step,
            varied={*self.changes, *varied, *tangent_names.values()},
            steps=steps,
            runs=runs,
        )

    def runs(
        self,
        states: Array,
        *,
        tangents: Array | None = None,
        parameter_tangents: Mapping[str, Array] | None = None,
        values: Mapping[str, float | Array] | None = None,
        first: int = 0,
    ) -> Runs:
        """Return runs that start from a copy of `states[row, run, patch]` at the step `first`.

        In their state, the rows of each of the `tangents[tangent, row, run, patch]` follow those
        of the variables. `parameter_tangents` and `values` have a number for each run, by address.
        """
        if self.is_spatial:
            # A stepper would take the values of patches for those of runs.
            assert all(np.isscalar(value) for value in self.changes.values())
        if tangents is None:
            rows = np.array(states, float, order="C")
        else:
            rows = np.ascontiguousarray(np.concatenate([states, *tangents]), float)
        inputs = {**self.changes, **(values or {})}
        for address, tangent in (parameter_tangents or {}).items():
            inputs[_tangent_name(address)] = tangent
        return Runs(rows, count=states.shape[1], step=self.snapshot.step + first, values=inputs)


def _with_parameter_tangent(step: Program, address: str) -> Program:
    """Return the step of a state and its derivative by a parameter, whose rows follow."""
    return unchecked(jvp(step, 1, {address: _tangent_name(address)}))


def _tangent_name(address: str) -> str:
    """Name the input that holds the tangent of a parameter. No address has this form."""
    return f"tangent of {address}"
