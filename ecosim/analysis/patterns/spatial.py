"""Measures of how a population of a model lies in space."""

from __future__ import annotations

import copy
import math

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import require_lattice
from ecosim.analysis.patterns import wavelengths
from ecosim.analysis.patterns.spatial_statistics import (
    UNIFORM,
    autocorrelation,
    cores_with_holes,
    habitat_of,
    logarithm,
    mean_correlation,
)
from ecosim.basics.errors import ConfigurationError, check_count, warn
from ecosim.basics.values import Array
from ecosim.dynamics.finer_steps import warn_of_coarse_start
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem

# Under this Moran's I, neighbors swing too differently for a wave to pass between them.
_LEAST_LIKENESS = 0.2
# The synchrony of the later half of a run may differ by this much from that of the whole. By chance
# alone, that of two patches differs by about 0.07 in 200 steps.
_SYNCHRONY_DRIFT = 0.25
# In fewer steps than these, the allowance grows as chance does, by the root of their ratio.
_AMPLE_STEPS = 100
# In fewer than these, the later half has too few for a correlation.
_FEWEST_COMPARED_STEPS = 10
# A cycle turns at its peak and at its trough.
_TURNS_IN_A_CYCLE = 2
# Steps in which all patches are empty may shift the synchrony by this much, less than chance does.
_SHIFT_BY_EMPTY_STEPS = 0.05


def morans_i(model: Ecosystem, population: str | None = None, *, log: bool = False) -> float:
    """Measure how alike neighboring patches are now, by Moran's I.

    On a lattice, all pairs of neighbors have the same weight. On a network, the neighbors of each
    patch share a weight of 1, in the same way as they share the individuals that leave it. A patch
    is never paired with itself.

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice or a network.
    population : str, optional
        The name of a population. The default is the first.
    log : bool
        Whether to use the logarithm of the density. Zeros then count as the lowest density seen,
        or as half of the highest if that is less.

    Returns
    -------
    float
        It is near 1 for a smooth map, near 0 for a random one and -1 for a checkerboard. A uniform
        map gives NaN.

    Examples
    --------
    >>> ring = es.Lattice((6,), boundary="periodic")
    >>> model = es.catalog.ricker(initial=[1, 2, 1, 2, 1, 2], landscape=ring)
    >>> round(es.analysis.morans_i(model), 6)
    -1.0
    """
    density = _current_map(model, population, "morans_i")
    return autocorrelation(model.landscape, logarithm(density) if log else density)


def wavelength(model: Ecosystem, population: str | None = None, *, log: bool = False) -> float:
    """Measure the length of the strongest waves in the present map, from its power spectrum.

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice, which may be a line.
    population : str, optional
        The name of a population. The default is the first.
    log : bool
        Whether to use the logarithm of the density. Zeros then count as the lowest density seen,
        or as half of the highest if that is less.

    Returns
    -------
    float
        The wavelength in cells, to about 3%. For spots, it is the distance between their rows. A
        straight gradient is left out, and a uniform map gives NaN. There is a warning if the map
        does not repeat itself, or if the lengths of the map and of its parts differ by over 3%.
        So there is if a straight strip under a third of a wave wide differs from side to side.

    Examples
    --------
    >>> waves = 2 + np.sin(2 * np.pi * np.arange(40) / 8)
    >>> model = es.catalog.ricker(initial=waves, landscape=es.Lattice((40,)))
    >>> round(es.analysis.wavelength(model), 6)
    8.0
    """
    lattice = require_lattice(model, "wavelength")
    density = _current_map(model, population, "wavelength")
    values = logarithm(density) if log else density
    if not np.ptp(values[habitat_of(lattice)]) > UNIFORM * abs(values).max():
        return math.nan
    waves = wavelengths.estimate(lattice, values)
    doubt = wavelengths.doubt(lattice, values, waves)
    if doubt:
        advice = "" if log or waves.repeats else " If a few peaks dominate it, try log=True."
        warn(f"wavelength: {doubt}{advice}", code="no_clear_wave")
    return waves.length


