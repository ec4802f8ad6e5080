"""Derivatives of the Python functions in a graph, by central finite differences.

The step is relative to the argument. At a small argument the function may be unable to resolve it,
and at 0 a density has only one side. There the slope and its error come from `secants.py`, and the
central difference is kept only if it is no worse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.calls import ElementwiseCall, PythonFunction, RunContext
from ecosim.compiler.rays import NEGLIGIBLE
from ecosim.compiler.secants import Slopes, slopes_above

# The cube root of the machine epsilon, which balances the truncation and rounding errors of a
# central difference.
_RELATIVE_STEP = 6e-6
# An argument is small under this share of 1, or of a larger argument or result. Above it, rounding
# adds about 1e-16 / (1e-3 * 6e-6), or 2e-8, to a slope of ordinary size.
_SMALL = 1e-3
# A small argument's difference is compared with one over this relative step, which has a fiftieth
# of its rounding error, and an error of about 1e-8 from curvature. It is no whole multiple of the
# other step, or their rounding errors could be in proportion.
_WIDE_STEP = np.pi * 1e-4
# If they agree to this share, the search for a better step is spared.
_SAME_SLOPE = 1e-6
# That holds above this share of the scale. Further down, rounding may swallow both steps alike.
_RESOLVED = 1e-10
# A central difference that is within this many estimated errors of the secants' slope is kept.
_ERRORS_ALLOWED = 2.0
# A result that changes no more than this with a negligible density follows it, as its root does.
_NO_JUMP = NEGLIGIBLE**0.5
# Under this size, a relative step underflows.
_ZERO_ARGUMENT = 1e-300
# Other patches affect a result if they change it by this share of what its own patch does.
# A smaller share would mistake rounding for that, and a larger one miss weak links.
_LOCALITY_RTOL = 1e-6
# Results may also differ by this share of their size, which is a few dozen rounding errors.
_ROUNDING_ERROR = 1e-14
# The step of that test in an empty landscape. A rule still resolves it, and yet crowding by the
# total of all patches, which has no part in the slopes there, does not show.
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
        beside = self.function(run_context, *args)
        stands_for_zero = [(arg > 0) & (arg <= NEGLIGIBLE) for arg in map(np.asarray, args)]
        if not any(mask.any() for mask in stands_for_zero):
            return beside
        zeroed = [np.where(mask, 0.0, arg) for mask, arg in zip(stands_for_zero, args, strict=True)]
        at_zero = self.function(RunContext(run_context.patches, run_context.runs), *zeroed)
        jumps = ~(abs(beside - at_zero) <= _NO_JUMP) & np.isfinite(at_zero)
        return np.where(jumps, at_zero, beside)


@dataclass
class _LastCall:
    """The arguments and slopes of the last call. They are one tuple, for the sake of threads."""

    memory: tuple[list[Array], Array] | None = None


@dataclass(frozen=True)
class NumericalPartial:
    """The derivative of each patch's results of a `function` by one argument in the same patch.

    It is a `PythonFunction` itself, so it can be differentiated again.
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
        # A failure beside the point is not a failure of the run, so this run context notes none.
        run_context = RunContext(run_context.patches, run_context.runs)
        if run_context.patches == 1:
            return self._slopes(run_context, args)
        memory = self._last_call.memory
        if memory is None or not all(map(np.array_equal, memory[0], args)):
            memory = ([np.array(arg) for arg in args], self._slopes(run_context, args))
            self._last_call.memory = memory
        return memory[1]

    def _slopes(self, run_context: RunContext, args: Sequence[Array]) -> Array:
        point = np.asarray(args[self.argument])
        is_zero = abs(point) <= _ZERO_ARGUMENT
        step = np.where(is_zero, 0.0, abs(point) * _RELATIVE_STEP)
        above = self._at(run_context, args, point + step)
        below = self._at(run_context, args, point - step)
        central = np.asarray((above - below) / (2 * step))
        is_by_patch = run_context.patches > 1 and point.shape[-1:] == (run_context.patches,)
        if is_by_patch and not self.is_local:
            self._require_local(run_context, args)

        scale = np.ones(central.shape[1:])
        for numbers in (*above, *args):
            scale = np.maximum(scale, np.where(np.isfinite(numbers), np.abs(numbers), 0))
        is_small = abs(point) < _SMALL * scale
        is_resolved = is_small & (abs(point) > _RESOLVED * scale)
        if is_resolved.any():
            # In a small unit of density all arguments are small, and most differences are sound.
            is_sound = is_resolved & self._agrees_with_wide(run_context, args, central)
            is_small = is_small & ~is_sound
        if not is_small.any():
            return central
        secants = self._secants(run_context, args, is_small, scale)
        coarse = central[:, is_small]
        agrees = abs(coarse - secants.value) <= _ERRORS_ALLOWED * secants.error
        # At 0 the central difference is NaN.
        is_spoiled = (secants.is_limited_by_rounding & ~agrees) | ~np.isfinite(coarse)
        central[:, is_small] = np.where(is_spoiled, secants.value, coarse)
        return central

    def _agrees_with_wide(
        self, run_context: RunContext, args: Sequence[Array], slopes: Array
    ) -> Array:
        """Tell for each element whether a wider central difference gives all the same slopes."""
        point = np.asarray(args[self.argument])
        step = _WIDE_STEP * abs(point)
        rise = self._at(run_context, args, point + step) - self._at(run_context, args, point - step)
        return np.asarray(
            np.isclose(slopes, rise / (2 * step), rtol=_SAME_SLOPE, atol=0).all(axis=0)
        )

    def _secants(
        self, run_context: RunContext, args: Sequence[Array], is_small: Array, scale: Array
    ) -> Slopes:
        """Return the slopes `[result, element]` of the elements that `is_small` marks."""
        point = np.broadcast_to(args[self.argument], is_small.shape)[is_small]
        if run_context.patches == 1 or isinstance(self.function, ElementwiseCall):
            chosen = [np.broadcast_to(arg, is_small.shape)[is_small] for arg in args]
            return slopes_above(partial(self._trials_of_points, chosen), point, scale[is_small])
        if np.shape(args[self.argument])[-1:] != (run_context.patches,):
            # One number goes to all patches, so they must all take the same steps.
            scale = np.broadcast_to(scale.max(axis=-1, keepdims=True), scale.shape)
        trials = partial(self._trials_on_landscape, run_context, args, is_small)
        return slopes_above(trials, point, scale[is_small])

    def _trials_of_points(self, args: Sequence[Array], trials: Array) -> Array:
        """Return `[result, trial, point]` for separate points, in one call."""
        is_needed = ~np.isnan(trials)
        needed = [np.broadcast_to(arg, trials.shape)[is_needed] for arg in args]
        results = np.full((len(self.function.result_names), *trials.shape), np.nan)
        results[:, is_needed] = self._at(RunContext(), needed, trials[is_needed])
        return results

    def _trials_on_landscape(
        self, run_context: RunContext, args: Sequence[Array], is_small: Array, trials: Array
    ) -> Array:
        """Return `[result, trial, element]`, with a call on the whole landscape for each trial."""
        point = np.asarray(args[self.argument])
        results = np.full((len(self.function.result_names), *trials.shape), np.nan)
        for index, trial in enumerate(trials):
            if np.isnan(trial).all():
                continue
            moved = np.full(is_small.shape, np.nan)
            moved[is_small] = trial
            if point.shape[-1:] != (run_context.patches,):
                moved = np.fmax.reduce(moved, axis=-1, keepdims=True)
            moved = np.where(np.isnan(moved), point, moved)
            results[:, index] = self._at(run_context, args, moved)[:, is_small]
        return results

    def _at(self, run_context: RunContext, args: Sequence[Array], point: Array) -> Array:
        """Return the function's results with `point` in the place of the argument."""
        moved = list(args)
        moved[self.argument] = point
        return self.function(run_context, *moved)

    def _require_local(self, run_context: RunContext, args: Sequence[Array]) -> None:
        """Raise if a patch's results change with the argument in other patches.

        All patches take their steps at once, which is right only if none depends on another.
        """
        point = np.asarray(args[self.argument])
        largest = abs(point).max()
        step = _RELATIVE_STEP * largest if largest > NEGLIGIBLE else _LOCALITY_STEP_FROM_ZERO
        moves = np.random.default_rng(0).random(run_context.patches) < 0.5
        moves[:2] = (True, False)  # Even two patches must differ.
        none_moved = self._at(run_context, args, point)
        all_moved = self._at(run_context, args, point + step)
        some_moved = self._at(run_context, args, point + step * moves)
        if_local = np.where(moves, all_moved, none_moved)
        allowed = _LOCALITY_RTOL * abs(all_moved - none_moved) + _ROUNDING_ERROR * abs(if_local)
        if (abs(some_moved - if_local) > allowed).any():
            raise ConfigurationError(
                f'The rule "{self.name}" looks at other patches and cannot be traced, so it has no '
                "derivatives on a landscape. model.explain() says why it is not traced."
            )
