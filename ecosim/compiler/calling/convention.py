"""How a rule is called: on arrays, or patch by patch.

The model's start gives the first answer. It may be uniform or empty, and a run may take other
branches later. So the run's own calls are reviewed too, and can still change the answer or warn.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from types import SimpleNamespace

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.calling import ambiguity
from ecosim.compiler.calling.arrangement import Arrangement
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.habitat_arrays import SUMMARIES
from ecosim.compiler.calling.inputs import COLUMN, FLAT, ROW, RuleInputs
from ecosim.compiler.calling.schedule import CheckSchedule
from ecosim.compiler.calling.trials import RuleTrials, Trial, sample_of_patches
from ecosim.parts.landscapes.patch_index import PatchIndex
from ecosim.parts.origin import is_built_in
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import Field

# Beside a call for each of this many patches, a check of a few costs little enough for every step.
_MANY_PATCHES = 1000
# A rule's own state, such as a seed bank by age, is looked for in arrays of up to this many maps.
# To copy all the years of a weather record would slow down the building of each model.
_MOST_MAPS = 32
# A rule that can reach a generator must give the same results in this many calls to count as
# deterministic. Such calls meet an event that has a chance of 1% in all but 1 of 150 tries.
_CALLS_FOR_RARE_EVENTS = 500
# On a large landscape the calls are fewer, so that they cover about this many patches in all.
_PATCHES_FOR_RARE_EVENTS = 10**6
# A counter of years has usually started or ended something after this many.
_CALLS_FOR_COUNTERS = 50


class WhyByPatch(StrEnum):
    """Why a rule is given single numbers. Each text completes "because ..."."""

    DECLARED = "its class says vectorized = False"
    FAILS_ON_ARRAYS = "it fails on arrays"
    CATCHES_FAILURE = "it catches an error that it meets only on arrays"
    HAS_STAGES = "its lists of stages would be confused with the axes of the landscape"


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
        self.captured = CapturedVariables([] if self.built_in else [*classes, *_stored_in(rule)])
        self.trials = RuleTrials(rule, self.captured)
        self.arrangement = Arrangement(rule, self.trials, self.captured.inventory, self._layout)
        #: What the rule's class says in `vectorized`.
        self.declared = None if self.built_in else rule._declared_vectorized
        #: Why it is given single numbers, or None if it is given arrays.
        self.why_by_patch = WhyByPatch.DECLARED if self.declared is False else None
        #: Whether a call on arrays has failed, and was made patch by patch instead.
        self.has_fallen_back = False
        #: Whether it has been seen to take a sum, a mean or a neighbor over the patches.
        self.looks_across = False
        #: The verdicts on its trace so far, by the set of parameters that it receives as arrays.
        #: Each comes with the outside values for which it was reached.
        self.verdicts: dict[frozenset[str], tuple[Traceability, CapturedVariables]] = {}
        #: Whether its real calls have yet to show if it changes a variable outside it.
        self.may_keep_state_later = False
        #: Whether another rule's real calls have changed a variable that it reads.
        self.reads_late_state = False
        #: Whether a real call of any rule has changed a variable on which its results depend.
        self.depends_on_late_state = False
        #: Whether a study has warned that each of its runs goes on where another has stopped.
        self.carries_over = False

        self._schedule = CheckSchedule()
        # Whether a call patch by patch could still reveal a second meaning.
        self._may_be_ambiguous = self.declared is None and patch_index.size > 1

        # Whether it has been seen to update an array in place, as `total += n` does.
        self._updates_in_place = False
        # Whether it has been seen to add truth values, as `(n > 2) + (n > 6)` does.
        self._adds_truths = False

        # Whether its calls patch by patch could still reveal a summary, or a counter.
        self._may_hide_summary = True
        self._may_count_patches = True
        self._summary_checks = 0

        if self.built_in or rule._transfer(patch_index.landscape) is not None:
            return
        if self.can_be_tried:
            inputs = start()
            self.captured.watch_written_arrays(
                lambda: self._trial_as_in_a_run(inputs.disturbed()), _MOST_MAPS * inputs.size
            )
            self._examine(self.part_for_trials(inputs), comes_first=comes_first)
            self.may_keep_state_later = self.captured.inventory.has_data and not self.stateful
        self._warn_if_unseeded()

    @property
    def by_patch(self) -> bool:
        """Whether it is given single numbers, one patch after another."""
        return self.why_by_patch is not None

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
    def _can_be_compared(self) -> bool:
        """Whether two trials differ only by how the rule is called, and not by unseeded draws."""
        return self.can_be_tried and not self.captured.is_unseeded

    # The start

    def part_for_trials(self, start: RuleInputs) -> RuleInputs:
        """Return a corner of a large landscape, unless the rule's arrays fit only the whole."""
        corner = start.corner()
        if corner is start or self.by_patch:
            return corner
        if self.trials.on_arrays(self.arrangement.applied(corner), draws=True).results is not None:
            return corner
        numbers = self.trials.by_patch(corner, sample_of_patches(corner), draws=True)
        if numbers.results is not None and self._layout not in numbers.usage.shapes:
            return corner
        return start

    def _examine(self, start: RuleInputs, *, comes_first: bool) -> None:
        """Choose how to call the rule, and raise its mistakes in what it returns."""
        if self.declared is False:
            self._try_numbers(start, may_raise=comes_first)
        else:
            self._choose_arguments(start, comes_first=comes_first)
        self._notice_own_generator(start)
        if not self._can_be_compared:
            return
        if self.is_repeatable and self.trials.remembers(
            self.arrangement.applied(start), _CALLS_FOR_COUNTERS, by_patch=self.by_patch
        ):
            ambiguity.warn_of_memory(self._rule)
        catches_division = "ZeroDivisionError" in self.captured.inventory.mentioned
        if (self._adds_truths or catches_division) and not self.declared:
            ambiguity.question_arithmetic(self._rule, self.trials, start)
        if self.by_patch:
            if self._may_be_ambiguous:
                self._question_single_numbers(start)
            return
        if self._updates_in_place and not self.looks_across:
            ambiguity.question_updates(self._rule, self.trials, start.disturbed())
        if start.habitat is not None:
            # The start may hide that cells outside count. That must be known now, since a trace is
            # compared with the calls, and whole individuals are drawn by their place in a call.
            self.arrangement.exclude_cells_outside(start.disturbed())
            self.arrangement.question_summaries(start.disturbed())
        if start.shape == self._layout:  # The numbers of a corner would mean nothing to the user.
            self._look_for_second_meaning(start)

    def _choose_arguments(self, start: RuleInputs, *, comes_first: bool) -> None:
        arrays = self.trials.recorded_on_arrays(start)
        if self.declared:
            numbers = Trial()
        else:
            numbers = self._try_numbers(start, may_raise=comes_first and arrays.results is None)
        takes_numbers = numbers.results is not None and not self.looks_across
        self._updates_in_place = numbers.usage.updates

        if arrays.results is None and takes_numbers:
            if self._fails_only_for_parameters(start):
                self.has_fallen_back = True
            else:
                self.why_by_patch = WhyByPatch.FAILS_ON_ARRAYS
        elif arrays.results is None:
            if arrays.mistake and self.trials.recorded_on_arrays(start.disturbed()).mistake:
                raise arrays.mistake
            self.arrangement.try_list(start)
        elif arrays.usage.as_number and takes_numbers:
            self.why_by_patch = WhyByPatch.CATCHES_FAILURE
        elif arrays.usage.products:
            self.arrangement.settle_products(start, arrays.usage.products)
        elif not self.declared and self._fits_only_this_shape(start):
            if takes_numbers:
                self._choose_for_stages(start, numbers)
            else:
                self.arrangement.try_list(start)

    def _try_numbers(self, start: RuleInputs, *, may_raise: bool) -> Trial:
        """Call the rule on a few patches. A solver may fail at 0, so it gets a second chance."""
        numbers = self._on_numbers(start, draws=True)
        if numbers.results is not None:
            return numbers
        again = self._on_numbers(start.disturbed(), draws=True)
        if may_raise and numbers.mistake and again.mistake:
            raise numbers.mistake
        return again

    def _fails_only_for_parameters(self, start: RuleInputs) -> bool:
        """Return whether it takes arrays of densities, as long as its parameters are numbers.

        It is then written for arrays, as `n[n > self.cap] = self.cap` is, and is traced as such.
        """
        if self.stateful or not any(map(np.ndim, start.values.values())):
            return False
        plain = start.with_plain_parameters()
        fits = self.trials.on_arrays(plain, draws=True).results is not None
        return fits and not self._fits_only_this_shape(plain)

    def _fits_only_this_shape(self, start: RuleInputs) -> bool:
        """Return whether the rule fails on the same patches in a single row or column.

        A matrix times a list of stages fits the arrays of a line, and those of a plane with as
        many rows as there are stages. Its meaning must not depend on such accidents.
        """
        shapes: list[tuple[int, ...]]
        if len(start.densities) > 1:
            shapes = [ROW, COLUMN]
        else:
            shapes = [FLAT] if len(self._layout) > 1 else []
        trials = (self.trials.on_arrays(start.listed(shape), draws=True) for shape in shapes)
        return any(trial.results is None for trial in trials)

    def _choose_for_stages(self, start: RuleInputs, numbers: Trial) -> None:
        """Choose for a rule that takes numbers, and fits the arrays perhaps only by accident."""
        meets_map = self._layout in numbers.usage.shapes
        if meets_map and start.size > len(start.densities):
            return  # That array is longer than any list of stages, so it is one of patches.
        self.why_by_patch = WhyByPatch.HAS_STAGES
        if (meets_map or len(start.densities) == 1) and self._can_be_compared:
            # An array of its own may be meant for the stages, or else for the patches.
            inputs = start.disturbed()
            results = self.trials.on_arrays(inputs).results
            difference = ambiguity.describe_difference(
                self._rule, results, self._on_numbers(inputs)
            )
            if difference:
                ambiguity.warn_of_equal_lengths(self._rule, difference)

    def _question_single_numbers(self, start: RuleInputs) -> None:
        """Warn of a rule that needs numbers, but seems to expect one call for all patches."""
        inventory = self.captured.inventory
        inputs = start.disturbed()
        if inventory.uses_filter or inventory.uses_statistic:
            if not self._on_numbers(inputs, draws=True).usage.has_own_axis:
                ambiguity.warn_of_lone_number(self._rule)
                self._may_hide_summary = False
        self._question_plain_arrays(inputs)
        if self.stateful and self.trials.vary(inputs, self._trial_as_in_a_run, _CALLS_FOR_COUNTERS):
            self._may_count_patches = False
            ambiguity.warn_of_count_by_patch(self._rule)

    def _question_plain_arrays(self, inputs: RuleInputs) -> None:
        """Warn of a rule that needs numbers, and takes a summary such as `pd.Series(n).mean()`."""
        if not self._may_hide_summary or self.looks_across:
            return
        patches = sample_of_patches(inputs, self._schedule.checks)
        summarizes = self._summarizes_after_asarray(inputs, patches)
        # `np.r_[young, old]` would join the stand-in's patches to a list of stages.
        joins_arrays = "r_" in self.captured.inventory.mentioned
        self._summary_checks += 1
        is_due = self._summary_checks.bit_count() == 1  # It is slow, so its intervals double.
        if is_due and self._can_be_compared and not (summarizes or joins_arrays):
            summarizes = any(self.trials.summarizes_numbers(inputs, patch) for patch in patches)
        if summarizes:
            self._may_hide_summary = False
            ambiguity.warn_of_summary_of_one(self._rule)

    def _summarizes_after_asarray(self, inputs: RuleInputs, patches: list[int]) -> bool:
        """A rule that begins with `n = np.asarray(n)` fails on a `NumberOrMap` at its next `if`."""
        mentioned = self.captured.inventory.mentioned
        if not (mentioned & {"array", "asarray"} and mentioned & SUMMARIES):
            return False
        return self.trials.usage_past_conversions(inputs, patches).combines(self._layout)

    def _question_counter(self, inputs: RuleInputs) -> None:
        """Warn of a rule whose calls patch by patch have by now changed its results."""
        if not (self._may_count_patches and self.stateful and self._can_be_compared):
            return
        if self.trials.depends_on_own_changes(inputs, sample_of_patches(inputs)):
            self._may_count_patches = False
            ambiguity.warn_of_count_by_patch(self._rule)

    # Chance that no seed controls

    def _notice_own_generator(self, start: RuleInputs) -> None:
        """A generator that the rule makes for itself cannot be watched, but shows in results."""
        captured = self.captured
        if captured.inventory.makes_generator and not (captured.is_unseeded or self.stateful):
            if self.gives_varying_results(start):
                captured.has_drawn = True

    def gives_varying_results(self, start: RuleInputs) -> bool:
        """Return whether repeated calls with the same inputs give different results."""
        repeats = 1
        if self.captured.may_draw or self.captured.inventory.makes_generator:
            repeats += min(_CALLS_FOR_RARE_EVENTS, _PATCHES_FOR_RARE_EVENTS // start.size)
        # Chance that is multiplied by a density or a parameter of 0 would not show at the start.
        for inputs in (start, start.disturbed().switched_on(self._fields)):
            if self.trials.vary(inputs, self._trial_as_in_a_run, repeats):
                return True
        return False

    def _trial_as_in_a_run(self, inputs: RuleInputs) -> Trial:
        """Call the rule on all patches at once, or else on a few of them one by one."""
        if not self.by_patch:
            trial = self.trials.on_arrays(self.arrangement.applied(inputs), draws=True)
            if trial.results is not None or self.declared:
                return trial
        return self.trials.by_patch(inputs, sample_of_patches(inputs), draws=True)

    def _warn_if_unseeded(self) -> None:
        if self.captured.is_unseeded:
            warn(
                f"{self._rule._title} draws random numbers that the model's seed does not "
                "control, so its runs cannot be repeated. Declare "
                f"{self._rule._formula_name}(self, ..., *, rng), and draw from rng.",
                code="unseeded_draws",
            )

    # The calls of a run

    def review_arrays(self, inputs: RuleInputs, results: list[Array] | None = None) -> bool:
        """Check a real call on arrays if that is due, and return whether its arrangement changed.

        A caller that has made the call already can spare a trial by giving its `results`.
        """
        arrangement = self.arrangement
        has_mask = inputs.habitat is not None
        is_unsettled = self._may_be_ambiguous or self._may_take_rows
        has_questions = is_unsettled or arrangement.may_multiply_matrices or has_mask
        if not (has_questions and self._can_be_compared):
            return False
        is_due = self._schedule.is_due(inputs)
        if not (is_due or (has_mask and self._may_change_at_any_step())):
            return False

        choice = arrangement.choice
        in_habitat = None if results is None else inputs.in_habitat(np.array(results))
        if has_mask:
            # If a rule has no effects to undo, looking for them would take most of the time.
            has_effects = not self.is_repeatable or self.captured.inventory.has_data
            with contextlib.nullcontext() if is_due or has_effects else self.trials.unguarded():
                arrangement.exclude_cells_outside(inputs, in_habitat)
        if has_mask and self._schedule.is_thorough:
            arrangement.question_summaries(inputs)
        if is_due and arrangement.choice == choice:
            self._look_for_second_meaning(inputs, in_habitat)
        return arrangement.choice != choice

    def _may_change_at_any_step(self) -> bool:
        """Return whether each call on a masked map needs a check. One that has a trace does not."""
        is_traced = [not verdict.why_untraceable for verdict, _ in self.verdicts.values()]
        if is_traced and all(is_traced):
            return False
        return self.arrangement.may_change_at_any_step()

    @property
    def _may_take_rows(self) -> bool:
        return self.declared is None and self.arrangement.may_take_rows

    def _look_for_second_meaning(self, inputs: RuleInputs, results: Array | None = None) -> None:
        """Compare a call on arrays with one patch by patch, and else with one on a list."""
        arrangement = self.arrangement
        if self._may_be_ambiguous and self._compare_with_numbers(inputs, results):
            return
        if arrangement.may_multiply_matrices and (self.looks_across or self.declared):
            products = self.trials.recorded_on_arrays(inputs).usage.products
            arrangement.settle_products(inputs, products)
        if self._may_take_rows:
            arrangement.question_rows(inputs, results)

    def _compare_with_numbers(self, inputs: RuleInputs, results: Array | None) -> bool:
        """Return whether the rule gives the same patch by patch. Warn if it differs."""
        numbers = self._on_numbers(inputs)
        if self.looks_across:
            self._may_be_ambiguous = False
            return False
        if numbers.results is None:
            return False

        self._schedule.follows_extremes |= numbers.usage.has_own_axis
        arranged = self.arrangement.applied(inputs)
        if results is None:
            results = self.trials.on_arrays(arranged).results
        difference = ambiguity.describe_difference(self._rule, results, numbers)
        if difference:
            self._may_be_ambiguous = False
            self.looks_across = True
            inventory = self.captured.inventory
            if not ambiguity.is_meant_for_arrays(self.trials, arranged, numbers, inventory):
                self.arrangement.may_take_rows = False  # One warning is enough.
                ambiguity.warn_of_two_results(self._rule, numbers, difference)
        return not difference

    def allows_numbers(self, inputs: RuleInputs) -> bool:
        """Return False if a real call patch by patch would hide that the rule looks at others."""
        if self.declared is False or inputs.size == 1 or not self.can_be_tried:
            return True
        self._schedule.follows_extremes = True
        if self.looks_across or inputs.size >= _MANY_PATCHES or self._schedule.is_due(inputs):
            if self._on_numbers(inputs, draws=True).usage.combines(self._layout):
                return False
            self._question_plain_arrays(inputs)
            self._question_counter(inputs)
        return True

    def note_fallback(self) -> None:
        """Note that a real call was made patch by patch, after it had failed on arrays."""
        if self.has_fallen_back:
            return
        self.has_fallen_back = True
        if self.stateful or not self.can_be_tried:
            self.why_by_patch = WhyByPatch.FAILS_ON_ARRAYS
            warn(
                f"{self._rule._title} failed on arrays, and was called again patch by patch. The "
                "first call may have used up a value of its iterator or counter. To call it patch "
                "by patch at once, put vectorized = False in its class, without an annotation.",
                code="ambiguous_rule",
            )

    def _on_numbers(self, inputs: RuleInputs, *, draws: bool = False) -> Trial:
        """Call the rule on a few patches one by one, and note whether it asks for the others."""
        patches = sample_of_patches(inputs, self._schedule.checks)
        numbers = self.trials.by_patch(inputs, patches, draws=draws)
        if numbers.usage.combines(self._layout):
            self.looks_across = True
        self._adds_truths |= numbers.usage.adds_truths
        return numbers


def _stored_in(rule: Rule) -> list[SimpleNamespace]:
    """Return what a user's constructor has stored and the formula could change, such as a list."""
    stored = (component._stored_values() for component in rule._all_components())
    return [
        SimpleNamespace(**values) for values in stored if not all(map(np.isscalar, values.values()))
    ]
