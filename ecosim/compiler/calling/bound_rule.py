"""A rule in its model, and its one meaning: what `update` gives for one run.

It receives arrays with one value for each patch of that run. If it cannot take arrays, it receives
single numbers, patch by patch. Its `CallingConvention` decides which.

A rule's `context` is what it receives beside the densities: its `Transfer` if it moves individuals,
the run's generator if it takes `rng`, a stand-in for either while it is traced, or else None.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.calling.arguments import (
    NotLocalError,
    NumberLikeArray,
    PatchScalar,
    SinglePatchArray,
    array_arguments,
)
from ecosim.compiler.calling.array_sampler import ArraySampler
from ecosim.compiler.calling.chance_usage import ChanceUsage, find_chance_usage
from ecosim.compiler.calling.convention import CallingConvention, WhyByPatch
from ecosim.compiler.calling.habitat_arrays import HabitatGenerator
from ecosim.compiler.calling.inputs import RuleInputs, Values, with_parameters
from ecosim.compiler.calling.item_assignment import is_refused_item_assignment
from ecosim.compiler.calling.returns import ReturnValues, ShapeError
from ecosim.parts.draws.demographic import DemographicSampler
from ecosim.parts.landscapes.patch_index import PatchIndex
from ecosim.parts.movement.transfers import Transfer
from ecosim.parts.rules.base import Rule, RuleCaution
from ecosim.parts.rules.rate_rule import RateRule

# What Python and NumPy raise when code that is written for single numbers is given arrays.
_NEEDS_NUMBERS = (TypeError, ValueError, OverflowError)


class _Call(NamedTuple):
    """One real call of a user's rule."""

    inputs: RuleInputs
    #: The rule with the parameters of the `inputs` in its fields.
    rule: Rule
    context: Any
    #: The key to its draws of whole individuals, if it makes any.
    key: float | None


