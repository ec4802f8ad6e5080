"""Whether a rule's trace can stand for the rule, and what is known of rules that are not traced.

A user's rule is traced only if tracing it twice gives the same graph, if no trial call changes
anything outside it, and if the graph computes what the rule computes near the model's start.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from zlib import crc32

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.convention import Traceability
from ecosim.compiler.calling.inputs import RuleInputs
from ecosim.compiler.calling.trials import SAME_SOLUTION, agree, sample_of_patches
from ecosim.compiler.calls import RunContext
from ecosim.compiler.evaluation import Evaluator
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import PATCH, SCALAR, Node, ancestors
from ecosim.compiler.operations.table import may_branch
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.terms import UntraceableError
from ecosim.compiler.tracer import Trace

_HAS_OWN_GENERATOR = Traceability("can take values from a random generator or iterator of its own")
_HAS_SIDE_EFFECTS = Traceability("changes a variable outside itself")
_READS_OTHER_RULE = Traceability("reads a variable that another rule may change")
_TYPE_TESTS = frozenset({"isinstance", "isscalar", "hasattr"})
# A rule may read a variable only in a branch for high or for low densities. Higher ones could stall
# a rule that loops over individuals.
_SCALES = (1.0, 1e-3, 1e3)


def traceability(
    spec: ModelSpec, rule: BoundRule, per_patch: Collection[str] | None = None
) -> Traceability:
    """Return the verdict on a rule's trace.

    `per_patch` names the parameters that rules receive as arrays, by default those of step 0.
    """
    convention = rule.convention
    if convention.built_in:
        return Traceability(reduces=not rule.rule._is_local)
    if convention.reads_late_state:
        return _READS_OTHER_RULE
    if per_patch is None:
        per_patch = spec.parameters.per_patch()
    array_parameters = frozenset(rule.fields).intersection(per_patch)
    if array_parameters in convention.verdicts:
        verdict, captured = convention.verdicts[array_parameters]
        # Calling a rule is always right. But a changed variable may have switched on a branch
        # that draws, counts or needs numbers, and a trace must then earn its trust again.
        if verdict.why_untraceable or not captured.have_changed():
            return verdict
    captured = convention.captured.refreshed()
    verdict = _judge(rule, array_parameters, captured)
    if not verdict.why_untraceable and _writers_to(spec, rule):
        verdict = _READS_OTHER_RULE
    convention.verdicts[array_parameters] = (verdict, captured)
    return verdict


def _judge(
    rule: BoundRule, array_parameters: frozenset[str], before: CapturedVariables
) -> Traceability:
    """Try the rule's trace, unless calls of the rule are known to have lasting effects."""
    convention = rule.convention
    if before.may_draw or convention.captured.is_unseeded:
        return _HAS_OWN_GENERATOR
    if convention.stateful:
        return _HAS_SIDE_EFFECTS
    with convention.trials.guard():
        verdict = _TraceCheck(rule, array_parameters).verdict()
    if convention.captured.has_drawn:
        return _HAS_OWN_GENERATOR
    if convention.stateful:
        return _HAS_SIDE_EFFECTS
    return verdict


def _writers_to(spec: ModelSpec, reader: BoundRule) -> list[BoundRule]:
    """Return the other rules that may change, within a step, what the `reader` reads outside."""
    if not reader.convention.captured.inventory.has_data:
        return []
    writers = []
    for rule in spec.bound_rules:
        convention = rule.convention
        if rule is reader:
            continue
        if not convention.can_be_tried:
            writers.append(rule)
        elif convention.stateful:
            before = reader.convention.captured.refreshed()
            with convention.trials.guard():
                _call(rule, _telling_inputs(rule))
                if before.have_changed():
                    writers.append(rule)
    return writers


def _depends_on(reader: BoundRule, writer: BoundRule) -> bool:
    """Return whether a call of the `writer` changes what the `reader` gives."""
    if not writer.convention.can_be_tried:
        return True
    with writer.convention.trials.guard():
        before = responses(reader)
        _call(writer, _telling_inputs(writer))
        return responses(reader) != before


def warn_of_last_patch(spec: ModelSpec, reader: BoundRule) -> None:
    """Warn if a rule reads what another stores patch by patch, so that one patch serves for all."""
    if spec.patch_index.size == 1 or not reader.convention.can_be_tried:
        return
    by_patch = [rule for rule in spec.bound_rules if rule.convention.by_patch]
    if not any(rule.convention.stateful and rule is not reader for rule in by_patch):
        return
    for writer in _writers_to(spec, reader):
        if writer not in by_patch or not writer.convention.can_be_tried:
            continue
        inputs = _telling_inputs(writer)
        patches = sample_of_patches(inputs)
        outcomes = []
        for order in (patches, patches[::-1]):
            with writer.convention.trials.guard():
                _call(writer, inputs.of_patches(order))
                with reader.convention.trials.guard():
                    outcomes.append(_call(reader, _telling_inputs(reader)))
        if outcomes[0] is not None and not agree(outcomes[0], outcomes[1]):
            warn(
                f"{writer.rule._title} is called patch by patch, so {reader.rule._title} reads "
                "only what it has stored for the last patch. Pass the value as a population.",
                code="ambiguous_rule",
            )


