"""Which equilibria of one patch are stable, over a grid of parameter values."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ecosim.analysis.bifurcation.patch_seeds import with_own_scales
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.continua import Equilibrium
from ecosim.analysis.equilibrium.neutral import higher_order_test
from ecosim.analysis.equilibrium.patch_search import find_equilibria_of_each
from ecosim.analysis.equilibrium.rounded_rules import warn_of_rounding
from ecosim.analysis.equilibrium.verdict import Verdict, describe_verdicts, judge_equilibria
from ecosim.analysis.equilibrium.verification import describe_steps_at
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array, as_number
from ecosim.compiler.spec.plausibility import living_populations
from ecosim.model.ecosystem import Ecosystem

# A grid has many points, so each gets this share of the starts that `equilibria` takes.
_EFFORT = 0.1


def stability_region(
    model: Ecosystem, values: Mapping[str, Iterable[float]], *, discretized: bool = False
) -> pd.DataFrame:
    """Find which equilibria are stable, on a grid of parameter values.

    With seasons, an equilibrium is a state that returns after each whole period. `es.plot.regions`
    draws the result for two parameters.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. Its parameters may be `es.Seasonal`.
    values : dict
        A list of values for the address of each parameter. Every combination is tried. Of a
        seasonal parameter, give one season, such as "rate.season_1".
    discretized : bool
        For rate equations, whether to analyze the steps that the model really takes, in place of
        the equations in continuous time. With seasons or lags, the steps are always analyzed.

    Returns
    -------
    pandas.DataFrame
        A row for each combination, with a column for each parameter. `stable` says whether there
        is a stable equilibrium with all populations present, and is missing if the eigenvalues do
        not decide. `outcome` names the populations at each stable equilibrium, as in
        "host + parasitoid" or "u or v". It can also be "extinction", "none stable", or
        "undecided" if none is known to be stable but the eigenvalues leave one open. A population
        is present unless it is 0 in every season. `stable` does not need a `Harvest`'s catch.
        `attrs["verification"]` says how the equilibria were checked.

    Examples
    --------
    >>> table = es.analysis.stability_region(es.catalog.logistic(), {"rate": [0.5, 2, 3.2]})
    >>> table["outcome"].tolist()
    ['extinction', 'n', 'none stable']
    """
    patch = OnePatch.of(model, "stability_region", discretized=discretized)
    axes = _checked_axes(patch, values)
    warn_of_rounding(patch)
    grid = list(itertools.product(*axes.values()))
    patches = [with_own_scales(patch, dict(zip(axes, point, strict=True))) for point in grid]
    searches = find_equilibria_of_each(patches, _EFFORT)
    rows = []
    all_verdicts = []
    states = []
    for point, patch_there, equilibria in zip(grid, patches, searches, strict=True):
        verdicts = judge_equilibria(patch_there, equilibria)
        rows.append((*point, *_stable_and_outcome(patch_there, equilibria, verdicts)))
        all_verdicts += verdicts
        changes = dict(zip(axes, point, strict=True))
        states += [(equilibrium.state[:, None], changes) for equilibrium in equilibria]
    table = pd.DataFrame(rows, columns=[*values, "stable", "outcome"]).astype({"stable": "boolean"})
    table.attrs["verification"] = " ".join(
        [_verification(patches, all_verdicts), *describe_steps_at(patch, states)]
    )
    return table


def _verification(patches: list[OnePatch], verdicts: list[Verdict]) -> str:
    text = "Newton's method found no equilibrium from many starts."
    if verdicts:
        text = (
            "Equilibria were found by Newton's method from many starts, and a step of the model "
            f"returns each. {describe_verdicts(verdicts)}"
        )
    if any(patch.totals for patch in patches):
        text += " Where the model conserves totals, they are those of the start."
    living = living_populations(patches[0].map.spec) if patches else []
    if len(living) > 1 or (patches and patches[0].map.signed.any()):
        text += f" A row is stable only with all of {', '.join(living)} other than 0."
    failures = [sentence for patch in patches for sentence in patch.failed_trials.describe()]
    return " ".join([text, *failures[:1]])


def _checked_axes(patch: OnePatch, values: Mapping[str, Iterable[float]]) -> dict[str, list[float]]:
    """The user's values by full address, each within its parameter's range."""
    if not isinstance(values, Mapping) or not all(map(np.iterable, values.values())):
        raise ConfigurationError(
            "stability_region takes {address: list of values} for each parameter."
        )
    axes = {}
    for key, given in values.items():
        address = patch.address(key)
        if address in axes:
            raise ConfigurationError(f'stability_region: "{address}" is given twice.')
        allowed = patch.map.spec.addresses.entries[address].field.allowed
        axes[address] = [as_number(f'"{address}"', value, allowed) for value in given]
    return axes


def _is_slow_extinction(patch: OnePatch, equilibrium: Equilibrium, verdict: Verdict) -> bool:
    """Whether this is a semistable 0 that repels only negative densities, which cannot occur."""
    if verdict.kind != "semistable" or equilibrium.state.any() or patch.map.signed.any():
        return False
    return higher_order_test(patch, equilibrium.state).attracts_from == "above"


def _is_ever_present(patch: OnePatch, equilibrium: Equilibrium) -> Array:
    """For each variable, whether it is there in some season. Eggs may be so in winter only."""
    if patch.map.period == 1:
        return equilibrium.state != 0
    frames = patch.map.trajectory(equilibrium.state[:, None], patch.map.period - 1)
    return np.asarray(frames.any(axis=(0, 2)))


def _stable_and_outcome(
    patch: OnePatch, equilibria: list[Equilibrium], verdicts: list[Verdict]
) -> tuple[bool | None, str]:
    """The last two columns of the table, at one point of the grid."""
    spec = patch.map.spec
    living = set(living_populations(spec))
    outcomes = []
    verdicts_on_coexistence = []
    for equilibrium, verdict in zip(equilibria, verdicts, strict=True):
        present = list(itertools.compress(spec.names, _is_ever_present(patch, equilibrium)))
        if verdict.stable or _is_slow_extinction(patch, equilibrium, verdict):
            outcomes.append(" + ".join(present) or "extinction")
        if living.issubset(present):
            verdicts_on_coexistence.append(verdict.stable)

    outcome = " or ".join(dict.fromkeys(outcomes))
    if any(verdicts_on_coexistence):
        return True, outcome
    if not outcome:
        is_undecided = any(verdict.stable is None for verdict in verdicts)
        outcome = "undecided" if is_undecided else "none stable"
    return (None if None in verdicts_on_coexistence else False), outcome
