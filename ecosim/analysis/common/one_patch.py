"""What every analysis of a single patch starts from."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import (
    refuse_whole_seasons,
    require_autonomous,
    require_one_patch,
)
from ecosim.analysis.common.failed_trials import FailedTrials
from ecosim.analysis.common.scales import StateScales
from ecosim.basics.errors import ConfigurationError, warn
from ecosim.basics.values import Array, as_number
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals
from ecosim.dynamics.courses import Changes
from ecosim.dynamics.fixed_point_check import is_returned
from ecosim.dynamics.flows import Flow, is_flow
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.ecosystem import Ecosystem

#: A density for each population, by name or in order.
State: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Array | float

# A parameter in `at=` is the model's own if they agree to this share, as copied digits do.
_SAME_VALUE = 1e-6


@dataclass(frozen=True, eq=False)
class OnePatch:
    """A model of one patch that an analysis has accepted: its map, and the user's terms for it."""

    map: ModelMap
    #: The name of the public function, for messages.
    caller: str
    #: The unknowns of an equilibrium, which are the columns of the tables that users get. These are
    #: the populations, because at an equilibrium a lag equals its population. With seasons a lag is
    #: of another season, and so an unknown of its own.
    names: list[str]
    #: For each variable, the position of its unknown in `names`.
    owners: Array
    scales: StateScales
    #: Whether the user asked for the numerical steps of rate equations.
    discretized: bool = False

    @classmethod
    def of(cls, model: Ecosystem | Snapshot, caller: str, *, discretized: bool = False) -> Self:
        """Refuse a model with a landscape, chance, agents or functions of the step.

        The map of rate equations is their `Flow`, or if `discretized` the step that the model
        takes.
        """
        snapshot = require_autonomous(require_one_patch(model, caller), caller)
        spec = snapshot.spec
        model_map = Flow(snapshot) if is_flow(spec) and not discretized else ModelMap(snapshot)
        rows = range(model_map.size)
        if model_map.period > 1:
            names = list(spec.variables)
            owners = np.array(rows)
        else:
            names = list(spec.names)
            owners = np.array([names.index(spec.owner(row).name) for row in rows])
        return cls(model_map, caller, names, owners, StateScales(model_map, owners), discretized)

    @property
    def state(self) -> Array:
        """The model's present state, `[row]`."""
        return self.map.start[:, 0].copy()

    @cached_property
    def totals(self) -> ConservedTotals:
        """The totals that the model conserves, with the values of its present state."""
        return conserved_totals(self.map)

    @cached_property
    def failed_trials(self) -> FailedTrials:
        """Where the searches of this patch have found that the model gives no result."""
        return FailedTrials(self.map, self.scales)

    def with_values(self, values: Changes) -> Self:
        """Return it with other values for these parameters. The scales stay those of the model."""
        return replace(self, map=self.map.with_values(values))

    def parse_state(self, at: State | None) -> Array:
        """Return the state `[row]` that a user's `at=` means, such as a row of `equilibria`."""
        if at is None:
            return self.state
        by_name = at if isinstance(at, Mapping | pd.Series) else self._by_name(at)
        for name in self.names:
            if name not in by_name:
                raise ConfigurationError(f'{self.caller}: at= needs a density for "{name}".')
        self._warn_of_parameters(by_name)
        # A lag that is not given equals its population.
        keys = [
            variable if variable in by_name else self.names[owner]
            for variable, owner in zip(self.map.spec.variables, self.owners, strict=True)
        ]
        state = np.array([as_number(f'The density of "{key}"', by_name[key]) for key in keys])
        self._warn_of_doubts(by_name, state)
        if self.map.period > 1 and "season" in by_name and "season" not in self.names:
            return self._in_present_season(state, int(as_number("The season", by_name["season"])))
        return state

    def address(self, key: str) -> str:
        """Return the full address of a number that an analysis can vary, from the user's `key`."""
        address = self.map.spec.addresses.numeric(key, self.caller)
        refuse_whole_seasons(self.map.spec, address, self.caller)
        return address

    def require_size(self, size: int) -> None:
        """Refuse a model that does not have exactly `size` variables."""
        if self.map.size != size:
            noun = "variables" if size > 1 else "variable"
            raise ConfigurationError(
                f"{self.caller} is for a model with {size} {noun}, but this one "
                f"has {self.map.size}: {', '.join(self.map.spec.variables)}."
            )

    def _in_present_season(self, state: Array, season: int) -> Array:
        """Carry the state before a season on to the season with which the map begins."""
        steps = (self.map.snapshot.step - season) % self.map.period
        if not steps:
            return state
        return self.map.run(state[:, None], steps, first=self.map.period - steps)[:, 0]

    def _warn_of_parameters(self, by_name: Mapping[str, float] | pd.Series) -> None:
        """Warn if `at=` has another value for a parameter, as a row of a sweep may."""
        addresses = self.map.spec.addresses
        for key, given in by_name.items():
            if key in self.map.spec.variables or not isinstance(given, Real):
                continue
            try:
                value = addresses.entries[addresses.resolve(str(key), self.caller)].value
            except ConfigurationError:  # It is some other column of a table.
                continue
            if isinstance(value, Real) and not math.isclose(given, value, rel_tol=_SAME_VALUE):
                warn(
                    f'{self.caller}: at= sets only densities, so "{key}" is the model\'s {value:g} '
                    f"and not {given:g}. Change the parameter in the model.",
                    code="parameter_in_state",
                )

    def _warn_of_doubts(self, by_name: Mapping[str, float] | pd.Series, state: Array) -> None:
        """Warn if the state that was read from `at=` is hardly the one that the user means."""
        variables = self.map.spec.variables
        lag_prefixes = tuple(f"{name}[" for name in self.map.spec.names)
        doubts = [
            f'"{variables[row]}" cannot be negative, so the model is never in this state.'
            for row in np.flatnonzero((state < 0) & ~self.map.signed)
            if variables[row] in by_name
        ]
        doubts += [
            f'"{key}" is ignored. The variables are {", ".join(variables)}.'
            for key in map(str, dict(by_name))
            if key.startswith(lag_prefixes) and key not in variables
        ]
        lacks_lags = any(variable not in by_name for variable in variables)
        if lacks_lags and "multipliers" in by_name and not is_returned(self.map, state):
            doubts.append(
                "a row of cycles has no lags, so each is taken to equal its population. Give them "
                f'from the rows before, by names such as "{variables[-1]}".'
            )
        for doubt in doubts:
            warn(f"{self.caller}: in at=, {doubt}", code="doubtful_state")

    def _by_name(self, in_order: Sequence[float] | Array | float) -> dict[str, float]:
        """Name the densities. If there are too few or too many, none can be told from another."""
        densities = np.atleast_1d(in_order).tolist()
        if len(densities) != len(self.names):
            return {}
        return dict(zip(self.names, densities, strict=True))
