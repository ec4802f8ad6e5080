"""Reverse derivatives against forward ones, finite differences and known values."""

import inspect
import pickle
import tracemalloc
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import custom, refused, single, source_in_a_sink

import ecosim as es
from ecosim import analysis
from ecosim.compiler.transforms import jvp, unchecked
from ecosim.model.access import snapshot_of
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

STEPS = 4
ENTRIES = [name for name in es.catalog.__all__ if inspect.isfunction(getattr(es.catalog, name))]
LANDSCAPES = {
    "reflecting": es.Lattice((3, 4)),
    "masked": es.Lattice((4, 4), "moore", "absorbing", np.arange(16).reshape(4, 4) % 5 != 3),
    "torus": es.Lattice((4, 3), boundary="periodic"),
    "line": es.Lattice((9,), boundary="absorbing"),
    "network": es.Network(nx.gnp_random_graph(7, 0.4, seed=1, directed=True)),
}
MOVEMENTS = {
    "neighbors": lambda n, cue: es.Dispersal(n, fraction=0.3),
    "barriers": lambda n, cue: es.Dispersal(n, fraction=0.3, permeability=0.7),
    "kernel": lambda n, cue: es.Dispersal(n, fraction=0.4, kernel="exponential", distance=0.4),
    "taxis": lambda n, cue: es.Taxis(n, cue, fraction=0.3, strength=0.7),
}


def placed(entry, landscape, movement, rng, engine="numpy"):
    """A catalog model with one parameter given per patch, and one overridden by a refuge."""
    lone = getattr(es.catalog, entry)(
        **{"size": 4, "layout": "none"} if entry == "refuge_lattice" else {}
    )
    ground, names = LANDSCAPES[landscape], [each.name for each in lone.populations]
    movement = "barriers" if (landscape, movement) == ("network", "kernel") else movement
    parts = {
        "landscape": ground,
        "populations": [
            es.Population(
                each.name,
                (np.max(lone.density(each.name)) or 1) * rng.uniform(0.5, 1, ground.shape),
                negative="allow" if each.negative == "allow" else "clip",
            )
            for each in lone.populations
        ],
        "rules": [
            *(rule for rule in lone.rules if not isinstance(rule, es.Dispersal)),
            MOVEMENTS[movement](names[0], names[-1]),
        ],
        "engine": engine,
    }
    own = es.Ecosystem(**parts).parameters
    usable = [key for key, value in own.items() if isinstance(value, float) and value]
    usable = [key for key in usable if not key.endswith(".distance")]
    mapped, overridden = rng.choice(usable, 2).tolist()
    where = np.arange(np.prod(ground.shape)).reshape(ground.shape) < 3
    refuge = es.Refuge("hedge", where, {overridden: 0.9 * own[overridden]})
    model = es.Ecosystem(**parts, refuges=[refuge])
    values = {mapped: own[mapped] * rng.uniform(0.9, 0.99, ground.shape)}
    return model.with_parameters(values), mapped, f"hedge.{overridden}"


def by_forward_derivative(model, address, direction):
    """The change in the mean total of the first population."""
    now, changes = snapshot_of(model), []
    seeds = {address: "direction"}
    stepper = Stepper(now.spec, "numpy", lambda program: unchecked(jvp(program, 1, seeds)))
    now.spec.parameters.inputs["direction"] = direction
    runs = Runs(np.concatenate([now.state, 0 * now.state]))
    for _ in range(STEPS):
        stepper.advance(runs, 1)
        changes.append(runs.state[len(now.state)].sum())
    return np.mean(changes)


