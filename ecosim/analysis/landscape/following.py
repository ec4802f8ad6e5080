"""Following a landscape's steady state along a parameter."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ecosim.analysis.common.applicability import refuse_whole_seasons
from ecosim.analysis.common.tables import require_free_names
from ecosim.analysis.landscape.newton import Solver, units_of
from ecosim.analysis.landscape.steady import SteadyState, differentiable, judged
from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.values import Array, Range, as_interval
from ecosim.model.ecosystem import Ecosystem
from ecosim.stepper.dynamics import Dynamics

# The longest and the shortest step, as shares of the range.
_LONGEST, _SHORTEST = 1 / 40, 1e-7
# A population may change by this share of its largest size in one step along a branch.
_SMOOTH = 0.15
_MOST_EVENTS = 20
_OWN = ("branch", "period", "visit", "value", "stable", "spectral_radius", "bifurcation")


@dataclass(frozen=True)
class _Point:
    value: float
    state: Array
    verdict: SteadyState

    @property
    def grows(self) -> bool:
        return self.verdict.spectral_radius > 1 + max(1e-9, 2 * self.verdict.error)

    @property
    def kind(self) -> tuple[Any, ...]:
        return self.grows, *map(np.any, self.state)


class Follower:
    """Each `row` is a point of a branch. Only the leading eigenvalue is watched."""

    def __init__(self, model: Ecosystem, parameter: str, limits: Any, who: str) -> None:
        self._model = now = differentiable(model, who)
        blueprint = now.blueprint
        require_free_names(who, blueprint.columns, [*_OWN, "kind"])
        self._address = address = blueprint.addresses.resolve(parameter, who)
        refuse_whole_seasons(blueprint, address, who)
        entry = blueprint.addresses.entries[address]
        if entry.start_of or not isinstance(entry.value, float):
            raise ConfigurationError(f'{who}: "{parameter}" must be one number in this model.')
        allowed = Range(0, positive=True) if entry.field.convert else entry.field.allowed
        self._low, self._high = as_interval(f'The range of "{address}"', limits, allowed)
        self._first = float(np.clip(entry.value, self._low, self._high))
        # A setting, such as a kernel's distance, needs a new program for each value.
        self._shared = None if entry.field.convert else Dynamics(now, varied=[address], passes=100)

    def table(self) -> pd.DataFrame:
        first = self._point(self._first, self._model.state, search=True)
        if first is None:
            raise SimulationError(
                f'No steady state was found with "{self._address}" at {self._first:g}.',
                kind="convergence",
            )
        first = self._settled(first)
        rows = [*reversed(self._walk(first, self._low)), *self._walk(first, self._high)[1:]]
        table = pd.DataFrame(
            {"branch": branch, "period": 1, "visit": 0, "value": point.value}
            | point.verdict.totals.to_dict()
            | {"stable": None if event else point.verdict.stable}
            | {"spectral_radius": point.verdict.spectral_radius, "bifurcation": event}
            for branch, point, event in rows
        )
        for note in dict.fromkeys(note for _, point, _ in rows for note in point.verdict.notes):
            warnings.warn(note, stacklevel=3)
        return table.assign(branch=pd.factorize(table["branch"])[0]).astype({"stable": "boolean"})

    def _walk(self, here: _Point, end: float) -> list[tuple[int, _Point, str]]:
        sign, width = int(np.sign(end - here.value)), self._high - self._low
        rows, branch, step, events = [(0, here, "")], 0, _LONGEST, 0
        sizes, state, barrier = abs(here.state).sum(axis=1), here.state, end
        while here.value != end and events < _MOST_EVENTS:
            # Once a step has failed, the way to its end is halved again and again.
            room = abs(barrier - here.value)
            stride = min(
                step * width, room if barrier == end or room < _SHORTEST * width else room / 2
            )
            value = barrier if stride == room else here.value + sign * stride
            there = self._point(value, state)
            smooth = there and (abs(there.state - state).sum(axis=1) <= _SMOOTH * sizes).all()
            if there and smooth and there.kind == here.kind:
                barrier = end if value == barrier else barrier
                step = min(2 * step, _LONGEST)
            elif stride > _SHORTEST * width:
                barrier, step = value, stride / width / 2
                continue
            else:
                event, events, barrier, step = (
                    _event(here, there, bool(smooth)),
                    events + 1,
                    end,
                    _LONGEST,
                )
                rows[-1] = branch, here, event
                if event in ("fold", "transcritical", "pitchfork") and (here.state.any() or there):
                    ahead = float(
                        np.clip(value + sign * width * _LONGEST / 8, self._low, self._high)
                    )
                    there = self._point(ahead, state, search=True)
                    if there is None:
                        warnings.warn(
                            f"No steady state was found beyond {value:.6g}.", stacklevel=4
                        )
                        break
                    there, branch = self._settled(there), branch + sign
                    rows += [(branch, here, "")] * (event != "fold")
                    sizes = np.maximum(sizes, 8 * abs(there.state - state).sum(axis=1))
                assert there is not None
            here, state = there, there.state
            sizes = np.maximum(sizes, abs(state).sum(axis=1))
            rows.append((branch, here, ""))
        return rows

    def _settled(self, point: _Point) -> _Point:
        """If a disturbance grows steadily from this state, the steady state that it leads to."""
        leading, names = point.verdict.eigenvalues[0], self._model.blueprint.variables
        if not point.grows or leading.imag or leading.real < 0:
            return point
        shape = np.array([point.verdict.shape(name).ravel() for name in names])
        start = self._model.state.reshape(point.state.shape)
        if not start[abs(shape).max(axis=1).argmax()].any():
            return point  # The user has left this population out.
        size = units_of(np.where(point.state.any(axis=1, keepdims=True), point.state, start)).min()
        moved = point.state + np.where(point.state == 0, abs(shape), shape) * 0.05 * size
        moved = np.where(point.state >= 0, np.maximum(moved, point.state / 2), moved)
        for search in (False, True):
            found = self._point(point.value, moved, search=search)
            if found and found.verdict.spectral_radius < point.verdict.spectral_radius - 1e-9:
                return found
        return point

    def _point(self, value: float, start: Array, *, search: bool = False) -> _Point | None:
        now = self._model
        if dynamics := self._shared:
            dynamics.given = {self._address: np.full((1, 1, 1), value)}
        else:
            dynamics = Dynamics(
                replace(now, blueprint=now.blueprint.changed({self._address: value}))
            )
        solver, start = Solver(dynamics), start.reshape(dynamics.start.shape)
        try:
            state = solver.search(start) if search else solver.newton(start, per_capita=True)
        except SimulationError:
            return None
        return None if state is None else _Point(value, state, judged(dynamics, state))


def _event(here: _Point, there: _Point | None, smooth: bool) -> str:
    if there is None or not smooth:
        return "fold"
    leading = max(here, there, key=lambda each: each.verdict.spectral_radius).verdict.eigenvalues[0]
    if here.kind[1:] != there.kind[1:]:
        return "transcritical"
    if abs(abs(leading) - 1) > 1e-3:
        return "border_collision"
    if abs(leading.imag) > 1e-6:
        return "neimark_sacker"
    return "flip" if leading.real < 0 else "pitchfork" if all(here.kind[1:]) else "transcritical"
