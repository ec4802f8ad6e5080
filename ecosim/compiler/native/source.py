"""A stretch of a program as the text of a module for LLVM.

Part 2k is pass k over a range of blocks, and part 2k + 1 is its ending.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from ecosim.compiler.graph import REDUCTIONS, Axes, Node, ancestors
from ecosim.compiler.native import elementary, gathering, sampling
from ecosim.compiler.native.entry import entry
from ecosim.compiler.native.passes import Pass, Passes
from ecosim.compiler.native.table import (
    BEFORE,
    BLOCK,
    BLOCKS,
    FIRST_FREE,
    FLAGS,
    LANES,
    MEMORY,
    NEXT_STATE,
    PARTIALS,
    RECORD,
    REDUCED,
    ROOM,
    STATE,
    STRIDE,
    TRAIL,
)
from ecosim.compiler.native.writer import POINTER, REAL, TRUTH, WORD, Value, Writer, folded, vector
from ecosim.compiler.program import Check

_BANKS = {"state": STATE, "memory": MEMORY, "before": BEFORE}
_NEUTRAL = {"sum": 0.0, "max": -math.inf, "min": math.inf}


def _extreme(relation: str) -> Callable[[Value, Value], Value]:
    """The minimum or the maximum, which is NaN if either is."""
    return lambda x, y: (x.compare(relation, y) | x.compare("ne", x)).select(x, y)


_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "minimum": _extreme("le"),
    "maximum": _extreme("ge"),
    "absolute": lambda x: x.intrinsic("fabs"),
    **{
        n: operator.methodcaller("intrinsic", n) for n in ("sqrt", "floor", "ceil", "rint", "trunc")
    },
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": lambda x, y: x.compare("eq", y),
    "not_equal": lambda x, y: x.compare("ne", y),
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_xor": operator.xor,
    "logical_not": operator.invert,
    "where": Value.select,
    "broadcast": lambda x: x,
}
_FOLDS = {"sum": operator.add, "max": _extreme("ge"), "min": _extreme("le")}
_POWERS: dict[float, Callable[[Value], Value]] = {
    0.5: lambda x: x.intrinsic("sqrt"),
    2.0: lambda x: x * x,
    3.0: lambda x: x * x * x,
    4.0: lambda x: (x * x) * (x * x),
    -1.0: lambda x: 1.0 / x,
}


def _covered(checks: Sequence[Check], given: set[Node]) -> set[Node]:
    """The values that cannot be NaN or infinite without a later checked value being so too."""
    found: set[Node] = set()
    waiting = [check.node for check in checks]
    while waiting:
        node = waiting.pop()
        passing = node.op in ("add", "subtract", "multiply", "negative", "divide")
        if node not in given and (passing or node.data is REDUCTIONS["sum"]):
            new = set(node.args[: 1 if node.op == "divide" else 2]) - found
            found |= new
            waiting += new
    return found


class Source:
    """`outputs` pairs each result with its place: (NEXT_STATE, NEXT_MEMORY or RECORD, row) or None.

    A value with no such place has a slot: two words in the table, for its address and for the bytes
    by which that moves on at each step. With `flags`, each lane is a run that can fail by itself.
    """

    def __init__(
        self,
        given: Sequence[Node],
        outputs: Sequence[tuple[Node, Any]],
        checks: Sequence[Check],
        lanes: Axes,
        width: int,
        *,
        flags: bool,
    ) -> None:
        self._given, self._outputs, self._checks = set(given), outputs, checks
        self._lanes, self._width, self._flags = lanes, width, flags
        self._reals = vector(REAL, width)
        self.slots: dict[Hashable, int] = {}
        self.functions: dict[str, None] = {}
        wanted = [*(node for node, _ in outputs), *(check.node for check in checks)]
        self._covered = _covered(checks, self._given)
        self._plan = plan = Passes(given, wanted, lanes)
        self.reductions = [node for each in plan.passes for node in each.reductions]
        self.moves = max(
            sum(self._moves(node, each) for node in each.nodes) for each in plan.passes
        )
        #: Where the values lie that later passes read. Those that are no output need scratch.
        self._homes = {node: place for node, place in outputs if node not in self._given}
        self.scratch = sorted(plan.kept - self._homes.keys(), key=lambda node: node.index)
        parts = [
            text
            for number, each in enumerate(plan.passes)
            for text in (self._pass(number, each), self._ending(number, each))
        ]
        self.text = "".join(parts) + entry(len(plan.passes))

    @property
    def size(self) -> int:
        return FIRST_FREE + 2 * len(self.slots)

    def _moves(self, node: Node, part: Pass) -> bool:
        return node.op == "move" and node not in part.fetched

    def _begin(self, number: int) -> Writer:
        self._w = Writer(f"part{number}", TRUTH, [POINTER] * 2 + [WORD] * 3)
        self._table, self._step = self._w.arguments[0], self._w.arguments[4]
        self._size = self._word(LANES)
        return self._w

    def _pass(self, number: int, part: Pass) -> str:
        w, plan, width = self._begin(2 * number), self._plan, self._width
        _, scratch, low, high, _ = w.arguments
        zero = w.constant(self._reals, 0)
        stored = [
            (node, place)
            for node, place in self._outputs
            if self._lanes <= node.axes and plan.level[node] == number
        ]
        stored += [(n, None) for n in self.scratch if plan.first[n] == number]
        checks = [
            c for c in self._checks if self._lanes <= c.node.axes and plan.level[c.node] == number
        ]
        values = self._uniform([node for node in part.nodes if not self._lanes <= node.axes])
        wide = [node for node in part.nodes if self._lanes <= node.axes]
        moves = [node for node in wide if self._moves(node, part)]
        sources = {node: self._address(node) for node in wide if node in part.fetched}
        targets = [(node, self._address(node, place, new=True)) for node, place in stored]
        routes = [(self._slot(node.data), self._address(node.args[0])) for node in moves]
        rooms = [scratch + self._word(ROOM) * index for index in range(len(moves))]
        folds = [node for node in part.reductions if node.data.positions is None]
        length, blocks = self._word(BLOCK), self._word(BLOCKS)
        flags, partials = self._word(FLAGS, POINTER), self._word(PARTIALS, POINTER)
        alarm = w.variable(zero)
        with w.loop(low, high) as block:
            first = block * length
            end = (block + 1).compare("eq", blocks).select(self._size, first + length)
            for node, (route, sent), room in zip(moves, routes, rooms, strict=True):
                self.functions[name := gathering.routine(node.data)] = None
                w.call("void", name, route, sent, room, block, first, end, self._size)
                sources[node] = room + -first
            sofar = [w.variable(zero.like(_NEUTRAL[node.data.kind])) for node in folds]
            with w.loop(first, end, width) as start:
                # The last vector overlaps the one before, so no load or store needs a mask.
                at = start.at_most(end - width)
                for node in wide:
                    values[node] = (
                        self._load(node, sources[node], at)
                        if node in sources
                        else self._apply(node, values)
                    )
                for node, target in targets:
                    self._store(target, at, values[node])
                if checks:
                    bad = self._faults(checks, values, zero)
                    alarm.set(alarm.get() + bad)
                    if self._flags:
                        (flags + at).store(bad)
                terms = [w.variable(values[node.args[0]]) for node in folds]
                with w.when(at < start, rarely=True):
                    indices = ", ".join(f"i64 {lane}" for lane in range(width))
                    fresh = Value(w, vector(WORD, width), f"<{indices}>") >= (start - at).splat(
                        width
                    )
                    for node, term in zip(folds, terms, strict=True):
                        term.set(fresh.select(term.get(), _NEUTRAL[node.data.kind]))
                for node, total, term in zip(folds, sofar, terms, strict=True):
                    total.set(_FOLDS[node.data.kind](total.get(), term.get()))
            for node, total in zip(folds, sofar, strict=True):
                place = block * len(self.reductions) + self.reductions.index(node)
                (partials + place).store(self._across(total.get(), _FOLDS[node.data.kind]))
        w.give(~alarm.get().compare("ne", 0).any())
        return w.text("noinline")

    def _across(self, lanes: Value, fold: Callable[[Value, Value], Value]) -> Value:
        width = self._width
        while width > 1:
            width //= 2
            halves = (
                self._w.emit(
                    vector(REAL, width),
                    f"shufflevector {lanes}, {lanes.type} poison, <{width} x i32> "
                    f"<{', '.join(f'i32 {first + lane}' for lane in range(width))}>",
                )
                for first in (0, width)
            )
            lanes = fold(*halves)
        return lanes.lane(0)

    def _faults(self, checks: Sequence[Check], values: dict[Node, Value], zero: Value) -> Value:
        """Zero where all is well. Times 0, a NaN or an infinity is NaN."""
        unsigned = [values[check.node] for check in checks if not check.signed]
        bad = folded([zero, *unsigned], lambda x, y: (y < x).select(y, x))
        for node in dict.fromkeys(c.node for c in checks if c.node not in self._covered):
            bad = values[node].fma(0.0, bad)
        return bad

    def _ending(self, number: int, part: Pass) -> str:
        """What one thread does after a pass: finish reductions, and at last the single numbers."""
        w = self._begin(2 * number + 1)
        for node in part.reductions:
            index, kind = self.reductions.index(node), node.data.kind
            total = w.variable(w.constant(REAL, _NEUTRAL[kind]))
            if node.data.positions is None:
                partials = self._word(PARTIALS, POINTER) + index
                with w.loop(0, self._word(BLOCKS)) as block:
                    total.set(
                        _FOLDS[kind](
                            total.get(), (partials + block * len(self.reductions)).load(REAL)
                        )
                    )
            else:
                plot, summed = self._slot(node.data), self._address(node.args[0])
                with w.loop(1, plot.load(WORD) + 1) as member:
                    total.set(total.get() + (summed + (plot + member).load(WORD)).load(REAL))
            (self._word(REDUCED, POINTER) + index).store(total.get())
        good = w.constant(TRUTH, 1)
        if number == len(self._plan.passes) - 1:
            outputs = [(n, place) for n, place in self._outputs if not self._lanes <= n.axes]
            checks = [check for check in self._checks if not self._lanes <= check.node.axes]
            values = self._uniform([*(node for node, _ in outputs), *(c.node for c in checks)])
            for node, place in outputs:
                self._store(self._address(node, place, new=True), w.word(0), values[node].lane(0))
            good = ~self._faults(checks, values, w.constant(self._reals, 0)).compare("ne", 0).any()
        w.give(good)
        return w.text("noinline")

    def _uniform(self, roots: Sequence[Node]) -> dict[Node, Value]:
        """Values that are the same in all lanes, as vectors."""
        values: dict[Node, Value] = {}
        for node in ancestors(roots, lambda each: each in self._given or each.op == "reduce"):
            if node in self._given:
                values[node] = self._load(node, self._address(node), None).splat(self._width)
            elif node.op == "reduce":
                place = self._word(REDUCED, POINTER) + self.reductions.index(node)
                values[node] = place.load(REAL).splat(self._width)
            else:
                values[node] = self._apply(node, values)
        return values

    def _apply(self, node: Node, values: dict[Node, Value]) -> Value:
        if node.op == "constant":
            return self._w.constant(self._reals, node.data)
        args = [values[arg] for arg in node.args]
        if node.op == "power" and node.args[1].op == "constant" and node.args[1].data in _POWERS:
            return _POWERS[node.args[1].data](args[0])
        if node.op in elementary.FUNCTIONS or node.op in sampling.FUNCTIONS:
            self.functions[node.op] = None
            return self._w.call(self._reals, f"vector_{node.op}", *args)
        return _OPERATIONS[node.op](*args)

    def _load(self, node: Node, address: Value, at: Value | None) -> Value:
        element = "i8" if node.boolean else REAL
        if at is None:
            value = address.load(element)
        else:
            value = address.offset(at, element).load(vector(element, self._width))
        return value.compare("ne", 0) if node.boolean else value

    def _store(self, address: Value, at: Value, value: Value) -> None:
        value = value.cast("zext", "i8") if value.element == TRUTH else value
        address.offset(at, value.element).store(value)

    def _address(self, node: Node, place: Any = None, *, new: bool = False) -> Value:
        """Where a value lies, or for a `new` one, where it is to go."""
        if not new and node.op == "input" and node.data[0] in _BANKS:
            place = _BANKS[node.data[0]], node.data[1]
        elif not new:
            place = self._homes.get(node)
        if place is None:
            return self._slot(node)
        bank, row = place
        length = (
            self._size if self._flags or bank in (STATE, NEXT_STATE, BEFORE) else self._w.word(1)
        )
        if bank in (BEFORE, RECORD):
            skipped = self._word(STRIDE) * self._step if bank == RECORD else 0
            return self._word(bank, POINTER) + (length * row + skipped)
        start = (self._table + ((self._step & 1) ^ bank)).load(POINTER)
        if bank in (STATE, NEXT_STATE):
            start = start + self._word(TRAIL) * ((self._step + (bank - STATE)) & -2)
        return start + length * row

    def _slot(self, key: Hashable) -> Value:
        slot = self.slots.setdefault(key, self.size)
        return self._word(slot, POINTER).offset(self._word(slot + 1) * self._step, "i8")

    def _word(self, index: int, type: str = WORD) -> Value:
        return (self._table + index).load(type)
