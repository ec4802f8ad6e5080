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
from ecosim.dynamics.rare_growth import RareGrowth, fastest_growth, growth_of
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
    invasion = _SteadyInvasion(rare)
    growth = invasion.growth()
    if rare.is_spatial or rare.is_linear.all() or rare.drift.any():
        return growth
    fastest = fastest_growth(rare, invasion.plain)
    if not fastest.has_several_shapes.item():
        return growth
    text = (
        "Growth when rare depends on the proportions in which the stages start. This is the "
        f"fastest that was found. From equal numbers, the factor is {growth.factor:.7g}."
    )
    verification = "Averaged over plain steps from a tiny density, in several proportions."
    notes = (Note(text, "growth_depends_on_start"),)
    return InvaderGrowth(
        fastest.factor.item(), fastest.error.item(), np.ones(1), verification, notes
    )


class _SteadyInvasion:
    """The two routes to the growth factor. The one by plain steps is taken only when needed."""

    def __init__(self, rare: RareMap) -> None:
        self._rare = rare

    def growth(self) -> InvaderGrowth:
        if self._rare.drift.any():
            return self._extrapolated()
        try:
            linearization = _Linearization(self._rare, self.state_of_jacobian())
        except SimulationError:
            return self._by_plain_steps("since the Jacobian is not finite")

        growth = linearization.growth()
        if 0 < growth.factor < _FAINT_FACTOR and self.plain.factor.item() == 0:
            return self._by_plain_steps("in which growth falls to 0 with the density")
        share = linearization.mismatch()
        if share <= linearization.tolerance:
            check = f"A plain step from a tiny density confirms it {accuracy(share)}."
        elif np.isnan(self.plain.factor):
            unchecked = (
                "Plain steps fail at some ratios of the stages, so growth is assumed linear."
            )
            return replace(growth, verification=f"{growth.verification} {unchecked}")
        elif self.plain.agrees(growth.factor, growth.error):
            check = f"Plain steps from a tiny density give {self.plain.factor.item():.7g}."
        else:
            return self._by_plain_steps(
                f"since the Jacobian's {growth.factor:.7g} failed its check"
            )
        growth = replace(growth, verification=f"{growth.verification} {check}")
        return growth if self._rare.is_linear.all() else self._with_error_of_shape(growth)

    def state_of_jacobian(self) -> Array:
        """Return the state at which the Jacobian has the growth factor as its eigenvalue."""
        return self._rare.residents if self._rare.is_linear.all() else self.plain.state

    @cached_property
    def plain(self) -> RareGrowth:
        return growth_of(self._rare)

    @cached_property
    def _at_limiting_shape(self) -> _Linearization | None:
        try:
            return _Linearization(self._rare, self.plain.state)
        except SimulationError:
            return None

    def _with_error_of_shape(self, growth: InvaderGrowth) -> InvaderGrowth:
        """Add what comes from the limiting shape, to a result of the Jacobian at that shape."""
        error = self.plain.error.item()
        notes = growth.notes
        if error > _NOTABLE_ERROR * growth.factor > growth.error:
            text = (
                "The ratios of the stages were not found in all patches, so the growth factor may "
                f"be off by {error:.1g}. This happens where sexes drift apart, as down a long "
                "river. Run the model to see what it does."
            )
            notes = (*notes, Note(text, "eigenvalue_not_converged"))
        method = "Growth depends on the ratios of the stages, at their limit from equal numbers."
        verification = f"{method} {growth.verification}"
        return replace(
            growth, error=max(growth.error, error), verification=verification, notes=notes
        )

    def _extrapolated(self) -> InvaderGrowth:
        """Return the limit of a growth factor that still changes at tiny densities."""
        growth = self._by_plain_steps("extrapolated toward a density of 0")
        linearization = self._at_limiting_shape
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
        return replace(
            linearization.growth(),
            verification="Found from the Jacobian at a tiny density. Plain steps contradict it.",
            notes=(Note(text, "check_failed"),),
        )

    def _by_plain_steps(self, reason: str) -> InvaderGrowth:
        plain = self.plain
        factor = plain.factor.item()
        require_finite(self._rare, factor)
        contributions = self._contributions_at_limiting_shape()
        notes = (NO_CONTRIBUTIONS,) if factor and np.isnan(contributions).any() else ()
        verification = f"Found by plain steps from a tiny density, {reason}."
        return InvaderGrowth(factor, plain.error.item(), contributions, verification, notes)

    def _contributions_at_limiting_shape(self) -> Array:
        """Return `[patch]`, or NaN if the Jacobian there has failed its check too."""
        patches = self._rare.active.shape[1]
        if patches == 1:
            return np.ones(1)
        linearization = self._at_limiting_shape
        if linearization is None or linearization.mismatch() > linearization.tolerance:
            return np.full(patches, np.nan)
        return linearization.growth().contributions


class _Linearization:
    """The leading eigenvalue of the invader's Jacobian at a state, and its checks."""

    def __init__(self, rare: RareMap, state: Array) -> None:
        self._rare = rare
        self._jacobian = LandscapeJacobian(rare.map, state, rare.active)
        self._right = self._jacobian.right_eigenpairs()
        self.factor = float(abs(self._right.values[0]))
        relative_error = self._right.error / max(self.factor, 1)
        #: The largest `mismatch` that confirms the eigenvalue.
        self.tolerance = allowed_mismatch(rare) + _ALLOWED_ERRORS * relative_error

    def mismatch(self) -> float:
        """Return the share by which plain steps differ from what the Jacobian says."""
        rare = self._rare
        # All eigenvectors of the largest modulus have the moduli of the positive one.
        shape = abs(self._right.vectors[0])
        share = mismatch(rare(shape), self.factor * shape, shape)
        if not rare.is_linear.all():
            return share
        # An eigenvector may lack the very stage whose slope is wrong, so all are tried too.
        return max(share, mismatch(rare(rare.probe), self._probe_image, rare.probe))

    def growth(self) -> InvaderGrowth:
        right = self._right
        contributions, notes = self._contributions()
        doubt = self._jacobian.doubt(right)
        if doubt:
            notes = (doubt, *notes)
        return InvaderGrowth(self.factor, right.error, contributions, right.verification, notes)

    @cached_property
    def _probe_image(self) -> Array:
        return np.where(self._rare.active, self._jacobian.linear_model.jvp(self._rare.probe), 0)

    def _contributions(self) -> tuple[Array, tuple[Note, ...]]:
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
