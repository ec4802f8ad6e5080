"""Computing nodes with NumPy."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calls import Host
from ecosim.compiler.graph import ELEMENTWISE, PATCH, RUN, Node, Reduction, ancestors

_FOLDS: dict[str, Any] = {"sum": np.add, "max": np.maximum, "min": np.minimum}
# The first register holds the host.
_HOST = 0


class Evaluator:
    """Computes `results` from the values of the nodes in `self.given`, in that order.

    These are the inputs, and any nodes that are `known` already. Arrays may have further axes in
    front. NumPy's warnings are the caller's to silence.
    """

    def __init__(self, results: Sequence[Node], known: Collection[Node] = ()) -> None:
        nodes = ancestors(results, known.__contains__)
        self.given = [node for node in nodes if node in known or node.op == "input"]
        places = {node: place for place, node in enumerate(self.given, 1)}
        self._blank: list[Any] = []
        for node in nodes:
            if node.op == "constant" and node not in places:
                places[node] = len(places) + 1
                self._blank.append(np.array(node.data))
        computed = [node for node in nodes if node not in places]
        last_use = {arg: node for node in computed for arg in node.args}
        temporary, free = set(computed) - set(results), []
        self._steps = []
        for node in computed:
            args = [_HOST] * (node.op in ("call", "draw", "broadcast"))
            args += [places[arg] for arg in node.args]
            # Reusing a register frees its array.
            free += [
                places[a]
                for a in dict.fromkeys(node.args)
                if last_use[a] is node and a in temporary
            ]
            if not free:
                free.append(len(self.given) + len(self._blank) + 1)
                self._blank.append(None)
            places[node] = free.pop()
            second = args[1] if len(args) > 1 else None
            self._steps.append((_function(node), places[node], args[0], second, args[2:]))
        self._results = [places[node] for node in results]

    def __call__(self, given: Sequence[Any], host: Host) -> list[Any]:
        values = [host, *given, *self._blank]
        for function, place, first, second, others in self._steps:
            if second is None:
                values[place] = function(values[first])
            elif not others:
                values[place] = function(values[first], values[second])
            else:
                values[place] = function(
                    values[first], values[second], *[values[i] for i in others]
                )
        return [values[place] for place in self._results]


def _function(node: Node) -> Callable[..., Any]:
    if node.op in ELEMENTWISE:
        return ELEMENTWISE[node.op]
    if node.op == "item":
        return operator.itemgetter(node.data)
    if node.op == "move":
        return node.data.apply
    if node.op == "reduce":
        return functools.partial(_reduce, node.data)
    if node.op == "broadcast":
        return functools.partial(_broadcast, node.axes >= RUN, node.axes >= PATCH)
    return node.data


def _broadcast(by_run: bool, by_patch: bool, host: Host, values: Any) -> Any:
    return values + np.zeros((host.runs if by_run else 1, host.patches if by_patch else 1))


def _reduce(reduction: Reduction, values: Array) -> Any:
    if reduction.positions is not None:
        values = values.take(reduction.positions, -1)
    return _FOLDS[reduction.kind].reduce(values, -1, keepdims=True)
