"""An objective: the user's function of the totals in one step, with its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

from ecosim.analysis.sensitivities.smoothness import is_smooth
from ecosim.basics.errors import ConfigurationError, SimulationError, check_choice
from ecosim.basics.values import Array
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import Node, ancestors
from ecosim.compiler.program import Program
from ecosim.compiler.terms import Term, UntraceableError
from ecosim.dynamics.pointwise import PointwiseProgram

#: A column of the series, several to add up, or a function of the totals.
ObjectiveLike: TypeAlias = str | Sequence[str] | Callable[[Any], Any]

_ADVICE = (
    "The objective is a column of the series, or a function of one step's totals in plain NumPy, "
    'such as lambda totals: np.log(totals["host"]). Its mean over the steps is taken for you. For '
    "if and max, use np.where and np.maximum."
)


class Objective:
    """An objective as a graph, which is found by calling it once on symbolic totals."""

    def __init__(self, given: ObjectiveLike, series_columns: Sequence[str]) -> None:
        graph = Graph()
        totals = _SymbolicTotals(graph, series_columns)
        try:
            if callable(given):
                self.name = "objective"
                result = given(totals)
            else:
                names = [given] if isinstance(given, str) else list(given)
                result = sum(totals[name] for name in names)
                self.name = " + ".join(names)
            # The result may be a plain number or a truth value.
            node = totals["step"].lift(result).number().node
        except ConfigurationError:
            raise
        except (UntraceableError, AttributeError, TypeError, ValueError) as error:
            raise ConfigurationError(
                f"The objective cannot be traced, so it has no derivative ({error}). {_ADVICE}"
            ) from None
        used_columns = totals._inputs[1:]
        if not used_columns:
            raise ConfigurationError(f"The objective uses no total. {_ADVICE}")
        #: The positions in the series of the columns that it reads.
        self.columns = [series_columns.index(name) for name in used_columns]
        #: Whether it may change with the step, even if the totals do not.
        self.reads_step = totals["step"].node in ancestors([node])
        program = Program(graph, (node,))
        #: Whether it is known to have no kinks or jumps.
        self.is_smooth = is_smooth(program)
        self._function = PointwiseProgram(program)

    def values(self, steps: Array, totals: Array) -> Array:
        """Return the value in each of the `steps`, given `totals[step, column]` of its columns."""
        values = self._function(np.vstack([steps, totals.T]), {})[0]
        failed_steps = steps[~np.isfinite(values)]
        if failed_steps.size:
            step = int(failed_steps[0])
            raise SimulationError(
                f"The objective is not finite at step {step}. If it divides by a total that can be "
                "0, or takes its logarithm, guard that with np.where.",
                step=step,
            )
        return np.asarray(values)

    def derivatives(self, steps: Array, totals: Array) -> Array:
        """Return `[step, column]`: the derivative of each step's value by each of its totals."""
        jacobians = self._function.jacobian(np.vstack([steps, totals.T]), {})
        return jacobians[:, 0, 1:]


class _SymbolicTotals:
    """What an objective receives while it is traced: a term for each column that it asks for.

    A column can be asked for as an attribute, so all other attributes have an underscore.
    """

    def __init__(self, graph: Graph, series_columns: Sequence[str]) -> None:
        self._graph = graph
        self._choices = [*series_columns, "step"]
        #: The names of the graph's inputs, in the order of their rows.
        self._inputs = ["step"]

    def __getitem__(self, name: str) -> _Total:
        check_choice("The objective's column", name, self._choices)
        if name not in self._inputs:
            self._inputs.append(name)
        return _Total(self._graph, self._graph.input(("state", self._inputs.index(name))))

    def __getattr__(self, name: str) -> _Total:
        return self[name]


class _Total(Term):
    """A term that refuses a Python `if`, of which a trace would record only one branch."""

    def derived(self, node: Node, sources: Sequence[object]) -> _Total:
        return _Total(self.graph, node)

    def __bool__(self) -> NoReturn:
        self.refuse("branches on a total")
