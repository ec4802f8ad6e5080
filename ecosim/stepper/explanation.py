"""The text of `model.explain()`: how each rule runs, and why."""

from __future__ import annotations

from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.calling.convention import CallingConvention
from ecosim.compiler.spec.model_spec import Activation, ModelSpec
from ecosim.compiler.traceability import is_random, traceability
from ecosim.stepper.stepper import Stepper


class Text(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def explain(stepper: Stepper) -> Text:
    """Return a line on the engine, and one on each event of a generation."""
    lines = [f"Engine: {stepper.engine}, {stepper.engine_reason}."]
    for event in stepper.spec.events:
        if isinstance(event, Activation):
            description = f"Mesa activates the {event.agent_type.__name__} agents, in Python."
        else:
            description = _describe_rule(stepper, event)
        lines.append(f"{event.name}: {description}")
    return Text("\n".join(lines))


def _describe_rule(stepper: Stepper, rule: BoundRule) -> str:
    spec = stepper.spec
    why_untraceable = traceability(spec, rule).why_untraceable
    if why_untraceable:
        tracing = f"not traced, because it {why_untraceable}"
        running = _how_rule_is_called(rule.convention)
    else:
        tracing = "traced"
        running = _how_trace_runs(stepper, rule)
    description = f"{tracing}. It runs {running}. {_describe_derivatives(spec, rule)}."
    if spec.individuals and not rule.takes_rng:
        description += f" It draws {rule.draw_description or 'nothing, and may leave fractions'}."
    return description


def _how_rule_is_called(convention: CallingConvention) -> str:
    if convention.why_by_patch:
        return f"patch by patch, because {convention.why_by_patch}"
    arrays = "on arrays"
    if convention.arrangement.listed_shape:
        arrays += " that list the patches, without their places or any cells outside the habitat"
    if convention.declared:
        return f"{arrays}, because its class says vectorized = True"
    if convention.has_fallen_back:
        return f"{arrays}, and patch by patch in the steps in which it fails on them"
    if convention.looks_across:
        return f"{arrays}, because it looks at other patches"
    return f"{arrays}, as it has not failed on them"


def _how_trace_runs(stepper: Stepper, rule: BoundRule) -> str:
    is_compiled = stepper.engine == "compiled"
    if is_compiled and stepper.calls(rule):
        return "on arrays, because a variable that it reads from outside has changed"
    running = "as machine code" if is_compiled else "on arrays"
    route = rule.transfer.route if rule.transfer else None
    # Whole individuals move by draws, which need no transform.
    if route and route.needs_whole_map and not rule.is_stochastic:
        running += ", and moves by Fourier transform"
    return running


def _describe_derivatives(spec: ModelSpec, rule: BoundRule) -> str:
    if is_random(spec, rule):
        return "It draws random numbers, and has no derivatives"
    verdict = traceability(spec, rule)
    if verdict.exact:
        return "Derivatives are exact"
    if verdict.numerical:
        return f"Derivatives are numerical for {', '.join(verdict.numerical)}"
    return "Derivatives are numerical"
