import math
import os
import subprocess
import sys

import mesa
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import custom, single

import ecosim as es
from ecosim import catalog
from ecosim.compiler.graph import Graph
from ecosim.compiler.native import cache
from ecosim.compiler.native.kernel import Kernel
from ecosim.compiler.native.source import Source
from ecosim.compiler.tracing import Program, generation

SHAPE = (5, 11)
HABITAT = np.random.default_rng(1).random(SHAPE) < 0.8
LATTICES = [
    es.Lattice(SHAPE, neighborhood, boundary, habitat)
    for neighborhood in ("von_neumann", "moore")
    for boundary in ("reflecting", "absorbing", "periodic")
    for habitat in (None, HABITAT)
]
# Every model on every lattice is 350 kernels, so the default is each on one lattice in turn.
EVERY_PAIR = bool(os.environ.get("ECOSIM_EXHAUSTIVE"))
PAIRS = [
    (name, lattice)
    for i, name in enumerate(catalog.__all__)
    for j, lattice in enumerate(LATTICES)
    if EVERY_PAIR or name == "refuge_lattice" or i % len(LATTICES) == j
]


def outcome(model, steps):
    try:
        model.run(steps)
    except es.SimulationError as error:
        return error.kind, error.rule, error.population, error.patch, error.step
    return None


def assert_same(models):
    first, second = models
    assert_allclose(first._state.now, second._state.now, rtol=1e-12)
    assert_allclose(first.series, second.series, rtol=1e-12)


@pytest.mark.parametrize(("name", "lattice"), PAIRS, ids=str)
def test_the_engines_agree(name, lattice):
    options = {"landscape": lattice, "dispersal": 0.3}
    if name == "refuge_lattice":
        options |= {"initial": 1, "refuges": [es.Refuge("r", np.s_[1:3, 2:9], {"attack": 0.01})]}
    models = [getattr(catalog, name)(engine=each, **options) for each in ("numpy", "compiled")]
    for model in models:
        rng = np.random.default_rng(0)
        for population in model.populations:
            density = model.density(population.name)
            model.set_density(population.name, density * rng.uniform(0.8, 1, SHAPE))
        model.step()
    assert_same(models)
    # In the second step, one patch holds far too much.
    for model in models:
        for population in model.populations:
            model.patch(*np.argwhere(HABITAT)[20])[population.name] = 1.7e308
    assert outcome(models[0], 1) == outcome(models[1], 1)


def test_any_order_of_rules_agents_and_lags():
    class Stocker(mesa.Agent):
        def step(self):
            self.model.patch(*np.argwhere(HABITAT)[3])["a"] += 1

    class Stubborn(es.PatchRule):
        def update(self, n):
            return n if n > 0.5 else 0.9 * n

    rules = [
        es.Ricker("a", es.Lag("a", 2), rate=0.4),
        es.Dispersal("a", fraction=0.5),
        es.Parasitism("a", "b", attack=0.7, conversion=2),
        es.Dispersal("b", fraction=0.2, permeability=np.linspace(0, 1, 55).reshape(SHAPE)),
        es.Dispersal("a", fraction=0.1, name="again"),
        Stubborn("b"),
        es.Affine("b", inflow=lambda step: 0.01 * step),
        es.Activate(Stocker),
    ]
    start = np.random.default_rng(0).random(SHAPE)
    populations = [es.Population(name, start, extinction_threshold=0.05) for name in "ab"]
    for order in (rules, rules[::-1]):
        models = [
            es.Ecosystem(populations=populations, rules=order, landscape=LATTICES[3], engine=engine)
            for engine in ("numpy", "compiled")
        ]
        for model in models:
            Stocker(model)
            model.run(6)
        assert_same(models)


def test_dispersal_before_the_local_rules_takes_one_pass():
    assert Source(generation(catalog.refuge_lattice()._blueprint)).passes == 1


