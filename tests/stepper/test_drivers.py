"""Generated rules on generated landscapes: every driver against a plain loop over `update`.

ECOSIM_EXAMPLES=5000 makes it a long search.
"""

import math
import os
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import ecosim as es
from ecosim import analysis

# An example compiles several kernels, so `make test` takes few. .ci/run asks for more.
EXAMPLES = int(os.environ.get("ECOSIM_EXAMPLES", 15))
NAMES, STEPS = "abc", 3
# Each line keeps densities positive and moderate. x is changed, y is another, and k is a number.
ANYWHERE = [
    "{x} = {x} * np.exp(self.r * (1 - {x} / 3) - 0.1 * {y})",
    "{x} = 2 * {x} / (1 + self.q * {y}) ** self.r",
    "{x} = np.clip({x} - self.q * {y} + {k}, 0.1, 2.5)",
    "{x} = np.maximum(0.05, {x} * (2 - self.r * {y}))",
    "{x} = np.where({x} > {k}, {x} * self.r / 2, np.sqrt({x}) + self.q)",
    "{x} = {x} + ({y} > {k}) * self.q + 0.1 * np.tanh({y}) * np.sin({x}) ** 2",
    "{x} = {x} * special.expit(self.r * {y}) + np.log1p({y})",
    "{x} *= 1.1 - 0.2 * self.q",
    "s = {x}; s *= 0.5; {y} = {y} + {x} / 4; {x} = s + 0.1",
    "t = self.r * 1; u = t; u += 0.5; {x} = {x} * t / u",
]
ON_ARRAYS = [
    "{x}[{x} > {k}] = {k}",
    "m = {y} < {k}; {x}[m] *= 0.5 + self.q / 2 if np.ndim(self.q) == 0 else 0.5",
    "m = {x} > {k}; o = np.ones_like({x}); o[m] = np.log1p({y}[m]); {x} = o",
    "np.minimum({x}, {y} + {k}, out={x})",
    "np.multiply({x}, 0.7, out={x}, where={y} > {k})",
    "{x} = (1 - self.q) * {x} + self.q * {y}.mean()",
    "{x} = {x} / (1 + np.sum(np.exp(-{y})) / 20)",
    "{x} = 0.2 + {x} / {y}.max() + self.q * np.min({x} + {y})",
    "{x} = {x} + {y}[{y} < {k}].sum() / 50 + ({x} < {k}).mean()",
    "{x} = {x} * (0.5 if {y}.sum() > 3 * {k} else 1.1)",
    "{x} = {x} * np.where({y}.mean() > {k}, 0.6, 1.2)",
    "{x} = 0.5 * ({x} + np.median({y}))",
    "{x} = 3 * {x} / (1 + np.sum([{x}, {y}], axis=0))",
]
ON_NUMBERS = [
    "{x} = {x} * 0.6 if {y} > {k} else {x} + self.q",
    "{x} = max(0.1, min({x} * self.r, {y} + {k}))",
    "{x} = {x} * math.exp(-self.q * {y}) + 0.1",
    "a, b, c = A @ np.array([a, b, c]) / (1 + 0.1 * {y})",
    "v = np.array([a, b, c]); a, b, c = v * np.exp(R * (1 - self.q * A @ v / 3))",
    "a, b, c = np.maximum(np.dot([a, b, c], A) * R, 0.1)",
]
SCOPE = {"np": np, "math": math, "special": special, "R": np.array([0.5, 0.8, 1.1])}
SCOPE["A"] = np.array([[0.1, 0.7, 0.5], [0.5, 0.2, 0], [0.1, 0.4, 0.6]])
# Two of the lines give an array a second name on purpose. Any other warning is an error.
ALIASING_IS_MEANT = pytest.mark.filterwarnings(
    "error", "ignore:.*changes an array that has two names"
)


class Case:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.by_patch = rng.random() < 0.35
        own = ON_NUMBERS if self.by_patch else ON_ARRAYS
        lines = [rng.choice(own), *rng.choice(ANYWHERE + own, rng.integers(3))]
        body = []
        for line in rng.permutation(lines):
            x, y = rng.choice(list(NAMES), 2, replace=False)
            body.append(line.format(x=x, y=y, k=round(rng.uniform(0.5, 2), 3)))
        self.source = "\n    ".join(["def update(self, a, b, c):", *body, "return a, b, c"])
        exec(self.source, scope := dict(SCOPE))
        self.update = scope["update"]
        fields = {"r": 1.0, "q": float(rng.choice([0, 0.3]))}
        body = {"update": self.update, "__annotations__": dict.fromkeys(fields, float), **fields}
        self.kind, self.values = type("Generated", (es.PatchRule,), body), fields

    def landscape(self):
        """With a mask of its habitat, and the matrix that takes leavers to where they settle."""
        rng = self.rng
        if rng.random() < 0.2:
            graph = nx.gnp_random_graph(int(rng.choice([2, 3, 5, 40])), 0.5, int(rng.integers(99)))
            links = nx.to_numpy_array(graph)
            links += np.diag(links.sum(axis=1) == 0)
            return (
                es.Network(graph),
                np.ones(len(links), bool),
                (links / links.sum(axis=1)[:, None]).T,
            )
        shape = tuple(rng.choice([1, 2, 3, 3, 4, 7, 19], 1 + (rng.random() < 0.8)).tolist())
        boundary = rng.choice(["reflecting", "absorbing", "periodic"])
        moore, habitat = rng.random() < 0.5, rng.random(shape) < rng.choice([0.7, 1])
        habitat.flat[0] = True
        ways = [np.subtract(way, 1) for way in np.ndindex(*[3] * len(shape))]
        ways = [way for way in ways if way.any() and (moore or abs(way).sum() == 1)]
        matrix = np.zeros((*shape, *shape))
        for home in np.ndindex(shape):
            for way in ways:
                there = tuple((home + way) % shape)
                if habitat[there] and (boundary == "periodic" or there == tuple(home + way)):
                    matrix[there + home] += 1 / len(ways)
                elif boundary != "absorbing":
                    matrix[home + home] += 1 / len(ways)
        neighborhood = "moore" if moore else "von_neumann"
        lattice = es.Lattice(shape, neighborhood, str(boundary), None if habitat.all() else habitat)
        return lattice, habitat, matrix.reshape(habitat.size, -1)

    def step(self, state, r, q):
        """`state[population, patch]` holds the habitat alone, and nothing else."""

        def call(densities, r, q):
            return self.update(type("Fields", (), {"r": r, "q": q}), *densities)

        if not self.by_patch:
            return np.array(np.broadcast_arrays(*call(state.copy(), r, q), state[0])[:3])
        patches = zip(state.T, *np.broadcast_arrays(r, q, state[0])[:2], strict=True)
        return np.array([call(*each) for each in patches]).T

    def model(self, start, *more, **options):
        populations = map(es.Population, NAMES, start)
        rules = [*more, self.kind(*NAMES)]
        return es.Ecosystem(populations=populations, rules=rules, **options)


