"""How far an answer for a model's numerical steps is from that for its rate equations.

The error is estimated by step refinement (see Hairer, Nørsett and Wanner 1993): the answer is
found again with more substeps. The answer itself is compared, and not the states on the way. A
coarse step may leave an equilibrium exact, and a slight error may add up over many steps.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ecosim.basics.errors import ConfigurationError, Note, SimulationError, plain_texts, warn
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.flows import LEAST_SIZE, is_flow
from ecosim.dynamics.model_map import ModelMap
from ecosim.parts.population import Lag
from ecosim.parts.rules.rate_rule import RateRule

ResultT = TypeVar("ResultT")

# The substeps are doubled, to at least this many. Half of a very coarse step can still damp a cycle
# away, and so give the same wrong answer.
_LEAST_SUBSTEPS = 8
# A step is coarse if it changes a number by this share, which shows in the second digit.
_COARSE = 0.02
# A growth factor is measured by its distance from 1, but by at least this. A factor of just 1, as
# at a bifurcation, may thus be off by a thousandth.
_LEAST_GROWTH = 0.05

_ACT_TOGETHER = "To have them act together, lower step_size or write them as one rule."


@dataclass(frozen=True)
class Answer:
    """A number in a result, and the change of it that would matter."""

    value: float
    tolerance: float

    @classmethod
    def amount(cls, value: float, noise: float = 0.0) -> Answer:
        """Return a number such as a density, which is uncertain by `noise` with any step."""
        return cls(value, _COARSE * abs(value) + noise)

    @classmethod
    def factor(cls, value: float, noise: float = 0.0) -> Answer:
        """Return a growth factor or the modulus of an eigenvalue."""
        growth = max(min(abs(value), abs(value - 1)), _LEAST_GROWTH)
        return cls(value, _COARSE * growth + noise)


class StepCheck(NamedTuple):
    """The sentences for a result's `verification`, and the notes that are still to be warned of."""

    sentences: list[str]
    notes: list[Note]

    def reported_in(self, result: ResultT) -> ResultT:
        """Warn of the notes, and add this check to a result's `notes` and `verification`."""
        for note in self.notes:
            note.warn()
        original: Any = result
        reported: ResultT = replace(
            original,
            notes=original.notes + plain_texts(self.notes),
            verification=" ".join([original.verification, *self.sentences]),
        )
        return reported


def has_numerical_steps(spec: ModelSpec) -> bool:
    """Tell whether any of a model's rules is a rate equation."""
    return bool(_rate_rules(spec))


def check_steps(
    snapshot: Snapshot,
    answers: Mapping[str, Answer],
    find_again: Callable[[Snapshot], Mapping[str, Answer]],
) -> StepCheck:
    """Compare the `answers`, by their names in a sentence, with those of a model with finer steps.

    Euler steps may be meant as a model in discrete time. Their error is stated, but is no fault.
    """
    spec = snapshot.spec
    rules = _rate_rules(spec)
    if not rules:
        return StepCheck([], [])
    sentences = [describe_steps(spec)]
    if len(rules) > 1 and is_flow(spec):
        sentences += _describe_turns(snapshot)
    if not answers:
        return StepCheck(sentences, [])

    approximations = [rule for rule in rules if rule.method != "euler"]
    finer_answers: Mapping[str, Answer] = {}
    with (
        warnings.catch_warnings(action="ignore"),  # Those of the model itself have been given.
        contextlib.suppress(SimulationError, ConfigurationError),
    ):
        finer_answers = find_again(_refined(snapshot, approximations or rules))
    finer = {name: finer_answers.get(name, Answer(math.nan, 0)).value for name in answers}
    excess = {name: _excess(answer, finer[name]) for name, answer in answers.items()}
    worst = max(excess, key=excess.__getitem__)

    substeps = max(map(_finer_substeps, approximations or rules))
    outcome = "could not be found" if math.isnan(finer[worst]) else f"is {finer[worst]:.6g}"
    comparison = f"With {substeps} substeps, {worst} {outcome}"
    if excess[worst] <= 1:
        return StepCheck([*sentences, f"{comparison}, which is about the same."], [])
    comparison += f", against {answers[worst].value:.6g} here."
    if not approximations:
        advice = "If Euler's steps stand for rate equations, raise substeps."
        return StepCheck([*sentences, comparison, advice], [])
    text = f"The steps are too coarse for the rate equations. {comparison} Raise substeps."
    return StepCheck([*sentences, comparison], [Note(text, "coarse_steps")])


def amounts(names: Sequence[str], values: Array, what: str) -> dict[str, Answer]:
    """Return densities or totals as answers. Those that are 0 but for rounding may differ."""
    noise = LEAST_SIZE * float(np.nan_to_num(abs(values), posinf=0).max())
    pairs = zip(names, values.tolist(), strict=True)
    return {f'{what} "{name}"': Answer.amount(value, noise) for name, value in pairs}


