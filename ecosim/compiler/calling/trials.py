"""Trial calls of a user's rule, which leave nothing behind. They draw no conclusions.

The inputs are the model's own. `CallingConvention` decides from what these calls show.
"""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.calling.arguments import (
    ArrayUsage,
    RecordingArray,
    array_arguments,
    keeping_subclasses,
)
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.inputs import RuleInputs, with_parameters
from ecosim.compiler.calling.number_or_map import NumberOrMap
from ecosim.compiler.calling.returns import ReturnValues, ShapeError
from ecosim.compiler.calling.typical_draws import TypicalDraws
from ecosim.compiler.calling.watches import replace_values
from ecosim.parts.rules.base import Rule

# Two routes to the same formula differ by rounding, which stays far below this even after
# cancellation. Different formulas differ by far more.
_SAME_FORMULA = 1e-9
#: A solver in a rule takes other steps on other arrays. By default SciPy's `odeint` and `fsolve`
#: aim at 1.5e-8 in each step, and this leaves room for those errors to add up.
SAME_SOLUTION = 1e-5
# The default of `solve_ivp` is an error of a thousandth, which may add up to this.
_SAME_ROUGH_SOLUTION = 5e-3
# A result that should be 0 may be left with the error of the terms that cancelled. So each may
# also be off by the tolerance times this share of the population's largest result.
_NEGLIGIBLE_SHARE = 1e-3

# The filters of warnings belong to the whole process. Two threads that changed them at the same
# time could leave all warnings switched off.
_FILTERS_LOCK = threading.RLock()


def agree(first: Array | None, second: Array | None, tolerance: float = _SAME_FORMULA) -> bool:
    """Return whether two results `[population, patch]` are the same. None is a failed call."""
    if first is None or second is None or first.shape != second.shape:
        return False
    return bool((first == second).all() or are_close(first, second, tolerance).all())


def are_close(first: Array, second: Array, tolerance: float = _SAME_FORMULA) -> Array:
    """Return for each entry of two results `[population, patch]` whether it is the same."""
    with np.errstate(all="ignore"):
        size = np.where(np.isfinite(second), abs(second), 0.0)
        size += _NEGLIGIBLE_SHARE * size.max(axis=-1, keepdims=True)
        is_close = abs(first - second) <= tolerance * size
    return np.asarray(is_close | (first == second) | (np.isnan(first) & np.isnan(second)))


@dataclass
class Trial:
    """What a rule did in a trial."""

    #: Its results `[population, patch]` in the habitat, or None if it has failed.
    results: Array | None = None
    #: Its first error.
    error: Exception | None = None
    usage: ArrayUsage = field(default_factory=ArrayUsage)
    #: If it was called patch by patch, the places in the habitat of the patches that have results.
    patches: list[int] = field(default_factory=list)

    @property
    def mistake(self) -> ConfigurationError | None:
        """Its error, if that is one on any landscape, such as returning too few values."""
        if self.results is not None or isinstance(self.error, ShapeError):
            return None
        return self.error if isinstance(self.error, ConfigurationError) else None