def spiral_cores(model: Ecosystem, population: str | None = None, steps: int = 100) -> pd.DataFrame:
    """Find the centers of spiral waves.

    A core is a point around which the phase of the local cycle makes a full turn. The phase at one
    step needs the densities before and after it. So a copy of the model runs for `steps`, and the
    cores are those of the middle step.

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice of rows and columns.
    population : str, optional
        The name of a population. The default is the first.
    steps : int
        How many steps to run, at least 8. They should hold several cycles.

    Returns
    -------
    pandas.DataFrame
        A row for each core, with its `row`, `column`, `charge` and `step`. A core lies between
        four cells, so its row and column end in .5. The charge is 1 or -1, by the direction in
        which the spiral turns. A hole in the habitat gets the sum of the spirals that turn about
        it. There is a warning if neighbors are too unlike to form waves, if seasons hide the
        phase of another cycle, or if waves are too faint or too fast to have a sure phase.

    Examples
    --------
    >>> model = es.catalog.refuge_lattice(layout="none")
    >>> series = model.run(200)
    >>> cores = es.analysis.spiral_cores(model, "host", steps=40)
    >>> list(cores.columns), set(cores["step"].tolist())
    (['row', 'column', 'charge', 'step'], {220})
    """
    lattice = require_lattice(model, "spiral_cores", plane=True)
    steps = check_count("steps", steps, 8)
    logs = logarithm(_next_frames(model, population, steps, "spiral_cores"))
    middle = steps // 2
    charges = cores_with_holes(lattice, logs, middle)
    rows, columns = np.nonzero(charges)
    likeness = autocorrelation(lattice, logs[middle] - logs.mean(axis=0))
    if len(rows) and likeness < _LEAST_LIKENESS:
        warn(
            f"spiral_cores: neighbors hardly swing together (Moran's I is {likeness:.2g}), so "
            "these points may be chance, and not the centers of waves. See what pattern() says.",
            code="no_clear_wave",
        )
    faint = np.count_nonzero(cores_with_holes(lattice, logs, middle, lenient=True))
    if faint > len(rows) and likeness >= _LEAST_LIKENESS:
        warn(
            f"spiral_cores: there are {len(rows)} cores, but {faint} if swings of under 0.1% and "
            "cycles of under 2.7 steps count, whose phase is uncertain. The waves may be fading.",
            code="no_clear_wave",
        )
    period = snapshot_of(model).spec.parameters.period
    if 1 < period <= steps // 2:
        others = np.count_nonzero(cores_with_holes(lattice, _without_seasons(logs, period), middle))
        # Spirals that turn with the seasons leave no others.
        if others not in (0, len(rows)):
            warn(
                f"spiral_cores: there are {len(rows)} cores, but {others} once the mean of each "
                "season is taken out, so the seasons may hide the phase of the waves. Choose a "
                "population that changes less with the seasons, or a model with one step a year.",
                code="no_clear_wave",
            )
    cores = {"row": rows + 0.5, "column": columns + 0.5, "charge": charges[rows, columns]}
    return pd.DataFrame(cores).assign(step=model.steps + middle)


def synchrony(model: Ecosystem, population: str | None = None, steps: int = 200) -> float:
    """Measure how closely the patches rise and fall together, in a run of a copy of the model.

    Parameters
    ----------
    model : Ecosystem
        A model on a lattice or a network.
    population : str, optional
        The name of a population. The default is the first.
    steps : int
        How many steps to run from now, at least 2.

    Returns
    -------
    float
        The correlation over time between the log densities of two patches, averaged over all
        pairs. Patches that do not change are left out. If fewer than two remain, it is NaN.
        The present map counts too. There is a warning if the later half of the run disagrees,
        or if the run holds less than one cycle. Zeros count as the lowest density seen, so there
        is also one if the result rests on steps in which all patches are empty.

    Examples
    --------
    >>> model = es.catalog.ricker(2.2, initial=0.5, landscape=es.Lattice((4, 4)), dispersal=0.1)
    >>> round(es.analysis.synchrony(model, steps=50), 6)
    1.0
    """
    steps = check_count("steps", steps, 2)
    frames = _next_frames(model, population, steps, "synchrony")
    logs = logarithm(frames)
    whole = mean_correlation(model.landscape, logs)
    is_present = frames[:, habitat_of(model.landscape)].any(axis=1)
    if is_present.any() and not is_present.all():
        while_present = mean_correlation(model.landscape, logs[is_present])
        if abs(while_present - whole) > _SHIFT_BY_EMPTY_STEPS:
            warn(
                f"synchrony is {whole:.2g}, but {while_present:.2g} without the steps in which all "
                "patches are empty, whose zeros count as the lowest density seen. Choose a "
                "population or stage that is present at every step.",
                code="check_failed",
            )
    if steps >= _FEWEST_COMPARED_STEPS and not math.isnan(whole):
        late = mean_correlation(model.landscape, logs[steps // 2 :])
        if not abs(late - whole) < _SYNCHRONY_DRIFT * math.sqrt(max(_AMPLE_STEPS / steps, 1)):
            later = "the patches rest" if math.isnan(late) else f"it is {late:.2g}"
            warn(
                f"synchrony is {whole:.2g} in these {steps} steps, but in their later half "
                f"{later}. Run the model past its transient first, or use more steps.",
                code="not_settled",
            )
        elif np.diff(np.diff(logs, axis=0) > 0, axis=0).sum(axis=0).max() < _TURNS_IN_A_CYCLE:
            warn(
                f"synchrony is {whole:.2g} in these {steps} steps, but no patch goes through a "
                "whole cycle in them, so it measures only a trend. Use more steps.",
                code="not_settled",
            )
    return whole


def _without_seasons(logs: Array, period: int) -> Array:
    """Return `logs[step, ...]` less each patch's mean in the same season."""
    anomalies = logs.copy()
    for season in range(period):
        anomalies[season::period] -= logs[season::period].mean(axis=0)
    return anomalies


def _current_map(model: Ecosystem, population: str | None, caller: str) -> Array:
    """Return the densities of this population, or of the first. A single patch is refused."""
    if not snapshot_of(model, caller).spec.is_spatial:
        raise ConfigurationError(f"{caller} needs a landscape, but this model is a single patch.")
    return model.density(population or model.populations[0].name)


def _next_frames(model: Ecosystem, population: str | None, steps: int, caller: str) -> Array:
    """Return the population's maps in the next steps, from a run of a copy of the model."""
    # A wrong model or name is refused before the run, which may be long.
    _current_map(model, population, caller)
    warn_of_coarse_start(snapshot_of(model), caller)
    clone = copy.deepcopy(model)
    clone._agent_bridge.keep_only_frames(())
    clone.run(steps, frames_every=1)
    frames = clone.frames(population or model.populations[0].name)
    return np.array(list(frames.values()))
