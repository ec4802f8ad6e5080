"""How a rule is called: on arrays, on a list of the habitat's patches, or patch by patch.

The model's start gives the first answer. It may be uniform or empty, and a run may take other
branches later. So the run's own calls are reviewed too, and can still change the answer or warn.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.inputs import RuleInputs
from ecosim.compiler.calling.schedule import CheckSchedule
from ecosim.compiler.calling.trials import (
    SAME_SOLUTION,
    RuleTrials,
    Trial,
    agree,
    sample_of_patches,
)
from ecosim.parts.landscapes.patch_index import PatchIndex
from ecosim.parts.origin import is_built_in
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import Field

# Shapes in which patches can be listed. The row has the two axes that a rule for a plane may name.
_FLAT = (-1,)
_ROW = (1, -1)
_COLUMN = (-1, 1)

# Beside a call for each of this many patches, a check of a few costs little enough for every step.
_MANY_PATCHES = 1000

_FAILS_ON_ARRAYS = "it fails on arrays"
_HOW_TO_SETTLE = (
    "If that is meant, put vectorized = {} in its class, without an annotation. "
    "To have it called {}, put vectorized = {}."
)
_KEEP_ARRAYS = _HOW_TO_SETTLE.format(True, "patch by patch", False)
_KEEP_BY_PATCH = _HOW_TO_SETTLE.format(False, "on arrays", True)


@dataclass(frozen=True)
class Traceability:
    """Whether a rule's trace can stand for the rule, and what the trace holds."""

    #: Completes the sentence "it ...", or is None if the rule is traced.
    why_untraceable: str | None = None
    #: The functions in its trace that have only numerical derivatives.
    numerical: tuple[str, ...] = ()
    #: Whether its trace takes a sum, a mean or an extreme over the patches.
    reduces: bool = False

    @property
    def exact(self) -> bool:
        """Whether all its derivatives are exact."""
        return not (self.why_untraceable or self.numerical)


