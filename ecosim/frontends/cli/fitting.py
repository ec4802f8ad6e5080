"""`ecosim fit`."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ecosim import plot
from ecosim.basics.errors import ConfigurationError
from ecosim.fitting.fit import fit
from ecosim.fitting.result import NoteWarning
from ecosim.frontends.scenario import Scenario, pairs
from ecosim.io.results import refuse_to_overwrite, write_record, write_table
from ecosim.io.tables.reading import Table
from ecosim.plot import style

_FILES = ("estimates.csv", "residuals.csv", "left_out.csv", "fit.json", "fit.png")


def fit_scenario(
    scenario: Scenario,
    data: Table,
    estimate: list[str],
    columns: list[str] | None,
    out: Path | None,
    overwrite: bool,
    **options: Any,
) -> int:
    folder = out or Path("results") / f"{scenario.name}-fit"
    refuse_to_overwrite([folder / name for name in _FILES], overwrite)
    asked = [tuple(part.strip() for part in each.partition("=")) for each in estimate]
    bounds = {key: _bounds(key, text) for key, equals, text in asked if equals}
    with warnings.catch_warnings(action="ignore", category=NoteWarning):  # Notes are printed.
        result = fit(
            scenario(),
            data,
            [key for key, *_ in asked],
            columns=pairs("--column", columns) or None,
            bounds=bounds,
            **options,
        )
    folder.mkdir(parents=True, exist_ok=True)
    parts = {
        "observed": result.observed,
        "predicted": result.predicted,
        "residual": result.residuals,
    }
    by_time = pd.concat([each.add_suffix(f"_{key}") for key, each in parts.items()], axis=1)
    write_table(result.estimates.reset_index(), folder / "estimates.csv")
    write_table(by_time.reset_index(), folder / "residuals.csv")
    write_table(result.left_out, folder / "left_out.csv")
    facts = {"model": scenario.target, "settings": scenario.settings, "data": data.title}
    for key in ("method", "scale", "converged", "aic", "sum_of_squares", "observations", "notes"):
        facts[key] = getattr(result, key)
    write_record(result.model, folder / "fit.json", **facts)
    figure, (ax,) = style.canvas(size=(7.2, 4.2))
    plot.fit(result, ax=ax)
    figure.savefig(folder / "fit.png", dpi=120)
    print(result, f"Results are in {folder}", sep="\n")
    return 0 if result.converged else 1


def _bounds(key: str, text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise ConfigurationError(
            f'--estimate takes KEY or KEY=LOW:HIGH, not "{key}={text}". Give a first guess with '
            "--set."
        ) from None
    return low, high
