"""`ecosim run`."""

from __future__ import annotations

import secrets
import sys
from pathlib import Path

import pandas as pd

from ecosim.cli.scenario import Scenario
from ecosim.ecosystem import Ecosystem
from ecosim.errors import SimulationError
from ecosim.io.results import refuse_to_overwrite, write_record, write_table
from ecosim.plot.overview import figures

_FILES = ("series.csv", "run.json", "series.png", "density.png")
_EXIT_STATUS = {"complete": 0, "failed": 1, "interrupted": 130}


def run_scenario(
    scenario: Scenario, steps: int, seed: int | None, out: Path | None, overwrite: bool
) -> int:
    folder = out or Path("results") / scenario.name
    refuse_to_overwrite([folder / name for name in _FILES], overwrite)
    if seed is None and scenario()._first_rng is None:
        seed = secrets.randbits(32)
    model = scenario(rng=seed)
    folder.mkdir(parents=True, exist_ok=True)
    status, message = "complete", None
    try:
        model.run(steps, progress=True)
    except SimulationError as error:
        status, message = "failed", str(error)
    except KeyboardInterrupt:
        status, message = "interrupted", "The run was interrupted."
    series = model.series
    write_table(series.reset_index(), folder / "series.csv")
    facts = {"model": scenario.target, "settings": scenario.settings, "seed": seed}
    write_record(model, folder / "run.json", **facts, status=status, message=message)
    (folder / "density.png").unlink(missing_ok=True)
    for name, figure in figures(model).items():
        figure.savefig(folder / f"{name}.png", dpi=120)
    print(_summary(scenario.name, model), f"Results are in {folder}", sep="\n")
    if message:
        print(f"{message} The results end at step {model.steps}.", file=sys.stderr)
    return _EXIT_STATUS[status]


def _summary(name: str, model: Ecosystem) -> str:
    series = model.series[list(model._blueprint.columns)]
    late = series.iloc[len(series) // 2 :]
    table = pd.DataFrame(
        {
            "final": series.iloc[-1],
            "mean": (late / len(late)).sum(),
            "min": late.min(),
            "max": late.max(),
        }
    )
    return (
        f"{name}: {model.steps} steps on {model.landscape!r}\n\n"
        f"{table.to_string(float_format='{:.6g}'.format)}\n\n"
        f"Mean, min and max are of steps {late.index[0]} to {model.steps}."
    )