def responses(rule: BoundRule) -> list[bytes | None]:
    """Return the rule's results for a wide range of densities, to be compared with later ones."""
    outcomes = []
    for scale in _SCALES:
        with rule.convention.trials.guard():
            results = _call(rule, _telling_inputs(rule, scale))
        outcomes.append(None if results is None else results.tobytes())
    return outcomes


def checksum_of_calls(spec: ModelSpec, steps: int) -> int:
    """Return a checksum of what users' rules give in this many calls, at a wide range of densities.

    Each call sees what the earlier ones have changed, so a counter goes on as it does in a run.
    """
    rules = [rule for rule in spec.bound_rules if not rule.convention.built_in]
    everything = CapturedVariables(
        root for rule in rules for root in rule.convention.captured.roots
    )
    checksum = 0
    for scale in _SCALES:
        calls = [(rule, _telling_inputs(rule, scale)) for rule in rules]
        with everything.trial(), np.errstate(all="ignore"):
            for rule, inputs in calls * steps:
                results = _call(rule, inputs)
                checksum = crc32(b"" if results is None else results.tobytes(), checksum)
    return checksum


def _telling_inputs(rule: BoundRule, scale: float = 1.0) -> RuleInputs:
    """Return inputs beside the start, at which no density or parameter of 0 hides a term."""
    inputs = rule.start().disturbed().switched_on(rule.fields)
    return replace(inputs, densities=[scale * density for density in inputs.densities])


def is_exact(spec: ModelSpec) -> bool:
    """Return whether all derivatives of the model are exact."""
    return all(traceability(spec, rule).exact for rule in spec.bound_rules)


def has_random_rule(spec: ModelSpec) -> bool:
    """Return whether `is_random` holds for any rule of the model."""
    return any(is_random(spec, rule) for rule in spec.bound_rules)


def is_random(spec: ModelSpec, rule: BoundRule) -> bool:
    """Return whether the rule gives varying results for the same densities and parameters."""
    convention = rule.convention
    if rule.takes_rng or convention.depends_on_late_state or not convention.can_be_tried:
        return True
    if not traceability(spec, rule).why_untraceable or rule.transfer:
        return False
    if any(_depends_on(rule, writer) for writer in _writers_to(spec, rule)):
        return True
    return convention.gives_varying_results(rule.start())


def is_local(spec: ModelSpec, rule: BoundRule) -> bool:
    """Return False if the rule is known to look at other patches."""
    verdict = traceability(spec, rule)
    convention = rule.convention
    if not verdict.why_untraceable or convention.by_patch:
        return not verdict.reduces
    if convention.looks_across or not convention.can_be_tried:
        return False
    # Patches that are all alike would hide what they do to each other.
    inputs = rule.start().disturbed()
    with convention.trials.guard():
        together = _call(rule, inputs)
        if together is None:
            return False
        alone = together.copy()
        for patch in sample_of_patches(inputs):
            results = _call(rule, inputs.of_patches([patch]))
            if results is None:
                return False
            alone[:, patch] = results[:, 0]
    return agree(alone, together, SAME_SOLUTION)


def _call(rule: BoundRule, inputs: RuleInputs) -> Array | None:
    """Return the results `[population, patch]` in the habitat, or None if the rule fails."""
    context = rule.transfer or rule.convention.trials.generator()
    try:
        return inputs.in_habitat(np.array(rule.in_trial(inputs, context)))
    except Exception:
        return None


