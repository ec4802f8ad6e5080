"""The net reproductive rate R₀ and the generation time (Caswell 2001, chapter 5).

The matrix is split into survival and births, A = T + F. Then R₀ is the dominant eigenvalue of
F (I - T)⁻¹, which counts the offspring of a whole lifetime (Cushing and Zhou 1994).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ecosim.analysis.demographics.life_cycle import analyze_life_cycle
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.numerics.eigenvalues import eigenvalues

# Published matrices are rounded, so the survival of a stage can sum to a little over 1.
_MOST_SURVIVAL = 1.01
# Where λ is this near to 1, ln R₀ / ln λ has lost half its digits, and its limit is more exact.
_NEAR_ONE = 1e-8
# Shares that sum to 1 can leave this much mortality by rounding, and no measured one is so low.
_NO_MORTALITY = 1e-12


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
    stages: pd.Index,
    *,
    stages_overlap: bool = False,
) -> Reproduction:
    """Compute R₀ and the generation time, given the `births` in each entry of the matrix.

    If `stages_overlap`, an individual can be in two, so its survival may sum to more than 1.
    """
    survival = matrix - births
    doubt = None if stages_overlap else _excess_of_survival(survival, stages)
    if doubt:
        return Reproduction(doubt=doubt)
    # The other stages add nothing to R₀, but may be immortal, or set the matrix's λ in a decline.
    breeding = _breeding_stages(matrix, births)
    if not breeding:
        return Reproduction(net_rate=0.0)
    block = np.ix_(breeding, breeding)
    if doubt := _immortality(survival[block]):
        return Reproduction(doubt=doubt)
    net_rate = _net_rate(matrix[block], births[block])
    return Reproduction(net_rate, _generation_time(net_rate, matrix[block], births[block]))


def reproduction_by_first_row(
    matrix: Array, stages: pd.Index, order: list[int], *, has_lags: bool
) -> Reproduction:
    """Compute R₀ and the generation time, with the first row as the births (a Leslie matrix).

    The `order` lists the positions of the stages, from the first to the last.
    """
    result = reproduction(matrix, _births_in_row(matrix, order[0]), stages)
    if result.doubt:
        return result
    in_order = matrix[np.ix_(order, order)]
    first = stages[order[0]]
    if columns := _survival_in_first_row(in_order, has_lags=has_lags):
        entries = ", ".join(f"[0, {column}]" for column in columns)
        reason = f', {entries} too. If that is survival in or into "{first}"'
    elif (other := _other_newborn_stage(in_order, result.net_rate)) is not None:
        reason = f', that of "{first}". If individuals are born as "{stages[order[other]]}"'
    else:
        return result
    text = (
        f"R₀ and the generation time count the whole first row as births{reason}, mark the births "
        "with fecundity=."
    )
    return replace(result, doubt=Note(text, "ambiguous_births"))


def _births_in_row(matrix: Array, row: int) -> Array:
    births = np.zeros(matrix.shape)
    births[row] = matrix[row]
    return births


def _net_rate(matrix: Array, births: Array) -> float:
    time_in_stages = np.linalg.inv(np.eye(len(matrix)) - (matrix - births))
    return float(abs(eigenvalues(births @ time_in_stages)[0]))


def _generation_time(net_rate: float, matrix: Array, births: Array) -> float:
    """Return the time in which a population of breeding stages grows by the factor R₀."""
    life_cycle = analyze_life_cycle(matrix)
    with np.errstate(all="ignore"):
        if abs(life_cycle.growth_rate - 1) > _NEAR_ONE:
            return float(np.log(net_rate) / np.log(life_cycle.growth_rate))
        left = life_cycle.reproductive_values
        right = life_cycle.stable_stages
        return float((left @ right) / (left @ births @ right))


def _breeding_stages(matrix: Array, births: Array) -> list[int]:
    """Return the stages on a loop of the life cycle that includes a birth."""
    _, labels = connected_components(matrix != 0, connection="strong")
    has_birth_in_loop = ((births > 0) & (labels[:, None] == labels)).any(axis=0)
    return list(np.flatnonzero(np.isin(labels, labels[has_birth_in_loop])).tolist())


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
    if abs(eigenvalues(survival)[0]) >= 1 - _NO_MORTALITY:
        return Note(
            "R₀ and the generation time are NaN, because some individuals never die.",
            "immortal_stage",
        )
    return None


def _survival_in_first_row(matrix: Array, *, has_lags: bool) -> list[int]:
    """Return the columns whose first entry may be survival, as where plants stay or shrink."""
    if has_lags:
        # A lag is a copy of the population, and takes nobody out of it.
        return [0] if 0 < matrix[0, 0] < 1 else []
    could_be_survival = (matrix[0] > 0) & (matrix.sum(axis=0) <= _MOST_SURVIVAL)
    later_stages_shrink = np.triu(matrix, 1)[1:].any()
    later_stages_stay = np.diag(matrix)[1:].any()
    if later_stages_shrink:
        return list(np.flatnonzero(could_be_survival).tolist())
    return [0] if later_stages_stay and could_be_survival[0] else []


def _other_newborn_stage(matrix: Array, net_rate: float) -> int | None:
    """Return a later stage that may be newborn, with another R₀ than `net_rate`, if one may.

    Either no earlier stage grows into it. Or the first stage may be adults that live on, because
    its row as the births leaves a plain life cycle: survivors stay, or go on to one next stage.
    """
    for stage in range(1, len(matrix)):
        if matrix[stage, stage + 1 :].any() and not matrix[stage, :stage].any():
            return stage
        births = _births_in_row(matrix, stage)
        survival = matrix - births
        moves = survival - np.diag(np.diag(survival))
        is_plain = (
            survival[0, 0] > 0
            and (survival.sum(axis=0) <= _MOST_SURVIVAL).all()
            and (np.diag(survival) < 1).all()
            and (np.count_nonzero(moves, axis=0) <= 1).all()
            and nx.is_directed_acyclic_graph(nx.DiGraph(moves))
        )
        if is_plain and not math.isclose(_net_rate(matrix, births), net_rate):
            return stage
    return None
