"""A program cut into what an engine computes in one go, and what Python does in between."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from typing import Any

from ecosim.compiler.evaluation import Evaluator
from ecosim.compiler.graph import Node, ancestors
from ecosim.compiler.program import Check, Program

_CHANGING = ("state", "before", "memory", "shock", "fed")


@dataclass(eq=False)
class Segment:
    """Arithmetic, moves and reductions. The results of the last one are those of the program."""

    checks: list[Check]
    results: list[Node]
    #: What it reads: inputs, constants of the plan, and results from before it.
    given: list[Node] = field(default_factory=list)
    #: Those of all its nodes that differ from step to step.
    changing: set[Node] = field(default_factory=set)
    is_last: bool = False
    #: For the engines, to keep what they have made of it.
    prepared: dict[Any, Any] = field(default_factory=dict)


class Plan:
    """`parts` are segments, and between them the nodes that Python carries out.

    `constants` are the values that stay the same from step to step, which are computed once.
    `scheduled` names the parameters that do not.
    """

    def __init__(self, program: Program, scheduled: Collection[Hashable]) -> None:
        self.program, self.parts = program, list[Segment | Node]()
        nodes = program.nodes()
        self.size = len(nodes)
        changing = set(program.effects)
        for node in nodes:
            kind, key = node.data if node.op == "input" else (None, None)
            own = kind in _CHANGING or (kind == "parameter" and key in scheduled)
            if own or not changing.isdisjoint(node.args):
                changing.add(node)
        self._steady = {n for n in nodes if n not in changing and n.op != "constant"}
        self._known = self._steady | {node for node in nodes if node.op == "input"}
        self._makers: dict[Node, Segment] = {}
        self._checks: list[Check] = []
        for effect in program.effects:
            if isinstance(effect, Check):
                self._prepare(effect.nodes)
                self._checks.append(effect)
            else:
                self._prepare([effect])
        self._prepare(program.results)
        self.last = self._cut(program.results)
        self.last.is_last = True
        self.segments = [part for part in self.parts if isinstance(part, Segment)]
        used = [
            n
            for part in self.parts
            for n in (part.given if isinstance(part, Segment) else part.args)
        ]
        used += [node for check in program.checks for node in check.nodes]
        self.constants = [node for node in dict.fromkeys(used) if node in self._steady]
        #: The inputs that the constants are made of.
        self.sources = [node for node in ancestors(self.constants) if node.op == "input"]
        self._evaluators: dict[frozenset[Node], tuple[list[Node], Evaluator]] = {}
        #: The inputs that must be supplied at each step.
        self.inputs = [node for node in nodes if node.op == "input" and node in changing]

    def depending_on(self, sources: frozenset[Node]) -> tuple[list[Node], Evaluator]:
        """The constants that change with these inputs, and how to compute them."""
        if sources not in self._evaluators:
            affected = set(sources)
            for node in ancestors(self.constants):
                if not affected.isdisjoint(node.args):
                    affected.add(node)
            first = len(sources) == len(self.sources)
            constants = [node for node in self.constants if first or node in affected]
            self._evaluators[sources] = constants, Evaluator(constants)
        return self._evaluators[sources]

    def _prepare(self, roots: list[Node]) -> None:
        """Schedule the nodes for Python that these depend on."""
        for node in ancestors(roots, self._known.__contains__):
            if node not in self._known and _needs_python(node):
                missing = [a for a in node.args if a not in self._known and a.op != "constant"]
                # Neither a generator nor a user's code is given the densities of a run that failed.
                if missing or (self._checks and node.op in ("draw", "call")):
                    self._cut(missing)
                self._hand_on(node.args)
                self.parts.append(node)
                self._known.add(node)

    def _cut(self, results: list[Node]) -> Segment:
        segment = Segment(self._checks, list(results))
        roots = [*results, *(node for check in segment.checks for node in check.nodes)]
        nodes = ancestors(roots, self._known.__contains__)
        segment.given = [node for node in nodes if node in self._known]
        segment.changing = {n for n in nodes if n not in self._steady and n.op != "constant"}
        self._hand_on(segment.given)
        made = [node for node in nodes if node not in self._known and node.op != "constant"]
        self._makers |= dict.fromkeys(made, segment)
        self._known.update(made)
        self._checks = []
        self.parts.append(segment)
        return segment

    def _hand_on(self, nodes: Collection[Node]) -> None:
        for node in nodes:
            if (maker := self._makers.get(node)) and node not in maker.results:
                maker.results.append(node)


def _needs_python(node: Node) -> bool:
    return node.op in ("draw", "call", "item") or (node.op == "move" and node.data.by_transform)
