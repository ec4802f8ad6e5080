"""Agents as a population."""

import inspect
import re
import runpy
from pathlib import Path

import mesa
import networkx as nx
import numpy as np
import pytest
from mesa.discrete_space import CellAgent
from numpy.testing import assert_allclose, assert_array_equal
from pattern_set import LATTICES
from PIL import Image
from support import ROOT, refused

import ecosim as es
from ecosim.frontends.explorer.live import ExplorerState, LiveModel
from ecosim.frontends.scenario import Scenario


class Snail(CellAgent):
    def step(self):
        self.cell = self.cell.neighborhood.select_random_cell()
        if self.random.random() < 0.3:
            type(self)(self.model).cell = self.cell
        elif self.random.random() < 0.3:
            self.remove()


class Slug(Snail):
    pass


class Grazing(es.PatchRule):
    def update(self, snails, grass, earlier):
        return grass * np.exp(-0.1 * snails) + earlier


def meadow(landscape, *rules, **options):
    populations = [es.Population("grass", 10), es.Population("snails", agents=Snail)]
    model = es.Ecosystem(
        populations=populations, rules=rules, landscape=landscape, rng=1, **options
    )
    for kind in (Snail, Slug) * 5:
        kind(model).cell = model.grid.all_cells.select_random_cell()
    return model


def counted(model):
    numbers = np.zeros(model.landscape.shape)
    for agent in model.agents:
        numbers[model.patch(agent.cell).location] += 1
    return numbers


@pytest.mark.parametrize("landscape", [es.Lattice((3, 5)), es.Network(nx.cycle_graph(6))])
@pytest.mark.parametrize("first", [False, True])
def test_rules_read_the_agents_where_they_stand(engine, landscape, first):
    rules = [es.Activate(Snail)] * first + [Grazing("snails", "grass", es.Lag("snails"))]
    bank = es.Refuge("bank", [0, 1] if len(landscape.shape) == 1 else np.s_[:1])
    model = meadow(landscape, *rules, engine=engine, refuges=[bank])
    grass, earlier = model.density("grass"), 0
    for _ in range(8):
        before = counted(model)
        row = model.run(1).iloc[-1]
        after = counted(model)
        grass, earlier = grass * np.exp(-0.1 * (after if first else before)) + earlier, before
        assert_allclose(model.density("grass"), grass, rtol=1e-12)
        assert_array_equal(model.density("snails"), after)
        assert row["snails"] == len(model.agents)
        assert row["bank.snails"] == after[model.refuges[0].mask].sum()


def test_counts_are_live_and_cannot_be_set():
    model = meadow(es.Lattice((2, 2)))
    patch = model.patch(0, 1)
    before = patch["snails"]
    Slug(model).cell = patch.cell
    assert patch["snails"] == model.density("snails")[0, 1] == before + 1
    with refused('"snails" counts the Snail agents'):
        patch["snails"] = 0
    with refused('"snails" counts the Snail agents'):
        model.set_density("snails", 0)
    Snail(model)
    with refused("is on no cell of model.grid"):
        model.step()


def test_rules_cannot_change_a_count():
    for rule in (
        es.Parasitism("grass", "snails", attack=1),
        es.Taxis("snails", "grass", fraction=1),
        es.LotkaVolterra("grass", "snails", growth=1, attack=1, death=1, conversion=1),
    ):
        with refused('would change "snails", which counts agents'):
            meadow(es.Lattice((2, 2)), rule)
    both = type("Both", (es.PatchRule,), {"update": lambda self, a, b: (a, b)})
    with refused('"snails" counts agents, so return nothing for it'):
        meadow(es.Lattice((2, 2)), both("grass", "snails"))
    with refused("takes no initial density"):
        es.Population("snails", 5, agents=Snail)
    fleeing = meadow(es.Lattice((2, 2)), es.Taxis("grass", "snails", fraction=1, strength=-1))
    assert_allclose(fleeing.run(3).grass, 40)


def test_rate_equations_read_a_count():
    eating = type("Eating", (es.RateRule,), {"rates": lambda self, n, grass: -0.01 * n * grass})
    populations = [es.Population("grass", 1), es.Population("n", agents=mesa.Agent)]
    model = es.Ecosystem(populations=populations, rules=[eating("n", "grass")])
    mesa.Agent.create_agents(model, 7)
    assert_allclose(model.run(2).grass[2], np.exp(-0.14), rtol=1e-7)


def test_analyses_see_the_agents():
    class Mayfly(mesa.Agent):
        def step(self):
            if self.model.steps == self.age:
                self.remove()

    model = es.Ecosystem(populations=[es.Population("flies", agents=Mayfly)], rules=[])
    for age in (2, 3, 6):
        Mayfly(model).age = age
    assert es.analysis.persistence_time(model) == 6
    assert es.analysis.persistence_time(model, "flies", threshold=1) == 3
    board = meadow(es.Lattice((4, 4), boundary="periodic"))
    board.remove_all_agents()
    for cell in board.grid:
        if sum(cell.coordinate) % 2:
            Snail(board).cell = cell
    assert es.analysis.morans_i(board, "snails") == pytest.approx(-1)
    assert es.analysis.wavelength(board, "snails") == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("parasitoid-none-0.6-0.6", "spiral"),
        ("parasitoid-none-0.05-0.99", "crystal"),
        ("parasitoid-none-0.2-0.9", "undetermined"),
        ("logistic-3.9665-0.1", "undetermined"),
        ("ricker-2.2-0.1", "periodic"),
        ("invasion-1.1-0.1", "front"),
    ],
)
def test_a_pattern_is_named_without_derivatives(name, kind):
    model = LATTICES[name][0]()
    mesa.Agent(model)
    found = es.analysis.pattern(model)
    assert found.kind == kind and np.isnan(found.lyapunov) and model.steps == 0
    assert ("chaos cannot be told from chance" in found.reason) == (kind == "undetermined")


