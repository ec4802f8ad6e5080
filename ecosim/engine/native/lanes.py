"""Vectors of patches as Numba types, with the graph's operations and raw memory access.

Kernels are written on explicit vectors. Their speed and their bits then do not depend on whether
LLVM chooses to vectorize a loop. Addresses are plain integers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from ecosim.engine.native.elementary import REALS, TRUTHS, Emitter
from ecosim.engine.native.processor import CHEAP_MASKS, WIDTH

_WORD, _REAL = types.int64, types.float64
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, name: str, machine_type: Any) -> None:
        super().__init__(name)
        self.machine_type = machine_type


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.machine_type)


_LANES, _MASK = _Vector("Lanes", REALS), _Vector("Mask", TRUTHS)


def _define(signature: Any, emit: Callable[..., Any]) -> Any:
    """A function for kernels, which `emit(emitter, *arguments)` spells out in instructions."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result = emit(Emitter(builder), *arguments)
        return context.get_dummy_value() if signature.return_type is types.void else result

    found = signature, generate
    # Numba takes the number of arguments from the function's own signature.
    typers = (
        lambda typing, a: found,
        lambda typing, a, b: found,
        lambda typing, a, b, c: found,
        lambda typing, a, b, c, d: found,
    )
    return intrinsic(typers[len(signature.args) - 1])


def _pointer(e: Emitter, address: Any, index: Any, element: Any) -> Any:
    return e.b.gep(e.b.inttoptr(address, element.as_pointer()), [index], source_etype=element)


