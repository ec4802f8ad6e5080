"""Lattices whose kind is known without `pattern`.

That of a coupled map is measured here in plain NumPy. A Turing pattern and an invasion follow from
linear theory, and the host-parasitoid patterns are published.
"""

from functools import partial

import numpy as np
from support import REFERENCE

import ecosim as es

TORUS = es.Lattice((64, 64), "von_neumann", "periodic")
STARTS = {"logistic": (0.05, 0.95), "ricker": (0.1, 2)}
MAPS = {
    "logistic": lambda n, rate: rate * n * (1 - n),
    "ricker": lambda n, rate: n * np.exp(rate * (1 - n)),
}


def noise(low, high, seed=0):
    return np.random.default_rng(seed).uniform(low, high, TORUS.shape)


def coupled(family, rate, fraction):
    class Growth(es.PatchRule):
        def update(self, n):
            return MAPS[family](n, rate)

    return es.Ecosystem(
        landscape=TORUS,
        populations=[es.Population("n", noise(*STARTS[family]))],
        rules=[Growth("n"), es.Dispersal("n", fraction=fraction)],
    )


def measured(family, rate, fraction):
    """The kind and the period, from two nearby orbits and from exact returns."""
    pair = np.array([noise(*STARTS[family]), noise(*STARTS[family]) + noise(0, 1e-10, 1)])
    growths, maps = [], []
    for _ in range(2500):
        pair = MAPS[family](pair, rate)
        around = sum(np.roll(pair, way, axis) for way in (1, -1) for axis in (1, 2))
        pair = (1 - fraction) * pair + fraction / 4 * around
        apart = np.linalg.norm(pair[1] - pair[0]) / 1e-8
        pair[1] = pair[0] + (pair[1] - pair[0]) / apart
        growths.append(np.log(apart))
        maps = [pair[0], *maps[:64]]
    if np.ptp(maps[0]) < 1e-6:
        return "uniform", None
    if np.mean(growths[500:]) > 0.02:
        return "chaos", None
    returns = [lag for lag in range(1, 65) if abs(maps[lag] - maps[0]).mean() < 1e-5]
    return ("periodic", returns[0]) if returns else (None, None)


def turing(fraction, distance):
    class Reaction(es.PatchRule):
        def update(self, n, p):
            prey = n * np.exp(0.03 * ((35 + 16 * n - n**2) / 9 - p))
            return prey, p * np.exp(0.03 * (n - 1 - 0.4 * p))

    return es.Ecosystem(
        landscape=TORUS,
        populations=[es.Population("n", noise(4.9, 5.1)), es.Population("p", noise(9.9, 10.1, 1))],
        rules=[
            Reaction("n", "p"),
            es.Dispersal("n", fraction=fraction),
            es.Dispersal("p", fraction=1, kernel="gaussian", distance=distance),
        ],
    )


def invasion(factor, fraction, shape):
    """It moves under sqrt(fraction * log(factor)) cells a step, too slowly to reach the far end."""
    start = np.zeros(shape)
    start[:, 0] = 1
    return es.Ecosystem(
        landscape=es.Lattice(shape, "von_neumann"),
        populations=[es.Population("n", start)],
        rules=[
            es.BevertonHolt("n", factor=factor, capacity=1),
            es.Dispersal("n", fraction=fraction),
        ],
    )


def _known(kind):
    return lambda: (kind, None)


#: For each name, a function that builds the model and one that gives its kind and period.
LATTICES = {
    "-".join(map(str, case)): (partial(coupled, *case), partial(measured, *case))
    for family, settings in {
        "logistic": [(3.9665, 0.1), (3.98, 0.3), (2.8, 0.2), (3.2, 0.1), (3.5, 0.1), (3.9, 0.6),
                     (3.3, 0.05), (3.7, 0.05), (4.0, 0.8), (3.8, 0.02)],
        "ricker": [(2.45, 0.2), (2.2, 0.1), (3.3, 0.1), (1.5, 0.3), (2.6, 0.05), (3.6, 0.5),
                   (2.9, 0.02), (2.3, 0.02)],
    }.items()
    for case in ((family, *each) for each in settings)
}  # fmt: skip
LATTICES |= {
    f"turing-{fraction}-{distance}": (partial(turing, fraction, distance), _known("mosaic"))
    for fraction, distance in [(0.15, 3), (0.2, 4), (0.3, 5), (0.12, 3)]
}
LATTICES |= {
    f"invasion-{case[0]}-{case[1]}": (partial(invasion, *case), _known("front"))
    for case in [(1.1, 0.1, (16, 400)), (1.05, 0.05, (8, 300)), (1.5, 0.3, (4, 1200)),
                 (2, 0.02, (4, 700))]
}  # fmt: skip
LATTICES |= {
    f"parasitoid-{row.layout}-{row.host_dispersal}-{row.parasitoid_dispersal}": (
        partial(
            es.catalog.refuge_lattice, row.host_dispersal, row.parasitoid_dispersal, row.layout
        ),
        _known(row.published_pattern),
    )
    for row in REFERENCE.dropna(subset="published_pattern").itertuples()
}
#: The borders of the key were set on the first half alone.
TUNED, HELD_OUT = list(LATTICES)[::2], list(LATTICES)[1::2]
