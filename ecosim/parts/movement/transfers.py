"""Where the leavers of each patch end up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.parts.movement.routes import Route
from ecosim.parts.movement.scattering import Scatter


class Carrier:
    """Carries out a transfer on arrays. A tracer brings its own, which records it."""

    def move(self, route: Route, values: Any) -> Any:
        return route(values)

    def fixed(self, array: Array) -> Any:
        return array

    def confined(self, habitat: Array, values: Any) -> Any:
        return np.where(self.fixed(habitat), values, 0.0)


@dataclass(frozen=True, eq=False)
class Transfer:
    """Leavers go along `route`, back home (`stay`), or nowhere (`lost`).

    With no route, as in a single patch, all of them stay.
    """

    route: Route | None = None
    stay: Array | None = None
    lost: Array | None = None
    habitat: Array | None = None
    carrier: Carrier = Carrier()  # noqa: RUF009
    #: Where there are only a few destinations with equal shares: makes a transfer for each.
    parts: Callable[[], list[Transfer]] | None = None
    # Copies with another carrier share it.
    _known: dict[str, Any] = field(default_factory=dict)

    def directions(self) -> list[Transfer]:
        if self.parts and "parts" not in self._known:
            self._known["parts"] = self.parts()
        return [each.carried_by(self.carrier) for each in self._known.get("parts", ())]

    def scatter(self) -> Scatter:
        if "scatter" not in self._known:
            assert self.route is not None
            absorbing = self.lost is not None
            self._known["scatter"] = Scatter(self.route, self.stay, self.habitat, absorbing)
        found: Scatter = self._known["scatter"]
        return found

    def apply(self, leavers: Any) -> Any:
        """How many settle in each patch."""
        return self._along(self.route, leavers)

    def transpose(self, quality: Any) -> Any:
        """The sum of `quality` over each patch's destinations, weighted by their shares."""
        return self._along(self.route and self.route.transposed, quality)

    def edge(self, quality: Any) -> Any:
        """`quality`, weighted by the share of each patch's leavers that are lost."""
        return 0.0 if self.lost is None else self.carrier.fixed(self.lost) * quality

    def carried_by(self, carrier: Carrier) -> Transfer:
        return replace(self, carrier=carrier)

    def _along(self, route: Route | None, values: Any) -> Any:
        if route is None:
            return values
        if self.habitat is not None:
            values = self.carrier.confined(self.habitat, values)
        moved = self.carrier.move(route, values)
        return moved if self.stay is None else moved + self.carrier.fixed(self.stay) * values
