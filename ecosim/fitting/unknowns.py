"""What a fit estimates: the names, first guesses and bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError, check_unique
from ecosim.basics.values import Range, as_number
from ecosim.fitting.counts import Counts
from ecosim.parts.description import Description


class Unknowns:
    """The parameters at `addresses`, and then the starting densities in `rows` of the state."""

    def __init__(
        self, model: Description, counts: Counts, parameters: Any, bounds: Any, initial: Any
    ) -> None:
        blueprint, self._addresses = model.blueprint, model.blueprint.addresses
        keys = [parameters] if isinstance(parameters, str) else list(parameters)
        given = self._addresses.expand(parameters, "fit") if isinstance(parameters, Mapping) else {}
        self.names, self.addresses, guesses, ranges = [], [], [], []
        for key in keys:
            found = self._addresses.matches(key, "fit")
            for address in (self._addresses.numeric(each, "fit") for each in found):
                entry = self._addresses.entries[address]
                what = f'The first guess of "{address}"'
                guesses.append(
                    as_number(what, given.get(address, entry.value), entry.field.allowed)
                )
                self.names.append(key if len(found) == 1 else key + address[address.rindex("[") :])
                self.addresses.append(address)
                ranges.append(entry.field.allowed)
        check_unique("parameters to fit", self.addresses, "Name each once.")
        names = (
            blueprint.names
            if initial is True
            else [initial]
            if isinstance(initial, str)
            else initial or []
        )
        self.rows = [blueprint.row(name, "estimate_initial") for name in dict.fromkeys(names)]
        for row in self.rows:
            seen = counts.values[row][abs(counts.values[row]) > 0]
            guesses.append(seen[0] if seen.size else model.state[row, 0] or 1.0)
            self.names.append(f"initial.{blueprint.names[row]}")
            ranges.append(blueprint.allowed(row))
        if not self.names:
            raise ConfigurationError("fit needs at least one parameter to estimate.")
        self.positive = np.array([each.minimum >= 0 for each in ranges])
        self.low, self.high = np.array([(each.minimum, each.maximum) for each in ranges], float).T
        if not isinstance(bounds, Mapping | None):
            raise ConfigurationError(
                f"fit: bounds must be {{parameter: (low, high)}}, not {bounds!r}."
            )
        for key, ends in (bounds or {}).items():
            self._bound(key, ends, ranges)
        self.guess = np.clip(guesses, self.low, self.high)

    def _bound(self, key: str, ends: Any, ranges: list[Range]) -> None:
        if key in self.names:
            places = [self.names.index(key)]
        else:
            named = self._addresses.matches(key, "fit: bounds")
            places = [index for index, each in enumerate(self.addresses) if each in named]
        if not places:
            raise ConfigurationError(f'fit: "{key}" has bounds, but is not estimated.')
        try:
            low, high = (
                default if end is None else float(end)
                for end, default in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise ConfigurationError(
                f'fit: the bounds of "{key}" must be (low, high), not {ends!r}.'
            ) from None
        for index in places:
            self.low[index], self.high[index] = (
                max(low, self.low[index]),
                min(high, self.high[index]),
            )
            if not self.low[index] < self.high[index]:
                raise ConfigurationError(
                    f'fit: the bounds ({low:g}, {high:g}) leave no room for "{key}", which must be '
                    f"{ranges[index]}."
                )
