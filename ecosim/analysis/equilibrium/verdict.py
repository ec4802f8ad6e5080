"""The stability of an equilibrium or a cycle of one patch, checked by plain steps of the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.checked_jacobian import (
    CheckedJacobian,
    checked_jacobians,
    describe_checks,
)
from ecosim.analysis.equilibrium.continua import Equilibrium
from ecosim.analysis.equilibrium.kinks import follow_disturbances
from ecosim.analysis.equilibrium.neutral import higher_order_test, slope_nearby
from ecosim.analysis.equilibrium.rounded_rules import rounding_units, stability_against_units
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals, no_totals
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.eigenvalues import Stability, eigenvalues, stability

# The slope of a single rate is 0 if it is under this share of the slope nearby. A double root is
# known to about 1e-8, so its slope is not exactly 0.
_FLAT_RATE = 1e-6


@dataclass(frozen=True)
class Verdict:
    """Whether small disturbances that keep the conserved totals fade."""

    #: None if that is undecided, or if it depends on the side of a kink.
    stable: bool | None
    #: As in the table of `equilibria`.
    kind: str
    #: The one that decides is first. Those of conserved totals are left out, unless that is all.
    eigenvalues: Array
    jacobian: CheckedJacobian
    #: Whether disturbances were followed through many steps, because the slopes were in doubt.
    was_followed: bool = False
    #: Whether it is on changes by whole units, because a rule rounds.
    is_rounded: bool = False

    @property
    def check(self) -> str:
        """Sentences for a result's `verification`."""
        return describe_verdicts([self])


def describe_verdicts(verdicts: Sequence[Verdict]) -> str:
    """Say how these verdicts were checked."""
    text = describe_checks([verdict.jacobian for verdict in verdicts])
    if any(verdict.was_followed for verdict in verdicts):
        text += " Where the slopes are in doubt, disturbances were followed through many steps."
    if any(verdict.kind == "nonsmooth" for verdict in verdicts):
        text += " At a kink, the eigenvalues are those of one side, and do not decide stability."
    if any(verdict.is_rounded for verdict in verdicts):
        text += " A rule rounds, so stability is judged by runs with one unit more or less."
    return text


def checked_verdict(
    patch: OnePatch, state: Array, totals: ConservedTotals | None = None
) -> Verdict:
    """Judge an equilibrium `[row]` or a cycle `[row, visit]`.

    The `totals` are by default those that the patch conserves.
    """
    return checked_verdicts(patch, [state], totals)[0]


def checked_verdicts(
    patch: OnePatch, orbits: Sequence[Array], totals: ConservedTotals | None = None
) -> list[Verdict]:
    """Judge several equilibria, or cycles of one period. That is quicker than one by one."""
    if not orbits:
        return []
    if totals is None:
        totals = patch.totals
    visits = np.reshape(orbits, (len(orbits), patch.map.size, -1))
    states = visits[:, :, 0]
    periods = visits.shape[2]
    units = rounding_units(patch)
    verdicts = []
    for state, jacobian in zip(states, checked_jacobians(patch, states.T, periods), strict=True):
        held = totals.sized_like(state)
        verdict = _verdict(patch, state, jacobian, held, periods)
        if units is not None:
            stable = stability_against_units(patch, state, held, periods, units)
            if stable is None and verdict.stable is False:
                stable = False
            verdict = replace(verdict, stable=stable, kind="nonsmooth", is_rounded=True)
        verdicts.append(verdict)
    return verdicts


def judge_equilibria(patch: OnePatch, equilibria: Sequence[Equilibrium]) -> list[Verdict]:
    """Judge the result of a search. A point that stands for a continuum is left undecided."""
    verdicts: dict[int, Verdict] = {}
    # Beyond a plateau, a total may not hold.
    for is_held, totals in ((True, patch.totals), (False, no_totals(patch.map))):
        indices = [i for i, point in enumerate(equilibria) if bool(point.held_totals) == is_held]
        states = [equilibria[index].state for index in indices]
        verdicts.update(zip(indices, checked_verdicts(patch, states, totals), strict=True))
    return [
        verdicts[index] if point.is_isolated else replace(verdicts[index], stable=None, kind="line")
        for index, point in enumerate(equilibria)
    ]


