"""Which modules are libraries, and which of those keep no state that a rule could read."""

from __future__ import annotations

import functools
import inspect
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path

import numpy as np

_NUMERICAL_PACKAGES = frozenset({"numpy", "scipy", "pandas"})
# These parts of Python's own library report on the clock, the machine or the interpreter.
_CHANGING_MODULES = frozenset({"time", "datetime", "_datetime", "os", "posix", "nt", "sys"})
# The modules whose functions may count or summarize the cells of a map.
_COUNTING_MODULES = (
    "builtins",
    "math",
    "statistics",
    "numpy",
    "numpy.linalg",
    "scipy.linalg",
    "scipy.special",
    "scipy.stats",
)
# Beside the ufuncs, these are known to treat each cell by itself.
_ELEMENTWISE = frozenset(
    {"abs", "array", "asarray", "astype", "clip", "copy", "float", "int", "interp", "nan_to_num"}
    | {"ones_like", "piecewise", "round", "select", "vectorize", "where", "zeros_like"}
)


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


def may_count_cells(names: Iterable[str]) -> bool:
    """Return whether code with these names may work across the cells of a map."""
    modules = [vars(sys.modules[name]) for name in _COUNTING_MODULES if name in sys.modules]
    for name in set(names) - _ELEMENTWISE - {"__call__"}:
        members = [module[name] for module in modules if name in module]
        if any(isinstance(member, np.ufunc) and not member.signature for member in members):
            continue
        is_method = hasattr(np.ndarray, name) or hasattr(np.ufunc, name)
        if is_method or any(map(callable, members)):
            return True
    return False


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
