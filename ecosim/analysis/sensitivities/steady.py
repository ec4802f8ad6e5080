"""The steady state at which a sensitivity is taken, and where it moves after a small change."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum

import numpy as np

from ecosim.analysis.equilibrium.landscape_search import find_steady_state, newton_steady_state
from ecosim.analysis.equilibrium.landscape_settling import end_of_run
from ecosim.analysis.equilibrium.steady_state import checked_steady_state
from ecosim.analysis.sensitivities.forward import Horizon, ObjectiveRun, run_objective
from ecosim.analysis.sensitivities.objectives import Objective
from ecosim.analysis.sensitivities.settling import note_on_stability
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.model_map import ModelMap


class SteadyMethod(Enum):
    """How a steady state is found again after a change. Pickles hold the values."""

    #: By Newton's method from where it was, which is the quickest.
    SEARCH_NEARBY = "search nearby"
    #: By a search from the model's start, on whose conserved totals it may depend.
    SEARCH_FROM_START = "search from the start"
    #: By a run from the model's start, since it is one of a continuum.
    RUN_FROM_START = "run from the start"


def run_at_steady_state(
    model_map: ModelMap, objective: Objective, horizon: Horizon
) -> tuple[ObjectiveRun, SteadyMethod, Note | None]:
    """Take the objective at the state that `steady_state` gives, with any doubt about that."""
    try:
        steady = checked_steady_state(model_map, count=1)
    except SimulationError as error:
        if error.kind == "convergence":
            raise
        # A state with an infinite slope has no eigenvalues, but most of its derivatives exist.
        state = find_steady_state(model_map, model_map.start)
        run = run_objective(model_map, objective, horizon, state)
        return run, SteadyMethod.SEARCH_FROM_START, note_on_stability(model_map, state, None)

    run = run_objective(model_map, objective, horizon, steady.state, steady.totals)
    stable = steady.verdict.stable
    if steady.is_end_of_run:
        # A run has come to rest here, which settles what the eigenvalues may leave open.
        note = note_on_stability(model_map, steady.state, stable is not False)
        return run, SteadyMethod.RUN_FROM_START, note
    method = SteadyMethod.SEARCH_FROM_START if stable is None else SteadyMethod.SEARCH_NEARBY
    return run, method, steady.doubt or note_on_stability(model_map, steady.state, stable)


def steady_state_after_change(
    changed_map: ModelMap,
    start: Array,
    old_state: Array,
    totals: ConservedTotals | None,
    method: SteadyMethod,
) -> Array | None:
    """Return the steady state of a slightly changed model, or None if there is none nearby.

    The `old_state` was steady before the change, and conserved the `totals`. If a step fails with
    the changed values, this raises its `SimulationError`.
    """
    # Plain steps first bring in the populations that the change lets in. Each may be the source of
    # another, so there is a period for each.
    absent = int(np.count_nonzero(~old_state.any(axis=1)))
    guess = changed_map.run(old_state, (1 + absent) * changed_map.period)
    if totals and _leaks(totals, changed_map, old_state):
        return None
    if method is SteadyMethod.RUN_FROM_START:
        return end_of_run(changed_map, start)
    try:
        if method is SteadyMethod.SEARCH_FROM_START:
            return find_steady_state(changed_map, start)
        # Nothing was conserved before, and a small change does not close a population.
        state = newton_steady_state(changed_map, guess, totals)
        if state is None:
            return find_steady_state(changed_map, guess, settling=True, totals=totals)
    except SimulationError:
        return None
    return state


def _leaks(totals: ConservedTotals, changed_map: ModelMap, state: Array) -> bool:
    """Tell whether the changed model drains a total from a state that has conserved it."""
    if totals.at(changed_map) is not None:
        return False
    return not replace(totals, map=changed_map).are_conserved_at(state[None])