def patch_stability(model_map: ModelMap, values: Array) -> Stability:
    """The verdict from the eigenvalues alone, for an equilibrium or cycle of this map or flow."""
    return stability(values, continuous=model_map.is_flow, exact=model_map.is_exact)


def _verdict(
    patch: OnePatch, state: Array, jacobian: CheckedJacobian, totals: ConservedTotals, periods: int
) -> Verdict:
    """Judge a state by its eigenvalues, unless plain steps show that those mislead."""
    model_map = patch.map
    values = _eigenvalues_within(totals, jacobian.matrix, model_map)
    is_exact = model_map.is_exact and not jacobian.is_corrected.any()
    error = jacobian.error if _is_rare_growth(jacobian, values[0]) else 0.0
    linear = stability(values, continuous=model_map.is_flow, exact=is_exact, error=error)

    verdict = Verdict(linear.stable, linear.kind, values, jacobian)

    resists = _resists_invasion(model_map, jacobian)
    if jacobian.is_disputed and (resists is False) != (linear.stable is False):
        return replace(verdict, stable=None, kind="nonsmooth")
    is_disturbed = _rows_in_doubt(model_map, state, jacobian, resists)
    if is_disturbed.any():
        fates = follow_disturbances(patch, state, jacobian, totals, periods, is_disturbed)
        verdict = replace(verdict, was_followed=True)
        stable = False if resists is False else fates.stable and resists
        # Less is needed to bear out the eigenvalues. At a saddle, only some disturbances grow.
        bears_out = fates.all_shrink and resists if linear.stable else fates.some_grow
        agrees = stable == linear.stable or (linear.stable is not None and bears_out)
        if not (agrees and fates.follow_eigenvalues):
            return replace(verdict, stable=stable, kind="nonsmooth")
    if jacobian.rare and jacobian.rare.has_several_shapes:
        return replace(verdict, kind="nonsmooth")

    is_neutral = linear.kind == "degenerate" or _is_flat_rate(patch, state, values)
    if model_map.size == 1 and periods == 1 and is_neutral and not totals:
        test = higher_order_test(patch, state)
        kind = "semistable" if test.attracts_from in ("above", "below") else "degenerate"
        return replace(verdict, stable=test.stable, kind=kind)
    return verdict


def _eigenvalues_within(totals: ConservedTotals, matrix: Array, model_map: ModelMap) -> Array:
    if len(totals) < len(matrix):
        matrix = totals.restricted(matrix)
    return eigenvalues(matrix, continuous=model_map.is_flow)


def _is_rare_growth(jacobian: CheckedJacobian, value: complex) -> bool:
    """Whether this eigenvalue is the growth of the absent populations."""
    return jacobian.rare is not None and bool(np.isclose(abs(value), abs(jacobian.rare.factor)))


def _resists_invasion(model_map: ModelMap, jacobian: CheckedJacobian) -> bool | None:
    """Whether the absent populations fade when they are rare. It is True if there are none."""
    if jacobian.rare is None:
        return True
    factor = np.array([jacobian.rare.factor], complex)
    return stability(factor, continuous=model_map.is_flow, error=jacobian.error).stable


def _rows_in_doubt(
    model_map: ModelMap, state: Array, jacobian: CheckedJacobian, resists: bool | None
) -> Array:
    """Return `[row]`: the variables to disturb, because slopes among them are not confirmed.

    Absent populations are among them if they fade, but meet the others at a kink or a jump.
    """
    is_present = (state != 0) | model_map.signed
    is_open = ~jacobian.is_confirmed
    if resists and is_open[np.not_equal.outer(is_present, is_present)].any():
        return np.full(len(state), True)
    return np.asarray(is_present & is_open[np.ix_(is_present, is_present)].any())


def _is_flat_rate(patch: OnePatch, state: Array, values: Array) -> bool:
    """Whether the only eigenvalue of a single rate equation is 0.

    It has a unit of time, and no other eigenvalue to be small against. So it is compared with the
    slope nearby.
    """
    if not patch.map.is_flow or patch.map.size > 1:
        return False
    return bool(abs(values[0]) < _FLAT_RATE * slope_nearby(patch, state))
