"""The equilibria and cycles of one patch from which its branches are followed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ecosim.analysis.bifurcation.coordinates import ParameterRange, ScaledCoordinates
from ecosim.analysis.bifurcation.long_runs import periods_of, states_after_transient
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.scales import StateScales
from ecosim.analysis.equilibrium.patch_search import find_equilibria_of_each
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap

# The shares of the range at which equilibria are searched for. They are unlikely to fall on a round
# value, where bifurcations like to be.
_SEARCHED_SHARES = (0.5037, 0.0013, 0.9989, 0.1271, 0.2593, 0.3779, 0.6317, 0.7541, 0.8803)
# They are also searched for at this multiple of the share of the model's own value, since that is
# often a round one.
_BESIDE = 1.0013
# If that is the low end, as a quota of 0 is, the share is this: the shortest step along a branch.
_BESIDE_THE_END = 1e-9
# Each search gets this share of the starts that `equilibria` takes. That is enough, because a
# branch need only be found at one of the values.
_EFFORT = 0.4

# To find cycles, the model is run at this many values. They cut the range into 1,000 equal parts,
# without its two ends. More would find narrower windows of cycles, and take longer.
_RUNS = 999
# At the low end of a range that covers decades, it is also run at this many values in each.
_RUNS_PER_DECADE = 10
# The steps that each run gets to settle. More would find cycles that attract more weakly.
_TRANSIENT = 2000
# A model with inexact derivatives calls Python in each step, so only one value in this many is run.
_INEXACT_THINNING = 25
# If no cycles are wanted, the runs only check the search for equilibria, and one in this many does.
_THINNING_FOR_EQUILIBRIA = 5
# In both of these cases the runs also get fewer steps to settle, to save time.
_SHORT_TRANSIENT = 400
# An Allee threshold that is about to vanish in a fold lies near the typical density. Runs start at
# these multiples of that, since one may be too low, and another may crash from overcrowding.
_ABUNDANT = (0.5, 2)
# A population under this share of its typical density has died out.
_EXTINCT = 1e-12
# A run has settled on a branch if it is this near to the chords of its steps, which bend by less.
_NEAR_A_BRANCH = 5e-3

# The scale of a variable is this percentile of its positive densities. A low one resolves the
# troughs of cycles, but the lowest may be next to 0.
_SCALE_PERCENTILE = 30
# A branch may cross many decades. Its scale is then at most this many times its lowest equilibrium,
# which keeps its digits. It is not lowered under the model's typical density for that.
_DEEPEST_EQUILIBRIUM = 1e3


@dataclass(frozen=True)
class SeedOrbit:
    """An equilibrium or cycle `[variable, visit]` at one value of the parameter."""

    states: Array
    value: float


@dataclass(frozen=True)
class SettledRuns:
    """Where plain runs from one state have got to, at many values of the parameter."""

    values: Array
    #: Their last states, `[visit, variable, run]`.
    states: Array
    #: The period with which each repeats itself, or 0 if it does not.
    periods: Array

    def orbit(self, run: int) -> SeedOrbit:
        return SeedOrbit(self.states[: self.periods[run], :, run].T, self.values[run])

    def middles(self, is_chosen: Array) -> list[int]:
        """The middle run of each window of chosen runs of one period, the short periods first."""
        periods = np.where(is_chosen, self.periods, 0)
        windows = np.split(np.arange(len(periods)), np.flatnonzero(np.diff(periods)) + 1)
        middles = [int(window[len(window) // 2]) for window in windows]
        return sorted((run for run in middles if periods[run]), key=periods.__getitem__)


def scales_of(patch: OnePatch, equilibria: list[SeedOrbit], cycles: list[SeedOrbit]) -> Array:
    """For each variable, a density that is small but usual among the seeds."""
    seeds = equilibria + cycles
    sizes = abs(np.hstack([seed.states for seed in seeds] or [patch.state[:, None]]))
    scales = patch.scales.typical.copy()
    for row, densities in enumerate(sizes):
        if not densities.any():
            continue
        usual = np.percentile(densities[densities > 0], _SCALE_PERCENTILE)
        at_equilibria = densities[: len(equilibria)]
        lowest = at_equilibria[at_equilibria > 0].min(initial=np.inf)
        scales[row] = min(usual, max(_DEEPEST_EQUILIBRIUM * lowest, scales[row]))
    return scales


def with_own_scales(patch: OnePatch, values: dict[str, float]) -> OnePatch:
    """The patch at other values, to be searched at the densities that matter there."""
    model_map = patch.map.with_values(values)
    return replace(patch, map=model_map, scales=StateScales(model_map, patch.owners))


def seed_equilibria(patch: OnePatch, parameter: ParameterRange) -> list[SeedOrbit]:
    """The equilibria at several values across the range, and beside the model's own."""
    values = [parameter.value(share) for share in _SEARCHED_SHARES]
    own_value = np.mean(patch.map.spec.addresses.entries[parameter.address].value)
    own_share = parameter.share(float(own_value))
    if 0 <= own_share < 1 / _BESIDE:
        values.append(parameter.value(_BESIDE * own_share or _BESIDE_THE_END))
    patches = [with_own_scales(patch, {parameter.address: value}) for value in values]
    equilibria = list(find_equilibria_of_each(patches, _EFFORT))
    seeds = [
        SeedOrbit(equilibrium.state[:, None], value)
        for value, at_value in zip(values, equilibria, strict=True)
        for equilibrium in at_value
        if equilibrium.is_isolated
    ]
    if all(equilibria) and not seeds:
        raise ConfigurationError(
            f"{patch.caller}: the equilibria of this model form a continuum, which has no branches."
        )
    return seeds


