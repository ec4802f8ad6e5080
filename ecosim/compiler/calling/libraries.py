"""Which modules are libraries, and which of those keep no state that a rule could read."""

from __future__ import annotations

import functools
import inspect
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path

_NUMERICAL_PACKAGES = frozenset({"numpy", "scipy", "pandas"})
# These parts of Python's own library report on the clock, the machine or the interpreter.
_CHANGING_MODULES = frozenset({"time", "datetime", "_datetime", "os", "posix", "nt", "sys"})


def package_of(module: str | None) -> str:
    """Return the top-level package of the module with this name."""
    return (module or "").partition(".")[0]


@functools.cache
def is_library(module: str | None) -> bool:
    """Return whether the module is part of ecosim, of Python or of an installed package."""
    package = package_of(module)
    if package == "ecosim" or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    if file is None or package == "__main__":
        return False
    path = Path(file)
    is_installed = "site-packages" in path.parts or "dist-packages" in path.parts
    return is_installed or path.is_relative_to(sysconfig.get_path("stdlib"))


def is_numerical_library(module: str | None) -> bool:
    """Return whether the module is part of NumPy, SciPy or pandas."""
    return package_of(module) in _NUMERICAL_PACKAGES


def names_a_statistic(names: Iterable[str]) -> bool:
    """Return whether any of these names is a function of `scipy.stats`, if that is imported."""
    module = sys.modules.get("scipy.stats")
    return module is not None and any(inspect.isfunction(vars(module).get(name)) for name in names)


@functools.cache
def is_stateless(module: str | None) -> bool:
    """Return whether the module's functions are trusted to depend on their arguments alone.

    Their random generators are the exception, and are watched separately.
    """
    package = package_of(module)
    if package == "ecosim" or package in _NUMERICAL_PACKAGES:
        return True
    is_standard = package in sys.stdlib_module_names and is_library(module)
    return is_standard and package not in _CHANGING_MODULES
