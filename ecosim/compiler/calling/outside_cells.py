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


def _act_alike(
    trials: RuleTrials,
    inputs: RuleInputs,
    margins: list[tuple[int, int]],
    near: Sequence[int],
    far: Sequence[int],
) -> bool | None:
    """Return whether extreme densities do the same in the `near` and the `far` rows and columns.

    The answer is False if they do nothing, and None if they act, but not alike.
    """
    extend = partial(_extended, habitat=inputs.habitat, margins=margins)
    unmarked = trials.on_other_map(inputs, extend)
    if unmarked is None:
        return False
    verdict: bool | None = False
    # A minimum notices only a density below the zeros that are there already.
    for sign in (1, -1):
        from_far = trials.on_other_map(inputs, extend, partial(_marked, sign=sign, lines=far))
        if from_far is None or agree(from_far, unmarked):
            continue
        from_near = trials.on_other_map(inputs, extend, partial(_marked, sign=sign, lines=near))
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

    def with_doubled(axis: int | None) -> Array | None:
        margins = [(0, _margin(side)) for side in inputs.shape]
        if axis is not None:
            side = inputs.shape[axis]
            margins[axis] = (0, side + 2 * _margin(side))
        extend = partial(_extended, habitat=inputs.habitat, margins=margins)
        return trials.on_other_map(inputs, extend)

    smaller = with_doubled(None)
    larger = with_doubled(0)
    if smaller is None or larger is None or agree(smaller, larger, SAME_SOLUTION):
        return False
    return agree(larger, with_doubled(-1))


def _margin(side: int) -> int:
    return min(max(side // 4, _LEAST_MARGIN), _MOST_MARGIN)


def _extended(array: Array, habitat: Array | None, margins: list[tuple[int, int]]) -> Array:
    """Return a map with these margins, whose cells are copies of one outside the habitat."""
    first_outside = np.argmin(np.asarray(habitat))
    return np.pad(array, margins, constant_values=array.flat[first_outside])


def _marked(inputs: RuleInputs, sign: int, lines: Sequence[int]) -> RuleInputs:
    """Return the inputs with an extreme density in the rows and the columns at these indices."""
    densities = [density.copy() for density in inputs.densities]
    for density in densities:
        extreme = sign * 2 * abs(density).max()
        density[lines] = extreme
        density[..., lines] = extreme
    return replace(inputs, densities=densities)
