"""The value of each parameter in each patch at each step."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ecosim.engine.addresses import Addresses, Entry
from ecosim.errors import ConfigurationError, SimulationError
from ecosim.landscapes.base import Landscape
from ecosim.noise import EnvironmentalNoise
from ecosim.rules.fields import varies
from ecosim.values import Array, Range, as_numbers, brief, read_only


class Parameters:
    """Floats, or arrays in the landscape's layout, by the addresses of the rules' parameters."""

    def __init__(self, addresses: Addresses, landscape: Landscape) -> None:
        self._landscape = landscape
        # For each parameter, the rule's own value and then those of the refuges.
        self._layers: dict[str, list[tuple[str, Entry]]] = {}
        for address, entry in addresses.entries.items():
            if not entry.field.convert:
                self._layers.setdefault(entry.target or address, []).append((address, entry))
        values = [entry.value for entry in addresses.entries.values() if not entry.field.convert]
        self.noisy = any(isinstance(value, EnvironmentalNoise) for value in values)
        self.varying = [
            address
            for address, layers in self._layers.items()
            if any(varies(entry.value) for _, entry in layers)
        ]
        for address, layers in self._layers.items():
            self._refuse_disagreement(address, layers[1:])
        #: The values at step 0, with noise at its mean. All but `varying` keep them for good.
        self.typical = {address: self._value(address, 0, None) for address in self._layers}

    def in_first_patch(self) -> dict[str, float]:
        return {address: float(np.ravel(value)[0]) for address, value in self.typical.items()}

    def at(self, step: int, rng: np.random.Generator) -> dict[str, Any]:
        """The values for the generation that leads from `step` to the next."""
        if not self.varying:
            return self.typical
        try:
            return self.typical | {each: self._value(each, step, rng) for each in self.varying}
        except ConfigurationError as error:
            raise SimulationError(
                f"On the way to step {step + 1}: {error}", kind="parameter", step=step + 1
            ) from None

    def _value(self, address: str, step: int, rng: np.random.Generator | None) -> Any:
        (_, own), *overrides = self._layers[address]
        value = self._layer(address, own, step, rng)
        if not overrides:
            return value
        array = np.full(self._landscape._layout, value)
        for name, entry in overrides:
            assert entry.refuge is not None
            inside = entry.refuge._positions
            local = self._layer(name, entry, step, rng)
            array.ravel()[inside] = local.ravel()[inside] if np.ndim(local) else local
        return read_only(array)

    def _layer(self, address: str, entry: Entry, step: int, rng: np.random.Generator | None) -> Any:
        what, value = f'The parameter "{address}"', entry.value
        if isinstance(value, EnvironmentalNoise):
            noise, value = value, self._placed(what, value.mean, entry, Range())
            if rng is not None:
                value = as_numbers(what, noise._draw(value, self._landscape._layout, rng))
                value = value if self._landscape.shape else float(np.ravel(value)[0])
        elif callable(value):
            value = as_numbers(f"{what}, a function of the step,", value(step))
        return self._placed(what, value, entry, entry.field.allowed)

    def _placed(self, what: str, value: Any, entry: Entry, allowed: Range) -> Any:
        used = entry.refuge.mask if entry.refuge and not isinstance(value, float) else None
        return self._landscape._per_patch(what, value, allowed, used)

    def _refuse_disagreement(self, address: str, overrides: list[tuple[str, Entry]]) -> None:
        for (_, first), (_, second) in itertools.combinations(overrides, 2):
            assert first.refuge is not None and second.refuge is not None
            shared = np.intersect1d(first.refuge._positions, second.refuge._positions, True)
            if first.value is second.value or not shared.size:
                continue
            if not (varies(first.value) or varies(second.value)):
                shared = shared[self._in(shared, first) != self._in(shared, second)]
            if shared.size:
                raise ConfigurationError(
                    f'The refuges "{first.refuge.name}" and "{second.refuge.name}" '
                    "overlap in patch "
                    f'{self._landscape._label(int(shared[0]))!r} and disagree on "{address}" '
                    f"({brief(first.value)} and {brief(second.value)}). Move one, or "
                    "make them agree."
                )

    def _in(self, positions: Array, entry: Entry) -> Array:
        value = self._layer(entry.key, entry, 0, None)
        return np.broadcast_to(value, self._landscape._layout).ravel()[positions]
