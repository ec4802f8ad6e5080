"""A stand-in for `rng`, with which two ways of calling a rule can be compared.

Real draws would differ between the two, because each takes other numbers from the stream.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ecosim.basics.values import Array

# A plausible value of each distribution, under NumPy's names for its arguments. Where the mean
# would be 0, it is off the mean, so that it switches no term off.
_TYPICAL_VALUES: dict[str, Callable[..., Any]] = {
    "random": lambda size=None: (0.5, size),
    "standard_normal": lambda size=None: (0.5, size),
    "uniform": lambda low=0.0, high=1.0, size=None: ((low + high) / 2, size),
    "normal": lambda loc=0.0, scale=1.0, size=None: (loc + scale / 2, size),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: (np.exp(mean + sigma / 2), size),
    "exponential": lambda scale=1.0, size=None: (1.0 * scale, size),
    "gamma": lambda shape, scale=1.0, size=None: (shape * scale, size),
    "beta": lambda a, b, size=None: (a / (a + b), size),
    "choice": lambda a, size=None, replace=True, p=None: (a[len(a) // 2], size),
    "poisson": lambda lam=1.0, size=None: (1.0 * lam, size),
    "binomial": lambda n, p, size=None: (n * p, size),
    "negative_binomial": lambda n, p, size=None: (n * (1 - p) / p, size),
}


class TypicalDraws:
    """Answers the common draws with a value that depends only on their arguments.

    It lacks the other methods of a generator, so a rule that needs one fails and is not compared.
    """

    def __getattr__(self, method: str) -> Callable[..., Array | float]:
        if method not in _TYPICAL_VALUES:
            raise AttributeError(method)

        def draw(*args: object, **options: object) -> Any:
            value, size = _TYPICAL_VALUES[method](*args, **options)
            return value if size is None else value * np.ones(size)

        return draw