class CallingConvention:
    """What calls on a model's own inputs have shown about a rule, and how it is called therefore.

    A user's rule is tried on the `start` as this is made, so its mistakes and warnings come with
    the model where they can. If it `comes_first`, no other event changes what it receives.
    """

    def __init__(
        self,
        rule: Rule,
        patch_index: PatchIndex,
        fields: Mapping[str, Field],
        start: Callable[[], RuleInputs],
        *,
        comes_first: bool,
    ) -> None:
        self._rule = rule
        self._fields = fields
        self._layout = patch_index.layout
        classes = [type(component) for component in rule._all_components()]
        #: Whether the rule and all its parts are ecosim's own, and so need no trial.
        self.built_in = all(is_built_in(cls) for cls in classes)
        #: Whether it takes the model's generator.
        self.takes_rng = rule._takes_rng
        self.captured = CapturedVariables([] if self.built_in else classes)
        self.trials = RuleTrials(rule, self.captured)
        #: What the rule's class says in `vectorized`.
        self.declared = None if self.built_in else rule._declared_vectorized
        #: Why it is given single numbers, completing "because ...", or None if it is given arrays.
        self.why_by_patch = "its class says vectorized = False" if self.declared is False else None
        #: The shape in which it is given the habitat's patches alone, or None for the whole map.
        self.listed_shape: tuple[int, ...] | None = None
        #: Whether a real call on arrays has failed, and was made patch by patch instead.
        self.has_fallen_back = False
        #: Whether it has been seen to take a sum, a mean or a neighbor over the patches.
        self.looks_across = False
        #: The verdicts on its trace so far, by the set of parameters that it receives as arrays.
        #: Each comes with the outside values for which it was reached.
        self.verdicts: dict[frozenset[str], tuple[Traceability, CapturedVariables]] = {}

        self._schedule = CheckSchedule()
        # Whether a call patch by patch could still reveal a second meaning.
        self._may_be_ambiguous = self.declared is None and patch_index.size > 1
        # Whether a product of two maps could pass unnoticed. On other shapes it fails.
        is_square = len(self._layout) == 2 and self._layout[0] == self._layout[1]
        self._may_multiply_matrices = is_square and patch_index.size > 1
        # Whether it has been seen to depend on where each cell is, as a filter does.
        self._needs_map = False

        if self.built_in or rule._transfer(patch_index.landscape) is not None:
            return
        if self.can_be_tried:
            self._examine(start(), comes_first=comes_first)
        self._warn_if_unseeded()

    @property
    def by_patch(self) -> bool:
        """Whether it is given single numbers, one patch after another."""
        return self.why_by_patch is not None

    @property
    def needed_numbers(self) -> bool:
        """Whether it is called patch by patch only because arrays failed at the start."""
        return self.why_by_patch is _FAILS_ON_ARRAYS

    @property
    def can_be_tried(self) -> bool:
        """Whether the effects of a trial call can be undone. Those on an iterator cannot."""
        return not self.captured.has_iterator

    @property
    def stateful(self) -> bool:
        """Whether calling it changes a variable outside it."""
        return self.captured.keeps_state

    @property
    def is_repeatable(self) -> bool:
        """Whether one more call of the rule would leave all later calls as they are."""
        return not (self.stateful or self.captured.may_draw)

    @property
    def _is_traceable(self) -> bool:
        """Whether it is known to have a trace, in which no cell outside the habitat counts."""
        reasons = [verdict.why_untraceable for verdict, _ in self.verdicts.values()]
        return bool(reasons) and not any(reasons)

    # The start

    def _examine(self, start: RuleInputs, *, comes_first: bool) -> None:
        """Choose how to call the rule, and raise its mistakes in what it returns."""
        if self.declared is False:
            self._try_numbers(start, may_raise=comes_first)
        else:
            self._choose_arguments(start, comes_first=comes_first)
        self._notice_own_generator(start)
        if self.by_patch or self.takes_rng:
            return
        if start.habitat is not None:
            # The start may hide that cells outside count. A trace must be compared with calls
            # that leave them out, and whole individuals are numbered by their place in the call.
            self._exclude_cells_outside(start.disturbed())
        self._compare_with_numbers(start, self.trial_on_arrays(start).results)

    def _choose_arguments(self, start: RuleInputs, *, comes_first: bool) -> None:
        arrays = self.trials.on_arrays(start, recorded=True)
        if self.declared:
            numbers = Trial()
        else:
            numbers = self._try_numbers(start, may_raise=comes_first and arrays.results is None)
        takes_numbers = numbers.results is not None and not self.looks_across

        if arrays.results is None and takes_numbers:
            if self._fails_only_for_parameters(start):
                self.has_fallen_back = True
            else:
                self.why_by_patch = _FAILS_ON_ARRAYS
        elif arrays.results is None:
            if arrays.mistake and self.trials.on_arrays(start.disturbed()).mistake:
                raise arrays.mistake
            self.try_listing(start)
        elif arrays.usage.as_number and takes_numbers:
            self.why_by_patch = "it catches an error that it meets only on arrays"
        elif arrays.usage.products:
            self._choose_product(start, arrays.usage.products)
        elif not self.declared and self._fits_only_this_shape(start):
            self._choose_for_stages(start, numbers)

    def _try_numbers(self, start: RuleInputs, *, may_raise: bool) -> Trial:
        """Call the rule on a few patches. A solver may fail at 0, so it gets a second chance."""
        numbers = self._on_numbers(start)
        if numbers.results is None:
            again = self._on_numbers(start.disturbed())
            if may_raise and numbers.mistake and again.mistake:
                raise numbers.mistake
            return again
        return numbers

    def _fails_only_for_parameters(self, start: RuleInputs) -> bool:
        """Return whether it takes arrays of densities, as long as its parameters are numbers.

        It is then written for arrays, as `n[n > self.cap] = self.cap` is, and is traced as such.
        """
        if self.stateful or not any(map(np.ndim, start.values.values())):
            return False
        plain = start.with_plain_parameters()
        fits = self.trials.on_arrays(plain).results is not None
        return fits and not self._fits_only_this_shape(plain)

    def _fits_only_this_shape(self, start: RuleInputs) -> bool:
        """Return whether the rule fails on the same patches in a single row or column.

        A matrix times a list of stages fits the arrays of a line, and those of a plane with as
        many rows as there are stages. Its meaning must not depend on such accidents.
        """
        if len(start.densities) > 1:
            shapes = [_ROW, _COLUMN]
        else:
            shapes = [_FLAT] if len(self._layout) > 1 else []
        return any(self.trials.on_arrays(start.listed(shape)).results is None for shape in shapes)

    def _choose_for_stages(self, start: RuleInputs, numbers: Trial) -> None:
        """Choose for a rule that fits the landscape's arrays, but perhaps only by accident."""
        meets_map = self._layout in numbers.usage.shapes
        if numbers.results is None or self.looks_across:
            self.try_listing(start)
            return
        if meets_map and start.size > len(start.densities):
            return  # That array is longer than any list of stages, so it has a value by patch.
        self.why_by_patch = "its lists of stages would be confused with the axes of the landscape"
        if meets_map or len(start.densities) == 1:
            # An array of its own may be meant for the stages, or else for the patches.
            disturbed = start.disturbed()
            results = self.trials.on_arrays(disturbed).results
            if self._difference(disturbed, results, self._on_numbers(disturbed)):
                warn(
                    f"{self._rule._title} uses an array that is as long as a side of the "
                    "landscape, but is none of its fields. It is called patch by patch, and would "
                    f"give other numbers on arrays. {_KEEP_BY_PATCH}",
                    code="ambiguous_rule",
                )

    def _choose_product(self, inputs: RuleInputs, products: set[str]) -> None:
        """Make a product of two maps their sum over the patches, as it is on a line.

        NumPy would multiply two square maps as matrices. With `@`, that may be what is meant.
        """
        if not (products and self._may_multiply_matrices):
            return
        self._may_multiply_matrices = False
        if products != {"matmul"}:
            self.try_listing(inputs)
        elif not self.declared and self._can_be_listed(inputs):
            warn(
                f"{self._rule._title} multiplies two maps with @, which on this square lattice is "
                "a product of matrices. For a sum over the patches, write np.dot(a, b). If the "
                "matrices are meant, put vectorized = True in its class, without an annotation.",
                code="ambiguous_rule",
            )

    def try_listing(self, inputs: RuleInputs) -> bool:
        """Give the rule a flat list of the patches from now on, if that can stand for the map."""
        is_flat_already = len(self._layout) == 1 and inputs.habitat is None
        if self.listed_shape or is_flat_already or not self._can_be_listed(inputs):
            return False
        self.listed_shape = _FLAT
        return True

    def _can_be_listed(self, inputs: RuleInputs) -> bool:
        """Return whether the rule runs on a list of the patches, and heeds no order in it."""
        if self.takes_rng or not self.can_be_tried:
            return False
        return self.trials.ignores_places(inputs.disturbed().listed())

    def _notice_own_generator(self, start: RuleInputs) -> None:
        """A generator that the rule makes for itself cannot be watched, but shows in results."""
        captured = self.captured
        if captured.inventory.makes_generator and not (captured.is_unseeded or self.stateful):
            if self.gives_varying_results(start):
                captured.has_drawn = True

    def _warn_if_unseeded(self) -> None:
        if self.captured.is_unseeded:
            warn(
                f"{self._rule._title} draws random numbers that the model's seed does not "
                "control, so its runs cannot be repeated. Declare "
                f"{self._rule._formula_name}(self, ..., *, rng), and draw from rng.",
                code="unseeded_draws",
            )

    # Trials in the way that has been chosen

    def trial_on_arrays(self, inputs: RuleInputs) -> Trial:
        """Call the rule on the whole map, or on the list of its patches if it is given that."""
        if self.listed_shape:
            inputs = inputs.listed(self.listed_shape)
        return self.trials.on_arrays(inputs)

    def trial_as_in_a_run(self, inputs: RuleInputs) -> Trial:
        """Call the rule on all patches at once, or else on a few of them one by one."""
        if not self.by_patch:
            trial = self.trial_on_arrays(inputs)
            if trial.results is not None or self.declared:
                return trial
        return self.trials.by_patch(inputs, sample_of_patches(inputs))

    def gives_varying_results(self, start: RuleInputs) -> bool:
        """Return whether repeated calls with the same inputs give different results."""
        may_draw = self.captured.may_draw or self.captured.inventory.makes_generator
        # Chance that is multiplied by a density or a parameter of 0 would not show at the start.
        for inputs in (start, start.disturbed().switched_on(self._fields)):
            if self.trials.vary(inputs, self.trial_as_in_a_run, rarely=may_draw):
                return True
        return False

    # The calls of a run

    def review_arrays(self, inputs: RuleInputs, results: list[Array] | None) -> bool:
        """Check a real call on arrays if that is due, and return whether it must be made again.

        Without `results`, which are of no use if they were drawn, a trial call supplies them.
        """
        has_mask = inputs.habitat is not None
        has_questions = self._may_be_ambiguous or self._may_multiply_matrices or has_mask
        if not (has_questions and self.is_repeatable):
            return False
        is_due = self._schedule.is_due(inputs)
        # A count of cells may begin to matter in any step, as that of occupied patches does.
        is_open = has_mask and not (self.listed_shape or self._needs_map or self._is_traceable)
        if not (is_due or is_open):
            return False

        listed_shape = self.listed_shape
        if is_due and self._may_multiply_matrices and self.looks_across:
            self._choose_product(
                inputs, self.trials.on_arrays(inputs, recorded=True).usage.products
            )
        if self.listed_shape == listed_shape and (has_mask or self._may_be_ambiguous):
            if results is None:
                in_habitat = self.trial_on_arrays(inputs).results
            else:
                in_habitat = inputs.in_habitat(np.array(results))
            if has_mask:
                self._exclude_cells_outside(inputs, in_habitat)
            if is_due and self.listed_shape == listed_shape:
                self._compare_with_numbers(inputs, in_habitat)
        return self.listed_shape != listed_shape

    def allows_numbers(self, inputs: RuleInputs) -> bool:
        """Return False if a real call patch by patch would hide that the rule looks at others."""
        if self.declared is False or inputs.size == 1 or not self.can_be_tried:
            return True
        self._schedule.follows_extremes = True
        if self.looks_across or inputs.size >= _MANY_PATCHES or self._schedule.is_due(inputs):
            return not self._on_numbers(inputs).usage.combines(self._layout)
        return True

    def note_fallback(self) -> None:
        """Note that a real call was made patch by patch, after it had failed on arrays."""
        if self.has_fallen_back:
            return
        self.has_fallen_back = True
        if self.stateful or not self.can_be_tried:
            self.why_by_patch = _FAILS_ON_ARRAYS
            warn(
                f"{self._rule._title} failed on arrays, and was called again patch by patch. The "
                "first call may have used up a value of its iterator or counter. To call it patch "
                "by patch at once, put vectorized = False in its class, without an annotation.",
                code="ambiguous_rule",
            )

    def _exclude_cells_outside(self, inputs: RuleInputs, results: Array | None = None) -> None:
        """List the habitat's patches alone if the other cells count, and places do not matter.

        Whatever route a count or a summary takes, it cannot reach cells that are not there. But a
        rule that shifts or filters the map must keep the map.
        """
        if self.listed_shape:
            # A later branch may shift the map, and would then depend on the order of the list.
            if not self.trials.ignores_places(inputs.listed(self.listed_shape)):
                if not self.trials.ignores_places(inputs):
                    self.listed_shape = None
                    self._needs_map = True
            return
        for shape in (_FLAT, _ROW)[: len(self._layout)]:
            listed = self.trials.on_arrays(inputs.listed(shape)).results
            if listed is not None:
                break
        else:
            self._needs_map = True
            return
        if results is None:
            results = self.trials.on_arrays(inputs).results
        if not agree(results, listed):
            self._needs_map = not self.trials.ignores_places(inputs)
            if not self._needs_map:
                self.listed_shape = shape

    def _compare_with_numbers(self, inputs: RuleInputs, results: Array | None) -> None:
        """Warn if the rule also runs patch by patch, and then does not give these `results`."""
        if not self._may_be_ambiguous or results is None or not self.is_repeatable:
            return
        numbers = self._on_numbers(inputs)
        self._choose_product(inputs, numbers.usage.products)
        if self.looks_across:
            self._may_be_ambiguous = False
            return
        self._schedule.follows_extremes |= numbers.usage.has_own_axis
        difference = self._difference(inputs, results, numbers)
        if difference is None:
            return

        self._may_be_ambiguous = False
        self.looks_across = True
        title = self._rule._title
        if numbers.usage.listed and len(inputs.densities) > 1:
            warn(
                f"{title} puts densities into a list or array and then works across all of it, so "
                f"each patch depends on the others. {difference} For a total within each patch, "
                "write a + b, or give axis=0. For one over the landscape, write a.sum() + b.sum(). "
                f"{_KEEP_ARRAYS}",
                code="sum_across_patches",
            )
        elif numbers.usage.has_own_axis or not self._is_summary_or_filter(inputs):
            warn(
                f"{title} runs on arrays and also patch by patch, with different results. "
                f"{difference} It is called on arrays. {_KEEP_ARRAYS}",
                code="ambiguous_rule",
            )

    def _is_summary_or_filter(self, inputs: RuleInputs) -> bool:
        """Return whether it acts across patches in a way that nobody writes for a single number.

        SciPy's summaries and filters accept a number too, and no stand-in sees them. They take any
        number of axes, which its solvers do not. And a mirrored map gives them mirrored results,
        which picking the first value of a solution does not.
        """
        if len(self._layout) == 1 and self.trials.on_arrays(inputs.listed(_ROW)).results is None:
            return False
        # A map that is its own mirror image would prove nothing.
        disturbed = inputs.disturbed()
        if self.listed_shape:
            disturbed = disturbed.listed(self.listed_shape)
        return self.trials.follows_order(disturbed, np.arange(disturbed.size)[::-1])

    def _on_numbers(self, inputs: RuleInputs) -> Trial:
        """Call the rule on a few patches one by one, and note whether it asks for the others."""
        numbers = self.trials.by_patch(inputs, sample_of_patches(inputs, self._schedule.checks))
        if numbers.usage.combines(self._layout):
            self.looks_across = True
        return numbers

    def _difference(self, inputs: RuleInputs, results: Array | None, numbers: Trial) -> str | None:
        """Return a sentence on how results on arrays and on numbers differ, if they do."""
        if results is None or numbers.results is None:
            return None
        by_patch = results.copy()
        # A variance of one value is NaN. That is a way of failing, and no second meaning.
        by_patch[:, numbers.patches] = np.where(
            np.isnan(numbers.results), results[:, numbers.patches], numbers.results
        )
        if agree(by_patch, results, SAME_SOLUTION):
            return None
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(abs(by_patch - results))
        row, patch = np.unravel_index(gaps.argmax(), gaps.shape)
        return (
            f'In one patch, "{self._rule._written[row]}" becomes {results[row, patch]:.6g} on '
            f"arrays, but {by_patch[row, patch]:.6g} if that patch is taken alone."
        )