def test_noise_alone_makes_no_pattern():
    noise = es.EnvironmentalNoise(1.9, 0.1, shared=False)
    model = es.Ecosystem(
        landscape=es.Lattice((20, 20)),
        populations=[es.Population("n", 1)],
        rules=[es.Ricker("n", rate=1.9, capacity=noise), es.Dispersal("n", fraction=0.3)],
        rng=1,
    )
    assert es.analysis.pattern(model, 400, 100).kind == "undetermined"


def marks(ax):
    return sorted((round(y), round(x)) for line in ax.lines for x, y in line.get_xydata())


def test_maps_draw_the_agents_of_their_step(tmp_path):
    model, later = meadow(es.Lattice((3, 5))), meadow(es.Lattice((3, 5)))
    start = sorted(model.patch(each.cell).location for each in model.agents)
    model.run(4, frames_every=2)
    now = sorted(model.patch(each.cell).location for each in model.agents)
    model.save_state(tmp_path / "state")
    later.load_state(tmp_path / "state")
    assert marks(es.plot.density(later, step=0)) == start != now == marks(es.plot.density(later))
    assert not marks(es.plot.density(model, agents=False))
    assert_array_equal(es.plot.density(model, "snails").images[0].get_array(), counted(model))
    pictures = []
    for agents in (False, True):
        es.plot.animation(model, tmp_path / "film.gif", agents=agents)
        with Image.open(tmp_path / "film.gif") as film:
            pictures.append(np.array(film.convert("RGB"))[100:300, 80:300].min(axis=2) > 240)
    assert pictures[1].sum() > pictures[0].sum() + 20


class Searcher(mesa.Agent):
    """Examines the share `area` of the hosts, chosen at random, and lays an egg in each."""

    def step(self):
        hosts = self.model.parasitized
        hosts[self.rng.integers(len(hosts), size=self.rng.poisson(self.area * len(hosts)))] = True


class Field(es.Ecosystem):
    def __init__(self, hosts, wasps, area, rng):
        populations = [es.Population("host", hosts), es.Population("wasp", agents=Searcher)]
        super().__init__(populations=populations, rules=[es.Exponential("host", factor=2)], rng=rng)
        Searcher.create_agents(self, wasps).set("area", area)

    def step(self):
        self.parasitized = np.zeros(int(self.patch()["host"]), bool)
        self.agents.shuffle_do("step")
        self.remove_all_agents()
        Searcher.create_agents(self, int(self.parasitized.sum()))
        self.patch()["host"] -= self.parasitized.sum()
        self.apply_rules()


@pytest.mark.slow
def test_many_searching_wasps_approach_the_nicholson_bailey_step():
    errors = []
    for hosts in (200, 20_000):
        wasps, area = hosts // 2, 1.4 / hosts
        found = np.array([Field(hosts, wasps, area, seed).run(1).iloc[1] for seed in range(8)])
        densities = es.Ecosystem(
            populations=[es.Population("host", hosts), es.Population("wasp", wasps)],
            rules=[es.Parasitism("host", "wasp", attack=area), es.Exponential("host", factor=2)],
        )
        escape = np.exp(-0.7)
        expected = hosts * np.array([2 * escape, 1 - escape])
        assert_allclose(densities.run(1).iloc[1], expected)
        spread = np.sqrt(hosts * escape * (1 - escape)) * np.array([2, 1])
        assert (abs(found.mean(axis=0) - expected) < 4 * spread / 8**0.5).all()
        errors.append(np.sqrt(np.mean((found / expected - 1) ** 2)))
    assert errors[1] < 0.012 and errors[1] < errors[0] / 4


def test_the_wasps_of_the_scenario_follow_its_densities():
    build = runpy.run_path(str(ROOT / "scenarios" / "individual_wasps.py"))["build"]
    expected = build(individuals=False, flight=0).run(1).iloc[1]
    found = np.array([build(flight=0, rng=seed).run(1).iloc[1] for seed in range(5)])
    assert_allclose(found[:, 0], expected["host"], rtol=1e-12)
    # Each of the 768 wasps rounds its young up or down.
    assert abs(found[:, 1].mean() - expected["wasp"]) < 4 * np.sqrt(768 / 4 / 5)


def test_wolves_and_sheep():
    path = ROOT / "scenarios" / "wolf_sheep.py"
    kind = runpy.run_path(str(path))["WolfSheep"]
    grid, options = {"regrowth": [5, 60]}, {"max_steps": 30, "display_progress": False}
    (options if "rng" in inspect.signature(mesa.batch_run).parameters else grid)["rng"] = [1]
    rows = mesa.batch_run(kind, grid, **options)
    for row in rows:
        alone = kind(regrowth=row["regrowth"], rng=1).run(int(row["Step"])).iloc[-1]
        assert [row[name] for name in alone.index] == alone.tolist()
    assert rows[0]["grass"] > rows[1]["grass"]
    live = LiveModel(ExplorerState(Scenario(str(path), [])), 0)
    before = live.picture("grass")
    live.move("regrowth.time", 2)
    live.step()
    assert live.picture("grass") != before and live.model.density("grass").min() == 0.5
    folder = Path(mesa.__file__).parent / "examples" / "advanced" / "wolf_sheep"
    assert code_lines(path) < code_lines(folder / "model.py") + code_lines(folder / "agents.py")


def code_lines(path):
    """Without comments, docstrings and blank lines."""
    text = re.sub(r'(?s)""".*?"""', "", path.read_text("utf-8"))
    return sum(bool(line.partition("#")[0].strip()) for line in text.splitlines())
