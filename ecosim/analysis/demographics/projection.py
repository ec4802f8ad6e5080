"""The demography of a projection matrix, after Caswell (2001)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecosim.analysis.demographics.life_cycle import LifeCycle, analyze_life_cycle
from ecosim.analysis.demographics.model_matrix import (
    LinearModel,
    counts_twice,
    doubt_about_unmarked_births,
    marked_births,
    order_of_stages,
)
from ecosim.analysis.demographics.reproduction import (
    Reproduction,
    describe_first_row,
    reproduction,
    reproduction_by_first_row,
)
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import Note, plain_texts
from ecosim.basics.values import Array
from ecosim.compiler.spec.plausibility import catches
from ecosim.dynamics.finer_steps import Answer, amounts, check_steps
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.hints import Matrix
from ecosim.parts.labels import in_order
from ecosim.parts.matrices import as_matrix, birth_shares

# An eigenvalue under this share of the dominant one is 0 but for some fifty rounding errors.
_ROUNDING = 1e-14


@dataclass(frozen=True, repr=False)
class Demography(ReprMixin):
    """What a projection matrix implies, as `demography` returns it.

    A quantity that the matrix leaves undefined is NaN.

    Attributes
    ----------
    growth_rate : float
        The dominant eigenvalue λ: the factor by which the population grows in a step, in the long
        run. For a seasonal model, it is the factor for a whole period.
    stable_stages : pandas.Series
        The stable stage distribution, which sums to 1.
    reproductive_values : pandas.Series
        The reproductive value of each stage. The first that is not 0 is 1.
    sensitivities : pandas.DataFrame
        The derivative of λ by each entry of the matrix.
    elasticities : pandas.DataFrame
        The relative change of λ per relative change of each entry. They sum to 1.
    damping_ratio : float
        λ divided by the modulus of the second eigenvalue. The larger it is, the sooner the stable
        stage distribution is reached.
    net_reproductive_rate : float
        R₀, the mean number of offspring in a lifetime.
    generation_time : float
        ln R₀ / ln λ, or its limit if λ is 1. This λ leaves out stages that never breed, such as
        males or post-reproductive females, which in a decline may outlast the others.
    irreducible : bool
        Whether each stage contributes to every other stage, sooner or later.
    primitive : bool
        Whether the matrix is irreducible and has a `period` of 1.
    period : int
        The number of eigenvalues with the modulus λ, in the part of the life cycle that sets λ. If
        it is above 1, the stage distribution keeps cycling.
    eigenvalues : numpy.ndarray
        All eigenvalues, with the largest modulus first.
    notes : tuple of str
        Why a quantity is NaN, and what was assumed. A note about R₀ and the generation time is
        also given as a warning when either of them is read.
    verification : str
        How the growth rate was checked, and which entries were assumed to be births.
    """

    growth_rate: float
    stable_stages: pd.Series
    reproductive_values: pd.Series
    sensitivities: pd.DataFrame
    elasticities: pd.DataFrame
    damping_ratio: float
    net_reproductive_rate: float
    generation_time: float
    irreducible: bool
    primitive: bool
    period: int
    eigenvalues: Array
    notes: tuple[str, ...] = ()
    verification: str = field(default="", kw_only=True)
    #: Why R₀ and the generation time are NaN or may be wrong.
    _doubt: Note | None = field(default=None, kw_only=True, compare=False)

    if not TYPE_CHECKING:  # A type checker would take this to mean that any attribute exists.

        def __getattribute__(self, name: str) -> object:
            if name in ("net_reproductive_rate", "generation_time") and self._doubt:
                self._doubt.warn()
            return super().__getattribute__(name)

    def __repr__(self) -> str:
        # The notes are printed too, so these are read without a warning.
        net_rate = vars(self)["net_reproductive_rate"]
        generation_time = vars(self)["generation_time"]
        summary = (
            f"Growth rate {self.growth_rate:.7g}, net reproductive rate "
            f"{net_rate:.6g}, generation time {generation_time:.6g}."
        )
        by_stage = pd.DataFrame(
            {"stable_stages": self.stable_stages, "reproductive_values": self.reproductive_values}
        )
        table = by_stage.to_string(float_format="{:.6g}".format)
        return "\n".join(filter(None, [summary, table, self.verification, *self.notes]))


def demography(matrix: Matrix | Ecosystem, *, fecundity: Matrix | None = None) -> Demography:
    """Compute the growth rate, stable stages and elasticities of a projection matrix.

    The matrix A takes the numbers in each stage from one step to the next::

        n' = A n

    For a model with `es.Seasonal` parameters, A is the matrix of one whole period, from the present
    season on. R₀ and the generation time then need `fecundity`.

    Parameters
    ----------
    matrix : array_like, pandas.DataFrame, path or Ecosystem
        A square matrix without negative entries, a file that holds one, or a linear model of one
        patch. Each entry is the contribution of the column's stage to the row's stage.
    fecundity : array_like, pandas.DataFrame or path, optional
        Which entries are births, for R₀ and the generation time: a boolean mask, or a matrix of
        the births in each entry. Labels are matched to the stages by name. The default is the
        `fecundity` of the model's `Projection`, `AnnualPlants` or `SeedBank`, or else the first
        row. If the other entries of a column sum to more than 1, they cannot be survival. R₀ and
        the generation time are then NaN, with a warning when they are read.

    Returns
    -------
    Demography

    Examples
    --------
    >>> result = es.analysis.demography([[0, 8], [0.5, 0]])
    >>> round(result.growth_rate, 6), round(result.net_reproductive_rate, 6)
    (2.0, 4.0)
    >>> result.stable_stages.round(6).tolist()
    [0.8, 0.2]
    """
    snapshot = snapshot_of(matrix) if isinstance(matrix, Ecosystem) else None
    model = LinearModel(snapshot) if snapshot else None
    table = as_matrix(model.table if model else matrix)
    period_steps = snapshot.spec.parameters.period if snapshot else 1
    entries = table.to_numpy()
    life_cycle = analyze_life_cycle(entries)
    checks = [model.verify(life_cycle.stable_stages)] if model else []

    births = None
    assumption = ""
    if fecundity is not None:
        births = _given_births(fecundity, table)
    elif snapshot:
        births = marked_births(snapshot, entries)

    if births is not None:
        overlap = snapshot is not None and counts_twice(snapshot)
        lifetime = reproduction(entries, births, table.index, stages_overlap=overlap)
        if snapshot and fecundity is None:
            assumption = "R₀ assumes that the births are those that the rules mark."
            doubt = lifetime.doubt or doubt_about_unmarked_births(snapshot)
            lifetime = replace(lifetime, doubt=doubt)
    elif period_steps == 1:
        order = order_of_stages(snapshot) if snapshot else list(range(len(entries)))
        has_lags = snapshot is not None and bool(snapshot.spec.lags)
        lifetime = reproduction_by_first_row(entries, table.index, order, has_lags=has_lags)
        assumption = describe_first_row(entries, table.index, order[0])
    else:
        lifetime = Reproduction()

    notes: list[str] = []
    if life_cycle.is_confirmed:
        checks.append(
            f"The Collatz-Wielandt bounds confirm the growth rate {_accuracy(life_cycle)}."
        )
    else:
        failure = _note_on_bounds(life_cycle)
        failure.warn()
        notes.append(failure)
        checks.append("The growth rate failed its check.")
    if lifetime.doubt:
        notes.append(lifetime.doubt)
    if period_steps > 1:
        notes.append(_note_on_seasons(period_steps, has_births=births is not None))
    notes += [
        f'The catch "{name}" counts as a stage. For shares among the living, leave out catch=.'
        for name in (catches(snapshot.spec) if snapshot else [])
    ]
    if snapshot and snapshot.spec.lags:
        notes.append("Each lag counts as a stage, and has a share in the stable stages.")
    if snapshot and any(stage.extinction_threshold for stage in snapshot.spec.populations):
        notes.append("The matrix ignores extinction_threshold, under which a stage dies out.")
    notes += _notes_on_last_stage(table, life_cycle)
    if np.isnan(life_cycle.stable_stages).all():
        notes.append(
            "No single part of the life cycle sets the growth rate, so there is no stable stage "
            "distribution."
        )
    if snapshot:
        step_check = check_steps(
            snapshot,
            _answers(table, life_cycle),
            lambda finer: _answers(table, analyze_life_cycle(LinearModel(finer).table.to_numpy())),
        )
        for note in step_check.notes:
            note.warn()
        notes += step_check.notes
        checks += step_check.sentences
    verification = " ".join([*checks, assumption]).strip()
    return _result(table, life_cycle, lifetime, plain_texts(notes), verification)


def _answers(table: pd.DataFrame, life_cycle: LifeCycle) -> dict[str, Answer]:
    return {
        "the growth rate": Answer.factor(life_cycle.growth_rate),
        **amounts(list(table.index), life_cycle.stable_stages, "the stable share of"),
    }


def _notes_on_last_stage(table: pd.DataFrame, life_cycle: LifeCycle) -> list[str]:
    """Say so if the growth rate is only the survival of a stage that outlasts a life cycle."""
    entries = table.to_numpy()
    (stages,) = np.nonzero(life_cycle.stable_stages > 0)
    if len(entries) == 1 or len(stages) != 1 or not np.delete(entries[stages[0]], stages).any():
        return []
    others = np.delete(np.delete(entries, stages, axis=0), stages, axis=1)
    rate = analyze_life_cycle(others).growth_rate
    if not rate or life_cycle.growth_rate > 1:
        return []
    note = Note(
        f'The growth rate is only that of "{table.index[stages[0]]}", which gives rise to no other '
        f"stage, as a running total or a stage past breeding does. The others have {rate:.7g}.",
        "growth_of_last_stage",
    )
    if life_cycle.growth_rate == 1:  # A decline would pass for a steady population.
        note.warn()
    return [note]


def _accuracy(life_cycle: LifeCycle) -> str:
    return f"to {life_cycle.error:.0e}" if life_cycle.error else "exactly"


def _note_on_bounds(life_cycle: LifeCycle) -> Note:
    lower, upper = life_cycle.bounds
    return Note(
        f"The growth rate came out as {life_cycle.growth_rate:.7g}, but is only known to lie "
        f"between {lower:.7g} and {upper:.7g}. The entries may span too many orders of magnitude.",
        "check_failed",
    )


def _given_births(fecundity: Matrix, table: pd.DataFrame) -> Array:
    """Return the births in each entry of the matrix, from the user's mask or numbers."""
    if isinstance(fecundity, str | Path):
        fecundity = as_matrix(fecundity)
    if isinstance(fecundity, pd.DataFrame) and fecundity.shape[1] == len(fecundity) + 1:
        # The one column too many names the rows.
        fecundity = fecundity.set_index(fecundity.columns[0])
    ordered = in_order("fecundity", fecundity, list(table.index), "stages")
    entries = table.to_numpy()
    return np.asarray(entries * birth_shares("fecundity", ordered, entries))


