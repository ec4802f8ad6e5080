"""The stand-in that a rule receives in place of an array, and that records what is done to it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ecosim.engine.graph import ARITHMETIC, COMPARISONS, LOGIC, Graph, Node


class UntraceableError(Exception):
    """A rule did something that no graph can express. The message completes "it ..."."""


class Tracer(NDArrayOperatorsMixin):
    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph = graph
        self.node = node

    if TYPE_CHECKING:

        def __array__(self) -> Any: ...

    def lift(self, value: Any) -> Tracer:
        """`value` as a tracer of the same graph."""
        if isinstance(value, Tracer):
            return Tracer(self.graph, value.node)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            return self.lift(value.item())
        if isinstance(value, bool | np.bool_):
            return self.lift(float(value)) != 0
        if not isinstance(value, numbers.Real):
            raise UntraceableError("uses an array or object that is not one of its fields")
        return Tracer(self.graph, self.graph.constant(float(value)))

    def apply(self, op: str, *args: Any, data: Any = None) -> Tracer:
        nodes = [self.lift(arg).node for arg in args]
        return Tracer(self.graph, self.graph.apply(op, *nodes, data=data))

    def number(self) -> Tracer:
        return self.apply("where", self, 1.0, 0.0) if self.node.boolean else self

    def truth(self) -> Tracer:
        return self if self.node.boolean else self.apply("not_equal", self, 0.0)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or getattr(np, name, None) is not ufunc:
            _refuse(name if method == "__call__" else f"{name}.{method}")
        (out,), where = options.pop("out", (None,)), options.pop("where", True)
        if options or not isinstance(out, Tracer | None) or (out is None and where is not True):
            _refuse(f"{name} with options")
        result = self._ufunc(name, [self.lift(each) for each in inputs])
        if out is None:
            return result
        out.node = (result if where is True else _where(where, result, out)).node
        return out

    def _ufunc(self, name: str, args: list[Tracer]) -> Tracer:
        if all(arg.node.boolean for arg in args):
            name = _ON_TRUTH_VALUES.get(name, name)
        if name in LOGIC:
            return self.apply(name, *(arg.truth() for arg in args))
        args = [arg.number() for arg in args]
        if name in _COMPOSED:
            return _COMPOSED[name](*args)
        if name not in ARITHMETIC and name not in COMPARISONS:
            _refuse(name)
        return self.apply(name, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function.__name__ not in _ARRAY_FUNCTIONS:
            _refuse(function.__name__)
        return _ARRAY_FUNCTIONS[function.__name__](*args, **options)

    def __getitem__(self, mask: Any) -> Tracer:
        # Right when the result goes back under the same mask; the check against arrays sees to
        # that.
        self._require_mask(mask)
        return self.copy()

    def __setitem__(self, mask: Any, value: Any) -> None:
        self._require_mask(mask)
        self.node = _where(mask, value, self).node

    def _require_mask(self, mask: Any) -> None:
        if not (isinstance(mask, Tracer) and mask.node.boolean):
            raise UntraceableError("picks out patches by their index")

    def copy(self) -> Tracer:
        return self.lift(self)

    def astype(self, kind: Any) -> Tracer:
        if np.dtype(kind) != float:
            raise UntraceableError("converts a density to another type")
        return self.number().copy()

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)

    def __bool__(self) -> NoReturn:
        raise UntraceableError(
            "uses Python's if, min or max on a density or parameter; "
            "np.where, np.minimum and np.maximum can be traced"
        )

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "needs a density or parameter as a plain number, as the math module and SciPy do"
        )

    __int__ = __index__ = __float__


def _refuse(name: str) -> NoReturn:
    raise UntraceableError(f"calls {name}, which has no symbolic form here")


def _first_tracer(*values: Any) -> Tracer:
    return next(value for value in values if isinstance(value, Tracer))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    some = _first_tracer(condition, yes, no)
    condition, yes, no = map(some.lift, (condition, yes, no))
    chosen = some.apply("where", condition.truth(), yes.number(), no.number())
    return chosen.truth() if yes.node.boolean and no.node.boolean else chosen


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, function in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        a = a if limit is None else function(a, limit)
    return a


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
    "positive": lambda a: a,
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "float_power": np.power,
    "fabs": np.absolute,
    "exp2": lambda a: 2**a,
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "sign": lambda a: _where(a > 0, 1, _where(a < 0, -1, a)),
    "heaviside": lambda a, middle: _where(a > 0, 1, _where(a < 0, 0, _where(a == 0, middle, a))),
    "fmax": lambda a, b: _where((a >= b) | (b != b), a, b),
    "fmin": lambda a, b: _where((a <= b) | (b != b), a, b),
    "isnan": lambda a: a != a,
    "isfinite": lambda a: abs(a) < math.inf,
}
_ARRAY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "clip": _clip,
    "copy": Tracer.copy,
    "ndim": lambda a: int(a.node.spatial),
    "zeros_like": lambda a, dtype=None: a.lift(0.0),
    "ones_like": lambda a, dtype=None: a.lift(1.0),
    "full_like": lambda a, fill_value, dtype=None: a.lift(fill_value),
    "round": lambda a: np.rint(a),
}
