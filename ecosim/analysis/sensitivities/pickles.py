"""The plain data in a pickle of a `Sensitivity`, now and in the second release."""

from __future__ import annotations

from typing import Any

from ecosim.analysis.sensitivities.forward import Horizon, ObjectiveRun
from ecosim.dynamics.model_map import ModelMap

# The layout of the data.
_VERSION = 1


def run_as_data(run: ObjectiveRun) -> dict[str, Any]:
    """Return all of a run but its objective, which may be a lambda."""
    return {
        "version": _VERSION,
        "objective": run.name,
        "snapshot": run.model_map.snapshot,
        "columns": run.columns,
        "steps": run.horizon.steps,
        "transient": run.horizon.transient,
        "is_steady": run.horizon.is_steady,
        "series": run.series,
        "totals": run.totals,
        "weights": run.weights,
        "checkpoints": run.checkpoints,
    }


def run_from_data(data: dict[str, Any]) -> ObjectiveRun:
    """Return the run that `run_as_data` has described."""
    horizon = Horizon(data["steps"], data["transient"], data["is_steady"])
    return ObjectiveRun(
        name=data["objective"],
        columns=data["columns"],
        model_map=ModelMap(data["snapshot"], columns=data["columns"], steps=horizon.run_length),
        horizon=horizon,
        series=data["series"],
        totals=data["totals"],
        weights=data["weights"],
        checkpoints=data["checkpoints"],
    )


def from_second_release(state: dict[str, Any]) -> dict[str, Any]:
    """Return that release's attributes, whose private objects are Records, as pickle version 1."""
    target = state["_target"]
    outcome = state["_outcome"]
    return {
        "version": 1,
        "objective": state["objective"],
        "snapshot": state["_dynamics"].model,
        "columns": target.objective.columns,
        "steps": target.steps,
        "transient": target.transient,
        "is_steady": target.steady,
        "series": outcome.series,
        "totals": outcome.totals,
        "weights": outcome.weights,
        "checkpoints": outcome.stops,
        "maps": state["_maps"],
        "notes": state["_notes"],
        "cached": {name: state[name] for name in ("table", "model") if name in state},
    }
