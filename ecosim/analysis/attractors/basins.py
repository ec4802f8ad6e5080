"""Which start leads to which attractor.

All starts run side by side. One that lies on no attractor known so far is classified on its own,
and its orbit becomes a cloud of points against which the others are matched. As a check, some of
the matched starts run on. If one leaves its attractor, all of that attractor's starts run on.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ecosim.analysis.attractors import old_pickles
from ecosim.analysis.attractors.classification import classify_orbit
from ecosim.analysis.attractors.clouds import AttractorCloud, is_finite_set
from ecosim.analysis.attractors.dying_out import with_clipping
from ecosim.analysis.attractors.rounding_traps import LEAK_REMARK, with_leak
from ecosim.analysis.attractors.verdict import Attractor, Fate
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.tables import require_free_names
from ecosim.analysis.common.underflow import refuse_underflow
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import ConfigurationError, SimulationError, check_count, warn
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array, as_number
from ecosim.compiler.transforms import nan_on_failure
from ecosim.dynamics.finer_steps import describe_steps, is_step_coarse
from ecosim.dynamics.flows import is_flow
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import Orbit
from ecosim.model.ecosystem import Ecosystem

# Each start gets a label. This is the label of one whose run fails or overflows.
_DIVERGENT = 0
# This is the label of a start that has not settled.
_UNDETERMINED = 1
# This is the label of a start whose run fails on its way to extinction.
_OVERSHOT = 2
# The verdicts of those labels, which have no cloud of points. The labels of the attractors follow.
_WITHOUT_CLOUD = (
    Attractor("divergent", None, "The densities leave the range in which the model holds."),
    Attractor("undetermined", None, "These starts had not settled."),
    Attractor(
        "extinct",
        None,
        'A density falls below 0, where a run stops with an error. With negative="clip", every '
        "density goes to 0.",
    ),
)
# Starts that have no label yet run on for these multiples of the user's steps, 20 in all.
_ROUNDS = (1, 3, 16)
# At the end of a round, each run is looked at this many times, so that passing by an attractor is
# not taken for lying on it.
_LOOKS = 8
# The memory that a look takes for each variable: 8 bytes, and about a dozen working copies.
_BYTES_PER_LOOK = 100
# Classifying a start is costly, so a round gives up after this many that brought no new attractor.
_MOST_FRUITLESS = 5
# The search ends at this many attractors, because a continuum would have no end of them.
_MOST_ATTRACTORS = 24
# In each round, this many starts of each attractor run on as a check. They go side by side.
_CHECKED_STARTS = 16
# They take the user's steps divided by this, so that the check is a small part of the work.
_CHECK_SHORTENING = 4
# Of an attractor's doubtful starts, this many are classified on their own. Each takes a long run.
_SECOND_OPINIONS = 2
# The number of points in a cloud. More would leave smaller holes, and make matching slower.
_CLOUD_POINTS = 20_000
# Those points cover the attractor if each half of them spans this share of its range. The rest
# allows for the error of a numerical step, and for rare peaks.
_COVERED_RANGE = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Basins(ReprMixin):
    """The attractors of a model and the starts that lead to each, as `basins` returns them.

    Attributes
    ----------
    attractors : pandas.DataFrame
        A row for each attractor: its `kind`, `period` and `reason` as in `attractor`, the `share`
        of the starts that reach it, and each population's mean density on it.
    starts : pandas.DataFrame
        A row for each start: its densities, and the number of its `attractor`.
    verification : str
        How the starts were assigned, and how that was checked against plain steps of the model.
    """

    attractors: pd.DataFrame
    starts: pd.DataFrame
    verification: str = field(default="", kw_only=True)
    #: The numbers of the equilibria and cycles that a disturbance would leave, for
    #: `es.plot.basins`.
    _unstable: frozenset[int] = field(default=frozenset(), init=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if "_unstable" not in state:
            object.__setattr__(self, "_unstable", old_pickles.unstable_attractors(self.attractors))

    def __repr__(self) -> str:
        table = self.attractors.drop(columns="reason").to_string(float_format="{:.6g}".format)
        return f"{table}\n{self.verification}".rstrip()


def basins(model: Ecosystem, values: Mapping[str, Iterable[float]], *, steps: int = 2000) -> Basins:
    """Find the attractors that a grid of starts leads to, and the share of each.

    Parameters
    ----------
    model : Ecosystem
        A model of one patch, without noise or agents. If its parameters are `es.Seasonal`, it is
        looked at once in each period, and `steps` counts whole periods.
    values : dict
        For some populations, their starting densities. Each combination is one start. The other
        populations start as they are now.
    steps : int
        How long each start runs at first. Those that have not settled get up to 20 times more.

    Returns
    -------
    Basins
        With the tables `attractors` and `starts`.

    Examples
    --------
    >>> found = es.analysis.basins(es.catalog.allee(), {"n": [0.1, 0.3, 0.5, 0.7]})
    >>> found.attractors[["kind", "share"]].values.tolist()
    [['equilibrium', 0.75], ['extinct', 0.25]]
    """
    patch = OnePatch.of(model, "basins", discretized=True)
    steps = check_count("steps", steps, 10)
    spec = patch.map.spec
    names = list(spec.names)
    require_free_names("basins", names, ["attractor", "kind", "period", "share", "reason"])
    starts = _grid_of_starts(patch.map, values)
    states = np.repeat(patch.map.start, len(starts), axis=1)
    for name in starts:
        states[spec.rows_of_start(name)] = starts[name].to_numpy()

    verification = "Found by a run from each start."
    search = _BasinSearch(patch, states, steps)
    labels = search.label_all()
    second_opinions = search.classify_doubtful(labels)
    if any(fate.needs_leak for fate in second_opinions.values()):
        verification += f" {LEAK_REMARK}"
        patch = OnePatch.of(with_leak(patch.map.snapshot), "basins", discretized=True)
        search = _BasinSearch(patch, states, steps)
        labels = search.label_all()
        second_opinions = search.classify_doubtful(labels)
    failed = np.flatnonzero(labels == _DIVERGENT)
    if len(failed) and not patch.map.signed.all():
        labels[failed[_die_out_if_clipped(patch, states[:, failed], steps)]] = _OVERSHOT
    for start, fate in second_opinions.items():
        if search.contradicts(fate, labels[start]):
            _warn_of_start(starts.iloc[start], search.verdict(labels[start]), fate)
            break
    undetermined = np.mean(labels == _UNDETERMINED)
    if undetermined:
        warn(
            f"{undetermined:.1%} of the starts are undetermined. They need more steps, or the "
            "model has a continuum of attractors, or rate equations with too coarse a step.",
            code="not_settled",
        )
    if search.checked:
        verification += f" {search.checked} of them ran on, and stayed on their attractors."
    if search.divergence and (labels == _DIVERGENT).any():
        verification += f" One divergent start was run on its own. {search.divergence}"
    if patch.map.period > 1:
        verification += " Kinds and means are those of the present season, seen once in a period."
    if not is_flow(spec):
        verification = f"{verification} {describe_steps(spec)}".strip()
    return _numbered_by_share(starts, labels, search.clouds, names, verification)


def _warn_of_start(start: pd.Series, listed: Attractor, alone: Fate) -> None:
    densities = ", ".join(f"{name} = {density:.6g}" for name, density in start.items())
    advice = "The model's step is too coarse there: raise substeps."
    if alone.has_underflowed:
        advice = alone.attractor.reason
    warn(
        f'The shares may be wrong. The start {densities} is listed as "{listed.kind}", but on its '
        f'own, attractor gives it another fate: "{alone.attractor.kind}". {advice}',
        code="check_failed",
    )


def _die_out_if_clipped(patch: OnePatch, states: Array, steps: int) -> Array:
    """Tell which starts `states[row, start]` die out if negative densities are set to 0."""
    clipped = OnePatch.of(with_clipping(patch.map.snapshot), "basins", discretized=True)
    search = _BasinSearch(clipped, states, steps)
    labels = search.label_all()
    extinct = [label for label, cloud in search.clouds.items() if cloud.attractor.kind == "extinct"]
    return np.isin(labels, extinct)


def _numbered_by_share(
    starts: pd.DataFrame,
    labels: Array,
    clouds: Mapping[int, AttractorCloud],
    names: list[str],
    verification: str,
) -> Basins:
    """Make the result, in which the attractor with the most starts has the number 0."""
    shares = np.bincount(labels) / len(labels)
    by_share = [label for label in np.argsort(-shares, kind="stable").tolist() if shares[label]]
    rows = [_table_row(label, shares[label], clouds, names) for label in by_share]
    result = Basins(
        pd.DataFrame(rows).rename_axis("attractor"),
        starts.assign(attractor=pd.Index(by_share).get_indexer(labels)),
        verification=verification,
    )
    unstable = [
        number
        for number, label in enumerate(by_share)
        if label in clouds and clouds[label].is_unstable
    ]
    # The field is no argument of the constructor, whose signature is public.
    object.__setattr__(result, "_unstable", frozenset(unstable))
    return result


def _grid_of_starts(model_map: ModelMap, values: Mapping[str, Iterable[float]]) -> pd.DataFrame:
    """Return a row for each combination of the user's densities, after checking them."""
    if not (isinstance(values, Mapping) and values and all(map(np.iterable, values.values()))):
        raise ConfigurationError("basins takes {population: list of starting densities}.")
    spec = model_map.spec
    axes = {}
    for key, densities in values.items():
        name = str(key) if key in spec.names else str(key).removesuffix(".initial")
        allowed = spec.allowed(spec.row(name, "basins"))
        axes[name] = [as_number(f'A start of "{name}"', density, allowed) for density in densities]
    count = math.prod(map(len, axes.values()))
    if not count:
        raise ConfigurationError("basins has no starts to run.")
    memory = _BYTES_PER_LOOK * _LOOKS * model_map.size * count
    require_memory(memory, "This grid of starts", "Use fewer.")
    return pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))


