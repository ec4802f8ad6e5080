"""Carrying out runs, each by the fastest way that its model allows."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecosim import mesa_compat
from ecosim.autonomy import hindrance
from ecosim.ecosystem import Ecosystem
from ecosim.engine.addresses import UnknownKeyError
from ecosim.engine.blueprint import Blueprint
from ecosim.engine.checks import census
from ecosim.engine.ensemble import Ensemble
from ecosim.engine.running import diagnose, runner
from ecosim.engine.tracing import Program, all_traced, array_valued, generation
from ecosim.errors import ConfigurationError, SimulationError
from ecosim.sweeps.building import Builder
from ecosim.sweeps.measures import Statistics, Tally, as_columns

_STRETCH = 1024
Row = dict[str, Any]


@dataclass(frozen=True)
class Run:
    number: int
    point: dict[str, Any]
    seed: int


@dataclass
class Study:
    """A model at step 0 or a builder, and what to do with it. It can be sent to other machines."""

    source: Ecosystem | Builder
    steps: int
    transient: int
    measure: Any
    #: The addresses of a one-patch model's swept numbers, if its runs can go side by side.
    lanes: list[str] | None = None
    #: Whether the last run stayed inside a kernel, where threads work in parallel.
    in_kernel: bool = False

    def __call__(self, runs: Sequence[Run]) -> dict[int, Row]:
        rows = self._side_by_side(runs) if self.lanes is not None else {}
        return {run.number: rows.get(run.number) or self._alone(run) for run in runs}

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def find_lanes(self, points: Sequence[dict[str, Any]]) -> None:
        model = self.source
        if (
            not isinstance(model, Ecosystem)
            or model.landscape.shape
            or not self._needs_no_python(model)
        ):
            return
        if all(isinstance(value, numbers.Real) for point in points for value in point.values()):
            addresses = model._blueprint.addresses
            found = [addresses.matches(key, "sweep") for key in points[0]]
            if all(
                len(each) == 1 and not addresses.entries[each[0]].field.convert for each in found
            ):
                self.lanes = [each[0] for each in found]

    def build(self, run: Run) -> Ecosystem:
        if isinstance(self.source, Builder):
            return self.source(run.point, run.seed)
        return self.source.with_parameters(run.point, rng=run.seed)

    def _needs_no_python(self, model: Ecosystem) -> bool:
        plain = isinstance(self.measure, Statistics) and not model._options["reporters"]
        return plain and hindrance(model) is None

    def _alone(self, run: Run) -> Row:
        try:
            if isinstance(self.source, Ecosystem) and self._source_is_plain:
                blueprint = self.source._blueprint.changed(run.point, "sweep")
                same = blueprint.variables == self.source._blueprint.variables
                if same and not blueprint.parameters.varying:
                    return _ok(self._without_a_model(self.source, blueprint))
            model = self.build(run)
            if self._needs_no_python(model):
                return _ok(self._without_a_model(model, model._blueprint))
            self.in_kernel = False
            return _ok(self._through_mesa(model))
        except UnknownKeyError:
            raise
        except Exception as error:
            return _failed(error)

    @cached_property
    def _source_is_plain(self) -> bool:
        return isinstance(self.source, Ecosystem) and self._needs_no_python(self.source)

    @cached_property
    def _programs(self) -> dict[Any, Program]:
        return {}

    def _program(self, model: Ecosystem, blueprint: Blueprint) -> Program:
        """Traced once for all runs that differ only in numbers, and so share their obstacles."""
        if blueprint.obstacles is not model._blueprint.obstacles or model is not self.source:
            return generation(blueprint)
        spatial = array_valued(blueprint.parameters.typical)
        if spatial not in self._programs:
            self._programs[spatial] = generation(blueprint)
        return self._programs[spatial]

    def _without_a_model(self, model: Ecosystem, blueprint: Blueprint) -> Row:
        engine, state = model._options["engine"], model._state.now.copy()
        self.in_kernel = engine != "numpy" and all_traced(blueprint)
        plots = [refuge._positions for refuge in blueprint.refuges]
        program = self._program(model, blueprint)
        advance = runner(
            program, blueprint.landscape._layout, engine, plots=plots, threads=1
        ).advance
        tally = Tally(np.array(census(blueprint, state, 0)))
        for first, length in self._stretches():
            history = np.empty((length, len(blueprint.columns)))
            if (done := advance(state, blueprint.parameters.typical, length, history)) < length:
                raise diagnose(blueprint, state, first + done)
            tally.add(history, counts=first >= self.transient)
        return self.measure.label(blueprint.columns, tally.count, tally.found)

    def _through_mesa(self, model: Ecosystem) -> Row:
        if not isinstance(self.measure, Statistics):
            model.run(self.steps)
            return as_columns(self.measure(model))
        start = model.series.select_dtypes(["number", "bool"])
        columns = [model._collector.model_vars[name] for name in start]
        tally = Tally(start.to_numpy(float)[-1])
        # Agents and reporters may read the series, so theirs is kept whole.
        private = not (model._custom_logic() or model._options["reporters"])
        for first, length in self._stretches():
            done = 0
            while done < length and model.running:
                model.step()
                done += 1
            rows = np.array([column[len(column) - done :] for column in columns], float).T
            tally.add(rows, counts=first >= self.transient)
            if private:
                mesa_compat.forget_rows(model._collector)
        return self.measure.label(list(start), tally.count, tally.found)

    def _stretches(self) -> Iterator[tuple[int, int]]:
        for start, end in ((0, self.transient), (self.transient, self.steps)):
            for first in range(start, end, _STRETCH):
                yield first, min(_STRETCH, end - first)

    @cached_property
    def _ensemble(self) -> Ensemble:
        assert isinstance(self.source, Ecosystem) and self.lanes is not None
        blueprint, engine = self.source._blueprint, self.source._options["engine"]
        return Ensemble(blueprint, self.lanes, engine, statistics=self.measure.names != ["final"])

    def _side_by_side(self, runs: Sequence[Run]) -> dict[int, Row]:
        """The rows of the runs whose values are allowed."""
        assert isinstance(self.source, Ecosystem) and self.lanes is not None
        blueprint, self.in_kernel = self.source._blueprint, True
        table = np.array([list(run.point.values()) for run in runs], float).T
        values = dict(zip(self.lanes, table, strict=True))
        allowed = np.ones(len(runs), bool)
        for address, column in values.items():
            allowed &= blueprint.addresses.entries[address].field.allowed.holds(column)
        length = self.steps - self.transient
        outcome = self._ensemble.run(self.source._state.now[:, 0], values, self.transient, length)
        found = outcome.statistics | {"final": outcome.states[-1]}
        measured = self.measure.label(blueprint.names, length, found)
        rows = {}
        for index in np.flatnonzero(allowed).tolist():
            lane = index if values else 0
            row = _ok({name: column[lane] for name, column in measured.items()})
            if (step := int(outcome.good_steps[lane])) < self.steps:
                own = {address: column[lane] for address, column in values.items()}
                try:
                    raise self._ensemble.failure(own, outcome.states[-1, :, lane], step)
                except Exception as error:
                    row = _failed(error)
            rows[runs[index].number] = row
        return rows


def _ok(measured: Row) -> Row:
    return {"measured": measured, "status": "ok", "message": ""}


def _failed(error: Exception) -> Row:
    status, message = "error", f"{type(error).__name__}: {error}"
    if isinstance(error, SimulationError | ConfigurationError):
        status, message = getattr(error, "kind", "parameter"), str(error)
    return {
        "measured": {},
        "status": "invalid" if status == "parameter" else status,
        "message": message,
    }
