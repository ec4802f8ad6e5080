"""The numbers that a model's program takes, by address."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.values import Array, Range, as_numbers, brief
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.repetition import RepeatedRuns
from ecosim.compiler.spec.addresses import AddressEntry, Addresses
from ecosim.compiler.spec.call_history import CallHistory
from ecosim.parts.landscapes.patch_index import PatchIndex
from ecosim.parts.noise import EnvironmentalNoise, Noise, NoiseCorrelation, OneOf
from ecosim.parts.origin import is_built_in
from ecosim.parts.rules.fields import varies
from ecosim.parts.seasons import Seasonal
from ecosim.parts.user_functions import require_arguments


@dataclass(frozen=True)
class ParameterValue:
    """One value that a parameter is given: that in its rule, or that in one refuge.

    The members from `shared` on are for values that are noise.
    """

    address: str
    entry: AddressEntry

    @property
    def given(self) -> Any:
        """The number, map, noise or function of the step that the user gave."""
        return self.entry.value

    @property
    def is_users_function(self) -> bool:
        """Whether it is a function of the step that ecosim cannot look into."""
        return callable(self.given) and not is_built_in(type(self.given))

    @property
    def positions(self) -> Array:
        """The flat positions of the patches of its refuge, which it must have."""
        assert self.entry.refuge is not None
        return self.entry.refuge._positions

    @property
    def parts(self) -> dict[str, str]:
        """The addresses of its seasons, or of its noise's parts, by the names of these."""
        return {part: f"{self.address}.{part}" for part in self.given._addressed_parts}

    @property
    def variate(self) -> str | None:
        """The method of a generator that draws its shocks, or None if it takes no shocks."""
        return self.given._variate_method if isinstance(self.given, Noise) else None

    @property
    def shared(self) -> bool:
        """Whether all patches have the same shock."""
        return bool(self.given.shared)

    @property
    def source(self) -> str:
        """The name of its sequence of good and bad years, by default its address."""
        noise = self.given
        if noise.source:
            return str(noise.source)
        # The entries of a matrix that is drawn as a whole must all come from the same year.
        if isinstance(noise, OneOf) and noise._joint and self.address.endswith("]"):
            return self.address.rpartition("[")[0]
        return self.address

    def value_for(self, parts: dict[str, Any], shock: Any) -> Any:
        """Return the noise's value for a shock and its `parts`, as numbers or as symbols."""
        return self.given._from_variate(parts, shock)

    def from_normal(self, normal: Any) -> Any:
        """Return its shock, for this standard normal number or symbol of its source."""
        if self.given.opposite:
            normal = -normal
        if self.variate == "random":
            from scipy.special import ndtr

            return ndtr(normal)
        return normal


