"""Noticing in its real calls that a rule changes a variable outside itself.

Trial calls stay near the model's start, and a counter or a flag may be set only far from it. Until
then no harm is done: runs can go side by side, and other rules can hold the variable in their
traces. From the first change on, both are wrong.
"""

from __future__ import annotations

from collections.abc import Callable

from ecosim.basics.errors import warn
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.watches import holds_little_data
from ecosim.compiler.calls import RunContext
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.traceability import responses


class LateStateError(Exception):
    """A step was abandoned at a rule's first change of a variable, and that change was undone."""


def call_and_watch(
    spec: ModelSpec,
    rule: BoundRule,
    run_context: RunContext,
    runs: int,
    call: Callable[[int], None],
) -> None:
    """Make the `call` of the rule for each run, and act on the first change that it makes."""
    convention = rule.convention
    before = convention.captured.refreshed()
    # One run may undo what another has done, so what is quick to look at gets a look after each.
    quick_checks = [
        watch.has_changed
        for watch in before.inventory.watches
        if holds_little_data(watch, run_context.patches)
    ]

    def watched_call(run: int) -> None:
        call(run)
        for has_changed in quick_checks:
            if has_changed():
                raise _FirstChange(run)

    try:
        run_context.for_each_run(runs, watched_call)
    except _FirstChange as change:
        _act_on_change(spec, rule, before, run_context, runs)
        run_context.for_each_run(runs, call, first=change.args[0] + 1)
    else:
        if any(watch.has_changed() for watch in before.inventory.watches):
            _act_on_change(spec, rule, before, run_context, runs)


class _FirstChange(BaseException):
    """Leaves the loop over the runs, which takes an `Exception` for the failure of one run."""


def _act_on_change(
    spec: ModelSpec,
    writer: BoundRule,
    before: CapturedVariables,
    run_context: RunContext,
    runs: int,
) -> None:
    """Note who reads what the `writer` has changed. Then start again, or else warn if need be."""
    writer.convention.captured.keeps_state = True
    writer.convention.may_keep_state_later = False
    after = before.refreshed()
    before.restore()
    earlier = [
        (rule, rule.convention.captured.refreshed(), responses(rule))
        for rule in spec.bound_rules
        if rule.convention.captured.inventory.has_data and rule.convention.can_be_tried
    ]
    after.restore()

    has_other_reader = False
    changes_results = False
    for rule, captured, earlier_responses in earlier:
        if not captured.have_changed():
            continue
        if rule is not writer:
            has_other_reader = True
            rule.convention.reads_late_state = True
        if not captured.may_draw and responses(rule) != earlier_responses:
            changes_results = True
            rule.convention.depends_on_late_state = True

    if run_context.can_start_again:
        if runs > 1 or has_other_reader:
            before.restore()
            raise LateStateError
    elif changes_results:
        warn(
            f"{writer.rule._title} has changed a variable outside itself, on which the model's "
            "results depend. This calculation took that variable for a constant, so it may be "
            "wrong. Keep the value in a population of its own.",
            code="runs_share_state",
        )