def test_the_same_bits_for_any_threads_and_any_split(monkeypatch):
    results = []
    for threads, pieces in (("1", [6]), ("2", [1, 5]), ("3", [2, 2, 2])):
        monkeypatch.setenv("ECOSIM_THREADS", threads)
        model = catalog.refuge_lattice(
            size=333, initial=np.random.default_rng(0).random((333, 333))
        )
        for steps in pieces:
            model.run(steps)
        results.append(
            np.concatenate([model.series.to_numpy().ravel(), model.density("host").ravel()])
        )
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


def test_neither_names_nor_values_reach_the_source():
    name = "__import__('os').abort()"
    model = custom(lambda self, n: n * self.secret, {name: 1}, secret=1.2345)
    text = Source(generation(model._blueprint)).text
    assert not any(word in text for word in ("import", "secret", "custom", "1.2345"))
    changed = model.with_parameters({"secret": 7})
    assert Source(generation(changed._blueprint)).text == text


def libm(function, x):
    try:
        return function(x)
    except OverflowError:
        return math.inf
    except ValueError:
        return -math.inf if x == (0 if function is math.log else -1) else math.nan


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions_stay_within_2_ulp(name):
    rng = np.random.default_rng(0)
    edges = [
        0,
        5e-324,
        1e-310,
        2.0**-1022,
        1,
        709.782712893384,
        709.79,
        745.13,
        745.14,
        1e308,
        np.inf,
    ]
    x = np.concatenate(
        [
            rng.integers(0, 2**64, 50_000, dtype=np.uint64).view(float),
            rng.uniform(-760, 720, 50_000),
            rng.uniform(-3, 3, 100_000),
            1 + rng.normal(size=20_000) * 10 ** rng.uniform(-17, 0, 20_000),
            rng.normal(size=20_000) * 10 ** rng.uniform(-20, 0, 20_000),
            [*edges, *np.negative(edges), np.nan],
        ]
    )
    expected = np.array([libm(getattr(math, name), each) for each in x.tolist()])
    graph, found = Graph(), x[None].copy()
    program = Program(graph, [graph.apply(name, graph.input(("now", 0)))])
    Kernel(program, x.shape).advance(found, {}, 1)
    finite = np.isfinite(expected)
    assert_array_equal(found[0, ~finite], expected[~finite])
    assert (abs(found[0, finite] - expected[finite]) / np.spacing(abs(expected[finite]))).max() <= 2


def test_a_bad_cache_costs_only_a_recompile(tmp_path, monkeypatch):
    compiled, original = [], cache._compile
    monkeypatch.setattr(cache, "_compile", lambda source: compiled.append(0) or original(source))

    def run(folder):
        monkeypatch.setenv("ECOSIM_CACHE", str(folder))
        monkeypatch.setattr(cache, "_loaded", {})
        assert single(es.Exponential("n", factor=3), engine="compiled").run(2).n[2] == 9
        return len(compiled)

    assert [run(tmp_path), run(tmp_path)] == [1, 1]
    (file,) = tmp_path.iterdir()
    good = file.read_bytes()
    for count, damaged in enumerate([good[:100], b"", good[:500] + b"?" + good[501:]], 2):
        file.write_bytes(damaged)
        assert [run(tmp_path), run(tmp_path)] == [count, count]
    assert run(file / "not a folder") == 5


def test_processes_may_fill_the_cache_at_once_and_later_ones_need_no_numba(tmp_path):
    code = (
        "import sys, ecosim as es; total = es.catalog.refuge_lattice().run(9).host[9];"
        "print(total, 'numba' in sys.modules)"
    )
    options = {
        "env": os.environ | {"ECOSIM_CACHE": str(tmp_path)},
        "stdout": subprocess.PIPE,
        "text": True,
    }
    together = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(2)]
    outputs = [process.communicate()[0].split() for process in together]
    later = subprocess.run([sys.executable, "-c", code], check=True, **options).stdout.split()
    assert outputs[0][0] == outputs[1][0] == later[0]
    assert later[1] == "False"


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ecosim", "--help"]
    result = subprocess.run(command, check=True, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "sympy", "mesa", "pandas", "matplotlib"}
