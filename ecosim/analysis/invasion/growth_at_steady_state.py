"""The growth factor of a rare invader among residents at a steady state.

It is the dominant eigenvalue of the invader's block of the Jacobian. If the invader's growth is not
linear when it is rare, as with two sexes, that Jacobian is taken at its limiting shape. Plain steps
from a tiny density check the result, and take its place if they disagree.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ecosim.analysis.equilibrium.landscape_jacobian import LandscapeJacobian
from ecosim.analysis.invasion.growth import (
    NO_CONTRIBUTIONS,
    InvaderGrowth,
    accuracy,
    allowed_mismatch,
    mismatch,
    require_finite,
)
from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.rare_growth import RareGrowth, growth_of
from ecosim.dynamics.rare_map import RareMap

# A step may find this many times the error of an eigenvalue, since that is only an estimate.
_ALLOWED_ERRORS = 30
# With an Allee effect the Jacobian keeps a trace of the tiny density, or with stages a root of it.
# A factor under this may be such a trace, which is too small for the check of one step to see.
_FAINT_FACTOR = 1e-3
# An error above this share of the factor touches its third digit, and deserves a note.
_NOTABLE_ERROR = 2e-3


def growth_at_steady_state(rare: RareMap) -> InvaderGrowth:
    """Find the growth among residents whose state returns after each period."""
    if rare.is_linear.all() and not rare.drift.any():
        at_zero = _linearization_at(rare, rare.residents)
        if at_zero and at_zero.is_confirmed and not _is_a_trace(rare, at_zero.factor):
            return at_zero.confirmed_growth()

    plain = growth_of(rare)
    linearization = _linearization_at(rare, plain.state)
    if rare.drift.any():
        return _extrapolated(rare, plain, linearization)
    if linearization is None:
        return _by_plain_steps(rare, plain, None, "since the Jacobian is not finite")
    if _is_a_trace(rare, linearization.factor):
        return _by_plain_steps(rare, plain, None, "in which growth falls to 0 with the density")

    # Where the ratios in one patch keep cycling, an eigenvector is a shape that they never reach.
    if linearization.is_confirmed and (rare.is_spatial or plain.is_steady.all()):
        growth = linearization.confirmed_growth()
    elif np.isnan(plain.factor):
        check = "Plain steps fail at some ratios of the stages, so growth is assumed linear."
        return linearization.growth(check)
    elif plain.agrees(linearization.factor, linearization.error):
        check = f"Plain steps from a tiny density give {plain.factor.item():.7g}."
        growth = linearization.growth(check)
    else:
        reason = f"since the Jacobian's {linearization.factor:.7g} failed its check"
        return _by_plain_steps(rare, plain, linearization, reason)
    growth = replace(growth, error=max(growth.error, plain.error.item()))
    return growth if rare.is_linear.all() else _at_limiting_shape(growth, linearization.error)


def _is_a_trace(rare: RareMap, factor: float) -> bool:
    """Tell whether a Jacobian's factor is due only to the tiny density at which it was taken."""
    return 0 < factor < _FAINT_FACTOR and growth_of(rare).factor.item() == 0


def _linearization_at(rare: RareMap, state: Array) -> _Linearization | None:
    """Return None if the Jacobian is not finite there."""
    try:
        return _Linearization(rare, state)
    except SimulationError:
        return None


def _at_limiting_shape(growth: InvaderGrowth, eigenvalue_error: float) -> InvaderGrowth:
    """Say that the result is that of the limiting shape, and whether that has a notable error."""
    notes = growth.notes
    if growth.error > _NOTABLE_ERROR * growth.factor > eigenvalue_error:
        text = (
            "The ratios of the stages were not found in all patches, so the growth factor may "
            f"be off by {growth.error:.1g}. This happens where sexes drift apart, as down a long "
            "river. Run the model to see what it does."
        )
        notes = (*notes, Note(text, "eigenvalue_not_converged"))
    method = "Growth depends on the ratios of the stages, and is that at their limit."
    verification = f"{method} {growth.verification}"
    return replace(growth, verification=verification, notes=notes)


def _extrapolated(
    rare: RareMap, plain: RareGrowth, linearization: _Linearization | None
) -> InvaderGrowth:
    """Return the limit of a growth factor that still changes at tiny densities."""
    growth = _by_plain_steps(rare, plain, linearization, "extrapolated toward a density of 0")
    if linearization is None:
        return growth
    factor = linearization.factor
    if abs(factor - growth.factor) <= linearization.tolerance * max(growth.factor, 1):
        check = f"At the lowest density, the Jacobian gives {factor:.7g}."
        return replace(growth, verification=f"{growth.verification} {check}")
    text = (
        f"The Jacobian gives the growth factor {factor:.7g}, but plain steps from a tiny "
        f"density give {growth.factor:.7g}. A rule may lose its digits there: for "
        "1 - np.exp(-x), write -np.expm1(-x)."
    )
    growth = linearization.growth("Plain steps contradict it.")
    return replace(growth, notes=(Note(text, "check_failed"),))