def check(entry, landscape, movement, seed, engine="numpy"):
    rng = np.random.default_rng(seed)
    model, mapped, overridden = placed(entry, landscape, movement, rng, engine)
    name = model.populations[0].name
    with warnings.catch_warnings(action="ignore"):
        found = analysis.sensitivity(model, name, steps=STEPS)
        pattern = rng.normal(size=model.landscape.shape)
        if overridden == f"hedge.{mapped}":
            pattern *= ~model.refuges[0].mask
        for address, direction in {mapped: pattern, overridden: 1.0}.items():
            reverse, value = (found.map(address) * direction).sum(), model.parameters[address]
            size = abs(found.value / np.mean(value))
            forward = by_forward_derivative(model, address, direction)
            assert reverse == approx(forward, rel=1e-9, abs=1e-12 * size)
            nudge = 1e-6 * abs(np.mean(value))
            up, down = (
                model.with_parameters({address: value + h * direction}).run(STEPS)[name][1:].mean()
                for h in (nudge, -nudge)
            )
            assert reverse == approx((up - down) / (2 * nudge), rel=1e-5, abs=1e-8 * size)
        assert found.table.derivative[overridden] == approx(reverse, rel=1e-9, abs=1e-12 * size)


@pytest.mark.parametrize("entry", ENTRIES)
@settings(max_examples=3)
@given(st.sampled_from(list(LANDSCAPES)), st.sampled_from(list(MOVEMENTS)), st.integers(0, 999))
def test_every_model_of_the_catalog(entry, landscape, movement, seed):
    check(entry, landscape, movement, seed)


@pytest.mark.parametrize("landscape", LANDSCAPES)
@pytest.mark.parametrize("movement", MOVEMENTS)
def test_every_landscape_and_movement(landscape, movement):
    check("beddington", landscape, movement, 1, "compiled" if landscape == "masked" else "numpy")


def test_a_source_in_a_sink(engine):
    found = analysis.sensitivity(source_in_a_sink(engine=engine), "n")
    in_patches = found.map("factor")[[1, 3, 5], [2, 2, 7]]
    assert in_patches == approx([119.852074, 42.976873, 0.025906], abs=1e-6)
    slopes = found.table.derivative
    assert slopes[["source.factor", "n_dispersal.fraction"]].tolist() == approx(
        [715.081637, -117.792196]
    )
    assert es.plot.sensitivity(found, "factor").images[0].get_array().data == approx(
        found.map("factor")
    )


def test_spirals_are_sound_for_twenty_steps_and_not_for_five_hundred():
    short = analysis.sensitivity(es.catalog.refuge_lattice(), "host", steps=20)
    assert (short.value, short.map("attack")[24, 24]) == approx((405.904667, -350.449760))
    assert short.notes == ()
    for dispersal, size in {(0.6, 0.6): 1e6, (0.2, 0.9): 1e10}.items():
        with pytest.warns(UserWarning, match="this one orbit"):
            long = analysis.sensitivity(
                es.catalog.refuge_lattice(*dispersal), "host", steps=500, transient=300
            )
            assert abs(long.map("attack")).max() > size


def test_a_cycle_that_keeps_its_phase_is_doubted_and_a_stable_one_is_not():
    with pytest.warns(UserWarning, match="has not forgotten"):
        analysis.sensitivity(es.catalog.delayed_ricker(1.2), "n", steps=600, transient=300)
    found = analysis.sensitivity(es.catalog.ricker(2.3, 5), "n", steps=600, transient=300)
    assert found.notes == () and found.table.derivative["ricker.capacity"] == approx(1)


def differences(model, objective, address, steps):
    value = model.parameters[address]
    up, down = (
        objective(model.with_parameters({address: value + h}).run(steps).reset_index()[1:]).mean()
        for h in (1e-6, -1e-6)
    )
    return (up - down) / 2e-6


class Competing(es.PatchRule):
    share: float = 0.3

    def update(self, n):
        return n * (1.2 - self.share * n / n.max()) + 0.01 * n.mean()


class Branching(es.PatchRule):
    share: float = 0.3

    def update(self, n):
        return self.share * n if n > 5 else n + self.share


