"""One draw from each of many generators, in a loop around NumPy's own C functions.

NumPy exports these for such use. They give what the generator's methods would.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.native.cache import machine_code
from ecosim.compiler.native.writer import POINTER, REAL, WORD, Writer

#: By the method of a generator. Only the last takes an argument.
FUNCTIONS = {
    "random": "random_standard_uniform",
    "standard_normal": "random_standard_normal",
    "poisson": "random_poisson",
}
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
    loop, function = _loop(method)
    loop(generators.ctypes.data, values.ctypes.data, function, len(generators), repeats, 0)


@functools.cache
def _loop(method: str) -> tuple[Any, int]:
    from numpy.random import _generator

    function = getattr(ctypes.CDLL(_generator.__file__), FUNCTIONS[method])
    w = Writer("entry", WORD, [POINTER] * 3 + [WORD] * 3, "")
    generators, values, callee, count, repeats, _ = w.arguments
    with w.loop(0, count) as run, w.loop(0, repeats) as repeat:
        state, place = (generators + run).load(POINTER), values + (repeat * count + run)
        if method == "poisson":
            place.store(w.call(WORD, callee.name, state, place.load(REAL)).cast("sitofp", REAL))
        else:
            place.store(w.call(REAL, callee.name, state))
    w.give(count)
    return machine_code(w.text()), ctypes.cast(function, ctypes.c_void_p).value or 0
