"""A program as Python source for Numba.

The source is made of fixed words and numbers alone. Names, of populations or parameters, stay in
the lists that say what to put in the table.
"""

from __future__ import annotations

import math
from typing import Any

from ecosim.engine.graph import Node, ancestors
from ecosim.engine.native.table import FIRST_FREE
from ecosim.engine.tracing import Program
from ecosim.landscapes.transfers import Links, Stencil

# A block is walked down its columns, along which the masks for the edges stay the same.
_PASS = """
@routine
def pass_{number}(words, source, target, low, high):
    size, rows, columns = word(words, SIZE), word(words, ROWS), word(words, COLUMNS)
    before, height, numbers = word(words, BEFORE), word(words, HEIGHT), word(words, NUMBERS)
    zero, alarm = splat(0.0), below(0)
    {uniform}
    for block in range(low, high):
        {opening}
        count = min(columns, size - block * height * columns)
        for column in range(0, count, WIDTH):
            live = below(count - column)
            for row in range(block * height, min((block + 1) * height, rows)):
                at = row * columns + column
                {body}
        {closing}
    return not any_of(alarm)
"""
_ENTRY = """
def kernel(words, part, low, high, steps):
    source, target = word(words, SOURCE), word(words, TARGET)
    for step in range(steps):
        {passes}
        if part < 0 and not census(words, target, {counted}, step):
            return step
        source, target = target, source
    return steps
"""
_CALL = (
    "if (part == WHOLE_STEPS or part == {0}) and not pass_{0}(words, source, target, low, high): "
    "return step"
)
_POWERS = {
    0.5: "sqrt({0})",
    2.0: "multiply({0}, {0})",
    3.0: "multiply(multiply({0}, {0}), {0})",
    4.0: "multiply(multiply({0}, {0}), multiply({0}, {0}))",
    -1.0: "divide(splat(1.0), {0})",
}


