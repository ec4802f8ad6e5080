"""A Jacobian of one patch that plain steps of the model have checked, and corrected if need be.

Slopes by the populations that are present are compared with difference quotients. Among absent
populations a Jacobian need not exist, as with two sexes. Their part must have the factor by which
they really grow as its leading eigenvalue, and is otherwise replaced by one that has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.lost_digits import slopes_above_noise
from ecosim.analysis.equilibrium.patch_equations import advanced, chain_rule, iterates, monodromy
from ecosim.analysis.equilibrium.slope_check import check_slopes
from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_growth import factors_agree, fastest_growth, growth_of
from ecosim.dynamics.rare_map import RareMap
from ecosim.dynamics.zero_limits import INFINITE_SLOPE, LOW_DENSITIES, is_unbounded
from ecosim.numerics.eigenvalues import eigenvalues

# A growth factor whose error is over this share confirms nothing. Single slopes must match as well.
_ROUGH_GROWTH = 1e-3


@dataclass(frozen=True)
class RareSlopes:
    """How the populations that are absent from a state grow when they are rare."""

    #: `[row]`: whether the variable is 0, and stays so.
    is_absent: Array
    #: The factor by which the fastest of them grows, or for a flow its rate. NaN if it is unknown.
    factor: float
    error: float
    #: Whether their growth is linear. With two sexes it depends on their proportions.
    is_linear: bool
    #: The state with a tiny density of them, in the proportions that they settle on.
    state: Array
    #: `[row, column]`: the descendants of each of them alone.
    descendants: Array
    #: Whether mixtures settle on different proportions. The factor is then that of the fastest.
    has_several_shapes: bool

    def is_leading_in(self, matrix: Array, model_map: ModelMap) -> bool:
        """Tell whether the factor is the leading eigenvalue of the absent part of a Jacobian."""
        block = matrix[np.ix_(self.is_absent, self.is_absent)]
        value = eigenvalues(block, continuous=model_map.is_flow)[0]
        leading = value.real if model_map.is_flow else abs(value)
        return bool(factors_agree(self.factor, leading, self.error))


@dataclass(frozen=True)
class CheckedJacobian:
    """The Jacobian at a state. Matrices are `[row, column]`."""

    matrix: Array
    #: Whether plain steps confirm each entry. For absent populations they confirm the growth.
    is_confirmed: Array
    #: Whether the entry comes from plain steps, because the derivative disagreed with them.
    is_corrected: Array
    #: How the absent populations grow, if there are any.
    rare: RareSlopes | None
    #: The error of their growth factor, where that does not come from the derivatives alone.
    error: float = 0.0
    #: Whether they follow the slopes at small densities, and another factor at the very lowest.
    is_disputed: bool = False


def describe_checks(jacobians: list[CheckedJacobian]) -> str:
    """Say what plain steps made of the slopes at one state, or at several."""
    corrected = sum(int(jacobian.is_corrected.sum()) for jacobian in jacobians)
    open_slopes = sum(int((~jacobian.is_confirmed).sum()) for jacobian in jacobians)
    sentences = ["Plain steps from small disturbances confirm the slopes to a thousandth"]
    if open_slopes:
        sentences[0] += f", except {open_slopes} at a kink, a jump or the limit of rounding"
    if corrected:
        sentences.append(f"They supplied {corrected} in place of derivatives that disagreed")
    if any(jacobian.rare and not jacobian.rare.is_linear for jacobian in jacobians):
        sentences.append(
            "The growth of absent populations depends on their proportions, and is taken at the "
            "fastest that they settle on"
        )
    if any(jacobian.is_disputed for jacobian in jacobians):
        sentences.append(
            "At far lower densities absent populations grow otherwise, as under a threshold or the "
            "tolerance of a solver"
        )
    return ". ".join(sentences) + "."


def checked_jacobians(patch: OnePatch, states: Array, periods: int = 1) -> list[CheckedJacobian]:
    """Return the Jacobian of this many periods from each of `states[row, point]`."""
    matrices = monodromy(patch.map, states, periods)
    growths = _rare_slopes(patch, states, periods)
    jacobians = []
    for state, matrix, rare in zip(states.T, matrices, growths, strict=True):
        checked = _checked(patch, state, matrix, rare, periods)
        jacobians.append(_without_noise(patch, state, checked, periods))
    return jacobians


def _checked(
    patch: OnePatch, state: Array, derivatives: Array, rare: RareSlopes | None, periods: int
) -> CheckedJacobian:
    check = check_slopes(patch, state, derivatives, periods)
    if rare is None or np.isnan(rare.factor):
        return CheckedJacobian(check.matrix, check.is_confirmed, check.is_corrected, None)

    among_absent = np.outer(rare.is_absent, rare.is_absent)
    is_infinite = np.diag(_has_infinite_growth(patch, state, rare, periods))
    if is_infinite.any():
        return CheckedJacobian(
            matrix=np.where(is_infinite, INFINITE_SLOPE, check.matrix),
            is_confirmed=check.is_confirmed | among_absent,
            is_corrected=check.is_corrected,
            rare=replace(rare, factor=np.inf, error=0.0),
        )
    if rare.is_linear and not patch.map.is_exact and check.is_confirmed[among_absent].all():
        # A solver inside a rule takes the tiniest densities for 0, so those do not overrule.
        roughly = replace(rare, error=max(rare.error, _ROUGH_GROWTH))
        if not roughly.is_leading_in(check.matrix, patch.map):
            return CheckedJacobian(
                check.matrix, check.is_confirmed, check.is_corrected, rare, is_disputed=True
            )
    matrix = derivatives
    if not rare.is_linear:
        matrix = monodromy(patch.map, rare.state[:, None], periods)[0]
    is_wrong = not rare.is_leading_in(matrix, patch.map)
    if is_wrong:
        matrix = _with_growth_factor(rare, rare.descendants, patch.map)
    is_sharp = rare.error <= _ROUGH_GROWTH * max(abs(rare.factor), 1)
    return CheckedJacobian(
        matrix=np.where(among_absent, matrix, check.matrix),
        is_confirmed=np.where(among_absent, is_sharp, check.is_confirmed),
        is_corrected=np.where(among_absent, is_wrong and rare.is_linear, check.is_corrected),
        rare=rare,
        error=rare.error if is_wrong or not rare.is_linear else 0.0,
    )


def _has_infinite_growth(patch: OnePatch, state: Array, rare: RareSlopes, periods: int) -> Array:
    """Return `[row]`: whether an absent variable grows ever faster as its density falls."""
    rows = np.flatnonzero(rare.is_absent)
    # [density, absent row]
    densities = np.outer(LOW_DENSITIES, patch.scales.typical[rows])
    points = state[:, None, None] + np.eye(len(state))[:, None, rows] * densities
    images = advanced(patch.map, points.reshape(len(state), -1), periods).reshape(points.shape)
    factors = images[rows, :, np.arange(len(rows))].T / densities
    is_infinite = np.zeros(len(state), bool)
    is_infinite[rows] = is_unbounded(factors, rare.factor)
    return is_infinite


def _without_noise(
    patch: OnePatch, state: Array, checked: CheckedJacobian, periods: int
) -> CheckedJacobian:
    """Replace the slopes for which a rule has lost its digits, and warn if there are any."""
    # Over several periods a map folds too often for long secants, so each visit has its own.
    visits = iterates(patch.map, state, periods)
    slopes = checked.matrix[None] if periods == 1 else patch.map.jacobian(visits)
    by_visit = np.array(list(map(partial(slopes_above_noise, patch), visits.T, slopes)))
    if checked.rare:
        # These entries are checked by their growth, since single slopes need not exist.
        by_visit[:, np.outer(checked.rare.is_absent, checked.rare.is_absent)] = np.nan
    is_spoiled = ~np.isnan(by_visit).all(axis=0)
    if not is_spoiled.any():
        return checked
    name = patch.map.spec.variables[is_spoiled.any(axis=0).argmax()]
    warn(
        f'Estimates of a slope by "{name}" disagree, because a rule loses its digits at so low a '
        "density. That slope is a rough one from higher densities, and others may be off too. "
        "Write the rule without differences that cancel, as with np.expm1 or a series.",
        code="check_failed",
    )
    return replace(
        checked,
        matrix=chain_rule(np.where(np.isnan(by_visit), slopes, by_visit)),
        is_confirmed=checked.is_confirmed & ~is_spoiled,
        is_corrected=checked.is_corrected | is_spoiled,
    )


def _with_growth_factor(rare: RareSlopes, matrix: Array, model_map: ModelMap) -> Array:
    """Return a matrix of absent populations, changed if need be to give their growth factor."""
    if rare.is_leading_in(matrix, model_map):
        return matrix
    # The proportions keep cycling, or the factor is a limit. No matrix is right, so this one gets
    # the factor for the most numerous row, which then is its leading eigenvalue.
    is_first = np.arange(len(matrix)) == np.argmax(rare.state * rare.is_absent)
    others = min(rare.factor, 0) if model_map.is_flow else 0
    return np.diag(np.where(is_first, rare.factor, others))


def _rare_slopes(patch: OnePatch, states: Array, periods: int) -> list[RareSlopes | None]:
    """Return the growth when rare at each of `states[row, point]`, or None if nothing is absent."""
    is_absent = (states == 0) & ~patch.map.signed[:, None]
    results: list[RareSlopes | None] = [None] * states.shape[1]
    if is_absent.any():
        is_absent &= advanced(patch.map, states, periods) == 0
    points = np.flatnonzero(is_absent.any(axis=0))
    if not points.size:
        return results
    rare = RareMap(patch.map, states[:, points], is_absent[:, points], periods=periods)
    growth = fastest_growth(rare, growth_of(rare))
    for index, point in enumerate(points):
        results[point] = RareSlopes(
            is_absent=is_absent[:, point],
            factor=float(growth.factor[index]),
            error=float(growth.error[index]),
            is_linear=bool(growth.is_linear[index]),
            state=growth.state[:, index],
            descendants=rare.row_images[:, :, index].T,
            has_several_shapes=bool(growth.has_several_shapes[index]),
        )
    return results
