"""Which values machine code computes in which pass over memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ecosim.compiler.graph import Axes, Node, ancestors


@dataclass
class Pass:
    #: What it must compute, as opposed to what is needed on the way.
    roots: list[Node]
    #: The reductions that are known once it is over.
    reductions: list[Node]
    #: All that it touches, in order. Of these, it loads the `fetched` ones from memory.
    nodes: list[Node]
    fetched: set[Node]


class Passes:
    """A move must wait until all patches have what they send, and so must a use of a reduction.

    `lanes` is the axis along which memory is walked.
    """

    def __init__(self, given: Sequence[Node], wanted: Sequence[Node], lanes: Axes) -> None:
        known = set(given)
        nodes = ancestors(wanted, known.__contains__)
        level: dict[Node, int] = {}
        #: The values that later passes read from memory.
        self.kept: set[Node] = set()
        for node in nodes:
            args = () if node in known else node.args
            level[node] = max((level[arg] for arg in args), default=0)
            gathers = args and (
                node.op == "move" or (node.op == "reduce" and node.data.positions is not None)
            )
            if gathers and args[0] not in known:
                self.kept.add(args[0])
            level[node] += bool(args) and (
                node.op == "reduce" or (node.op == "move" and args[0] in self.kept)
            )
        reductions = [node for node in nodes if node.op == "reduce" and node not in known]
        roots = [node for node in wanted if lanes <= node.axes]
        roots += sorted(self.kept, key=lambda node: node.index)
        roots += [node.args[0] for node in reductions if node.data.positions is None]
        #: For each value that is computed along the lanes, the first pass that does so.
        self.first: dict[Node, int] = {}
        self.level = level
        self.passes: list[Pass] = []
        count = max(
            [level[node] + 1 for node in roots] + [level[node] for node in reductions] + [1]
        )
        for number in range(count):
            own = list(dict.fromkeys(node for node in roots if level[node] == number))

            def in_memory(node: Node) -> bool:
                return node in known or node.op == "reduce" or node in self.first

            touched = ancestors(own, lambda node: in_memory(node) or node.op == "move")
            fetched = set(filter(in_memory, touched))
            self.kept |= fetched & self.first.keys()
            self.first |= {n: number for n in touched if n not in fetched and lanes <= n.axes}
            ending = [node for node in reductions if level[node] == number + 1]
            self.passes.append(Pass(own, ending, touched, fetched))
