"""One step of a model, or part of one, as a graph."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.graph import Graph, Node, ancestors


@dataclass(frozen=True, eq=False)
class Check:
    """A run fails where `node` is not finite, or is negative unless it is `signed`."""

    node: Node
    signed: bool
    #: ("density", row, rule's name), ("total", row), ("parameter", address) or ("draw", rule,
    #: text). With ("caution", text) it gives a warning, and no run fails.
    subject: tuple[Hashable, ...]
    #: The value to report, if it is another than `node`.
    shown: Node | None = None

    def passes(self, values: Array) -> Array:
        return np.isfinite(values) & (self.signed | (values >= 0))

    @property
    def nodes(self) -> list[Node]:
        return [self.node, self.shown] if self.shown else [self.node]


@dataclass(frozen=True)
class Program:
    """A step takes the inputs ("state", row) to `state[row]`, and ("memory", i) to `memory[i]`.

    The state has a value for each patch, and memory one for each run. The other inputs are
    ("parameter", address), ("shock", address) for noise, ("before", row) for the state at the start
    of the generation, ("fed", key) for what each step is given anew, and the graph's fixed arrays.
    """

    graph: Graph
    state: tuple[Node, ...]
    #: Checks, draws and calls of rules. They happen in this order, even if nothing uses them.
    effects: tuple[Check | Node, ...] = ()
    #: One number for each run, which can be recorded at each step.
    observed: tuple[Node, ...] = ()
    memory: tuple[Node, ...] = ()
    #: The memory before the first step.
    blank: tuple[float, ...] = ()
    #: The rows of the state that cannot be negative.
    positive: tuple[int, ...] = ()

    @property
    def checks(self) -> list[Check]:
        return [effect for effect in self.effects if isinstance(effect, Check)]

    @property
    def results(self) -> list[Node]:
        return [*self.state, *self.memory, *self.observed]

    def nodes(self) -> list[Node]:
        effects = (each.nodes if isinstance(each, Check) else [each] for each in self.effects)
        return ancestors([*self.results, *(node for nodes in effects for node in nodes)])

    def inputs(self) -> dict[Hashable, Node]:
        return {node.data: node for node in self.nodes() if node.op == "input"}

    def mapped(self, new: Callable[[Node], Node]) -> Program:
        """With `new(node)` in the place of each result and effect."""
        effects = (
            replace(each, node=new(each.node), shown=each.shown and new(each.shown))
            if isinstance(each, Check)
            else new(each)
            for each in self.effects
        )
        parts: dict[str, Any] = {
            key: tuple(map(new, getattr(self, key))) for key in ("state", "observed", "memory")
        }
        return replace(self, effects=tuple(effects), **parts)
