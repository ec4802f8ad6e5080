"""Whether a rule on arrays is given the landscape's map, or a list of its patches.

The map is the default, since shifts and filters need it. A list is better in two cases. It has no
cells outside the habitat, so no count or summary can reach those, whatever route it takes. And on
a list, `np.dot` and a matrix of stages mean what they do on a line. A list can stand for the map
only if the rule does not care which patch is where, and shuffling the patches shows that.
"""

from __future__ import annotations

import math

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.calling import ambiguity, outside_cells
from ecosim.compiler.calling.habitat_arrays import (
    RANK_FUNCTIONS,
    SUMMARIES,
    CountingHabitatArray,
    HabitatArray,
)
from ecosim.compiler.calling.inputs import FLAT, ROW, RuleInputs
from ecosim.compiler.calling.inventory import Inventory
from ecosim.compiler.calling.libraries import may_count_cells
from ecosim.compiler.calling.trials import SAME_SOLUTION, RuleTrials, agree
from ecosim.parts.rules.base import Rule

# The common names by which a rule moves densities across the map.
_SHIFTS = frozenset({"roll", "pad", "convolve", "fft"})


class Arrangement:
    """How one rule's patches are laid out in its arrays, on a landscape of this `layout`."""

    def __init__(
        self, rule: Rule, trials: RuleTrials, inventory: Inventory, layout: tuple[int, ...]
    ) -> None:
        self._rule = rule
        self._trials = trials
        self._inventory = inventory
        self._layout = layout
        #: The shape in which it is given the habitat's patches alone, or None for the whole map.
        self.listed_shape: tuple[int, ...] | None = None
        #: Whether a product of two maps could pass unnoticed. It fails on all but squares.
        self.may_multiply_matrices = len(layout) == 2 and layout[0] == layout[1] > 1
        #: Whether it could still turn out to work by row or column without saying so.
        self.may_take_rows = len(layout) == 2 and math.prod(layout) > 1
        self._array_type = HabitatArray
        # Whether it depends on where each cell is. The mean of a filter's output does not show
        # that, yet a filter of the list is not that of the map.
        self._needs_map = inventory.uses_filter
        # Whether it names anything by which cells outside the habitat could count.
        self._may_count = may_count_cells(inventory.mentioned)
        # Whether its results on the map could still come to depend on the map's `size`.
        self._may_use_size = "size" in inventory.mentioned
        self._takes_summary = inventory.uses_statistic or bool(SUMMARIES & inventory.mentioned)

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
        self._needs_map = True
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

    def question_rows(self, inputs: RuleInputs, results: Array | None) -> None:
        """Warn if the rule treats all patches of a list alike, but a map by row or column.

        Python's `sum` and `len` do that, and so do most of SciPy's statistics. `results` are those
        on the map, if they are known.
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
        if "axis" in self._inventory.mentioned:
            return
        takes_rows = trials.recorded_on_arrays(inputs).usage.takes_rows
        # Beside a summary by column, a side of the map is plainly meant.
        takes_side = "shape" in self._inventory.mentioned and trials.ignores_places(
            inputs.disturbed()
        )
        if self._inventory.uses_statistic or takes_rows or takes_side:
            ambiguity.warn_of_rows(self._rule, results, on_list)

    # Habitat masks

    def may_change_at_any_step(self) -> bool:
        """Return whether the arrangement of a masked map could become wrong from any step on.

        Cells outside the habitat matter to a share of occupied patches, once the first is occupied.
        And a list of the patches is wrong from the step in which a rule first shifts it.
        """
        if self.listed_shape:
            return not _SHIFTS.isdisjoint(self._inventory.mentioned)
        return self._may_use_size if self._needs_map else self._may_count

    def exclude_cells_outside(self, inputs: RuleInputs, results: Array | None = None) -> None:
        """Change the arrangement if cells outside the habitat count for these inputs.

        `results` are those `[population, patch]` of the present arrangement, if they are known.
        """
        trials = self._trials
        if self.listed_shape:
            # A later branch may shift the map, and would then depend on the order of the list.
            if not (trials.ignores_places(self.applied(inputs)) or trials.ignores_places(inputs)):
                self.listed_shape = None
                self._needs_map = True
            return

        if results is None:
            results = trials.on_arrays(self.applied(inputs)).results
        if results is None:
            return
        if not self._needs_map:
            shape, listed = self._results_on_list(inputs)
            if agree(results, listed):
                return
            # On a map that is nearly level, a filter too may seem to ignore places.
            states = (inputs, inputs.disturbed())
            if listed is not None and all(map(trials.ignores_places, states)):
                self.listed_shape = shape
                return
            self._needs_map = True
        if self._may_use_size:
            self._settle_size(inputs, results)

    def _results_on_list(self, inputs: RuleInputs) -> tuple[tuple[int, ...], Array | None]:
        """Return the shape of a list that the rule takes, and its results on that, if any."""
        results = self._trials.on_arrays(inputs.listed(FLAT)).results
        if results is not None or len(self._layout) == 1:
            return FLAT, results
        # A rule for a plane may name both of its axes, which a row still has.
        return ROW, self._trials.on_arrays(inputs.listed(ROW)).results

    def _settle_size(self, inputs: RuleInputs, results: Array) -> None:
        """Let the `size` of the map count the habitat if that is meant, and warn if it may be.

        It is the number of patches beside a summary, as in `n.sum() / n.size`, or in a step without
        a shift. Otherwise `10 / n.size` may be each patch's share of 10 immigrants, or the area of
        a cell on a map of 10 hectares. On a line it is the length too.
        """
        counted = self._trials.on_arrays(inputs.with_array_type(CountingHabitatArray)).results
        if agree(results, counted):
            return
        self._may_use_size = False
        if counted is None:  # It indexes or reshapes the map by its size.
            return
        is_count = self._takes_summary or self._trials.ignores_places(inputs.disturbed())
        if is_count and len(self._layout) > 1:
            self._array_type = CountingHabitatArray
        elif not self._rule._declared_vectorized:
            self._may_count = False  # One warning is enough.
            ambiguity.warn_of_size(self._rule, results, counted)

    def question_summaries(self, inputs: RuleInputs) -> None:
        """Warn if a rule that needs the map takes a summary or a count of all its cells."""
        is_on_map = self._needs_map and not self.listed_shape
        if not (is_on_map and self._may_count) or self._rule._declared_vectorized:
            return
        if np.all(inputs.habitat):  # The corner of a large map may have no cell outside.
            return
        if self._counts_cells_outside(self.applied(inputs)):
            self._may_count = False
            ambiguity.warn_of_cells_outside(self._rule)

    def _counts_cells_outside(self, inputs: RuleInputs) -> bool:
        trials = self._trials
        may_widen = self._takes_summary and self._inventory.uses_filter
        if outside_cells.counts_values_outside(trials, inputs, may_widen=may_widen):
            return True
        names = {name.removeprefix("nan") for name in self._inventory.mentioned}
        if names & RANK_FUNCTIONS and outside_cells.ranks_values_outside(trials, inputs):
            return True
        if outside_cells.finds_empty_cells_outside(trials, inputs):
            return True
        # The length also sets where the kernel of a Fourier transform wraps around.
        if "fft" not in names:
            if "len" in names and outside_cells.counts_rows(trials, inputs):
                return True
            if "shape" in names and outside_cells.counts_rows_of_level_map(trials, inputs):
                return True
        # On a line, a side of the map's shape may as well set the width of a cell.
        may_divide_by_count = self._takes_summary or len(self._layout) > 1
        return may_divide_by_count and outside_cells.counts_number_of_cells(trials, inputs)
