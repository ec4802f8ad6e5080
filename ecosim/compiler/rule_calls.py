"""A rule that is not traced, as the Python function of a "call" node."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ecosim.basics.values import Array, read_only
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.calls import RunContext
from ecosim.compiler.late_state import call_and_watch
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.parts.rules.base import Rule

# Each step of a run has the same few shapes, and to broadcast them takes as long as a small rule.
_broadcast_shapes = functools.lru_cache(np.broadcast_shapes)


class RuleCall:
    """Calls a rule as it is written, one run at a time.

    Its arguments are the densities that the rule reads, then its parameters, and then, if it is
    `keyed`, the key to its draws of whole individuals. `per_patch` tells for each parameter whether
    the rule receives it as an array. A `context` takes the place of the rule's own transfer.
    `beside_traces` says that the program holds outside values in the trace of another rule.
    """

    def __init__(
        self,
        spec: ModelSpec,
        rule: BoundRule,
        per_patch: Sequence[bool],
        context: object,
        *,
        keyed: bool,
        beside_traces: bool,
    ) -> None:
        self.name = rule.name
        self.result_names = [f"{rule.name}_{spec.names[row]}" for row in rule.writes]
        self._spec = spec
        self._rule = rule
        self._beside_traces = beside_traces
        self._layout = spec.patch_index.layout
        self._habitat = spec.patch_index.habitat
        self._per_patch = per_patch
        self._context = context
        self._keyed = keyed
        # The last parameters, and the rule with these in its fields. They are one tuple, so that
        # another thread cannot change one without the other.
        self._last_bound: tuple[dict[str, float | Array], Rule] | None = None

    @property
    def is_local(self) -> bool:
        return self._rule.convention.by_patch

    def __call__(self, run_context: RunContext, *args: Array) -> Array:
        """Return `[population, run, patch]`, which is NaN for the runs in which the rule fails.

        Searches give arguments with other axes in the place of `[run, patch]`. Each of their
        points counts as a run, and the results have those axes too.
        """
        rule = self._rule
        args = tuple(map(np.asarray, args))
        shape = _common_shape(run_context, args)
        runs = math.prod(shape) // run_context.patches
        first_parameter = len(rule.reads)
        densities = [_by_run(arg, shape, self._layout) for arg in args[:first_parameter]]
        parameters = args[first_parameter : first_parameter + len(self._per_patch)]
        shared, varied, patch_arrays = self._split_parameters(
            parameters, shape, run_context.patches
        )

        if run_context.patches == 1 and runs > 1 and self._takes_only_numbers():
            states = np.stack(densities, 1).reshape(runs, -1)
            return self._call_in_one_patch(run_context, shared, varied, states).reshape(-1, *shape)

        keys = (
            _number_by_run(args[-1], shape, run_context.patches) if self._keyed else [None] * runs
        )
        results = np.empty((len(rule.writes), runs, *self._layout))
        failed = set(range(runs))
        transfer = self._context or rule.transfer

        def call(run: int) -> None:
            values: dict[str, float | Array] = dict(shared)
            for address, by_run in (varied | patch_arrays).items():
                values[address] = by_run[run]
            context = run_context.generators[run] if rule.takes_rng else transfer
            state = [density[run] for density in densities]
            new_state = rule(values, context, state, self._habitat, self._bind(values), keys[run])
            for row, density in enumerate(new_state):
                results[row, run] = density
            failed.remove(run)

        self._for_each_run(run_context, runs, call)
        for run in failed:
            results[:, run] = np.nan
        return results.reshape(len(results), *shape)

    def _for_each_run(
        self, run_context: RunContext, runs: int, call: Callable[[int], None]
    ) -> None:
        """Make the calls, and watch them if a change outside the rule would spoil the results."""
        if self._rule.convention.may_keep_state_later and (runs > 1 or self._beside_traces):
            call_and_watch(self._spec, self._rule, run_context, runs, call)
        else:
            run_context.for_each_run(runs, call)

    def _split_parameters(
        self, parameters: Sequence[Array], shape: tuple[int, ...], patches: int
    ) -> tuple[dict[str, float], dict[str, list[float]], dict[str, Array]]:
        """Return by address the numbers that all runs share, numbers by run, and arrays by run."""
        shared: dict[str, float] = {}
        varied: dict[str, list[float]] = {}
        patch_arrays: dict[str, Array] = {}
        for address, values, is_array in zip(
            self._rule.fields, parameters, self._per_patch, strict=True
        ):
            if is_array:
                patch_arrays[address] = read_only(_by_run(values, shape, self._layout).view())
            elif values.size > 1 and np.ptp(values) != 0:
                varied[address] = _number_by_run(values, shape, patches)
            elif values.size:
                shared[address] = float(values.flat[0])
            else:
                shared[address] = 0.0  # There are no runs, so no call will use it.
        return shared, varied, patch_arrays

    def _takes_only_numbers(self) -> bool:
        """Whether the rule needs no generator, key, transfer or array of parameters."""
        rule = self._rule
        return not (
            rule.takes_rng or self._keyed or self._context or rule.transfer or any(self._per_patch)
        )

    def _call_in_one_patch(
        self,
        run_context: RunContext,
        shared: dict[str, float],
        varied: dict[str, list[float]],
        states: Array,
    ) -> Array:
        """Return `[population, run]` for `states[run, population]`, by the rule's quicker way."""
        results_of = self._rule.in_one_patch(shared, varied, states)
        failure = [np.nan] * len(self._rule.writes)
        results = [failure] * len(states)

        def call(run: int) -> None:
            results[run] = results_of(run)

        self._for_each_run(run_context, len(states), call)
        return np.array(results, float).T

    def _bind(self, values: dict[str, float | Array]) -> Rule:
        """Return the rule with these parameters. While they are the same numbers, it is reused."""
        last_bound = self._last_bound
        if last_bound is not None and not any(self._per_patch):
            last_values, bound = last_bound
            if last_values == values:
                return bound
        bound = self._rule.with_values(values, self._habitat)
        self._last_bound = (values, bound)
        return bound


def _common_shape(run_context: RunContext, args: Sequence[Array]) -> tuple[int, ...]:
    """Return the shape to which all arguments and the run context's `[run, patch]` broadcast."""
    shapes = {arg.shape for arg in args}
    # The default run context of a search says nothing about the axes of its points.
    if (run_context.runs, run_context.patches) != (1, 1):
        shapes.add((run_context.runs, run_context.patches))
    return _broadcast_shapes(*shapes)


def _by_run(values: Array, shape: tuple[int, ...], layout: tuple[int, ...]) -> Array:
    """Return values that broadcast to `shape` as `[run, *layout]`."""
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    return values.reshape(-1, *layout)


def _number_by_run(values: Array, shape: tuple[int, ...], patches: int) -> list[float]:
    """Return one number for each run, from values that are the same in all its patches."""
    return _by_run(values, shape, (patches,))[:, 0].tolist()
