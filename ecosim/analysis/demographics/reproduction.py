"""The net reproductive rate R₀ and the generation time (Caswell 2001, chapter 5).

The matrix is split into survival and births, A = T + F. Then R₀ is the dominant eigenvalue of
F (I - T)⁻¹, which counts the offspring of a whole lifetime (Cushing and Zhou 1994).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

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
    names = [f'"{name}"' for name in stages[order]]
    reading = _other_reading(matrix[np.ix_(order, order)], names, has_lags=has_lags)
    if reading is None:
        return result
    text = (
        f"R₀ and the generation time count the whole first row as births, {reading}, mark the "
        "births with fecundity=."
    )
    return replace(result, doubt=Note(text, "ambiguous_births"))


def describe_first_row(matrix: Array, stages: pd.Index, first: int) -> str:
    """Say what `reproduction_by_first_row` assumes, with the R₀ of a seed bank if one would fit."""
    text = (
        f'R₀ and the generation time assume that the births are the row of "{stages[first]}", and '
        "that all else is survival, with no clonal offspring."
    )
    births = _births_in_row(matrix, first)
    births[first, first] = 0
    if matrix[first, first] and births.any():
        net_rate = reproduction(matrix, births, stages).net_rate
        if net_rate > 0:
            text += (
                f" If its own entry {matrix[first, first]:.4g} is survival, as in a seed bank, R₀ "
                f"is {net_rate:.6g}."
            )
    return f"{text} To mark the births, give fecundity=."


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
    is_on_loop = _is_on_loop(matrix)
    is_parent = (births * is_on_loop).any(axis=0)
    return list(np.flatnonzero(is_on_loop[is_parent].any(axis=0)).tolist())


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


def _other_reading(matrix: Array, names: list[str], *, has_lags: bool) -> str | None:
    """Say how else the matrix may be read than with births in its first row, if it gives cause."""

    def survival_in(*columns: int) -> str:
        entries = ", ".join(f"[0, {column}]" for column in columns)
        return f"{entries} too. If that is survival in or into {names[0]}"

    has_first_entry = matrix[0, 0] > 0
    if has_first_entry and (has_lags or len(matrix) == 1):
        # Survivors have no other stage to go to. A lag is a copy, and takes nobody away.
        return survival_in(0)
    needs_no_births = matrix.sum(axis=0) <= _MOST_SURVIVAL
    if way_back := _way_back(matrix):
        if columns := np.flatnonzero(needs_no_births & (matrix[0] > 0)).tolist():
            return survival_in(*columns)
        target, source = way_back
        return (
            f"and the way back from {names[source]} to {names[target]} as survival. If "
            f"individuals are born as {names[target]}, as clonal offspring may be"
        )
    if not has_first_entry:
        return None

    # The first stage stays, or else breeds at once. Only in an age class is the latter the rule.
    may_stay = not _has_age_classes(matrix)
    if may_stay and needs_no_births[0]:
        return survival_in(0)
    if (newborn := _offspring_of_first_stage(matrix)) is not None:
        return f"that of {names[0]}. If individuals are born as {names[newborn]}"
    if (may_stay or matrix[-1, -1] > 0) and needs_no_births[1:].all():
        # Only the first stage must breed, so it may be adults that live on.
        return survival_in(0)
    return None


def _has_age_classes(matrix: Array) -> bool:
    """Tell whether a matrix whose first stage may breed has the form of a Leslie matrix.

    Breeding then goes on at the next age, or has ended. Survivors move on by one class, and stay
    only in a last one for all older ages. With just two classes, that could be any life cycle.
    """
    pauses = matrix[0, 1] == 0 and matrix[0, 2:].any()
    stays = np.diag(matrix)[1:-1] if len(matrix) > 2 else np.diag(matrix)[1:]
    return not (pauses or stays.any() or np.tril(matrix, -2).any())


def _way_back(matrix: Array) -> tuple[int, int] | None:
    """Return the row and column of an entry that leads to an earlier stage other than the first."""
    rows, columns = np.nonzero(np.triu(matrix * _is_on_loop(matrix), 1)[1:])
    return (int(rows[0]) + 1, int(columns[0])) if len(rows) else None


def _offspring_of_first_stage(matrix: Array) -> int | None:
    """Return a later stage that may be newborn, if the first may be adults that live on."""
    is_on_loop = _is_on_loop(matrix)
    for stage in range(1, len(matrix)):
        births = _births_in_row(matrix, stage)
        if births[is_on_loop].any() and _is_chain(matrix - births):
            return stage
    return None


def _is_chain(survival: Array) -> bool:
    """Tell whether these can be survivors that stay, or go on to one next stage, until they die."""
    moves = survival - np.diag(np.diag(survival))
    return bool(
        (survival.sum(axis=0) <= _MOST_SURVIVAL).all()
        and (np.diag(survival) < 1).all()
        and (np.count_nonzero(moves, axis=0) <= 1).all()
        and not moves[_is_on_loop(moves)].any()
    )


def _is_on_loop(matrix: Array) -> Array:
    """Tell for each entry whether its two stages lead to each other. No other bears on R₀."""
    _, labels = connected_components(matrix != 0, connection="strong")
    return np.asarray(labels[:, None] == labels)