class _TraceCheck:
    """Traces a rule on the model's landscape, with these parameters as arrays."""

    def __init__(self, rule: BoundRule, array_parameters: Collection[str]) -> None:
        self._rule = rule
        self._array_parameters = array_parameters
        self._start = self._start_with_arrays()
        self._graph = Graph(self._start.size)

    def verdict(self) -> Traceability:
        """Trace the rule, and return whether the trace can be trusted."""
        rule = self._rule
        by_patch = rule.convention.by_patch
        if rule.takes_rng and by_patch:
            return Traceability("needs single numbers, and draws for one patch after another")
        if not _TYPE_TESTS.isdisjoint(rule.convention.captured.inventory.mentioned):
            return Traceability("tests the type of a value, and may treat symbols in another way")
        try:
            trace, results = self._trace()
            _, results_again = self._trace()
        except UntraceableError as error:
            return Traceability(str(error))
        except Exception as error:
            return Traceability(f"fails on symbols ({type(error).__name__}: {error})")
        # A graph makes each node only once, so equal traces end in the very same nodes. Draws from
        # `rng` are the exception, and are compared by their numbers below.
        if not trace.draws and results_again != results:
            return Traceability("gives different results for the same densities")
        why_not_the_same = self._why_not_the_same(trace, results)
        if why_not_the_same:
            return Traceability(why_not_the_same)

        # Stand-ins have no integers, and the assignment may select no patch until later.
        if trace.assigns and rule.convention.trials.recorded_on_arrays(self._start).usage.truncates:
            return Traceability("assigns floats to an array of integers, which cuts off fractions")

        nodes = ancestors(results)
        if trace.stacked and self._start.size > 1 and not by_patch:
            # A stack of symbols has no axis of patches, so a summary of it covers only one patch.
            if any(map(may_branch, nodes)):
                return Traceability("both stacks densities into an array and has branches")
            if self._misses_other_patches(results):
                return Traceability("may work across the patches of an array that it has stacked")
        numerical = dict.fromkeys(node.data.name for node in nodes if node.op == "call")
        reduces = any(node.op == "reduce" for node in nodes)
        return Traceability(numerical=tuple(numerical), reduces=reduces)

    def _trace(self) -> tuple[Trace, list[Node]]:
        graph = self._graph
        parameters = {}
        for address in self._rule.fields:
            axes = PATCH if address in self._array_parameters else SCALAR
            parameters[address] = graph.input(("parameter", address), axes)
        densities = [graph.input(("state", row)) for row in range(len(self._rule.reads))]
        trace = Trace(graph, self._rule, self._start.habitat)
        return trace, trace.results(parameters, densities)

    def _why_not_the_same(self, trace: Trace, results: list[Node]) -> str | None:
        """Compare the trace with the rule beside the start, and return what is wrong, if anything.

        A trace is never reviewed as a run goes on, so it must hold where the patches differ and no
        term is switched off. The start itself serves only if the rule cannot leave it. There a
        density may equal the mean of all, and rounding would then choose the branch.
        """
        rule = self._rule
        evaluate = Evaluator([*results, *trace.draws])  # A draw counts even if nothing uses it.
        verdict: str | None = "fails on the model's starting densities"
        patches: list[int] | slice
        for inputs in (self._start.disturbed().switched_on(rule.fields), self._start):
            if rule.convention.by_patch:
                patches = sample_of_patches(inputs)
                expected = _call(rule, inputs.of_patches(patches))
            else:
                patches = slice(None)
                expected = _call(rule, inputs)
            if expected is None:
                continue
            if not agree(self._evaluate(evaluate, inputs)[: len(results), patches], expected):
                return "acts on arrays in another way than on symbols"
            verdict = None
            if np.isfinite(expected).all():
                break
        return verdict

    def _misses_other_patches(self, results: list[Node]) -> bool:
        """Return whether NaN in one patch may spread further in the rule than in its trace.

        That shows a term however small it is near the start, or if a parameter switches it off.
        """
        inputs = self._start.disturbed().switched_on(self._rule.fields)
        for density in inputs.densities:
            density.flat[inputs.positions()[0]] = np.nan
        expected = _call(self._rule, inputs)
        if expected is None:  # A draw may refuse NaN. Calling the rule is always right.
            return True
        traced = self._evaluate(Evaluator(results), inputs)
        return bool((np.isnan(expected) & ~np.isnan(traced))[:, 1:].any())

    def _start_with_arrays(self) -> RuleInputs:
        """Return the start. A function of the step may give a map now, and a number at step 0."""
        start = self._rule.start()
        if not self._rule.transfer:
            start = self._rule.convention.part_for_trials(start)
        values = {
            address: np.broadcast_to(value, start.shape)
            if address in self._array_parameters
            else float(np.ravel(value)[0])
            for address, value in start.values.items()
        }
        return RuleInputs(values, start.densities, start.habitat)

    def _evaluate(self, evaluate: Evaluator, inputs: RuleInputs) -> Array:
        """Return what the traced nodes come to in the habitat, as `[node, patch]`."""
        given: dict[object, Array] = dict(self._graph.fixed.items())
        for address, value in inputs.values.items():
            given["parameter", address] = np.reshape(value, (1, -1))
        for row, density in enumerate(inputs.densities):
            given["state", row] = density.reshape(1, -1)
        generators = [self._rule.convention.trials.generator()]
        run_context = RunContext(patches=inputs.size, runs=1, generators=generators)
        computed = evaluate([given[node.key] for node in evaluate.given], run_context)
        arrays = [np.broadcast_to(array, (1, inputs.size))[0] for array in computed]
        return np.array(arrays)[:, inputs.positions()]
