"""A model with its observations and counts, as a function of the unknowns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecosim.analysis.common.applicability import one_patch
from ecosim.basics.errors import ConfigurationError, check_unique
from ecosim.basics.values import Array
from ecosim.fitting.clock import Clock
from ecosim.fitting.counts import Counts, Layout
from ecosim.fitting.observation import Law, Observation
from ecosim.parts.description import Description


def observed(
    model: Any, data: Any, observations: Any, columns: Any, layout: Layout, who: str
) -> tuple[Description, list[Observation], Counts]:
    """The model, its observations and their counts, checked against one another."""
    now = one_patch(model, who)
    if now.custom_logic:
        raise ConfigurationError(f"{who} does not apply to a model with {now.custom_logic}.")
    given = list(observations) if isinstance(observations, Iterable) else [observations]
    if not given or not all(isinstance(each, Observation) for each in given):
        raise ConfigurationError(
            f"{who} needs to know how the counts arise, as in observations=[es.Observation("
            f'"{now.blueprint.names[0]}", "lognormal", sd=0.2)].'
        )
    check_unique("observations", [each.name for each in given], "Give one of them a name=.")
    targets = [each.name.removesuffix("_observation") for each in given]
    named = dict(columns or {})
    for target, each in zip(targets, given, strict=True):
        for population in each.populations:
            now.blueprint.row(population, "Observation")
        named |= {} if each.column is None else {target: each.column}
    counts = Counts(data, targets, named, layout, now.blueprint.ground)
    for index, each in enumerate(given):
        if not counts.observed[index]:
            raise ConfigurationError(
                f'{counts.table.title} has no column "{targets[index]}". Give that Observation '
                "a column=."
            )
        if Law(each).discrete:
            cause = f"a {each.distribution} count is a whole number of at least 0, not {{}}."
            counts.require(index, lambda values: (values >= 0) & (values == values.round()), cause)
        elif each.distribution == "lognormal":
            cause = (
                'a lognormal count is above 0, not {}. Zeros need "poisson" or "negative_binomial".'
            )
            counts.require(index, lambda values: values > 0, cause)
    return now, given, counts


@dataclass(frozen=True)
class Specification:
    """`draws[set, unknown]` are values of the inputs at `addresses`, and then of the `starts`."""

    model: Description
    observations: list[Observation]
    counts: Counts
    clock: Clock
    stationary: bool
    addresses: Sequence[str] = ()
    starts: Sequence[tuple[int, int]] = ()

    @cached_property
    def laws(self) -> list[Law]:
        return list(map(Law, self.observations))

    @cached_property
    def rows(self) -> list[list[int]]:
        """Those of the state that each observation counts."""
        return [self.model.blueprint.rows(each.populations) for each in self.observations]

    @cached_property
    def spans(self) -> dict[int, range]:
        """The steps of each series."""
        steps = (
            (s, self.clock.steps[self.counts.series == s])
            for s in np.unique(self.counts.series).tolist()
        )
        return {series: range(own.min(), own.max() + 1) for series, own in steps}

    @cached_property
    def _own(self) -> dict[str, float]:
        return {key: v for each in self.observations for key, v in each.parameters.items()}

    @property
    def varied(self) -> list[str]:
        """The addresses that are inputs of the program."""
        return [address for address in self.addresses if address not in self._own]

    def value(self, address: str, draws: Array) -> Array:
        if address in self.addresses:
            return draws[:, list(self.addresses).index(address)]
        return np.full(len(draws), self._own[address])

    def start(self, series: int, draws: Array) -> Array:
        """`[variable, set]`. An estimated start stands for its past too, if none is given."""
        blueprint = self.model.blueprint
        state = np.repeat(self.model.state.reshape(-1, 1), len(draws), axis=1)
        for index, (own, row) in enumerate(self.starts, len(self.addresses)):
            if own == series:
                state[blueprint.rows_of_start(blueprint.names[row])] = draws[:, index]
        return state
