"""The steady state of a whole landscape, and its stability."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import require_differentiable
from ecosim.analysis.equilibrium.landscape_search import find_steady_state, local_residual
from ecosim.analysis.equilibrium.landscape_settling import (
    colonized_steady_state,
    distance_after_a_run,
    end_of_run,
    lies_on_a_continuum,
    lies_on_a_line,
    loss_in_a_run,
    rests_on_traces,
)
from ecosim.analysis.equilibrium.landscape_spectrum import (
    NEAR_ONE,
    LandscapeStability,
    landscape_stability,
)
from ecosim.analysis.equilibrium.rounded_rules import rounding_note, rounds_around
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import ConfigurationError, Note, SimulationError, check_count, plain_texts
from ecosim.basics.values import Array, read_only
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals, no_totals
from ecosim.dynamics.finer_steps import Answer, amounts, check_steps
from ecosim.dynamics.fixed_point_check import describe_return, return_error, return_tolerance
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.access import model_from_snapshot
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.arnoldi import LARGEST_DENSE_SIZE
from ecosim.stepper.failures import series_totals

# The default number of eigenvalues: enough to show what follows the leading one or pair.
_USUAL_COUNT = 6
# Above this many densities the default is one, because the leading eigenvalues are crowded and each
# further one is costly.
_LARGE_STATE = 50_000
# Totals are confirmed with each density lowered to at least this share: far from steady, and yet
# among ordinary densities.
_LEAST_SHARE = 0.5

_ONE_OF_MANY = Note(
    "This is one of a continuum of steady states, and a run from the present state does not come "
    "to rest on any of them. So other densities would do as well. If a population only adds up, as "
    "a running total does, leave it out of the model.",
    "not_settled",
)
_FED_BY_TRACES = Note(
    "This state lasts only while densities that are all but 0 feed it from upstream. Without them "
    "it is washed away, so it is probably no true steady state. Run the model to see what it does.",
    "check_failed",
)


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(ReprMixin):
    """A state of a whole landscape that does not change, as `steady_state` returns it.

    Attributes
    ----------
    totals : pandas.Series
        The total of each population, overall and in each refuge.
    stable : bool or None
        Whether small disturbances fade. It is None if the eigenvalues do not decide. If the model
        conserves totals, this and the eigenvalues are about disturbances that keep them.
    spectral_radius : float
        The largest modulus of an eigenvalue. The state is stable if this is under 1.
    eigenvalues : numpy.ndarray
        The leading eigenvalues, largest first. Each is the factor by which a disturbance of the
        shape of its `eigenvector` grows in a step, or with seasons in a whole period. One that
        repeats, as on a symmetric landscape, may be listed fewer times than it occurs.
    error : float
        An estimate of the numerical error of `spectral_radius`.
    notes : tuple of str
        What calls for caution.
    verification : str
        How the state and its stability were found and checked.
    """

    totals: pd.Series
    stable: bool | None
    spectral_radius: float
    eigenvalues: Array
    error: float
    notes: tuple[str, ...]
    # Pickles hold these two names.
    #: The model in this state.
    _at: Snapshot
    #: The eigenvectors, as `[index, row, patch]`.
    _vectors: Array
    verification: str = field(default="", kw_only=True)

    @cached_property
    def model(self) -> Ecosystem:
        """A new model that starts in this state."""
        return model_from_snapshot(self._at)

    def density(self, population: str) -> Array:
        """The density of a population in each patch.

        Parameters
        ----------
        population : str
            Its name.

        Returns
        -------
        numpy.ndarray
            A map in the shape of the landscape.
        """
        spec = self._at.spec
        return self._at.state[spec.row(population, "density")].reshape(spec.landscape.shape)

    def eigenvector(self, population: str, index: int = 0) -> Array:
        """A population's part of an eigenvector: where that disturbance is large.

        Parameters
        ----------
        population : str
            Its name.
        index : int
            The position of the eigenvalue in `eigenvalues`.

        Returns
        -------
        numpy.ndarray
            A map, which is complex if the eigenvalue is. Over all populations, the largest entry
            is 1.
        """
        if check_count("index", index) >= len(self._vectors):
            raise ConfigurationError(
                f"There are {len(self._vectors)} eigenvector(s), counted from 0. For more, give "
                "steady_state a larger count."
            )
        spec = self._at.spec
        vector = self._vectors[index]
        part = vector[spec.row(population, "eigenvector")] / abs(vector).max()
        if not self.eigenvalues[index].imag:
            part = part.real
        return part.reshape(spec.landscape.shape)

    def __repr__(self) -> str:
        word = {True: "A stable", False: "An unstable", None: "A neutral or undecided"}[self.stable]
        verdict = f"{word} steady state, with spectral radius {self.spectral_radius:.7g}."
        totals = ", ".join(f"{name} {total:.7g}" for name, total in self.totals.items())
        lines = [verdict, f"Totals: {totals}.", self.verification, *self.notes]
        return "\n".join(filter(None, lines))


def steady_state(model: Ecosystem, *, count: int | None = None) -> SteadyState:
    """Find an equilibrium of a whole landscape near its present state, stable or not.

    If none is near, this finds the one that the present state leads to, or circles around. With
    seasons, it is the state that returns after each whole period. Rate equations are judged by the
    steps that the model really takes.

    Totals that the model conserves keep their present values. If the steady states form a continuum
    even so, the result is the one that a run leads to. Plain steps of the model check both the
    state and its stability.

    Parameters
    ----------
    model : Ecosystem
        A model without noise or agents, on any landscape.
    count : int, optional
        How many leading eigenvalues to find. The default is 6, or 1 above 50,000 densities.

    Returns
    -------
    SteadyState
        The densities, the verdict, and the eigenvalues with their shapes.

    Raises
    ------
    SimulationError
        If the search does not converge.

    Examples
    --------
    >>> model = es.catalog.ricker(1.5, 10, landscape=es.Lattice((5, 5)), dispersal=0.2)
    >>> found = es.analysis.steady_state(model)
    >>> found.stable, round(found.spectral_radius, 6)
    (True, 0.5)
    """
    snapshot = require_differentiable(model, "steady_state")
    model_map = ModelMap(snapshot)
    if count is not None:
        count = check_count("count", count, 1)

    outcome = checked_steady_state(model_map, count)
    state = outcome.state
    verdict = outcome.verdict
    notes = (outcome.doubt, *verdict.notes) if outcome.doubt else verdict.notes
    if not notes and rounds_around(model_map, state):
        notes = (rounding_note("steady_state"),)
    at = replace(snapshot, state=read_only(state.reshape(snapshot.state.shape).copy()))
    step_check = check_steps(
        at,
        _answers(at, outcome),
        lambda finer: _answers(finer, checked_steady_state(ModelMap(finer), count=1)),
    )
    notes = (*notes, *step_check.notes)
    for note in notes:
        note.warn()
    spec = snapshot.spec
    return SteadyState(
        totals=pd.Series(series_totals(spec, state, snapshot.step), spec.columns),
        stable=verdict.stable,
        spectral_radius=verdict.spectral_radius,
        eigenvalues=verdict.eigenpairs.values,
        error=verdict.error,
        notes=plain_texts(notes),
        _at=at,
        _vectors=verdict.eigenpairs.vectors,
        verification=" ".join([_verification(model_map, outcome), *step_check.sentences]),
    )


def _answers(snapshot: Snapshot, outcome: CheckedSteadyState) -> dict[str, Answer]:
    return {
        "the spectral radius": Answer.factor(outcome.verdict.spectral_radius),
        **amounts(snapshot.spec.variables, outcome.state.sum(axis=1), "the total of"),
    }


@dataclass(frozen=True)
class CheckedSteadyState:
    """A steady state `[row, patch]`, how it was found, and the check that it has failed, if any."""

    state: Array
    totals: ConservedTotals
    verdict: LandscapeStability
    doubt: Note | None = None
    #: Whether a run has found it, and not Newton's method.
    is_end_of_run: bool = False


def checked_steady_state(model_map: ModelMap, count: int | None = None) -> CheckedSteadyState:
    """The result of Newton's method if it passes the checks, and else the end of a run.

    This is the search of `steady_state`, for all analyses that must take the same state.
    """
    if count is None:
        count = 1 if model_map.start.size > _LARGE_STATE else _USUAL_COUNT
    totals = conserved_totals(model_map)
    try:
        outcome = _by_newton(model_map, count, totals)
    except SimulationError:
        # A run lasts longer than those of the search, and assumes no totals.
        fallback = _by_running(model_map, count, totals)
        if fallback is None:
            raise
        return fallback
    if outcome.doubt is None:
        return outcome
    return _by_running(model_map, count, outcome.totals) or outcome


def _by_newton(model_map: ModelMap, count: int, totals: ConservedTotals) -> CheckedSteadyState:
    state = find_steady_state(model_map, model_map.start, totals=totals)
    if totals and not _are_conserved_around(state, totals):
        # Near the start, a very rare population can leave the others' totals all but unchanged.
        totals = _totals_around(model_map, state)
        state = find_steady_state(model_map, model_map.start, totals=totals)
    verdict = landscape_stability(model_map, state, count, totals)
    colonized = None if verdict.stable else colonized_steady_state(model_map, state, totals)
    if colonized is not None:
        state = colonized
        verdict = landscape_stability(model_map, state, count, totals)
    doubt = _failed_check(model_map, state, totals, verdict)
    return CheckedSteadyState(state, totals, verdict, doubt)


def _by_running(
    model_map: ModelMap, count: int, totals: ConservedTotals
) -> CheckedSteadyState | None:
    end = end_of_run(model_map, model_map.start)
    if end is None:
        return None
    if totals.drift(end) > return_tolerance(model_map):
        totals = _totals_around(model_map, end) if end.any() else no_totals(model_map)
    verdict = landscape_stability(model_map, end, count, totals)
    return CheckedSteadyState(end, totals, verdict, is_end_of_run=True)


def _totals_around(model_map: ModelMap, state: Array) -> ConservedTotals:
    """The totals that are conserved around a state, with the values of the model's start."""
    return replace(conserved_totals(model_map, state), start=model_map.start)