def abundant_runs(patch: OnePatch, parameter: ParameterRange) -> list[SettledRuns]:
    """Runs to the equilibria that a start under an Allee threshold hides, if they can be made."""
    runs = []
    for multiple in _ABUNDANT:
        # The user has not chosen this start, so a rule may fail there in any way.
        with contextlib.suppress(Exception):
            runs.append(settled_runs(patch, parameter, 1, multiple * patch.scales.typical))
    return runs


def settled_runs(
    patch: OnePatch, parameter: ParameterRange, max_period: int, start: Array
) -> SettledRuns:
    """Run the model at many values, and find the equilibria and cycles at which it settles."""
    model_map = patch.map
    if model_map.is_flow:
        model_map = ModelMap(model_map.snapshot)
        max_period = 1
    values = np.linspace(parameter.low, parameter.high, _RUNS + 2)[1:-1]
    transient = _TRANSIENT
    if not model_map.is_exact:
        values = values[::_INEXACT_THINNING]
        transient = _SHORT_TRANSIENT
    elif max_period == 1:
        values = values[::_THINNING_FOR_EQUILIBRIA]
        transient = _SHORT_TRANSIENT
    values = np.union1d(values, parameter.low_decades(_RUNS_PER_DECADE))
    stepper = model_map.stepper(varied=[parameter.address], steps=transient, runs=len(values))
    starts = np.repeat(start[:, None, None], len(values), axis=1)
    runs = model_map.runs(starts, values={parameter.address: values})
    states = states_after_transient(stepper, runs, transient, 2 * max_period)

    periods = periods_of(states, max_period)
    periods[list(runs.errors)] = 0
    states = np.where(abs(states) < _EXTINCT * patch.scales.typical[:, None], 0.0, states)
    return SettledRuns(values, states, periods)


def on_known_branches(
    runs: SettledRuns, coordinates: ScaledCoordinates, paths: Iterable[Array]
) -> Array:
    """For each run, whether it has settled near one of these paths of positions in rows."""
    shares = (runs.values - coordinates.parameter.low) / coordinates.parameter.width
    with np.errstate(over="ignore"):
        last_entries = np.arcsinh(runs.states[-1].T / coordinates.scales)
    is_known = np.zeros(len(shares), bool)
    for path in paths:
        starts = path[:-1]
        chords = np.diff(path, axis=0)
        with np.errstate(all="ignore"):
            along = (shares[:, None] - starts[:, -1]) / chords[:, -1]
        run, segment = np.nonzero((along >= 0) & (along <= 1))
        positions = starts[segment] + along[run, segment, None] * chords[segment]
        visits = positions[:, :-1].reshape(len(run), len(coordinates.scales), -1 if len(run) else 1)
        gaps = abs(visits - last_entries[run, :, None]).max(axis=1).min(axis=1)
        has_period = runs.periods[run] == visits.shape[2]
        is_known[run[(gaps < _NEAR_A_BRANCH) & has_period]] = True
    return is_known
