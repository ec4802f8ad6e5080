"""Whether a rule on arrays is given the landscape's map, or a list of its patches.

The map is the default, since shifts and filters need it. A list is better in two cases. It has no
cells outside the habitat, so no count or summary can reach those, whatever route it takes. And on
a list, `np.dot` and a matrix of stages mean what they do on a line. A list can stand for the map
only if the rule does not care which patch is where, and shuffling the patches shows that.
"""

from __future__ import annotations

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.calling.habitat_arrays import CountingHabitatArray, HabitatArray
from ecosim.compiler.calling.inputs import FLAT, ROW, RuleInputs
from ecosim.compiler.calling.trials import SAME_SOLUTION, RuleTrials, agree
from ecosim.parts.rules.base import Rule


class Arrangement:
    """How one rule's patches are laid out in its arrays, on a landscape of this `layout`."""

    def __init__(self, rule: Rule, trials: RuleTrials, layout: tuple[int, ...]) -> None:
        self._rule = rule
        self._trials = trials
        self._layout = layout
        #: The shape in which it is given the habitat's patches alone, or None for the whole map.
        self.listed_shape: tuple[int, ...] | None = None
        #: Whether it has been seen to depend on where each cell is, as a filter does.
        self.needs_map = False
        #: Whether a product of two maps could pass unnoticed. It fails on all but squares.
        self.may_multiply_matrices = len(layout) == 2 and layout[0] == layout[1] > 1
        self._array_type = HabitatArray
        self._has_warned_of_count = False

    def applied(self, inputs: RuleInputs) -> RuleInputs:
        """Return the inputs as the rule is to receive them."""
        if self.listed_shape:
            return inputs.listed(self.listed_shape)
        if self._array_type is not inputs.array_type:
            return inputs.with_array_type(self._array_type)
        return inputs

    @property
    def choice(self) -> object:
        """A value that changes whenever the arrangement does."""
        return self.listed_shape, self._array_type

    def try_list(self, inputs: RuleInputs) -> bool:
        """Give the rule a flat list from now on if that can stand for the map, and say whether."""
        is_flat_already = len(self._layout) == 1 and inputs.habitat is None
        if self.listed_shape or is_flat_already or not self._can_be_listed(inputs):
            return False
        self.listed_shape = FLAT
        return True

    def _can_be_listed(self, inputs: RuleInputs) -> bool:
        return self._trials.ignores_places(inputs.disturbed().listed())

    def settle_products(self, inputs: RuleInputs, products: set[str]) -> None:
        """Make these `products` of two maps their sum over the patches, as they are on a line.

        NumPy would multiply two square maps as matrices. With `@`, that may be what is meant. And
        in a rule that needs the map it cannot be helped.
        """
        if not (products and self.may_multiply_matrices):
            return
        self.may_multiply_matrices = False
        if products == {"matmul"}:
            is_doubtful = self._can_be_listed(inputs)
        else:
            is_doubtful = not (self.listed_shape or self.try_list(inputs))
        if is_doubtful and not self._rule._declared_vectorized:
            warn(
                f"{self._rule._title} takes a product of two maps, which on this square lattice is "
                "a product of matrices. For a sum over the patches, write (a * b).sum(). If the "
                "matrices are meant, put vectorized = True in its class, without an annotation.",
                code="ambiguous_rule",
            )

    # Habitat masks

    def exclude_cells_outside(self, inputs: RuleInputs, results: Array | None = None) -> None:
        """Change the arrangement if cells outside the habitat count for these inputs.

        `results` are those `[population, patch]` of the present arrangement, if they are known.
        """
        trials = self._trials
        if self.listed_shape:
            # A later branch may shift the map, and would then depend on the order of the list.
            if not trials.ignores_places(self.applied(inputs)) and not trials.ignores_places(
                inputs
            ):
                self.listed_shape = None
                self.needs_map = True
            return

        if results is None:
            results = trials.on_arrays(self.applied(inputs)).results
        if results is None:
            return
        shape, listed = self._results_on_list(inputs)
        if agree(results, listed):
            return
        self.needs_map = listed is None or not trials.ignores_places(inputs)
        if self.needs_map:
            self._correct_count_on_map(inputs)
        else:
            self.listed_shape = shape

    def list_agrees(self, inputs: RuleInputs, results: Array | None) -> bool:
        """Return whether the rule gives these `results` on a list of the habitat's patches too."""
        if results is None:
            results = self._trials.on_arrays(self.applied(inputs)).results
        _, listed = self._results_on_list(inputs)
        return agree(results, listed)

    def _results_on_list(self, inputs: RuleInputs) -> tuple[tuple[int, ...], Array | None]:
        """Return the shape of a list that the rule takes, and its results on that, if any."""
        results = self._trials.on_arrays(inputs.listed(FLAT)).results
        if results is not None or len(self._layout) == 1:
            return FLAT, results
        # A rule for a plane may name both of its axes, which a row still has.
        return ROW, self._trials.on_arrays(inputs.listed(ROW)).results

    def _correct_count_on_map(self, inputs: RuleInputs) -> None:
        """For a rule that needs the map and counts all its cells, let `size` count the habitat."""
        if self._has_warned_of_count or self._counts_all_cells(self.applied(inputs)) is not True:
            return
        if self._counts_all_cells(inputs.with_array_type(CountingHabitatArray)) is False:
            self._array_type = CountingHabitatArray
            return
        self._has_warned_of_count = True
        warn(
            f"{self._rule._title} needs the whole map, but also takes a summary that counts the "
            "cells outside the habitat. Use the methods of the densities themselves, such as "
            "n.mean(), or split it into two rules, of which only one shifts or filters the map.",
            code="counts_outside_habitat",
        )

    def _counts_all_cells(self, inputs: RuleInputs) -> bool | None:
        """Return whether the results depend on the number of cells, or None if that is unclear.

        The map is extended with cells that are no habitat. A wide filter may notice that too, but
        only a count gives the same for two extensions of equal area.
        """
        if len(self._layout) != 2:
            return None
        small = self._results_on_extended_map(inputs, 2, 2)
        wide = self._results_on_extended_map(inputs, 2, 3)
        if small is None or wide is None:
            return None
        if agree(small, wide, SAME_SOLUTION):
            return False
        return agree(self._results_on_extended_map(inputs, 3, 2), wide) or None

    def _results_on_extended_map(self, inputs: RuleInputs, rows: int, columns: int) -> Array | None:
        """Return the results on a map that is `rows` times as high and `columns` times as wide."""
        height, width = inputs.shape
        added = [(0, (rows - 1) * height), (0, (columns - 1) * width)]
        return self._trials.on_arrays(inputs.rearranged(lambda array: np.pad(array, added))).results
