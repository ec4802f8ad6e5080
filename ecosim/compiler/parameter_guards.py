"""Guards that give a formula its limit where a parameter is 0.

In `where(c > 0, (1 - exp(-c)) / c, 1)`, the branch that holds at c = 0 has the right value but no
slope by c. The other branch has both, once `singularities.py` has cancelled its 0/0. A guard that
switches to another value is a jump, and stays as it is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import Node, ancestors
from ecosim.compiler.rays import Ray, is_elementwise, without_kink
from ecosim.compiler.terms import Term, where
from ecosim.compiler.vanishing import near_zero

# Two branches meet if they agree to this share, which allows for a constant with nine digits.
_SAME_VALUE = 1e-9

#: For each guard, the parameters at whose zero it switches.
Guards: TypeAlias = Mapping[Node, Sequence[Node]]


def guards_on_parameters(nodes: Sequence[Node]) -> Guards:
    """Return the choices among the nodes that change as parameters rise from 0."""
    guards = {}
    for node in nodes:
        if node.op != "where":
            continue
        condition = node.args[0]
        parts = ancestors([condition], stop=lambda part: not is_elementwise(part))
        parameters = [part for part in parts if part.is_input("parameter")]
        if not parameters:
            continue
        # A sum of rates is 0 only if all are, and a product if any is.
        groups = [*([parameter] for parameter in parameters), parameters]
        at_zero = near_zero([condition], groups, (), near=0.0)[0]
        switches = at_zero != near_zero([condition], groups, ())[0]
        alone = [part for part, switch in zip(parameters, switches, strict=False) if switch]
        if switches.any():
            guards[node] = alone or parameters
    return guards


def beyond_guard(graph: Graph, guard: Node, parameters: Sequence[Node]) -> Node | None:
    """Return the choice that holds just above a parameter's 0, if that goes smoothly into 0."""
    if guard.op != "where":
        return None
    condition, *branches = guard.args
    beside = Ray(graph, [condition], parameters).beside.get(condition)
    if beside is None:
        return None
    old = Term(graph, guard)
    new = where(beside, *[Term(graph, branch) for branch in branches])
    speeds = [old.lift(1.0)] * len(parameters)
    slope = Ray(graph, [new.node], parameters).slope_at_zero(new.node, speeds)
    # Branches may meet by chance, as where a density is 0. So they must for arbitrary numbers too.
    at_guard, limit, steepness = near_zero([guard, new.node, slope.node], [parameters], (), 0.0)
    if not (np.isclose(at_guard, limit, _SAME_VALUE, 0) & np.isfinite(steepness)).all():
        return None
    return where(without_kink(abs(new - old) <= _SAME_VALUE * abs(old)), new, old).node


def as_exponentials(graph: Graph, nodes: Sequence[Node], guards: Guards) -> dict[Node, Node]:
    """Return the nodes that change if each 1 ** inf at a guard's zero is written with exp and log.

    So (1 + c * n) ** (-1 / c) becomes a 0/0 in an exponent, which can be cancelled.
    """
    groups = list(guards.values())
    changed: dict[Node, Node] = {}
    for node in nodes if guards else ():
        args = [changed.get(arg, arg) for arg in node.args]
        if node.op == "power":
            bases, exponents = near_zero(node.args, groups, (), near=0.0)
            if ((bases == 1) & np.isinf(exponents)).any():
                base, exponent = (Term(graph, arg) for arg in args)
                changed[node] = np.exp(exponent * np.log(base)).node
                continue
        if not changed.keys().isdisjoint(node.args):
            changed[node] = graph.apply(node.op, *args, data=node.data, axes=node.axes)
    return changed
