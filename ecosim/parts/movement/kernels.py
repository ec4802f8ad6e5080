"""Dispersal kernels: how likely a move is, by its distance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import ConfigurationError, check_choice
from ecosim.basics.values import Array, Range, as_number
from ecosim.parts.hints import Kernel
from ecosim.parts.user_functions import require_arguments


@dataclass(frozen=True)
class _NamedKernel:
    """A kernel that users choose by name. All lengths are in units of its scale."""

    formula: Callable[[Array], Array]
    #: Beyond this radius, under 0.1% of the leavers in a plane would settle.
    bulk_radius: float
    #: An invasion front is pulled by the rare long moves. Cutting the kernel off at this radius
    #: costs it under 0.1% of its speed, for growth factors up to 1,000.
    front_radius: float


_NAMED_KERNELS = {
    "exponential": _NamedKernel(lambda d: np.exp(-d), bulk_radius=9.25, front_radius=60.0),
    "gaussian": _NamedKernel(lambda d: np.exp(-(d**2) / 2), bulk_radius=3.75, front_radius=7.5),
}
_POSITIVE = Range(positive=True)
# What code raises when it is given, or returns, another kind of value than it was written for.
_UNSUITABLE = (TypeError, ValueError, AttributeError, IndexError)


class DistanceKernel:
    """A named kernel with its scale `distance`, or a user's function of the distance, checked.

    `what` names the rule or call in messages. The other arguments are those of `es.Dispersal`.
    """

    #: The longest move. Callers cut the kernel off there.
    radius: float
    #: The radius within which nearly all leavers settle.
    bulk_radius: float

    def __init__(
        self,
        what: str,
        kernel: Kernel,
        distance: float | None,
        radius: float | None,
        integrated: bool = False,
    ) -> None:
        self.what = what
        #: Whether the kernel is a probability density, to be integrated over each cell.
        self.integrated = integrated
        self._kernel = kernel

        if callable(kernel):
            if radius is None or distance is not None:
                raise ConfigurationError(
                    f"{what}: a kernel function takes radius=, the longest move, and no distance=."
                )
            require_arguments(f"{what}: a kernel, a function of the distance,", kernel, ["d"])
        else:
            check_choice(f"{what}: kernel", kernel, _NAMED_KERNELS)
            if distance is None:
                raise ConfigurationError(f"{what}: the {kernel} kernel needs distance=, its scale.")
            self._scale = as_number(f"{what}: distance", distance, _POSITIVE)

        if radius is None:
            self._use_default_radius(_NAMED_KERNELS[str(kernel)])
        else:
            self.radius = as_number(f"{what}: radius", radius, _POSITIVE)
            self.bulk_radius = self.radius

    def _use_default_radius(self, named: _NamedKernel) -> None:
        self.bulk_radius = named.bulk_radius * self._scale
        radius = self.bulk_radius
        if self.integrated:
            # With one cell more, even a very narrow kernel covers the neighbors.
            radius = named.front_radius * self._scale + 1
        self.radius = as_number(f"{self.what}: radius", radius, _POSITIVE)

    def __call__(self, distances: Array) -> Array:
        """Return the kernel at a flat array of distances. It need not add up to 1."""
        with np.errstate(all="ignore"):
            if not callable(self._kernel):
                return _NAMED_KERNELS[self._kernel].formula(distances / self._scale)
            try:
                weights = _call_on_array(self._kernel, distances)
            except _UNSUITABLE as error:
                raise ConfigurationError(
                    f"{self.what}: the kernel must take a distance and return a number, but gave "
                    f"{type(error).__name__}: {error}"
                ) from error
        invalid = np.flatnonzero(~Range(0).holds(weights))
        if invalid.size:
            first = invalid[0]
            what = f"{self.what}: the kernel at distance {distances[first]:g}"
            Range(0).check(what, weights[first])
        return weights


def _call_on_array(function: Callable[..., object], distances: Array) -> Array:
    """Return a user's function at each distance, also if it takes only single numbers."""

    def one_by_one(some: Array) -> Array:
        values = np.array([function(float(distance)) for distance in some], dtype=float)
        return values.reshape(some.shape)

    try:
        weights = np.asarray(function(distances), dtype=float)
    except _UNSUITABLE:
        return one_by_one(distances)
    if weights.shape == distances.shape or not distances.size:
        return np.broadcast_to(weights, distances.shape)
    # One number for all may be a flat kernel. It may also be a summary of all the distances, from
    # code that is meant for one.
    extremes = one_by_one(np.array([distances.min(), distances.max()]))
    if weights.size == 1 and (extremes == weights.item()).all():
        return np.full(distances.shape, weights.item())
    return one_by_one(distances)
