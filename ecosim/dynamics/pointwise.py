"""A program of one patch and its derivatives, at any number of points at once.

Searches call these on ever fewer points, so they run on arrays and are never compiled.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calls import ElementwiseCall, RunContext
from ecosim.compiler.derivatives import has_branches
from ecosim.compiler.evaluation import Evaluator
from ecosim.compiler.nodes import Node, ancestors
from ecosim.compiler.operations.table import is_power
from ecosim.compiler.program import Check, Program
from ecosim.compiler.transforms import derivatives


class PointwiseProgram:
    """A program as a function of `states[row, ...]`, whose further axes hold separate points.

    `values` has each parameter by its address, as a number or with one value for each point.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._functions: dict[Hashable, _NodeFunction] = {}

    def __call__(self, states: Array, values: Mapping[str, object]) -> Array:
        """Return the program's results, `[result, ...]`."""
        return self.evaluate(states, values, _result_nodes)

    def jacobian(self, states: Array, values: Mapping[str, object]) -> Array:
        """Return `[..., result, row]`: the derivative of each result by each row of the state."""
        entries = self.evaluate(states, values, jacobian_nodes, len(states))
        return as_matrices(entries, len(self._program.state), len(states))

    def passes_checks(self, states: Array, values: Mapping[str, object]) -> Array:
        """Tell for each point whether a run would take this step without an error."""
        checked = self.evaluate(states, values, _checked_nodes)
        passes = np.ones(states.shape[1:], bool)
        for check, numbers in zip(_fatal_checks(self._program), checked, strict=True):
            passes = passes & check.passes(numbers)
        return passes

    def evaluate(
        self,
        states: Array,
        values: Mapping[str, object],
        nodes_of: Callable[..., Sequence[Node]],
        *arguments: Hashable,
    ) -> Array:
        """Return `[node, ...]`: the values of `nodes_of(program, *arguments)`, called once."""
        return self._function(nodes_of, *arguments)(states, values, RunContext())

    def error_at(self, state: Array, values: Mapping[str, object]) -> Exception | None:
        """Return what a rule raises at one state `[row]`, if anything."""
        errors: dict[int, Exception] = {}
        self._function(_result_nodes)(state[:, None], values, RunContext(errors=errors))
        return errors.get(0)

    def nonnegative(self, states: Array) -> Array:
        """Return a mask of the rows that cannot be negative, which broadcasts with the states."""
        mask = np.zeros(len(states), bool)
        mask[list(self._program.nonnegative_rows)] = True
        return mask.reshape(-1, *[1] * (states.ndim - 1))

    @cached_property
    def slope_may_jump_at_zero(self) -> bool:
        """Whether a slope at a density of 0 can be finite, and yet differ from that just above."""
        if not self._program.nonnegative_rows:
            return False
        nodes = ancestors(self._program.state)
        has_roots = any(map(is_power, nodes))
        has_unknown_functions = any(isinstance(node.data, ElementwiseCall) for node in nodes)
        return has_roots or has_unknown_functions or has_branches(nodes)

    def _function(
        self, nodes_of: Callable[..., Sequence[Node]], *arguments: Hashable
    ) -> _NodeFunction:
        key = (nodes_of, arguments)
        if key not in self._functions:
            self._functions[key] = _NodeFunction(nodes_of(self._program, *arguments))
        return self._functions[key]


class _NodeFunction:
    """Computes some nodes of a graph, for a state and values as in `PointwiseProgram`."""

    def __init__(self, results: Sequence[Node]) -> None:
        self._evaluate = Evaluator(results)
        self._keys = [node.key for node in self._evaluate.given]

    def __call__(
        self, states: Array, values: Mapping[str, object], run_context: RunContext
    ) -> Array:
        given = [states[key] if kind == "state" else values[key] for kind, key in self._keys]
        with np.errstate(all="ignore"):
            results = self._evaluate(given, run_context)
        # A result that does not depend on the state is one number, which this repeats.
        stacked = np.empty((len(results), *states.shape[1:]))
        for row, result in enumerate(results):
            stacked[row] = result
        return stacked


def jacobian_nodes(
    program: Program, rows: int, outputs: Sequence[Node] | None = None
) -> list[Node]:
    """Return the derivatives of the results, or of other `outputs`, by each row in turn."""
    forward = derivatives(program, outputs)
    inputs = program.inputs()
    return [node for row in range(rows) for node in forward.jvp(_unit_seed(program, inputs, row))]


def as_matrices(entries: Array, results: int, rows: int) -> Array:
    """Arrange the values `[entry, ...]` of `jacobian_nodes` as `[..., result, row]`."""
    by_row = entries.reshape(rows, results, *entries.shape[1:])
    return by_row.transpose(*range(2, by_row.ndim), 1, 0)


def partial_derivative_nodes(program: Program, by: Sequence[int | str]) -> list[Node]:
    """Return the results, differentiated by each of these rows or addresses in turn."""
    inputs = program.inputs()
    outputs = list(program.state)
    for variable in by:
        outputs = derivatives(program, outputs).jvp(_unit_seed(program, inputs, variable))
    return outputs


def _unit_seed(
    program: Program, inputs: Mapping[Hashable, Node], variable: int | str
) -> dict[Node, Node]:
    """Return a change of 1 in a row or an address, or no change if the program does not read it."""
    key = ("parameter" if isinstance(variable, str) else "state", variable)
    if key not in inputs:
        return {}
    return {inputs[key]: program.graph.constant(1)}


def _result_nodes(program: Program) -> Sequence[Node]:
    return program.state


def _checked_nodes(program: Program) -> list[Node]:
    return [check.node for check in _fatal_checks(program)]


def _fatal_checks(program: Program) -> list[Check]:
    return [check for check in program.checks if not check.is_caution]
