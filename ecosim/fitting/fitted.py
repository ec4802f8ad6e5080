"""The model that a fit returns."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.fitting.clock import Clock
from ecosim.model.access import blueprint_of, install, state_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.blueprint import Blueprint
from ecosim.parts.noise import Seasonal
from ecosim.parts.rules.management import AtSteps


def fitted_model(
    model: Ecosystem,
    values: Mapping[str, float],
    clock: Clock,
    state: Array,
    step: int,
    series: int,
) -> Ecosystem:
    """With these values, in the `state` in which that series begins. Its step 0 is that `step`."""
    blueprint = blueprint_of(model)
    changes: dict[str, Any] = {k: v for k, v in values.items() if k in blueprint.addresses.entries}
    for layer in blueprint.parameters.scheduled if step else ():
        changes |= _later(layer.address, layer.entry.value, step)
    for address in clock.driven:
        course = clock.schedule[clock.input(address)][series, step:]
        if address in clock.sloped:
            course = values[address] + values[f"{address}.slope"] * course
        if blueprint.addresses.entries[address].part_of:
            changes[address] = float(course.mean())  # The mean of a noise cannot change in time.
        else:
            changes[address] = functools.partial(_at, course)
    fitted = model.with_parameters(changes)
    own = blueprint_of(fitted)
    if not own.landscape.shape:
        populations = own.populations_at(state[:, 0])
        install(fitted, Blueprint(populations, own.rules, individuals=own.individuals))
    state_of(fitted)[...] = state.reshape(state_of(fitted).shape)
    return fitted


def _later(address: str, function: Callable[[int], Any], steps: int) -> dict[str, Any]:
    if isinstance(function, AtSteps):
        left = [each - steps for each in function.steps if each > steps]
        return {f"{address.rpartition('.')[0]}.steps": left}
    if isinstance(function, Seasonal):
        return {address: Seasonal([function(steps + each) for each in range(function.period)])}
    return {address: functools.partial(_shifted, function, steps)}


def _shifted(function: Callable[[int], Any], by: int, step: int) -> Any:
    return function(step + by)


def _at(course: Array, step: int) -> float:
    """After the table's end, its last value holds."""
    return float(np.take(course, step, mode="clip"))
