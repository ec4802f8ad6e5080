"""Writing functions in LLVM's text form. Only fixed words and numbers ever go into it."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

REAL, WORD, TRUTH, POINTER = "double", "i64", "i1", "ptr"


def vector(element: str, width: int) -> str:
    return f"<{width} x {element}>"


class Value:
    """A register or a constant. Beside it, Python's numbers are constants of its type."""

    __slots__ = ("element", "name", "type", "writer")

    def __init__(self, writer: Writer, type: str, name: str) -> None:
        self.writer, self.type, self.name = writer, type, name
        self.element = type.rstrip(">").rpartition(" ")[2]

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def width(self) -> int:
        return int(self.type[1:].partition(" ")[0])

    def like(self, other: Any) -> Value:
        return other if isinstance(other, Value) else self.writer.constant(self.type, other)

    def recast(self, element: str) -> str:
        """Its type, with another kind of element."""
        return self.type.replace(self.element, element)

    def cast(self, instruction: str, element: str) -> Value:
        kind = self.recast(element)
        return self.writer.emit(kind, f"{instruction} {self} to {kind}")

    def flipped(self) -> Value:
        """The bits of reals as words, or the reverse."""
        return self.cast("bitcast", WORD if self.element == REAL else REAL)

    def binary(self, instruction: str, other: Any) -> Value:
        prefix = "f" * (self.element == REAL)
        return self.writer.emit(self.type, f"{prefix}{instruction} {self}, {self.like(other).name}")

    def compare(self, relation: str, other: Any) -> Value:
        """As in NumPy, only "ne" is true of a NaN."""
        if self.element == REAL:
            test = f"fcmp {'u' if relation == 'ne' else 'o'}{relation}"
        else:
            test = f"icmp {'' if relation in ('eq', 'ne') else 's'}{relation}"
        return self.writer.emit(self.recast(TRUTH), f"{test} {self}, {self.like(other).name}")

    def __neg__(self) -> Value:
        return self.writer.emit(self.type, f"fneg {self}") if self.element == REAL else 0 - self

    def __invert__(self) -> Value:
        return self ^ 1

    def __add__(self, other: Any) -> Value:
        if self.type == POINTER:
            return self.offset(other)
        return self.binary("add", other)

    def __sub__(self, other: Any) -> Value:
        return self.binary("sub", other)

    def __rsub__(self, other: Any) -> Value:
        return self.like(other) - self

    def __mul__(self, other: Any) -> Value:
        return self.binary("mul", other)

    def __truediv__(self, other: Any) -> Value:
        return self.binary("div" if self.element == REAL else "sdiv", other)

    def __rtruediv__(self, other: Any) -> Value:
        return self.like(other) / self

    def __and__(self, other: Any) -> Value:
        return self.binary("and", other)

    def __or__(self, other: Any) -> Value:
        return self.binary("or", other)

    def __xor__(self, other: Any) -> Value:
        return self.binary("xor", other)

    def __lshift__(self, other: Any) -> Value:
        return self.binary("shl", other)

    def __rshift__(self, other: Any) -> Value:
        return self.binary("lshr", other)

    def __lt__(self, other: Any) -> Value:
        return self.compare("lt", other)

    def __le__(self, other: Any) -> Value:
        return self.compare("le", other)

    def __gt__(self, other: Any) -> Value:
        return self.compare("gt", other)

    def __ge__(self, other: Any) -> Value:
        return self.compare("ge", other)

    def select(self, yes: Any, no: Any) -> Value:
        some = next((each for each in (yes, no) if isinstance(each, Value)), None)
        some = some or self.writer.constant(self.recast(REAL), 0.0)
        return self.writer.emit(some.type, f"select {self}, {some.like(yes)}, {some.like(no)}")

    def at_least(self, limit: Any) -> Value:
        """A NaN stays."""
        return (self < limit).select(limit, self)

    def at_most(self, limit: Any) -> Value:
        return (self > limit).select(limit, self)

    def intrinsic(self, name: str, *others: Any) -> Value:
        suffix = "f64" if self.type == REAL else f"v{self.width}f64"
        return self.writer.call(self.type, f"llvm.{name}.{suffix}", self, *map(self.like, others))

    def fma(self, factor: Any, term: Any) -> Value:
        """In one rounding where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def splat(self, width: int) -> Value:
        kind, emit = vector(self.type, width), self.writer.emit
        first = emit(kind, f"insertelement {kind} poison, {self}, i64 0")
        return emit(kind, f"shufflevector {first}, {kind} poison, <{width} x i32> zeroinitializer")

    def lane(self, index: int) -> Value:
        return self.writer.emit(self.element, f"extractelement {self}, i64 {index}")

    def any(self) -> Value:
        bits = f"i{self.width}"
        return self.writer.emit(bits, f"bitcast {self} to {bits}").compare("ne", 0)

    def offset(self, count: Any, element: str = REAL) -> Value:
        count = count if isinstance(count, Value) else self.writer.constant(WORD, count)
        return self.writer.emit(POINTER, f"getelementptr {element}, {self}, {count}")

    def load(self, type: str) -> Value:
        return self.writer.emit(type, f"load {type}, {self}, align 1")

    def store(self, value: Value) -> None:
        self.writer.line(f"store {value}, {self}, align 1")


class Variable:
    def __init__(self, place: Value, type: str) -> None:
        self._place, self._type = place, type

    def get(self) -> Value:
        return self._place.load(self._type)

    def set(self, value: Value) -> None:
        self._place.store(value)


class Writer:
    """One function. Its `arguments` are of the types given."""

    def __init__(
        self, name: str, result: str, types: Sequence[str], linkage: str = "internal"
    ) -> None:
        self._count = 0
        self._lines: list[str] = []
        self._variables: list[str] = []
        self.arguments = [Value(self, type, f"%a{i}") for i, type in enumerate(types)]
        self._head = f"define {linkage} {result} @{name}({', '.join(map(str, self.arguments))})"

    def text(self, attributes: str = "") -> str:
        body = "\n".join([*self._variables, *self._lines])
        return f"{self._head} nounwind {attributes} {{\n{body}\n}}\n"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def emit(self, type: str, instruction: str) -> Value:
        name = f"%{self._fresh()}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, type, name)

    def constant(self, type: str, number: Any) -> Value:
        value = Value(self, type, "")
        real = value.element == REAL
        word = f"0x{struct.pack('>d', number).hex()}" if real else str(int(number))
        value.name = word if type == value.element else f"splat ({value.element} {word})"
        return value

    def word(self, number: int) -> Value:
        return self.constant(WORD, number)

    def call(self, result: str, name: str, *args: Value) -> Value:
        """LLVM declares its own functions by itself."""
        text = (
            f"call {result} {name if name[0] == '%' else '@' + name}({', '.join(map(str, args))})"
        )
        if result == "void":
            self.line(text)
            return Value(self, result, "")
        return self.emit(result, text)

    def give(self, value: Value | None = None) -> None:
        self.line(f"ret {value or 'void'}")

    def variable(self, first: Value) -> Variable:
        name = f"%{self._fresh()}"
        self._variables.append(f"{name} = alloca {first.type}")
        variable = Variable(Value(self, POINTER, name), first.type)
        variable.set(first)
        return variable

    @contextmanager
    def when(self, condition: Value, *, rarely: bool = False) -> Iterator[None]:
        then, after = self._fresh(), self._fresh()
        odds = ', !prof !{!"branch_weights", i32 1, i32 2000}' * rarely
        self.line(f"br {condition}, label %{then}, label %{after}{odds}\n{then}:")
        yield
        self.line(f"br label %{after}\n{after}:")

    def give_if(self, condition: Value, value: Value) -> None:
        with self.when(condition):
            self.give(value)
            self.line(f"{self._fresh()}:")

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Value]:
        counter = self.variable(self.word(0).like(start))
        test, body, after = self._fresh(), self._fresh(), self._fresh()
        self.line(f"br label %{test}\n{test}:")
        index = counter.get()
        self.line(f"br {index < stop}, label %{body}, label %{after}\n{body}:")
        yield index
        counter.set(index + step)
        self.line(f"br label %{test}\n{after}:")

    @contextmanager
    def forever(self) -> Iterator[Callable[[Value], None]]:
        """A loop that goes on until the function that it yields is given a true condition."""
        start, after = self._fresh(), self._fresh()

        def leave_if(condition: Value) -> None:
            stay = self._fresh()
            self.line(f"br {condition}, label %{after}, label %{stay}\n{stay}:")

        self.line(f"br label %{start}\n{start}:")
        yield leave_if
        self.line(f"br label %{start}\n{after}:")

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"


def folded(values: Sequence[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """Pair by pair, so that few results wait for one another."""
    values = list(values)
    while len(values) > 1:
        pairs = zip(values[::2], values[1::2], strict=False)
        values = [combine(a, b) for a, b in pairs] + values[len(values) // 2 * 2 :]
    return values[0]