def _are_conserved_around(state: Array, totals: ConservedTotals) -> bool:
    shares = np.random.default_rng(0).uniform(_LEAST_SHARE, 1, (1, *state.shape))
    return totals.are_conserved_at(shares * state)


def _failed_check(
    model_map: ModelMap, state: Array, totals: ConservedTotals, verdict: LandscapeStability
) -> Note | None:
    """A note on the first check that the result of Newton's method fails, if any."""
    tolerance = return_tolerance(model_map)
    error = return_error(model_map, state)
    if error <= tolerance:
        error = local_residual(model_map, state)
    if error > tolerance:
        return _not_at_rest(f"A step of the model changes this state by {error:.1g} of its size.")

    drift = totals.drift(state)
    if drift > tolerance:
        return _not_at_rest(
            f"The model conserves {totals.describe()}, but this state differs from that by "
            f"{drift:.1g} of its size."
        )
    # No run leads to an unstable state, so what a run loses does not matter there.
    loss = loss_in_a_run(model_map, totals) if totals and verdict.stable is not False else 0
    if loss > tolerance:
        return _not_at_rest(
            f"This state keeps {totals.describe()}, but a run changes that by {loss:.1g} of its "
            "size."
        )

    if _is_one_of_many(model_map, state, totals, verdict):
        return _ONE_OF_MANY
    if verdict.stable and rests_on_traces(model_map, state):
        return _FED_BY_TRACES
    return None


