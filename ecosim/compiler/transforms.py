"""Transforms: functions from one program to another."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace

from ecosim.compiler.derivatives import Derivatives
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import PATCH, PER_STEP_INPUTS, RUN, SCALAR, InputKind, Node
from ecosim.compiler.program import Check, Program
from ecosim.compiler.singularities import without_singularities
from ecosim.compiler.terms import Term, where


def batch(program: Program, varied: Collection[Hashable] = ()) -> Program:
    """Return the program for many runs side by side.

    Each run has its own state and draws, and its own values of the parameters named in `varied`.
    """
    graph = program.graph
    effects = set(program.effects)
    batched: dict[Node, Node] = {}
    for node in program.nodes():
        if node.is_input(*PER_STEP_INPUTS) or (
            node.is_input("parameter") and node.key.name in varied
        ):
            batched[node] = graph.input(node.key, node.axes | RUN)
        elif node.op in ("input", "constant"):
            batched[node] = node
        else:
            # A draw or a rule's call happens in each run, even if its arguments are shared.
            in_each_run = node.op == "draw" or node in effects
            axes = node.axes | RUN if in_each_run else node.axes
            args = [batched[arg] for arg in node.args]
            batched[node] = graph.apply(node.op, *args, data=node.data, axes=axes)
    return _with_full_results(program.mapped(batched.__getitem__))


def _with_full_results(program: Program) -> Program:
    """Return the program with each result and check broadcast to the array that it goes into."""
    graph = program.graph
    state_axes = RUN | PATCH if graph.patches > 1 else RUN
    state = tuple(graph.broadcast(node, state_axes) for node in program.state)
    memory = tuple(graph.broadcast(node, RUN) for node in program.memory)
    observed = tuple(graph.broadcast(node, RUN) for node in program.observed)
    effects: list[Check | Node] = []
    for effect in program.effects:
        if isinstance(effect, Check):
            effect = replace(effect, node=graph.broadcast(effect.node, RUN))
        effects.append(effect)
    return replace(program, state=state, memory=memory, observed=observed, effects=tuple(effects))


def substituted(program: Program, values: Mapping[Node, Node]) -> Program:
    """Return the program with `values[node]` in the place of each of these nodes, all at once."""
    replacements = dict(values)
    for node in program.nodes():
        if node in replacements:
            continue
        args = tuple(replacements[arg] for arg in node.args)
        if args == node.args:
            replacements[node] = node
        else:
            replacements[node] = program.graph.apply(node.op, *args, data=node.data, axes=node.axes)
    return program.mapped(replacements.__getitem__)


def derivatives(program: Program, outputs: Sequence[Node] | None = None) -> Derivatives:
    """Return the derivatives of the next state, or of other `outputs` in the program's graph.

    At a kink where a variable is 0, they are those from its positive side.
    """
    inputs = program.inputs()
    rows = range(len(program.state))
    densities = [inputs["state", row] for row in rows if ("state", row) in inputs]
    if outputs is None:
        outputs = program.state
    # Other outputs are derivatives already, and so were rewritten before.
    if set(outputs) <= set(program.results):
        accurate = without_singularities(program.graph, outputs)
        outputs = [accurate.get(output, output) for output in outputs]
    return Derivatives(program.graph, outputs, densities)


def accurate_near_zero(program: Program) -> Program:
    """Return the program with formulas that keep their digits at tiny densities.

    If it has no others, it is the same object.
    """
    accurate = without_singularities(program.graph, program.results)
    if not accurate:
        return program
    return program.mapped(lambda node: accurate.get(node, node))


def jvp(
    program: Program, count: int = 1, parameters: Mapping[str, Hashable] | None = None
) -> Program:
    """Return the forward derivative, which steps the state together with `count` tangents.

    Its state has the rows of the old state, and then as many rows for each tangent. `parameters`
    has, by address, the name of a new parameter that holds the tangent of that address.
    """
    graph = program.graph
    size = len(program.state)
    inputs = program.inputs()
    seeds: dict[Node, Node] = {}
    for address, tangent_name in (parameters or {}).items():
        parameter = inputs.get(("parameter", address))
        if parameter is not None:
            seeds[parameter] = graph.input(("parameter", tangent_name), parameter.axes)

    forward = derivatives(program)
    state = list(program.state)
    for tangent in range(1, count + 1):
        for row in range(size):
            variable = inputs.get(("state", row))
            if variable is not None:
                seeds[variable] = graph.input(("state", tangent * size + row), variable.axes)
        state += forward.jvp(seeds)
    return replace(program, state=tuple(state))


def linearized(program: Program) -> Program:
    """Return the forward derivative along a known trajectory. Its state is the tangent alone.

    The rows of the trajectory's state before each step are the inputs ("fed", row).
    """
    graph = program.graph
    size = len(program.state)
    with_tangent = unchecked(jvp(program))
    tangent_only = replace(with_tangent, state=with_tangent.state[size:], effects=())
    renamed: dict[Node, Node] = {}
    for row in range(size):
        variable = graph.input(("state", row))
        renamed[variable] = graph.input(("fed", row))
    for row in range(size):
        tangent = graph.input(("state", size + row))
        renamed[tangent] = graph.input(("state", row))
    return substituted(tangent_only, renamed)


def vjp(
    program: Program, sums: Sequence[tuple[Node, Node]] = (), by_patch: Sequence[Node] = ()
) -> Program:
    """Return the reverse derivative (the adjoint), which steps a cotangent back in time.

    The rows of the state before the forward step are the inputs ("fed", row). The weight of each
    observed value in the objective is the input ("fed", ("weight", column)).

    For each pair (node, factor) in `sums`, it observes the node's cotangent times the factor,
    summed over the patches. For each node in `by_patch`, a further state variable adds up the
    node's cotangents over the steps, patch by patch.
    """
    graph = program.graph
    size = len(program.state)
    variables = _input_rows(graph, "state", size)
    # These become the state in the end. Until then, that name is taken by the forward variables.
    adjoint_rows = _input_rows(graph, "cotangent", size + len(by_patch))
    weights = [
        graph.input(("fed", ("weight", column)), SCALAR) for column in range(len(program.observed))
    ]
    reverse = derivatives(program, [*program.state, *program.observed])
    sources = [*variables, *by_patch, *(node for node, _ in sums)]
    gradient = reverse.vjp([*adjoint_rows[:size], *weights], sources)

    state = [gradient[variable].node for variable in variables]
    for so_far, node in zip(adjoint_rows[size:], by_patch, strict=True):
        state.append(graph.apply("add", so_far, gradient[node].node))
    products = [gradient[node] * Term(graph, factor) for node, factor in sums]
    observed = []
    for product, (node, _) in zip(products, sums, strict=True):
        # The cotangent of a single number is a sum over the patches already.
        total = product.reduce("sum") if node.axes else product
        observed.append(total.node)

    renamed = dict(zip(variables, _input_rows(graph, "fed", size), strict=True))
    renamed.update(zip(adjoint_rows, _input_rows(graph, "state", len(adjoint_rows)), strict=True))
    return substituted(Program(graph, tuple(state), observed=tuple(observed)), renamed)


def chained(program: Program, stages: Sequence[Mapping[Node, Node]]) -> Program:
    """Return several steps as one. Each stage holds the substitutions for one of the steps."""
    variables = _input_rows(program.graph, "state", len(program.state))
    so_far = replace(program, state=tuple(variables))
    effects: list[Check | Node] = []
    for stage in stages:
        previous_state = dict(zip(variables, so_far.state, strict=True))
        so_far = substituted(program, {**stage, **previous_state})
        effects += so_far.effects
    return replace(so_far, effects=tuple(effects))


def accumulate(
    program: Program,
    blank: Sequence[float],
    update: Callable[[list[Term], list[Term]], Sequence[Term]],
) -> Program:
    """Return the program with further memory, which takes the place of its observed values.

    That memory starts as `blank`, and becomes `update(memory, observed)` at each step.
    """
    graph = program.graph
    first = len(program.memory)
    memory = [Term(graph, graph.input(("memory", first + i), SCALAR)) for i in range(len(blank))]
    observed = [Term(graph, node) for node in program.observed]
    updated = [term.node for term in update(memory, observed)]
    return replace(
        program,
        memory=(*program.memory, *updated),
        initial_memory=(*program.initial_memory, *blank),
        observed=(),
    )


def unobserved(program: Program) -> Program:
    """Return the program without its observed values, for callers that need only the state."""
    return replace(program, observed=())


def unchecked(program: Program) -> Program:
    """Return it without checks or observed values, for searches that try where a run would fail."""
    effects = tuple(effect for effect in program.effects if not isinstance(effect, Check))
    return replace(program, effects=effects, observed=())


def nan_on_failure(program: Program) -> Program:
    """Return a program of one patch in which a run that would fail goes on as NaN."""
    graph = program.graph
    all_pass = Term(graph, graph.constant(0)) == 0
    for check in program.checks:
        if check.is_caution:
            continue
        value = Term(graph, check.node)
        all_pass = all_pass & (value < math.inf)
        is_high_enough = value > -math.inf if check.signed else value >= 0
        all_pass = all_pass & is_high_enough
    state = [where(all_pass, Term(graph, node), math.nan).node for node in program.state]
    return replace(unchecked(program), state=tuple(state))


def _input_rows(graph: Graph, kind: InputKind, count: int) -> list[Node]:
    return [graph.input((kind, row)) for row in range(count)]
