"""Whether a fall to the threshold is the loss of a population, as further runs show.

It is not if the population has yet to arrive, comes back from another stage, is a trait, or has
only underflowed. The time stays as it is defined, and there is a warning.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ecosim.basics.errors import SimulationError, warn
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.dynamics.finer_steps import has_numerical_steps, warn_of_coarse_start
from ecosim.model.access import snapshot_of, spec_of, state_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.rules.management import Release
from ecosim.studies.first_loss import FirstLoss, first_loss

# A total under this means nothing in any unit, and is on its way to underflow.
_VANISHING = 1e-100
# An empty population is watched for this many steps more than its seasons, lags and stages take.
# That outlasts most spells of bad years, and costs little beside a run.
_STEPS_TO_RETURN = 10
# Chance can prevent a return, so this many of the replicates that were lost first are watched.
_WATCHED_REPLICATES = 5


def check_persistence_time(model: Ecosystem, loss: FirstLoss, time: float) -> None:
    """Run copies of the model again, and warn if nothing is lost for good at this time."""
    spec = spec_of(model)
    if _keeps_state(spec):
        return
    _warn_if_it_underflowed(model, loss, time, "persistence_time")
    _warn_if_a_trait_decides(spec, loss, time, partial(first_loss, model), "persistence_time")
    if time == 0:
        _warn_if_it_arrives(copy.deepcopy(model), loss, "persistence_time")
    elif time < math.inf and _may_be_a_stage(spec, loss):
        _warn_if_it_returns(copy.deepcopy(model), loss, int(time), "persistence_time")


def check_replicates(
    spec: ModelSpec,
    loss: FirstLoss,
    times: Array,
    times_of: Callable[[FirstLoss], Array],
    replicate: Callable[[int], Ecosystem],
) -> None:
    """Run the replicates that were lost first again, and warn if they are not lost for good.

    `times_of` runs all of them for another kind of loss, and `replicate` builds one by its number.
    """
    if _keeps_state(spec):
        return
    _warn_if_a_trait_decides(spec, loss, times, times_of, "quasi_extinction")
    if not np.any(times):
        _warn_if_it_arrives(replicate(0), loss, "quasi_extinction")
    else:
        check_lost_replicates(spec, loss, times, replicate, "quasi_extinction")


def check_lost_replicates(
    spec: ModelSpec,
    loss: FirstLoss,
    times: Array,
    replicate: Callable[[int], Ecosystem],
    caller: str,
) -> None:
    """Warn if one of the replicates that were lost first is only empty for a while, or tiny."""
    if _keeps_state(spec):
        return
    lost = [run for run in np.argsort(times, kind="stable") if 0 < times[run] < math.inf]
    if lost and not loss.threshold:
        _warn_if_it_underflowed(replicate(lost[0]), loss, int(times[lost[0]]), caller)
    if not _may_be_a_stage(spec, loss):
        return
    for run in lost[:_WATCHED_REPLICATES]:
        if _warn_if_it_returns(replicate(run), loss, int(times[run]), caller):
            return


def check_run_steps(
    model: Ecosystem, loss: FirstLoss, replicate: Callable[[], Ecosystem], caller: str
) -> None:
    """Warn if a step of rate equations is coarse now, or at step 1, 2, 4 and so on of a run."""
    spec = spec_of(model)
    is_coarse = warn_of_coarse_start(snapshot_of(model), caller)
    if is_coarse or not has_numerical_steps(spec) or _keeps_state(spec):
        return
    run = replicate()
    done = 0
    while not is_coarse and 2 * done < loss.steps:
        stretch = replace(loss, steps=max(done, 1))
        with warnings.catch_warnings(action="ignore"):  # The answer does not rest on this run.
            try:
                if stretch.time_in(run) < math.inf:
                    return
            except SimulationError:  # The runs for the answer report their own failures.
                return
        done += stretch.steps
        is_coarse = warn_of_coarse_start(snapshot_of(run), f"{caller}, at step {done}")


def _keeps_state(spec: ModelSpec) -> bool:
    """Tell whether a further run, as a check, would use up a user's iterator or counter."""
    captured = [rule.convention.captured for rule in spec.bound_rules]
    has_state = any(variables.keeps_state or variables.has_iterator for variables in captured)
    return has_state or not spec.parameters.repeatable