class RuleTrials:
    """Makes the trial calls of one rule, which reads the `captured` variables."""

    def __init__(self, rule: Rule, captured: CapturedVariables) -> None:
        self._rule = rule
        self._captured = captured
        self._returns = ReturnValues(rule)
        self._takes_rng = rule._takes_rng
        self._skips_guard = False

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """Surround trial calls, to silence their warnings and undo their effects.

        Within another guard it does nothing, so those calls see each other's effects.
        """
        with _FILTERS_LOCK:
            if self._skips_guard:
                yield
                return
            with (
                self.unguarded(),
                np.errstate(all="ignore"),
                warnings.catch_warnings(action="ignore"),
                self._captured.trial(),
            ):
                yield

    @contextlib.contextmanager
    def unguarded(self) -> Iterator[None]:
        """Surround trial calls that need no guards of their own."""
        with _FILTERS_LOCK:
            skipped_before = self._skips_guard
            self._skips_guard = True
            try:
                yield
            finally:
                self._skips_guard = skipped_before

    def generator(self) -> np.random.Generator | None:
        """Return a generator that starts alike for each trial, if the rule takes one."""
        return np.random.default_rng(0) if self._takes_rng else None

    def on_arrays(self, inputs: RuleInputs, *, draws: bool = False) -> Trial:
        """Call the rule on all patches at once.

        With `draws`, its `rng` is a generator. Otherwise it is a stand-in, under which the results
        of different trials can be compared.
        """
        arguments = array_arguments(inputs)
        rng = self._rng(draws=draws)
        return self._on_all_patches(inputs.bound(self._rule), arguments, rng, inputs, ArrayUsage())

    def on_other_map(
        self,
        inputs: RuleInputs,
        arrange: Callable[[Array], Array],
        change: Callable[[RuleInputs], RuleInputs] = lambda inputs: inputs,
    ) -> Array | None:
        """Return the results with `arrange` applied to all maps, and then `change` to the inputs.

        For this call, the maps that the rule reads from outside are arranged too.
        """

        def arranged(value: object) -> object:
            is_map = isinstance(value, np.ndarray) and value.shape == inputs.shape
            return arrange(np.asarray(value)) if is_map else value

        with self._replacing(arranged):
            return self.on_arrays(change(inputs.rearranged(arrange))).results

    @contextlib.contextmanager
    def _replacing(self, replace: Callable[[object], object]) -> Iterator[None]:
        """Surround trial calls in which the rule reads `replace(value)` for each outside value."""
        with self.guard():
            before = self._captured.refreshed()
            try:
                for watch in before.inventory.watches:
                    replace_values(watch, replace)
                yield
            finally:
                before.restore()

    def usage_past_conversions(self, inputs: RuleInputs, patches: list[int]) -> ArrayUsage:
        """Return the usage of a call patch by patch, with what it does after `np.asarray`."""
        with self._replacing(keeping_subclasses):
            return self.by_patch(inputs, patches, draws=True).usage

    def summarizes_numbers(self, inputs: RuleInputs, patch: int) -> bool:
        """Return whether the results in a patch change if a density is also a map of others."""
        alone = self.by_patch(inputs, [patch], update_factor=1.0).results
        if alone is None or not np.isfinite(alone).all():
            return False
        one = inputs.of_patches([patch])
        rule = one.bound(self._rule)
        for index in range(len(one.densities)):
            numbers: list[object] = [density[0] for density in one.densities]
            numbers[index] = NumberOrMap.of(one.densities[index][0])
            with self.guard(), contextlib.suppress(Exception):
                returned = rule._apply(self._rng(draws=False), *numbers)
                values = returned if len(alone) > 1 or isinstance(returned, tuple) else [returned]
                at_ends = np.array([np.asarray(value, float).ravel()[[0, -1]] for value in values])
                if not are_close(at_ends, alone, _SAME_ROUGH_SOLUTION).all():
                    return True
        return False

    def depends_on_own_changes(self, inputs: RuleInputs, patches: list[int]) -> bool:
        """Return whether the results patch by patch depend on what the rule's calls have left."""
        with self.guard():
            present = self._captured.refreshed()
            if not present.inventory.is_complete:  # A very long log could not be put back.
                return False
            try:
                results = self.by_patch(inputs, patches).results
                # The user may have changed other variables, such as a global capacity.
                self._captured.restore()
                self.by_patch(inputs, patches)
                own = [watch for watch in self._captured.inventory.watches if watch.has_changed()]
                present.restore()
                for watch in own:
                    watch.restore()
                as_at_first = self.by_patch(inputs, patches).results
            finally:
                present.restore()
        if results is None or as_at_first is None:
            return False
        return not agree(results, as_at_first, SAME_SOLUTION)

    def recorded_on_arrays(self, inputs: RuleInputs) -> Trial:
        """Call the rule on all patches at once, for its `usage`. Its summaries ignore any mask."""
        usage = ArrayUsage()
        recording = inputs.rearranged(lambda array: RecordingArray.of(array, usage))
        rule = with_parameters(self._rule, recording.values)
        return self._on_all_patches(rule, recording.densities, self.generator(), inputs, usage)

    def _on_all_patches(
        self,
        rule: Rule,
        arguments: Sequence[Array],
        rng: object,
        inputs: RuleInputs,
        usage: ArrayUsage,
    ) -> Trial:
        with self.guard():
            try:
                results = self._returns.as_densities(rule._apply(rng, *arguments), inputs.shape)
            except Exception as error:
                return Trial(error=_without_arrays(error), usage=usage)
        return Trial(inputs.in_habitat(np.array(results)), usage=usage)

    def by_patch(
        self,
        inputs: RuleInputs,
        patches: list[int],
        *,
        draws: bool = False,
        update_factor: float | None = None,
        as_python: bool = False,
    ) -> Trial:
        """Call the rule on the numbers of some `patches`, given by their places in the habitat.

        It may fail in some of them, as a solver does at a density of 0. `ArrayUsage` explains the
        `update_factor` and `as_python`.
        """
        trial = Trial(usage=ArrayUsage(update_factor=update_factor, as_python=as_python))
        positions = patches if inputs.habitat is None else inputs.positions()[patches]
        columns = []
        # One guard for all patches is quicker, but a counter must be put back after each.
        with contextlib.nullcontext() if self._captured.keeps_state else self.guard():
            for patch, position in zip(patches, positions, strict=True):
                rng = self._rng(draws=draws)
                try:
                    with self.guard():
                        columns.append(self._in_one_patch(inputs, position, rng, trial.usage))
                    trial.patches.append(patch)
                except Exception as error:
                    trial.error = trial.error or _without_arrays(error)
        if columns:
            trial.results = np.array(columns).T
        return trial

    def _in_one_patch(
        self, inputs: RuleInputs, position: int, rng: object, usage: ArrayUsage
    ) -> list[Array]:
        """Return a number for each population that the rule changes, at this flat position."""
        values = {
            address: RecordingArray.of(value.flat[position], usage)
            if isinstance(value, np.ndarray)
            else value
            for address, value in inputs.values.items()
        }
        numbers = [RecordingArray.of(density.flat[position], usage) for density in inputs.densities]
        rule = self._rule._with_values(values, checked=False)
        return self._returns.as_densities(rule._apply(rng, *numbers), ())

    def _rng(self, *, draws: bool) -> object:
        return TypicalDraws() if self._takes_rng and not draws else self.generator()

    def vary(self, inputs: RuleInputs, call: Callable[[RuleInputs], Trial], repeats: int) -> bool:
        """Return whether any of the `repeats` of a trial `call` differs from the first."""
        with self.guard():
            first = call(inputs).results
            if first is None:
                return False
            return any(not agree(call(inputs).results, first, 0.0) for _ in range(repeats))

    def remembers(self, inputs: RuleInputs, repeats: int, *, by_patch: bool) -> bool:
        """Return whether the results depend on what earlier calls have stored in the rule."""
        others = inputs.disturbed()
        if by_patch:
            inputs = inputs.of_patches([0]).rearranged(np.squeeze)
            others = others.of_patches([0]).rearranged(np.squeeze)

        def results(given: RuleInputs) -> Array | None:
            arguments = [n[()] for n in given.densities] if by_patch else array_arguments(given)
            return self._on_all_patches(
                rule, arguments, self.generator(), given, ArrayUsage()
            ).results

        with self.guard(), contextlib.suppress(Exception):
            rule = inputs.bound(self._rule)
            before = dict(vars(rule))
            first = results(inputs)
            if first is None or all(before.get(key) is value for key, value in vars(rule).items()):
                return False
            for _ in range(repeats):
                results(others)
                if not agree(results(inputs), first, SAME_SOLUTION):
                    return True
        return False

    def follows_order(
        self, inputs: RuleInputs, order: Array, tolerance: float = SAME_SOLUTION
    ) -> bool:
        """Return whether putting the cells in another `order` does the same to their results."""
        results = self.on_arrays(inputs).results
        if results is None:
            return False
        reordered = inputs.rearranged(lambda array: array.ravel()[order].reshape(inputs.shape))
        places = np.searchsorted(inputs.positions(), order[reordered.positions()])
        return agree(self.on_arrays(reordered).results, results[:, places], tolerance)

    def ignores_places(self, inputs: RuleInputs) -> bool:
        """Return whether the results do not depend on which cell is where, as those of a mean."""
        # On a few cells a shuffle may be a symmetry of the map by chance, so a shift is tried too.
        shuffled = np.random.default_rng(0).permutation(inputs.size)
        shifted = np.roll(np.arange(inputs.size), 1)
        # Only rounding may differ, since a filter that is wider than the map is very nearly a mean.
        return all(
            self.follows_order(inputs, order, _SAME_FORMULA) for order in (shuffled, shifted)
        )


def sample_of_patches(inputs: RuleInputs, turn: int = 0) -> list[int]:
    """Return the places in the habitat of a few patches, which differ from `turn` to turn.

    They are those where each population is most and least dense, since a rule's other branches lie
    that way, and one more.
    """
    densities = [inputs.in_habitat(density) for density in inputs.densities]
    # The first patch comes last, since it is the one that a careless index picks.
    patches = [(-1 - turn) % densities[0].size]
    for density in densities:
        patches += [int(density.argmax()), int(density.argmin())]
    return list(dict.fromkeys(patches))


def _without_arrays(error: Exception) -> Exception:
    """Return the error without its traceback, whose frames would keep whole landscapes alive."""
    return error.with_traceback(None)
