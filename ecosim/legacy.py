"""The module names that pickles of the first release hold.

Each is answered by a stand-in that looks names up in the module's new place. What those pickles
hold beyond the parts and the state is dropped when they are loaded.
"""

from __future__ import annotations

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGES = {
    "basics": "display errors files machine values",
    "parts": "landscapes matrices noise population refuge rules",
    "model": "checkpoints ecosystem mesa_compat patch recording schedule space",
    "io": "tables",
    "frontends": "cli explorer report scenario",
}
_MOVED = {old: f"{new}.{old}" for new, names in _PACKAGES.items() for old in names.split()} | {
    "analysis.attractors": "analysis.long_run.motion",
    "analysis.humps": "analysis.stability.humps",
    "analysis.jury_test": "analysis.stability.jury_test",
    "analysis.patterns": "analysis.space.patterns",
    "analysis.projection": "analysis.linear.projection",
    "engine": "legacy",
    "engine.blueprint": "parts.blueprint",
    "engine.state": "model.state",
    "landscapes.kernels": "parts.movement.kernels",
    "sweeps": "studies",
}


class Dropped:
    """Takes the place of what a blueprint now derives from its parts."""


Addresses = Entry = Obstacle = Parameters = Dropped


@functools.cache
def _turn() -> type:
    """The stage that activated users' agents was a class of its own."""
    return type("Turn", (importlib.import_module("ecosim.model.schedule").StageAgent,), {})


def __getattr__(name: str) -> Any:
    if name != "Turn":
        raise AttributeError(name)
    return _turn()


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        known = [each for each in _MOVED if f"{old}.".startswith(f"{each}.")]
        if package != "ecosim" or not known:
            return None
        start = max(known, key=len)
        new = "legacy" if start == "engine" else _MOVED[start] + old.removeprefix(start)
        return ModuleSpec(name, self, loader_state=f"ecosim.{new}", is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = module.__spec__.loader_state  # type: ignore[union-attr]

        def look_up(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            return _turn() if name == "Turn" else getattr(importlib.import_module(new), name)

        vars(module)["__getattr__"] = look_up


def install() -> None:
    sys.meta_path.insert(0, _Finder())
