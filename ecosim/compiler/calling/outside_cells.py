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
from ecosim.compiler.calling.trials import SAME_SOLUTION, RuleTrials, agree

# The cells that are added before and after each axis. Common filters do not reach across either
# margin, and a kernel with a fat tail brings far less across the second than across the first.
_MARGINS = (32, 56)
# Marked cells lie this far from the edge, so that a shift or a filter does not push them over it.
_INSET = 8
# A wide filter may add this share to what a summary takes from the marked cells, without hiding it.
_SAME_EFFECT = 0.01


def counts_values_outside(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether densities outside the habitat act on it alike from two distances."""
    margins = [_MARGINS] * len(inputs.shape)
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
        if agree(near - unmarked, far - unmarked, _SAME_EFFECT):
            return True
    return False


def counts_number_of_cells(trials: RuleTrials, inputs: RuleInputs) -> bool:
    """Return whether the results depend on the number of cells, and not on a side's length.

    A line has only one side, so there the two cannot be told apart.
    """

    def with_doubled(axis: int | None) -> Array | None:
        margins = [_MARGINS] * len(inputs.shape)
        if axis is not None:
            margins[axis] = (_MARGINS[0], _MARGINS[1] + inputs.shape[axis] + sum(_MARGINS))
        extend = partial(_extended, habitat=inputs.habitat, margins=margins)
        return trials.on_other_map(inputs, extend)

    smaller = with_doubled(None)
    larger = with_doubled(0)
    if smaller is None or larger is None or agree(smaller, larger, SAME_SOLUTION):
        return False
    return agree(larger, with_doubled(-1))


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
