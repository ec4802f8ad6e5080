"""The states at which a search has found that a rule, which is not traced, gives no result.

Mostly its equations have no value there, as with the root of a negative number, and nothing is
lost. But if it calls a solver that gives up, an equilibrium may lie among those states.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.common.scales import StateScales
from ecosim.basics.errors import is_numerical, warn
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap

# Searches try absurd densities too. A failure counts up to this multiple of the typical or the
# present density, whichever is higher.
_WITHIN_REACH = 1e3
# This many failures are repeated to see their errors, and as many runs are tried for leading to
# one. Each is a call from Python.
_EXAMINED = 50
# Those runs have this many steps, which bring most of them near to where the model goes.
_STEPS = 20


class FailedTrials:
    """A record of the feasible states at which the map of one patch has given NaN."""

    def __init__(self, model_map: ModelMap, scales: StateScales) -> None:
        self._map = model_map
        self._scales = scales
        self._is_recording = model_map.calls_rules
        self._batches: list[Array] = []

    def note(self, states: Array, results: Array) -> None:
        """Record those of `states[row, point]` whose results are NaN."""
        if not self._is_recording:
            return
        failed = self._within_reach(states[:, np.isnan(results).any(axis=0)])
        if failed.size:
            self._batches.append(failed)

    def describe(self) -> list[str]:
        """Return a sentence for a result's `verification`, if there were failures."""
        if not self._batches:
            return []
        nearest = self._named(self._nearest_failures()[:, 0])
        return [f"None can be found where the model gives no result, as at {nearest}."]

    def warn(self) -> bool:
        """Warn if the failures may hide a state that the search is for, and tell if so."""
        if not self._batches:
            return False
        failure = self._failure_of_a_solver() or self._failure_in_a_run()
        if failure is None:
            return False
        state, error = failure
        warn(
            f"The search may be incomplete: the model cannot be evaluated at {self._named(state)}, "
            f"where a rule raises {error!r}. If it calls a solver, give that a wider bracket or "
            "more iterations.",
            code="incomplete_equilibria",
        )
        return True

    def _failure_of_a_solver(self) -> tuple[Array, Exception] | None:
        for state in self._nearest_failures().T:
            error = self._map.error_at(state)
            if error is not None and not is_numerical(error):
                return state, error
        return None

    def _failure_in_a_run(self) -> tuple[Array, Exception] | None:
        """Return a state to which a run leads, and at which a rule raises a ValueError.

        A bracket that is too narrow raises the same as a number outside the domain of the
        equations. But sound equations do not lead out of their domain.
        """
        if self._map.is_flow:
            return None
        starts = self._scales.sample(_EXAMINED, np.random.default_rng(0))
        states = self._within_reach(np.hstack([self._map.start, starts]))
        images = self._map(states)
        # A rule that works at none of the starts has a mistake, and no domain.
        if np.isnan(images).any(axis=0).all() and (error := self._map.error_at(states[:, 0])):
            return states[:, 0], error
        for _ in range(_STEPS):
            states = self._within_reach(images)
            images = self._map(states)
            for state in states[:, np.isnan(images).any(axis=0)].T:
                error = self._map.error_at(state)
                if isinstance(error, ValueError):
                    return state, error
        return None

    def _within_reach(self, states: Array) -> Array:
        """Return the feasible ones of `states[row, point]` that are not absurdly high."""
        highest = _WITHIN_REACH * self._usual_sizes()
        lowest = np.where(self._map.signed[:, None], -highest, 0)
        return states[:, ((states >= lowest) & (states <= highest)).all(axis=0)]

    def _nearest_failures(self) -> Array:
        """Return `[row, point]`: the failures that are nearest to the present state."""
        states = np.hstack(self._batches)
        distances = (abs(states - self._map.start) / self._usual_sizes()).sum(axis=0)
        return states[:, np.argsort(distances)[:_EXAMINED]]

    def _usual_sizes(self) -> Array:
        return np.asarray(np.maximum(self._scales.typical[:, None], abs(self._map.start)))

    def _named(self, state: Array) -> str:
        return ", ".join(map("{} = {:.5g}".format, self._map.spec.variables, state))
