"""The line in which a result of one patch says how it was obtained and checked."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.checked_jacobian import CheckedJacobian, describe_checks
from ecosim.analysis.equilibrium.verdict import Verdict, describe_verdicts
from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.courses import Changes
from ecosim.dynamics.finer_steps import Answer, amounts, check_steps, has_numerical_steps
from ecosim.dynamics.fixed_point_check import cycle_error, describe_return
from ecosim.dynamics.model_map import ModelMap


def describe_search(patch: OnePatch, orbits: Sequence[Array], verdicts: Sequence[Verdict]) -> str:
    """Describe a list of equilibria or cycles, each of which is `[row, visit]`."""
    if orbits:
        error = max(cycle_error(patch.map, orbit) for orbit in orbits)
        what = "each" if orbits[0].shape[1] == 1 else "each point's successor"
        sentences = [
            "Found by Newton's method from many starts.",
            describe_return(patch.map, error, what),
            describe_verdicts(verdicts),
        ]
    else:
        sentences = ["Newton's method found none from many starts."]
    sentences += patch.failed_trials.describe()
    if any(verdict.kind == "semistable" for verdict in verdicts):
        sentences.append("What attracts from one side only is not called stable, even at 0.")
    if patch.totals:
        sentences.append(
            f"The model conserves {patch.totals.describe()}, so the search and the stability are "
            "for states with the same total."
        )
    sentences += describe_steps_at(patch, [(orbit, {}) for orbit in orbits])
    return " ".join(sentences)


def describe_derivatives(patch: OnePatch, state: Array, jacobian: CheckedJacobian) -> str:
    """Describe a result that is read off the Jacobian at one state `[row]`."""
    method = "Exact derivatives." if patch.map.is_exact else "Numerical derivatives."
    steps = describe_steps_at(patch, [(state[:, None], {})])
    return " ".join([method, describe_checks([jacobian]), *steps])


def describe_steps_at(patch: OnePatch, orbits: Sequence[tuple[Array, Changes]]) -> list[str]:
    """Say how near numerical steps are to the rate equations, and warn if they are coarse.

    Each orbit `[row, visit]` comes with the values of the parameters that differ from the model's.
    """
    if patch.map.is_flow:
        return _describe_limits(patch, [orbit for orbit, _ in orbits])
    if patch.discretized or not has_numerical_steps(patch.map.spec):
        return []

    def answers_of(snapshot: Snapshot) -> dict[str, Answer]:
        model_map = ModelMap(snapshot)
        answers: dict[str, Answer] = {}
        for orbit, changes in orbits:
            answers |= _answers_at(model_map.with_values(changes), orbit)
        return answers

    snapshot = patch.map.snapshot
    step_check = check_steps(snapshot, answers_of(snapshot), answers_of)
    for note in step_check.notes:
        note.warn()
    return step_check.sentences


def _describe_limits(patch: OnePatch, orbits: Sequence[Array]) -> list[str]:
    """Name what acts between the steps of a run, and so is no part of the rate equations."""
    sentences = []
    for row, population in enumerate(patch.map.spec.populations):
        threshold = population.extinction_threshold
        if not threshold and population.negative != "clip":
            continue
        limit = "extinction_threshold" if threshold else "clipping"
        sentences.append(
            f'The rate equations leave out the {limit} of "{population.name}", which can hold a '
            "run at 0. The model's own steps (discretized=True) include it."
        )
        if any(0 < density < threshold for orbit in orbits for density in orbit[row]):
            warn(
                f"{patch.caller}: a state lies under a threshold, so no run stays there. "
                f"{sentences[-1]}",
                code="threshold_ignored",
            )
    return sentences


def _answers_at(model_map: ModelMap, orbit: Array) -> dict[str, Answer]:
    """Return where an orbit's first point goes, and how fast disturbances of the orbit grow."""
    names = [population.name for population in model_map.spec.populations]
    values = {**model_map.changes, **{name: orbit[row, 0] for row, name in enumerate(names)}}
    where = " and ".join(f"{name} = {value:.6g}" for name, value in values.items())
    image = model_map(orbit[:, :1])[:, 0]
    answers = amounts(model_map.spec.variables, image, f"from {where} the next")
    with np.errstate(all="ignore"):
        monodromy = reduce(np.matmul, model_map.jacobian(orbit)[::-1])
    if np.isfinite(monodromy).all():
        radius = abs(np.linalg.eigvals(monodromy)).max()
        answers[f"the spectral radius at {where}"] = Answer.factor(radius)
    return answers
