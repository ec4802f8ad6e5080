"""The course of each parameter that changes from step to step, as a stepper is fed it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.spec.snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class ByStep:
    """A parameter's `values[step]` or `values[step, patch]`, from the model's present step on."""

    values: Array


#: Values in the place of the model's own, by address.
Changes: TypeAlias = Mapping[str, float | Array | ByStep]
#: By input, an array `[step, 1, patch]`. Its last axis has length 1 if all patches are alike.
Courses: TypeAlias = dict[Hashable, Array]


@dataclass(frozen=True)
class ParameterInput:
    """The input of a single step that an address sets, and the `steps` at which it does.

    One season of a parameter sets that parameter in some steps. Any other address is itself an
    input, in all steps.
    """

    address: str
    steps: slice


def input_of(snapshot: Snapshot, address: str) -> ParameterInput:
    """Return the input that this address sets. Its steps count from the model's present step."""
    for seasonal_address, seasons in snapshot.spec.parameters.seasons.items():
        if address in seasons:
            first = (seasons.index(address) - snapshot.step) % len(seasons)
            return ParameterInput(seasonal_address, slice(first, None, len(seasons)))
    return ParameterInput(address, slice(None))


@dataclass(frozen=True)
class InputKinds:
    """All that a compiled step knows of its parameters. Their values come with each run."""

    #: The inputs that have a course.
    fed: frozenset[str]
    #: The inputs that have a value for each patch, at least in some step.
    patchwise: frozenset[str]


class ModelSchedule:
    """The courses of a model's own seasons and functions of the step."""

    def __init__(self, snapshot: Snapshot, steps: int | None) -> None:
        """Look up the values of one period, or of all `steps` if they do not repeat."""
        parameters = snapshot.spec.parameters
        self.snapshot = snapshot
        self.addresses = [layer.address for layer in parameters.scheduled]
        #: The inputs that have a value for each patch, whether they are scheduled or not.
        self.patchwise = set(parameters.arrays())
        self._repeats = not parameters.functions_of_the_step
        known_steps = parameters.period if self._repeats else (steps or 0)
        parameters.require_repeatable(snapshot.step, known_steps)
        numbers: dict[str, list[float]] = {}
        #: The model's rules, with formulas that are safe for the values of all these steps.
        self.rules = snapshot.spec.bound_rules
        for step in range(known_steps):
            scheduled = parameters.at(snapshot.step + step)
            if not self._repeats:
                values_of = partial(parameters.extremes_among, scheduled)
                self.rules = [rule.prepared_for(values_of) for rule in self.rules]
            for address, value in scheduled.items():
                if isinstance(value, np.ndarray):
                    self.patchwise.add(address)
                else:
                    numbers.setdefault(address, []).append(value)
        # Only numbers are kept. The values of all patches in all steps might not fit in memory.
        self._tables = {
            address: np.array(values)
            for address, values in numbers.items()
            if address not in self.patchwise
        }

    def course(self, address: str, times: Array) -> Array:
        """Return `[step, 1, patch]`: the values in these steps, counted from the present."""
        if address in self._tables:
            table = self._tables[address]
            return table[times % len(table) if self._repeats else times, None, None]
        spec = self.snapshot.spec
        width = spec.patch_index.size if address in self.patchwise else 1
        course = np.empty((len(times), 1, width))
        for index, time in enumerate(times.tolist()):
            course[index, 0] = np.ravel(spec.parameters.at(self.snapshot.step + time)[address])
        return course


class ParameterCourses:
    """A model's schedule with some changes laid over it."""

    def __init__(self, schedule: ModelSchedule, changes: Changes) -> None:
        self._schedule = schedule
        self._changes = changes
        self._inputs = {address: input_of(schedule.snapshot, address) for address in changes}
        fed = set(schedule.addresses)
        patchwise = set(schedule.patchwise)
        for address, value in changes.items():
            fed.add(self._inputs[address].address)
            if _differs_by_patch(value):
                patchwise.add(self._inputs[address].address)
        self.kinds = InputKinds(frozenset(fed), frozenset(patchwise))
        # A search for a steady state asks for the same steps again and again.
        self._last_steps: range | None = None
        self._last_courses: Courses = {}

    def over(self, first: int, steps: int) -> Courses:
        """Return the course of each fed input over `steps` steps, from the step `first` on."""
        wanted = range(first, first + steps)
        if self.kinds.fed and wanted != self._last_steps:
            self._last_courses = self._courses(first, steps)
            self._last_steps = wanted
        return dict(self._last_courses)

    def _courses(self, first: int, steps: int) -> Courses:
        schedule = self._schedule
        times = np.arange(first, first + steps)
        courses: Courses = {
            address: schedule.course(address, times) for address in schedule.addresses
        }
        for address, value in self._changes.items():
            parameter = self._inputs[address]
            course = _course_of(value, first, steps)
            is_one_season = parameter.address != address
            if is_one_season:
                in_season = times % parameter.steps.step == parameter.steps.start
                course = np.where(in_season[:, None, None], course, courses[parameter.address])
            courses[parameter.address] = course
        patches = schedule.snapshot.spec.patch_index.size
        for address in self.kinds.patchwise & self.kinds.fed:
            if courses[address].shape[2] < patches:
                courses[address] = np.repeat(courses[address], patches, axis=2)
        return courses


def _differs_by_patch(value: float | Array | ByStep) -> bool:
    if isinstance(value, ByStep):
        return value.values[0].size > 1
    return np.size(value) > 1


def _course_of(value: float | Array | ByStep, first: int, steps: int) -> Array:
    """Return `[step, 1, patch]`: a changed value over `steps` steps, from the step `first` on."""
    if isinstance(value, ByStep):
        by_step = np.asarray(value.values, float)
        assert first + steps <= len(by_step), "Machine code would read past the end of the course."
        return by_step.reshape(len(by_step), 1, -1)[first : first + steps]
    return held(np.asarray(value, float).reshape(1, 1, -1), steps)


def held(course: Array, steps: int) -> Array:
    """Repeat the course of one step `steps` times, without a copy."""
    return np.broadcast_to(course, (steps, *course.shape[1:]))
