"""What two populations are to each other, by the signs of the community matrix."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from ecosim.analysis.common.one_patch import OnePatch, State
from ecosim.analysis.equilibrium.checked_jacobian import checked_jacobians
from ecosim.analysis.equilibrium.verification import describe_derivatives
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.model.ecosystem import Ecosystem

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
        "undetermined" if an effect is NaN.

    Examples
    --------
    >>> es.analysis.interactions(es.catalog.nicholson_bailey())["kind"].tolist()
    ['predation']
    """
    patch = OnePatch.of(model, "interactions")
    spec = patch.map.spec
    # With seasons, `patch.names` has the lags too, but they are no populations.
    names = list(spec.names)
    count = len(names)
    state = patch.parse_state(at)
    densities = state[:count]
    absent = np.flatnonzero(densities <= 0)
    if absent.size:
        raise ConfigurationError(
            f'"{names[absent[0]]}" is absent, so it has no per capita growth. Give positive '
            "densities with at={...}."
        )
    # A population acts through its lags too, so their columns are added to its own.
    owners = [names.index(spec.owner(row).name) for row in range(patch.map.size)]
    (jacobian,) = checked_jacobians(patch, state[:, None])
    belongs_to = np.eye(count)[owners]
    slopes = (jacobian.matrix @ belongs_to)[:count]
    if not patch.map.is_exact:
        slopes[_is_solver_error(patch, state, slopes, belongs_to)] = 0
    effects = slopes / densities[:, None]

    rows = []
    for first, second in itertools.combinations(range(count), 2):
        on_first = effects[first, second]
        on_second = effects[second, first]
        lower, higher = sorted(np.sign([on_first, on_second]))
        kind = _KINDS.get((lower, higher), "undetermined")
        rows.append((names[first], names[second], on_first, on_second, kind))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs["verification"] = describe_derivatives(patch, jacobian)
    return table


def _is_solver_error(patch: OnePatch, state: Array, slopes: Array, belongs_to: Array) -> Array:
    """Tell for `slopes[population, other]` whether the other population has no real effect.

    `belongs_to[row, population]` is 1 for the variables of a population.
    """
    count = len(slopes)
    image = patch.map(state)[:count]
    # [row, other, raise]
    raised = state[:, None, None] * (1 + belongs_to[:, :, None] * _RAISES)
    changes = patch.map(raised)[:count] - image[:, None, None]
    sizes = abs(image) + abs(slopes) @ state[:count]
    is_small = (abs(changes) <= _SOLVER_ERROR * sizes[:, None, None]).all(axis=2)
    keeps_growing = (np.diff(changes, prepend=0) * slopes[:, :, None] > 0).all(axis=2)
    return np.asarray(is_small & ~keeps_growing)
