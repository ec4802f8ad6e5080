"""What the engine asks of every landscape, and the simplest one: a single patch."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array, Immutable, Range, read_only
from ecosim.parts.draws.correlation import Field
from ecosim.parts.movement.kernels import DistanceKernel
from ecosim.parts.movement.transfers import Transfer


class Landscape(Immutable, ABC):
    """A set of patches. Inside ecosim a patch is its position in the flattened arrays."""

    shape: tuple[int, ...]
    habitat: Array | None = None

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    @property
    def _layout(self) -> tuple[int, ...]:
        """The shape of the arrays that rules receive."""
        return self.shape or (1,)

    @cached_property
    def _known_transfers(self) -> dict[Any, Transfer]:
        """Transfers by their kernel, so that rules and models on this landscape share them."""
        return {}

    @cached_property
    def _known_fields(self) -> dict[float, Field]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_known_")}

    @abstractmethod
    def _locate(self, what: str, patch: Any) -> int:
        """The position of the patch that the user calls `patch`."""

    @abstractmethod
    def _label(self, position: int) -> Any:
        """What the user calls the patch at `position`."""

    @abstractmethod
    def _neighbors(self, position: int) -> list[int]:
        """The other patches that this one's leavers can reach, each once."""

    @abstractmethod
    def _mark(self, what: str, where: Any) -> Array:
        """A mask of the cells that `where` names."""

    @abstractmethod
    def _perimeter(self, mask: Array) -> int: ...

    @abstractmethod
    def _fragments(self, mask: Array) -> int: ...

    @abstractmethod
    def _transfer(self) -> Transfer:
        """Movement to the neighbors."""

    @abstractmethod
    def _description(self) -> dict[str, Any]:
        """All that tells this landscape from another, as plain values and arrays."""

    def _distant_transfer(self, kernel: DistanceKernel) -> Transfer:
        """Movement to every patch that the kernel reaches."""
        return self._transfer()

    def _correlated(self, what: str, scale: float) -> Field:
        """Draws for all cells, with the correlation exp(-distance / `scale`)."""
        raise NotImplementedError

    def _route_to_others(self) -> Any:
        """The shares that neighbors exchange, without those that stay or are lost."""
        return self._transfer().route

    def _positions(self) -> Array:
        return np.arange(self._size) if self.habitat is None else np.flatnonzero(self.habitat)

    def _select(self, what: str, where: Any) -> Array:
        mask = self._mark(what, where)
        if self.habitat is not None:
            mask = mask & self.habitat
        if not mask.any():
            raise ConfigurationError(
                f"{what} is empty: it covers no patch of habitat. Check its place; "
                "a slice such as 3:5 covers 3 and 4."
            )
        return mask

    def _arrange(self, what: str, value: Any) -> Array:
        array = np.asarray(value)
        if array.shape != self._layout:
            wanted = f"has shape {self.shape}" if self.shape else "is a single patch"
            raise ConfigurationError(
                f"{what} has shape {array.shape}, but the landscape {wanted}. "
                "Give one number, or one value for each patch."
            )
        return array

    def _per_patch(self, what: str, value: Any, allowed: Range, used: Array | None = None) -> Any:
        """A float as it is, or an array, checked in the habitat or only where it is `used`."""
        if isinstance(value, float):
            allowed.check(what, value)
            return value
        array = self._arrange(what, value)
        used = self.habitat if used is None else used
        good = allowed.holds(array)
        if not good.all():
            wrong = np.flatnonzero(~good if used is None else ~good & used)
            if wrong.size:
                place = self._label(int(wrong[0]))
                allowed.check(f"{what} in patch {place!r}", array.flat[wrong[0]])
            # Rules see every cell, so the unused ones get a harmless value.
            array = np.where(good, array, array.flat[np.argmax(good)])
        return read_only(np.ascontiguousarray(array).view())

    def _fill(self, what: str, target: Array, densities: Any, allowed: Range) -> None:
        """Write a number or an array into `target`, or `{patch: density}` into one of zeros."""
        if isinstance(densities, dict):
            places = [self._locate(what, patch) for patch in densities]
            target.flat[places] = list(densities.values())
        else:
            target[...] = self._per_patch(what, densities, allowed)
            if self.habitat is not None:
                target[~self.habitat] = 0


class SinglePatch(Landscape):
    """One well-mixed patch: the landscape of a model that names none."""

    shape = ()

    def _locate(self, what: str, patch: Any) -> int:
        if patch != ():
            raise ConfigurationError(
                f"{what} names patch {patch!r}, but the model is a single patch. "
                "Give it a landscape, or leave the place out."
            )
        return 0

    def _label(self, position: int) -> Any:
        return ()

    def _neighbors(self, position: int) -> list[int]:
        return []

    def _mark(self, what: str, where: Any) -> Array:
        raise ConfigurationError(f"{what} needs a landscape, such as landscape=es.Lattice((9, 9)).")

    def _perimeter(self, mask: Array) -> int:
        return 0

    def _fragments(self, mask: Array) -> int:
        return 1

    def _transfer(self) -> Transfer:
        return Transfer()

    def _description(self) -> dict[str, Any]:
        return {"kind": "single patch"}

    def __repr__(self) -> str:
        return "one patch"
