"""A model of one patch as a function that can be evaluated and differentiated anywhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.applicability import require_autonomous, require_one_patch
from ecosim.analysis.landmarks import Landmarks
from ecosim.ecosystem import Ecosystem
from ecosim.engine.derivatives import differentiate
from ecosim.engine.graph import Evaluator, Node
from ecosim.engine.tracing import Program, Tracing, all_traced, generation
from ecosim.errors import ConfigurationError
from ecosim.rules.rates import RATES, RateRule
from ecosim.values import Array, as_number

_ALMOST_ZERO = 1e-200


class System:
    """x -> F(x), the next state; or for a `flow`, the rates of change.

    A state has one row per variable, and any further axes hold separate points. `changes` are
    parameter values in place of the model's, as numbers or with one value per point.
    """

    def __init__(self, model: Ecosystem, who: str, *, discretized: bool = False) -> None:
        require_one_patch(model, who)
        require_autonomous(model, who)
        self.model, self.who = model, who
        self.blueprint = blueprint = model._blueprint
        self.names, self.size = list(blueprint.names), len(blueprint.variables)
        self.state = model._state.now[:, 0].copy()
        self.values = blueprint.parameters.in_first_patch()
        #: For each variable, the row of its population.
        self.owners = np.array(
            [self.names.index(blueprint.owner(i).name) for i in range(self.size)]
        )
        self.signed = np.array([blueprint.owner(i).negative == "allow" for i in range(self.size)])
        self.exact = all_traced(blueprint)
        rules = blueprint.local_rules
        rates = bool(rules) and all(isinstance(rule, RateRule) for rule in rules)
        self.flow = rates and not blueprint.lags and not discretized
        self.program = self._rates(rules) if self.flow else generation(blueprint, ())
        #: The time that one step of the model covers.
        self.step_size = self.values[f"{rules[0].name}.step_size"] if rates else 1.0
        self._evaluators: dict[Any, Evaluator] = {}

    def __call__(self, x: Array, changes: Mapping[str, Any] | None = None) -> Array:
        return self._evaluate("value", lambda: self.program.outputs, x, changes)

    def drift(self, x: Array, changes: Mapping[str, Any] | None = None) -> Array:
        """What is zero at an equilibrium."""
        with np.errstate(all="ignore"):
            return self(x, changes) - (0 if self.flow else x)

    def jacobian(self, x: Array, changes: Mapping[str, Any] | None = None) -> Array:
        """The matrix of derivatives at each point, in the last two axes."""
        entries = self._evaluate("jacobian", self._jacobian_nodes, x, changes)
        if not np.isfinite(entries).all() and (x == 0).any():
            # On an axis, a slope may be 0 times infinity. Its limit from inside is what counts.
            inside = np.where(x == 0, _ALMOST_ZERO, x)
            limits = self._evaluate("jacobian", self._jacobian_nodes, inside, changes)
            entries = np.where(np.isfinite(entries), entries, limits)
        return np.moveaxis(
            entries.reshape(self.size, self.size, *entries.shape[1:]), (1, 0), (-2, -1)
        )

    def derivative(
        self, x: Array, by: Sequence[Any], changes: Mapping[str, Any] | None = None
    ) -> Array:
        """F differentiated by each of `by` in turn: a parameter's address or a variable's row."""

        def nodes() -> list[Node]:
            outputs = self.program.outputs
            for each in by:
                outputs = self._differentiate(outputs, each)
            return outputs

        return self._evaluate(tuple(by), nodes, x, changes)

    def feasible(self, x: Array, changes: Mapping[str, Any] | None = None) -> Array:
        """Whether the model may be in this state, and can step from it without an error."""
        signed = self.signed.reshape(-1, *[1] * (x.ndim - 1))
        alarms = self._evaluate("alarms", lambda: self.program.alarms, x, changes)
        return (np.isfinite(x) & (signed | (x >= 0))).all(axis=0) & ~alarms.any(axis=0)

    def point(self, at: Any) -> Array:
        """A state from the user's densities by name, such as a row of `equilibria`."""
        if at is None:
            return self.state
        if not isinstance(at, Mapping | pd.Series):
            given = np.atleast_1d(at).tolist()
            at = dict(zip(self.names, given, strict=True)) if len(given) == len(self.names) else {}
        for name in (name for name in self.names if name not in at):
            raise ConfigurationError(f'{self.who}: at= needs a density for "{name}".')
        return np.array([as_number(f'The density of "{n}"', at[n]) for n in self.names])[
            self.owners
        ]

    def require_size(self, size: int) -> None:
        if self.size != size:
            raise ConfigurationError(
                f"{self.who} is for a model with {size} variable(s), but this one has "
                f"{self.size}: {', '.join(self.blueprint.variables)}."
            )

    def stepped(self) -> System:
        """The map that the model really steps."""
        return System(self.model, self.who, discretized=True) if self.flow else self

    @cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks(self)

    def _rates(self, rules: list[Any]) -> Program:
        tracing = Tracing(self.blueprint, ())
        total = [row.lift(0.0) for row in tracing.rows]
        pace = [tracing.input("parameter", f"{rule.name}.step_size") for rule in rules]
        for index, rule in enumerate(rules):
            rows = self.blueprint.rows(rule._written)
            for row, rate in zip(rows, tracing.results(rule, RATES), strict=True):
                total[row] = total[row] + (rate * pace[index] / pace[0] if index else rate)
        return Program(tracing.graph, [each.node for each in total])

    def _jacobian_nodes(self) -> list[Node]:
        columns = (self._differentiate(self.program.outputs, row) for row in range(self.size))
        return [node for column in columns for node in column]

    def _differentiate(self, outputs: list[Node], by: Any) -> list[Node]:
        graph = self.program.graph
        source = (
            graph.input(("parameter", by), False)
            if isinstance(by, str)
            else graph.input(("now", by))
        )
        return differentiate(graph, outputs, {source: graph.constant(1)})

    def _evaluate(self, key: Any, nodes: Any, x: Array, changes: Mapping[str, Any] | None) -> Array:
        if key not in self._evaluators:
            self._evaluators[key] = Evaluator(nodes())
        results = self._evaluators[key](self.program.inputs(x, {**self.values, **(changes or {})}))
        stacked = np.empty((len(results), *x.shape[1:]))
        for row, result in enumerate(results):
            stacked[row] = result
        return stacked
