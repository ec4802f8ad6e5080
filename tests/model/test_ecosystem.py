import copy
import gc
import pickle
import tracemalloc
import weakref

import mesa
import numpy as np
import pytest
from mesa.discrete_space import CellAgent, DiscreteSpace
from numpy.testing import assert_array_equal
from support import refused, single

import ecosim as es

DOUBLE = es.Exponential("n", factor=2)


class Taker(mesa.Agent):
    def step(self):
        self.model.patch()["n"] -= 1


class Walker(CellAgent):
    def step(self):
        self.cell = self.cell.neighborhood.select_random_cell()
        self.model.patch(self.cell)["host"] += self.rng.random()


class Orchard(es.Ecosystem):
    def __init__(self, factor=2, rng=None):
        rules = [es.Exponential("n", factor=factor)]
        super().__init__(populations=[es.Population("n", 3)], rules=rules, rng=rng)
        Taker(self)


def test_runs_go_on_from_the_present_step(engine):
    whole, split = (es.catalog.refuge_lattice(engine=engine) for _ in range(2))
    for _ in range(4):
        split.run(9)
        split.step()
    assert whole.run(40).equals(split.series)
    assert split.series.index.tolist() == list(range(41))
    assert isinstance(whole.datacollector, mesa.DataCollector)
    assert whole.datacollector.get_model_vars_dataframe().equals(whole.series)


def test_history_is_not_rewritten(engine):
    model = single(DOUBLE, landscape=es.Lattice((1, 2)), engine=engine)
    model.run(12, frames_every=5)
    snapshot = model.density("n")
    model.patch(0, 0)["n"] = 0
    model.set_density("n", 7)
    frames = model.frames("n")
    assert {step: frame.tolist() for step, frame in frames.items()} == {
        step: [[2**step] * 2] for step in (0, 5, 10, 12)
    }
    assert model.series.n[12] == snapshot.sum() == 2**13
    assert model.run(1).n[13] == 28


def test_step_0_shows_what_was_set_up():
    model = single(DOUBLE)
    assert model.series.n.tolist() == [1]
    model.patch()["n"] = 5
    assert model.run(1).n.tolist() == [5, 10]


def test_reporters_and_stopping():
    calls = []
    model = es.Ecosystem(
        populations=[es.Population("n", 3)],
        rules=[DOUBLE],
        reporters={"clock": lambda model: calls.append(0) or model.steps},
        agent_reporters={Taker: {"sees": lambda agent: agent.model.patch()["n"]}},
    )
    Taker(model)
    series = model.run(99, until=lambda model: model.density("n") > 10)
    assert series.to_dict("list") == {"n": [3, 5, 9, 17], "clock": [0, 1, 2, 3]}
    assert len(calls) == 4
    assert model.datacollector.get_agenttype_vars_dataframe(Taker).sees.tolist() == [3, 5, 9, 17]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [([es.Activate(Taker), DOUBLE], 4), ([DOUBLE, es.Activate(Taker)], 5), ([DOUBLE], 5)],
)
def test_agents_act_where_they_are_listed_or_last(engine, rules, expected):
    model = single(*rules, initial=3, engine=engine)
    Taker(model)
    assert model.run(1).n[1] == expected


def test_an_agent_cannot_leave_a_negative_density(engine):
    model = single(es.Exponential("n", factor=0.9), initial=2, engine=engine)
    Taker(model)
    with pytest.raises(es.SimulationError, match=r"An agent.*negative.*step 2"):
        model.run(5)
    assert model.density("n") == pytest.approx(0.8)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_a_run_goes_on_after_an_interruption(engine, failure):
    class Saboteur(mesa.Agent):
        def step(self):
            if self.model.steps == 3:
                self.remove()
                raise failure

    model = single(DOUBLE, engine=engine)
    Saboteur(model)
    with pytest.raises(failure):
        model.run(5)
    assert (model.steps, model.density("n")) == (2, 4)
    with pytest.warns(es.EcosimWarning, match="Step 3 failed earlier"):
        assert model.run(3).n.tolist() == [1, 2, 4, 8, 16, 32]


def test_a_subclass_may_add_to_the_step_and_collect_out_of_habit(engine):
    class Stocked(es.Ecosystem):
        def step(self):
            super().step()
            self.datacollector.collect(self)
            self.patch()["n"] += 1

    model = Stocked(populations=[es.Population("n", 1)], rules=[DOUBLE], engine=engine)
    assert model.run(3).n.tolist() == [1, 3, 7, 15]


def test_batch_run():
    rows = mesa.batch_run(Orchard, {"factor": [2, 3]}, max_steps=3, display_progress=False)
    assert [(row["factor"], row["Step"], row["n"]) for row in rows] == [(2, 3, 17), (3, 3, 68)]


def test_with_parameters_starts_afresh_with_the_agents():
    plain = single(DOUBLE, initial=3)
    Taker(plain)
    orchard = Orchard()
    orchard.run(2)
    for model in (plain, orchard):
        assert model.with_parameters({"factor": 3}).run(1).n.tolist() == [3, 8]
    assert plain.run(1).n.tolist() == [3, 5]
    with refused("has run", "Taker"):
        plain.with_parameters({"factor": 3})


