"""How an objective changes with each parameter, as a whole and in each patch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import require_differentiable
from ecosim.analysis.sensitivities.adjoint import (
    ObjectiveGradient,
    differentiate,
    differentiate_approach,
)
from ecosim.analysis.sensitivities.differences import Neighborhood
from ecosim.analysis.sensitivities.doubts import CHAOTIC, doubt_about
from ecosim.analysis.sensitivities.findings import describe_check, notes_on_check
from ecosim.analysis.sensitivities.forward import Horizon, ObjectiveRun, run_objective
from ecosim.analysis.sensitivities.gradient_check import check_gradient
from ecosim.analysis.sensitivities.jumps import note_on_jumps
from ecosim.analysis.sensitivities.objectives import Objective
from ecosim.analysis.sensitivities.perturbations import (
    Perturbations,
    affordable_runs,
    rows_of_start,
)
from ecosim.analysis.sensitivities.pickles import from_second_release, run_as_data, run_from_data
from ecosim.analysis.sensitivities.settling import check_by_run, note_on_time
from ecosim.analysis.sensitivities.steady import SteadyMethod, run_at_steady_state
from ecosim.analysis.sensitivities.table import TableRows, differentiable_inputs
from ecosim.basics.errors import ConfigurationError, Note
from ecosim.basics.values import Array, read_only
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.finer_steps import Answer, check_steps, has_numerical_steps
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.access import model_from_snapshot
from ecosim.model.ecosystem import Ecosystem

# Up to this many densities times steps, the table costs next to nothing. It is then made at once,
# so that its warnings come with the call of `sensitivity`.
_SMALL_JOB = 2 * 10**6
# A smaller change of an elasticity shows in no table with two decimals.
_LEAST_ELASTICITY = 0.002
# Only an infinite slope gives a derivative of this many times the objective's size.
_INFINITE = 1e100
# The table's entries at a bound are checked in up to this many groups, so in most models singly.
_BOUND_GROUPS = 8


class Sensitivity:
    """The derivatives of an objective, as `sensitivity` returns them.

    On a large landscape, `table` and each `map` are computed when you first ask for them.

    Attributes
    ----------
    value : float
        The objective itself.
    objective : str
        Its name.
    """

    def __init__(
        self, target: ObjectiveRun, method: SteadyMethod = SteadyMethod.SEARCH_NEARBY
    ) -> None:
        self.value = target.value
        self.objective = target.name
        self._run = target
        self._model_map = target.model_map
        #: The maps that have been computed, flat and by the address of a rule's parameter.
        self._maps: dict[str, Array] = {}
        self._notes: list[str] = []
        #: The sentences of `verification`.
        self._checks: list[str] = []
        #: How a steady state is found again after a change, as far as its stability tells.
        self._method = method

    @cached_property
    def model(self) -> Ecosystem:
        """A copy of the model, as it stood when the derivatives were taken."""
        return model_from_snapshot(self._model_map.snapshot)

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the derivatives may mislead. It is empty if they are sound."""
        if not self._maps:
            # Doubts show only in a pass backward, so one must have been made.
            _ = self.table
        return tuple(self._notes)

    @property
    def verification(self) -> str:
        """How the table and the maps so far were found and checked."""
        if not self._maps:
            _ = self.table
        return " ".join(self._checks)

    @cached_property
    def table(self) -> pd.DataFrame:
        """By address, the `derivative` and the `elasticity`, which is in percent per percent.

        For a parameter that differs among patches or steps, the derivative is for adding the same
        amount to each value. A rule's parameter does not count where a refuge overrides it. The
        row `"<population>.initial"` is for the present density, from which the run starts. A steady
        state has these rows only if it depends on the start, as it does with a conserved total.

        At 0, at a bound and at a kink, the derivative is one-sided: for a rise, if one is possible.
        """
        inputs = differentiable_inputs(self._model_map.spec)
        addresses = self._model_map.spec.addresses
        # One warning for each rule is enough.
        by_rule = {name.removesuffix(addresses.entries[name].key): name for name in inputs[::-1]}
        for address in by_rule.values():
            addresses.warn_of_stale_values(address)
        gradient = self._differentiate(inputs=inputs)
        perturbations = self._perturbations(gradient)
        rows = TableRows(
            self._model_map, inputs, gradient, perturbations, self._remembers_start(gradient)
        )
        self._mention_zeros(perturbations, inputs)
        slopes = self._checked(
            "the table",
            rows.claimed,
            perturbations.along(rows.directions),
            lambda position: rows.directions[position].name,
            bound_groups=_BOUND_GROUPS,
        )
        return rows.frame(slopes, self.value)

    def map(self, address: str) -> Array:
        """The derivative by a parameter's value in each patch on its own.

        Parameters
        ----------
        address : str
            A rule's parameter, whose map includes the patches of refuges. Or a refuge's parameter,
            or `"<population>.initial"`.

        Returns
        -------
        numpy.ndarray
            A map in the shape of the landscape. It is 0 where there is no habitat.
        """
        spec = self._model_map.spec
        full_address = spec.addresses.resolve(address, "map")
        entry = spec.addresses.entries[full_address]
        # A setting, such as a kernel's distance, shapes the program and is none of its inputs.
        is_setting = entry.field.is_setting and not entry.start_of
        if entry.part_of or entry.field.whole or is_setting:
            raise ConfigurationError(f'map: "{address}" has no derivative in each patch.')
        # A refuge's map is a part of the map of the parameter that it overrides.
        key = entry.target or full_address
        if key not in self._maps:
            self._maps[key] = self._flat_map(key, entry.start_of)
        derivatives = self._maps[key].reshape(spec.landscape.shape)
        if entry.refuge:
            derivatives = np.where(entry.refuge.mask, derivatives, 0)
        return read_only(derivatives)

    def _flat_map(self, address: str, start_of: str | None) -> Array:
        """Return the checked derivatives by a rule's parameter, or by a population's start."""
        if start_of:
            gradient = self._differentiate()
            claimed = gradient.by_start[rows_of_start(self._model_map, start_of)].sum(axis=0)
            if not self._remembers_start(gradient):
                self._add_check("The steady state does not change with a slightly other start.")
                return np.asarray(claimed)
        else:
            gradient = self._differentiate(per_patch=[address])
            claimed = gradient.per_patch[0]
        patch_index = self._model_map.spec.patch_index
        perturbations = self._perturbations(gradient)
        self._mention_zeros(perturbations, [address])
        return self._checked(
            f'the map of "{address}"',
            claimed,
            perturbations.by_patch(address),
            lambda position: f"patch {patch_index.label(position)!r}",
        )

    def _differentiate(
        self, *, inputs: Sequence[str] = (), per_patch: Sequence[str] = ()
    ) -> ObjectiveGradient:
        """Make a pass backward, and note any doubt that it raises."""
        if self._method is SteadyMethod.RUN_FROM_START:
            gradient = differentiate_approach(self._run, inputs=inputs, per_patch=per_patch)
        else:
            gradient = differentiate(self._run, inputs=inputs, per_patch=per_patch)
        doubt = doubt_about(self._run, gradient)
        if doubt:
            self._add_note(doubt)
        if gradient.totals:
            self._add_check(f"The steady state keeps {gradient.totals.describe()} from the start.")
        return gradient

    def _remembers_start(self, gradient: ObjectiveGradient) -> bool:
        """Tell whether the objective may depend on the start, as that of a run does."""
        if not self._run.horizon.is_steady or self._method is not SteadyMethod.SEARCH_NEARBY:
            return True
        return bool(gradient.totals) or bool(np.isnan(gradient.by_start).any())

    def _perturbations(self, gradient: ObjectiveGradient) -> Perturbations:
        method = self._method
        is_nearby = self._run.horizon.is_steady and method is SteadyMethod.SEARCH_NEARBY
        if is_nearby and self._remembers_start(gradient):
            method = SteadyMethod.SEARCH_FROM_START
        return Perturbations(self._run, gradient.totals, method)

    def _mention_zeros(self, perturbations: Perturbations, addresses: list[str]) -> None:
        for address in filter(perturbations.holds_zeros, addresses):
            self._add_check(
                f'Where "{address}" is 0 it stays 0, so the effect of a rise there is left out.'
            )

    def _checked(
        self,
        what: str,
        claimed: Array,
        around: Neighborhood,
        name_of: Callable[[int], str],
        *,
        bound_groups: int = 1,
    ) -> Array:
        """Return the derivatives after their check and repair, and note what that has found."""
        is_infinite = abs(claimed) > _INFINITE * max(self._run.size, 1)
        claimed = np.where(is_infinite, np.copysign(np.inf, claimed), claimed)
        if CHAOTIC in self._notes:
            self._add_check("Found by the adjoint method, and not checked, as nearby runs diverge.")
            return claimed
        most_runs = affordable_runs(self._run)
        check = check_gradient(around, claimed, most_runs=most_runs, bound_groups=bound_groups)
        self._add_check(describe_check(what, check, name_of))
        for note in notes_on_check(what, check, name_of):
            self._add_note(note)
        if not (around.is_smooth or around.is_searched):
            self._look_for_jumps(what, around, check.gradient, name_of)
        return check.gradient + 0.0

    def _look_for_jumps(
        self, what: str, around: Neighborhood, gradient: Array, name_of: Callable[[int], str]
    ) -> None:
        """Note jumps near the run. That takes dozens of runs, so a large job only gets a caveat."""
        if self._run.horizon.steps * self._run.start.size > _SMALL_JOB:
            self._add_check("If the model jumps at thresholds, these hold only between the jumps.")
        elif note := note_on_jumps(what, around, gradient, name_of):
            # The derivatives are exact all the same, so this is no warning.
            self._notes.append(note)

    def _add_check(self, sentence: str) -> None:
        if sentence not in self._checks:
            self._checks.append(sentence)

    def _add_note(self, note: Note) -> None:
        """Keep a note and give it as a warning, unless that has been done before."""
        if note not in self._notes:
            self._notes.append(str(note))
            note.warn()

    def _headline(self) -> str:
        horizon = self._run.horizon
        if horizon.is_steady:
            when = "at the steady state"
        else:
            when = f"over steps {horizon.transient + 1} to {horizon.steps} from now"
        return f"The mean of {self.objective} {when} is {self.value:.7g}."

    def _footer(self) -> list[str]:
        """Return the lines under the table. An old pickle has no verification."""
        return [line for line in (self.verification, *self.notes) if line]

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.6g}".format)
        return "\n".join([self._headline(), table, *self._footer()])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.6g}".format)
        footer = "".join(f"<p>{escape(line)}</p>" for line in self._footer())
        return f"<p>{escape(self._headline())}</p>{table}{footer}"

    def __getstate__(self) -> dict[str, Any]:
        """Return the model and plain data, so that the private classes are free to change."""
        return {
            **run_as_data(self._run),
            "maps": self._maps,
            "notes": self._notes,
            "checks": self._checks,
            "method": self._method.value,
            "cached": {name: vars(self)[name] for name in ("table", "model") if name in vars(self)},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            state = from_second_release(state)
        method = SteadyMethod(state.get("method", SteadyMethod.SEARCH_NEARBY.value))
        Sensitivity.__init__(self, run_from_data(state), method)
        self._maps = state["maps"]
        self._notes = state["notes"]
        self._checks = state.get("checks", [])
        vars(self).update(state["cached"])


def sensitivity(
    model: Ecosystem,
    objective: str | Sequence[str] | Callable[[Any], Any],
    *,
    steps: int | None = None,
    transient: int = 0,
) -> Sensitivity:
    """Find how an objective changes with every parameter, in every patch.

    One pass backward through the run gives the exact derivatives for all patches at once. A finite
    difference of the model checks them, and replaces any that are wrong. It warns at a kink or a
    jump, and if the run is chaotic, because derivatives then say nothing about the long run.

    Parameters
    ----------
    model : Ecosystem
        A model without noise or agents. The run starts from its present state. Its parameters may
        be `es.Seasonal`.
    objective : str, list of str, or callable
        A column of the series, several to add up, or a function of the totals in NumPy, such as
        `lambda totals: totals["host"] / totals["wasp"]`. `totals["step"]` is the step.
    steps : int, optional
        The length of the run. By default the objective is taken at the steady state.
    transient : int
        The objective is averaged over the steps from `transient` + 1 to `steps`.

    Returns
    -------
    Sensitivity
        With the objective's `value`, a `table` by address, and `map(address)` by patch.

    Examples
    --------
    >>> model = es.catalog.beverton_holt(2, 10, landscape=es.Lattice((3, 3)))
    >>> effects = es.analysis.sensitivity(model, "n")
    >>> float(effects.table.derivative["beverton_holt.capacity"].round(6))
    9.0
    """
    snapshot = require_differentiable(model, "sensitivity", timed=steps is not None)
    horizon = Horizon.of(snapshot, steps, transient)
    traced = Objective(objective, snapshot.spec.columns)
    result = _sensitivity(snapshot, traced, horizon)
    has_table = horizon.steps * snapshot.state.size <= _SMALL_JOB
    if has_table:
        _ = result.table
    if has_numerical_steps(snapshot.spec):
        step_check = check_steps(
            snapshot,
            _answers(result, has_table=has_table),
            lambda finer: _answers(_sensitivity(finer, traced, horizon), has_table=has_table),
        )
        for sentence in step_check.sentences:
            result._add_check(sentence)
        for note in step_check.notes:
            result._add_note(note)
    return result


def _answers(result: Sensitivity, *, has_table: bool) -> dict[str, Answer]:
    answers = {"the objective": Answer.amount(result.value)}
    if has_table:
        for address, elasticity in result.table["elasticity"].items():
            answers[f'the elasticity to "{address}"'] = Answer.amount(elasticity, _LEAST_ELASTICITY)
    return answers


def _sensitivity(snapshot: Snapshot, traced: Objective, horizon: Horizon) -> Sensitivity:
    model_map = ModelMap(snapshot, columns=traced.columns, steps=horizon.run_length)
    if horizon.is_steady:
        run, method, doubt = run_at_steady_state(model_map, traced, horizon)
        result = Sensitivity(run, method)
        if not doubt and method is not SteadyMethod.RUN_FROM_START:
            stable = True if method is SteadyMethod.SEARCH_NEARBY else None
            sentence, doubt = check_by_run(run, stable)
            result._add_check(sentence)
        for note in filter(None, [doubt, note_on_time(run)]):
            result._add_note(note)
    else:
        result = Sensitivity(run_objective(model_map, traced, horizon, model_map.start))
    return result