class Parameters:
    """The numeric parameters of a model, checked against its landscape.

    A value is a float, or an array in the landscape's layout.
    """

    def __init__(self, addresses: Addresses, patch_index: PatchIndex) -> None:
        self._patch_index = patch_index
        #: For each parameter of a rule, the rule's own value and then the refuges' overrides.
        self.declared: dict[str, list[ParameterValue]] = {}
        for address, entry in addresses.entries.items():
            if not entry.field.is_setting:
                parameter = ParameterValue(address, entry)
                self.declared.setdefault(entry.target or address, []).append(parameter)
        parameters = list(itertools.chain.from_iterable(self.declared.values()))
        #: The rules' parameters that differ from step to step, if only in a refuge.
        self.varying = [
            address
            for address, layers in self.declared.items()
            if any(varies(parameter.given) for parameter in layers)
        ]

        noises = [parameter for parameter in parameters if isinstance(parameter.given, Noise)]
        self.noisy = bool(noises)
        #: Whether a noise needs more than independent draws from the model's generator.
        self.correlated = not all(_is_independent(noise.given) for noise in noises)
        #: The correlations in space and time of each source of noise, by its name.
        self.sources = _sources_of(noises)
        #: The values that take a shock at each step, in the order in which these are drawn.
        self.noises_with_shocks = [noise for noise in noises if noise.variate]

        #: The values that are functions of the step, seasons included.
        self.scheduled = [parameter for parameter in parameters if callable(parameter.given)]
        seasonal = [parameter for parameter in parameters if isinstance(parameter.given, Seasonal)]
        #: For each seasonal value, the addresses of its seasons.
        self.seasons = {parameter.address: list(parameter.parts.values()) for parameter in seasonal}
        #: The number of steps after which all seasons repeat.
        self.period = math.lcm(*map(len, self.seasons.values()))

        #: The addresses of the functions that read an iterator, and that only a run may call.
        self.unasked: set[str] = set()
        #: By address, the earlier calls of each function that reads an iterator or keeps count.
        self.histories: dict[str, CallHistory] = {}
        #: Each value at step 0 with noise at its mean, and each season and each part of a noise.
        #: A function that is `unasked` has a stand-in within its range.
        self.inputs = {parameter.address: self._preview(parameter, 0) for parameter in parameters}
        for parameter in (*noises, *seasonal):
            for part, value in parameter.given._addressed_parts.items():
                allowed = Range(0) if part == "sd" else None
                address = f"{parameter.address}.{part}"
                self.inputs[address] = self._checked(parameter, value, allowed)

        for address, (_, *overrides) in self.declared.items():
            for first, second in itertools.combinations(overrides, 2):
                self._require_agreement(address, first, second)

    def at(self, step: int) -> dict[str, Any]:
        """Return the scheduled values for the generation that leads from `step` to the next.

        This is a run's own call of the users' functions, whose effects last.
        """
        try:
            values = {value.address: self._value(value, step) for value in self.scheduled}
        except ConfigurationError as error:
            raise parameter_error(step, error) from None
        for address, history in self.histories.items():
            history.record(step, values[address])
        return values

    def mean_in_each_patch(self, address: str, step: int = 0, *, refuges: bool = True) -> Any:
        """Return a rule's parameter as a float or for each patch, with noise at its mean."""
        in_rule, *overrides = self.declared[address]
        if not (overrides and refuges):
            return self._preview(in_rule, step)
        merged = np.full(self._patch_index.layout, self._preview(in_rule, step))
        for override in overrides:
            values = np.broadcast_to(self._preview(override, step), merged.shape)
            merged.ravel()[override.positions] = values.ravel()[override.positions]
        return merged

    @cached_property
    def in_first_patch(self) -> dict[str, float]:
        """The value of each of the rules' parameters in the first patch, at step 0."""
        values = {}
        for address, (in_force, *overrides) in self.declared.items():
            for override in overrides:
                if 0 in override.positions[:1]:  # Positions are sorted.
                    in_force = override
            values[address] = float(np.ravel(self.inputs[in_force.address])[0])
        return values

    def arrays(self) -> frozenset[str]:
        """Return the addresses of the inputs that have a value for each patch at step 0."""
        return frozenset(
            address for address, value in self.inputs.items() if isinstance(value, np.ndarray)
        )

    def per_patch(self, arrays: Collection[str] | None = None) -> frozenset[str]:
        """Return the parameters that rules receive as arrays, if the inputs in `arrays` are."""
        if arrays is None:
            arrays = self.arrays()
        return frozenset(
            address for address in self.declared if self._is_per_patch(address, arrays)
        )

    def _is_per_patch(self, address: str, arrays: Collection[str]) -> bool:
        in_rule, *overrides = self.declared[address]
        if overrides or address in arrays:
            return True
        if not in_rule.variate:
            return False
        has_local_shocks = self._patch_index.landscape._is_spatial and not in_rule.shared
        return has_local_shocks or any(part in arrays for part in in_rule.parts.values())

    @property
    def functions_of_the_step(self) -> list[str]:
        """The addresses of the values that change with the step, but not by seasons."""
        addresses = [parameter.address for parameter in self.scheduled]
        return [address for address in addresses if address not in self.seasons]

    @property
    def functions(self) -> list[Callable[[int], object]]:
        """The users' own functions of the step."""
        return [parameter.given for parameter in self.scheduled if parameter.is_users_function]

    @cached_property
    def repeatable(self) -> bool:
        """Whether the functions of the step give the same in every run, in its first two steps."""
        return self.repeats_over(0, 2)

    def repeats_over(self, first: int, steps: int) -> bool:
        """Return whether the functions of the step give the same in every run of these steps."""
        functions = self.functions
        if not functions:
            return True
        return RepeatedRuns.of_functions(functions, range(first, first + steps)).are_alike()

    def require_repeatable(self, first: int, steps: int) -> None:
        """Refuse an analysis of these steps if a function of the step differs from run to run."""
        if not self.repeats_over(first, steps):
            addresses = [value.address for value in self.scheduled if value.is_users_function]
            raise ConfigurationError(
                "This needs the same parameters in every run, but a function of the step "
                f"({', '.join(addresses)}) draws random numbers, keeps count or reads an iterator. "
                "Make a list of its values first, and give lambda step: values[step]."
            )

    def lowest(self, address: str) -> float:
        """Return the least value that a rule's parameter can take, anywhere and at any step."""
        return min(self._lower_bound(parameter) for parameter in self.declared[address])

    def _lower_bound(self, parameter: ParameterValue) -> float:
        if isinstance(parameter.given, Noise | Seasonal):
            return parameter.given._bounds[0]
        if callable(parameter.given):
            return -math.inf
        value = self.inputs[parameter.address]
        return float(value.min()) if isinstance(value, np.ndarray) else float(value)

    def lists_zero(self, address: str) -> bool:
        """Return whether 0 is the least value of a `OneOf` or `Seasonal` of this parameter."""
        return any(
            isinstance(parameter.given, OneOf | Seasonal) and self._lower_bound(parameter) == 0
            for parameter in self.declared[address]
        )

    def highest_mean(self, address: str) -> float:
        """Return a parameter's highest mean over all patches and seasons."""
        return max(self.extreme_means(address))

    def lowest_mean(self, address: str) -> float:
        """Return a parameter's lowest mean over all patches and seasons."""
        return min(self.extreme_means(address))

    def extreme_means(self, address: str) -> Iterator[float]:
        """Yield the least and greatest mean of each value. A function counts as at step 0."""
        for parameter in self.declared[address]:
            if isinstance(parameter.given, Seasonal):
                yield from parameter.given._bounds
            elif parameter.address in self.unasked:
                yield from (-math.inf, math.inf)
            else:
                yield np.min(self.inputs[parameter.address])
                yield np.max(self.inputs[parameter.address])

    def extremes_among(self, scheduled: Mapping[str, Any], address: str) -> Iterator[float]:
        """Yield the least and greatest of each value at an address among those that `at` gave."""
        for parameter in self.declared[address]:
            if parameter.address in scheduled:
                yield np.nanmin(scheduled[parameter.address])
                yield np.nanmax(scheduled[parameter.address])

    def _preview(self, parameter: ParameterValue, step: int) -> Any:
        """Return the `_value` without using up anything that a run will need."""
        if not parameter.is_users_function:
            return self._value(parameter, step)
        require_arguments(_title(parameter), parameter.given, ["step"])
        address = parameter.address
        captured = CapturedVariables([parameter.given])
        if captured.has_iterator:
            self.unasked.add(address)
            allowed = parameter.entry.field.allowed
            value = float(np.clip(1.0, allowed.minimum, allowed.maximum))
        else:
            # Seeded runs have always begun with the draws that follow those of this call.
            with captured.trial(keeps_draws=True):
                value = self._first_value(parameter, step)
        if captured.has_iterator or captured.keeps_state:
            self.histories[address] = CallHistory.of(parameter.given, address)
        return value

    def _first_value(self, parameter: ParameterValue, step: int) -> Any:
        """Return the `_value` of a function that may have been written for another argument."""
        try:
            return self._value(parameter, step)
        except (TypeError, AttributeError, LookupError) as error:
            raise ConfigurationError(
                f"{_title(parameter)} was called with the number of the step, {step}, and raised "
                f"{type(error).__name__}: {error}. It receives nothing else, and counts from 0. "
                "To depend on a density, write a rule of your own."
            ) from error

    def _value(self, parameter: ParameterValue, step: int) -> Any:
        """Return the checked value at a step, with noise at its mean."""
        value = parameter.entry.value
        if callable(value):
            value = as_numbers(_title(parameter), _call(parameter, step))
        elif isinstance(value, Noise):
            value = value.mean
        return self._checked(parameter, value)

    def _checked(
        self, parameter: ParameterValue, value: object, allowed: Range | None = None
    ) -> Any:
        """Return the value as a float or in the landscape's layout, if it is `allowed`.

        The default is the field's range. That is wider for a value that holds only in some patches
        or years, where a capacity may be 0.
        """
        entry = parameter.entry
        is_number = isinstance(value, float)
        if allowed is None:
            holds_throughout = is_number and not isinstance(entry.value, OneOf | Seasonal)
            allowed = entry.field.allowed if holds_throughout else entry.field.allowed_in_a_patch
        # A refuge's map need make sense only inside the refuge.
        used = entry.refuge.mask if entry.refuge and not is_number else None
        what = f'The parameter "{parameter.address}"'
        return self._patch_index.per_patch(what, value, allowed, used)

    def _require_agreement(
        self, address: str, first: ParameterValue, second: ParameterValue
    ) -> None:
        """Refuse two refuges that give one patch different values for the same parameter."""
        disputed = np.intersect1d(first.positions, second.positions, assume_unique=True)
        if first.given is second.given or not disputed.size:
            return
        if not (varies(first.given) or varies(second.given)):
            disputed = disputed[self._flat(first)[disputed] != self._flat(second)[disputed]]
        if disputed.size:
            assert first.entry.refuge is not None and second.entry.refuge is not None
            if first.entry.refuge is second.entry.refuge:
                raise ConfigurationError(
                    f'{first.entry.refuge._title} gives "{address}" twice, as "{first.entry.key}" '
                    f'and as "{second.entry.key}". Keep one of them.'
                )
            patch = self._patch_index.label(int(disputed[0]))
            raise ConfigurationError(
                f'The refuges "{first.entry.refuge.name}" and "{second.entry.refuge.name}" '
                f'overlap in patch {patch!r} and disagree on "{address}" '
                f"({brief(first.given)} and {brief(second.given)}). Move one, or make them agree."
            )

    def _flat(self, parameter: ParameterValue) -> Array:
        """Return the value in each cell, by flat position."""
        return np.broadcast_to(np.ravel(self.inputs[parameter.address]), self._patch_index.size)


