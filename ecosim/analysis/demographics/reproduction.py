"""The net reproductive rate R₀ and the generation time (Caswell 2001, chapter 5).

The matrix is split into survival and births, A = T + F. Then R₀ is the dominant eigenvalue of
F (I - T)⁻¹, which counts the offspring of a whole lifetime (Cushing and Zhou 1994).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecosim.analysis.demographics.life_cycle import LifeCycle
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.numerics.eigenvalues import eigenvalues

# Published matrices are rounded, so the survival of a stage can sum to a little over 1.
_MOST_SURVIVAL = 1.01
# Where λ is this near to 1, ln R₀ / ln λ has lost half its digits, and its limit is more exact.
_NEAR_ONE = 1e-8


@dataclass(frozen=True)
class Reproduction:
    """What follows from telling births from survival. By default, nothing is known."""

    net_rate: float = math.nan
    generation_time: float = math.nan
    #: Why they are NaN, or may be wrong.
    doubt: Note | None = None


def reproduction(
    matrix: Array,
    births: Array,
    life_cycle: LifeCycle,
    stages: pd.Index,
    *,
    stages_overlap: bool = False,
) -> Reproduction:
    """Compute R₀ and the generation time, given the `births` in each entry of the matrix.

    If `stages_overlap`, an individual can be in two, so its survival may sum to more than 1.
    """
    survival = matrix - births
    doubt = None if stages_overlap else _excess_of_survival(survival, stages)
    if doubt := doubt or _immortality(survival):
        return Reproduction(doubt=doubt)
    time_in_stages = np.linalg.inv(np.eye(len(matrix)) - survival)
    net_rate = float(abs(eigenvalues(births @ time_in_stages)[0]))
    return Reproduction(net_rate, _generation_time(net_rate, births, life_cycle))


def reproduction_by_first_row(
    matrix: Array, life_cycle: LifeCycle, stages: pd.Index
) -> Reproduction:
    """Compute R₀ and the generation time, with the first row as the births (a Leslie matrix)."""
    births = np.zeros(matrix.shape)
    births[0] = matrix[0]
    result = reproduction(matrix, births, life_cycle, stages)
    doubt = result.doubt or _doubt_about_first_row(matrix, stages)
    return Reproduction(result.net_rate, result.generation_time, doubt)


def _generation_time(net_rate: float, births: Array, life_cycle: LifeCycle) -> float:
    """Return the time in which the population grows by the factor R₀."""
    if not net_rate > 0:
        return math.nan
    with np.errstate(all="ignore"):
        if abs(life_cycle.growth_rate - 1) > _NEAR_ONE:
            return float(np.log(net_rate) / np.log(life_cycle.growth_rate))
        left = life_cycle.reproductive_values
        right = life_cycle.stable_stages
        return float((left @ right) / (left @ births @ right))


def _excess_of_survival(survival: Array, stages: pd.Index) -> Note | None:
    """Return why these entries cannot all be survival, if they cannot."""
    totals = survival.sum(axis=0)
    if (totals > _MOST_SURVIVAL).any():
        column = int(np.argmax(totals > _MOST_SURVIVAL))
        return Note(
            f'R₀ and the generation time are NaN: the entries of "{stages[column]}" that do not '
            f"count as births sum to {totals[column]:.4g}, so they cannot all be "
            "survival. Mark the births with fecundity=.",
            "ambiguous_births",
        )
    return None


def _immortality(survival: Array) -> Note | None:
    if abs(eigenvalues(survival)[0]) >= 1:
        return Note(
            "R₀ and the generation time are NaN, because some individuals never die.",
            "immortal_stage",
        )
    return None


def _doubt_about_first_row(matrix: Array, stages: pd.Index) -> Note | None:
    """Point out entries of the first row that may be survival, as where plants stay or shrink."""
    could_be_survival = (matrix[0] > 0) & (matrix.sum(axis=0) <= _MOST_SURVIVAL)
    later_stages_shrink = np.triu(matrix, 1)[1:].any()
    later_stages_stay = np.diag(matrix)[1:].any()
    if later_stages_shrink:
        doubtful = np.flatnonzero(could_be_survival).tolist()
    elif later_stages_stay and could_be_survival[0]:
        doubtful = [0]
    else:
        doubtful = []
    if not doubtful:
        return None
    entries = ", ".join(f"[0, {column}]" for column in doubtful)
    return Note(
        f"R₀ and the generation time count the whole first row as births, {entries} too. If that "
        f'is survival in or into "{stages[0]}", mark the births with fecundity=.',
        "ambiguous_births",
    )
