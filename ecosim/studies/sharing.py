"""What the runs of a study have in common through users' functions and rules.

Copies of a model call the same functions. That is fast where these give the same in every run, and
misleading where one run uses up what the next should have had.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from functools import partial
from zlib import crc32

import numpy as np

from ecosim.basics.errors import warn
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.repetition import RepeatedRuns
from ecosim.compiler.spec.call_history import warn_of_carry_over
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.compiler.traceability import checksum_of_calls, has_random_rule, traceability
from ecosim.model.access import snapshot_of, spec_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

#: The remedy for all that copies of one model share.
USE_A_BUILDER = "Or give a function that builds the model."
_RESET_IN_A_BUILDER = "Or give a function that builds the model and sets the counter back."

# A counter shows early, and a study of a few long runs should not pay for three more of them.
_STEPS_FOR_COUNTERS = 200
# A comparison costs two more runs. So of the runs that begin with what others have left, this many
# are all compared, and after them one in `_COMPARISON_INTERVAL`, which adds an eighth to the time.
_FIRST_COMPARISONS = 8
_COMPARISON_INTERVAL = 16
# Mesa gives each model these attributes, which change as it runs. All else is on the class.
_MESAS_ATTRIBUTES = ("steps", "time", "running", "rng", "random")


def can_share_values(start: Snapshot, steps: int) -> bool:
    """Whether one call of each function of the step can serve many runs of this many steps."""
    parameters = start.spec.parameters
    # A rare draw from a source without a state could escape any trial.
    if parameters.functions and CapturedVariables(parameters.functions).may_draw:
        return False
    return parameters.repeats_over(start.step, steps)


def needs_own_model(model: Ecosystem, steps: int) -> bool:
    """Whether a function of the step reads or keeps something in the model that a run changes.

    Each run then needs a copy of the Mesa model, which its functions read in the original's place.
    """
    spec = spec_of(model)
    functions = spec.parameters.functions
    inventory = CapturedVariables(functions).inventory
    members = [name for name in (*dir(Ecosystem), *_MESAS_ATTRIBUTES) if not name.startswith("__")]
    reads_run = inventory.has_objects and not inventory.mentioned.isdisjoint(members)
    if not reads_run and spec.parameters.repeats_over(model.steps, min(steps, _STEPS_FOR_COUNTERS)):
        return False
    copied = spec_of(copy.deepcopy(model)).parameters.functions
    return any(new is not old for new, old in zip(copied, functions, strict=True))


def warn_of_shared_state(model: Ecosystem, steps: int, advice: str) -> None:
    """Warn if a run of a copy of this model would go on counting where the last one stopped.

    This comes before the runs, because those in other processes have no common history.
    """
    start = snapshot_of(model)
    steps = min(steps, _STEPS_FOR_COUNTERS)
    _notice_late_state(start, steps)
    culprit = _function_that_carries_over(model, steps) or _rule_that_carries_over(start, steps)
    if culprit:
        warn_of_carry_over(culprit, advice)
        for history in start.spec.parameters.histories.values():
            history.is_settled = True


class LeftoverCheck:
    """Checks that what earlier runs have left in rules' outside variables does not change a run.

    A log or a tally changes nothing. Nor does a counter that the models' `builder` sets back.
    """

    def __init__(self, steps: int, builder: object = None) -> None:
        self._steps = steps
        self._builder = builder
        self._runs_with_leftovers = 0
        self._is_settled = False
        self._has_model = False
        # The variables of the rules before the last run, and with the builder's before the first.
        self._before_run = self._at_first = CapturedVariables([])

    def note_model(self, model: Ecosystem) -> None:
        """Note a model that is about to run. What a builder has changed for it is no leftover."""
        if self._is_settled or self._runs_with_leftovers:
            return
        if self._has_model:
            self._before_run = self._before_run.refreshed()
            return
        self._has_model = True
        conventions = [rule.convention for rule in spec_of(model).bound_rules]
        code = [root for convention in conventions for root in convention.captured.roots]
        self._before_run = rules = CapturedVariables(code)
        has_warned = any(convention.carries_over for convention in conventions)
        self._is_settled = has_warned or rules.may_draw or not rules.inventory.has_data
        if not self._is_settled:
            self._at_first = CapturedVariables([*code, self._builder])

    def check(self, build: Callable[[], Ecosystem]) -> None:
        """Warn once if the next run, of the model from `build`, would go otherwise as the first."""
        watches = self._before_run.inventory.watches
        if self._is_settled or not any(watch.has_changed() for watch in watches):
            return
        self._runs_with_leftovers += 1
        count = self._runs_with_leftovers
        if count > _FIRST_COMPARISONS and count % _COMPARISON_INTERVAL:
            return
        if self._at_first.has_iterator:  # A trial would use up the builder's values.
            return
        as_first = self._outcome(build, as_first_run=True)
        if as_first != self._outcome(build, as_first_run=False):
            self._is_settled = True
            # A builder may also give another model each time by chance.
            if as_first == self._outcome(build, as_first_run=True):
                warn_of_carry_over("A rule of your own", _RESET_IN_A_BUILDER)

    def _outcome(self, build: Callable[[], Ecosystem], *, as_first_run: bool) -> int | None:
        """Return the checksum of a trial run, or None if its model cannot be built."""
        with warnings.catch_warnings(action="ignore"), self._at_first.trial():
            if as_first_run:
                self._at_first.restore()
            try:
                start = snapshot_of(build())
            except Exception:  # The run itself will report this.
                return None
            if start.custom_logic or not start.spec.parameters.repeatable:
                # Its agents or functions may do what cannot be undone, so only its rules are tried.
                return checksum_of_calls(start.spec, self._steps)
            return _checksum_of_run(start, self._steps)


def warn_of_shared_chance(model: Ecosystem, steps: int, advice: str) -> None:
    """Warn if all copies of this model have something in common that looks like chance."""
    start = snapshot_of(model)
    if start.custom_logic and start.step == 0 and model._has_drawn():
        warn(
            "All replicates share the random draws of the model's setup, such as agents' places. "
            + advice,
            code="replicates_share_setup",
        )
    if not start.custom_logic and start.spec.parameters.functions and are_all_alike(start, steps):
        warn(
            "All replicates share the same weather, because a function of the step has the same "
            "values in each. For different weather in each, use EnvironmentalNoise, with "
            f"autocorrelation= if you need it. {advice}",
            code="replicates_share_weather",
        )


def are_all_alike(start: Snapshot, steps: int) -> bool:
    """Whether the rules and parameters do the same in every run of this many steps."""
    spec = start.spec
    if spec.noisy or has_random_rule(spec) or not can_share_values(start, steps):
        return False
    # A trace has no branches in which a draw could hide. Other rules must be seen at work.
    called = [rule for rule in spec.bound_rules if traceability(spec, rule).why_untraceable]
    return not called or _runs_of_rules(start, steps).are_alike()


def _function_that_carries_over(model: Ecosystem, steps: int) -> str | None:
    """The words for the first function of the step by which one run changes the next."""
    parameters = spec_of(model).parameters
    if parameters.repeats_over(model.steps, steps):
        return None
    copies = spec_of(copy.deepcopy(model)).parameters.scheduled
    for original, copied in zip(parameters.scheduled, copies, strict=True):
        runs = RepeatedRuns.of_functions([copied.given], range(model.steps, model.steps + steps))
        if original.is_users_function and runs.carry_over([original.given]):
            return f'The function of the step for "{original.address}"'
    return None


def _notice_late_state(start: Snapshot, steps: int) -> None:
    """Mark the rules that change a variable only later in a run, such as the years of a ban.

    Their runs must not go side by side. A trace has no such branch, so only other rules are tried.
    """
    spec = start.spec
    suspects = [
        rule.convention.captured
        for rule in spec.bound_rules
        if rule.convention.captured.inventory.has_data
        and not rule.convention.stateful
        and traceability(spec, rule).why_untraceable
    ]
    # A model with agents or other logic of its own cannot be run by its rules alone.
    if not suspects or start.custom_logic:
        return
    everything = CapturedVariables(_users_code(start))
    if everything.has_iterator:
        return
    runs = _trial_run(start)
    with warnings.catch_warnings(action="ignore"), everything.trial():
        stepper = Stepper(spec.as_replicate(None), "numpy")
        at_start = [captured.refreshed() for captured in suspects]
        # A counter may be back at its start in the end, so each step is looked at.
        for _ in range(steps):
            stepper.advance(runs, 1)
            for captured, before in zip(suspects, at_start, strict=True):
                captured.keeps_state = captured.keeps_state or before.have_changed()


def _rule_that_carries_over(start: Snapshot, steps: int) -> str | None:
    """The words for the first rule by which one run changes the next."""
    for rule in start.spec.bound_rules:
        if rule.convention.stateful or rule.convention.captured.has_iterator:
            if _runs_of_rules(start, steps).carry_over(rule.convention.captured.roots):
                rule.convention.carries_over = True
                return f'The rule "{rule.name}"'
    return None


def _runs_of_rules(start: Snapshot, steps: int) -> RepeatedRuns:
    return RepeatedRuns(_users_code(start), partial(_checksum_of_run, start, steps), steps)


def _users_code(start: Snapshot) -> list[object]:
    """The classes of users' rules, what they have stored, and the functions of the step."""
    roots = [root for rule in start.spec.bound_rules for root in rule.convention.captured.roots]
    return [*roots, *start.spec.parameters.functions]


def _trial_run(start: Snapshot) -> Runs:
    """A run of the rules alone, which has the same seed each time."""
    return Runs.copies(start.state, step=start.step, generators=[np.random.default_rng(0)])


def _checksum_of_run(start: Snapshot, steps: int) -> int:
    """A checksum of all states in a trial run of this many steps."""
    runs = _trial_run(start)
    checksum = 0
    # The study's own runs will give these warnings.
    with warnings.catch_warnings(action="ignore"):
        stepper = Stepper(start.spec.as_replicate(None), "numpy")
        for _ in range(steps):
            stepper.advance(runs, 1)
            checksum = crc32(runs.last_states().tobytes(), checksum)
    return checksum