def _note_on_seasons(steps: int, *, has_births: bool) -> str:
    note = f"The matrix is that of a whole period of {steps} steps, from the present season on."
    if not has_births:
        note += " It mixes births with survival, so R₀ needs fecundity=."
    return note


def _result(
    table: pd.DataFrame,
    life_cycle: LifeCycle,
    lifetime: Reproduction,
    notes: tuple[str, ...],
    verification: str,
) -> Demography:
    """Add the sensitivities and elasticities (Caswell 2001, chapter 9), and name the stages."""
    stages = table.index
    left = life_cycle.reproductive_values
    right = life_cycle.stable_stages
    sensitivities = np.outer(left, right) / (left @ right)
    elasticities = sensitivities * table.to_numpy() / life_cycle.growth_rate
    return Demography(
        growth_rate=life_cycle.growth_rate,
        stable_stages=pd.Series(right, stages),
        reproductive_values=pd.Series(left, stages),
        sensitivities=pd.DataFrame(sensitivities, stages, stages),
        elasticities=pd.DataFrame(elasticities, stages, stages),
        damping_ratio=_damping_ratio(life_cycle),
        net_reproductive_rate=lifetime.net_rate,
        generation_time=lifetime.generation_time,
        irreducible=life_cycle.is_irreducible,
        primitive=life_cycle.is_irreducible and life_cycle.period == 1,
        period=life_cycle.period,
        eigenvalues=life_cycle.eigenvalues,
        notes=notes,
        verification=verification,
        _doubt=lifetime.doubt,
    )


def _damping_ratio(life_cycle: LifeCycle) -> float:
    """Return the growth rate over the modulus of the second eigenvalue."""
    if life_cycle.period > 1:
        return 1.0  # The two moduli are equal, but for rounding.
    if life_cycle.growth_rate == 0:
        return math.nan
    second = abs(life_cycle.eigenvalues[1:]).max(initial=0)
    if second <= _ROUNDING * life_cycle.growth_rate:
        return math.inf
    return life_cycle.growth_rate / float(second)
