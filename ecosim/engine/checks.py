"""What counts as a bad density, and how that is reported."""

from __future__ import annotations

import math

import numpy as np

from ecosim.engine.blueprint import Blueprint
from ecosim.errors import SimulationError
from ecosim.population import Population
from ecosim.values import Array


def admit(blueprint: Blueprint, row: int, density: Array, culprit: str | None, step: int) -> Array:
    """`density` as the population takes it: zero outside the habitat, and clipped if it asks."""
    population, landscape = blueprint.populations[row], blueprint.landscape
    if landscape.habitat is not None:
        density = np.where(landscape.habitat, density, 0.0)
    lowest = density.min()
    if lowest >= 0 and density.max() < math.inf:
        return density
    good = np.isfinite(density)
    if population.negative == "raise":
        good &= density >= 0
    if not good.all():
        position = int(np.argmin(good))
        raise bad_density(
            population, float(density.flat[position]), landscape._label(position), culprit, step
        )
    return np.maximum(density, 0.0) if population.negative == "clip" else density


def bad_density(
    population: Population, value: float, patch: object, culprit: str | None, step: int
) -> SimulationError:
    if math.isnan(value):
        kind, what, mend = (
            "nan",
            "NaN",
            "Look for 0/0, or a root or logarithm of a negative number.",
        )
    elif math.isinf(value):
        kind, what, mend = "overflow", "an overflow", "The population diverges."
    else:
        kind, what = "negative", f"the negative density {value:g}"
        mend = 'If that is meant, give the population negative="clip" or negative="allow".'
    who = "An agent" if culprit is None else f'The rule "{culprit}"'
    place = "" if patch == () else f" in patch {patch!r}"
    return SimulationError(
        f'{who} gave {what} for "{population.name}"{place} at step {step}. {mend}',
        kind=kind,
        rule=culprit,
        population=population.name,
        patch=None if patch == () else patch,
        step=step,
    )


def census(blueprint: Blueprint, densities: Array, step: int) -> list[float]:
    """The value of each column of the series."""
    flat = densities[: len(blueprint.names)].reshape(len(blueprint.names), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        totals: list[float] = flat.sum(axis=1).tolist()
        for refuge in blueprint.refuges:
            totals += flat[:, refuge._positions].sum(axis=1).tolist()
    for name, total in zip(blueprint.names, totals, strict=False):
        if not math.isfinite(total):
            kind = "nan" if np.isnan(flat).any() else "overflow"
            raise SimulationError(
                f'The total of "{name}" over all patches is {total} at step {step}.'
                + (" The population diverges." if kind == "overflow" else ""),
                kind=kind,
                population=name,
                step=step,
            )
    return totals
