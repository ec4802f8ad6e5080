"""From rules to a graph: one generation, or part of one, as a program."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.calling import call, first_values, numeric_addresses, unpack
from ecosim.engine.graph import Evaluator, Graph, Node
from ecosim.engine.opaque import Opaque
from ecosim.engine.tracer import Tracer, UntraceableError
from ecosim.landscapes.transfers import Transfer
from ecosim.rules.base import Rule
from ecosim.values import Array


@dataclass(frozen=True)
class Program:
    """A step from the inputs ("now", row) to `outputs[row]`, which fails if any `alarm` is true.

    Its other inputs are ("parameter", address), the graph's fixed arrays, and ("before", row), the
    state at the start of the generation. The first `counted` rows are summed over the patches.
    """

    graph: Graph
    outputs: list[Node]
    alarms: list[Node] = field(default_factory=list)
    counted: int = 0

    def inputs(self, now: Any, values: Mapping[str, Any]) -> dict[Any, Any]:
        given: dict[Any, Any] = {("parameter", key): value for key, value in values.items()}
        return given | self.graph.fixed | {("now", row): each for row, each in enumerate(now)}


@dataclass(frozen=True)
class Obstacle:
    """Why a rule cannot be traced. A `local` rule at least acts on each patch by itself."""

    reason: str
    local: bool = True
    random: bool = False


class Tracing:
    """Applies rules to symbolic densities. `spatial` names the parameters that are arrays."""

    def __init__(self, blueprint: Blueprint, spatial: Collection[str] | None = None) -> None:
        self.blueprint = blueprint
        self.graph = Graph()
        self.spatial = array_valued(blueprint.parameters.typical) if spatial is None else spatial
        self.rows: list[Any] = [self.input("now", row) for row in range(len(blueprint.variables))]
        self._alarms: list[Node] = []

    def input(self, kind: str, key: Any) -> Tracer:
        spatial = kind != "parameter" or key in self.spatial
        return Tracer(self.graph, self.graph.input((kind, key), spatial))

    def results(self, rule: Rule, context: Any = None) -> list[Tracer]:
        """What the rule makes of the present rows."""
        blueprint = self.blueprint
        densities = [self.rows[row] for row in blueprint.rows(rule.populations)]
        parameters = {each: self.input("parameter", each) for each in numeric_addresses(rule)}
        if obstacle := obstacle_of(blueprint, rule):
            opaque = Opaque(rule, context, not (obstacle.local or blueprint.landscape.shape))
            results = densities[0].apply("call", *densities, *parameters.values(), data=opaque)
            return [results.apply("item", results, data=i) for i in range(len(rule._written))]
        if context is None and (transfer := rule._transfer(blueprint.landscape)):
            context = _TracedTransfer(transfer, densities[0])
        return _trace(rule, parameters, context, densities)

    def act(self, rule: Rule) -> None:
        """Apply the rule, with the checks and the clipping that follow it."""
        for row, new in zip(self.blueprint.rows(rule._written), self.results(rule), strict=True):
            negative = self.blueprint.populations[row].negative
            good = (new >= 0) & (new < math.inf) if negative == "raise" else np.isfinite(new)
            self._alarms.append(self._in_habitat(~good, False).node)
            self.rows[row] = np.maximum(new, 0.0) if negative == "clip" else new

    def close(self, whole: bool) -> None:
        """End the generation, of which this tracing holds either the `whole` or the last part."""
        for row, population in enumerate(self.blueprint.populations):
            if threshold := population.extinction_threshold:
                density = self.rows[row]
                self.rows[row] = np.where(abs(density) < threshold, 0.0, density)
        for row, younger in self.blueprint.aging():
            self.rows[row] = self.input("now" if whole else "before", younger)

    def program(self) -> Program:
        outputs = [self._in_habitat(row, 0.0).node for row in self.rows]
        return Program(self.graph, outputs, self._alarms, len(self.blueprint.names))

    def _in_habitat(self, value: Any, elsewhere: Any) -> Any:
        habitat = self.blueprint.landscape.habitat
        if habitat is None or _is_state(value):
            return value
        return np.where(Tracer(self.graph, self.graph.array(habitat)), value, elsewhere)


def generation(blueprint: Blueprint, spatial: Collection[str] | None = None) -> Program:
    tracing = Tracing(blueprint, spatial)
    for rule in blueprint.equations:
        tracing.act(rule)
    tracing.close(whole=True)
    return tracing.program()


def array_valued(values: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(key for key, value in values.items() if isinstance(value, np.ndarray))


def all_traced(blueprint: Blueprint) -> bool:
    return not any(obstacle_of(blueprint, rule) for rule in blueprint.equations)


def obstacle_of(blueprint: Blueprint, rule: Rule) -> Obstacle | None:
    if rule.name not in blueprint.obstacles:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            blueprint.obstacles[rule.name] = _find_obstacle(blueprint, rule)
    found: Obstacle | None = blueprint.obstacles[rule.name]
    return found


def _find_obstacle(blueprint: Blueprint, rule: Rule) -> Obstacle | None:
    """Trace the rule, and believe the graph only if it gives what the rule gives on arrays."""
    if rule._draws:
        return Obstacle("draws random numbers", random=True)
    if rule._transfer(blueprint.landscape):
        return None
    values = first_values(rule, blueprint.parameters.typical)
    probes = list(10 ** np.random.default_rng(0).uniform(-3, 3, (len(rule.populations), 12)))
    try:
        expected = call(rule, values, None, probes)
        if not _same(expected, call(rule, values, None, probes)):
            return Obstacle("gives different results for the same densities", random=True)
        alone = [call(rule, values, None, [each[i : i + 1] for each in probes]) for i in range(12)]
        local = _same(expected, np.concatenate(alone, axis=1))
    except Exception:  # It may work only on the landscape's own shape.
        expected, local = None, False
    graph = Graph()
    densities = [Tracer(graph, graph.input(("now", row))) for row in range(len(probes))]
    parameters = {key: Tracer(graph, graph.input(("parameter", key), False)) for key in values}
    try:
        outputs = [each.node for each in _trace(rule, parameters, None, densities)]
    except UntraceableError as error:
        return Obstacle(str(error), local)
    except Exception as error:
        return Obstacle(f"fails on symbols ({type(error).__name__}: {error})", local)
    traced = Evaluator(outputs)(Program(graph, outputs).inputs(probes, values))
    if not (local and _same(expected, [np.broadcast_to(each, 12) for each in traced])):
        return Obstacle("acts on arrays in another way than on symbols", local)
    return None


def _same(first: Any, second: Any) -> bool:
    return bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))


def _trace(
    rule: Rule, parameters: Mapping[str, Tracer], context: Any, densities: Sequence[Tracer]
) -> list[Tracer]:
    bound = rule._with({key: each.copy() for key, each in parameters.items()}, checked=False)
    result = bound._apply(context, *(each.copy() for each in densities))
    return [densities[0].lift(each).number() for each in unpack(rule, result, 0)]


def _is_state(value: Any) -> bool:
    """Whether this is a row of the state, and so zero outside the habitat."""
    node = getattr(value, "node", None)
    return node is not None and node.op == "input" and node.data[0] in ("now", "before")


class _TracedTransfer(Transfer):
    def __init__(self, transfer: Transfer, some: Tracer) -> None:
        vars(self).update(vars(transfer), _way_back=transfer._way_back, _some=some)

    _some: Tracer

    def _confined(self, values: Any) -> Any:
        return values if _is_state(values) else super()._confined(values)

    def _move(self, route: Any, values: Any) -> Any:
        return self._some.apply("move", values, data=route)

    def _fixed(self, array: Array) -> Any:
        return Tracer(self._some.graph, self._some.graph.array(array))
