"""Elementary functions on whole vectors.

A call to the C library would handle one patch at a time. These stay within a few units in the last
place of it, and treat subnormals, infinities and NaN as it does. A lane's result never depends on
the other lanes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ecosim.compiler.native.writer import REAL, Value, Writer, vector

# ln 2 in two parts. The first has 32 bits, so that its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_HALF_PI = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
# Adding this rounds to a whole number, which then stands in the low bits.
_SHIFTER = 1.5 * 2**52
_ROOT_OF_HALF = 0x3FE6A09E667F3BCD


def definition(name: str, width: int) -> str:
    """The function `@vector_<name>` as text, with any version for extreme arguments."""
    kind, text = vector(REAL, width), ""
    versions = (
        ("vector", FUNCTIONS[name], "alwaysinline"),
        ("extreme", _EXTREME.get(name), "noinline"),
    )
    for prefix, function, attributes in versions:
        if function:
            writer = Writer(f"{prefix}_{name}", kind, [kind] * (2 if name == "power" else 1))
            writer.give(function(*writer.arguments))
            text += writer.text(attributes)
    return text


def _economized(series: Sequence[float], low: float, high: float, count: int) -> list[float]:
    """So many coefficients that do the work of a longer series between `low` and `high`."""
    terms = np.array(series)
    while len(terms) > count:
        wave = Chebyshev.basis(len(terms) - 1, [low, high]).convert(kind=Polynomial).coef
        terms = (terms - terms[-1] / wave[-1] * wave)[:-1]
    return list(terms.tolist())


@functools.cache
def _exp_series() -> list[float]:
    """Of (exp(r) - 1 - r) / r²."""
    return _economized([1 / math.factorial(n) for n in range(2, 16)], -0.347, 0.347, 10)


@functools.cache
def _atanh_series() -> list[float]:
    """Of (2 atanh(s) - 2 s) / s³, in s²."""
    return _economized([2 / n for n in range(3, 27, 2)], 0, 0.02944, 7)


def _unless(extreme: Value, result: Value, name: str, *arguments: Value) -> Value:
    """Extreme arguments are rare, and need more work than all others should pay for."""
    writer = result.writer
    found = writer.variable(result)
    with writer.when(extreme.any(), rarely=True):
        found.set(extreme.select(writer.call(result.type, f"extreme_{name}", *arguments), result))
    return found.get()


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Estrin's scheme, whose multiplications need not wait for one another."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [x.fma(odd, even) for even, odd in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return x.like(terms[0])


def _reduced(x: Value, more: Value | None = None) -> tuple[Value, Value]:
    """exp(x + more) = (1 + excess) 2^k. The low bits of the second result hold k + 1023.

    LLVM merges the copies of this that exp and expm1 of one argument emit.
    """
    shifted = x.fma(1 / math.log(2), _SHIFTER + 1023)
    k = shifted - (_SHIFTER + 1023)
    high, low = k.fma(-_LN2_HIGH, x), k.fma(-_LN2_LOW, more) if more else k * -_LN2_LOW
    r = high + low
    return high + (r * r).fma(_polynomial(r, _exp_series()), low), shifted


def _exp(x: Value, less: float = 0.0, more: Value | None = None) -> Value:
    """exp(x + more) - less, where that is a normal number."""
    excess, shifted = _reduced(x, more)
    power = (shifted.flipped() << 52).flipped()
    return excess.fma(power, power - less if less else power)


def moderate_exp(x: Value) -> Value:
    """Right where x is within 708 of 0."""
    return _exp(x)


def _exponential(x: Value, more: Value | None = None) -> tuple[Value, Value, Value]:
    """Any exp(x + more) as (1 + excess) first second, where the last two are powers of 2.

    There are two, because one may be out of range where the result is not.
    """
    excess, shifted = _reduced(x.at_least(-750.0).at_most(711.0), more)
    half = (shifted - (_SHIFTER + 1023)).fma(0.5, _SHIFTER + 1023).flipped()
    rest = shifted.flipped() - half + 1023
    return excess, (half << 52).flipped(), (rest << 52).flipped()


def _any_exp(x: Value, more: Value | None = None) -> Value:
    excess, first, second = _exponential(x, more)
    return excess.fma(first, first) * second


def _any_expm1(x: Value) -> Value:
    excess, first, second = _exponential(x)
    inverse = ((2046 << 52) - second.flipped()).flipped()
    return excess.fma(first, first - inverse) * second


def _expm1(x: Value) -> Value:
    return _unless(x.intrinsic("fabs") > 708.0, _exp(x, 1.0), "expm1", x).intrinsic("copysign", x)


def _split(x: Value, *, normal: bool = False) -> tuple[Value, Value]:
    """x = 2^k (1 + f), with 1 + f between the square roots of 1/2 and 2."""
    bias: Any = 2.0**52 + 1023
    if not normal:
        tiny = x < 2.0**-1022
        x, bias = tiny.select(x * 2.0**54, x), tiny.select(bias + 54, bias)
    bits = x.flipped() + ((1023 << 52) - _ROOT_OF_HALF)
    k = ((bits >> 52) | (1075 << 52)).flipped() - bias
    return k, ((bits & (2**52 - 1)) + _ROOT_OF_HALF).flipped() - 1.0


def ordinary_log(x: Value) -> Value:
    """Right for positive, normal numbers."""
    return _log_of_parts(*_split(x, normal=True), 0.0)


def _log_of_parts(k: Value, f: Value, correction: Any) -> Value:
    # log(1 + f) = 2 atanh(s), arranged so that f itself is added last.
    s = f / (f + 2.0)
    z, half_square = s * s, f * 0.5 * f
    series = z.fma(_polynomial(z, _atanh_series()), half_square)
    small = s.fma(series, k.fma(_LN2_LOW, correction)) - half_square
    return k.fma(_LN2_HIGH, small + f)


def _log(x: Value, correction: Any = 0.0) -> Value:
    result = (x < math.inf).select(_log_of_parts(*_split(x), correction), x)
    return x.compare("eq", 0.0).select(-math.inf, (x < 0.0).select(math.nan, result))


def _log1p(x: Value) -> Value:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return rounded.compare("eq", 1.0).select(x, _log(rounded, lost))


def _exponent(k: Value, f: Value, y: Value) -> tuple[Value, Value]:
    """y log(2^k (1 + f)) in two parts, because exp magnifies its error."""
    divisor = f + 2.0
    s = f / divisor
    z, whole, negated = s * s, k * _LN2_HIGH, -s
    # What the division lost. The slope of 2 atanh turns it into about lost (1 - s + z).
    lost = negated.fma(f - (divisor - 2.0), negated.intrinsic("fma", divisor, f))
    high = s.fma(2.0, whole)
    small = s.fma(z.fma(_polynomial(z, _atanh_series()), -lost), lost.fma(z, lost))
    low = s.fma(2.0, whole - high) + k.fma(_LN2_LOW, small)
    logarithm = high + low
    product = y * logarithm
    return product, y.fma(high - logarithm + low, y.intrinsic("fma", logarithm, -product))


def _power(x: Value, y: Value) -> Value:
    product, more = _exponent(*_split(x, normal=True), y)
    ordinary = (x >= 2.0**-1022) & (x < math.inf) & (product.intrinsic("fabs") < 708.0)
    # Empty patches are too common for the slow way.
    empty = x.flipped().compare("eq", 0) & (y > 0.0)
    return _unless(~(ordinary | empty), empty.select(0.0, _exp(product, 0.0, more)), "power", x, y)


def _any_power(x: Value, y: Value) -> Value:
    k, f = _split(x.intrinsic("fabs"))
    product, more = _exponent(x.compare("eq", 0.0).select(-1e300, k), f, y)
    size = _any_exp(product, (product.intrinsic("fabs") < 750.0).select(more, 0.0))
    whole = y.intrinsic("rint").compare("eq", y)
    odd = whole & (y * 0.5).intrinsic("rint").compare("ne", y * 0.5)
    signed = ((x.flipped() < 0) & odd).select(-size, size)
    result = x.writer.variable(((x < 0.0) & ~whole).select(math.nan, signed))
    reach = y.intrinsic("fabs")
    finite = (x.intrinsic("fabs") + reach < math.inf) & ((reach > 1e-200) | y.compare("eq", 0.0))
    with x.writer.when((~finite).any(), rarely=True):
        result.set(finite.select(result.get(), x.intrinsic("pow", y)))
    return result.get()


def small_sine(x: Value) -> Value:
    """Right within a right angle of 0."""
    series = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 13)]
    return (x * x * x).fma(_polynomial(x * x, _economized(series, 0, 2.47, 8)), x)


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
    excess = _exp(size.at_most(41.0), 1.0)
    moderate = (excess + excess / (excess + 1.0)) * 0.5
    return (size > 40.0).select(_half_exp(x), moderate).intrinsic("copysign", x)


def _tanh(x: Value) -> Value:
    excess = _exp(x.intrinsic("fabs").at_most(40.0) * 2.0, 1.0)
    return (excess / (excess + 2.0)).intrinsic("copysign", x)


_EXTREME: dict[str, Callable[..., Value]] = {
    "exp": _any_exp,
    "expm1": _any_expm1,
    "power": _any_power,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": lambda x: _unless(x.intrinsic("fabs") > 708.0, _exp(x), "exp", x),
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
