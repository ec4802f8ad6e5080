"""Whether what is born at a bifurcation is stable, from the cubic term of its normal form.

The formulas are those of the projection method (Kuznetsov 2004), in that book's
letters. A is the Jacobian, and B and C are the second and third derivatives, of one whole turn
around the orbit. q is the critical eigenvector, of length 1, and p is the left one, with p q = 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ecosim.analysis.equilibrium.patch_equations import chain_rule
from ecosim.basics.values import Array
from ecosim.dynamics.higher_derivatives import multilinear_form
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.eigenvalues import growth_rates

# A bifurcation is located to about 1e-7. So a multiplier whose third or fourth power is this near 1
# counts as a strong resonance.
_RESONANCE = 1e-5
# For the same reason, a sum under this share of its terms has no known sign.
_CANCELLATION = 1e-6
# And an eigenvalue this near to a number, as a share of the critical one, may be equal to it.
_COINCIDENT = 1e-7
# A mode does not move a variable whose entry in its unit eigenvector is under this, as by rounding.
_UNMOVED = 1e-9


@dataclass(frozen=True)
class NormalForm:
    """`supercritical` is None, and `coefficient` may be NaN, if the cubic term does not tell."""

    supercritical: bool | None = None
    coefficient: float = math.nan


def normal_form(
    model_map: ModelMap, kind: str, cycle: Array, deflation: Array | float
) -> NormalForm:
    """The normal form of a bifurcation of the orbit `cycle[variable, visit]`, at its first visit.

    Only flips, Neimark-Sacker points and Hopf points have one here. The `deflation` is taken off
    the Jacobian of each step, and holds the totals that the model conserves.
    """
    if kind not in ("flip", "neimark_sacker", "hopf") or not model_map.is_exact:
        return NormalForm()
    turn = _TurnDerivatives(model_map, cycle, deflation)
    if not np.isfinite(turn.jacobian).all():
        return NormalForm()
    mode = _critical_mode(turn.jacobian, kind)
    if _excites_a_neutral_mode(turn.jacobian, mode, kind):
        return NormalForm()
    is_absent = (cycle[:, 0] == 0) & ~model_map.signed
    if (abs(mode.q[is_absent]) > _UNMOVED).any():
        return NormalForm()  # To swing about 0, a density would have to become negative.
    if kind == "flip":
        terms = _flip_terms(turn, mode)
    elif kind == "hopf":
        terms = _pair_terms(turn, mode, 0, 2 * mode.value) / (2 * mode.value.imag)
    elif min(abs(mode.value**3 - 1), abs(mode.value**4 - 1)) < _RESONANCE:
        return NormalForm()  # At a strong resonance, other terms matter too.
    else:
        terms = _pair_terms(turn, mode, 1, mode.value**2) / (2 * mode.value)

    coefficient = float(terms.sum().real)
    if not abs(coefficient) > _CANCELLATION * abs(terms).sum():
        return NormalForm(None, coefficient)
    is_supercritical = coefficient > 0 if kind == "flip" else coefficient < 0
    return NormalForm(is_supercritical, coefficient)


@dataclass(frozen=True)
class _CriticalMode:
    value: complex
    q: Array
    p: Array


def _critical_mode(jacobian: Array, kind: str) -> _CriticalMode:
    """The eigenvalue on the border. Of a complex pair, the one above the real axis."""
    values, left, right = linalg.eig(jacobian, left=True)
    if kind == "flip":
        distances = abs(values + 1)
    else:
        distances = abs(growth_rates(values, continuous=kind == "hopf"))
        distances[values.imag <= 0] = np.inf
    index = int(np.argmin(distances))
    q = right[:, index] / np.linalg.norm(right[:, index])
    p = left[:, index].conj()
    return _CriticalMode(values[index], q, p / (p @ q))


def _excites_a_neutral_mode(jacobian: Array, mode: _CriticalMode, kind: str) -> bool:
    """Whether the constant or the second harmonic is a mode too, as with separate year classes.

    The quadratic terms then act on their own, and the formulas would divide by 0.
    """
    harmonics = [0, 2 * mode.value] if kind == "hopf" else [1, mode.value**2]
    gaps = abs(np.subtract.outer(linalg.eigvals(jacobian), harmonics))
    return bool(gaps.min() < _COINCIDENT * abs(mode.value))


def _flip_terms(turn: _TurnDerivatives, mode: _CriticalMode) -> Array:
    """The terms of p C(q, q, q) / 6 + p B(q, (I - A)⁻¹ B(q, q)) / 2."""
    q = mode.q
    shift = turn.resolvent(1, turn.second(q, q))
    return np.array([turn.third(q, q, q) / 6, turn.second(q, shift) / 2]) @ mode.p


def _pair_terms(
    turn: _TurnDerivatives, mode: _CriticalMode, constant: complex, doubled: complex
) -> Array:
    """The terms of p C(q, q, q̄) + 2 p B(q, h11) + p B(q̄, h20), for a complex pair.

    The quadratic terms shift the mean by h11 and add the second harmonic h20. `constant` and
    `doubled` are the eigenvalues that a constant and a doubled frequency would have.
    """
    q = mode.q
    h11 = turn.resolvent(constant, turn.second(q, q.conj()))
    h20 = turn.resolvent(doubled, turn.second(q, q))
    terms = [turn.third(q, q, q.conj()), 2 * turn.second(q, h11), turn.second(q.conj(), h20)]
    return np.array(terms) @ mode.p


class _TurnDerivatives:
    """The derivatives of one turn around an orbit, by the chain rule from those of its steps.

    In `second` and `third`, the variable uv holds the mixed derivative along u and v of the steps
    taken so far, and likewise for the others.
    """

    def __init__(self, model_map: ModelMap, cycle: Array, deflation: Array | float) -> None:
        self._map = model_map
        jacobians = model_map.jacobian(cycle) - deflation
        self._steps = list(zip(cycle.T, jacobians, strict=True))
        self.jacobian = chain_rule(jacobians)

    def resolvent(self, shift: complex, vector: Array) -> Array:
        """(shift I - A)⁻¹ times the vector, by least squares in case the matrix is singular."""
        return np.linalg.lstsq(shift * np.eye(len(vector)) - self.jacobian, vector)[0]

    def second(self, u: Array, v: Array) -> Array:
        """B(u, v)."""
        uv = np.zeros(len(u), dtype=complex)
        for state, jacobian in self._steps:
            uv = jacobian @ uv + self._form(state, u, v)
            u = jacobian @ u
            v = jacobian @ v
        return uv

    def third(self, u: Array, v: Array, w: Array) -> Array:
        """C(u, v, w)."""
        uv, uw, vw, uvw = np.zeros((4, len(u)), dtype=complex)
        for state, jacobian in self._steps:
            mixed = self._form(state, u, vw) + self._form(state, v, uw) + self._form(state, w, uv)
            uvw = jacobian @ uvw + mixed + self._form(state, u, v, w)
            uv = jacobian @ uv + self._form(state, u, v)
            uw = jacobian @ uw + self._form(state, u, w)
            vw = jacobian @ vw + self._form(state, v, w)
            u = jacobian @ u
            v = jacobian @ v
            w = jacobian @ w
        return uvw

    def _form(self, state: Array, *directions: Array) -> Array:
        """The second or third derivative of a single step."""
        return multilinear_form(self._map, state, directions)
