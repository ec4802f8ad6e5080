"""The derivatives of an objective by all parameters at once, by the discrete adjoint method.

The adjoint is the derivative of the objective by the state. It is carried back from the last step
to the first, and on the way gives the derivative by each parameter (Griewank and Walther 2008).

A steady state x = F(x) has no last step. There the adjoint λ solves λ = Jᵀ λ + g, where J is the
Jacobian of F, and g the derivative of one period's objective by its first state. This is the
implicit function theorem, transposed. If the model conserves totals, F is deflated as in
`dynamics/conservation.py`, and the steady state then depends on the start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecosim.analysis.equilibrium.landscape_search import row_units
from ecosim.analysis.sensitivities.forward import ObjectiveRun
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals, conserved_totals
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.numerics.linear_solvers import GmresSolver

# The relative residual of a steady state's adjoint. It leaves six good digits even where a
# disturbance takes 10,000 periods to fade, and is still well above rounding.
_ADJOINT_TOLERANCE = 1e-10
# An adjoint this many times the direct effect comes from rounding errors in a singular system.
_SINGULAR = 1e13
# A run stands for its steady state once it is within this share of it. Its derivatives lag behind
# by a factor of about the logarithm of that, and so have seven good digits.
_ARRIVED = 1e-9
# These lengths of a run are tried. The last is over the longest that `end_of_run` takes.
_APPROACH_PERIODS = [100 * 2**doublings for doublings in range(12)]


@dataclass(frozen=True)
class ObjectiveGradient:
    """The derivatives of the mean of an objective. They are 0 in patches without habitat.

    All are NaN at a steady state whose adjoint has no solution, as at a bifurcation.
    """

    #: `[step, input]`: by an amount that is added to the input in that step, in all patches.
    by_adding: Array
    #: `[step, input]`: by a factor on the input in that step, in all patches.
    by_scaling: Array
    #: `[parameter, patch]`: by the parameter's value in that patch, in all steps.
    per_patch: Array
    #: `[row, patch]`: by the model's start. A steady state depends only on its conserved totals.
    by_start: Array
    #: For each checkpoint of a run, the most that the objective changes per relative change of its
    #: densities. A steady state has none.
    influences: Array | None = None
    #: For each variable, whether the objective depends on it at any of those checkpoints.
    matters: Array | None = None
    #: The totals that a steady state keeps from the start.
    totals: ConservedTotals | None = None


def differentiate(
    run: ObjectiveRun, *, inputs: Sequence[str] = (), per_patch: Sequence[str] = ()
) -> ObjectiveGradient:
    """Differentiate a run by the `inputs` in each step, and by other parameters in each patch."""
    if run.horizon.is_steady:
        return _differentiate_steady_state(run, inputs, per_patch)
    return _differentiate_run(run, inputs, per_patch)


def differentiate_approach(
    run: ObjectiveRun, *, inputs: Sequence[str] = (), per_patch: Sequence[str] = ()
) -> ObjectiveGradient:
    """Differentiate a steady state through the run that comes to rest there.

    On a continuum, as after an epidemic, the end depends on the whole way to it.
    """
    model_map = run.model_map
    units = row_units(np.maximum(abs(run.start), abs(model_map.start)))
    for periods in _APPROACH_PERIODS:
        state = model_map.run(model_map.start, periods * model_map.period)
        if (abs(state - run.start) <= _ARRIVED * units).all():
            break
    gradient = _differentiate_run(run.from_start(periods), inputs, per_patch)
    by_period = (periods, model_map.period, len(inputs))
    return ObjectiveGradient(
        gradient.by_adding.reshape(by_period).sum(axis=0),
        gradient.by_scaling.reshape(by_period).sum(axis=0),
        gradient.per_patch,
        gradient.by_start,
        totals=run.conserved,
    )


def _differentiate_run(
    run: ObjectiveRun, inputs: Sequence[str], per_patch: Sequence[str]
) -> ObjectiveGradient:
    """Go back through the segments of a run, recomputing the states of each from its checkpoint."""
    model_map = run.model_map
    steps = run.horizon.steps
    by_adding = np.empty((steps, len(inputs)))
    by_scaling = np.empty((steps, len(inputs)))
    by_patch = np.zeros((len(per_patch), run.start.shape[1]))
    adjoint = np.zeros(run.start.shape)
    influences = []
    matters = np.zeros(len(run.start), bool)
    buffer = np.empty((run.horizon.segment_length(run.start), *run.start.shape))
    end = steps
    for first, state in reversed(run.checkpoints.items()):
        frames = model_map.trajectory(state, end - first - 1, first=first, out=buffer)
        segment = model_map.along(frames, first).adjoint(
            adjoint, run.finite_weights[first:end], inputs=inputs, per_patch=per_patch
        )
        adjoint = segment.state
        by_adding[first:end] = segment.by_adding
        by_scaling[first:end] = segment.by_scaling
        with np.errstate(all="ignore"):  # In chaos, derivatives may overflow.
            by_patch += segment.per_patch
            influences.append(np.einsum("rp,rp", abs(adjoint), abs(state)))
        matters |= adjoint.any(axis=1)
        end = first
    return ObjectiveGradient(
        by_adding,
        by_scaling,
        per_patch=np.where(model_map.habitat, by_patch, 0),
        by_start=np.where(model_map.habitat, adjoint, 0),
        influences=np.array(influences[::-1]),
        matters=matters,
    )


def _differentiate_steady_state(
    run: ObjectiveRun, inputs: Sequence[str], per_patch: Sequence[str]
) -> ObjectiveGradient:
    """Go back through one period, from the adjoint that accounts for all the periods after it."""
    model_map = run.model_map
    period = model_map.along(model_map.trajectory(run.start, run.horizon.steps - 1))
    zeros = np.zeros(run.start.shape)
    # The parameters are named in both passes, so that the two share one compiled program.
    one_period = period.adjoint(zeros, run.finite_weights, inputs=inputs, per_patch=per_patch)
    totals = conserved_totals(model_map) if run.conserved is None else run.conserved
    totals = totals.sized_like(run.start)
    habitat = np.broadcast_to(model_map.habitat, run.start.shape)
    is_present = habitat & period.frames.any(axis=0)
    # A parameter can bring in a population that is absent, so its adjoint counts too.
    adjoint = _steady_adjoint(period, totals, one_period.state, habitat, run.size)
    if adjoint is None and (is_present != habitat).any():
        # An absent population may be neutral, or have no finite slope. The derivatives by the
        # parameters that leave it absent exist even so, and the check finds the others.
        adjoint = _steady_adjoint(period, totals, one_period.state, is_present, run.size)
    if adjoint is None:
        return ObjectiveGradient(
            one_period.by_adding + np.nan,
            one_period.by_scaling + np.nan,
            per_patch=np.where(model_map.habitat, one_period.per_patch + np.nan, 0),
            by_start=np.where(habitat, np.nan, 0),
        )
    all_periods = period.adjoint(adjoint, run.finite_weights, inputs=inputs, per_patch=per_patch)
    return ObjectiveGradient(
        all_periods.by_adding,
        all_periods.by_scaling,
        per_patch=np.where(model_map.habitat, all_periods.per_patch, 0),
        by_start=totals.component_transposed(adjoint),
        totals=totals,
    )


def _steady_adjoint(
    period: TangentLinearModel,
    totals: ConservedTotals,
    direct_effect: Array,
    active: Array,
    size: float,
) -> Array | None:
    """Solve λ = Jᵀ λ + g by GMRES among the `active` entries, if that has a solution.

    g is `direct_effect[row, patch]`, and `size` is that of the objective.
    """
    direct_effect = np.where(active, direct_effect, 0)
    if not direct_effect.any():
        return direct_effect
    if not np.isfinite(direct_effect).all():
        return None

    def product(adjoint: Array) -> Array:
        carried_back = period.vjp(adjoint) - totals.component_transposed(adjoint)
        return np.asarray(adjoint - np.where(active, carried_back, 0))

    # An absent population has no size of its own, and borrows the largest.
    state = period.frames[0]
    units = np.where(state.any(axis=1, keepdims=True), row_units(state), abs(state).max() or 1)
    # An objective may rest on densities far under the largest, which then get units of their own.
    least_share = min(size / abs(direct_effect * units).max(), 1)
    units = np.maximum(abs(state), least_share * units)
    # An adjoint is per density, so its unit is the inverse of the state's.
    solution = GmresSolver(product, units=1 / units).solve(direct_effect, _ADJOINT_TOLERANCE)
    amplification = abs(solution.x * units).max() / abs(direct_effect * units).max()
    return solution.x if solution.converged and amplification < _SINGULAR else None
