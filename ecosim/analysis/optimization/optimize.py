"""The best choice of values or patches, with what a user needs to judge it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import require_differentiable
from ecosim.analysis.optimization.confirmation import confirm, notes_on_failed_choices
from ecosim.analysis.optimization.decision import BestPoint, Decision, ScoredPoint
from ecosim.analysis.optimization.places import PatchDecision
from ecosim.analysis.optimization.trials import Criterion, Trials
from ecosim.analysis.optimization.values import ValueDecision, ValueRanges
from ecosim.analysis.sensitivities.forward import Horizon
from ecosim.analysis.sensitivities.objectives import Objective
from ecosim.analysis.sensitivities.settling import SAME_VALUE
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import (
    ConfigurationError,
    Note,
    check_choice,
    check_count,
    plain_texts,
)
from ecosim.basics.values import Seed, as_rng
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.finer_steps import Answer, check_steps
from ecosim.model.access import model_from_snapshot
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.refuge import Refuge

# This many random choices are run, but in no more than a third of the budget. They give the search
# starts, and show the user how much the choice matters.
_RANDOM_CHOICES = 30


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(ReprMixin):
    """The best choice that `optimize` found.

    Attributes
    ----------
    choice : dict or list
        The values by their addresses, or the list of the chosen patches. A schedule is a
        `pandas.Series` by the steps of the given model.
    value : float
        The objective, from a run of `model`.
    model : Ecosystem
        A new model with that choice, whose step 0 is the present state of the given one.
    start_value : float
        The objective of the model as it was given. It is NaN if that run fails.
    random_values : pandas.Series
        The objective of choices that were drawn at random, to compare with.
    runs : int
        The runs that the search took. A pass backward for derivatives counts as one. The few that
        check the result do not count.
    converged : bool
        Whether the search reached a local optimum before its runs were used up. That is no proof
        that no choice is better.
    notes : tuple of str
        What calls for caution.
    verification : str
        How the choice was found, how many starts reached its value, and how that was checked.
    """

    # Its kind follows from `choose`, so a union would only make users' type checkers object.
    choice: Any
    value: float
    model: Ecosystem
    start_value: float
    random_values: pd.Series
    runs: int
    converged: bool
    notes: tuple[str, ...]
    verification: str = field(default="", kw_only=True)

    def __repr__(self) -> str:
        low, median, high = self.random_values.quantile([0, 0.5, 1])
        choice = self.choice
        if isinstance(choice, dict):
            choice = {key: np.round(value, 6).tolist() for key, value in choice.items()}
        return "\n".join(
            [
                f"The best of {self.runs} runs gives {self.value:.7g}: {choice!s:.300}",
                f"The model as it was gives {self.start_value:.7g}. Random choices give {low:.7g} "
                f"to {high:.7g}, with the median {median:.7g}.",
                *([self.verification] if self.verification else []),
                *self.notes,
            ]
        )


def optimize(
    model: Ecosystem,
    objective: str | Sequence[str] | Callable[[Any], Any],
    choose: Mapping[str, tuple[float, float] | Sequence[tuple[float, float]]] | Refuge,
    *,
    goal: Literal["maximize", "minimize"] = "maximize",
    patches: int | None = None,
    steps: int | None = None,
    transient: int = 0,
    max_runs: int = 1000,
    rng: Seed = 0,
) -> Optimum:
    """Find the best values of parameters, the best schedule, or the best patches for a refuge.

    Exact derivatives guide the search. Where they mislead, as in chaos, it searches without them.
    Each set of patches is judged by running it. The search goes on from new starts until three
    have reached the best value, or its runs are used up. If they suffice to run every set of
    patches, it does that instead.

    Parameters
    ----------
    model : Ecosystem
        A model without noise or agents. Each run starts from its present state. Its parameters may
        be `es.Seasonal`, and each season has an address, such as "rate.season_1".
    objective : str, list of str, or callable
        A column of the series, several to add up, or a function of the totals in NumPy.
        `totals["step"]` goes on from the model's present step.
    choose : dict or Refuge
        `{address: (low, high)}` for values. A list with one such pair for each step asks for a
        schedule. A `Refuge` asks for the best `patches` among its own to give its parameters to.
    goal : {"maximize", "minimize"}
        Whether the objective should be large or small.
    patches : int, optional
        How many patches the refuge gets. Fewer are not tried, although they may do better.
    steps : int, optional
        The length of each run. By default the objective is taken at the steady state that the
        present state leads to.
    transient : int
        The objective is averaged over the steps from `transient` + 1 to `steps`.
    max_runs : int
        The most runs that the search may take, at least 10.
    rng : int or numpy.random.Generator
        The seed of the search.

    Returns
    -------
    Optimum
        The choice, its value and its model, beside the values of the start and of random choices.

    Examples
    --------
    >>> stock = es.Ecosystem(
    ...     populations=[es.Population("fish", 1), es.Population("catch")],
    ...     rules=[es.Ricker("fish", rate=1), es.Harvest("fish", fraction=0.1, catch="catch")],
    ... )
    >>> best = es.optimize(stock, "catch", {"fraction": (0, 0.6)})
    >>> round(best.value, 5), round(best.choice["fraction"], 3)
    (0.33037, 0.433)
    """
    snapshot = require_differentiable(model, "optimize", timed=steps is not None)
    generator = as_rng(rng)
    check_choice("goal", goal, ("maximize", "minimize"))
    max_runs = check_count("max_runs", max_runs, 10)
    decision = _decision(snapshot, choose, patches, steps)
    criterion = Criterion(
        horizon=Horizon.of(snapshot, steps, transient),
        objective=Objective(objective, decision.trial_snapshot.spec.columns),
        sign=1 if goal == "maximize" else -1,
    )

    trial_map = decision.trial_map(criterion, max_runs)
    points = [decision.random_point(generator) for _ in range(min(_RANDOM_CHOICES, max_runs // 3))]
    criterion = criterion.suited_to(trial_map.with_values(decision.changes(points[0])))
    trials = Trials(trial_map, criterion, max_runs)
    random_choices = [ScoredPoint(point, trials.score(decision.changes(point))) for point in points]
    best = decision.search(trials, random_choices, generator)

    # The value that is reported comes from the very model that the user gets.
    chosen_snapshot = replace(snapshot, spec=decision.applied(best.point))
    chosen_map = criterion.map_of(chosen_snapshot)
    confirmation = confirm(criterion, chosen_map, best, generator)
    failed_maps = [
        trial_map.with_values(decision.changes(scored.point))
        for scored in random_choices
        if scored.score == -math.inf
    ]
    step_check = check_steps(
        chosen_snapshot,
        {"the value of this choice": Answer.amount(confirmation.value)},
        lambda finer: {
            "the value of this choice": Answer.amount(criterion.value(criterion.map_of(finer)))
        },
    )
    notes = [
        *_notes_on_budget(best, trials, decision),
        *confirmation.notes,
        *notes_on_failed_choices(criterion, failed_maps, confirmation.value),
        *step_check.notes,
    ]
    for note in notes:
        note.warn()
    sentences = [
        _describe_search(best, trials),
        confirmation.sentence,
        *step_check.sentences,
    ]
    if trials.failures:
        sentences.append(f"The choices of {trials.failures} runs gave no value, and were left out.")
    if isinstance(decision, ValueDecision) and not trials.is_flat:
        arbitrary = decision.arbitrary_values(
            best.point, lambda changes: criterion.value(trial_map.with_values(changes))
        )
        if arbitrary:
            sentences.append(f"A lower value does as well for {', '.join(arbitrary)}.")
    start_value = criterion.value(criterion.map_of(snapshot))
    if criterion.sign * (start_value - confirmation.value) > SAME_VALUE * abs(start_value):
        sentences.append("The model as it was does better than this choice.")
    has_schedule = isinstance(decision, ValueDecision) and decision.has_schedule
    if snapshot.step and (criterion.objective.reads_step or has_schedule):
        sentences.append(
            f"The chosen model starts at step 0, so its step k is step k + {snapshot.step} of the "
            "objective and of any schedule."
        )
    return Optimum(
        choice=decision.user_choice(best.point),
        value=confirmation.value,
        model=model_from_snapshot(chosen_snapshot),
        start_value=start_value,
        random_values=_objective_values(random_choices, criterion.sign),
        runs=trials.runs,
        converged=best.converged,
        notes=plain_texts(notes),
        verification=" ".join(sentences),
    )


def _decision(
    snapshot: Snapshot,
    choose: Mapping[str, ValueRanges] | Refuge,
    patches: int | None,
    steps: int | None,
) -> Decision:
    """Return the kind of decision that the user's arguments ask for."""
    if isinstance(choose, Refuge):
        return PatchDecision(snapshot, choose, patches)
    if isinstance(choose, Mapping) and choose and patches is None:
        return ValueDecision(snapshot, choose, steps)
    raise ConfigurationError(
        "optimize: choose must be {address: (low, high)}, or a Refuge together with patches=."
    )


