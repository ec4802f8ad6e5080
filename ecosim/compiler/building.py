"""Building the program of a model, by applying its rules to symbolic densities."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import PATCH, REDUCTIONS, SCALAR, Axes, InputKind, Node, Reduction
from ecosim.compiler.program import (
    CautionText,
    Check,
    NoisyParameter,
    PopulationTotal,
    Program,
    RuleResult,
)
from ecosim.compiler.randomness import KeyedRandomness, TracingSampler
from ecosim.compiler.rule_calls import RuleCall
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.parameters import ParameterValue
from ecosim.compiler.terms import Term, where
from ecosim.compiler.traceability import traceability, warn_of_last_patch
from ecosim.compiler.tracer import Trace
from ecosim.parts.noise import OneOf

#: The name of the parameter that says how far an optional refuge acts in each patch, from 0 to 1.
#: No address has this form.
REFUGE_SHARE = "chosen patches"


def step_program(spec: ModelSpec) -> Program:
    """Return the program of one whole step, without any agents."""
    return ProgramBuilder(spec).program(spec.bound_rules)


class ProgramBuilder:
    """Applies rules to symbolic densities, and collects the checks and draws on the way.

    `arrays` names the addresses that have a value for each patch, by default those that have one
    at step 0. The rules named in `called` run as they are written, even if they could be traced.
    The cautions whose texts are in `warned` have been given, and are left out. The refuge named
    `optional` acts in each patch to the degree of the parameter `REFUGE_SHARE`.
    """

    def __init__(
        self,
        spec: ModelSpec,
        arrays: Collection[str] | None = None,
        called: Collection[str] = (),
        warned: Collection[str] = (),
        optional: str | None = None,
    ) -> None:
        self._spec = spec
        self._called = called
        self._warned = warned
        self._optional = optional
        self._arrays = spec.parameters.arrays() if arrays is None else arrays
        #: The addresses that differ between patches once noise and refuges are applied.
        self._per_patch = spec.parameters.per_patch(self._arrays)
        self._draws_individuals = spec.individuals
        self.graph = Graph(spec.patch_index.size)
        #: Each variable of the state, as the rules so far have left it.
        self.rows = [self._input("state", row) for row in range(len(spec.variables))]
        self._effects: list[Check | Node] = []
        self._parameters: dict[str, Node] = {}
        self._randomness = KeyedRandomness(self.graph, spec)

    def program(
        self, bound_rules: Sequence[BoundRule], *, ends: bool = True, whole: bool = True
    ) -> Program:
        """Return the program that applies these rules in turn.

        Agents cut a generation into several programs. The one that `ends` it also applies the
        thresholds, ages the lags and observes the totals. If that one is not the `whole`
        generation, the lags are filled from the inputs ("before", row).
        """
        # Parameters come first, so that noise out of range is reported before what it causes.
        for rule in bound_rules:
            for address in rule.fields:
                self.parameter(address)
        for rule in bound_rules:
            self._check_cautions(rule)
            for row, density in zip(rule.writes, self.results(rule), strict=True):
                self.assign(row, density, rule.name)
        if ends:
            self._end_generation(start="state" if whole else "before")
        state = [self._confined(row) for row in self.rows]
        totals = self._totals(state[: len(self._spec.names)]) if ends else []
        return self.finished(state, effects=self._effects, observed=totals)

    def finished(
        self,
        state: Sequence[Term],
        effects: Sequence[Check | Node] = (),
        observed: Sequence[Term] = (),
    ) -> Program:
        """Return the program with these parts."""
        rows = range(len(self.rows))
        positive = tuple(row for row in rows if self._spec.allowed(row).minimum == 0)
        return Program(
            self.graph, _nodes(state), tuple(effects), _nodes(observed), nonnegative_rows=positive
        )

    # Parameters

    def parameter(self, address: str) -> Node:
        """Return the value of a rule's parameter in each patch, with its noise and its refuges."""
        if address not in self._parameters:
            in_rule, *in_refuges = self._spec.parameters.declared[address]
            value = self._parameter_value(in_rule, used_in=self._habitat())
            if in_refuges:
                value = self._with_refuges(value, in_refuges)
            self._parameters[address] = value.node
        return self._parameters[address]

    def _with_refuges(self, value: Term, overrides: Sequence[ParameterValue]) -> Term:
        """Return a parameter with the values of refuges in their patches. Later refuges win."""
        # One small map, with the number of each patch's refuge, is less to read than a mask each.
        zones = np.zeros(self._spec.patch_index.size, np.min_scalar_type(len(overrides)))
        for zone, override in enumerate(overrides, 1):
            if not self._is_optional(override):
                zones[override.positions] = zone
        for zone, override in enumerate(overrides, 1):
            if self._is_optional(override):
                share = self._input("parameter", REFUGE_SHARE)
                value = (1 - share) * value + share * self._parameter_value(override, None)
            else:
                inside = Term(self.graph, self.graph.array(zones)) == zone
                value = where(inside, self._parameter_value(override, inside), value)
        return value

    def _is_optional(self, override: ParameterValue) -> bool:
        refuge = override.entry.refuge
        return refuge is not None and refuge.name == self._optional

    def _parameter_value(self, parameter: ParameterValue, used_in: Term | None) -> Term:
        """Return the value that a rule or a refuge gives a parameter.

        If it is noise, its range is checked in the patches that `used_in` marks, or else in all.
        """
        if not parameter.variate:
            return self._parameter_input(parameter.address)
        shock = self._shock(parameter)
        parts = {name: self._parameter_input(address) for name, address in parameter.parts.items()}
        value: Term = parameter.value_for(parts, shock)

        field = parameter.entry.field
        differs_by_patch = value.node.axes >= PATCH
        if differs_by_patch or isinstance(parameter.entry.value, OneOf):
            in_range = field.allowed_in_a_patch.holds(value)
        else:
            in_range = field.allowed.holds(value)
        if differs_by_patch and used_in is not None:
            in_range = in_range | ~used_in
        nan_if_out = where(in_range, 0.0, math.nan)
        target = NoisyParameter(parameter.address)
        self._effects.append(Check(nan_if_out.node, signed=True, target=target, shown=value.node))
        return value

    def _shock(self, noise: ParameterValue) -> Term:
        """Return the random number from which a noise makes its value in this step."""
        if self._spec.keyed:
            return noise.from_normal(self._randomness.normal(noise.source))
        for_each_patch = not noise.shared and self._spec.is_spatial
        return self._input("shock", noise.address, PATCH if for_each_patch else SCALAR)

    def _parameter_input(self, address: str) -> Term:
        return self._input("parameter", address, PATCH if address in self._arrays else SCALAR)

    # Rules

    def results(self, rule: BoundRule, context: object = None) -> list[Term]:
        """Return what the rule makes of the current densities, for each population that it writes.

        A `context` is given to the rule in the place of its own transfer.
        """
        parameters = {address: self.parameter(address) for address in rule.fields}
        densities = [self.rows[row] for row in rule.reads]

        # A formula would divide by a capacity of 0. It gets 1 there, and its result is dropped.
        has_capacity = None
        capacity_address = self._capacity_that_may_be_zero(rule)
        if capacity_address is not None:
            capacity = Term(self.graph, parameters[capacity_address])
            has_capacity = capacity > 0
            parameters[capacity_address] = where(has_capacity, capacity, 1.0).node

        key = None
        if self._draws_individuals and rule.is_stochastic:
            key = self._randomness.key(rule.name).node
        if self._is_traced(rule):
            nodes = self._trace(rule, parameters, densities, context, key)
        else:
            nodes = self._call(rule, parameters, densities, context, key)

        results = [Term(self.graph, node) for node in nodes]
        if has_capacity is not None:
            results[0] = where(has_capacity, results[0], 0.0)
        return results

    def assign(self, row: int, density: Term, rule: str) -> None:
        """Give a population the result of the rule with this name, checked and perhaps clipped."""
        if_negative = self._spec.populations[row].negative
        checked = self._confined(density).node
        self._effects.append(
            Check(checked, signed=if_negative != "raise", target=RuleResult(row, rule))
        )
        if if_negative == "clip":
            density = density.apply("maximum", density, 0.0)
        self.rows[row] = density

    def _capacity_that_may_be_zero(self, rule: BoundRule) -> str | None:
        """Return the address of the rule's capacity, if some patch or step can have none."""
        parameters = self._spec.parameters
        for address, field in rule.fields.items():
            if field.zero_allowed and (
                address in self._per_patch or parameters.lists_zero(address)
            ):
                if parameters.lowest(address) <= 0:
                    return address
        return None

    def _is_traced(self, rule: BoundRule) -> bool:
        is_called = rule.name in self._called
        # Under a mask the verdict is of use even so: it spares each call a check of the habitat.
        if is_called and self._spec.patch_index.habitat is None:
            return False
        verdict = traceability(self._spec, rule, self._per_patch)
        return not (is_called or verdict.why_untraceable)

    def _trace(
        self,
        rule: BoundRule,
        parameters: dict[str, Node],
        densities: list[Term],
        context: object,
        key: Node | None,
    ) -> list[Node]:
        """Return the rule's results as the operations that it performs."""
        if rule.takes_rng or key is not None:
            # How much of a stream is used depends on the numbers in all cells, habitat or not.
            densities = [self._confined(density) for density in densities]
        trace = Trace(self.graph, rule, self._spec.patch_index.habitat)
        sampler = None
        if key is not None:
            sampler = TracingSampler(trace, key, self._randomness.positions)
        results = trace.results(parameters, _nodes(densities), context, sampler)
        if sampler is not None:
            self._effects += sampler.checks
        self._effects += trace.draws
        return results

    def _call(
        self,
        rule: BoundRule,
        parameters: dict[str, Node],
        densities: list[Term],
        context: object,
        key: Node | None,
    ) -> list[Node]:
        """Return the rule's results as the items of a node that calls it."""
        per_patch = [address in self._per_patch for address in parameters]
        warn_of_last_patch(self._spec, rule)
        beside_traces = any(
            other.convention.captured.inventory.has_data and self._is_traced(other)
            for other in self._spec.bound_rules
        )
        function = RuleCall(
            self._spec, rule, per_patch, context, keyed=key is not None, beside_traces=beside_traces
        )
        args = [self._confined(density).node for density in densities]
        args += parameters.values()
        if key is not None:
            args.append(key)
        call = self.graph.apply("call", *args, data=function, axes=PATCH)
        self._effects.append(call)
        return [self.graph.apply("item", call, data=index) for index in range(len(rule.writes))]

    def _check_cautions(self, rule: BoundRule) -> None:
        """Add a check for each doubt that the rule can have about the densities it is given."""
        lowest = {address: self._spec.parameters.lowest(address) for address in rule.fields}
        values = {address: Term(self.graph, self.parameter(address)) for address in rule.fields}
        densities = [self.rows[row] for row in rule.reads]
        for is_doubtful, text in rule.cautions(lowest, values, densities):
            if text not in self._warned:
                nan_if_doubtful = self._confined(where(is_doubtful, math.nan, 0.0))
                check = Check(nan_if_doubtful.node, signed=True, target=CautionText(text))
                self._effects.append(check)

    # The end of a generation

    def _end_generation(self, start: InputKind) -> None:
        """Set densities under their threshold to 0, remember the noise, and age the lags.

        `start` is the kind of the inputs that hold the state at the start of the generation.
        """
        for row, population in enumerate(self._spec.populations):
            if population.extinction_threshold:
                is_extinct = abs(self.rows[row]) < population.extinction_threshold
                self.rows[row] = where(is_extinct, 0.0, self.rows[row])
        for source, row in self._spec.noise_rows.items():
            self.rows[row] = self._randomness.normal(source)
        for row, younger_row in self._spec.lag_sources():
            self.rows[row] = self._input(start, younger_row)

    def _totals(self, densities: list[Term]) -> list[Term]:
        """Return the columns of the series: each population's total, then those in each plot."""
        sums = [REDUCTIONS["sum"]]
        sums += [Reduction("sum", positions) for positions in self._spec.refuge_positions]
        totals = [
            density.apply("reduce", density, data=reduction)
            for reduction in sums
            for density in densities
        ]
        if self._spec.patch_index.size > 1:
            for row in range(len(densities)):
                check = Check(totals[row].node, signed=True, target=PopulationTotal(row))
                self._effects.append(check)
        return totals

    # Inputs

    def _habitat(self) -> Term | None:
        """Return the mask of the habitat, or None if all cells are habitat."""
        habitat = self._spec.patch_index.habitat
        if habitat is None:
            return None
        return Term(self.graph, self.graph.array(habitat))

    def _confined(self, value: Term) -> Term:
        """Return the value with 0 outside the habitat, which a state variable has already."""
        habitat = self._habitat()
        if habitat is None or value.node.is_input("state", "before"):
            return value
        return where(habitat, value, 0.0)

    def _input(self, kind: InputKind, name: int | str, axes: Axes = PATCH) -> Term:
        return Term(self.graph, self.graph.input((kind, name), axes))


def _nodes(terms: Iterable[Term]) -> tuple[Node, ...]:
    return tuple(term.node for term in terms)
