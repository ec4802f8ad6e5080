"""A model at one moment, as analyses, sweeps and fits take it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ecosim.basics.values import Array
from ecosim.parts.blueprint import Blueprint


@dataclass(frozen=True)
class Description:
    """It shares nothing with the model that could change."""

    blueprint: Blueprint
    #: Read-only, with a row in the landscape's layout for each variable.
    state: Array
    step: int = 0
    #: The engine that was asked for.
    engine: Literal["auto", "numpy", "compiled"] = "auto"
    #: The generator as it stood at step 0, if the model was given a seed.
    seed: np.random.Generator | None = None
    #: What acts in the model beside its equations, if anything does.
    custom_logic: str | None = None
    #: The names of the user's own columns of the series.
    reporters: tuple[str, ...] = ()
