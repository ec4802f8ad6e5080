"""Naming the pattern on a lattice, from its densities alone.

A copy of the model is watched for a long stretch, and then recorded frame by frame. While the
densities keep rising or falling, that is done again. Populations that die out, explode or still
spread have no pattern. Otherwise one population is measured, and `key.py` names its pattern.
`checks.py` then holds that name against the whole watch.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from ecosim.analysis.attractors.exponents import disturbed_landscape
from ecosim.analysis.common.applicability import require_lattice, why_not_autonomous
from ecosim.analysis.equilibrium.rounded_rules import rounds_around
from ecosim.analysis.patterns import checks, key, spatial_statistics, temporal, wavelengths
from ecosim.analysis.patterns.key import PatternKind, PatternMeasures
from ecosim.analysis.patterns.watching import ModelCopy, Watch, watch
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import SimulationError, check_count
from ecosim.basics.machine import require_memory
from ecosim.basics.values import Array
from ecosim.compiler.spec.plausibility import living_populations
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.compiler.traceability import is_local, traceability
from ecosim.dynamics.finer_steps import is_step_coarse, warn_of_coarse_start
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.orbits import Orbit
from ecosim.dynamics.separation import confirms_tangent
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.parts.landscapes.patch_index import PatchIndex

# This many steps are recorded. More would hold slower cycles, at the cost of memory.
_MOST_FRAMES = 200
# With fewer steps, a quarter of the watch would have under five.
_FEWEST_STEPS = 40
# Beside the frames of each population, the measures need about this many arrays of that size.
_WORKING_ARRAYS = 5
# The costly measures of a single map are averaged over this many of the frames.
_SAMPLED_FRAMES = 8
# An untraced rule that looks at other patches is called several times for each patch in each step,
# to find its slopes. More patches times steps than this would take minutes.
_MOST_NUMERICAL_SLOPES = 300_000

# A trend is followed through at most this many watches, which bounds the time.
_MOST_WATCHES = 10
# A falling population is gone under this share of its first peak. Few equilibria lie lower.
_GONE = 1e-12
# A rising one has exploded at this multiple of the highest start, or of 1 if that is more. Few
# capacities lie higher.
_EXPLODED = 1e18
# Below this restlessness, what repeats itself is the flicker of rounding in a still map.
_FLICKER = 1e-3
# A map in which no log density moves by this much is not in chaos.
_MOTIONLESS = 1e-3
# A higher exponent is growth. A running total, which multiplies nothing, gives up to about 0.001.
_UNSTABLE = 0.003
# A cycle of up to this many steps has too few phases to be told from a traveling wave.
_SHORT_PERIOD = 4
# A still map evens out if its spread falls to this share in every quarter of the watch. One that
# has all but settled changes less.
_EVENING_OUT = 0.995
# The slopes behind "chaos" are checked in this many more steps, each of which costs a few.
_CHECKED_STEPS = 10


@dataclass(frozen=True)
class Pattern(ReprMixin):
    """The spatial pattern of a run, as `pattern` returns it.

    The measures are of the logarithm of the density of `population`. A measure that was not taken
    is NaN. The manual's page on spatial patterns shows how the measures lead to each kind.

    Attributes
    ----------
    kind : str
        "crystal", "mosaic", "periodic", "chaos", "spiral", "waves", "front", "uniform", "extinct",
        "divergent" or "undetermined".
    reason : str
        The evidence for the kind.
    margin : float
        How near the run is to being called `rival`: the distance of the closest measure from its
        threshold, as a share of the threshold, and at most 1. Under 0.3 the kind is uncertain.
    rival : str or None
        The kind on the other side of that threshold.
    variability : float
        The standard deviation over time, averaged over the patches.
    contrast : float
        The interquartile range over space.
    morans_i : float
        Moran's I of the ranks of the densities.
    wavelength : float
        The length of the strongest waves in cells, as `wavelength` gives it for one of the last
        maps, or NaN if that map does not repeat itself. The `reason` says if it is rough.
    cores : float
        The mean number of spiral cores.
    synchrony : float
        The mean correlation over time between two patches.
    lyapunov : float
        The largest Lyapunov exponent, per step.
    spread : float
        The standard deviation over space.
    restlessness : float
        `variability` divided by `spread`. It is near 0 if the map stands still.
    travel : float
        It is 0 if the patches oscillate together or in opposition, and 1 if all phases are equally
        common, as in a traveling wave.
    divergence : float
        `lyapunov` times the length of the main cycle.
    period : int or None
        The number of steps after which a "periodic" map repeats itself.
    population : str or None
        The population that was measured.
    regularity : float
        The share of the variance over time that belongs to the main cycle. A map at rest has no
        cycle, so this, `travel` and `divergence` are then NaN.
    """

    kind: PatternKind
    reason: str
    margin: float = math.nan
    rival: PatternKind | None = None
    variability: float = math.nan
    contrast: float = math.nan
    morans_i: float = math.nan
    wavelength: float = math.nan
    cores: float = math.nan
    synchrony: float = math.nan
    lyapunov: float = math.nan
    spread: float = math.nan
    restlessness: float = math.nan
    travel: float = math.nan
    divergence: float = math.nan
    period: int | None = None
    population: str | None = None
    regularity: float = math.nan


@dataclass(frozen=True)
class _Recording:
    """What was seen of one population."""

    name: str
    #: Whether it is the number of some agents.
    is_counted: bool
    #: `[quarter, patch of the habitat]`, as in `Watch`.
    quarters: Array
    #: `[step, patch]`, for all patches.
    frames: Array


def pattern(model: Ecosystem, steps: int = 2000, transient: int = 500) -> Pattern:
    """Classify the spatial pattern of a model on a lattice, such as spirals or chaos.

    This runs a copy of the model. A model with agents, noise, rounding or parameters that vary in
    time (seasons too) gets no Lyapunov exponent here. It is classified by its densities alone, and
    never as "chaos".

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice of rows and columns. A population with negative values is not read.
    steps : int
        The number of steps to watch, at least 40. Most measures use the last 200 of them, or the
        last half if that is fewer. While a population keeps rising, or all keep falling, as many
        steps are watched again, up to ten times.
    transient : int
        The number of steps to discard first.

    Returns
    -------
    Pattern
        Its `kind`, the `reason` and the measures.

    Examples
    --------
    >>> model = es.catalog.ricker(1.5, landscape=es.Lattice((8, 8)), dispersal=0.2)
    >>> es.analysis.pattern(model, steps=100, transient=100).kind
    'uniform'
    """
    lattice = require_lattice(model, "pattern", plane=True)
    snapshot = snapshot_of(model)
    transient = check_count("transient", transient)
    steps = check_count("steps", steps, _FEWEST_STEPS)
    frame_count = min(_MOST_FRAMES, steps // 2)
    populations = len(snapshot.spec.names)
    numbers = (populations + _WORKING_ARRAYS) * frame_count * snapshot.spec.patch_index.size
    require_memory(8 * numbers, "pattern", "Use fewer steps, or a smaller lattice.")

    obstacle = _why_no_exponent(snapshot, transient + steps)
    habitat = PatchIndex(lattice).positions()
    run: Orbit | ModelCopy
    try:
        if obstacle:
            warn_of_coarse_start(snapshot, "pattern")
            # A model that cannot carry a tangent is simply run.
            run = ModelCopy(model)
            run.settle(transient)
        else:
            run = disturbed_landscape(snapshot, "pattern", transient + steps, count=1)
            # That a population could invade where it is absent is no chaos.
            run.settle(transient, with_invaders=False)
        watched = _watch_until_steady(run, snapshot, steps, frame_count, habitat)
    except SimulationError as error:
        has_diverged = error.kind in ("overflow", "negative")
        return Pattern("divergent" if has_diverged else "undetermined", str(error))
    if isinstance(watched, Pattern):
        period = snapshot.spec.parameters.period
        # The trend is read at the quarters of a watch, which could all lie in one season.
        if period > steps // 2:
            remark = f"But a seasonal cycle has {period} steps, so this may be only a season."
            return replace(watched, reason=f"{watched.reason} {remark}")
        return watched

    recordings = _recordings(snapshot, watched)
    for recording in recordings:
        if _is_front(recording, habitat):
            reason = f'"{recording.name}" keeps spreading into patches that have been empty.'
            return Pattern("front", reason, population=recording.name)
    result = _lasting_pattern(lattice, recordings, watched.exponent, obstacle)
    remarks = _remarks(result, snapshot, watched, recordings)
    if result.kind == "chaos" and isinstance(run, Orbit) and not _slopes_hold(run):
        remarks.append("But plain steps do not confirm the exponent: compare it with lyapunov().")
    if isinstance(run, Orbit) and is_step_coarse(snapshot, run.state).any():
        remarks.append("But the steps are coarse for the rate equations: raise substeps.")
    return replace(result, reason=" ".join([result.reason, *remarks]))


def _remarks(
    result: Pattern, snapshot: Snapshot, watched: Watch, recordings: list[_Recording]
) -> list[str]:
    """Return the sentences that say what the kind leaves out, or what speaks against it."""
    names = snapshot.spec.names
    rows = {recording.name: names.index(recording.name) for recording in recordings}
    remarks = []
    if result.kind != "undetermined":
        contradiction = checks.contradiction(result.kind, result.period, watched, rows)
        if contradiction:
            remarks.append(contradiction)
    for row in np.flatnonzero(watched.is_accumulating).tolist():
        remarks.append(f'"{names[row]}" keeps rising, as a running total does.')
    for row in np.flatnonzero(watched.is_falling & watched.is_present).tolist():
        remarks.append(f'"{names[row]}" keeps falling, and is not read.')
    living = living_populations(snapshot.spec)
    for row, name in enumerate(names):
        if name in living and snapshot.state[row].any() and not watched.is_present[row]:
            remarks.append(f'"{name}" is 0 everywhere in the last {watched.frames.shape[1]} steps.')
        elif name not in rows and watched.frames[row].min() < 0:
            remarks.append(f'"{name}" has negative values, and is not read.')
    period = snapshot.spec.parameters.period
    frames = watched.frames.shape[1]
    if period > frames:
        remarks.append(
            f"But this describes only {frames} steps of the {period} in a seasonal cycle."
        )
    if _may_be_unstable(result, snapshot, watched.habitat):
        remarks.append("But this may be unstable: try a less even start, and a longer transient.")
    return remarks


def _slopes_hold(orbit: Orbit) -> bool:
    """Tell whether two nearby runs part as the tangent of this orbit says."""
    sizes = abs(orbit.state).max(axis=1)
    return confirms_tangent(orbit, np.where(sizes > 0, sizes, 1.0), _CHECKED_STEPS)


def _why_no_exponent(snapshot: Snapshot, steps: int) -> str | None:
    """Name what keeps this analysis from carrying a tangent through `steps`, if anything does."""
    obstacle = why_not_autonomous(snapshot)
    if obstacle:
        return obstacle
    if snapshot.spec.parameters.seasons:
        return "seasons"
    spec = snapshot.spec
    if spec.patch_index.size * steps > _MOST_NUMERICAL_SLOPES and any(
        traceability(spec, rule).why_untraceable and not is_local(spec, rule)
        for rule in spec.non_movement_rules
    ):
        return "an untraced rule that looks at other patches"
    model_map = ModelMap(snapshot)
    return "rounded numbers" if rounds_around(model_map, model_map.start) else None


def _watch_until_steady(
    run: Orbit | ModelCopy, snapshot: Snapshot, steps: int, frame_count: int, habitat: Array
) -> Watch | Pattern:
    """Return the first watch in which a population lasts and none multiplies, or else a verdict.

    A trend alone is no verdict: a rare population rises, and a crowded one falls, only for a time.
    """
    names = snapshot.spec.names
    first_peaks = abs(snapshot.state[: len(names)]).reshape(len(names), -1).max(axis=1)
    ceiling = _EXPLODED * max(first_peaks.max(), 1.0)
    for _ in range(_MOST_WATCHES):
        watched = watch(run, steps, frame_count, len(names), habitat)
        peaks = watched.peaks.max(axis=1)
        first_peaks = np.where(first_peaks > 0, first_peaks, peaks)
        is_gone = ~watched.is_present | (watched.is_falling & (peaks < _GONE * first_peaks))
        if is_gone.all():
            return _extinction(snapshot, watched, has_exponent=isinstance(run, Orbit))
        if (watched.is_rising & (peaks > ceiling)).any():
            return Pattern("divergent", "A population keeps multiplying.")
        is_lasting = ~(is_gone | watched.is_falling | watched.is_accumulating)
        has_just_vanished = not watched.peaks[:, -1].any() and not _comes_back(watched)
        if is_lasting.any() and not watched.is_rising.any() and not has_just_vanished:
            return watched
    trend = "All densities still fall"
    rises = watched.is_rising if watched.is_rising.any() else watched.is_accumulating
    if rises.any():
        trend = f'"{names[rises.argmax()]}" still rises'
    return Pattern("undetermined", f"{trend} after {_MOST_WATCHES * steps:,} watched steps.")


def _extinction(snapshot: Snapshot, watched: Watch, *, has_exponent: bool) -> Pattern:
    """Return the verdict on a watch at whose end all populations are gone."""
    if has_exponent:
        reason = "Every density goes to 0."
        if snapshot.state.any() and _grows_when_rare(snapshot):
            reason += " But one grows when rare, so overshoot, rounding or underflow is the cause."
        return Pattern("extinct", reason)
    # A season, a release or chance may fill an empty map again.
    if _comes_back(watched):
        return Pattern("undetermined", "Every density goes to 0, but has come back before.")
    return Pattern("extinct", "Every density goes to 0. What happens later was not watched.")


def _grows_when_rare(snapshot: Snapshot) -> bool:
    """Tell whether a disturbance of the empty map grows."""
    empty = replace(snapshot, state=np.zeros_like(snapshot.state))
    orbit = disturbed_landscape(empty, "pattern", 2 * _MOST_FRAMES, count=1)
    with contextlib.suppress(SimulationError):  # A rule may divide by a density.
        orbit.settle(_MOST_FRAMES)
        return bool(orbit.log_growth(_MOST_FRAMES)[0] > _UNSTABLE * _MOST_FRAMES)
    return False


def _comes_back(watched: Watch) -> bool:
    """Tell whether all populations were gone in some step, and one was there in a later step."""
    sizes = abs(watched.totals)
    is_there = (sizes > _GONE * sizes.max(axis=1, keepdims=True)).any(axis=0)
    return bool((is_there[1:] & ~is_there[:-1]).any())


def _recordings(snapshot: Snapshot, watched: Watch) -> list[_Recording]:
    """Return the populations that last, and that can speak for the model."""
    rows = np.flatnonzero(watched.is_present & ~watched.is_falling).tolist()
    # A trait that is negative has no logarithm.
    rows = [row for row in rows if watched.frames[row].min() >= 0] or rows
    # A running total has the pattern of its past.
    rows = [row for row in rows if not watched.is_accumulating[row]] or rows
    # A few agents are a sparse and noisy map.
    counted = snapshot.spec.agent_classes
    rows = [row for row in rows if row not in counted] or rows
    names = snapshot.spec.names
    # A catch has the pattern of the harvest.
    rows = [row for row in rows if names[row] in living_populations(snapshot.spec)] or rows
    return [
        _Recording(names[row], row in counted, watched.quarters[row], watched.frames[row])
        for row in rows
    ]


def _is_front(recording: _Recording, habitat: Array) -> bool:
    # Agents that merely wander reach new patches too.
    total_grows = (np.diff(recording.quarters.sum(axis=1)) > 0).all()
    if recording.is_counted and not total_grows:
        return False
    return temporal.keeps_spreading(recording.quarters, recording.frames[:, habitat])


def _may_be_unstable(result: Pattern, snapshot: Snapshot, habitat: Array) -> bool:
    """Tell whether a map may be still or uniform only because nothing has disturbed it."""
    if result.kind in ("crystal", "mosaic"):
        return result.lyapunov > _UNSTABLE and result.variability < _MOTIONLESS
    if result.kind != "uniform":
        return False
    starts = snapshot.state.reshape(len(snapshot.state), -1)[:, habitat]
    if not np.ptp(starts, axis=1).any():
        # Without an exponent, nothing says that a disturbance would fade.
        return not result.lyapunov <= 0
    # Equal patches can swing in chaos together. If they rest, growth can only be that of a pattern.
    return result.lyapunov > 0 and result.variability < key.IS_UNIFORM.border


def _lasting_pattern(
    lattice: Lattice, recordings: list[_Recording], exponent: float, obstacle: str | None
) -> Pattern:
    """Measure the population that shows its pattern best, and name that pattern."""
    candidates = [
        (recording, _measure(lattice, spatial_statistics.logarithm(recording.frames)))
        for recording in recordings
    ]
    chosen, measures = min(candidates, key=lambda candidate: _preference(candidate[1]))

    all_logs = spatial_statistics.logarithm(chosen.frames)
    logs = all_logs[:, PatchIndex(lattice).positions()]
    # A standing wave is flat twice in each cycle, so the least even map is taken.
    clearest_map = all_logs[logs.std(axis=1).argmax()].reshape(lattice.shape)
    waves = wavelengths.estimate(lattice, clearest_map)
    cycle = temporal.main_cycle(logs)
    measures = replace(
        measures,
        wavelength=waves.length if waves.repeats else math.nan,
        travel=cycle.travel,
        regularity=cycle.regularity,
        lyapunov=exponent,
        divergence=exponent * cycle.length,
        drift=_drift(chosen.quarters, measures.spread),
    )
    identification = key.identify(measures, len(logs), obstacle)
    if identification.kind == "chaos" and np.ptp(logs, axis=0).max() < _MOTIONLESS:
        reason = "The map stands still, but a disturbance would grow. Try a less even start."
        identification = key.Identification("undetermined", reason)
    if identification.kind in ("crystal", "mosaic") and _evens_out(chosen.quarters):
        remark = "But the map keeps evening out, so this may not last: try a longer transient."
        identification = replace(identification, reason=f"{identification.reason} {remark}")
    period = None if identification.kind == "uniform" else _standing_period(logs, measures)
    if period:
        travel = ", and nothing travels" if key.IS_STANDING.is_below(measures) else ""
        reason = f"The map repeats itself every {period} steps{travel}."
        identification = key.Identification("periodic", reason, margin=1.0)
    if waves.repeats or identification.kind in ("spiral", "waves"):
        doubt = wavelengths.doubt(lattice, clearest_map, waves)
        if doubt:
            reason = f"{identification.reason} As for the wavelength, {doubt}"
            identification = replace(identification, reason=reason)

    public_measures = asdict(measures)
    del public_measures["drift"]
    return Pattern(
        **asdict(identification), **public_measures, period=period, population=chosen.name
    )


def _preference(measures: PatternMeasures) -> tuple[bool, bool, float]:
    """Sort those with a pattern first, then those that move, and then those that swing least."""
    return key.IS_UNIFORM.is_below(measures), key.IS_STILL.is_below(measures), measures.variability


def _measure(lattice: Lattice, logs: Array) -> PatternMeasures:
    """Take the measures by which populations are compared, from log densities `[step, patch]`."""
    positions = PatchIndex(lattice).positions()
    maps = logs.reshape(len(logs), *lattice.shape)
    in_habitat = logs[:, positions]
    # The phase that spiral cores need is poor near the first and the last frame.
    sampled = np.linspace(len(logs) // 4, 3 * len(logs) // 4, _SAMPLED_FRAMES).astype(int).tolist()

    variability = float(in_habitat.std(axis=0).mean())
    spread = float(in_habitat[sampled].std(axis=1).mean())
    lower_quartiles, upper_quartiles = np.percentile(in_habitat[sampled], [25, 75], axis=1)
    # Ranks keep the deep troughs around refuges from outweighing the rest of the map.
    ranks = np.zeros((2, logs.shape[1]))
    ranks[:, positions] = pd.DataFrame(in_habitat[[sampled[0], sampled[-1]]]).rank(axis=1)
    morans_i = [
        spatial_statistics.autocorrelation(lattice, ranked_map)
        for ranked_map in ranks.reshape(2, *lattice.shape)
    ]
    charges = spatial_statistics.phase_singularities(lattice, maps, sampled)
    return PatternMeasures(
        variability=variability,
        spread=spread,
        restlessness=variability / spread if spread else math.nan,
        contrast=float(np.mean(upper_quartiles - lower_quartiles)),
        morans_i=float(np.mean(morans_i)),
        cores=float(abs(charges).sum() / _SAMPLED_FRAMES),
        synchrony=spatial_statistics.mean_correlation(lattice, maps),
    )


def _drift(quarters: Array, spread: float) -> float:
    """Return the mean change of the log densities in the last quarter, as a share of `spread`."""
    if not spread:
        return math.nan
    if quarters[-2:].min() < 0:
        # No density is negative in the frames, so the map has changed since.
        return math.inf
    before, after = spatial_statistics.logarithm(quarters[-2:])
    return float(abs(after - before).mean() / spread)


def _evens_out(quarters: Array) -> bool:
    """Tell whether the spread of the log densities `[quarter, patch]` keeps falling."""
    if quarters.min() < 0:
        return False
    spreads = spatial_statistics.logarithm(quarters).std(axis=1)
    return bool((spreads[1:] < _EVENING_OUT * spreads[:-1]).all())


def _standing_period(logs: Array, measures: PatternMeasures) -> int | None:
    """Return the steps after which the map repeats itself, unless it is still or a wave travels."""
    if not measures.restlessness > _FLICKER:
        return None
    period = temporal.period(logs)
    if period and (period <= _SHORT_PERIOD or key.IS_STANDING.is_below(measures)):
        return period
    return None
