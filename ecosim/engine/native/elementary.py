"""exp, expm1, log and log1p on whole vectors, without branches, as LLVM instructions.

A call to the C library would handle one patch at a time. These stay within 2 ulp of it over the
whole range, and treat subnormals, infinities and NaN as it does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ecosim.engine.native.processor import WIDTH

REALS = ir.VectorType(ir.DoubleType(), WIDTH)
WORDS = ir.VectorType(ir.IntType(64), WIDTH)
TRUTHS = ir.VectorType(ir.IntType(1), WIDTH)

# ln 2 in two parts. The first has 32 bits, so that its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this rounds to a whole number, which then stands in the low bits.
_SHIFTER = 1.5 * 2**52


class Emitter:
    """Writes vector instructions. Python numbers stand for constant vectors."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def intrinsic(self, name: str, *args: Any, result: Any = REALS) -> Any:
        values = [_reals(arg) for arg in args]
        kind = ir.FunctionType(result, [value.type for value in values])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, kind, name), values)

    def unary(self, name: str, x: Any) -> Any:
        return self.intrinsic(f"llvm.{name}.v{WIDTH}f64", x)

    def fma(self, x: Any, y: Any, z: Any) -> Any:
        return self.intrinsic(f"llvm.fmuladd.v{WIDTH}f64", x, y, z)

    def add(self, x: Any, y: Any) -> Any:
        return self.b.fadd(_reals(x), _reals(y))

    def subtract(self, x: Any, y: Any) -> Any:
        return self.b.fsub(_reals(x), _reals(y))

    def multiply(self, x: Any, y: Any) -> Any:
        return self.b.fmul(_reals(x), _reals(y))

    def divide(self, x: Any, y: Any) -> Any:
        return self.b.fdiv(_reals(x), _reals(y))

    def compare(self, x: Any, sign: str, y: Any) -> Any:
        """As in NumPy, only != is true of a NaN."""
        compare = self.b.fcmp_unordered if sign == "!=" else self.b.fcmp_ordered
        return compare(sign, _reals(x), _reals(y))

    def where(self, condition: Any, yes: Any, no: Any) -> Any:
        return self.b.select(condition, _reals(yes), _reals(no))

    def extreme(self, x: Any, sign: str, y: Any) -> Any:
        """The minimum or the maximum, which is NaN if either is."""
        return self.where(self.b.or_(self.compare(x, sign, y), self.compare(x, "!=", x)), x, y)

    def exp(self, x: Any) -> Any:
        excess, half, rest = self._reduce(x)
        # Two factors, because the power of 2 alone may be out of range where the result is not.
        return self.multiply(self.fma(excess, half, half), rest)

    def expm1(self, x: Any) -> Any:
        excess, half, rest = self._reduce(x)
        power = self.multiply(half, rest)
        moderate = self.fma(excess, power, self.subtract(power, 1.0))
        result = self.where(self.compare(x, ">", 40.0), self.exp(x), moderate)
        return self.where(self.compare(x, "==", 0.0), x, result)

    def log(self, x: Any, correction: Any = 0.0) -> Any:
        b, tiny = self.b, self.compare(x, "<", 2.0**-1022)
        bits = b.bitcast(self.where(tiny, self.multiply(x, 2.0**54), x), WORDS)
        # x = 2^k (1 + f), with 1 + f between the square roots of 1/2 and 2.
        k = b.ashr(b.sub(bits, _words(0x3FE6A09E667F3BCD)), _words(52))
        f = self.subtract(b.bitcast(b.sub(bits, b.shl(k, _words(52))), REALS), 1.0)
        shifter = b.bitcast(_reals(_SHIFTER), WORDS)
        k = self.subtract(
            b.bitcast(b.add(k, shifter), REALS), self.where(tiny, _SHIFTER + 54, _SHIFTER)
        )
        # log(1 + f) = 2 atanh(s), arranged so that f itself is added last.
        s = self.divide(f, self.add(f, 2.0))
        z, half_square = self.multiply(s, s), self.multiply(self.multiply(f, 0.5), f)
        series = self.fma(z, self._polynomial(z, [2 / n for n in range(3, 25, 2)]), half_square)
        small = self.subtract(self.fma(s, series, self.fma(k, _LN2_LOW, correction)), half_square)
        result = self.fma(k, _LN2_HIGH, self.add(small, f))
        result = self.where(self.compare(x, "<", math.inf), result, x)
        result = self.where(self.compare(x, "<", 0.0), math.nan, result)
        return self.where(self.compare(x, "==", 0.0), -math.inf, result)

    def log1p(self, x: Any) -> Any:
        rounded = self.add(x, 1.0)
        lost = self.divide(self.subtract(x, self.subtract(rounded, 1.0)), rounded)
        return self.where(self.compare(rounded, "==", 1.0), x, self.log(rounded, lost))

    def _reduce(self, x: Any) -> tuple[Any, Any, Any]:
        """exp(x) = (1 + excess) half rest, where the last two are powers of 2.

        LLVM merges the copies of this that exp and expm1 of one argument emit.
        """
        b = self.b
        x = self.where(self.compare(x, "<", -750.0), -750.0, x)
        x = self.where(self.compare(x, ">", 710.0), 710.0, x)
        shifted = self.fma(x, 1 / math.log(2), _SHIFTER)
        k = self.subtract(shifted, _SHIFTER)
        high, low = self.fma(k, -_LN2_HIGH, x), self.multiply(k, -_LN2_LOW)
        r = self.add(high, low)
        tail = self._polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
        excess = self.add(high, self.fma(self.multiply(r, r), tail, low))
        whole = b.sub(b.bitcast(shifted, WORDS), b.bitcast(_reals(_SHIFTER), WORDS))
        half = b.ashr(whole, _words(1))
        powers = (
            b.shl(b.add(each, _words(1023)), _words(52)) for each in (half, b.sub(whole, half))
        )
        first, second = (b.bitcast(power, REALS) for power in powers)
        return excess, first, second

    def _polynomial(self, x: Any, coefficients: Sequence[Any]) -> Any:
        """By Estrin's scheme, whose multiplications need not wait for one another."""
        terms = list(coefficients)
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [self.fma(odd, x, even) for even, odd in pairs] + terms[len(terms) // 2 * 2 :]
            x = self.multiply(x, x)
        return terms[0]


def _reals(value: Any) -> Any:
    return ir.Constant(REALS, [value] * WIDTH) if isinstance(value, float) else value


def _words(value: int) -> Any:
    return ir.Constant(WORDS, [value] * WIDTH)
