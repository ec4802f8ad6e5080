"""All that a rule receives in one call, and the same patches in other arrangements."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calling.habitat_arrays import HabitatArray
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import Field

#: A rule's parameters by address, each a number or an array in the shape of the densities.
Values: TypeAlias = Mapping[str, float | Array]

#: The shapes in which patches can be listed.
FLAT = (-1,)
ROW = (1, -1)
COLUMN = (-1, 1)

# A disturbance moves each value by up to this share of its size. That is far above rounding, and
# small enough to keep a proportion or a rate within the range of its formula.
_DISTURBANCE = 0.1
# Trials of a larger landscape use a corner of this side, so that they take about a millisecond and
# need no copies of the whole map.
_CORNER_SIDE = 100


@dataclass(frozen=True)
class RuleInputs:
    """The parameters and densities of one run, and the mask of its habitat if it has one."""

    values: Values
    densities: Sequence[Array]
    habitat: Array | None = None
    #: What the rule receives its maps as, if there is a mask.
    array_type: type[HabitatArray] = HabitatArray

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
        densities = [arrange(density) for density in self.densities]
        return RuleInputs(values, densities, habitat, self.array_type)

    def listed(self, shape: tuple[int, ...] = FLAT) -> RuleInputs:
        """Return the habitat's cells alone, as a list in this shape."""
        unmasked = RuleInputs(self.values, self.densities)
        return unmasked.rearranged(lambda array: self.in_habitat(array).reshape(shape))

    def corner(self) -> RuleInputs:
        """Return a part of a large landscape, from its first patch on, or all of a small one.

        It is square only if the whole is, since NumPy takes square maps for matrices.
        """
        if self.size <= _CORNER_SIDE**2:
            return self
        longest = _CORNER_SIDE if len(self.shape) == 2 else _CORNER_SIDE**2
        sides = [min(side, longest) for side in self.shape]
        if len(set(sides)) < len(set(self.shape)):
            sides[0] -= 1
        first = np.unravel_index(0 if self.habitat is None else self.habitat.argmax(), self.shape)
        starts = np.minimum(first, np.subtract(self.shape, sides))
        window = tuple(
            slice(start, start + side) for start, side in zip(starts, sides, strict=True)
        )
        return self.rearranged(lambda array: array[window].copy())

    def of_patches(self, places: list[int]) -> RuleInputs:
        """Return a flat list of the patches at these places in the habitat."""
        positions = list(places) if self.habitat is None else self.positions()[places]
        chosen = self.rearranged(lambda array: array.flat[positions])
        return RuleInputs(chosen.values, chosen.densities)

    def with_array_type(self, array_type: type[HabitatArray]) -> RuleInputs:
        return replace(self, array_type=array_type)

    def bound(self, rule: Rule) -> Rule:
        """Return a user's rule with these parameters in its fields."""
        return with_parameters(rule, self.values, self.habitat, self.array_type)

    def with_plain_parameters(self) -> RuleInputs:
        """Return the inputs with each parameter as a number: its value in the first cell."""
        values = {address: float(np.ravel(value)[0]) for address, value in self.values.items()}
        return replace(self, values=values)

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
        return replace(self, densities=densities)

    def switched_on(self, fields: Mapping[str, Field]) -> RuleInputs:
        """Return the inputs with a small value for each parameter of 0, which may hide a term."""
        values = dict(self.values)
        for address, value in self.values.items():
            small = 1.0 if fields[address].whole else _DISTURBANCE
            if not np.any(value) and fields[address].allowed.holds(small):
                values[address] = value + small
        return replace(self, values=values)


def with_parameters(
    rule: Rule,
    values: Mapping[str, object],
    habitat: Array | None = None,
    array_type: type[HabitatArray] = HabitatArray,
) -> Rule:
    """Return the rule with these numbers, arrays or symbols in its fields."""
    prepared = dict(values)
    for address, value in values.items():
        if not isinstance(value, np.ndarray):
            continue
        if value.size == 1:  # In a lone patch a parameter is a number, whoever calls the rule.
            prepared[address] = value.item()
        elif habitat is not None:
            prepared[address] = array_type.of(value, habitat)
    return rule._with_values(prepared, checked=False)
