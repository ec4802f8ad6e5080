"""Invasion rates and speeds, against dense NumPy and closed forms."""

import networkx as nx
import numpy as np
import pytest
from dense_landscapes import growth_when_rare
from pytest import approx
from scipy.optimize import minimize_scalar
from support import refused, single, source_in_a_sink

import ecosim as es
from ecosim import analysis


def test_growth_when_rare_and_each_patchs_part():
    result = analysis.invasion_rate(source_in_a_sink(), "n")
    assert result.growth_factor == approx(1.704508, abs=1e-6)
    nudged = growth_when_rare(2) * np.where(np.arange(48) == 10, 1 + 1e-6, 1)
    gain = abs(np.linalg.eigvals(nudged)).max() / result.growth_factor - 1
    assert result.contributions[1, 2] == approx(gain / 1e-6, rel=1e-4)


def test_a_long_river():
    river = es.Network(nx.path_graph(150, nx.DiGraph))
    factors = np.append(np.full(149, 1.5), 0.1)
    model = single(
        es.Exponential("n", factor=factors), es.Dispersal("n", fraction=0.5), landscape=river
    )
    assert analysis.invasion_rate(model, "n").growth_factor == approx(0.75)


def competitors(rate, **options):
    class Compete(es.PatchRule):
        def update(self, n, m):
            return n * np.exp(rate * (1 - n - m)), m * np.exp(0.3 - 0.2 * n - m)

    populations = [es.Population("n", 0.4), es.Population("m", 1)]
    return es.Ecosystem(populations=populations, rules=[Compete("n", "m")], **options)


@pytest.mark.parametrize("rate", [1.5, 2.3, 3.0])
def test_invading_an_equilibrium_a_cycle_and_chaos(rate):
    """The mean of a Ricker population is its capacity, whatever it does."""
    result = analysis.invasion_rate(competitors(rate), "m")
    assert result.growth_factor == approx(np.exp(0.1), abs=1e-4)


def test_stages_invade_together():
    matrix = [[0.5, 2], [0.5, 0.8]]
    model = es.Ecosystem(
        populations=[es.Population("young"), es.Population("old")],
        rules=[es.Projection("young", "old", matrix=matrix)],
    )
    with refused('"young" gives rise to "old"'):
        analysis.invasion_rate(model, "old")
    result = analysis.invasion_rate(model, ["young", "old"])
    assert result.growth_factor == approx(max(np.linalg.eigvals(matrix)))


@pytest.mark.parametrize(("direction", "speed"), [("axis", 0.6458526), ("diagonal", 0.5903394)])
def test_the_speed_on_four_neighbors(direction, speed):
    model = es.catalog.beverton_holt(2, landscape=es.Lattice((5, 5)), dispersal=0.6)
    result = analysis.invasion_speed(model, "n", direction=direction)
    assert (result.speed, result.method) == (approx(speed, abs=1e-7), "theory")
    assert 0.98 * speed < result.measured < speed


def by_kernel(shape=(2000,), growth=None, **kernel):
    moving = es.Dispersal("n", fraction=1, integrated=True, **kernel)
    return single(growth or es.BevertonHolt("n", factor=2), moving, landscape=es.Lattice(shape))


@pytest.mark.parametrize(
    ("kernel", "shape", "speed"),
    [
        ("gaussian", (200,), 1.1774100),
        ("gaussian", (50, 50), 1.1774100),
        ("exponential", (500,), 1.8989853),
    ],
)
def test_the_speed_of_a_kernel(kernel, shape, speed):
    """Cells of a tenth of the distance add under 0.05%."""
    result = analysis.invasion_speed(by_kernel(shape, kernel=kernel, distance=10), "n")
    assert result.speed == approx(10 * speed, rel=5e-4) and not result.notes


def test_the_speed_of_stages():
    matrix = np.array([[0.5, 2], [0.5, 0.8]])
    distances = np.array([2, 5])
    gaussian = {"fraction": 1, "kernel": "gaussian", "integrated": True}
    model = es.Ecosystem(
        landscape=es.Lattice((500,)),
        populations=[es.Population("young", 1), es.Population("old", 1)],
        rules=[
            es.Projection("young", "old", matrix=matrix),
            es.Dispersal("young", distance=distances[0], **gaussian),
            es.Dispersal("old", distance=distances[1], **gaussian),
        ],
    )

    def wave_speed(s):
        # The last factor is for landing anywhere in a cell.
        moments = np.exp((distances * s) ** 2 / 2) * np.sinh(s / 2) / (s / 2)
        return np.log(abs(np.linalg.eigvals(moments[:, None] * matrix)).max()) / s

    speed = minimize_scalar(wave_speed, bounds=(0.01, 2)).fun
    assert analysis.invasion_speed(model, ["young", "old"]).speed == approx(speed, rel=2e-5)


class Threshold(es.PatchRule):
    level: float = 0.3

    def update(self, n):
        return np.where(n > self.level, 1.0, 0.0)


class Facilitated(es.PatchRule):
    def update(self, n):
        return (1.02 * n + 5 * n**2) / (1 + 5 * n**2)


