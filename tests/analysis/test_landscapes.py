"""Steady states, invasions and their changes, against dense NumPy and closed forms."""

import pickle

import networkx as nx
import numpy as np
import pytest
from pytest import approx
from scipy import optimize
from support import command, refused, single, source_in_a_sink

import ecosim as es
from ecosim import analysis


def moves(shape, fraction):
    """The dense matrix of dispersal to four neighbors, with an absorbing edge."""
    rows, columns = (np.eye(side, k=1) + np.eye(side, k=-1) for side in shape)
    beside = np.kron(rows, np.eye(shape[1])) + np.kron(np.eye(shape[0]), columns)
    return (1 - fraction) * np.eye(len(beside)) + fraction / 4 * beside


def growth_when_rare(in_source):
    factors = np.full((6, 8), 0.8)
    factors[1:3, 1:4] = in_source
    return moves((6, 8), 0.4) * factors.ravel()


@pytest.mark.parametrize("start", [1e-6, 10, 1e4])
def test_a_source_in_a_sink(engine, start):
    state = analysis.steady_state(source_in_a_sink(start, engine=engine))
    assert (state.totals["n"], state.density("n")[1, 2]) == approx((640.631354, 79.307453))
    assert state.stable and state.spectral_radius == approx(0.739771, abs=1e-6)
    assert state.model.run(3).n.to_numpy() == approx(640.631354)


def test_the_eigenvalues_and_their_shapes():
    state = analysis.steady_state(source_in_a_sink())
    matrix = growth_when_rare(2) / (1 + 0.01 * state.density("n").ravel()) ** 2
    assert state.eigenvalues == approx(sorted(np.linalg.eigvals(matrix), reverse=True)[:6])
    shape = pickle.loads(pickle.dumps(state)).eigenvector("n", 2).ravel()
    assert matrix @ shape == approx(state.eigenvalues[2].real * shape, abs=1e-9)


def test_growth_when_rare_and_each_patchs_part():
    found = analysis.invasion_rate(source_in_a_sink(), "n")
    assert found.growth_factor == approx(1.704508, abs=1e-6)
    nudged = growth_when_rare(2) * np.where(np.arange(48) == 10, 1 + 1e-6, 1)
    gain = abs(np.linalg.eigvals(nudged)).max() / found.growth_factor - 1
    assert found.contributions[1, 2] == approx(gain / 1e-6, rel=1e-4)


def test_an_unstable_state_of_a_large_lattice():
    model = es.catalog.nicholson_bailey(landscape=es.Lattice((40, 40)), dispersal=(0.2, 0.5))
    state = analysis.steady_state(model, count=2)
    assert state.density("parasitoid") == approx(np.log(2) / 0.068) and state.stable is False
    assert state.spectral_radius == approx(np.sqrt(2 * np.log(2)))


@pytest.mark.parametrize(("start", "level"), [(0.05, 0), (0.22, 0.2), (0.9, 1)])
def test_the_nearest_of_several_states(start, level):
    model = es.catalog.allee(initial=start, landscape=es.Lattice((4, 4)), dispersal=0.2)
    assert analysis.steady_state(model).density("n") == approx(level)


def test_every_fragment_that_is_occupied_fills_up():
    habitat = np.arange(9) % 3 < 2
    start = {(0,): 1e-9, (3,): 50}
    model = es.catalog.beverton_holt(
        1.05, 7, initial={"n": start}, landscape=es.Lattice((9,), habitat=habitat), dispersal=0.3
    )
    assert analysis.steady_state(model).density("n") == approx([7, 7, 0, 7, 7, 0, 0, 0, 0])


def test_no_steady_state():
    with pytest.raises(es.SimulationError, match="did not converge"):
        analysis.steady_state(es.catalog.affine(1, 1, landscape=es.Lattice((3,))))


def test_a_long_river_is_not_given_a_verdict_silently():
    river = es.Network(nx.path_graph(150, nx.DiGraph))
    factors = np.append(np.full(149, 1.5), 0.1)
    model = single(
        es.Exponential("n", factor=factors), es.Dispersal("n", fraction=0.5), landscape=river
    )
    with pytest.warns(UserWarning, match="not reliable|did not converge"):
        analysis.invasion_rate(model, "n")