def parameter_error(step: int, error: ConfigurationError) -> SimulationError:
    """Return the error for a parameter that has left its range in the generation after `step`."""
    return SimulationError(
        f"On the way to step {step + 1}: {error}", kind="parameter", step=step + 1
    )


def _is_independent(noise: Noise) -> bool:
    return isinstance(noise, EnvironmentalNoise) and not noise._nondefault_options


def _sources_of(noises: list[ParameterValue]) -> dict[str, NoiseCorrelation]:
    """Return the correlations of each source, on which all the noises that share it must agree."""
    first_users: dict[str, ParameterValue] = {}
    for noise in noises:
        first = first_users.setdefault(noise.source, noise)
        for option, expected in first.given._correlation._asdict().items():
            actual = getattr(noise.given._correlation, option)
            if actual != expected:
                raise ConfigurationError(
                    f'"{first.address}" and "{noise.address}" have the source "{noise.source}", '
                    f"but differ in {option} ({brief(expected)} and {brief(actual)}). "
                    "Give both the same."
                )
    return {name: noise.given._correlation for name, noise in first_users.items()}


def _title(parameter: ParameterValue) -> str:
    """Return the words with which a message about a function of the step begins."""
    return f'The parameter "{parameter.address}", a function of the step,'


def _call(parameter: ParameterValue, step: int) -> object:
    """Return what a function of the step gives, or say in its error which function it is."""
    try:
        return parameter.given(step)
    except StopIteration:
        raise ConfigurationError(
            f"{_title(parameter)} has used up its iterator. Give it a value for every step."
        ) from None
    except Exception as error:
        error.add_note(f"{_title(parameter)} raised this when it was called with {step}.")
        raise
