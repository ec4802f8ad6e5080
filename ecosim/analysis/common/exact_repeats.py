"""Runs that sit on an equilibrium or a cycle, to the last digit."""

from __future__ import annotations

import numpy as np

from ecosim.basics.values import Array


def repeats_exactly(states: Array) -> Array:
    """Tell for each run whether the last of its `states[step, row, ...]` has occurred before."""
    return np.asarray((states[:-1] == states[-1]).all(axis=1).any(axis=0))
