"""Whether a rule that shifts or filters a masked map also counts the cells outside the habitat.

Such a rule must be given all cells. A summary of a `HabitatArray` leaves those outside out, but one
of a plain array does not, and SciPy, `np.array` and `np.pad` all return plain arrays. No stand-in
can follow every such route. So the model's own map is extended by more cells that are no habitat.
What a shift or a filter brings from those depends on their distance, and a summary does not.
"""

from __future__ import annotations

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
# Marked cells lie this far from the edge, so that a shift or a filter does not push them over it.
_INSET = 3
# A wide filter may add this share to what a summary takes from the marked cells, without hiding it.
_SAME_EFFECT = 0.01


def counts_values_outside(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether densities outside the habitat act on it alike from two distances."""
    # A kernel with a fat tail brings far less across the second margin than across the first.
    margins = [(_margin(side), 2 * _margin(side)) for side in inputs.shape]
    extend = partial(_extended, habitat=inputs.habitat, margins=margins)
    unmarked = trials.on_other_map(inputs, extend)
    if unmarked is None:
        return False
    # A minimum notices only a density below the zeros that are there already.
    for sign in (1, -1):
        near = trials.on_other_map(inputs, extend, partial(_marked, sign=sign, index=_INSET))
        if near is None or agree(near, unmarked):
            continue
        far = trials.on_other_map(inputs, extend, partial(_marked, sign=sign, index=-1 - _INSET))
        if far is None or not np.isfinite([near, far, unmarked]).all():
            continue
        # A wide filter reaches the patches at the edge, so a majority of the patches is enough.
        is_affected = ~are_close(far, unmarked)
        is_alike = are_close(near - unmarked, far - unmarked, _SAME_EFFECT)
        if is_affected.any() and is_alike[is_affected].mean() > 0.5:
            return True
    return False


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


def _marked(inputs: RuleInputs, sign: int, index: int) -> RuleInputs:
    """Return the inputs with an extreme density in the row and the column at this index.

    A whole row and column are marked, so that a summary along one axis meets them too.
    """
    densities = [density.copy() for density in inputs.densities]
    for density in densities:
        extreme = sign * 2 * abs(density).max()
        density[index] = extreme
        density[..., index] = extreme
    return replace(inputs, densities=densities)