class Source:
    """The `text` of a kernel, and what its table must hold.

    A value that moves between patches must be complete before any patch collects it. So a program
    takes one pass over memory, plus one for each time that a move must wait for a computation.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        #: The input keys of the parameters that are numbers, in the order in which they are read.
        self.numbers: list[Any] = []
        #: The first slot in the table of each input key, route, and node kept between passes.
        self.slots: dict[Any, int] = {}
        self.size = FIRST_FREE
        self._assign_passes()
        passes = [self._write_pass(number) for number in range(self.passes)]
        calls = _indent([_CALL.format(number) for number in range(self.passes)], 2)
        self.text = "".join(passes) + _ENTRY.format(passes=calls, counted=program.counted)

    def _assign_passes(self) -> None:
        program = self._program
        nodes = ancestors([*program.outputs, *program.alarms])
        earliest: dict[Node, int] = {}
        for node in nodes:
            waits = node.op == "move" and not _in_memory(node.args[0])
            earliest[node] = max((earliest[arg] for arg in node.args), default=0) + waits
        self.passes = max(earliest.values()) + 1
        # Each value is computed in the last pass that is still in time for all its users.
        self._pass_of = dict.fromkeys(program.outputs, self.passes - 1)
        self._kept: set[Node] = set()
        for node in reversed(ancestors(program.outputs)):
            for arg in node.args:
                needed = self._pass_of[node] - (node.op == "move")
                self._pass_of[arg] = min(self._pass_of.get(arg, needed), needed)
        # Checks run where the values that they look at are at hand.
        for node in nodes:
            if node not in self._pass_of:
                known = [self._pass_of[arg] for arg in node.args if arg.spatial and arg.args]
                self._pass_of[node] = max([earliest[node], *known])
        for node in nodes:
            for arg in node.args:
                later = self._pass_of[arg] < self._pass_of[node] and arg.spatial
                if not _in_memory(arg) and (later or node.op == "move"):
                    self._kept.add(arg)
        for node in sorted(self._kept, key=lambda node: node.index):
            self._slot(node)

    def _write_pass(self, number: int) -> str:
        program, last = self._program, number == self.passes - 1
        kept = [node for node in self.slots if node in self._kept and self._pass_of[node] == number]
        alarms = [node for node in dict.fromkeys(program.alarms) if self._pass_of[node] == number]
        outputs = program.outputs if last else []

        def fetched(node: Node) -> bool:
            return node.spatial and node in self._kept and self._pass_of[node] < number

        self._uniform: list[str] = []
        self._names: dict[Node, str] = {}
        body: list[str] = []
        for node in ancestors([*kept, *alarms, *outputs], lambda n: fetched(n) or n.op == "move"):
            code = self._fetch(node) if fetched(node) else self._expression(node)
            self._names[node] = f"v{len(self._names)}"
            (body if node.spatial else self._uniform).append(f"{self._names[node]} = {code}")
        name = self._names
        body += [f"alarm = logical_or(alarm, logical_and(live, {name[node]}))" for node in alarms]
        for node in kept:
            value = f"where({name[node]}, splat(1.0), zero)" if node.boolean else name[node]
            body.append(f"store({self._address(node)}, at, live, {value})")
        body += [
            f"store(target, {row} * size + at, live, {name[n]})" for row, n in enumerate(outputs)
        ]
        counted = range(program.counted if last else 0)
        body += [
            f"sum{row} = add(sum{row}, where(live, {name[outputs[row]]}, zero))" for row in counted
        ]
        sums = [
            f"put(word(words, SUMS), block * {len(counted)} + {r}, total(sum{r}))" for r in counted
        ]
        return _PASS.format(
            number=number,
            uniform=_indent(self._uniform, 1),
            opening=_indent([f"sum{row} = zero" for row in counted], 2),
            body=_indent(body, 4),
            closing=_indent(sums, 2),
        )

    def _expression(self, node: Node) -> str:
        if node.op == "constant" and node.data == math.inf:
            # Shown a literal infinity, LLVM turns two comparisons into ten tests of bits.
            return "splat(real(words, INFINITY))"
        if node.op == "constant":
            return f"splat({float(node.data)!r})"
        if node.op == "input" and not node.spatial:
            if node.data not in self.numbers:
                self.numbers.append(node.data)
            return f"splat(real(numbers, {self.numbers.index(node.data)}))"
        if node.op == "input" and node.data[0] == "mask":
            return f"load_mask({self._address(node)}, at, live)"
        if node.op == "input":
            return self._fetch(node)
        if node.op == "move":
            return self._move(node.data, self._address(node.args[0]))
        args = [self._names[arg] for arg in node.args]
        if node.op == "power" and node.args[1].op == "constant" and node.args[1].data in _POWERS:
            return _POWERS[node.args[1].data].format(args[0])
        return f"{node.op}({', '.join(args)})"

    def _fetch(self, node: Node) -> str:
        loaded = f"load({self._address(node)}, at, live, zero)"
        return f"not_equal({loaded}, zero)" if node.boolean else loaded

    def _move(self, route: Stencil | Links, sent: str) -> str:
        if isinstance(route, Links):
            return f"by_links({sent}, at, words, {self._slot(route, 3)})"
        if not route.neighbors:
            periodic = route.edge == "periodic"
            return f"from_afar({sent}, row, column, words, {self._slot(route, 3)}, {periodic})"
        # What would leave a reflecting lattice comes back, as if from a neighbor just like home.
        beyond = f"load({sent}, at, live, zero)" if route.edge == "reflecting" else "zero"
        shares = []
        for (i, j), _ in route.offsets():
            place = f"{sent}, row + {i}, column + {j}, rows, columns"
            senders = (
                f"around({place})" if route.edge == "periodic" else f"beside({place}, {beyond})"
            )
            shares.append(senders)
        while len(shares) > 1:
            shares = [f"add({a}, {b})" for a, b in zip(shares[::2], shares[1::2], strict=True)]
        return f"multiply({shares[0]}, splat({1 / route.neighbors!r}))"

    def _address(self, node: Node) -> str:
        if node.op == "input" and node.data[0] in ("now", "before"):
            kind, row = node.data
            return f"{'source' if kind == 'now' else 'before'} + {8 * int(row)} * size"
        slot = self._slot(node.data if _in_memory(node) else node)
        line = f"a{slot} = word(words, {slot})"
        self._uniform += [line] * (line not in self._uniform)
        return f"a{slot}"

    def _slot(self, key: Any, width: int = 1) -> int:
        if key not in self.slots:
            self.slots[key] = self.size
            self.size += width
        return self.slots[key]


def _in_memory(node: Node) -> bool:
    return node.op == "input" and node.spatial


def _indent(lines: list[str], depth: int) -> str:
    return ("\n" + "    " * depth).join(lines or ["pass"])
