"""Keeping the traces of users' rules true while a model runs.

A trace holds whatever its rule reads from outside as constants. Between two steps anything may
change those: the user's script, an agent, a reporter or a subclass's `step`. So before the stepper
goes on, each rule is traced again, and must give the same graph.

Two shortcuts spare most rules that cost. A rule that reads no outside data needs no second trace.
Nor does a rule all of whose outside data can be watched, for as long as no watch sees a change.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ecosim.compiler.building import ProgramBuilder
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.nodes import Node
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.traceability import traceability

# A new trace may have to be compiled. That pays for a value that is changed once or twice, but a
# rule whose values keep changing is faster if it is called as it is written.
_MAX_RETRACINGS = 2


class _NodeOutline(NamedTuple):
    """A node in a form that can be compared between graphs."""

    op: str
    argument_positions: list[int]
    data: object


class TraceMonitor:
    """Watches the traces of some `rules` that read outside data."""

    def __init__(self, spec: ModelSpec, rules: Sequence[BoundRule]) -> None:
        self._watched = [_WatchedRule(spec, rule) for rule in rules]
        self._retracings = 0
        #: The names of the rules that must from now on be called as they are written.
        self.given_up: set[str] = set()

    def find_stale_traces(self) -> bool:
        """Return whether the program must be built anew, and take the present values as given."""
        is_stale = False
        for watched in self._watched:
            if watched.name in self.given_up or not watched.has_changed():
                continue
            is_stale = True
            if self._retracings < _MAX_RETRACINGS and watched.renew():
                self._retracings += 1
            else:
                self.given_up.add(watched.name)
        return is_stale


class _WatchedRule:
    """One rule, with the outside values and the graph that it had when it was last traced."""

    def __init__(self, spec: ModelSpec, rule: BoundRule) -> None:
        self.name = rule.name
        self._spec = spec
        self._rule = rule
        self._captured = rule.convention.captured.refreshed()
        self._outline: list[_NodeOutline] | None = None

    def has_changed(self) -> bool:
        """Return whether a trace of the rule may now differ from the last one."""
        if self._captured.have_changed():
            return True
        if self._captured.inventory.is_complete:
            return False
        outline = self._trace()
        if self._outline is None:  # This is the first look, just before the program is built.
            self._outline = outline
        return outline is None or outline != self._outline

    def renew(self) -> bool:
        """Take the present values as given, and return whether the rule can still be traced."""
        self._captured = self._captured.refreshed()
        self._outline = self._trace()
        return self._outline is not None

    def _trace(self) -> list[_NodeOutline] | None:
        """Trace the rule, and return its graph followed by its results, or None if it has none."""
        if traceability(self._spec, self._rule).why_untraceable:
            return None
        captured = self._captured
        try:
            with captured.trial():
                program = ProgramBuilder(self._spec).program([self._rule], ends=False)
        except Exception:  # If it is a real fault, it recurs when the rule is called.
            return None
        # A value that is not watched may have switched on a branch that draws or counts.
        if captured.has_drawn or captured.keeps_state:
            return None
        nodes = program.nodes()
        positions = {node: position for position, node in enumerate(nodes)}
        outline = [
            _NodeOutline(node.op, [positions[arg] for arg in node.args], _comparable_data(node))
            for node in nodes
        ]
        results = _NodeOutline("results", [positions[node] for node in program.state], None)
        return [*outline, results]


def _comparable_data(node: Node) -> object:
    """Return a node's data in a form that equals itself, which NaN and draws do not."""
    return repr(node.data) if node.op in ("constant", "draw") else node.data
