"""A model of rate equations as the flow that they define, apart from how the model steps them.

With lags, seasons or other rules there is no flow in the model's variables. Analyses then take the
model's steps, and `finer_steps.py` tells how far those stand for the equations.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.flows import STEP_SIZE, flow, runge_kutta
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.courses import Changes
from ecosim.dynamics.model_map import ModelMap
from ecosim.parts.rules.rate_rule import RateRule

# Rates are 0 if they would change a density by less than this share in a step. Searches stop far
# below it, and at a false equilibrium the stages that cancel are of the size of the density.
_AT_REST = 1e-4
#: A variable near 0 is measured against this share of the largest, for the sake of rounding.
LEAST_SIZE = 1e-9


def is_flow(spec: ModelSpec) -> bool:
    """Tell whether a model is a system of ordinary differential equations that ignores the time."""
    return _has_only_rates(spec) and not spec.lags and not spec.parameters.seasons


class Flow(ModelMap):
    """The rate equations dx/dt = F(x) of a model of one patch."""

    is_flow = True

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot, program=flow(snapshot.spec))
        #: The time that one step of the model covers.
        self.step_size = step_size_of(snapshot.spec)
        # This is built when it is first needed, and flows with other values share it.
        self._runge_kutta_map = cache(partial(_runge_kutta_map, snapshot))

    def residual(self, state: Array) -> Array:
        """Return the rates of change, which are zero at an equilibrium."""
        return self(state)

    def integrated(self, time: float) -> ModelMap:
        """Return the map of one classical Runge-Kutta step that covers this time."""
        return self._runge_kutta_map().with_values({**self.changes, STEP_SIZE: time})


def _runge_kutta_map(snapshot: Snapshot) -> ModelMap:
    return ModelMap(snapshot, program=runge_kutta(snapshot.spec))


# Rate equations that are no flow


def is_delay_equation(spec: ModelSpec) -> bool:
    """Tell whether a model is rate equations alone, with lags and without seasons."""
    return _has_only_rates(spec) and bool(spec.lags) and not spec.parameters.seasons


def step_size_of(spec: ModelSpec) -> float:
    """Return the time that one step of a model of rate equations covers."""
    return spec.parameters.in_first_patch[f"{_rate_rules(spec)[0].name}.step_size"]


def solves_rate_equations(
    snapshot: Snapshot, states: Array, values: Changes | None = None
) -> Array:
    """Tell which fixed points `[row, point]` of a delay equation's step are its equilibria.

    A Runge-Kutta step also returns states at which its stages cancel, though the rates are not 0.
    For any other model, all points count. So they do for several rules, which take turns, and
    therefore balance a little away from where their rates do.
    """
    spec = snapshot.spec
    if not is_delay_equation(spec) or len(_rate_rules(spec)) > 1:
        return np.ones(states.shape[1:], bool)
    rates = Flow(snapshot).with_values(values or {})
    step_size = np.asarray(rates.values[f"{_rate_rules(spec)[0].name}.step_size"])
    change = abs(rates(states)) * step_size
    sizes = np.maximum(abs(states), abs(states).max(axis=0) * LEAST_SIZE)
    return np.asarray((change <= _AT_REST * sizes).all(axis=0))


def _rate_rules(spec: ModelSpec) -> list[BoundRule]:
    return [bound for bound in spec.non_movement_rules if isinstance(bound.rule, RateRule)]


def _has_only_rates(spec: ModelSpec) -> bool:
    return 0 < len(_rate_rules(spec)) == len(spec.non_movement_rules)
