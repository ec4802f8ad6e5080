"""Whether what is born at a bifurcation is stable, from the cubic term of its normal form.

The formulas are the projection method, for a right eigenvector of length 1.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from ecosim.analysis.common.system import System
from ecosim.basics.values import Array


def criticality(
    system: System, kind: str, states: Array, changes: Mapping[str, float]
) -> tuple[bool | None, float]:
    """(supercritical, coefficient) for an orbit `[variable, visit]`, at its first visit."""
    if kind not in ("flip", "neimark_sacker", "hopf") or not system.exact:
        return None, math.nan
    turn = _Turn(system, states, changes)
    if not np.isfinite(turn.matrix).all():
        return None, math.nan
    values, left, right = linalg.eig(turn.matrix, left=True)
    distance = (
        abs(values + 1)
        if kind == "flip"
        else abs(values.real)
        if system.flow
        else abs(abs(values) - 1)
    )
    index = int(np.argmin(np.where((values.imag > 0) | (kind == "flip"), distance, np.inf)))
    value, q = values[index], right[:, index] / np.linalg.norm(right[:, index])
    p = left[:, index].conj() / (left[:, index].conj() @ q)

    def solved(shift: complex, side: Array) -> Any:
        return np.linalg.lstsq(shift * np.eye(len(q)) - turn.matrix, side)[0]

    if kind == "flip":
        terms = [turn(q, q, q) / 6, turn(q, solved(1, turn(q, q))) / 2]
    else:
        if not system.flow and min(abs(value**3 - 1), abs(value**4 - 1)) < 1e-5:
            return None, math.nan  # At a strong resonance, other terms matter too.
        still, twice = (0, 2 * value) if system.flow else (1, value**2)
        terms = [
            turn(q, q, q.conj()),
            2 * turn(q, solved(still, turn(q, q.conj()))),
            turn(q.conj(), solved(twice, turn(q, q))),
        ]
        p = p / (2 * (value.imag if system.flow else value))
    parts = np.array([p @ term for term in terms])
    coefficient = float(parts.sum().real)
    decided = abs(coefficient) > 1e-6 * abs(parts).sum()
    return (coefficient > 0) == (kind == "flip") if decided else None, coefficient


class _Turn:
    """The derivatives of one turn around the orbit, by the chain rule."""

    def __init__(self, system: System, states: Array, changes: Mapping[str, float]) -> None:
        self._system, self._states, self._changes = system, states.T, changes
        self._jacobians, self.matrix = system.jacobian(states, changes), np.eye(system.size)
        for jacobian in self._jacobians:
            self.matrix = jacobian @ self.matrix

    def __call__(self, *directions: Array) -> Array:
        """The second or third derivative along these directions."""
        every = tuple(range(len(directions)))
        subsets = [each for size in every for each in itertools.combinations(every, size + 1)]
        jets = {
            s: directions[s[0]] + 0j if len(s) == 1 else np.zeros(len(self.matrix), complex)
            for s in subsets
        }
        for x, jacobian in zip(self._states, self._jacobians, strict=True):
            new = {}
            for subset in subsets:
                splits: list[list[tuple[int, ...]]] = [[(i,) for i in subset]] * (len(subset) > 1)
                if len(subset) == 3:
                    splits += [[(i,), tuple(j for j in subset if j != i)] for i in subset]
                new[subset] = jacobian @ jets[subset] + sum(
                    self._system.directional(x, [jets[part] for part in split], self._changes)
                    for split in splits
                )
            jets = new
        return jets[every]
