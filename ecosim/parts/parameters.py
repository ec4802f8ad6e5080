"""The numbers that a model's program takes, by address."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.values import Array, as_numbers, brief
from ecosim.parts.addresses import Addresses, Entry
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.noise import EnvironmentalNoise
from ecosim.parts.rules.fields import varies
from ecosim.parts.surroundings import Surroundings


@dataclass(frozen=True)
class Layer:
    """A parameter's value in its rule, or in a refuge that covers the patches at `positions`."""

    address: str
    entry: Entry

    @property
    def positions(self) -> Array | None:
        return self.entry.refuge._positions if self.entry.refuge else None

    @property
    def variate(self) -> str | None:
        """If the value is noise, the method of a generator that draws its shocks."""
        noise = self.entry.value
        return noise._variate if isinstance(noise, EnvironmentalNoise) else None

    @property
    def shared(self) -> bool:
        """Whether all patches have the same shock."""
        return bool(self.entry.value.shared)

    def shaped(self, mean: Any, sd: Any, shock: Any) -> Any:
        return self.entry.value._shaped(mean, sd, shock)


class Parameters:
    def __init__(self, addresses: Addresses, landscape: Landscape) -> None:
        self._landscape = landscape
        #: For each parameter of a rule, its own layer and then those of the refuges.
        self.layers: dict[str, list[Layer]] = {}
        for address, entry in addresses.entries.items():
            if not entry.field.convert:
                self.layers.setdefault(entry.target or address, []).append(Layer(address, entry))
        every = [layer for layers in self.layers.values() for layer in layers]
        noises = [each for each in every if isinstance(each.entry.value, EnvironmentalNoise)]
        self.noisy = bool(noises)
        #: The layers that take a shock at each step, in the order in which these are drawn.
        self.shocked = [layer for layer in noises if layer.variate]
        #: The layers that are functions of the step.
        self.scheduled = [layer for layer in every if callable(layer.entry.value)]
        self.varying = [
            address
            for address, layers in self.layers.items()
            if any(varies(layer.entry.value) for layer in layers)
        ]
        #: Each layer at step 0, as a float or an array. Noise has its mean and `"<address>.sd"`.
        self.inputs = {layer.address: self._value(layer, 0) for layer in every}
        self.inputs |= {f"{layer.address}.sd": layer.entry.value.sd for layer in self.shocked}
        for address, layers in self.layers.items():
            self._refuse_disagreement(address, layers[1:])

    def at(self, step: int) -> dict[str, Any]:
        """The functions of the step, for the generation that leads from `step` to the next."""
        try:
            return {layer.address: self._value(layer, step) for layer in self.scheduled}
        except ConfigurationError as error:
            raise on_the_way(step, error) from None

    def arrays(self) -> frozenset[str]:
        """The layers that have a value for each patch at step 0."""
        return frozenset(key for key, value in self.inputs.items() if isinstance(value, np.ndarray))

    def per_patch(self, arrays: Collection[str] | None = None) -> frozenset[str]:
        """The parameters that rules receive as arrays, if these layers are arrays."""
        arrays, spatial = self.arrays() if arrays is None else arrays, bool(self._landscape.shape)
        return frozenset(
            address
            for address, (own, *overrides) in self.layers.items()
            if overrides or address in arrays or (spatial and own.variate and not own.shared)
        )

    @cached_property
    def repeatable(self) -> bool:
        """Whether the functions of the step give the same in every run, so runs can share them."""
        functions = [layer.entry.value for layer in self.scheduled]
        surroundings = Surroundings(functions)
        with surroundings.watching():
            for function, step in itertools.product(functions, (0, 1)):
                try:
                    function(step)
                except Exception:  # A run that gets there will report it.
                    continue
        return not (surroundings.may_draw or surroundings.changed())

    def lowest(self, address: str) -> float:
        """The least value that a rule's parameter can take, anywhere and at any step."""
        found = []
        for layer in self.layers[address]:
            value = layer.entry.value
            if layer.variate and value.distribution != "normal":
                found.append(0.0)
            else:
                changes = layer.variate or callable(value)
                found.append(-np.inf if changes else float(np.min(self.inputs[layer.address])))
        return min(found)

    def typical(self, address: str) -> Any:
        """A rule's parameter in each patch at step 0, with noise at its mean."""
        own, *overrides = self.layers[address]
        if not overrides:
            return self.inputs[own.address]
        merged = np.full(self._landscape._layout, self.inputs[own.address])
        for layer in overrides:
            merged.ravel()[layer.positions] = self._in(layer, layer.positions)
        return merged

    @cached_property
    def in_first_patch(self) -> dict[str, float]:
        found = {}
        for address, (own, *overrides) in self.layers.items():
            layer = [own, *(each for each in overrides if 0 in each.positions[:1])][-1]  # type: ignore[index]
            found[address] = float(np.ravel(self.inputs[layer.address])[0])
        return found

    def _value(self, layer: Layer, step: int) -> Any:
        what, entry = f'The parameter "{layer.address}"', layer.entry
        value = entry.value.mean if isinstance(entry.value, EnvironmentalNoise) else entry.value
        if callable(value):
            value = as_numbers(f"{what}, a function of the step,", value(step))
        used = entry.refuge.mask if entry.refuge and not isinstance(value, float) else None
        return self._landscape._per_patch(what, value, entry.field.allowed, used)

    def _refuse_disagreement(self, address: str, overrides: list[Layer]) -> None:
        for one, other in itertools.combinations(overrides, 2):
            first, second = one.entry, other.entry
            assert first.refuge is not None and second.refuge is not None
            shared = np.intersect1d(first.refuge._positions, second.refuge._positions, True)
            if first.value is second.value or not shared.size:
                continue
            if not (varies(first.value) or varies(second.value)):
                shared = shared[self._in(one, shared) != self._in(other, shared)]
            if shared.size:
                raise ConfigurationError(
                    f'The refuges "{first.refuge.name}" and "{second.refuge.name}" '
                    "overlap in patch "
                    f'{self._landscape._label(int(shared[0]))!r} and disagree on "{address}" '
                    f"({brief(first.value)} and {brief(second.value)}). Move one, or "
                    "make them agree."
                )

    def _in(self, layer: Layer, positions: Any) -> Array:
        value = self.inputs[layer.address]
        return np.broadcast_to(np.ravel(value), self._landscape._size)[positions]


def on_the_way(step: int, error: ConfigurationError) -> SimulationError:
    """A parameter has left its range in the generation after `step`."""
    return SimulationError(
        f"On the way to step {step + 1}: {error}", kind="parameter", step=step + 1
    )
