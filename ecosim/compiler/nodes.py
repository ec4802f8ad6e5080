"""The nodes of a computation graph, and the words that describe them.

A node stands for an array `[run, patch]`, which has length 1 along an axis that the node lacks.
It is a leaf, or the result of one of the operations in `operations/table.py`. What its `data`
holds depends on its `op`:

| `op`        | `data`                                                              |
|-------------|---------------------------------------------------------------------|
| "constant"  | The number, as a float. This is a leaf                              |
| "input"     | The `InputKey` under which its value is supplied. This is a leaf    |
| "move"      | The `Route` along which its argument is carried between patches     |
| "reduce"    | The `Reduction` that is taken over the patches of each run          |
| "draw"      | The `Draw` that is made from each run's generator                   |
| "call"      | The `PythonFunction` that is called. The node holds all its results |
| "item"      | The index of one result of the "call" that is its argument          |
| All others  | None                                                                |
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias

from ecosim.basics.values import Array

#: The axes along which a value can differ. They are sets, so `node.axes >= PATCH` asks whether a
#: node differs between patches, and `RUN | PATCH` is both axes.
Axes: TypeAlias = frozenset[str]
SCALAR: Axes = frozenset()
RUN: Axes = frozenset({"run"})
PATCH: Axes = frozenset({"patch"})

InputKind: TypeAlias = Literal[
    "state", "before", "memory", "parameter", "shock", "fed", "fixed", "mask", "cotangent"
]
#: The inputs that differ from step to step and from run to run, whatever the model.
PER_STEP_INPUTS: tuple[InputKind, ...] = ("state", "before", "memory", "shock", "fed")


class InputKey(NamedTuple):
    """The name of an input. It is equal to the plain tuple `(kind, name)`.

    | `kind`      | `name`     | Value                                                            |
    |-------------|------------|------------------------------------------------------------------|
    | "state"     | A row      | That row's variable before the step                              |
    | "before"    | A row      | That variable at the start of a generation that agents cut up    |
    | "memory"    | An index   | A number that each run carries from step to step                 |
    | "parameter" | An address | The parameter's value. Transforms add names that are no address  |
    | "shock"     | An address | This step's random number for the noise at that address          |
    | "fed"       | Any label  | What the caller supplies anew for each step                      |
    | "fixed"     | An index   | Numbers that belong to the landscape, from `Graph.fixed`         |
    | "mask"      | An index   | Truth values that belong to the landscape, from `Graph.fixed`    |
    | "cotangent" | A row      | A placeholder inside `transforms.vjp`, in no finished program    |
    """

    kind: InputKind
    name: Any


@dataclass(frozen=True, eq=False)
class Reduction:
    """The sum, maximum or minimum over all patches, or the sum over those at `positions`."""

    kind: Literal["sum", "max", "min"]
    positions: Array | None = None


#: The reductions over all patches. Each exists once, so that equal reductions share a node.
REDUCTIONS = {"sum": Reduction("sum"), "max": Reduction("max"), "min": Reduction("min")}


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """One value in a graph. Only `Graph` makes nodes, and equal nodes are the same object."""

    op: str
    args: tuple[Node, ...]
    #: See the table at the top of this module.
    data: Any
    axes: Axes
    #: Its place in the order of creation, so it is greater than those of its arguments.
    index: int
    #: Whether it holds truth values, and not numbers.
    boolean: bool

    @property
    def constant(self) -> float | None:
        """The number if this is a constant, and otherwise None."""
        return self.data if self.op == "constant" else None

    @property
    def key(self) -> InputKey:
        """The name of this node, which must be an input."""
        if self.op != "input":
            raise TypeError(f'A "{self.op}" node is no input.')
        key: InputKey = self.data
        return key

    def is_input(self, *kinds: InputKind) -> bool:
        """Whether this is an input of one of these kinds."""
        return self.op == "input" and self.data[0] in kinds


def ancestors(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Return the roots and all nodes that they depend on, each after its arguments.

    A node for which `stop` is true is included, but its arguments are not followed.
    """
    seen: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if stop is None or not stop(node):
            waiting.extend(node.args)
    return in_order(seen)


def descendants(origins: Iterable[Node], among: Iterable[Node]) -> set[Node]:
    """Return the origins, and the nodes `among` those given that depend on any of them.

    Each of those nodes must come after its arguments. A dependence that passes through a node that
    is not among them is not followed.
    """
    reached = set(origins)
    for node in among:
        if not reached.isdisjoint(node.args):
            reached.add(node)
    return reached


def operands_of(node: Node) -> tuple[Node, ...]:
    """Return what a node is differentiated by: its arguments, or for an item those of its call."""
    if node.op == "item":
        return node.args[0].args
    return node.args


def in_order(nodes: Iterable[Node]) -> list[Node]:
    """Return the nodes in the order of their creation, in which they can be computed."""
    return sorted(nodes, key=attrgetter("index"))