def _splat(e: Emitter, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = ir.Constant(ir.VectorType(_INDEX, WIDTH), [0] * WIDTH)
    return e.b.shuffle_vector(e.b.insert_element(empty, value, _INDEX(0)), empty, first)


def _below(e: Emitter, count: Any) -> Any:
    return _between(e, count.type(0), count)


def _between(e: Emitter, low: Any, high: Any) -> Any:
    b, word = e.b, low.type
    if not CHEAP_MASKS:
        lanes = ir.Constant(ir.VectorType(word, WIDTH), list(range(WIDTH)))
        above = b.icmp_signed(">=", lanes, _splat(e, low))
        return b.and_(above, b.icmp_signed("<", lanes, _splat(e, high)))

    def power(count: Any) -> Any:
        count = b.select(b.icmp_signed("<", count, word(0)), word(0), count)
        return b.shl(word(1), b.select(b.icmp_signed(">", count, word(WIDTH)), word(WIDTH), count))

    # In bits, on the integer units, which have little else to do.
    bits = b.and_(b.sub(power(high), word(1)), b.neg(power(low)))
    return b.bitcast(b.trunc(bits, ir.IntType(WIDTH)), TRUTHS)


def _load(
    e: Emitter, address: Any, index: Any, mask: Any, otherwise: Any, kind: str = "f64"
) -> Any:
    pointer = _pointer(e, address, index, otherwise.type.element)
    name = f"llvm.masked.load.v{WIDTH}{kind}.p0"
    return e.intrinsic(name, pointer, _INDEX(1), mask, otherwise, result=otherwise.type)


def _load_mask(e: Emitter, address: Any, index: Any, mask: Any) -> Any:
    zeros = ir.Constant(ir.VectorType(ir.IntType(8), WIDTH), [0] * WIDTH)
    return e.b.icmp_unsigned("!=", _load(e, address, index, mask, zeros, "i8"), zeros)


def _store(e: Emitter, address: Any, index: Any, mask: Any, value: Any) -> None:
    pointer = _pointer(e, address, index, ir.DoubleType())
    name = f"llvm.masked.store.v{WIDTH}f64.p0"
    partial = ir.IntType(1)(1) if CHEAP_MASKS else _any(e, _not(e, mask))
    with e.b.if_else(partial, likely=False) as (some_lanes, all_lanes):
        with some_lanes:
            e.intrinsic(name, value, pointer, _INDEX(1), mask, result=ir.VoidType())
        with all_lanes:
            e.b.store(value, e.b.bitcast(pointer, REALS.as_pointer()), align=1)


def _not(e: Emitter, mask: Any) -> Any:
    return e.b.xor(mask, ir.Constant(TRUTHS, [1] * WIDTH))


def _any(e: Emitter, mask: Any) -> Any:
    return e.b.icmp_unsigned("!=", e.b.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


def _total(e: Emitter, lanes: Any) -> Any:
    parts = [e.b.extract_element(lanes, _INDEX(lane)) for lane in range(WIDTH)]
    while len(parts) > 1:
        half = len(parts) // 2
        parts = [e.b.fadd(*pair) for pair in zip(parts[:half], parts[half:], strict=True)]
    return parts[0]


def _from_libm(name: str) -> Callable[..., Any]:
    def emit(e: Emitter, *arguments: Any) -> Any:
        result = arguments[0]
        for lane in map(_INDEX, range(WIDTH)):
            single = [e.b.extract_element(each, lane) for each in arguments]
            result = e.b.insert_element(
                result, e.intrinsic(name, *single, result=ir.DoubleType()), lane
            )
        return result

    return emit


def _rounding_or_root(name: str) -> Callable[..., Any]:
    return lambda e, x: e.unary(name, x)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda e, x, y: e.compare(x, sign, y)


_BY_SIGNATURE: dict[Any, dict[str, Callable[..., Any]]] = {
    _LANES(_LANES): {
        "negative": lambda e, x: e.b.fneg(x),
        "absolute": _rounding_or_root("fabs"),
        "arctan": _from_libm("atan"),
        **{name: _rounding_or_root(name) for name in ("sqrt", "floor", "ceil", "rint")},
        **{name: getattr(Emitter, name) for name in ("exp", "expm1", "log", "log1p")},
        **{name: _from_libm(name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    },
    _LANES(_LANES, _LANES): {
        **{name: getattr(Emitter, name) for name in ("add", "subtract", "multiply", "divide")},
        "minimum": lambda e, x, y: e.extreme(x, "<=", y),
        "maximum": lambda e, x, y: e.extreme(x, ">=", y),
        "power": _from_libm("pow"),
    },
    _MASK(_LANES, _LANES): {
        "less": _comparison("<"),
        "less_equal": _comparison("<="),
        "equal": _comparison("=="),
        "not_equal": _comparison("!="),
    },
    _MASK(_MASK, _MASK): {
        "logical_and": lambda e, x, y: e.b.and_(x, y),
        "logical_or": lambda e, x, y: e.b.or_(x, y),
        "logical_xor": lambda e, x, y: e.b.xor(x, y),
    },
    _MASK(_MASK): {"logical_not": _not},
    _LANES(_MASK, _LANES, _LANES): {"where": Emitter.where},
}
#: The operations of a graph, by name.
OPERATIONS = {
    name: _define(signature, emit)
    for signature, group in _BY_SIGNATURE.items()
    for name, emit in group.items()
}
add, multiply = OPERATIONS["add"], OPERATIONS["multiply"]

splat = _define(_LANES(_REAL), _splat)
#: True in the first so many lanes.
below = _define(_MASK(_WORD), _below)
between = _define(_MASK(_WORD, _WORD), _between)
any_of = _define(types.boolean(_MASK), _any)
total = _define(_REAL(_LANES), _total)
with_lane = _define(_LANES(_LANES, _WORD, _REAL), lambda e, v, i, x: e.b.insert_element(v, x, i))
load = _define(_LANES(_WORD, _WORD, _MASK, _LANES), _load)
load_mask = _define(_MASK(_WORD, _WORD, _MASK), _load_mask)
store = _define(types.void(_WORD, _WORD, _MASK, _LANES), _store)
word = _define(_WORD(_WORD, _WORD), lambda e, a, i: e.b.load(_pointer(e, a, i, ir.IntType(64))))
real = _define(_REAL(_WORD, _WORD), lambda e, a, i: e.b.load(_pointer(e, a, i, ir.DoubleType())))
put = _define(
    types.void(_WORD, _WORD, _REAL),
    lambda e, a, i, x: e.b.store(x, _pointer(e, a, i, ir.DoubleType())),
)
