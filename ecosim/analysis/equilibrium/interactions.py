"""What two populations are to each other, by the signs of the community matrix."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from ecosim.analysis.common.one_patch import OnePatch, State
from ecosim.analysis.equilibrium.checked_jacobian import CheckedJacobian, checked_jacobians
from ecosim.analysis.equilibrium.rounded_rules import warn_of_rounding
from ecosim.analysis.equilibrium.verification import describe_derivatives
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.dynamics.disturbances import STEP_ROUNDING
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.eigenvalues import finite_slopes

# By the signs of the two effects, the lower first.
_KINDS = {
    (-1, -1): "competition",
    (-1, 0): "amensalism",
    (-1, 1): "predation",
    (0, 0): "neutralism",
    (0, 1): "commensalism",
    (1, 1): "mutualism",
}
_COLUMNS = ["first", "second", "effect_on_first", "effect_on_second", "kind"]

# A solver in a rule chooses its steps by all populations, so each has a trace of an effect on the
# others. Solvers are seldom asked for less than this relative accuracy.
_SOLVER_ERROR = 1e-5
# A real effect keeps growing as a density is raised by these shares. An error does not.
_RAISES = np.array([0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1])
# The sides of a kink are told by a rise and a fall of this share, which outweigh a solver's error.
_SIDES = np.array([0.001, -0.001])
# The top of a hump, as of a response with group defense, is told by these shares to either side.
_AROUND_A_HUMP = np.array([0.1, -0.1])
# A slope that is under this share of those changes puts the top within 1e-8 of the density. That is
# the error of a numerical derivative.
_LEVEL = 1e-6


def interactions(model: Ecosystem, at: State | None = None) -> pd.DataFrame:
    """Classify each pair of populations by the signs of their effects on each other.

    An effect is the derivative of one population's per capita growth by the density of the other.
    With seasons, it is the growth over one whole period. An effect includes what acts through lags.
    The kinds are those of Bald (1993), a text on difference equations in biology. Plain steps of
    the model check the effects, as `attrs["verification"]` says.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. Its parameters may be `es.Seasonal`.
    at : dict, pandas.Series or list, optional
        A density above 0 for each population, by name or in order, such as a row of `equilibria`.
        With seasons, each lag needs one too. The default is the present state.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, with the names `first` and `second`, `effect_on_first`,
        `effect_on_second` and `kind`. The kind is "competition" (-, -), "amensalism" (-, 0),
        "predation" (-, +), "neutralism" (0, 0), "commensalism" (0, +) or "mutualism" (+, +). It is
        "undetermined" if an effect is NaN, or if at a kink a rise and a fall give different signs.

    Examples
    --------
    >>> es.analysis.interactions(es.catalog.nicholson_bailey())["kind"].tolist()
    ['predation']
    """
    patch = OnePatch.of(model, "interactions")
    # With seasons, `patch.names` has the lags too, but they are no populations.
    names = list(patch.map.spec.names)
    count = len(names)
    state = patch.parse_state(at)
    densities = state[:count]
    absent = np.flatnonzero(densities <= 0)
    if absent.size:
        raise ConfigurationError(
            f'"{names[absent[0]]}" is absent, so it has no per capita growth. Give positive '
            "densities with at={...}."
        )
    (jacobian,) = checked_jacobians(patch, state[:, None])
    slopes, signs = _slopes_and_signs(patch, state, jacobian)
    effects = slopes / densities[:, None]

    rows = []
    for first, second in itertools.combinations(range(count), 2):
        on_first = effects[first, second]
        on_second = effects[second, first]
        lower, higher = sorted([signs[first, second], signs[second, first]])
        kind = _KINDS.get((lower, higher), "undetermined")
        rows.append((names[first], names[second], on_first, on_second, kind))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs["verification"] = describe_derivatives(patch, state, jacobian)
    warn_of_rounding(patch)
    return table


def _slopes_and_signs(
    patch: OnePatch, state: Array, jacobian: CheckedJacobian
) -> tuple[Array, Array]:
    """Return `[population, other]`: the slope of each by the other's density, and its sign.

    A slope that is only a numerical error is 0. A sign that depends on the side of a kink is NaN.
    """
    spec = patch.map.spec
    names = list(spec.names)
    count = len(names)
    # A population acts through its lags too, so their columns are added to its own.
    owners = [names.index(spec.owner(row).name) for row in range(patch.map.size)]
    belongs_to = np.eye(count)[owners]
    slopes = (jacobian.matrix @ belongs_to)[:count]

    image = patch.map(state)[:count]
    terms = (abs(image) + abs(finite_slopes(slopes)) @ state[:count])[:, None, None]

    def changes(sizes: Array, shares: Array) -> Array:
        """Return `[population, other, share]`: what comes of adding shares of the other's size."""
        points = state[:, None, None] + (sizes[:, None] * belongs_to)[:, :, None] * shares
        return np.asarray(patch.map(points)[:count] - image[:, None, None])

    noise = (STEP_ROUNDING if patch.map.is_exact else _SOLVER_ERROR) * terms
    is_error = (abs(changes(state, np.append(_SIDES, _RAISES))) <= noise).all(axis=2)
    if slopes[is_error].any():
        # A rare population has a small effect too, until it is raised to a usual density.
        # Finding that would call a rule that is not traced thousands of times.
        usual = patch.scales.typical if patch.map.is_exact else state
        raised = changes(np.maximum(state, usual), _RAISES)
        keeps_growing = (np.diff(raised, prepend=0) * slopes[:, :, None] > 0).all(axis=2)
        slopes[is_error & (abs(raised) <= noise).all(axis=2) & ~keeps_growing] = 0

    around = changes(state, _AROUND_A_HUMP)
    is_hump = (around > noise).all(axis=2) | (around < -noise).all(axis=2)
    slopes[is_hump & (abs(slopes) * state[:count] < _LEVEL * abs(around).min(axis=2))] = 0

    signs = np.sign(slopes)
    is_open = ((~jacobian.is_confirmed @ belongs_to)[:count] > 0) & ~is_error
    if is_open.any():
        nearby = changes(state, _SIDES)
        sides = np.sign(nearby * _SIDES) * (abs(nearby) > STEP_ROUNDING * terms)
        signs[is_open & (sides != signs[:, :, None]).any(axis=2)] = np.nan
    return slopes, signs