def test_the_critical_growth_of_an_island():
    shore = es.Lattice((10, 10), boundary="absorbing")
    model = es.catalog.ricker(1, landscape=shore, dispersal=0.6)
    found = analysis.bifurcations(model, "rate", (0.001, 2.3))
    assert found.kind.tolist() == ["transcritical", "flip"]
    assert np.exp(found.value[0]) == approx(1.0249096, abs=1e-6)
    at_flip = analysis.steady_state(model.with_parameters({"rate": found.value[1]}))
    assert at_flip.eigenvalues[0] == approx(-1, abs=1e-5)


@pytest.mark.parametrize("own", [0.9, 2])
def test_the_same_threshold_from_either_side(own):
    model = source_in_a_sink().with_parameters({"source.factor": own})
    table = analysis.branches(model, "source.factor", (0.8, 3))
    expected = optimize.brentq(lambda r: max(abs(np.linalg.eigvals(growth_when_rare(r)))) - 1, 1, 2)
    assert table.query("bifurcation != ''").value.tolist() == approx([expected], abs=1e-5)
    assert table.value.is_monotonic_increasing and (table.n.iloc[0], table.value.iloc[-1]) == (0, 3)
    assert table.n.iloc[-1] > 1000 and len(es.plot.branches(table).lines) >= 3


def test_a_fold():
    model = es.catalog.sterile_insects(sterile=0.1, landscape=es.Lattice((5,)), dispersal=0.3)
    found = analysis.bifurcations(model, "sterile", (0.1, 3))
    assert found.kind.tolist() == ["fold"] and found.value.item() == approx(2, abs=1e-4)


def test_a_critical_distance():
    def build(distance):
        moving = es.Dispersal("n", fraction=1, kernel="gaussian", distance=distance, radius=30)
        return single(
            es.BevertonHolt("n", factor=1.5),
            moving,
            landscape=es.Lattice((12,), boundary="absorbing"),
        )

    distance = analysis.bifurcations(build(2), "distance", (1, 8)).value.item()
    assert analysis.invasion_rate(build(distance), "n").growth_factor == approx(1, abs=1e-5)


def competitors(rate, **options):
    class Compete(es.PatchRule):
        def update(self, n, m):
            return n * np.exp(rate * (1 - n - m)), m * np.exp(0.3 - 0.2 * n - m)

    populations = [es.Population("n", 0.4), es.Population("m", 1)]
    return es.Ecosystem(populations=populations, rules=[Compete("n", "m")], **options)


@pytest.mark.parametrize("rate", [1.5, 2.3, 3.0])
def test_invading_an_equilibrium_a_cycle_and_chaos(rate):
    """The mean of a Ricker population is its capacity, whatever it does."""
    found = analysis.invasion_rate(competitors(rate), "m")
    assert found.growth_factor == approx(np.exp(0.1), abs=1e-4)


def test_stages_invade_together():
    matrix = [[0.5, 2], [0.5, 0.8]]
    model = es.Ecosystem(
        populations=[es.Population("young"), es.Population("old")],
        rules=[es.Projection("young", "old", matrix=matrix)],
    )
    with refused('"young" gives rise to "old"'):
        analysis.invasion_rate(model, "old")
    found = analysis.invasion_rate(model, ["young", "old"])
    assert found.growth_factor == approx(max(np.linalg.eigvals(matrix)))


@pytest.mark.parametrize(("direction", "speed"), [("axis", 0.6458526), ("diagonal", 0.5903394)])
def test_the_speed_on_four_neighbors(direction, speed):
    model = es.catalog.beverton_holt(2, landscape=es.Lattice((5, 5)), dispersal=0.6)
    found = analysis.invasion_speed(model, "n", direction=direction)
    assert (found.speed, found.method) == (approx(speed, abs=1e-7), "theory")
    assert 0.98 * speed < found.measured < speed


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
    found = analysis.invasion_speed(by_kernel(shape, kernel=kernel, distance=10), "n")
    assert found.speed == approx(10 * speed, rel=5e-4) and not found.notes