def _not_at_rest(fault: str) -> Note:
    return Note(f"{fault} A run does not come to rest either. Try another start.", "check_failed")


def _is_one_of_many(
    model_map: ModelMap, state: Array, totals: ConservedTotals, verdict: LandscapeStability
) -> bool:
    """Whether the state lies on a continuum, as it does if something is conserved but no total."""
    neutral_directions = verdict.neutral_directions
    if any(lies_on_a_line(model_map, state, direction, totals) for direction in neutral_directions):
        return True
    # The eigenvalue of 1 may also come after those that were found.
    may_be_hidden = abs(verdict.eigenpairs.values[-1]) > 1 - NEAR_ONE
    if len(neutral_directions) or may_be_hidden:
        return lies_on_a_continuum(model_map, state, totals)
    return False


def _verification(model_map: ModelMap, outcome: CheckedSteadyState) -> str:
    totals = outcome.totals
    method = (
        "running the model until it came to rest" if outcome.is_end_of_run else "Newton's method"
    )
    sentences = [
        f"Found by {method}.",
        describe_return(model_map, return_error(model_map, outcome.state)),
    ]
    if totals and totals.drift(outcome.state) <= return_tolerance(model_map):
        sentences.append(f"It keeps the start's {totals.describe()}.")
    sentences.append(outcome.verdict.verification)
    if len(outcome.verdict.eigenpairs.values) > 1 and outcome.state.size > LARGEST_DENSE_SIZE:
        sentences.append("An eigenvalue that repeats may be listed only once.")
    if outcome.verdict.stable and not outcome.is_end_of_run:
        sentences += _unless_reached(model_map, outcome.state)
    return " ".join(sentences)


def _unless_reached(model_map: ModelMap, state: Array) -> list[str]:
    """A sentence if a run from the start does not come near a stable state."""
    distance, periods = distance_after_a_run(model_map, state)
    if not distance:
        return []
    if np.isinf(distance):
        return ["A run from the present state does not lead there, but fails."]
    return [
        f"A run from the present state still differs from it by {distance:.0%} after "
        f"{periods * model_map.period} steps, so it goes elsewhere or is slow to arrive."
    ]
