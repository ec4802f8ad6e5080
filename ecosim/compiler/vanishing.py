"""What vanishes with what in a graph, found by computing it with arbitrary numbers.

A formula that is 0 for arbitrary values of its other parts is all but surely 0 for any. So this
recognizes a form whatever its spelling. `singularities.py` takes the answers only as proposals.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.nodes import Node, ancestors, descendants
from ecosim.compiler.operations.entries import ElementwiseOperation
from ecosim.compiler.operations.table import OPERATIONS
from ecosim.compiler.rays import BESIDE_ZERO, is_elementwise

#: A trial value under this follows `BESIDE_ZERO` to zero, if only like its square root.
VANISHED = 1e-25
# The multiples of this number, modulo 1, are spread evenly and never repeat.
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def singular_argument(node: Node) -> Node | None:
    """Return the argument at whose zero the operation may have no finite slope, if it has one."""
    if node.op == "divide":
        return node.args[1]
    if node.op == "power":
        exponent = node.args[1].constant
        return None if exponent is not None and exponent >= 1 else node.args[0]
    return node.args[0] if node.op in ("sqrt", "log") else None


def is_singular_at_zero(nodes: Sequence[Node], states: Collection[Node]) -> bool:
    """Whether a denominator, or the argument of a root or logarithm, vanishes with the state.

    That is tried with arbitrary parameters, and with all of them near 0 too.
    """
    values: dict[Node, Array] = {}
    for node in nodes:
        if node in states or node.op == "item":
            values[node] = np.array(BESIDE_ZERO)
        elif node.is_input("parameter"):
            values[node] = np.append(_trial_value(node, values, is_leaf=True), BESIDE_ZERO)
        elif node.op in ("move", "reduce", "broadcast"):
            values[node] = values[node.args[0]]
        else:
            values[node] = _trial_value(node, values, is_leaf=not is_elementwise(node))
    arguments = descendants(states, among=nodes).intersection(map(singular_argument, nodes))
    return not all((abs(values[argument]) > VANISHED).all() for argument in arguments)


def near_zero(
    targets: Sequence[Node],
    groups: Sequence[Collection[Node]],
    outside: Collection[Node],
    near: float = BESIDE_ZERO,
) -> Array:
    """Return `[target, group]`: the targets, with the nodes of each group in turn set to `near`.

    The nodes `outside`, and all that are no elementwise operations, get arbitrary values.
    """

    def is_leaf(node: Node) -> bool:
        return node in outside or not is_elementwise(node)

    columns: dict[Node, list[int]] = {}
    for column, group in enumerate(groups):
        for node in group:
            columns.setdefault(node, []).append(column)
    values: dict[Node, Array] = {}
    for node in ancestors(targets, stop=is_leaf):
        values[node] = _trial_value(node, values, is_leaf=is_leaf(node))
        if node in columns:
            values[node] = np.full(len(groups), values[node])
            values[node][columns[node]] = near
    return np.array([np.full(len(groups), values[target]) for target in targets])


def _trial_value(node: Node, values: Mapping[Node, Array], *, is_leaf: bool) -> Array:
    """Return a node from the `values` of its arguments. A leaf gets an arbitrary fraction."""
    if node.constant is not None:
        return np.array(node.constant)
    if is_leaf:
        return np.array(True if node.boolean else 0.3 + 0.4 * (node.index * _GOLDEN_RATIO % 1))
    if node.op == "call":
        return np.asarray(node.data.function(*[values[arg] for arg in node.args]))
    if node.op == "item":
        return values[node.args[0]]
    operation = OPERATIONS[node.op]
    assert isinstance(operation, ElementwiseOperation)
    return np.asarray(operation.value(*[values[arg] for arg in node.args]))
