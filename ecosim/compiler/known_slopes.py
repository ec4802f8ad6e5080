"""Formulas for the slopes of the functions outside the table of operations that rules often call.

Their first derivatives may as well be numerical. But the slope of a 0/0 such as erf(u) / u is a
second derivative of the function, for which differences of differences are too rough.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ecosim.compiler.calls import ElementwiseCall, Interpolation
from ecosim.compiler.nodes import Node
from ecosim.compiler.terms import Term

# By the names of SciPy's functions.
_SLOPES: dict[str, Callable[[Term], Term]] = {
    "erf": lambda x: np.exp(-x * x) * (2 / math.sqrt(math.pi)),
    "erfc": lambda x: np.exp(-x * x) * (-2 / math.sqrt(math.pi)),
    "ndtr": lambda x: np.exp(-x * x / 2) / math.sqrt(2 * math.pi),
    "expit": lambda x: 1 / (2 + 2 * np.cosh(x)),
}


def known_slope(call: Node) -> Callable[[Term], Term] | None:
    """Return the slope of a call's function as a formula of its one argument, if there is one."""
    if not isinstance(call.data, ElementwiseCall):
        return None
    function = call.data.function
    if isinstance(function, Interpolation):
        return lambda x: x.elementwise(function.slope, "slope of interp", x)
    return _SLOPES.get(call.data.name)
