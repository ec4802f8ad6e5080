"""Whether a rule that shifts or filters a masked map also counts the cells outside the habitat.

Such a rule must be given all cells. A summary of a `HabitatArray` leaves those outside out, but one
of a plain array does not, and SciPy, `np.array` and `np.pad` all return plain arrays. No stand-in
can follow every such route. So the model's own map is extended by more cells that are no habitat.
What a shift or a filter brings from those depends on their distance, and a summary does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calling.inputs import RuleInputs
from ecosim.compiler.calling.trials import SAME_SOLUTION, RuleTrials, agree, are_close

# A margin is a quarter of the map's side, since wide filters go with large maps. Common filters do
# not reach across the least. More would stall a rule that loops over all pairs of cells.
_LEAST_MARGIN = 12
_MOST_MARGIN = 50
# A rule that has a filter and a summary is tried with margins of these widths, in turn, until its
# filter no longer reaches across. The last is enough for a Gaussian with a deviation of 20 cells.
_WIDENINGS = (1, 3, 8)
# Marked cells lie this far from the edge, so that a shift or a filter does not push them over it.
_INSET = 3
# A wide filter may add this share to what a summary takes from the marked cells, without hiding it.
_SAME_EFFECT = 0.01


def counts_values_outside(trials: RuleTrials, inputs: RuleInputs, *, may_widen: bool) -> bool:
    """Return whether a row and a column outside the habitat act alike from two distances.

    They are whole, so that a summary along one axis meets them too. A margin that a filter reaches
    across is made wider if `may_widen`.
    """
    for widening in _WIDENINGS if may_widen else _WIDENINGS[:1]:
        # A kernel with a fat tail brings far less across the second margin than across the first.
        widths = [min(widening * _margin(side), 2 * _MOST_MARGIN) for side in inputs.shape]
        margins = [(width, 2 * width) for width in widths]
        verdict = _act_alike(trials, inputs, margins, near=[_INSET], far=[-1 - _INSET])
        if verdict is not None:
            return verdict
    return False


def ranks_values_outside(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether the cells outside act alike from two distances, if they are the majority.

    A median or a quantile would not notice fewer.
    """
    width = max(_margin(side) for side in inputs.shape)
    margins = [(3 * width, 3 * width)] * len(inputs.shape)
    near = range(-5 * width // 2, 5 * width // 2)
    far = range(-2 * width, 2 * width)
    return bool(_act_alike(trials, inputs, margins, near, far))


def finds_empty_cells_outside(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether empty cells act alike from two distances, if all others outside are occupied.

    As it is, the cells outside have settled a truth value such as "some cell is empty" for good.
    """
    margins = [(_margin(side), 2 * _margin(side)) for side in inputs.shape]
    return bool(
        _act_alike(trials, inputs, margins, [_INSET], [-1 - _INSET], background=1, marks=[0])
    )


def _act_alike(
    trials: RuleTrials,
    inputs: RuleInputs,
    margins: list[tuple[int, int]],
    near: Sequence[int],
    far: Sequence[int],
    background: float = 0,
    marks: Sequence[float] = (2, -2),
) -> bool | None:
    """Return whether extreme densities do the same in the `near` and the `far` rows and columns.

    The answer is False if they do nothing, and None if they act, but not alike. The `marks` and
    the `background` of all other cells outside are multiples of the highest density. A minimum
    notices only a mark below the background.
    """
    extend = partial(_extended, habitat=inputs.habitat, margins=margins)

    def marked(mark: float, lines: Sequence[int]) -> Array | None:
        change = partial(_marked, background=background, mark=mark, lines=lines)
        return trials.on_other_map(inputs, extend, change)

    unmarked = marked(background, [])
    if unmarked is None:
        return False
    verdict: bool | None = False
    for mark in marks:
        from_far = marked(mark, far)
        if from_far is None or agree(from_far, unmarked):
            continue
        from_near = marked(mark, near)
        if from_near is None or not np.isfinite([from_near, from_far, unmarked]).all():
            continue
        is_affected = ~are_close(from_far, unmarked)
        is_alike = are_close(from_near - unmarked, from_far - unmarked, _SAME_EFFECT)
        # A filter may just reach the patches at the edge, so a majority is enough.
        if is_alike[is_affected].mean() > 0.5:
            return True
        verdict = None
    return verdict


def counts_number_of_cells(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether the results depend on the number of cells, and not on a side's length.

    A line has only one side, so there the two cannot be told apart.
    """
    return _grow_alike(trials, inputs, axis=-1, at_start=False)


def counts_rows(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether the results depend on the length of the first side, as on `10 / len(n)`.

    A gradient along that side depends on it too, but also on the end at which the side grows.
    """
    return _grow_alike(trials, inputs, axis=0, at_start=True)


def counts_rows_of_level_map(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether they do so even if all cells are alike, as on `10 / n.shape[0]`.

    A side that only sets the width of a cell, for diffusion or a current, then has no effect.
    """
    levels = [np.full(inputs.shape, abs(density).max()) for density in inputs.densities]
    return counts_rows(trials, replace(inputs, densities=levels))


def _grow_alike(trials: RuleTrials, inputs: RuleInputs, axis: int, *, at_start: bool) -> bool:
    """Return whether more rows at the end change the results, and as more along the `axis` do."""
    margins = [(_margin(side) if at_start else 0, _margin(side)) for side in inputs.shape]

    def results(doubled_axis: int | None, *, before: bool = False) -> Array | None:
        widths = list(margins)
        if doubled_axis is not None:
            start, end = widths[doubled_axis]
            length = start + inputs.shape[doubled_axis] + end
            widths[doubled_axis] = (start + length, end) if before else (start, end + length)
        extend = partial(_extended, habitat=inputs.habitat, margins=widths)
        return trials.on_other_map(inputs, extend)

    smaller = results(None)
    larger = results(0)
    if smaller is None or larger is None or agree(smaller, larger, SAME_SOLUTION):
        return False
    return agree(larger, results(axis, before=at_start))


def _margin(side: int) -> int:
    return min(max(side // 4, _LEAST_MARGIN), _MOST_MARGIN)


def _extended(array: Array, habitat: Array | None, margins: list[tuple[int, int]]) -> Array:
    """Return a map with these margins, whose cells are copies of one outside the habitat."""
    first_outside = np.argmin(np.asarray(habitat))
    return np.pad(array, margins, constant_values=array.flat[first_outside])


def _marked(inputs: RuleInputs, background: float, mark: float, lines: Sequence[int]) -> RuleInputs:
    """Return the inputs with the `mark` in the rows and the columns at these indices."""
    densities = [density.copy() for density in inputs.densities]
    for density in densities:
        highest = abs(density).max()
        if background:
            density[~np.asarray(inputs.habitat)] = background * highest
        density[lines] = mark * highest
        density[..., lines] = mark * highest
    return replace(inputs, densities=densities)
