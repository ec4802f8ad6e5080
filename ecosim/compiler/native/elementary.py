"""Elementary functions on whole vectors.

A call to the C library would handle one patch at a time. These stay within a few units in the last
place of it, and treat subnormals, infinities and NaN as it does. A lane's result never depends on
the other lanes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from ecosim.compiler.native.writer import REAL, Value, Writer, vector

# ln 2 in two parts. The first has 32 bits, so that its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_HALF_PI = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
# Adding this rounds to a whole number, which then stands in the low bits.
_SHIFTER = 1.5 * 2**52
_ROOT_OF_HALF = 0x3FE6A09E667F3BCD
_ATANH = [2 / n for n in range(3, 25, 2)]


def definition(name: str, width: int) -> str:
    """The function `@name`, as text."""
    function, kind = FUNCTIONS[name], vector(REAL, width)
    writer = Writer(f"vector_{name}", kind, [kind] * (2 if name == "power" else 1))
    writer.give(function(*writer.arguments))
    return writer.text("alwaysinline")


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Estrin's scheme, whose multiplications need not wait for one another."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [x.fma(odd, even) for even, odd in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return x.like(terms[0])


def _exponential(x: Value, more: Value | None = None) -> tuple[Value, Value, Value]:
    """exp(x + more) = (1 + excess) first second, where the last two are powers of 2.

    There are two, because one may be out of range where the result is not. LLVM merges the copies
    of this that exp and expm1 of one argument emit.
    """
    x = x.at_least(-750.0).at_most(711.0)
    shifted = x.fma(1 / math.log(2), _SHIFTER)
    k = shifted - _SHIFTER
    high, low = k.fma(-_LN2_HIGH, x), k.fma(-_LN2_LOW, more) if more else k * -_LN2_LOW
    r = high + low
    tail = _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    half = k.fma(0.5, _SHIFTER + 1023).flipped()
    rest = shifted.flipped() - half + 2046
    return high + (r * r).fma(tail, low), (half << 52).flipped(), (rest << 52).flipped()


def _exp(x: Value, more: Value | None = None) -> Value:
    excess, first, second = _exponential(x, more)
    return excess.fma(first, first) * second


def _expm1(x: Value) -> Value:
    excess, first, second = _exponential(x)
    inverse = ((2046 << 52) - second.flipped()).flipped()
    return (excess.fma(first, first - inverse) * second).intrinsic("copysign", x)


def _split(x: Value) -> tuple[Value, Value]:
    """x = 2^k (1 + f), with 1 + f between the square roots of 1/2 and 2."""
    tiny = x < 2.0**-1022
    bits = tiny.select(x * 2.0**54, x).flipped() + ((1023 << 52) - _ROOT_OF_HALF)
    k = ((bits >> 52) | (1075 << 52)).flipped() - tiny.select(2.0**52 + 1077, 2.0**52 + 1023)
    return k, ((bits & (2**52 - 1)) + _ROOT_OF_HALF).flipped() - 1.0


def _log(x: Value, correction: Any = 0.0) -> Value:
    k, f = _split(x)
    # log(1 + f) = 2 atanh(s), arranged so that f itself is added last.
    s = f / (f + 2.0)
    z, half_square = s * s, f * 0.5 * f
    series = z.fma(_polynomial(z, _ATANH), half_square)
    small = s.fma(series, k.fma(_LN2_LOW, correction)) - half_square
    result = (x < math.inf).select(k.fma(_LN2_HIGH, small + f), x)
    return x.compare("eq", 0.0).select(-math.inf, (x < 0.0).select(math.nan, result))


def _log1p(x: Value) -> Value:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return rounded.compare("eq", 1.0).select(x, _log(rounded, lost))


def _power(x: Value, y: Value) -> Value:
    """exp(y log x), with the logarithm in two parts, because y magnifies its error."""
    k, f = _split(x.intrinsic("fabs"))
    k = x.compare("eq", 0.0).select(-1e300, k)
    divisor = f + 2.0
    inverse = 1.0 / divisor
    s = f * inverse
    lost = (-s).fma(f - (divisor - 2.0), (-s).intrinsic("fma", divisor, f)) * inverse
    z, whole = s * s, k * _LN2_HIGH
    high = s.fma(2.0, whole)
    small = (s * z).fma(_polynomial(z, _ATANH), lost * z.fma(2.0, 2.0))
    low = s.fma(2.0, whole - high) + k.fma(_LN2_LOW, small)
    logarithm = high + low
    product = y * logarithm
    more = y.fma(high - logarithm + low, y.intrinsic("fma", logarithm, -product))
    result = x.writer.variable(_exp(product, (product.intrinsic("fabs") < 750.0).select(more, 0.0)))
    size = y.intrinsic("fabs")
    finite = (x.intrinsic("fabs") + size < math.inf) & ((size > 1e-200) | y.compare("eq", 0.0))
    negative = x.flipped() < 0
    with x.writer.when((negative | ~finite).any(), rarely=True):
        whole_power = y.intrinsic("rint").compare("eq", y)
        odd = whole_power & (y * 0.5).intrinsic("rint").compare("ne", y * 0.5)
        signed = (negative & odd).select(-result.get(), result.get())
        result.set(((x < 0.0) & ~whole_power).select(math.nan, signed))
        with x.writer.when((~finite).any(), rarely=True):
            result.set(finite.select(result.get(), x.intrinsic("pow", y)))
    return result.get()


def _circular(x: Value, turn: int) -> Value:
    """The sine, `turn` right angles further on."""
    shifted = x.fma(2 / math.pi, _SHIFTER)
    k, r = shifted - _SHIFTER, x
    for part in _HALF_PI:
        r = k.intrinsic("fma", -part, r)
    z = r * r
    odd = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]
    even = [(-1) ** n / math.factorial(2 * n) for n in range(1, 10)]
    sine, cosine = (r * z).fma(_polynomial(z, odd), r), z.fma(_polynomial(z, even), 1.0)
    quadrant = shifted.flipped() + turn
    value = (quadrant & 1).compare("ne", 0).select(cosine, sine)
    result = x.writer.variable((value.flipped() ^ ((quadrant >> 1) << 63)).flipped())
    huge = x.intrinsic("fabs") > 2.0**30
    with x.writer.when(huge.any(), rarely=True):
        result.set(huge.select(x.intrinsic("cos" if turn else "sin"), result.get()))
    return result.get()


def _arctan(x: Value) -> Value:
    size = x.intrinsic("fabs")
    far, middle = size > 1 + math.sqrt(2), size > math.sqrt(2) - 1
    above = far.select(-1.0, middle.select(size - 1.0, size))
    t = above / far.select(size, middle.select(size + 1.0, 1.0))
    eighths, z = far.select(1.0, middle.select(0.5, 0.0)), t * t
    series = _polynomial(z, [(-1) ** n / (2 * n + 1) for n in range(1, 22)])
    small = (t * z).fma(series, eighths * _HALF_PI[1]) + t
    return eighths.fma(_HALF_PI[0], small).intrinsic("copysign", x)


def _half_exp(x: Value) -> Value:
    excess, first, second = _exponential(x.intrinsic("fabs"))
    return excess.fma(first, first) * (second * 0.5)


def _sinh(x: Value) -> Value:
    size = x.intrinsic("fabs")
    excess = _expm1(size)
    moderate = (excess + excess / (excess + 1.0)) * 0.5
    return (size > 40.0).select(_half_exp(x), moderate).intrinsic("copysign", x)


def _tanh(x: Value) -> Value:
    excess = _expm1(x.intrinsic("fabs").at_most(40.0) * 2.0)
    return (excess / (excess + 2.0)).intrinsic("copysign", x)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "power": _power,
    "sin": lambda x: _circular(x, 0),
    "cos": lambda x: _circular(x, 1),
    "tan": lambda x: _circular(x, 0) / _circular(x, 1),
    "arctan": _arctan,
    "sinh": _sinh,
    "cosh": lambda x: _half_exp(x) + 0.25 / _half_exp(x),
    "tanh": _tanh,
}