def _objective_values(choices: list[ScoredPoint], sign: int) -> pd.Series:
    """Turn scores back into values of the objective, with NaN for a failed run."""
    scores = np.array([scored.score for scored in choices])
    return pd.Series(np.where(scores > -math.inf, sign * scores, np.nan), name="value")


def _describe_search(best: BestPoint, trials: Trials) -> str:
    if trials.is_flat:
        return "Every choice that could be run gave this value, so the one shown is arbitrary."
    if best.starts is None:
        return f"Found by {best.method}."
    if not best.starts:
        return f"Found by {best.method}, without a second start to compare with."
    starts = "1 start" if best.starts == 1 else f"{best.starts} starts"
    return (
        f"Found by {best.method}. {best.agreeing} of {starts} reached this value. It may still be "
        "a local optimum."
    )


def _notes_on_budget(best: BestPoint, trials: Trials, decision: Decision) -> list[Note]:
    """Warn if the runs ended on the way up, or while each start still led somewhere else."""
    # Among sets of patches that is usual, since many are local optima of nearly the same value.
    is_lone = isinstance(decision, ValueDecision) and best.agreeing <= 1 < (best.starts or 0)
    if best.converged and (trials.runs_left or not is_lone):
        return []
    text = f"The search used all its {trials.runs} runs"
    if best.converged:
        text += f", and the others of its {best.starts} starts ended at worse values"
    return [Note(f"{text}. With a larger max_runs, it may find a better choice.", "out_of_runs")]
