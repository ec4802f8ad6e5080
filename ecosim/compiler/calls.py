"""The Python functions that "draw" and "call" nodes hold, and what they know of the runs.

A rule that is not traced is such a function too. It is in `rule_calls.py`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ecosim.basics.errors import is_failed_trial
from ecosim.basics.values import Array
from ecosim.legacy import answer_former_names
from ecosim.parts.draws.samplers import keyed_generator
from ecosim.parts.rules.stochastic import poisson_of_any_size

_REQUIRED = inspect.Parameter.empty
#: The methods of a generator that can be traced, with their parameters and the defaults of these.
DRAWS: dict[str, dict[str, object]] = {
    "random": {},
    "standard_normal": {},
    "uniform": {"low": 0.0, "high": 1.0},
    "normal": {"loc": 0.0, "scale": 1.0},
    "lognormal": {"mean": 0.0, "sigma": 1.0},
    "exponential": {"scale": 1.0},
    "gamma": {"shape": _REQUIRED, "scale": 1.0},
    "beta": {"a": _REQUIRED, "b": _REQUIRED},
    "poisson": {"lam": 1.0},
    "binomial": {"n": _REQUIRED, "p": _REQUIRED},
    "negative_binomial": {"n": _REQUIRED, "p": _REQUIRED},
    "individuals": {"mean": _REQUIRED},
}


@dataclass
class RunContext:
    """The runs that are being computed side by side, as draws and calls need to know them."""

    patches: int = 1
    runs: int = 1
    #: The random generator of each run, if anything draws.
    generators: Sequence[Any] = ()
    #: By run, what has gone wrong in this step. Those runs are skipped from then on. If this is
    #: None, a rule that fails on its numbers gives NaN, since searches try all kinds of densities.
    errors: dict[int, Exception] | None = None
    #: Whether the caller takes a step or its runs again after a `LateStateError`.
    can_start_again: bool = False

    def for_each_run(self, count: int, action: Callable[[int], None], first: int = 0) -> None:
        """Call `action(run)` for those of `count` runs that have not failed, and note failures."""
        errors = self.errors
        for run in range(first, count):
            if errors and run in errors:
                continue
            try:
                action(run)
            except Exception as error:
                if errors is not None:
                    errors[run] = error
                elif not is_failed_trial(error):
                    raise


class PythonFunction(Protocol):
    """The `data` of a "call" node."""

    @property
    def name(self) -> str:
        """What messages call it."""

    @property
    def result_names(self) -> Sequence[str]:
        """The name of the function by which equations show each of its results."""

    @property
    def is_local(self) -> bool:
        """Whether each patch's results are known to depend on that patch's arguments alone."""

    def __call__(self, run_context: RunContext, *args: Array) -> Array:
        """Return `[result, run, patch]`, for arguments that broadcast to `[run, patch]`."""


@dataclass(frozen=True, eq=False)
class Draw:
    """The `data` of a "draw" node: one call of a `method` of each run's generator.

    No two are equal, so two draws with the same arguments remain two nodes.
    """

    method: str
    #: Whether it draws a number for each patch, or one for all.
    each_patch: bool

    def __call__(self, run_context: RunContext, *args: Array | float) -> Array:
        """Return the draws `[run, patch]`, which are NaN for runs that have failed."""
        size = run_context.patches if self.each_patch else 1
        drawn = np.empty((run_context.runs, size))
        arguments = [np.broadcast_to(arg, drawn.shape) for arg in args]

        def draw(run: int) -> None:
            rng = run_context.generators[run]
            values = [argument[run] for argument in arguments]
            if self.method == "individuals":
                drawn[run] = poisson_of_any_size(rng, *values)
                return
            if self.method == "binomial":
                values[0] = values[0].astype(np.int64)
            drawn[run] = getattr(rng, self.method)(*values, size=size)

        run_context.for_each_run(run_context.runs, draw)
        if run_context.errors:
            drawn[list(run_context.errors)] = np.nan
        return drawn


@dataclass(frozen=True)
class ElementwiseCall:
    """A function of each element by itself, such as a ufunc of SciPy. It takes all runs at once."""

    function: Callable[..., Array]
    name: str
    is_local = True

    @property
    def result_names(self) -> list[str]:
        return [self.name]

    def __call__(self, run_context: RunContext, *args: Array) -> Array:
        return np.asarray(self.function(*args), float)[None]


@dataclass(frozen=True)
class Interpolation:
    """`np.interp` with one table. Equal tables compare as equal, and so make the same node."""

    xp: tuple[float, ...]
    fp: tuple[float, ...]
    left: float | None
    right: float | None

    def __call__(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self.xp, self.fp, self.left, self.right))

    def slope(self, x: Array) -> Array:
        """Return the slope just above `x`."""
        slopes = np.concatenate([[0], np.diff(self.fp) / np.diff(self.xp), [0]])
        return np.asarray(slopes[np.searchsorted(self.xp, x, side="right")])


@dataclass(frozen=True)
class DrawAcrossPatches:
    """A keyed draw that no patch can make by itself, such as a correlated field of weather.

    `function(generator, *values)` takes and returns the values `[patch]` of one run. The first of
    any `values` is the number of individuals. If that is 0 in all patches, so is the draw.
    """

    function: Callable[..., Array]
    name = "a draw across patches"
    result_names = (name,)
    is_local = False

    def __call__(self, run_context: RunContext, *args: Array) -> Array:
        """Return `[1, run, patch]`. The first argument has the key of each run's generator."""
        drawn = np.full((run_context.runs, run_context.patches), np.nan)
        keys = np.ravel(args[0])
        arguments = [np.broadcast_to(arg, drawn.shape) for arg in args[1:]]

        def draw(run: int) -> None:
            values = [argument[run] for argument in arguments]
            if values and not values[0].any():
                drawn[run] = 0
            else:
                drawn[run] = self.function(keyed_generator(keys[run]), *values)

        run_context.for_each_run(run_context.runs, draw)
        return drawn[None]


answer_former_names(__name__)