@pytest.mark.parametrize("rule", [Competing, Branching])
def test_rules_that_reduce_or_are_not_traced_with_schedules_and_wide_kernels(engine, rule):
    model = single(
        rule("n"),
        es.Ricker("n", rate=es.Seasonal([0.2, 0.9, 0.5]), capacity=lambda step: 8 + step),
        es.Dispersal("n", fraction=0.5, kernel="exponential", distance=1.5),
        es.Harvest("n", escapement=3, at_steps=[2, 5], where=np.s_[:4]),
        initial=np.random.default_rng(1).uniform(1, 9, (22, 22)),
        landscape=es.Lattice((22, 22)),
        refuges=[es.Refuge("plot", np.s_[2:6, 3:9])],
        engine=engine,
    )

    def objective(totals):
        return np.log(totals["n"]) * totals["plot.n"] / totals["step"]

    slopes = analysis.sensitivity(model, objective, steps=6).table.derivative
    for address in (
        f"{rule.__name__.lower()}.share",
        "ricker.rate.season_1",
        "harvest.escapement",
        "n.initial",
    ):
        assert slopes[address] == approx(differences(model, objective, address, 6), rel=1e-5)


def test_empty_patches_where_a_slope_is_infinite_or_a_branch_is_nan():
    line = {"landscape": es.Lattice((15,)), "dispersal": 0.5}
    start = {"host": {7: 5}, "parasitoid": {7: 1}}
    guarded = custom(
        lambda self, n: np.where(n > 0, self.a * n**2 / np.where(n > 0, n, 0), 0), {"n": 1}, a=1.1
    )
    for model, address in (
        (es.catalog.interference(initial=start, **line), "parasitism.attack"),
        (
            single(
                *guarded.rules,
                es.Dispersal("n", fraction=0.5),
                initial={7: 1},
                landscape=line["landscape"],
            ),
            "custom.a",
        ),
    ):
        name = model.populations[0].name
        found = analysis.sensitivity(model, name, steps=5).table.derivative[address]
        assert found == approx(differences(model, lambda t, name=name: t[name], address, 5))


def test_the_steady_state_of_seasons():
    model = es.catalog.ricker(es.Seasonal([0.5, 2.5]), es.Seasonal([1, 2]))
    model.run(201)
    found = analysis.sensitivity(model, "n")
    assert found.value == approx((3.485076 + 1.005970) / 2)
    up, down = (
        model.with_parameters({"capacity.season_0": 1 + h}).run(300).n[-2:].mean()
        for h in (1e-6, -1e-6)
    )
    assert found.table.derivative["ricker.capacity.season_0"] == approx((up - down) / 2e-6)


def test_memory_grows_with_the_root_of_the_steps():
    model = es.catalog.ricker(1, landscape=es.Lattice((200, 200)), dispersal=0.1, engine="compiled")

    def peak(steps):
        tracemalloc.start()
        analysis.sensitivity(model, "n", steps=steps).map("rate")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(1600) < 4.2 * peak(100)


def test_what_is_refused():
    model = source_in_a_sink()
    with refused("branches on a total"):
        analysis.sensitivity(model, lambda totals: max(totals["n"], 3))
    with refused("one step's totals"):
        analysis.sensitivity(model, lambda totals: totals["n"].min())
    with refused('"source.n"'):
        analysis.sensitivity(model, "sourse.n")
    with refused("steps must be larger"):
        analysis.sensitivity(model, "n", steps=10, transient=10)
    with refused("deterministic()"):
        analysis.sensitivity(es.catalog.ricker(shock=0.1), "n", steps=5)
    with refused("es.Seasonal"):
        analysis.sensitivity(es.catalog.ricker(lambda step: 1 + step % 2), "n")


@pytest.mark.parametrize("steps", [None, 6])
def test_a_pickled_result_computes_new_maps_though_its_objective_was_a_lambda(steps):
    result = analysis.sensitivity(source_in_a_sink(), lambda t: np.log(t["n"]), steps=steps)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    assert copy.map("factor") == approx(result.map("factor"), rel=1e-12)
