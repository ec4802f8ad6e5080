"""Dispersal kernels: how likely a move is, by its distance."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecosim.errors import ConfigurationError, check_choice
from ecosim.values import Array, Range, as_number

# In units of the scale, the radii beyond which under 0.1% of a plane's leavers would settle.
_REACH = {"exponential": 9.25, "gaussian": 3.75}


class DistanceKernel:
    """exp(-d / distance), exp(-d² / 2 distance²) or a user's function of d, cut off at `radius`."""

    def __init__(self, what: str, kernel: Any, distance: Any, radius: Any) -> None:
        self.kernel = kernel
        if callable(kernel):
            if radius is None or distance is not None:
                raise ConfigurationError(
                    f"{what}: a kernel function takes radius=, the longest move, and no distance=."
                )
        else:
            check_choice(f"{what}: kernel", kernel, _REACH)
            if distance is None:
                raise ConfigurationError(f"{what}: the {kernel} kernel needs distance=, its scale.")
            self.distance = as_number(f"{what}: distance", distance, Range(positive=True))
            radius = _REACH[kernel] * self.distance if radius is None else radius
        self.radius = as_number(f"{what}: radius", radius, Range(positive=True))

    def __call__(self, distances: Array) -> Any:
        if callable(self.kernel):
            return self.kernel(distances)
        scaled = distances / self.distance
        return np.exp(-scaled if self.kernel == "exponential" else -(scaled**2) / 2)