def _warn_if_a_trait_decides(
    spec: ModelSpec,
    loss: FirstLoss,
    times: ArrayLike,
    times_of: Callable[[FirstLoss], ArrayLike],
    caller: str,
) -> None:
    """Warn if the `times` would differ without the variables that may be negative."""
    signed = [rows for rows in loss.groups if spec.populations[rows[0]].negative == "allow"]
    others = [rows for rows in loss.groups if rows not in signed]
    # A loss at the start has had its warning.
    if not (signed and others and np.any(times) and np.isfinite(times).any()):
        return
    with warnings.catch_warnings(action="ignore"):  # The answer does not rest on these runs.
        try:
            if np.array_equal(times, times_of(replace(loss, groups=others))):
                return
        except SimulationError:  # The runs went on beyond the loss, so that was a signed one.
            pass
    names = " or ".join(f'"{spec.names[rows[0]]}"' for rows in signed)
    warn(
        f"{caller}: the fall of {names} to the threshold counts as a loss, although it may be "
        "negative, as a trait may. Name the population to watch.",
        code="trait_counted",
    )


def _may_be_a_stage(spec: ModelSpec, loss: FirstLoss) -> bool:
    """Tell whether a group that counts as lost could live on in a lag or another population."""
    return len(spec.variables) > len(loss.groups[0])


def _warn_if_it_arrives(replicate: Ecosystem, loss: FirstLoss, caller: str) -> None:
    """Warn if all groups are lost at step 0 only because they have yet to be released or grow."""

    def has_arrived(model: Ecosystem) -> bool:
        return any(state_of(model)[rows].sum() > loss.threshold for rows in loss.groups)

    if has_arrived(replicate):  # Some groups are there, and the others have had their warning.
        return
    start = replicate.steps
    with warnings.catch_warnings(action="ignore"):  # The answer does not rest on this run.
        try:
            replicate.run(loss.steps, until=has_arrived)
        except SimulationError:  # A rule may be undefined without the population.
            return
    if has_arrived(replicate):
        warn(
            f"{caller}: the population starts at or under the threshold, so it is lost at step 0, "
            f"although it is above that at step {replicate.steps - start}. To count from then, "
            "run the model that far first, or use es.ensemble and since=.",
            code="starts_extinct",
        )


def _warn_if_it_returns(replicate: Ecosystem, loss: FirstLoss, time: int, caller: str) -> bool:
    """Run the replicate past its loss, and return whether an empty group came back by itself.

    A recovery from a low density is no such case, since a threshold is meant to count it as a loss.
    """
    spec = spec_of(replicate)
    released = {
        name for rule in spec.rules if isinstance(rule, Release) for name in rule.populations
    }
    groups = [rows for rows in loss.groups if released.isdisjoint(spec.names[row] for row in rows)]
    wait = _STEPS_TO_RETURN + (spec.parameters.period or 1) * len(spec.variables)

    def returned(model: Ecosystem) -> list[str]:
        return [spec.names[rows[0]] for rows in empty if state_of(model)[rows].sum() > 0]

    with warnings.catch_warnings(action="ignore"):  # Those of the run itself have been given.
        try:
            replicate.run(time)
            empty = [rows for rows in groups if not state_of(replicate)[rows].any()]
            replicate.run(wait if empty else 0, until=returned)
        except SimulationError:  # A rule may be undefined without the population.
            return False
    names = returned(replicate)
    if names:
        warn(
            f'{caller}: "{names[0]}" counts as lost at step {time}, but it is only empty for a '
            "while, and comes back. If it is a stage, list all stages of its species. If it lives "
            "on in a lag, make its year classes populations, and list those.",
            code="loss_not_lasting",
        )
    return bool(names)


def _warn_if_it_underflowed(model: Ecosystem, loss: FirstLoss, time: float, caller: str) -> None:
    """Warn if a density only reached 0 because it became too small for a float."""
    spec = snapshot_of(model).spec
    has_thresholds = all(population.extinction_threshold for population in spec.populations)
    if loss.threshold or has_thresholds or not 1 < time < math.inf:
        return
    before = replace(loss, steps=int(time) - 1)
    with warnings.catch_warnings(action="ignore"):  # Those of the run itself have been given.
        is_tiny = first_loss(model, replace(before, threshold=_VANISHING)) < time
        # It may have been empty in steps that do not count, as before a reintroduction.
        has_underflowed = is_tiny and first_loss(model, before) == math.inf
    if has_underflowed:
        warn(
            f"{caller}: a density only reaches 0 at step {time} because it becomes too "
            "small for the computer to represent. Give a threshold, such as one individual.",
            code="lost_to_underflow",
        )
