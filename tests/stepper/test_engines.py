import math
import os
import subprocess
import sys
import warnings

import mesa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import custom, single

import ecosim as es
from ecosim import catalog
from ecosim.compiler.native import cache
from ecosim.model.access import state_of

SHAPE = (5, 11)
HABITAT = np.random.default_rng(1).random(SHAPE) < 0.8
LATTICES = [
    es.Lattice(SHAPE, neighborhood, boundary, habitat)
    for neighborhood in ("von_neumann", "moore")
    for boundary in ("reflecting", "absorbing", "periodic")
    for habitat in (None, HABITAT)
]
# Every model on every lattice is 350 programs, so the default is each on one lattice in turn.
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
    assert_allclose(state_of(first), state_of(second), rtol=1e-12)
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
    first, second = (outcome(model, 1) for model in models)
    assert first == second
    if first is None:
        assert_same(models)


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


def sources(model, monkeypatch):
    """The texts that its first step hands to the compiler."""
    monkeypatch.setattr(cache, "_loaded", {})
    model.step()
    return list(cache._loaded)


def test_dispersal_before_the_local_rules_takes_one_pass(monkeypatch):
    (text,) = sources(catalog.refuge_lattice(), monkeypatch)
    assert "@part1" in text and "@part2" not in text


@given(seed=st.integers(0, 2**32))
def test_movement_on_lattices_of_any_shape(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 2, 3, 9, 17, 33, 511, 1023], 1 + (rng.random() < 0.8)).tolist())
    shape = shape if np.prod(shape) < 40_000 else (3, shape[1])
    boundary = str(rng.choice(["reflecting", "absorbing", "periodic"]))
    lattice = es.Lattice(shape, str(rng.choice(["moore", "von_neumann"])), boundary)
    rules = [
        es.Dispersal("n", fraction=0.4),
        es.Dispersal(
            "n", fraction=0.7, kernel=lambda d: 1 / d, radius=rng.uniform(1, 9), name="far"
        ),
    ]
    start = rng.random(shape)
    with warnings.catch_warnings(action="ignore"):
        models = [
            single(*rules, initial=start, landscape=lattice, engine=e)
            for e in ("numpy", "compiled")
        ]
    for model in models:
        model.run(2)
    assert_same(models)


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


def test_a_failure_is_the_same_on_any_threads(monkeypatch):
    monkeypatch.setenv("ECOSIM_THREADS", "3")
    start = np.full((333, 333), 9.5)
    start[300, 7] = 4.5
    rules = es.Affine("n", inflow=-1), es.Dispersal("n", fraction=0)
    model = single(*rules, initial=start, landscape=es.Lattice(start.shape))
    assert outcome(model, 20) == ("negative", "affine", "n", (300, 7), 5)
    assert_array_equal(model.density("n"), start - 4)


def test_neither_names_nor_values_reach_the_source(monkeypatch):
    name = "__import__('os').abort()"
    model = custom(lambda self, n: n * self.secret, {name: 1}, secret=1.2345)
    model = es.Ecosystem(populations=model.populations, rules=model.rules, engine="compiled")
    (text,) = sources(model.with_parameters({}), monkeypatch)
    assert not any(word in text for word in ("import", "secret", "custom"))
    assert sources(model.with_parameters({"secret": 7}), monkeypatch) == [text]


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


def python(code, cache, **environment):
    environment = os.environ | {"ECOSIM_CACHE": str(cache)} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, **pipes)


@pytest.mark.slow
def test_processes_may_fill_the_cache_at_once(tmp_path):
    code = "import ecosim as es; print(es.catalog.refuge_lattice().run(9).host[9])"
    together = [python(code, tmp_path) for _ in range(2)]
    outputs = [process.communicate() for process in together]
    assert outputs == [python(code, tmp_path).communicate()] * 2
    assert outputs[0] == (f"{catalog.refuge_lattice().run(9).host[9]}\n", "")


def test_a_small_model_does_not_wait_for_the_compiler(tmp_path):
    code = (
        "import sys, ecosim as es; es.catalog.refuge_lattice(layout='none', size=15).run(100);"
        "print('llvmlite' in sys.modules)"
    )
    assert python(code, tmp_path).communicate() == ("False\n", "")


@pytest.mark.parametrize(
    ("setup", "environment", "engine"),
    [
        ("pass", {"NUMBA_DISABLE_JIT": "1"}, "numpy"),
        ("sys.modules['llvmlite'] = None", {}, "numpy"),
        ("import llvmlite.binding as b; b.parse_assembly = None", {}, "numpy"),
        ("sys.modules['numba'] = None", {}, "compiled"),
    ],
)
@pytest.mark.slow
def test_without_a_compiler_there_is_one_warning_and_numpy(tmp_path, setup, environment, engine):
    code = f"""import sys, warnings; {setup}
import ecosim as es
warnings.simplefilter("always")
model = es.catalog.refuge_lattice()
print(model.run(9).host[9], es.sweep(model, {{"factor": [2]}}, steps=9).host[0], model.engine)
print(es.analysis.lyapunov(es.catalog.logistic(2.5), 10**5)[0])"""
    printed, warned = python(code, tmp_path, **environment).communicate()
    total = catalog.refuge_lattice().run(9).host[9]
    ran, swept, used, exponent = printed.split()
    assert_allclose(list(map(float, (ran, swept, exponent))), [total, total, math.log(0.5)])
    assert used == engine and "Traceback" not in warned
    assert warned.count("Warning") == warned.count("could not compile") == (engine == "numpy")


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ecosim", "--help"]
    result = subprocess.run(command, check=True, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "sympy", "mesa", "pandas", "matplotlib"}
