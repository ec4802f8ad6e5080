"""Whether a rule on arrays is given the landscape's map, or a list of its patches.

The map is the default, since shifts and filters need it. A list is better in two cases. It has no
cells outside the habitat, so no count or summary can reach those, whatever route it takes. And on
a list, `np.dot` and a matrix of stages mean what they do on a line. A list can stand for the map
only if the rule does not care which patch is where, and shuffling the patches shows that.
"""

from __future__ import annotations

import math
from collections.abc import Set
from functools import partial

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.calling import ambiguity
from ecosim.compiler.calling.habitat_arrays import CountingHabitatArray, HabitatArray
from ecosim.compiler.calling.inputs import FLAT, ROW, RuleInputs
from ecosim.compiler.calling.libraries import names_a_statistic
from ecosim.compiler.calling.trials import SAME_SOLUTION, RuleTrials, agree
from ecosim.parts.rules.base import Rule

#: For each axis, the numbers of cells that are added before and after a map.
_Padding = list[tuple[int, int]]

# Extensions of a map add at least this many cells, so that common filters do not reach across them.
_MARGIN_ON_PLANE = 16
# A line can afford more. Far more would thin a mean out until it no longer shows.
_MARGIN_ON_LINE = 100
# A move by this many cells changes what even a fat-tailed kernel brings from a distant place.
_SECOND_PLACE = 3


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
        #: Whether it could still turn out to work by row or column without saying so.
        self.may_take_rows = len(layout) == 2 and math.prod(layout) > 1
        #: Whether its results on the map could still come to depend on the map's `size`.
        self.may_use_size = True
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

    def try_map(self, inputs: RuleInputs) -> bool:
        """After a failure on a list, go back to the map if the rule runs on it, and say whether."""
        if not self.listed_shape or self._trials.on_arrays(inputs, draws=True).results is None:
            return False
        self.listed_shape = None
        self.needs_map = True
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
        self.may_take_rows = False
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

    def question_rows(self, inputs: RuleInputs, results: Array | None, mentioned: Set[str]) -> None:
        """Warn if the rule treats all patches of a list alike, but a map by row or column.

        Python's `sum` and `len` do that, and so do most of SciPy's statistics. `results` are those
        on the map, if they are known, and `mentioned` has the names in the rule's own code.
        """
        trials = self._trials
        if self.listed_shape:
            return
        on_list = trials.on_arrays(inputs.listed()).results
        if on_list is None:
            return
        if results is None:
            results = trials.on_arrays(self.applied(inputs)).results
        if self._rule._takes_rng and agree(results, on_list, SAME_SOLUTION):
            # Only real draws show that `len(n)` of them serve a whole square. Without a mask, the
            # map and the list take them in the same order.
            unmasked = RuleInputs(inputs.values, inputs.densities)
            results = trials.on_arrays(unmasked, draws=True).results
            on_list = trials.on_arrays(unmasked.listed(), draws=True).results
        if results is None or on_list is None or agree(results, on_list, SAME_SOLUTION):
            return
        self.may_take_rows = False
        if not (self._can_be_listed(inputs) and trials.ignores_places(inputs.listed())):
            return
        # A rule that names an axis means it. No stand-in sees the default axis of a statistic.
        if "axis" in mentioned:
            return
        if names_a_statistic(mentioned) or trials.recorded_on_arrays(inputs).usage.takes_rows:
            ambiguity.warn_of_rows(self._rule, results, on_list)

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
        if not self.needs_map:
            # On a map that is nearly level, a filter too may seem to ignore places.
            self.needs_map = listed is None or not (
                trials.ignores_places(inputs) and trials.ignores_places(inputs.disturbed())
            )
        if self.needs_map:
            self._correct_count_on_map(inputs)
        else:
            self.listed_shape = shape

    def question_lost_mask(self, inputs: RuleInputs) -> None:
        """Warn if cells outside the habitat count because a library has dropped the mask."""
        if self._has_warned_of_count or self._rule._declared_vectorized:
            return
        # A list cures a statistic. But a filter of the list is not that of the map, though the mean
        # of its output ignores places too.
        trials = self._trials
        on_map = inputs.with_array_type(self._array_type)
        with_mask = trials.with_masks_kept(on_map, only_filters=bool(self.listed_shape)).results
        if with_mask is None or agree(trials.on_arrays(on_map).results, with_mask):
            return
        results = trials.on_arrays(self.applied(inputs)).results
        if results is not None and not agree(results, with_mask):
            self._has_warned_of_count = True
            ambiguity.warn_of_lost_mask(self._rule, results, with_mask)

    def still_holds(self, inputs: RuleInputs, results: Array | None) -> bool:
        """Return whether one more call shows that no cell outside the habitat counts in `results`.

        That call is on a list. If the rule needs the map, it is with a `size` that counts the
        habitat, and is made until it first fails or differs. If the rule has a list already, the
        list is shuffled.
        """
        if self.listed_shape:
            return self._trials.ignores_places(self.applied(inputs))
        if results is None:
            results = self._trials.on_arrays(self.applied(inputs)).results
        if not self.needs_map:
            _, listed = self._results_on_list(inputs)
            return agree(results, listed)
        counted = self._trials.on_arrays(inputs.with_array_type(CountingHabitatArray)).results
        self.may_use_size = agree(results, counted)
        return self.may_use_size

    def _results_on_list(self, inputs: RuleInputs) -> tuple[tuple[int, ...], Array | None]:
        """Return the shape of a list that the rule takes, and its results on that, if any."""
        results = self._trials.on_arrays(inputs.listed(FLAT)).results
        if results is not None or len(self._layout) == 1:
            return FLAT, results
        # A rule for a plane may name both of its axes, which a row still has.
        return ROW, self._trials.on_arrays(inputs.listed(ROW)).results

    def _correct_count_on_map(self, inputs: RuleInputs) -> None:
        """For a rule that needs the map and counts all its cells, let `size` count the habitat.

        Warn where that is no cure, or may not be meant: on a line, the size is also the length.
        """
        is_line = len(self._layout) == 1
        if self._has_warned_of_count or (is_line and self._rule._declared_vectorized):
            return
        if not self._counts_all_cells(self.applied(inputs)):
            return
        self.may_use_size = False
        counting = inputs.with_array_type(CountingHabitatArray)
        if not is_line and self._counts_all_cells(counting) is False:
            self._array_type = CountingHabitatArray
            return
        self._has_warned_of_count = True
        message = (
            f"{self._rule._title} needs the whole map, but also takes a summary that counts the "
            "cells outside the habitat. Use the methods of the densities themselves, such as "
            "n.mean(), or split it into two rules, of which only one shifts or filters the map."
        )
        if is_line:
            message += " If the length of the line is meant, put vectorized = True in its class."
        warn(message, code="counts_outside_habitat")

    def _counts_all_cells(self, inputs: RuleInputs) -> bool | None:
        """Return whether the results depend on the number of cells, or None if that is unclear.

        The map is extended with cells that are no habitat. A wide filter or the width of a cell
        may change with that too, so it is taken for a count only in a rule that takes a summary,
        or that has no use for the cells' places.
        """
        small, large, other_large = _extensions(inputs.shape)
        on_small = self._results_on_extended_map(inputs, small)
        on_large = self._results_on_extended_map(inputs, large)
        if on_small is None or on_large is None:
            return self._computes_with_size(inputs) or None
        if agree(on_small, on_large, SAME_SOLUTION):
            return False
        is_count = agree(self._results_on_extended_map(inputs, other_large), on_large)
        if is_count and (self._takes_summary(inputs, large) or self._trials.ignores_places(inputs)):
            return True
        return None

    def _results_on_extended_map(self, inputs: RuleInputs, added: _Padding) -> Array | None:
        return self._trials.on_arrays(inputs.rearranged(lambda array: np.pad(array, added))).results

    def _takes_summary(self, inputs: RuleInputs, added: _Padding) -> bool:
        """Return whether a distant copy of the habitat acts on it, and alike from two places."""
        extended = inputs.rearranged(lambda array: np.pad(array, added))
        alone = self._trials.on_arrays(extended).results
        # The extension is longest along the last axis, and leaves room there on both sides.
        middle = extended.shape[-1] // 2
        changes = []
        for shift in (middle, middle + _SECOND_PLACE):
            doubled = extended.rearranged(partial(_with_shifted_copy, shift=shift))
            results = self._trials.on_arrays(doubled).results
            if results is None or alone is None:
                return False
            is_original = np.isin(doubled.positions(), extended.positions())
            if agree(results[:, is_original], alone):
                return False
            changes.append(results[:, is_original] - alone)
        return agree(changes[0], changes[1], SAME_SOLUTION)

    def _computes_with_size(self, inputs: RuleInputs) -> bool:
        """Return whether the rule runs with a `size` that counts the habitat, and then differs.

        That is all that can be asked of a rule that fits no other map, as when it reads its own.
        """
        counted = self._trials.on_arrays(inputs.with_array_type(CountingHabitatArray)).results
        return counted is not None and not agree(counted, self._trials.on_arrays(inputs).results)


def _with_shifted_copy(array: Array, shift: int) -> Array:
    return np.asarray(array + np.roll(array, shift, axis=-1))


def _extensions(shape: tuple[int, ...]) -> list[_Padding]:
    """Return a small extension of a map, and two large ones that have the same number of cells."""
    if len(shape) == 1:
        margin = max(shape[0], _MARGIN_ON_LINE)
        return [[(margin, margin)], [(margin, 3 * margin)], [(2 * margin, 2 * margin)]]
    return [
        [
            (0, factor * max(side, _MARGIN_ON_PLANE) - side)
            for side, factor in zip(shape, factors, strict=True)
        ]
        for factors in ((2, 2), (2, 3), (3, 2))
    ]
