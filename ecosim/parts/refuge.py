"""Refuges: named places where parameters differ."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError, check_name
from ecosim.basics.values import Array, Immutable, frozen
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.landscapes.lattice import smallest_lattice
from ecosim.parts.rules.fields import as_parameter


class Refuge(Immutable):
    """A named set of patches where `parameters` override the rules' values.

    On a lattice `where` is a NumPy index such as `np.s_[11:13, 9:11]`, a list of them, or a boolean
    mask; on a network it is a list of patch ids or a mask. The series gets a column
    `<name>.<population>` for each population, so a refuge without parameters is a census plot.

    The refuges in `model.refuges` measure `area`, `perimeter` and `fragments` on that model's
    landscape. A refuge on its own measures them on a plain lattice with four neighbors.
    """

    name: str
    where: Any
    _parameters: dict[str, Any]
    _landscape: Landscape | None

    def __init__(self, name: str, where: Any, parameters: Mapping[str, Any] | None = None) -> None:
        check_name("The name of a refuge", name)
        if not isinstance(parameters, Mapping | None):
            raise ConfigurationError(
                f'Refuge("{name}"): parameters must be a dict such as {{"attack": 0.01}}, '
                f"not {parameters!r}."
            )
        self._set(name=name, where=frozen(copy.deepcopy(where)), _landscape=None)
        self._set(_parameters=self._normalize(parameters or {}))

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._parameters)

    @property
    def mask(self) -> Array:
        """True in the refuge's patches. Cells that are not habitat are never part of it."""
        return self._ground._select(f'Refuge("{self.name}")', self.where)

    @property
    def area(self) -> int:
        """The number of patches."""
        return len(self._positions)

    @property
    def perimeter(self) -> int:
        """The number of cell sides, or of linked pairs, between the refuge and what is outside."""
        return self._ground._perimeter(self.mask)

    @property
    def fragments(self) -> int:
        """The number of pieces, where neighboring patches belong to one piece."""
        return self._ground._fragments(self.mask)

    @property
    def _ground(self) -> Landscape:
        return self._landscape or smallest_lattice(f'Refuge("{self.name}")', self.where)

    @cached_property
    def _positions(self) -> Array:
        return np.flatnonzero(self.mask)

    def _on(self, landscape: Landscape) -> Refuge:
        if landscape is self._landscape:
            return self
        return Refuge(self.name, self.where, self._parameters)._changed(_landscape=landscape)

    def _with(self, values: Mapping[str, Any]) -> Refuge:
        """The same place, with these parameters in place of its own."""
        return self._changed(_parameters=self._normalize(values))

    def _normalize(self, values: Mapping[str, Any]) -> dict[str, Any]:
        title = f'Refuge("{self.name}")'
        return {key: as_parameter(f"{title}: {key}", value) for key, value in values.items()}

    def __repr__(self) -> str:
        return f"Refuge({self.name!r}, parameters={self._parameters})"