def _by_plain_steps(
    rare: RareMap, plain: RareGrowth, linearization: _Linearization | None, reason: str
) -> InvaderGrowth:
    """Return the factor of plain steps, with the contributions of a Jacobian that they confirm."""
    factor = plain.factor.item()
    require_finite(rare, factor)
    patches = rare.active.shape[1]
    notes: tuple[Note, ...] = ()
    if patches == 1:
        contributions = np.ones(1)
    elif linearization and linearization.is_confirmed:
        contributions, notes = linearization.contributions()
    else:
        contributions = np.full(patches, np.nan)
        notes = (NO_CONTRIBUTIONS,) if factor else ()
    verification = f"Found by plain steps from a tiny density, {reason}."
    return InvaderGrowth(factor, plain.error.item(), contributions, verification, notes)


class _Linearization:
    """The leading eigenvalue of the invader's Jacobian at a state, and its checks."""

    def __init__(self, rare: RareMap, state: Array) -> None:
        self._rare = rare
        self._jacobian = LandscapeJacobian(rare.map, state, rare.active)
        self._right = self._jacobian.right_eigenpairs()
        self.factor = float(abs(self._right.values[0]))
        self.error = self._right.error
        #: The largest `mismatch` that confirms the eigenvalue.
        self.tolerance = allowed_mismatch(rare) + _ALLOWED_ERRORS * self.error / max(self.factor, 1)

        # All eigenvectors of the largest modulus have the moduli of the positive one.
        shape = abs(self._right.vectors[0])
        self._mismatch = mismatch(rare(shape), self.factor * shape, shape)
        if rare.is_linear.all():
            # An eigenvector may lack the very stage whose slope is wrong, so all are tried too.
            of_probe = mismatch(rare(rare.probe), self._probe_image, rare.probe)
            self._mismatch = max(self._mismatch, of_probe)
        #: Whether plain steps do what the Jacobian says.
        self.is_confirmed = self._mismatch <= self.tolerance

    def confirmed_growth(self) -> InvaderGrowth:
        check = f"A plain step from a tiny density confirms it {accuracy(self._mismatch)}."
        return self.growth(check)

    def growth(self, check: str) -> InvaderGrowth:
        """Return the result, whose verification ends with the sentence `check`."""
        contributions, notes = self.contributions()
        if doubt := self._jacobian.doubt(self._right):
            notes = (doubt, *notes)
        verification = f"{self._right.verification} {check}"
        return InvaderGrowth(self.factor, self.error, contributions, verification, notes)

    @cached_property
    def _probe_image(self) -> Array:
        return np.where(self._rare.active, self._jacobian.linear_model.jvp(self._rare.probe), 0)

    def contributions(self) -> tuple[Array, tuple[Note, ...]]:
        """Return the shares `[patch]`, with a note if the reproductive values fail their check.

        Those come from the reverse derivative. Weighed by them, any population must grow by the
        factor in its very first period, which the forward derivative shows.
        """
        patches = self._rare.active.shape[1]
        if not self.factor:
            return np.full(patches, np.nan), ()
        if patches == 1:
            return np.ones(1), ()
        left = self._jacobian.left_eigenpairs()
        tolerance = self.tolerance + _ALLOWED_ERRORS * left.error / max(self.factor, 1)

        def grows_by_factor(values: Array) -> bool:
            before = np.sum(values * self._rare.probe)
            after = np.sum(values * self._probe_image)
            return left.is_reliable and mismatch(after, self.factor * before, before) <= tolerance

        if grows_by_factor(abs(left.vectors[0])):
            return self._jacobian.contributions(self._right, left).sum(axis=0), ()
        if grows_by_factor(left.vectors[0].real):
            # Some values are negative, as is that of a lag which holds growth back.
            numbers = self._jacobian.linear_model.tangents(self._right.vectors[0].real)
            values = self._jacobian.linear_model.cotangents(left.vectors[0].real)
            by_patch = np.einsum("trp,trp,rp->p", numbers[1:], values[1:], self._rare.active)
            return by_patch / by_patch.sum(), ()
        return np.full(patches, np.nan), (NO_CONTRIBUTIONS,)