def test_the_speed_of_stages():
    """In cells of a tenth of the unit, to come near continuous space."""
    gaussian = {"fraction": 1, "kernel": "gaussian", "integrated": True}
    model = es.Ecosystem(
        landscape=es.Lattice((500,)),
        populations=[es.Population("young", 1), es.Population("old", 1)],
        rules=[
            es.Projection("young", "old", matrix=[[0.5, 2], [0.5, 0.8]]),
            es.Dispersal("young", distance=40, **gaussian),
            es.Dispersal("old", distance=100, **gaussian),
        ],
    )
    assert analysis.invasion_speed(model, ["young", "old"]).speed == approx(83.153713, rel=2e-5)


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
        found = analysis.invasion_speed(model, "n")
    assert found.method == "measurement" and found.speed == approx(-20 * np.log(0.6), abs=0.5)


def test_a_pushed_front_is_measured():
    model = single(
        Facilitated("n"),
        es.Dispersal("n", fraction=0.5),
        initial={(0,): 1},
        landscape=es.Lattice((400,)),
    )
    with pytest.warns(UserWarning, match="push the front"):
        found = analysis.invasion_speed(model, "n")
    model.run(600, frames_every=300)
    first, second = (np.count_nonzero(model.frames("n")[step] > 0.1) for step in (300, 600))
    assert (
        found.speed == approx((second - first) / 300, rel=0.02)
        and found.speed > 2 * found.theoretical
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


def test_the_pictures():
    model = source_in_a_sink()
    shown = es.plot.eigenvector(state := analysis.steady_state(model), index=1).images[0]
    assert shown.get_array().data == approx(state.eigenvector("n", 1))
    assert es.plot.contributions(analysis.invasion_rate(model, "n")).images[
        0
    ].get_array().sum() == approx(1)
    line = es.catalog.ricker(landscape=es.Lattice((7,)), dispersal=0.2)
    with refused("frames_every"):
        es.plot.space_time(line)
    line.run(4, frames_every=1)
    assert es.plot.space_time(line).collections[0].get_array().shape == (5, 7)
    with refused("es.analysis.sensitivity returns"):
        es.plot.sensitivity(state, "factor")


def test_the_command(capsys):
    assert command("analyze", "refuge-lattice", "--set", "size=9", "--set", "layout=none") == 0
    output = capsys.readouterr().out
    assert "spectral radius is 1.17741" in output and "growth factor of host is 2 " in output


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
    found = analysis.invasion_rate(hosts_and_wasps(10, es.Ricker(rate=2.3, capacity=10)), "wasp")
    cycle = es.catalog.ricker(2.3, 10).run(500).n[-2:]
    assert found.growth_factor == approx(0.05 * np.sqrt(cycle.prod())) and "factor" in repr(found)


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


def test_a_front_around_a_ring():
    ring = es.Lattice((400,), boundary="periodic")
    model = es.catalog.beverton_holt(
        2, 1 + np.arange(400) % 2, initial={"n": {0: 1}}, landscape=ring, dispersal=0.6
    )
    with pytest.warns(UserWarning, match="measured on this map"):
        assert analysis.invasion_speed(model, "n").speed == approx(0.8349, rel=0.02)


@pytest.mark.parametrize("own", [1.01, 2])
def test_each_fragment_has_its_threshold(own):
    line = es.Lattice((7,), boundary="absorbing", habitat=np.arange(7) != 5)
    model = es.catalog.beverton_holt(own, landscape=line, dispersal=0.3)
    found = analysis.bifurcations(model, "factor", (1.01, 2))
    assert found.kind.tolist() == ["transcritical"] * 2
    assert found.value.tolist() == approx([1 / (0.7 + 0.3 * np.cos(np.pi / 6)), 1 / 0.7], abs=1e-4)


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
        found = analysis.invasion_speed(line, "n")
    assert found.method == "measurement" and 0 < found.speed <= 1