def describe_steps(spec: ModelSpec) -> str:
    """Say that numerical steps stand for the rate equations, and how they lengthen a lag."""
    rules = _rate_rules(spec)
    if not rules:
        return ""
    if is_flow(spec):
        sentences = ["The model's numerical steps were analyzed, and not its rate equations."]
    else:
        reason = "other rules beside them"
        if spec.lags or spec.parameters.seasons:
            reason = "a lag" if spec.lags else "seasons"
        sentences = [f"The rate equations have {reason}, so their numerical steps were analyzed."]
    delays = [name.steps for rule in rules for name in rule.populations if isinstance(name, Lag)]
    if delays:
        sentences.append(
            f"A lag is held through each step, which lengthens it by about {0.5 / min(delays):.1%}."
            " To lessen that, halve step_size and double each Lag."
        )
    return " ".join(sentences)


def is_step_coarse(snapshot: Snapshot, states: Array) -> Array:
    """Tell for each of `states[row, point]` whether more substeps would take it somewhere else.

    The model may have other rules too. On a landscape, the points are the patches of one state.
    """
    rules = _rate_rules(snapshot.spec)
    if not rules:
        return np.zeros(states.shape[1:], bool)
    coarse = ModelMap(snapshot)(states)
    refined = ModelMap(_refined(snapshot, rules))(states)
    sizes = np.maximum(abs(refined), abs(states))
    sizes = np.maximum(sizes, sizes.max(axis=0) * LEAST_SIZE)
    return np.asarray(~(abs(coarse - refined) <= _COARSE * sizes).all(axis=0))


def warn_of_coarse_start(snapshot: Snapshot, caller: str) -> bool:
    """Warn if more substeps would change the next step, for an analysis that only runs the model.

    The rate rules are taken alone, so the other rules may draw random numbers. Return whether
    there was a warning.
    """
    spec = snapshot.spec
    rules = [rule for rule in _rate_rules(spec) if rule.method != "euler"]
    if not rules:
        return False
    is_coarse = False
    with (
        warnings.catch_warnings(action="ignore"),
        # A run that cannot take the step says so itself.
        contextlib.suppress(SimulationError, ConfigurationError),
    ):
        alone = ModelSpec(spec.populations, rules, spec.landscape)
        # Trial steps would use up the values of a function of the step, or need random numbers.
        has_functions = len(alone.parameters.scheduled) > len(alone.parameters.seasons)
        if not (alone.noisy or has_functions) and alone.variables == spec.variables:
            state = snapshot.state.reshape(len(snapshot.state), -1)
            is_coarse = bool(is_step_coarse(replace(snapshot, spec=alone), state).any())
    if is_coarse:
        warn(
            f"{caller}: the steps are too coarse for the rate equations. More substeps change the "
            f"next step by over {_COARSE:.0%}. Raise substeps.",
            code="coarse_steps",
        )
    return is_coarse


def _describe_turns(snapshot: Snapshot) -> list[str]:
    """Say so if it matters that several rate rules take turns, which no substep changes."""
    spec = snapshot.spec
    backward = reversed(_rate_rules(spec))
    rules = [next(backward) if isinstance(rule, RateRule) else rule for rule in spec.rules]
    reordered = ModelSpec(spec.populations, rules, spec.landscape, spec.refuges)
    model_map = ModelMap(snapshot)
    try:
        image = model_map(model_map.start)
        other_image = ModelMap(replace(snapshot, spec=reordered))(model_map.start)
    except SimulationError:
        return [f"The rules take turns. {_ACT_TOGETHER}"]
    sizes = np.maximum(abs(image), abs(other_image)).max(axis=1)
    change = (abs(image - other_image).max(axis=1) / np.where(sizes > 0, sizes, 1)).max()
    if change <= _COARSE:
        return []
    return [
        f"The rules take turns, and their order changes a step by {change:.0%}. {_ACT_TOGETHER}"
    ]


def _excess(answer: Answer, finer: float) -> float:
    """Return how many times its tolerance an answer is off."""
    if answer.value == finer or math.isnan(answer.value):
        return 0.0
    error = abs(answer.value - finer)
    return error / answer.tolerance if answer.tolerance and math.isfinite(error) else math.inf


def _refined(snapshot: Snapshot, rules: list[RateRule]) -> Snapshot:
    changes = {f"{rule.name}.substeps": _finer_substeps(rule) for rule in rules}
    return replace(snapshot, spec=snapshot.spec.changed(changes))


def _finer_substeps(rule: RateRule) -> int:
    return max(2 * rule.substeps, _LEAST_SUBSTEPS)


def _rate_rules(spec: ModelSpec) -> list[RateRule]:
    return [rule for rule in spec.rules if isinstance(rule, RateRule)]