def test_a_strong_allee_effect_is_measured():
    """A front advances to where the kernel's tail has the weight of the threshold."""
    model = by_kernel(growth=Threshold("n"), kernel="exponential", distance=20)
    with pytest.warns(UserWarning, match="does not grow when rare"):
        result = analysis.invasion_speed(model, "n")
    assert result.method == "measurement" and result.speed == approx(-20 * np.log(0.6), abs=0.5)


def test_a_pushed_front_is_measured():
    model = single(
        Facilitated("n"),
        es.Dispersal("n", fraction=0.5),
        initial={(0,): 1},
        landscape=es.Lattice((400,)),
    )
    with pytest.warns(UserWarning, match="push the front"):
        result = analysis.invasion_speed(model, "n")
    model.run(600, frames_every=300)
    first, second = (np.count_nonzero(model.frames("n")[step] > 0.1) for step in (300, 600))
    assert (
        result.speed == approx((second - first) / 300, rel=0.02)
        and result.speed > 2 * result.theoretical
    )


def test_a_fat_tail():
    with pytest.warns(UserWarning, match="radius .* limits"):
        analysis.invasion_speed(by_kernel(kernel=lambda d: 1 / (1 + d**3), radius=80), "n")


def test_a_front_on_a_map():
    model = es.catalog.beverton_holt(
        2,
        1 + np.arange(300) % 2,
        initial={"n": {0: 1}},
        landscape=es.Lattice((300,)),
        dispersal=0.6,
    )
    with pytest.warns(UserWarning, match="measured on this map"):
        assert analysis.invasion_speed(model, "n").speed == approx(0.8349, rel=0.02)


def hosts_and_wasps(hosts, growth, *moves, **options):
    rules = [es.Parasitism("host", "wasp", attack=0.05, growth=growth), *moves]
    populations = [es.Population("host", hosts), es.Population("wasp", {0: 1} if options else 1)]
    return es.Ecosystem(populations=populations, rules=rules, **options)


def test_residents_get_the_time_that_they_need():
    model = hosts_and_wasps(1e-3, es.BevertonHolt(factor=1.002, capacity=50))
    assert analysis.invasion_rate(model, "wasp").growth_factor == approx(2.5)
    with pytest.warns(UserWarning, match="still changing"):
        analysis.invasion_rate(model.with_parameters({"factor": 1.00001}), "wasp")


def test_residents_do_not_stay_on_an_unstable_equilibrium():
    result = analysis.invasion_rate(hosts_and_wasps(10, es.Ricker(rate=2.3, capacity=10)), "wasp")
    cycle = es.catalog.ricker(2.3, 10).run(500).n[-2:]
    assert result.growth_factor == approx(0.05 * np.sqrt(cycle.prod())) and "factor" in repr(result)


def test_a_front_stops_at_a_gap_in_its_hosts():
    growth, line = es.BevertonHolt(factor=1.6, capacity=50), es.Lattice((100,))
    hosts = np.where(np.arange(100) % 4, 0, 50)
    model = hosts_and_wasps(hosts, growth, es.Dispersal("wasp", fraction=0.3), landscape=line)
    with pytest.warns(UserWarning, match="stopped"):
        assert analysis.invasion_speed(model, "wasp").speed == 0


def test_the_sides_of_a_corridor():
    corridor = es.Lattice((3, 60), boundary="absorbing")
    with pytest.warns(UserWarning, match="plane without edges"):
        analysis.invasion_speed(
            es.catalog.beverton_holt(1.1, landscape=corridor, dispersal=0.6), "n"
        )


@pytest.mark.parametrize("shape", [(2, 60), (60, 2)])
def test_reflecting_sides_turn_back_diagonal_moves(shape):
    """Of the three moves forward, one would leave the lattice."""
    model = es.catalog.beverton_holt(2, landscape=es.Lattice(shape, "moore"), dispersal=0.5)
    with pytest.warns(UserWarning, match="turn back 33%"):
        analysis.invasion_speed(model, "n")


def test_a_front_around_a_ring():
    ring = es.Lattice((400,), boundary="periodic")
    model = es.catalog.beverton_holt(
        2, 1 + np.arange(400) % 2, initial={"n": {0: 1}}, landscape=ring, dispersal=0.6
    )
    with pytest.warns(UserWarning, match="measured on this map"):
        assert analysis.invasion_speed(model, "n").speed == approx(0.8349, rel=0.02)


def test_residents_that_grow_without_limit_are_named_as_the_cause():
    with pytest.raises(es.SimulationError, match="grow without limit") as caught:
        es.analysis.invasion_rate(es.catalog.refuge_lattice(), "parasitoid")
    assert caught.value.kind == "overflow"


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.5])
def test_an_infinite_slope_is_no_growth_factor(rate):
    with pytest.raises(es.SimulationError, match="no finite derivative"):
        analysis.invasion_rate(es.catalog.gompertz(rate, 10), "n")
    assert abs(analysis.equilibria(es.catalog.gompertz(rate, 10)).eigenvalues[0][0]) > 1e15


def test_a_front_with_an_infinite_slope_is_measured():
    line = es.catalog.gompertz(0.1, 10, landscape=es.Lattice((50,)), dispersal=0.2)
    with pytest.warns(UserWarning, match="infinite"):
        result = analysis.invasion_speed(line, "n")
    assert result.method == "measurement" and 0 < result.speed <= 1