def _table_row(
    label: int, share: float, clouds: Mapping[int, AttractorCloud], names: list[str]
) -> dict[str, object]:
    if label in clouds:
        verdict = clouds[label].attractor
        # The lags come after the populations, and are left out.
        means = dict(zip(names, clouds[label].mean, strict=False))
    else:
        verdict = _WITHOUT_CLOUD[label]
        means = dict.fromkeys(names, math.nan)
    return {
        "kind": verdict.kind,
        "period": verdict.period,
        "share": share,
        **means,
        "reason": verdict.reason,
    }


class _BasinSearch:
    """Labels the starts `states[row, start]`, and collects the `clouds` of their attractors."""

    def __init__(self, patch: OnePatch, states: Array, steps: int) -> None:
        self._map = patch.map
        self._starts = states
        self._steps = steps
        self._units = np.maximum(abs(states).max(axis=1), patch.scales.typical)
        self._stepper = patch.map.stepper(
            steps=steps, runs=states.shape[1], transform=nan_on_failure
        )
        self.clouds: dict[int, AttractorCloud] = {}
        #: How many starts have run on after they got their labels, and have kept them.
        self.checked = 0
        #: The reason of the last start that was found to be divergent on its own.
        self.divergence = ""

    def label_all(self) -> Array:
        """Return the label of each start. Those unsettled after all `_ROUNDS` are undetermined."""
        states = self._starts
        labels = np.full(states.shape[1], _UNDETERMINED)
        waiting = np.arange(len(labels))
        for multiple in _ROUNDS:
            looks = self._run_and_look(states, multiple * self._steps)
            labels[waiting] = self._label_round(looks)
            is_open = labels[waiting] == _UNDETERMINED
            states = looks[-1][:, is_open]
            waiting = waiting[is_open]
            if not len(waiting):
                break
        return labels

    def classify_doubtful(self, labels: Array) -> dict[int, Fate]:
        """Return the fates of some starts whose labels may come from the arithmetic, by start.

        A coarse step can throw a start into another basin. Rounding can leave it on an unstable
        state, and underflow without a population that would recover.
        """
        is_doubtful = is_step_coarse(self._map.snapshot, self._starts) & is_flow(self._map.spec)
        fates = {}
        for label in np.unique(labels[labels != _UNDETERMINED]).tolist():
            members = labels == label
            if label in self.clouds:
                is_doubtful |= members & self._may_be_stuck(self.clouds[label])
            doubtful = np.flatnonzero(members & is_doubtful)
            for part in np.array_split(doubtful, _SECOND_OPINIONS):
                if len(part):
                    start = int(part[len(part) // 2])
                    fates[start] = self._fate_of(self._starts[:, start])
        return fates

    def verdict(self, label: int) -> Attractor:
        """Return what a label stands for."""
        return self.clouds[label].attractor if label in self.clouds else _WITHOUT_CLOUD[label]

    def contradicts(self, fate: Fate, label: int) -> bool:
        """Tell whether a start with this fate of its own cannot have this label."""
        kind = fate.attractor.kind
        if fate.has_underflowed:
            return label in self.clouds
        if kind == "undetermined" or not is_flow(self._map.spec):
            return False
        if kind != self.verdict(label).kind:
            return True
        return kind == "equilibrium" and self._label_of(fate) != label

    def _may_be_stuck(self, cloud: AttractorCloud) -> Array:
        """Tell for each start whether rounding or underflow could have left it on this cloud."""
        is_lost = (cloud.mean == 0)[:, None] & (self._starts != 0)
        try:
            refuse_underflow(self._map, cloud.last_points, is_lost.any(axis=1))
        except SimulationError:
            return np.asarray(is_lost.any(axis=0))
        return np.full(self._starts.shape[1], cloud.is_unstable and not is_flow(self._map.spec))

    def _confirmed(self, labels: Array, states: Array, is_early: Array) -> Array:
        """Return the labels, without those of an attractor that one of its runs goes on to leave.

        Such a run was only passing by. An unstable cycle is left by rounding, and is not checked.
        Nor is a run that `is_early`: a longer run of its own has shown where it will arrive.
        """
        samples = {}
        for label, cloud in self.clouds.items():
            runs = np.flatnonzero((labels == label) & ~is_early)
            if len(runs) and not cloud.is_unstable:
                samples[label] = runs[:: math.ceil(len(runs) / _CHECKED_STARTS)]
        if not samples:
            return labels
        sampled = np.concatenate(list(samples.values()))
        looks = self._run_and_look(states[:, sampled], self._steps // _CHECK_SHORTENING)
        confirmed = labels.copy()
        for label, runs in samples.items():
            if self.clouds[label].is_left_by(looks[:, :, labels[sampled] == label]).any():
                confirmed[(labels == label) & ~is_early] = _UNDETERMINED
            else:
                self.checked += len(runs)
        return confirmed

    def _run_and_look(self, states: Array, steps: int) -> Array:
        """Run on, and return the states `[look, row, run]`. They are NaN for a run that failed."""
        runs = self._map.runs(states[:, :, None])
        # An odd gap keeps the looks from all falling on one point of a doubled cycle.
        gap = self._steps // 100
        if gap % 2 == 0:
            gap += 1
        looks = np.empty((_LOOKS, *states.shape))
        for look in range(_LOOKS):
            self._stepper.advance(runs, gap if look else steps)
            runs.raise_non_numerical()
            looks[look] = runs.last_states()[:, :, 0]
        looks[:, :, list(runs.errors)] = np.nan
        return looks

    def _label_round(self, looks: Array) -> Array:
        """Return the label of each run, from its `looks[look, row, run]`."""
        labels = np.where(np.isfinite(looks).all(axis=(0, 1)), _UNDETERMINED, _DIVERGENT)
        for label in self.clouds:
            self._match(label, looks, labels)

        is_untried = np.ones(len(labels), bool)
        is_early = np.zeros(len(labels), bool)
        fruitless = 0
        while fruitless < _MOST_FRUITLESS and len(self.clouds) < _MOST_ATTRACTORS:
            candidates = np.flatnonzero(is_untried & (labels == _UNDETERMINED))
            if not len(candidates):
                break
            # The corners of a grid are often special, as where a population is absent.
            run = candidates[len(candidates) // 2]
            is_untried[run] = False
            known = len(self.clouds)
            label = self._label_of(self._fate_of(looks[-1, :, run]))
            labels[run] = label
            if label in self.clouds:
                is_early[run] = self.clouds[label].is_left_by(looks[:, :, [run]])[0]
            if len(self.clouds) > known:
                self._match(label, looks, labels)
            else:
                fruitless += 1
        return self._confirmed(labels, looks[-1], is_early)

    def _match(self, label: int, looks: Array, labels: Array) -> None:
        """Give this cloud's label to the undetermined runs that lie on it."""
        open_runs = np.flatnonzero(labels == _UNDETERMINED)
        if len(open_runs):
            labels[open_runs[self.clouds[label].contains(looks[:, :, open_runs])]] = label

    def _fate_of(self, state: Array) -> Fate:
        snapshot = replace(self._map.snapshot, state=state[:, None])
        # Rate equations are named by their flow, but matched by the steps that the runs take.
        return classify_orbit(OnePatch.of(snapshot, "basins"))

    def _label_of(self, fate: Fate) -> int:
        """Return the label of this fate, and add a cloud if that is a new one."""
        if fate.attractor.kind == "divergent":
            self.divergence = fate.attractor.reason
            return _DIVERGENT
        if fate.attractor.kind == "undetermined":
            return _UNDETERMINED
        try:
            points = self._points_on(fate)
        except SimulationError as error:
            return _DIVERGENT if error.kind == "negative" else _UNDETERMINED
        last_looks = points.take(range(-_LOOKS, 0), axis=1, mode="wrap").T[:, :, None]
        for label, cloud in self.clouds.items():
            if cloud.contains(last_looks)[0]:
                return label
        label = len(_WITHOUT_CLOUD) + len(self.clouds)
        self.clouds[label] = AttractorCloud(fate, points, self._units)
        return label

    def _points_on(self, fate: Fate) -> Array:
        """Return `[row, step]`: the points of an attractor, as the model's own steps give them."""
        if fate.attractor.kind == "equilibrium" and is_flow(self._map.spec):
            # Several rate rules take their steps in turn, which moves an equilibrium a little.
            snapshot = replace(self._map.snapshot, state=fate.points)
            stepped = classify_orbit(OnePatch.of(snapshot, "basins", discretized=True))
            return stepped.points if stepped.attractor.kind == "equilibrium" else fate.points
        if is_finite_set(fate.attractor):
            return fate.points[:, -int(fate.attractor.period or 1) :]
        orbit = Orbit(self._map, 2 * _CLOUD_POINTS, start=fate.points[:, -1:])
        orbit.advance(_CLOUD_POINTS)
        points = orbit.follow(_CLOUD_POINTS)
        # The short steps of rate equations may cover only a part of a cycle. The flow's cover all.
        ranges = np.ptp(fate.points, axis=1)
        spans = np.min([np.ptp(half, axis=1) for half in np.array_split(points, 2, axis=1)], axis=0)
        is_covered = spans >= _COVERED_RANGE * ranges
        return points if is_covered[np.argmax(ranges / self._units)] else fate.points