def agree(found, expected, case, rtol=1e-9, atol=0):
    assert_allclose(np.array(found, float), expected, rtol=rtol, atol=atol, err_msg=case.source)


@settings(max_examples=EXAMPLES)
@given(seed=st.integers(0, 2**32))
@example(seed=611133)  # A refuge in a lone cell, and a parameter that is changed in place.
@ALIASING_IS_MEANT
def test_on_a_landscape(seed):
    case = Case(seed)
    landscape, habitat, matrix = case.landscape()
    start, inside = case.rng.uniform(0.2, 2.5, (3, *habitat.shape)) * habitat, habitat.ravel()
    sheltered = habitat & (case.rng.random(habitat.shape) < case.rng.choice([0, 0.4]))
    refuges = [es.Refuge("bank", sheltered, {"r": 0.4})] if sheltered.any() else []

    def plainly(q):
        state = start[:, habitat]
        for _ in range(STEPS):
            state[0] = 0.7 * state[0] + 0.3 * matrix[np.ix_(inside, inside)] @ state[0]
            r = np.where(sheltered[habitat], 0.4, 1) if refuges else np.ones(())
            state = case.step(state, r if r.ndim and habitat.size > 1 else r.item(), q)
        return state

    for engine in ("numpy", "auto", "compiled"):
        options = {"landscape": landscape, "refuges": refuges, "engine": engine}
        model = case.model(start, es.Dispersal("a", fraction=0.3), **options)
        table = es.sweep(model, {"q": [0.1, 0.5, 0.9]}, steps=STEPS)
        agree(table[list(NAMES)], [plainly(q).sum(axis=1) for q in table.q], case)
        model.step()
        series = model.run(STEPS - 1)
        agree([model.density(name)[habitat] for name in NAMES], plainly(case.values["q"]), case)
        agree(series.iloc[-1, :3], plainly(case.values["q"]).sum(axis=1), case)


@settings(max_examples=EXAMPLES)
@given(seed=st.integers(0, 2**32), engine=st.sampled_from(["numpy", "compiled"]))
@ALIASING_IS_MEANT
def test_in_one_patch(seed, engine):
    case = Case(seed)
    start, values = case.rng.uniform(0.2, 2.5, 3), np.linspace(0.05, 0.95, 18)

    def orbit(state, q, steps=STEPS):
        states = [np.array(state)[:, None]]
        for _ in range(steps):
            states.append(case.step(states[-1], 1.0, q))
        return np.array(states)[..., 0]

    model, expected = case.model(start, engine=engine), [orbit(start, q)[1:] for q in values]
    agree(model.with_parameters({"q": values[4]}).run(STEPS)[1:], expected[4], case)
    table = es.sweep(model, {"q": values}, steps=STEPS, measure="mean")
    agree(table[list(NAMES)], np.mean(expected, axis=1), case)
    diagram = analysis.orbit_diagram(model, "q", values, STEPS, 0)
    agree(diagram[list(NAMES)], np.concatenate(expected), case)

    ahead, behind = (
        np.array(
            [orbit(start + h * axis, 0.4, 1)[1] - orbit(start, 0.4, 1)[1] for axis in np.eye(3)]
        ).T
        / h
        for h in (1e-6, -1e-6)
    )
    if np.allclose(ahead, behind, atol=1e-3):  # Or else the start lies on a kink.
        found = analysis.jacobian(model.with_parameters({"q": 0.4}))
        agree(found, (ahead + behind) / 2, case, rtol=1e-5, atol=1e-6)

    counts = pd.DataFrame(case.rng.uniform(0.2, 2.5, (5, 3)), columns=list(NAMES))
    with warnings.catch_warnings(action="ignore"):
        fit = es.fit(model, counts, ["q"], method="one_step", bounds={"q": (0.39, 0.41)}, starts=1)
    predicted = [orbit(row, fit.estimates.estimate["q"], 1)[1] for row in counts.to_numpy()[:-1]]
    agree(fit.predicted[1:], predicted, case)
