"""Derivatives of the Python functions in a graph, by the finite differences of `secants.py`.

On a landscape, all patches take their steps at once if none depends on another. Otherwise each
takes its own, which gives a dense matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.calls import ElementwiseCall, PythonFunction, RunContext
from ecosim.compiler.rays import NEGLIGIBLE
from ecosim.compiler.secants import RELATIVE_STEP, SMALL, numerical_slopes

# A result that changes no more than this with a negligible density follows it, as its root does.
_NO_JUMP = NEGLIGIBLE**0.5
# A dense matrix of so many patches takes 8 MB, and 2,000 calls of the rule.
_MOST_DENSE_PATCHES = 1000
# Other patches affect a result if they change it by this share of what its own patch does.
# A smaller share would mistake rounding for that, and a larger one miss weak links.
_LOCALITY_RTOL = 1e-6
# Results may also differ by this share of their size, which is a few dozen rounding errors.
_ROUNDING_ERROR = 1e-14
# The step of that test in an empty landscape of more patches. A rule still resolves it, and yet
# crowding by the total of all patches, which has no part in the slopes there, does not show.
_LOCALITY_STEP_FROM_ZERO = 1e-13


@dataclass(frozen=True)
class GuardedAtZero:
    """A rule that is given 0 for a density that only stands for 0, where it needs that.

    A rule that guards (1 - exp(-x)) / x at x = 0 gets 0 for it at a tiny x, and not 1. Results that
    do not jump between the two keep their traces of the tiny densities, on which later rules rely.
    """

    function: PythonFunction

    @property
    def name(self) -> str:
        return self.function.name

    @property
    def result_names(self) -> Sequence[str]:
        return self.function.result_names

    @property
    def is_local(self) -> bool:
        return self.function.is_local

    def __call__(self, run_context: RunContext, *args: Array) -> Array:
        return self._where_jumping(run_context, args, self.function(run_context, *args))

    def is_needed(self, run_context: RunContext, *args: Array) -> bool:
        """Tell whether the rule itself gives other results at these arguments."""
        if not any(_stands_for_zero(arg).any() for arg in args):
            return False
        beside = self.function(run_context, *args)
        return not np.array_equal(beside, self._where_jumping(run_context, args, beside))

    def _where_jumping(
        self, run_context: RunContext, args: Sequence[Array], beside: Array
    ) -> Array:
        """Return the results `beside` zero, with those at zero in the place of any that jump."""
        masks = [_stands_for_zero(arg) for arg in args]
        if not any(mask.any() for mask in masks):
            return beside
        zeroed = [np.where(mask, 0.0, arg) for mask, arg in zip(masks, args, strict=True)]
        at_zero = self.function(RunContext(run_context.patches, run_context.runs), *zeroed)
        jumps = ~(abs(beside - at_zero) <= _NO_JUMP) & np.isfinite(at_zero)
        return np.where(jumps, at_zero, beside)


def _stands_for_zero(argument: Array) -> Array:
    return np.asarray((argument > 0) & (argument <= NEGLIGIBLE))


@dataclass
class _LastCall:
    """The arguments and slopes of the last call. They are one tuple, for the sake of threads."""

    memory: tuple[list[Array], list[Array]] | None = None


@dataclass(frozen=True)
class NumericalPartial:
    """The derivative of each patch's results of a `function` by one argument in the same patch.

    It is a `PythonFunction` itself, so it can be differentiated again. If the results may depend on
    the argument in other patches too, use it through a `NumericalProduct`.
    """

    function: PythonFunction
    #: The index of that argument.
    argument: int
    # Krylov methods ask for the slopes at one state of a landscape hundreds of times.
    _last_call: _LastCall = field(default_factory=_LastCall, compare=False, repr=False)

    @property
    def name(self) -> str:
        return self.function.name

    @property
    def result_names(self) -> Sequence[str]:
        return [f"d{self.argument}_{name}" for name in self.function.result_names]

    @property
    def is_local(self) -> bool:
        return self.function.is_local

    def __call__(self, run_context: RunContext, *args: Array) -> Array:
        """Return the slopes `[result, run, patch]`."""
        if run_context.patches == 1:
            return self._at_separate_points(args)
        by_run = self.on_landscape(run_context, args)
        return np.stack([slopes[..., 0] for slopes in by_run], axis=1)

    def on_landscape(self, run_context: RunContext, args: Sequence[Array]) -> list[Array]:
        """Return for each run the slopes `[result, patch, source]`.

        The source is the patch whose argument changes. That axis has length 1 if it can only be the
        same patch, or if the argument is one number for all.
        """
        memory = self._last_call.memory
        if memory is None or not all(map(np.array_equal, memory[0], args)):
            arrays = [np.array(arg, ndmin=2) for arg in args]
            arrays = [np.broadcast_to(arg, (run_context.runs, arg.shape[1])) for arg in arrays]
            by_run = [
                self._in_one_run(run_context.patches, run) for run in zip(*arrays, strict=True)
            ]
            memory = ([np.array(arg) for arg in args], by_run)
            self._last_call.memory = memory
        return memory[1]

    def _at_separate_points(self, args: Sequence[Array]) -> Array:
        """Return `[result, ...]`, with all trials of all points in each call."""
        arrays = np.broadcast_arrays(*args)
        flat = [array.ravel() for array in arrays]
        results = len(self.function.result_names)

        def results_at(trials: Array) -> Array:
            is_needed = ~np.isnan(trials)
            _, points = is_needed.nonzero()
            values = np.full((results, *trials.shape), np.nan)
            if points.size:
                moved = [arg[points] for arg in flat]
                moved[self.argument] = trials[is_needed]
                values[:, is_needed] = self.function(RunContext(), *moved)
            return values

        slopes = numerical_slopes(results_at, flat[self.argument], _largest(flat))
        return slopes.reshape(results, *arrays[0].shape)

    def _in_one_run(self, patches: int, args: Sequence[Array]) -> Array:
        """Return `[result, patch, source]`, for arguments with one number or one for each patch."""
        if isinstance(self.function, ElementwiseCall):
            return self._at_separate_points(args)[..., None]
        landscape = _Landscape(self.function, patches, args, self.argument)
        point = args[self.argument]
        size = _largest(args)
        if len(point) > 1 and (self.is_local or landscape.is_local(size.max())):
            return numerical_slopes(landscape.moving_all, point, size)[..., None]
        if len(point) > _MOST_DENSE_PATCHES:
            raise ConfigurationError(
                f'The rule "{self.name}" looks at other patches and cannot be traced, so it has no '
                f"derivatives on a landscape of more than {_MOST_DENSE_PATCHES} patches. "
                "model.explain() says why it is not traced."
            )
        columns = [
            numerical_slopes(partial(landscape.moving_one, source), point[[source]], size.max())
            for source in range(len(point))
        ]
        return np.hstack(columns).reshape(-1, patches, len(point))


@dataclass(frozen=True)
class NumericalProduct:
    """The product of a function's slopes with a vector over the patches, its last argument.

    That is a tangent of the argument, and gives one of each result. Or it is a cotangent of the
    result with the index `transposed_for`, and gives one of the argument.
    """

    slopes: NumericalPartial
    transposed_for: int | None = None
    is_local = False

    @property
    def name(self) -> str:
        return self.slopes.name

    @property
    def result_names(self) -> Sequence[str]:
        names = self.slopes.result_names
        return names if self.transposed_for is None else [names[self.transposed_for]]

    def __call__(self, run_context: RunContext, *args: Array) -> Array:
        """Return `[result, run, patch]`."""
        vectors = np.broadcast_to(args[-1], (run_context.runs, run_context.patches))
        by_run = self.slopes.on_landscape(run_context, args[:-1])
        products = np.empty((len(self.result_names), *vectors.shape))
        for run, (slopes, vector) in enumerate(zip(by_run, vectors, strict=True)):
            if self.transposed_for is not None:
                slopes = slopes[self.transposed_for]
            if slopes.shape[-1] == 1:
                products[:, run] = slopes[..., 0] * vector
            else:
                products[:, run] = (
                    slopes @ vector if self.transposed_for is None else vector @ slopes
                )
        return products


class _Landscape:
    """A function of one run on a landscape, as one of its arguments moves and the others stay."""

    def __init__(
        self, function: PythonFunction, patches: int, args: Sequence[Array], argument: int
    ) -> None:
        self._function = function
        self._args = [arg[None] for arg in args]
        self._argument = argument
        self._point = args[argument]
        self._shape = (len(function.result_names), patches)
        # A failure beside the point is not a failure of the run, so this run context notes none.
        self._run_context = RunContext(patches)
        if isinstance(function, GuardedAtZero):
            # The guard doubles the calls at negligible densities, and few rules need it. A jump
            # may be hidden by a factor that vanishes with the argument, so that is raised too.
            raised = self._point + SMALL * (abs(self._point) <= NEGLIGIBLE)
            trials = [self._args, self._args_with(raised)]
            if not any(function.is_needed(self._run_context, *trial) for trial in trials):
                self._function = function.function

    def moving_all(self, trials: Array) -> Array:
        """Return `[result, trial, patch]` for `trials[trial, patch]` of the argument."""
        is_unneeded = np.isnan(trials)
        points = np.where(is_unneeded, self._point, trials)
        results = np.full((len(trials), *self._shape), np.nan)
        for index in np.flatnonzero(~is_unneeded.all(axis=1)):
            results[index] = self._at(points[index])
        return np.where(is_unneeded, np.nan, results.swapaxes(0, 1))

    def moving_one(self, source: int, trials: Array) -> Array:
        """Return `[result and patch, trial, 1]` for `trials[trial, 1]` of one patch's argument."""
        point = self._point.astype(float)
        results = np.full((len(trials), *self._shape), np.nan)
        for index in np.flatnonzero(~np.isnan(trials)):
            point[source] = trials[index, 0]
            results[index] = self._at(point)
        return results.reshape(len(trials), -1).T[..., None]

    def is_local(self, size: float) -> bool:
        """Tell whether each patch's results stay as they are when the argument moves in others.

        `size` is that of the largest argument, which sets the step of one that is far smaller.
        """
        largest = abs(self._point).max()
        step = RELATIVE_STEP * max(largest, SMALL * max(size, 1))
        if len(self._point) > _MOST_DENSE_PATCHES:
            step = RELATIVE_STEP * largest if largest > NEGLIGIBLE else _LOCALITY_STEP_FROM_ZERO
        none_moved = self._at(self._point)
        all_moved = self._at(self._point + step)
        moves = _half_of(len(self._point))
        some_moved = self._at(self._point + step * moves)
        if_local = np.where(moves, all_moved, none_moved)
        allowed = _LOCALITY_RTOL * abs(all_moved - none_moved) + _ROUNDING_ERROR * abs(if_local)
        return not (abs(some_moved - if_local) > allowed).any()

    def _at(self, point: Array) -> Array:
        """Return `[result, patch]` with `point` in the place of the argument."""
        return np.asarray(self._function(self._run_context, *self._args_with(point))[:, 0])

    def _args_with(self, point: Array) -> list[Array]:
        moved = list(self._args)
        moved[self._argument] = point[None]
        return moved


@lru_cache
def _half_of(patches: int) -> Array:
    """Return a mask of about half the patches, in no pattern. The first two always differ."""
    is_chosen = np.random.default_rng(0).random(patches) < 0.5
    is_chosen[:2] = (True, False)
    return is_chosen


def _largest(args: Sequence[Array]) -> Array:
    """Return the size of the largest finite argument, for each element."""
    sizes = abs(np.array(np.broadcast_arrays(*args), float))
    return np.asarray(np.where(sizes < np.inf, sizes, 0).max(axis=0))
