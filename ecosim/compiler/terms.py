"""Nodes that can be combined with Python's operators and NumPy's functions."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ecosim.compiler.calls import Elementwise
from ecosim.compiler.graph import ARITHMETIC, COMPARISONS, LOGIC, REDUCTIONS, Graph, Node


class UntraceableError(Exception):
    """A rule did something that no graph can express. The message completes "it ..."."""


class Term(NDArrayOperatorsMixin):
    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph = graph
        self.node = node

    if TYPE_CHECKING:

        def __array__(self, dtype: Any = None, copy: Any = None) -> Any: ...

    def derived(self, node: Node, sources: Sequence[Any]) -> Any:
        """The term for a node that was computed from these terms."""
        return Term(self.graph, node)

    def refuse(self, reason: str) -> NoReturn:
        raise UntraceableError(reason)

    def lift(self, value: Any) -> Any:
        """`value` as a term of the same graph."""
        if isinstance(value, Term):
            return value
        if isinstance(value, np.ndarray) and value.ndim == 0:
            return self.lift(value.item())
        if isinstance(value, bool | np.bool_):
            return self.lift(float(value)) != 0
        if not isinstance(value, float | int | numbers.Real):
            self.refuse("uses an array or object that is not one of its fields")
        return self.derived(self.graph.constant(float(value)), ())

    def apply(self, op: str, *args: Any, **options: Any) -> Any:
        terms = [self.lift(arg) for arg in args]
        return self.derived(self.graph.apply(op, *(t.node for t in terms), **options), terms)

    def number(self) -> Any:
        return self.apply("where", self, 1.0, 0.0) if self.node.boolean else self

    def truth(self) -> Any:
        return self if self.node.boolean else self.apply("not_equal", self, 0.0)

    def reduce(self, kind: str) -> Any:
        """Over all cells of each run."""
        return self.apply("reduce", self, data=REDUCTIONS[kind])

    def elementwise(self, function: Callable[..., Any], name: str, *args: Any) -> Any:
        """A function that has no operation of its own, but is known to go patch by patch."""
        numbers = (self.lift(arg).number() for arg in args)
        return self.apply(
            "item", self.apply("call", *numbers, data=Elementwise(function, name)), data=0
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name, args = ufunc.__name__, [self.lift(each) for each in inputs]
        if method != "__call__" or ufunc.nout != 1 or ufunc.signature:
            self.refuse(no_form(name if method == "__call__" else f"{name}.{method}"))
        if getattr(np, name, None) is ufunc:
            if all(arg.node.boolean for arg in args):
                name = _ON_TRUTH_VALUES.get(name, name)
            if name in LOGIC:
                return self.apply(name, *(arg.truth() for arg in args))
            args = [arg.number() for arg in args]
            if name in _COMPOSED:
                return _COMPOSED[name](*args)
            if name in ARITHMETIC or name in COMPARISONS:
                return self.apply(name, *args)
        if f"{'d' * ufunc.nin}->d" not in ufunc.types:
            self.refuse(no_form(name))
        return self.elementwise(ufunc, name, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return where(*args) if function is np.where else NotImplemented


def no_form(name: str) -> str:
    return f"calls {name}, which has no symbolic form here"


def where(condition: Any, yes: Any, no: Any) -> Any:
    some = next(value for value in (condition, yes, no) if isinstance(value, Term))
    condition, yes, no = map(some.lift, (condition, yes, no))
    chosen = some.apply("where", condition.truth(), yes.number(), no.number())
    return chosen.truth() if yes.node.boolean and no.node.boolean else chosen


_ON_TRUTH_VALUES = {
    "bitwise_and": "logical_and",
    "multiply": "logical_and",
    "bitwise_or": "logical_or",
    "add": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_COMPOSED: dict[str, Callable[..., Any]] = {
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "positive": lambda a: a * 1,
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "float_power": np.power,
    "fabs": np.absolute,
    "exp2": lambda a: 2**a,
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "sign": lambda a: where(a > 0, 1, where(a < 0, -1, a)),
    "heaviside": lambda a, middle: where(a > 0, 1, where(a < 0, 0, where(a == 0, middle, a))),
    "fmax": lambda a, b: where((a >= b) | (b != b), a, b),
    "fmin": lambda a, b: where((a <= b) | (b != b), a, b),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
}