class BoundRule:
    """A rule together with the patches and the `variables` of its model.

    `example` has a value for each parameter. `start` gives the inputs at step 0 for some addresses
    and rows, and the rule `comes_first` if it will receive just those. Models that differ only in
    numbers can share one `convention`. In a model of whole individuals, `highest_means` has the
    highest mean that each parameter takes in any patch or season.
    """

    def __init__(
        self,
        rule: Rule,
        patch_index: PatchIndex,
        variables: Sequence[str],
        example: Mapping[str, float],
        start: Callable[[Iterable[str], Sequence[int]], RuleInputs],
        *,
        comes_first: bool,
        convention: CallingConvention | None = None,
        highest_means: Mapping[str, float] | None = None,
    ) -> None:
        self.rule = rule
        self.name = rule.name
        self._landscape = patch_index.landscape
        self._start = start
        self._returns = ReturnValues(rule)
        self._built_in_chance = rule._built_in_draws
        #: The rows of the state that it receives, and those that it returns.
        self.reads = [variables.index(str(population)) for population in rule.populations]
        self.writes = [variables.index(name) for name in rule._written]
        #: Its numeric parameters by address. Settings, such as a kernel, are left out.
        self.fields = {
            entry.address: entry.field
            for entry in rule._addressed_values()
            if not entry.field.is_setting
        }
        self.example = {address: example[address] for address in self.fields}
        self.convention = convention or CallingConvention(
            rule, patch_index, self.fields, self.start, comes_first=comes_first
        )
        #: Whether it takes the model's generator.
        self.takes_rng = self.convention.takes_rng

        #: Whether it draws whole individuals, by a method of its class or through `es.chance`.
        self.is_stochastic = highest_means is not None and self._can_draw_individuals()
        #: The address of a factor that may be survival or births, if the user has not said which.
        self.ambiguous_factor: str | None = None
        #: Whether the rule's factor is drawn as births.
        self.factor_is_births = bool(rule._factor_is_births)
        if highest_means and rule._factor_is_births is None and rule._survival_or_births_factor:
            self.ambiguous_factor = rule._survival_or_births_factor
            self.factor_is_births = bool(highest_means[rule._survival_or_births_factor] > 1)

    def start(self) -> RuleInputs:
        """Return its parameters and its populations as they are at step 0, in new arrays."""
        return self._start(self.fields, self.reads)

    @cached_property
    def _chance_usage(self) -> ChanceUsage:
        convention = self.convention
        if not convention.can_be_tried:
            return ChanceUsage(is_called=True)
        return find_chance_usage(
            self.rule, convention.trials, self.start(), by_patch=convention.by_patch
        )

    def _can_draw_individuals(self) -> bool:
        """Return whether its class draws for it, or it is a user's and may use `es.chance`."""
        if self._built_in_chance:
            return True
        return not (self.convention.built_in or isinstance(self.rule, RateRule))

    @property
    def draw_description(self) -> str | None:
        """What it draws for whole individuals, in the words of `explain`, or None."""
        if not self.is_stochastic:
            return None
        if self._built_in_chance:
            factor_draws = "births (Poisson)" if self.factor_is_births else "survivors (binomial)"
            return self._built_in_chance.format(factor_draws)
        if self._chance_usage.is_called:
            return "as it says, with es.chance"
        return None

    @property
    def reach(self) -> int:
        """How far it moves an individual at most, along an axis of a lattice."""
        return self.rule._longest_move

    @cached_property
    def transfer(self) -> Transfer | None:
        """How it moves individuals between patches, or None if it moves none."""
        return self.rule._transfer(self._landscape)

    def prepared_for(self, values_of: Callable[[str], Iterable[float]]) -> BoundRule:
        """Return a copy whose formula is safe for these values too, or itself if that one is."""
        rule = self.rule._prepared_for(values_of)
        if rule is self.rule:
            return self
        prepared = copy.copy(self)
        prepared.rule = rule
        return prepared

    def with_values(self, values: Mapping[str, object], habitat: Array | None = None) -> Rule:
        """Return the rule with these numbers, arrays or symbols in its fields."""
        return with_parameters(self.rule, values, None if self.convention.built_in else habitat)

    def cautions(
        self, lowest: Mapping[str, float], values: Mapping[str, object], densities: Sequence[object]
    ) -> list[RuleCaution]:
        """Return the symbolic conditions under which the rule warns, each with its text.

        A user's subclass may have another formula, so only built-in rules have any.
        """
        if not self.convention.built_in:
            return []
        return list(self.with_values(values)._cautions(lowest, *densities))

    def on_symbols(
        self,
        values: Mapping[str, object],
        context: object,
        densities: Sequence[object],
        sampler: DemographicSampler | None = None,
    ) -> list[Any]:
        """Return one symbol or number for each population that the rule changes."""
        returned = self._apply(self.with_values(values), context, densities, sampler)
        return self._returns.unpack(returned, ndim=0)

    def __call__(
        self,
        values: Values,
        context: Any,
        densities: Sequence[Array],
        habitat: Array | None = None,
        rule: Rule | None = None,
        key: float | None = None,
    ) -> list[Array]:
        """Return the results for one run, in the shape of the densities.

        A caller that has kept `self.with_values(values, habitat)` can pass it as `rule`. With a
        `key`, the results are drawn as whole individuals.
        """
        convention = self.convention
        rule = rule or self.with_values(values, habitat)
        if convention.built_in:
            shape = densities[0].shape
            returned = self._apply(rule, context, densities, self._sampler(key, shape, habitat))
            return self._returns.as_densities(returned, shape)

        if habitat is not None and self.takes_rng:
            context = HabitatGenerator(context, habitat)
        call = _Call(RuleInputs(values, densities, habitat), rule, context, key)
        if convention.by_patch:
            return self._call_by_patch_first(call)
        # A call can be reviewed afterwards only if it can be made again. One for moves or for
        # rates has no trial to be compared with.
        is_plain = context is None and key is None and convention.is_repeatable
        if not is_plain and (context is None or self.takes_rng):
            convention.review_arrays(call.inputs)
        try:
            results = self._call_on_arrays(call)
        except Exception as error:
            if not self._may_try_again(error):
                raise
            return self._call_after_failure(call, error)
        if is_plain and convention.review_arrays(call.inputs, results):
            return self._call_on_arrays(call)
        return results

    def in_trial(self, inputs: RuleInputs, context: object) -> list[Array]:
        """Return a user's rule's results as a run would, but draw no conclusions from the call."""
        call = _Call(inputs, self.with_values(inputs.values, inputs.habitat), context, key=None)
        if inputs.habitat is not None and self.takes_rng:
            call = call._replace(context=HabitatGenerator(call.context, inputs.habitat))
        if not self.convention.by_patch:
            try:
                return self._call_on_arrays(call)
            except _NEEDS_NUMBERS:
                if self.convention.declared:
                    raise
        return self._call_by_patch(call)

    def in_one_patch(
        self, values: Mapping[str, float], varied: Mapping[str, list[float]], states: Array
    ) -> Callable[[int], list[float]]:
        """Return a function from a run's number to its results, for `states[run, population]`.

        `varied` has the parameters that differ among the runs. Searches make very many such calls,
        so a rule that returns plain numbers skips the conversions and checks of `__call__`.
        """
        rule_of_run = self._rules_of_runs(values, varied)
        densities = states.reshape(*states.shape, *self._landscape._layout)
        arguments = states if self.convention.by_patch else densities.copy().view(SinglePatchArray)
        result_count = len(self.writes)
        # Where the shortcut fails the rule is called again, which it must be able to bear.
        use_shortcut = self.convention.is_repeatable

        def results(run: int) -> list[float]:
            nonlocal use_shortcut
            rule = rule_of_run(run)
            if use_shortcut:
                numbers = _plain_results(rule, arguments[run])
                if numbers is not None and len(numbers) == result_count:
                    return numbers
                use_shortcut = False
            return [result.item() for result in self(values, None, list(densities[run]), rule=rule)]

        return results

    def _rules_of_runs(
        self, values: Mapping[str, float], varied: Mapping[str, list[float]]
    ) -> Callable[[int], Rule]:
        """Return a function from a run's number to the rule with that run's parameters."""
        template = self.with_values(values)
        attributes = {address: address.removeprefix(f"{self.name}.") for address in varied}

        def rebuilt(run: int) -> Rule:
            own_values = {address: column[run] for address, column in varied.items()}
            return template._with_values(own_values, checked=False)

        def copied(run: int) -> Rule:
            rule = object.__new__(type(template))
            rule.__dict__.update(template.__dict__)
            for address, attribute in attributes.items():
                rule.__dict__[attribute] = varied[address][run]
            return rule

        # Copying is faster, but cannot reach into a list or a part, or make a number whole.
        can_copy = all(
            attribute in vars(template) and not self.fields[address].whole
            for address, attribute in attributes.items()
        )
        return copied if can_copy else rebuilt

    def _apply(
        self,
        rule: Rule,
        context: object,
        densities: Iterable[object],
        sampler: DemographicSampler | None,
    ) -> object:
        """Return whatever the rule returns. With a `sampler`, it draws whole individuals."""
        if sampler is None:
            return rule._apply(context, *densities)
        with sampler.in_force():
            arguments = [
                sampler.whole(density) if position in self._rounded_arguments else density
                for position, density in enumerate(densities)
            ]
            if self._built_in_chance:
                return rule._apply_to_individuals(sampler, context, *arguments)
            return rule._apply(context, *arguments)

    @cached_property
    def _rounded_arguments(self) -> set[int]:
        """The positions of the densities that it shares out, which must first be whole."""
        populations = self.rule.populations
        written = {index for index, name in enumerate(populations) if name in self.rule._written}
        if self._built_in_chance:
            return written
        return written & self._chance_usage.shared_out

    def _sampler(
        self,
        key: float | None,
        layout: tuple[int, ...],
        habitat: Array | None = None,
        patch: int | None = None,
    ) -> ArraySampler | None:
        if key is None:
            return None
        return ArraySampler(key, self.factor_is_births, self.name, layout, habitat, patch)

    def _call_on_arrays(self, call: _Call) -> list[Array]:
        """Call the rule on the whole map, or on a list of the habitat's patches if it gets that."""
        arranged = self.convention.arrangement.applied(call.inputs)
        if arranged is call.inputs:
            return self._results_on_arrays(call)
        inside = self._results_on_arrays(
            call._replace(inputs=arranged, rule=arranged.bound(self.rule))
        )
        if arranged.habitat is not None:  # It is still the whole map.
            return inside
        results = np.zeros((len(inside), call.inputs.size))
        results[:, call.inputs.positions()] = np.reshape(inside, (len(inside), -1))
        return list(results.reshape(-1, *call.inputs.shape))

    def _results_on_arrays(self, call: _Call) -> list[Array]:
        inputs = call.inputs
        arguments = array_arguments(inputs)
        if inputs.size == 1 and inputs.habitat is None:
            # A call that fails may have used up a draw or a value, so it must not fail needlessly.
            if self.takes_rng:
                arguments = [np.asarray(argument) for argument in arguments]
            elif not self.convention.is_repeatable:
                arguments = [argument.view(NumberLikeArray) for argument in arguments]
        sampler = self._sampler(call.key, inputs.shape, inputs.habitat)
        returned = self._apply(call.rule, call.context, arguments, sampler)
        return self._returns.as_densities(returned, inputs.shape)

    def _may_try_again(self, error: Exception) -> bool:
        """Return whether a call on arrays that raised this error may be made in another way."""
        if self.convention.declared or isinstance(error, SimulationError | MemoryError | Warning):
            return False
        if isinstance(error, _NEEDS_NUMBERS) and not isinstance(error, ConfigurationError):
            return True
        # Solvers raise errors of all kinds on arrays. But a rule that keeps count may raise one
        # on purpose, and would not do so a second time.
        return self.transfer is None and not self.convention.stateful

    def _call_after_failure(self, call: _Call, error: Exception) -> list[Array]:
        """Call a rule that has taken a branch which fails on arrays, or raise the better error."""
        convention = self.convention
        if convention.is_repeatable and convention.arrangement.try_map(call.inputs):
            return self._call_on_arrays(call)
        try:
            results = self._call_by_patch(call)
        except Exception as second_error:
            may_list = call.context is None and convention.is_repeatable
            if may_list and convention.arrangement.try_list(call.inputs):
                return self._call_on_arrays(call)
            if not isinstance(error, _NEEDS_NUMBERS) or isinstance(error, ConfigurationError):
                raise error from None
            if isinstance(second_error, NotLocalError):
                raise self._not_local_error() from error
            raise
        convention.note_fallback()
        return results

    def _call_by_patch_first(self, call: _Call) -> list[Array]:
        """Call a rule that needed numbers at the start, and may have taken another branch since."""
        if self.takes_rng and self.convention.declared is None and self.convention.can_be_tried:
            self._spend_draws(call)
        with contextlib.suppress(NotLocalError):
            return self._call_by_patch(call)
        if self.convention.why_by_patch is WhyByPatch.FAILS_ON_ARRAYS:
            with contextlib.suppress(*_NEEDS_NUMBERS):
                return self._call_on_arrays(call)
        raise self._not_local_error()

    def _spend_draws(self, call: _Call) -> None:
        """Advance the generator by what a rule that needs numbers draws before it fails on arrays.

        Those draws are part of a seed's stream, whether the failure is known beforehand or not.
        """
        rng = call.context
        state = rng.bit_generator.state
        convention = self.convention
        guard = convention.trials.guard() if convention.stateful else contextlib.nullcontext()
        with guard, contextlib.suppress(Exception):
            call.rule._apply(rng, *(density.copy() for density in call.inputs.densities))
            rng.bit_generator.state = state

    def _not_local_error(self) -> ShapeError:
        return ShapeError(
            f"{self.rule._title}: {self.rule._formula_name} looks at other patches, but also "
            "needs single numbers, which densities and per-patch parameters are not. Write "
            "np.where for if, np.maximum for max, and NumPy's functions for those of math."
        )

    def _call_by_patch(self, call: _Call) -> list[Array]:
        """Call the rule on the numbers of one patch after another."""
        inputs, rule, context, key = call
        densities = inputs.densities
        habitat = inputs.habitat
        shape = inputs.shape
        size = inputs.size
        if not self.convention.allows_numbers(inputs):
            raise NotLocalError
        refuses_summaries = size > 1 and self.convention.declared is None
        as_number = PatchScalar if refuses_summaries else np.float64
        by_patch = list(zip(*(density.ravel().tolist() for density in densities), strict=True))
        array_parameters = {
            address: value.ravel().tolist()
            for address, value in inputs.values.items()
            if isinstance(value, np.ndarray)
        }
        # A seed's stream includes the draws for the cells outside the habitat.
        everywhere = habitat is None or self.takes_rng
        patches = range(size) if everywhere else np.flatnonzero(np.asarray(habitat)).tolist()

        results = np.zeros((len(self.writes), size))
        for patch in patches:
            local_rule = rule
            if array_parameters:
                local_values = {
                    address: column[patch] for address, column in array_parameters.items()
                }
                local_rule = rule._with_values(local_values, checked=False)
            numbers = map(as_number, by_patch[patch])
            try:
                if key is None:  # Two more calls for each patch would slow a small rule down.
                    returned = local_rule._apply(context, *numbers)
                else:
                    sampler = self._sampler(key, shape, patch=patch)
                    returned = self._apply(local_rule, context, numbers, sampler)
            except OverflowError:  # The math module raises this where NumPy gives infinity.
                returned = [np.inf] * len(results)
            except (TypeError, IndexError, AttributeError) as error:
                # Assigning under a mask needs an array, if only of one patch. A rule that needs
                # one for anything else, such as its length, means all patches by it.
                if refuses_summaries and not is_refused_item_assignment(error):
                    raise
                arrays = [np.full(shape if size == 1 else 1, n) for n in by_patch[patch]]
                sampler = self._sampler(key, shape, patch=patch)
                returned = self._apply_as_numbers(local_rule, context, arrays, sampler)
            if isinstance(returned, float) and len(results) == 1:
                results[0, patch] = returned
            else:
                results[:, patch] = self._returns.as_densities(returned, ())
        return list(results.reshape(-1, *shape))

    def _apply_as_numbers(
        self,
        rule: Rule,
        context: object,
        arrays: Sequence[Array],
        sampler: DemographicSampler | None,
    ) -> list[float]:
        """Call the rule on arrays of one value each, and return its results as numbers."""
        returned = self._apply(rule, context, arrays, sampler)
        return [result.item() for result in self._returns.as_densities(returned, arrays[0].shape)]


def _plain_results(rule: Rule, densities: Array) -> list[float] | None:
    """Return the rule's results in one patch, or None if it fails or returns anything unusual."""
    try:
        returned = rule._apply(None, *densities)
        numbers = []
        for value in returned if type(returned) is tuple else (returned,):
            if type(value) is SinglePatchArray:
                numbers.append(value.item())
            elif isinstance(value, float):
                numbers.append(value)
            else:
                return None
    except Exception:
        return None
    return numbers
