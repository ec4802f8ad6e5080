"""All that a rule receives in one call, and the same patches in other arrangements."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calling.habitat_arrays import HabitatArray
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import Field

#: A rule's parameters by address, each a number or an array in the shape of the densities.
Values: TypeAlias = Mapping[str, float | Array]

# A disturbance moves each value by up to this share of its size. That is far above rounding, and
# small enough to keep a proportion or a rate within the range of its formula.
_DISTURBANCE = 0.1


@dataclass(frozen=True)
class RuleInputs:
    """The parameters and densities of one run, and the mask of its habitat if it has one."""

    values: Values
    densities: Sequence[Array]
    habitat: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.densities[0].shape

    @property
    def size(self) -> int:
        """The number of cells, habitat or not."""
        return self.densities[0].size

    def positions(self) -> Array:
        """Return the flat positions of the habitat's cells."""
        if self.habitat is None:
            return np.arange(self.size)
        return np.flatnonzero(self.habitat)

    def in_habitat(self, array: Array) -> Array:
        """Return the values `[..., patch]` in the habitat, of an array `[..., *shape]`."""
        if self.habitat is None:
            return array.reshape(*array.shape[: array.ndim - len(self.shape)], self.size)
        return array[..., self.habitat]

    def rearranged(self, arrange: Callable[[Array], Array]) -> RuleInputs:
        """Return the inputs with the same function applied to each of their maps."""
        values = {
            address: arrange(value) if isinstance(value, np.ndarray) else value
            for address, value in self.values.items()
        }
        habitat = None if self.habitat is None else arrange(self.habitat)
        return RuleInputs(values, [arrange(density) for density in self.densities], habitat)

    def listed(self, shape: tuple[int, ...] = (-1,)) -> RuleInputs:
        """Return the habitat's cells alone, as a list in this shape, such as the row (1, -1)."""
        inside = self.rearranged(lambda array: self.in_habitat(array).reshape(shape))
        return RuleInputs(inside.values, inside.densities)

    def of_patches(self, places: Sequence[int]) -> RuleInputs:
        """Return a flat list of the patches at these places in the habitat."""
        return self.listed().rearranged(lambda array: array[list(places)])

    def with_plain_parameters(self) -> RuleInputs:
        """Return the inputs with each parameter as a number: its value in the first cell."""
        values = {address: float(np.ravel(value)[0]) for address, value in self.values.items()}
        return RuleInputs(values, self.densities, self.habitat)

    def disturbed(self) -> RuleInputs:
        """Return these densities, moved a little in a random direction that is always the same.

        A state that is uniform or 0 hides how patches act on each other. Here no two are alike.
        """
        rng = np.random.default_rng(0)
        densities = []
        for density in self.densities:
            shares = _DISTURBANCE * rng.uniform(-1, 1, self.shape)
            moved = np.where(density == 0, abs(shares), density * (1 + shares))
            densities.append(moved if self.habitat is None else moved * self.habitat)
        return RuleInputs(self.values, densities, self.habitat)

    def switched_on(self, fields: Mapping[str, Field]) -> RuleInputs:
        """Return the inputs with a small value for each parameter of 0, which may hide a term."""
        values = dict(self.values)
        for address, value in self.values.items():
            small = 1.0 if fields[address].whole else _DISTURBANCE
            if not np.any(value) and fields[address].allowed.holds(small):
                values[address] = value + small
        return RuleInputs(values, self.densities, self.habitat)


def with_parameters(rule: Rule, values: Mapping[str, object], habitat: Array | None = None) -> Rule:
    """Return the rule with these numbers, arrays or symbols in its fields."""
    prepared = dict(values)
    for address, value in values.items():
        if not isinstance(value, np.ndarray):
            continue
        if value.size == 1:  # In a lone patch a parameter is a number, whoever calls the rule.
            prepared[address] = value.item()
        elif habitat is not None:
            prepared[address] = HabitatArray.of(value, habitat)
    return rule._with_values(prepared, checked=False)
