"""The stability of a nonhyperbolic equilibrium of one variable, from higher derivatives.

The tests are the textbook ones (Elaydi 2005). At a slope of -1, the test is the sign of the
Schwarzian derivative. They assume a smooth map, so plain steps from either side check them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch, State
from ecosim.analysis.equilibrium.patch_equations import advanced
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.dynamics.disturbances import STEP_ROUNDING
from ecosim.dynamics.finer_steps import describe_steps, has_numerical_steps
from ecosim.dynamics.fixed_point_check import describe_return, return_error
from ecosim.dynamics.higher_derivatives import partial_derivative
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.eigenvalues import growth_rates

Side: TypeAlias = Literal["both sides", "above", "below", "neither side"]

# A user may give the equilibrium, or the parameter at which it is neutral, to about six digits.
_GIVEN_ACCURACY = 1e-6
# Rates have a unit of time, so they are compared with the slope at a density that is larger by this
# share. That is far outside the error of the root.
_NEARBY = 0.1
# At a triple root that slope is about a hundredth of the terms of the rate.
_RATE_IN_SLOPES_NEARBY = 100
# A triple root is known to about 1e-5, so a derivative there that is 0 may come out that large.
_NEGLIGIBLE_DERIVATIVE = 1e-4
# Terms that cancel in a derivative leave far less than this.
_ROUNDED_DERIVATIVE = 1e-10

# Plain steps start at these shares of the equilibrium's size from it. At the shortest, a second
# derivative of 1 still moves a density by a hundred times the `STEP_ROUNDING`.
_DISTANCES = np.geomspace(1e-6, 1e-2, 9)
# A move counts if it is this many times what a slope that is not quite neutral would cause.
_BEYOND_THE_SLOPE = 10

# By whether it attracts from above, and whether from below.
_SIDES: dict[tuple[bool, bool], Side] = {
    (True, True): "both sides",
    (True, False): "above",
    (False, True): "below",
    (False, False): "neither side",
}


@dataclass(frozen=True)
class NeutralTest(ReprMixin):
    """The stability of an equilibrium with a slope of 1 or -1, as `neutral_test` returns it.

    Attributes
    ----------
    stable : bool or None
        Whether it attracts from both sides. It is None if the derivatives do not decide.
    attracts_from : str or None
        "both sides", "above", "below" or "neither side". It is None if they do not decide.
    derivatives : tuple of float
        The first three derivatives of the map, or of the rate, at the equilibrium.
    verification : str
        How the result was obtained and checked.
    """

    stable: bool | None
    attracts_from: Side | None
    derivatives: tuple[float, float, float]
    verification: str = field(default="", kw_only=True, compare=False)


def neutral_test(model: Ecosystem, at: State | None = None) -> NeutralTest:
    """Decide the stability of an equilibrium whose slope is 1 or -1, from higher derivatives.

    For a map f of one variable::

        f' = 1,  f'' ≠ 0:   it attracts from one side only
        f' = 1,  f'' = 0:   it is stable if f''' < 0
        f' = -1:            it is stable if -2 f''' - 3 (f'')² < 0

    For a rate equation, the first two lines apply where the slope of the rate is 0. With seasons, f
    is the map of one whole period.

    Parameters
    ----------
    model : Ecosystem
        A model of one variable in one patch, without noise or agents.
    at : float, dict or pandas.Series, optional
        The density at the equilibrium, or a row of `equilibria`. The default is the present state.

    Returns
    -------
    NeutralTest
        Whether it is stable, the side from which it attracts, and the three derivatives.

    Examples
    --------
    >>> found = es.analysis.neutral_test(es.catalog.ricker(2), at=1)
    >>> found.stable, found.attracts_from
    (True, 'both sides')
    """
    patch = OnePatch.of(model, "neutral_test")
    patch.require_size(1)
    state = patch.parse_state(at)
    size = max(abs(state[0]), _GIVEN_ACCURACY * patch.scales.typical[0])
    tolerance = _GIVEN_ACCURACY
    if patch.map.is_flow:
        tolerance *= _RATE_IN_SLOPES_NEARBY * slope_nearby(patch, state)
    # At a slope of -1, a step moves a density by twice its error.
    if abs(patch.map.residual(state)[0]) > 2 * tolerance * size:
        raise ConfigurationError(f"neutral_test: {state[0]:g} is not an equilibrium.")
    result = higher_order_test(patch, state)
    slope, curvature, _ = result.derivatives
    # The error of the given density changes the slope too.
    tolerance += _GIVEN_ACCURACY * abs(np.nan_to_num(curvature * state[0], posinf=0, neginf=0))
    if abs(growth_rates(np.array(slope), continuous=patch.map.is_flow)) > tolerance:
        raise ConfigurationError(
            f"neutral_test: the slope at {state[0]:g} is {slope:.8g}, so the slope "
            "alone decides the stability. Use es.analysis.equilibria."
        )
    returned = describe_return(patch.map, return_error(patch.map, state), "the state")
    sentences = [result.verification, returned]
    if has_numerical_steps(patch.map.spec) and not patch.map.is_flow:
        sentences.append(describe_steps(patch.map.spec))
    return replace(result, verification=" ".join(sentences))


def slope_nearby(patch: OnePatch, state: Array, row: int = 0) -> float:
    """Return the size of the slope of a rate by its own variable, a little above this state."""
    size = np.where(state == 0, patch.scales.typical, abs(state))
    return float(abs(patch.map.jacobian(state + _NEARBY * size)[row, row]))


def higher_order_test(patch: OnePatch, state: Array, row: int = 0) -> NeutralTest:
    """Test a neutral equilibrium along the variable `row`, on which no other may act."""
    first = float(patch.map.jacobian(state)[row, row])
    second, third = (
        float(partial_derivative(patch.map, state, [row] * order)[row]) for order in (2, 3)
    )
    derivatives = (first, second, third)
    if not patch.map.is_exact:
        text = "Numerical derivatives are too rough to decide."
        return NeutralTest(None, None, derivatives, verification=text)

    # In units of the equilibrium's own size, the derivatives are pure numbers.
    unit = abs(state[row]) or patch.scales.typical[row]
    quadratic = second * unit
    cubic = third * unit**2
    if patch.map.is_flow:
        # Those of a rate still have a unit of time.
        fastest = max(abs(quadratic), abs(cubic), slope_nearby(patch, state, row)) or 1
        quadratic /= fastest
        cubic /= fastest
    flips = not patch.map.is_flow and first < -0.5
    if flips:
        # The slope is -1. Two steps have the slope 1, no second derivative, and this third one.
        side = _attracting_side(0.0, -2 * cubic - 3 * quadratic**2)
    else:
        # An equilibrium at 0 is not blurred, so only rounding makes a second derivative negligible.
        is_sharp = state[row] == 0 and abs(quadratic) > _ROUNDED_DERIVATIVE
        side = _attracting_side(np.sign(quadratic) if is_sharp else quadratic, cubic)
    if side is None:
        text = "The first three derivatives do not decide."
        return NeutralTest(None, None, derivatives, verification=text)

    moves = _moves_toward(patch, state, row, unit, first, periods=2 if flips else 1)
    checked_side, text = _checked_side(side, moves)
    return NeutralTest(checked_side == "both sides", checked_side, derivatives, verification=text)


def _moves_toward(
    patch: OnePatch, state: Array, row: int, unit: float, slope: float, periods: int
) -> Array:
    """Return `[side, distance]`: whether plain steps lead toward a state (1) or away from it (-1).

    The sides are above and below. It is 0 where that cannot be told, or the model cannot be.
    """
    model_map = patch.map
    offsets = unit * np.array([_DISTANCES, -_DISTANCES])
    axis = np.eye(len(state))[:, row, None, None]
    points = state[:, None, None] + axis * offsets
    with np.errstate(all="ignore"):
        moves = advanced(model_map, points, periods)[row]
        move_of_state = advanced(model_map, state, periods)[row]
        if model_map.is_flow:
            slope_error = abs(slope)
            # The terms of a rate cancel, so their size is judged farther off.
            terms = abs(model_map(state + axis[:, 0, 0] * unit)[row]) if state[row] else 0
        else:
            moves = moves - points[row]
            move_of_state = move_of_state - state[row]
            slope_error = abs(slope**periods - 1)
            terms = abs(points[row])
        noise = _BEYOND_THE_SLOPE * slope_error * abs(offsets) + STEP_ROUNDING * terms
        moves = moves - move_of_state
        is_clear = (abs(moves) > noise) & model_map.is_feasible(points)
    return np.where(is_clear, -np.sign(moves) * np.sign(offsets), 0)


def _checked_side(side: Side, moves: Array) -> tuple[Side, str]:
    """Return from where it attracts, and how that is known. Plain steps overrule the derivatives.

    They do so only if they disagree at every distance, since higher terms take over farther off.
    """
    attracts = np.array([side in ("both sides", "above"), side in ("both sides", "below")])
    is_confirmed = (moves == np.where(attracts, 1, -1)[:, None]).any(axis=1)
    is_refuted = moves.any(axis=1) & ~is_confirmed
    if is_refuted.any():
        above, below = (attracts ^ is_refuted).tolist()
        return _SIDES[above, below], "Decided by plain steps, which contradict the derivatives."
    confirmed = _SIDES[bool(is_confirmed[0]), bool(is_confirmed[1])]
    return side, f"Decided by the derivatives, which plain steps confirm from {confirmed}."


def _attracting_side(quadratic: float, cubic: float) -> Side | None:
    """From where a point with a slope of 1 attracts, given its second and third derivative."""
    if not np.isfinite([quadratic, cubic]).all():
        return None
    if abs(quadratic) > _NEGLIGIBLE_DERIVATIVE:
        return "above" if quadratic < 0 else "below"
    if abs(cubic) > _NEGLIGIBLE_DERIVATIVE:
        return "both sides" if cubic < 0 else "neither side"
    return None
