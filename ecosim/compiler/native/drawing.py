"""Draws in machine code, which give what the methods of each generator would.

They call the C functions that NumPy exports for such use.
"""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.native.cache import machine_code
from ecosim.compiler.native.writer import POINTER, REAL, WORD, Value, Writer, vector

#: By the method of a generator. Only the last takes an argument.
FUNCTIONS = {
    "random": "random_standard_uniform",
    "standard_normal": "random_standard_normal",
    "poisson": "random_poisson",
}
_TABULATED = 4096
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def addresses(generators: Sequence[np.random.Generator]) -> Array:
    """They are good while the generators live."""
    found = [_pointer(each.bit_generator.capsule, b"BitGenerator") for each in generators]
    return np.array(found, np.int64)


def draw(method: str, generators: Array, values: Array, repeats: int = 1) -> None:
    """Replace `values[repeat, generator]`, which are the arguments if it takes any, by draws."""
    assert values.flags.c_contiguous and values.size == repeats * len(generators)
    _call(_loop(method), generators, values, repeats)


def _call(code: tuple[Any, int], generators: Array, values: Array, repeats: int) -> None:
    (loop, function), logs = code, _log_factorials().ctypes.data
    loop(generators.ctypes.data, values.ctypes.data, function, len(generators), repeats, logs)


@functools.cache
def _loop(method: str) -> tuple[Any, int]:
    from numpy.random import _generator

    function = getattr(ctypes.CDLL(_generator.__file__), FUNCTIONS[method])
    w = Writer("entry", WORD, [POINTER] * 3 + [WORD] * 2 + [POINTER], "")
    generators, values, callee, count, repeats, _ = w.arguments
    with w.loop(0, count) as run, w.loop(0, repeats) as repeat:
        state, place = (generators + run).load(POINTER), values + (repeat * count + run)
        if method == "poisson":
            _poisson(w, state, place)
        else:
            place.store(w.call(REAL, callee.name, state))
    w.give(count)
    found = machine_code(w.text(), ["log"], 2), ctypes.cast(function, ctypes.c_void_p).value or 0
    ours, theirs = np.random.default_rng(0), np.random.default_rng(0)
    trial = np.geomspace(0.1, 2 * _TABULATED, 2000)
    expected = theirs.poisson(trial) if method == "poisson" else getattr(theirs, method)(len(trial))
    _call(found, addresses([ours]), trial, len(trial))
    if not np.array_equal(trial, expected):
        raise RuntimeError(f"this NumPy has another algorithm for {method}")
    return found


def _poisson(w: Writer, state: Value, place: Value) -> None:
    """NumPy's algorithm for a mean from 10 on, the transformed rejection of Hörmann (1993).

    Most of its time goes into log k!, which here comes from a table.
    """
    mean, callee, logs = place.load(REAL), w.arguments[2], w.arguments[5]
    tabulated = (mean >= 10) & (mean < _TABULATED / 2)
    with w.when(~tabulated):
        place.store(w.call(WORD, callee.name, state, mean).cast("sitofp", REAL))
    with w.when(tabulated):
        # A bit generator begins with its state and its functions, of which the third gives reals.
        bits, uniform = state.load(POINTER), (state + 3).load(POINTER).name
        b = mean.intrinsic("sqrt") * 2.53 + 0.931
        a = b * 0.02483 - 0.059
        with w.forever() as leave_if:
            u, v = w.call(REAL, uniform, bits) - 0.5, w.call(REAL, uniform, bits)
            room = 0.5 - u.intrinsic("fabs")
            k = ((a * 2 / room + b) * u + mean + 0.43).intrinsic("floor")
            place.store(k)
            leave_if((room >= 0.07) & ((0.9277 - v) * (b - 2) >= 3.6224))
            with w.when((k >= 0) & (k < _TABULATED) & ~((room < 0.013) & (v > room))):
                square = room * room
                height = v * ((b - 3.4) * 1.1239 + 1.1328) * square / ((b - 3.4) * (a + b * square))
                pair = w.emit(vector(REAL, 2), f"insertelement {mean.splat(2)}, {height}, i64 1")
                both = w.call(pair.type, "vector_log", pair)
                factorial = (logs + k.cast("fptosi", WORD)).load(REAL)
                leave_if(both.lane(1) <= k * both.lane(0) - mean - factorial)


@functools.cache
def _log_factorials() -> Array:
    return np.array([math.lgamma(k + 1) for k in range(_TABULATED)])
