"""Maps of a plane of two parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.common.system import System
from ecosim.analysis.stability.equilibrium_search import EquilibriumSearch
from ecosim.analysis.stability.multipliers import eigenvalues, verdict
from ecosim.basics.errors import ConfigurationError, check_count
from ecosim.basics.values import Range, as_interval, as_number
from ecosim.model.ecosystem import Ecosystem
from ecosim.studies.sweeping import sweep


def stability_region(
    model: Ecosystem, values: Mapping[str, Iterable[float]], *, discretized: bool = False
) -> pd.DataFrame:
    """Which equilibria of a one-patch model are stable, on a grid of parameter values.

    `stable` says whether one with every population present is. `outcome` names the populations of
    each stable equilibrium, as in "host + parasitoid", or is "extinction" or "none stable".
    """
    system = System(model, "stability_region", discretized=discretized)
    addresses = system.blueprint.addresses
    if not isinstance(values, Mapping) or not all(map(np.iterable, values.values())):
        raise ConfigurationError(
            "stability_region takes {address: list of values} for each parameter."
        )
    axes = {}
    for key, given in values.items():
        address = system.address(key)
        allowed = addresses.entries[address].field.allowed
        axes[address] = [as_number(f'"{address}"', each, allowed) for each in given]
    search = EquilibriumSearch(system)
    rows = [
        (*point, *_outcome(system, search, dict(zip(axes, point, strict=True))))
        for point in itertools.product(*axes.values())
    ]
    return pd.DataFrame(rows, columns=[*values, "stable", "outcome"]).astype({"stable": "boolean"})


def _outcome(
    system: System, search: EquilibriumSearch, changes: dict[str, float]
) -> tuple[bool | None, str]:
    labels, coexistence = [], []
    for point, _ in search.at(changes).find(effort=0.1):
        values = eigenvalues(system.jacobian(point, changes), system.flow)
        stable = verdict(values, system.flow, system.exact)[0]
        present = [name for name, density in zip(system.names, point, strict=False) if density]
        labels += [" + ".join(present) or "extinction"] if stable else []
        coexistence += [stable] if len(present) == len(system.names) else []
    known = any(coexistence) or None not in coexistence
    label = " or ".join(dict.fromkeys(labels)) or ("none stable" if known else "undecided")
    return any(coexistence) if known else None, label


def boundary(
    model: Ecosystem | Callable[..., Ecosystem],
    along: Mapping[str, Iterable[Any]],
    across: Mapping[str, tuple[float, float]],
    *,
    measure: Callable[[Ecosystem], bool],
    steps: int = 0,
    samples: int = 2,
    tolerance: float = 1e-3,
    rng: Any = None,
) -> pd.DataFrame:
    """Trace by bisection where a yes-or-no `measure` changes, in a plane of two parameters.

    For each value `along` the first, the second is tried at `samples` places `across` its range,
    and each change is narrowed to the share `tolerance` of that range. The measure receives the
    model after `steps`, as in `es.sweep`.

    Each change is a row: both parameters, the bracket from `low` to `high`, and the measure
    `above` it. Its `status` is "ok", "no change", or that of a run that failed inside the bracket.
    """
    if not all(isinstance(each, Mapping) and len(each) == 1 for each in (along, across)):
        raise ConfigurationError("boundary takes {address: values} and {address: (low, high)}.")
    ((x, places),), ((y, limits),) = along.items(), across.items()
    low, high = as_interval(f'The range of "{y}"', limits)
    width = (high - low) * as_number("tolerance", tolerance, Range(1e-14, 1))

    def ask(points: list[tuple[Any, float]]) -> list[Any]:
        """True, False, or the status of a failure."""
        asked = [{x: first, y: second} for first, second in points]
        table = sweep(
            model,
            asked,
            steps=steps,
            measure=lambda run: bool(measure(run)),
            rng=rng,
            progress=False,
        )
        return list(table["status"].where(table["status"] != "ok", table.get("measure")))

    places, scan = list(places), np.linspace(low, high, check_count("samples", samples, 2)).tolist()
    answers = iter(ask(list(itertools.product(places, scan))))
    rows: list[dict[str, Any]] = []
    for place in places:
        found = [(value, next(answers)) for value in scan]
        known = [(value, answer) for value, answer in found if not isinstance(answer, str)]
        changes = [(a, b) for a, b in itertools.pairwise(known) if a[1] != b[1]]
        rows += [
            {x: place, "low": a[0], "high": b[0], "above": b[1], "status": "ok"} for a, b in changes
        ]
        if not changes:
            status = next((answer for _, answer in found if isinstance(answer, str)), "no change")
            rows.append({x: place, "above": known[-1][1] if known else None, "status": status})
    while wide := [
        row for row in rows if row["status"] == "ok" and row["high"] - row["low"] > width
    ]:
        middles = [(row[x], (row["low"] + row["high"]) / 2) for row in wide]
        for row, (_, middle), answer in zip(wide, middles, ask(middles), strict=True):
            if isinstance(answer, str):
                row["status"] = answer
            else:
                row["high" if answer == row["above"] else "low"] = middle
    table = pd.DataFrame(rows, columns=[x, y, "low", "high", "above", "status"])
    table[y] = ((table["low"] + table["high"]) / 2).where(table["status"] == "ok")
    return table.astype({"above": "boolean"})