def test_every_kind_of_seed_gives_one_stream():
    models = [single(rng=rng) for rng in (42, np.int64(42), np.random.default_rng(42))]
    models.append(models[0].with_parameters({}))
    assert {model.rng.random() for model in models} == {np.random.default_rng(42).random()}
    assert len({model.random.random() for model in models}) == 1


def test_the_grid_is_live_and_the_right_way_up(engine):
    model = single(
        DOUBLE, initial=[[1, 2, 3], [4, 5, 6]], landscape=es.Lattice((2, 3)), engine=engine
    )
    grid = model.grid
    layer = grid.n.data
    assert isinstance(grid, DiscreteSpace)
    assert (grid.width, grid.height, grid[0, 1].n, grid[2, 0].n) == (3, 2, 1, 6)
    model.run(3)
    assert layer[0, 1] == 8
    grid[0, 1].n = 100
    assert model.density("n")[0, 0] == model.patch(0, 0)["n"] == 100
    assert model.patch(0, 0).cell is grid[0, 1]
    assert grid[0, 1].agents == [model.patch(0, 0)]


def test_neighbors_are_habitat_and_counted_once():
    torus = single(landscape=es.Lattice((2, 2), boundary="periodic"))
    assert sorted(each.location for each in torus.patch(0, 0).neighbors) == [(0, 1), (1, 0)]
    masked = single(landscape=es.Lattice((2, 2), habitat=[[True, False], [True, True]]))
    assert [each.location for each in masked.patch(0, 0).neighbors] == [(1, 0)]
    assert list(masked.patch(0, 0).cell.neighborhood) == [masked.patch(1, 0).cell]
    assert len(masked.grid.all_cells) == 3


def test_patches_with_logic_of_their_own(engine):
    class Tree(es.Patch):
        def step(self):
            self["n"] += len(self.neighbors)

    model = single(
        es.Activate(Tree), DOUBLE, initial=0, landscape=es.Lattice((1, 3)), engine=engine
    )
    model.step()
    assert_array_equal(model.density("n"), [[2, 4, 2]])


def through_a_pickle(model):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("duplicate", "size"),
    [
        (through_a_pickle, 51),
        (copy.deepcopy, 51),
        pytest.param(through_a_pickle, 256, marks=pytest.mark.slow),
    ],
)
def test_a_copy_goes_on_bit_for_bit(engine, duplicate, size):
    model = es.catalog.refuge_lattice(size=size, rng=1, engine=engine)
    Walker(model).cell = model.patch(3, 4).cell
    model.run(5)
    twin = duplicate(model)
    assert model.run(5).equals(twin.run(5))
    assert_array_equal(twin.grid.host.data[:, ::-1].T, model.density("host"))
    (walker,) = twin.agents_by_type[Walker]
    assert walker in walker.cell.agents
    assert Walker(twin).unique_id == Walker(model).unique_id


def test_a_large_model_builds_no_cells_and_does_not_grow(engine):
    es.catalog.refuge_lattice(engine=engine).run(2)
    tracemalloc.start()
    model = es.catalog.refuge_lattice(size=512, engine=engine)
    built = tracemalloc.get_traced_memory()[1]
    model.run(2)
    early = tracemalloc.get_traced_memory()[0]
    model.run(30)
    late = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert built < 1.5 * (3 * 8 * 512**2)  # Two populations and the attack rate.
    assert late - early < 100_000
    assert len(model.agents) < 10


def test_dropped_models_are_freed(engine):
    references = []
    for count in range(200):
        model = single(DOUBLE, landscape=es.Lattice((4, 4)), engine=engine)
        mesa.Agent(model)
        if count % 2:
            assert model.grid[0, 0].neighborhood
        model.run(1)
        references.append(weakref.ref(model))
    del model
    gc.collect()
    gc.collect()
    assert not any(reference() for reference in references[:-1])


def test_slips_with_agents():
    idler = type("Idler", (mesa.Agent,), {"move": lambda self: None})
    model = single(es.Activate(idler))
    idler(model)
    with pytest.warns(UserWarning, match="Idler has no step method"):
        model.step()
    with refused("agent_reporters goes by class"):
        es.Ecosystem(populations=model.populations, rules=[], agent_reporters={"bag": "bag"})


def test_the_rules_draw_from_a_generator_that_users_have_assigned():
    model, reference = (single(es.DemographicNoise("n"), initial=99, rng=seed) for seed in (1, 2))
    model.rng = np.random.default_rng(2)
    model.step()
    assert model.run(20).equals(reference.run(21))


def test_a_subclass_may_use_any_public_name_for_its_attributes():
    class Crowded(es.Ecosystem):
        def __init__(self):
            self.rng = np.random.default_rng(1)
            super().__init__(populations=[es.Population("n", 1)], rules=[DOUBLE], rng=self.rng)
            self.simulation = self.bridge = self.collector = self.state = self.spec = "mine"

    assert copy.deepcopy(Crowded()).run(2).n.tolist() == [1, 2, 4]


def test_until_refuses_an_answer_for_each_patch():
    model = single(es.Exponential("n", factor=0.5), landscape=es.Lattice((3,)))
    with pytest.raises(es.ConfigurationError, match=r"until must return True or False"):
        model.run(5, until=lambda model: model.density("n") < 1)
