"""The verdict on an orbit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from ecosim.basics.display import ReprMixin
from ecosim.basics.values import Array

AttractorKind: TypeAlias = Literal[
    "equilibrium", "cycle", "quasiperiodic", "chaos", "extinct", "divergent", "undetermined"
]


@dataclass(frozen=True)
class Attractor(ReprMixin):
    """What a model of one patch does in the long run, as `attractor` returns it.

    Attributes
    ----------
    kind : str
        "equilibrium", "cycle", "quasiperiodic", "chaos", "extinct", "divergent" or "undetermined".
    period : float or None
        It is 1 for an equilibrium. For a cycle it is in steps, in time for rate equations, and in
        whole periods of the seasons for a seasonal model. Other kinds have None.
    reason : str
        The evidence for the kind.
    lyapunov : float or None
        The largest Lyapunov exponent per step of the model, if it was needed to decide the kind.
    verification : str
        How the verdict was reached, and how it was checked against plain steps of the model.
    """

    kind: AttractorKind
    period: float | None
    reason: str
    lyapunov: float | None = None
    verification: str = field(default="", kw_only=True, compare=False)


@dataclass(frozen=True)
class Fate:
    """Where an orbit has gone."""

    attractor: Attractor
    #: `[row, step]`: the states of the equilibrium or cycle, or else those that were judged. An
    #: orbit that fails or diverges has its last state here.
    points: Array
    #: Whether it sits on an equilibrium or a cycle that a disturbance would leave.
    is_unstable: bool = False
    #: For each variable, whether it is 0 there, or on its way to 0.
    is_gone: Array | bool = False
    #: Whether the orbit is still so far from the `points` that it could end elsewhere.
    is_distant: bool = False
    #: Whether the orbit ended because a population that would recover was lost to underflow.
    has_underflowed: bool = False
    #: Whether it is that of the model with a leak, as in `rounding_traps.py`.
    needs_leak: bool = False


@dataclass(frozen=True)
class Unsettled:
    """A stretch of an orbit that allows no verdict yet."""

    #: A clause such as '"hare" still rises'.
    why: str
