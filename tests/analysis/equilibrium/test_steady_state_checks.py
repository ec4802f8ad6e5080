"""The checks of a steady state and of its stability, against runs and closed forms."""

import math

import networkx as nx
import numpy as np
import pytest
from pytest import approx
from rivers import retention, river, shares

import ecosim as es
from ecosim import analysis
from ecosim.analysis.equilibrium import landscape_settling
from ecosim.analysis.equilibrium import steady_state as module
from ecosim.analysis.equilibrium.landscape_search import find_steady_state
from ecosim.dynamics.conservation import conserved_totals
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.model.access import snapshot_of


def rule(update, *names):
    return type("Custom", (es.PatchRule,), {"update": update})(*names)


def model_of(update, starts, *more_rules, landscape=None):
    return es.Ecosystem(
        populations=[es.Population(name, start) for name, start in starts.items()],
        rules=[rule(update, *starts), *more_rules],
        landscape=landscape,
    )


def assert_is_end_of_run(state, model, steps):
    model.run(steps)
    for population in model.populations:
        name = population.name
        assert state.density(name) == approx(model.density(name), rel=1e-7, abs=1e-9)


def succession(self, a, b, c):
    return 0.7 * a + 0.1 * b + 0.05 * c, 0.3 * a + 0.7 * b + 0.05 * c, 0.2 * b + 0.9 * c


def sis(self, s, i):
    infected = s * -np.expm1(-0.5 * i / (s + i))
    return s - infected + 0.2 * i, 0.8 * i + infected


def sir(self, s, i, r):
    infected = s * -np.expm1(-0.0005 * i)
    return s - infected, 0.8 * i + infected, r + 0.2 * i


def monogamy(self, female, male):
    born = 0.6 * np.minimum(female, male) / (1 + female / 100)
    return 0.7 * female + born, 0.2 * male + born


# Conserved totals.


@pytest.mark.parametrize("unit", [1e-30, 1, 1e20])
def test_succession_keeps_its_area(unit):
    state = analysis.steady_state(model_of(succession, {"a": 100 * unit, "b": 0, "c": 0}))
    assert state.totals.values / unit == approx(np.array([200, 300, 600]) / 11)
    assert state.stable and state.eigenvalues == approx(0.65 + np.array([1, -1]) * 0.0125**0.5)
    assert "disturbances that keep the conserved totals" in str(state).splitlines()[-1]


def test_an_epidemic_keeps_its_hosts():
    state = analysis.steady_state(model_of(sis, {"s": 990, "i": 10}))
    assert state.totals.values == approx([456.77824, 543.22176]) and state.stable
    assert "s + i = 1000" in state.verification
    healthy = analysis.steady_state(model_of(sis, {"s": 990, "i": 0}))
    assert healthy.eigenvalues == approx([1.3]) and healthy.stable is False


def test_each_patch_keeps_its_own_total():
    areas = np.arange(1.0, 50).reshape(7, 7)
    forest = model_of(succession, {"a": areas, "b": 0, "c": 0}, landscape=es.Lattice((7, 7)))
    state = analysis.steady_state(forest)
    assert state.density("c") == approx(areas * 6 / 11) and state.stable


def test_each_island_keeps_its_own_total():
    islands = es.Lattice((9,), habitat=np.arange(9) % 3 < 2)
    start = es.Population("n", {(0,): 100, (3,): 1e-6})
    moves = [es.Dispersal("n", fraction=0.3)]
    state = analysis.steady_state(es.Ecosystem(populations=[start], rules=moves, landscape=islands))
    assert state.density("n") == approx([50, 50, 0, 5e-7, 5e-7, 0, 0, 0, 0])
    assert state.stable and state.spectral_radius == approx(0.7)


def test_a_first_case_among_very_many_does_not_freeze_the_healthy():
    starts = {"s": 1e18, "i": {(0,): 1}}
    towns = model_of(sis, starts, es.Dispersal("i", fraction=0.1), landscape=es.Lattice((3,)))
    assert analysis.steady_state(towns).totals.sum() == approx(3e18)


@pytest.mark.parametrize("knows_totals", [True, False])
def test_the_check_alone_catches_a_lost_total(monkeypatch, knows_totals):
    def no_totals(model_map):
        return conserved_totals(model_map, absent=range(model_map.size))

    def search_that_drifts(model_map, start, totals):
        return find_steady_state(model_map, start / 100, totals=no_totals(model_map))

    monkeypatch.setattr(module, "find_steady_state", search_that_drifts)
    if not knows_totals:
        monkeypatch.setattr(module, "conserved_totals", no_totals)
    state = analysis.steady_state(model_of(sis, {"s": 990, "i": 10}))
    assert state.totals.values == approx([456.77824, 543.22176])
    assert state.verification.startswith("Found by running")

    monkeypatch.setattr(module, "end_of_run", lambda model_map, start: None)
    with pytest.warns(es.EcosimWarning, match="conserves s . i = 1000|continuum"):
        analysis.steady_state(model_of(sis, {"s": 990, "i": 10}))


def test_the_check_alone_catches_a_state_that_is_not_steady(monkeypatch):
    monkeypatch.setattr(module, "find_steady_state", lambda model_map, start, totals: start)
    assert analysis.steady_state(es.catalog.ricker(1.5, 10, initial=3)).totals["n"] == approx(10)
    with pytest.warns(es.EcosimWarning, match="A step of the model changes this state"):
        analysis.steady_state(es.catalog.logistic(4.5, initial=0.3))


def test_a_total_that_is_lost_on_the_way():
    """All pass through node 0, and only when they crowd there do they meet its ceiling."""

    class Ceiling(es.PatchRule):
        most: float = 0.0

        def update(self, n):
            return np.minimum(n, self.most)

    funnel = nx.empty_graph(60, nx.DiGraph)
    funnel.add_edges_from([(0, 1), *((node, 0) for node in range(2, 60))])
    model = es.Ecosystem(
        populations=[es.Population("n", 10)],
        rules=[
            Ceiling("n", most=np.where(np.arange(60) == 0, 150, 1e6)),
            es.Dispersal("n", fraction=0.5),
        ],
        landscape=es.Network(funnel),
    )
    assert_is_end_of_run(analysis.steady_state(model), model, 100)


def test_a_total_that_holds_only_while_the_food_lasts():
    def feeding(self, food, n):
        eaten = np.minimum(food, 0.3 * n)
        return food - eaten, 0.9 * n + 0.5 * eaten

    assert not analysis.steady_state(model_of(feeding, {"food": 100, "n": 1})).totals.any()


# Patches of very different sizes.


@pytest.mark.parametrize("lake", [1e8, 1e13])
@pytest.mark.parametrize(("rate", "start"), [(2.4, 3), (0.5, 0.01), (0.001, 8)])
def test_a_pond_beside_a_lake(lake, rate, start):
    growth = es.Ricker("n", rate=[0.9, rate], capacity=[lake, 10])
    model = es.Ecosystem(
        populations=[es.Population("n", [lake, start])], rules=[growth], landscape=es.Lattice((2,))
    )
    state = analysis.steady_state(model)
    assert state.density("n") == approx([lake, 10], rel=1e-8)
    assert state.eigenvalues[0] == approx(1 - rate)


def test_an_untraced_rule_in_the_pond_does_not_seem_to_round():
    class Growth(es.PatchRule):
        rate: float = 0.0
        capacity: float = 1.0

        def update(self, n):
            return n * math.exp(self.rate * (1 - n / self.capacity))

    model = es.Ecosystem(
        populations=[es.Population("n", [200, 4])],
        rules=[Growth("n", rate=[0.5, 1.8], capacity=[200, 5])],
        landscape=es.Lattice((2,)),
    )
    assert analysis.steady_state(model).spectral_radius == approx(0.8)


def test_a_kink_in_the_pond():
    class Kinked(es.PatchRule):
        level: float = 0.0

        def update(self, n):
            is_steep = (n > self.level) & (self.level < 100)
            return self.level + np.where(is_steep, 1.5, 0.5) * (n - self.level)

    model = es.Ecosystem(
        populations=[es.Population("n", [1e7, 10])],
        rules=[Kinked("n", level=[1e7, 10])],
        landscape=es.Lattice((2,)),
    )
    assert analysis.steady_state(model).spectral_radius == approx(1.5)


# Continua, on which a run decides.


@pytest.mark.parametrize(
    ("update", "starts"),
    [
        (sir, {"s": 990, "i": 1e-4, "r": 10}),
        (lambda self, a, b: (a * (b / a) ** 0.2, b * (a / b) ** 0.2), {"a": 9, "b": 11}),
        (lambda self, a, b: (200 * a / (100 + a + b), 200 * b / (100 + a + b)), {"a": 60, "b": 30}),
        (lambda self, n, c: (0.8 * n / (1 + n / 100), c + 0.6 * n), {"n": 50, "c": 0}),
    ],
    ids=["final size", "conserved product", "neutral rivals", "running total"],
)
def test_the_run_chooses_on_a_continuum(update, starts):
    model = model_of(update, starts)
    state = analysis.steady_state(model)
    assert state.stable is None
    assert_is_end_of_run(state, model, 2000)


@pytest.mark.parametrize(
    ("cases", "transmission", "recovery"),
    [(10, 0.0005, 0.2), (1e-4, 0.0002, 0.3), (100, 0.001, 0.1)],
    ids=["ordinary", "minor", "nearly everyone"],
)
def test_the_final_size_of_an_epidemic_in_two_towns(cases, transmission, recovery):
    starts = {"s": 1000 - cases, "i": cases, "r": 0}
    model = es.Ecosystem(
        populations=[es.Population(name, start) for name, start in starts.items()],
        rules=[
            *(es.Dispersal(name, fraction=0.2) for name in starts),
            es.Epidemic(*starts, transmission=transmission, recovery=recovery),
        ],
        landscape=es.Lattice((2,)),
    )
    assert_is_end_of_run(analysis.steady_state(model), model, 500)


def test_the_run_decides_where_the_dead_lie():
    model = model_of(
        lambda self, n, dead: (0.4 * n, dead + 0.6 * n),
        {"n": {(0, 0): 50}, "dead": 0},
        es.Dispersal("n", fraction=0.2),
        landscape=es.Lattice((3, 3)),
    )
    assert_is_end_of_run(analysis.steady_state(model), model, 100)


@pytest.mark.parametrize("start", [0.45, 0.8])
def test_a_fold_is_no_continuum_and_has_no_verdict(start):
    state = analysis.steady_state(model_of(lambda self, n: n + n * (1 - n) - 0.25, {"n": start}))
    assert state.totals["n"] == approx(0.5, abs=1e-7) and state.stable is None


def test_nor_has_a_steep_fold():
    model = model_of(
        lambda self, n: 10 * n**10 / (1 + 9 * n**10),
        {"n": 1.2},
        es.Dispersal("n", fraction=0.2),
        landscape=es.Lattice((9, 9)),
    )
    state = analysis.steady_state(model, count=1)
    assert state.stable is None and state.spectral_radius == approx(1, abs=state.error)


def test_a_weighted_total_is_seen_behind_growing_disturbances():
    class Crowding(es.PatchRule):
        area: float = 1.0

        def update(self, n):
            return n + 0.95 * ((self.area * n**2).mean() / self.area - n**2)

    model = es.Ecosystem(
        populations=[es.Population("n", np.linspace(1, 1.2, 20))],
        rules=[Crowding("n", area=np.linspace(1, 1.1, 20))],
        landscape=es.Lattice((20,)),
    )
    with pytest.warns(es.EcosimWarning, match="continuum"):
        analysis.steady_state(model)


def test_a_continuum_is_seen_behind_many_growing_disturbances(monkeypatch):
    def rivals(self, a, b):
        return a * np.exp(2.3 * (1 - a - b)), b * np.exp(2.3 * (1 - a - b))

    monkeypatch.setattr(module, "end_of_run", lambda model_map, start: None)  # It would oscillate.
    moves = [es.Dispersal(name, fraction=0.2) for name in "ab"]
    model = model_of(rivals, {"a": 0.5, "b": 0.1}, *moves, landscape=es.Lattice((15,)))
    with pytest.warns(es.EcosimWarning, match="continuum"):
        analysis.steady_state(model)


def test_an_epidemic_in_patches_that_drain():
    """The rule gives 0/0 in an empty patch, which a run never quite reaches."""
    moves = [es.Dispersal(name, fraction=0.2) for name in "si"]
    forks = es.Network(nx.DiGraph([(0, 1), (0, 2), (3, 0), (3, 2)]))
    model = model_of(sis, {"s": 100, "i": 1}, *moves, landscape=forks)
    assert_is_end_of_run(analysis.steady_state(model), model, 500)


# States that only seem steady.


def test_a_decline_does_not_rest_on_rounding():
    def search(self, host, wasp):
        escape = np.exp(-0.09 * wasp)
        return host * np.exp(0.5 * (1 - host / 10)) * escape, host * (1 - escape)

    state = analysis.steady_state(model_of(search, {"host": 5, "wasp": 1}))
    assert state.totals["wasp"] == 0 and state.spectral_radius == approx(0.9)


@pytest.mark.parametrize("excess", [0, 5e-6])
def test_a_wasp_at_its_threshold_is_not_misjudged_by_rounding(excess):
    def search(self, host, wasp):
        escape = np.exp(-0.001 * (1 + excess) * wasp)
        return host * np.exp(1 - host / 1000) * escape, host * (1 - escape)

    moves = es.Dispersal("wasp", fraction=0.2)
    state = analysis.steady_state(
        model_of(search, {"host": 900, "wasp": 5}, moves, landscape=es.Lattice((3,)))
    )
    assert state.density("wasp") == approx(1000 * excess / 1.5, rel=1e-3)
    assert state.spectral_radius == approx(1 - excess, abs=1e-8) and state.stable is not False


def reserves(rate, count):
    """Five good cells in every thirty. Only the first five are occupied."""
    cells = np.arange(30 * count - 25)
    is_good = cells % 30 < 5
    rules = [
        es.Exponential("n", factor=np.where(is_good, 1, 0.1)),
        es.Ricker("n", rate=rate * is_good, capacity=100),
        es.Dispersal("n", fraction=0.2),
    ]
    start = es.Population("n", 100.0 * (cells < 5))
    return es.Ecosystem(populations=[start], rules=rules, landscape=es.Lattice(cells.shape))


def test_immigrants_fill_the_reserves_beyond_barriers():
    model = reserves(0.5, 4)
    state = analysis.steady_state(model)
    assert state.stable
    assert_is_end_of_run(state, model, 2000)
    model_map = ModelMap(snapshot_of(reserves(0.5, 4), "test"))
    assert module.end_of_run(model_map, model_map.start)[0] == approx(model.density("n"))


def test_they_do_so_in_an_unstable_state_too():
    state = analysis.steady_state(reserves(2.3, 2))
    assert state.stable is False
    assert state.density("n") == approx(state.density("n")[::-1], abs=1e-9)


@pytest.mark.slow
def test_an_invader_meets_the_residents_that_slowly_cross_a_barrier():
    class Feeding(es.PatchRule):
        gain: float = 0.0

        def update(self, n, pest):
            return n, self.gain * n * pest

    hosts = reserves(0.04, 2)
    model = es.Ecosystem(
        populations=[*hosts.populations, es.Population("pest", 0)],
        rules=[*hosts.rules, Feeding("n", "pest", gain=0.02 * (np.arange(35) == 34))],
        landscape=hosts.landscape,
    )
    hosts.run(20_000)
    factor = analysis.invasion_rate(model, "pest").growth_factor
    assert factor == approx(0.02 * hosts.density("n")[34]) and factor > 1


def test_a_trace_upstream_does_not_keep_a_river_filled():
    """A run keeps 5e-324 in the first cell, from which each further one has three times more."""
    growth = es.BevertonHolt("n", factor=1.5, capacity=100)
    state = analysis.steady_state(river(800, growth, up=0, n=100))
    assert state.totals["n"] == 0 and state.spectral_radius == approx(0.75)


@pytest.mark.parametrize("top", [1e-12, 5e-8])
def test_nor_does_one_that_fades_slowly(monkeypatch, top):
    monkeypatch.setattr(landscape_settling, "_MOST_PERIODS", 2000)
    decline = 2e-4
    crowding = (1 - 2 * decline) / 100
    densities = [0, top]
    for _ in range(6):
        # Each further cell is at rest, given what it receives.
        inflow = (1 - decline) * densities[-1] / (1 + crowding * densities[-1])
        linear = decline - crowding * inflow
        densities.append(2 * inflow / (linear + np.sqrt(linear**2 + 4 * crowding * inflow)))
    growth = es.BevertonHolt("n", factor=2 * (1 - decline), capacity=100)
    with pytest.warns(es.EcosimWarning, match="feed it from upstream"):
        analysis.steady_state(river(7, growth, up=0, n=np.array([*densities, 0])))


@pytest.mark.slow
def test_a_front_is_followed_out_of_a_river():
    state = analysis.steady_state(river(150, es.BevertonHolt("n", factor=1.17, capacity=9), n=9))
    assert state.totals["n"] == 0 and state.spectral_radius == approx(1.17 * retention(150))


# Currents.


@pytest.mark.parametrize("cells", [50, 3000])
def test_the_contributions_along_a_river(cells):
    rare = analysis.invasion_rate(river(cells, es.Exponential("n", factor=1.1)), "n")
    assert rare.growth_factor == approx(1.1 * retention(cells), rel=1e-10)
    assert rare.contributions == approx(shares(cells), abs=1e-10)


def test_stages_and_seasons_in_a_river():
    growth = es.Exponential("adult", factor=es.Seasonal([2, 0.6]))
    life = es.Projection("young", "adult", matrix=[[0, 2], [0.5, 0]])
    rare = analysis.invasion_rate(river(1000, growth, life, young=1, adult=1), ["young", "adult"])
    assert rare.growth_factor == approx(2 * retention(1000) ** 2)
    assert rare.contributions == approx(shares(1000), abs=1e-10)


@pytest.mark.slow
def test_a_river_whose_cells_come_in_any_order():
    order = np.random.default_rng(0).permutation(1002)
    rare = analysis.invasion_rate(river(1000, es.Exponential("n", factor=1.1), order=order), "n")
    assert rare.growth_factor == approx(1.1 * retention(1000))


def test_patches_that_tie_contribute_alike():
    factors = np.where(np.arange(100) < 20, 2, 0.5)
    model = es.catalog.beverton_holt(factors, landscape=es.Lattice((100,)))
    assert analysis.invasion_rate(model, "n").contributions == approx((factors == 2) / 20)


def test_overcompensation_in_a_river():
    """The slopes of a tridiagonal matrix can be made symmetric, which gives its eigenvalues."""
    state = analysis.steady_state(river(200, es.Ricker("n", rate=2.1, capacity=100), n=100))
    n = state.density("n")[1:-1]
    slopes = np.exp(2.1 * (1 - n / 100)) * (1 - 2.1 * n / 100)
    links = np.diag(np.sqrt(0.05 * slopes[1:] * slopes[:-1]), 1)
    expected = np.linalg.eigvalsh(np.diag(0.4 * slopes) + links + links.T)
    assert state.eigenvalues == approx(expected[:6]) and state.stable


def test_a_chain_of_like_stages_on_a_lattice():
    def aging(self, a, b, c, d):
        return 0.8 * a + 1, 0.8 * b + 0.1 * a, 0.8 * c + 0.1 * b, 0.8 * d + 0.1 * c

    moves = [es.Dispersal(name, fraction=0.2) for name in "abcd"]
    model = model_of(aging, dict.fromkeys("abcd", 1), *moves, landscape=es.Lattice((5, 5)))
    assert analysis.steady_state(model, count=1).spectral_radius == approx(0.8, rel=1e-9)


# Absent populations.


@pytest.mark.parametrize(("attack", "radius"), [(0.001, 0.3), (0.01, 0.5), (0.04, 2)])
def test_an_absent_parasitoid_leaves_no_doubt(attack, radius):
    ring = es.Network(nx.cycle_graph(30))
    model = es.catalog.beddington(
        0.7, 50, attack=attack, initial=(40, 0), landscape=ring, dispersal=(0.3, 0.6)
    )
    state = analysis.steady_state(model)
    assert state.spectral_radius == approx(radius) and state.stable is (radius < 1)


def test_two_sexes_at_zero():
    mating = rule(monogamy, "female", "male")
    alone = analysis.steady_state(model_of(monogamy, {"female": 5, "male": 3}))
    assert alone.stable and alone.spectral_radius == approx(0.8)
    in_a_river = analysis.steady_state(river(60, mating, female=5, male=3))
    assert in_a_river.spectral_radius == approx(0.8 * retention(60))


# Kinks, jumps and rounding.


@pytest.mark.parametrize(
    ("above", "below", "value"), [(1.5, 0.5, 1.5), (0.5, 1.5, 1.5), (-2, -0.3, -(0.6**0.5))]
)
def test_the_growth_at_a_kink(above, below, value):
    kinked = model_of(lambda self, n: 10 + np.where(n > 10, above, below) * (n - 10), {"n": 10})
    state = analysis.steady_state(kinked)
    assert state.eigenvalues == approx([value]) and state.stable is (abs(value) < 1)


def test_a_slight_kink_withholds_a_close_verdict():
    kinked = model_of(lambda self, n: n + np.where(n > 10, 3e-5, -3e-5) * (n - 10), {"n": 10})
    state = analysis.steady_state(kinked)
    assert state.stable is None and state.spectral_radius == approx(1 + 3e-5, abs=state.error)


def test_sexes_that_tie_raise_no_alarm():
    def mating(self, female, male):
        born = np.minimum(female, male) / (1 + (female + male) / 100)
        return 0.5 * female + born, 0.5 * male + born

    state = analysis.steady_state(model_of(mating, {"female": 40, "male": 40}))
    assert state.stable and state.spectral_radius == approx(0.75)


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (lambda self, n: np.round(n * np.exp(2.5 * (1 - n / 1000))), "by the factor 1.5.* rounds"),
        (lambda self, n: np.where(n >= 1000, 1000, 0.5 * n), "jumps"),
    ],
)
def test_a_slope_of_zero_is_not_believed(update, cause):
    with pytest.warns(es.EcosimWarning, match=f"spectral radius 0, .*{cause}"):
        assert analysis.steady_state(model_of(update, {"n": 1000})).stable is None


def test_the_check_alone_catches_a_wrong_derivative(monkeypatch):
    jvp = TangentLinearModel.jvp
    monkeypatch.setattr(
        TangentLinearModel,
        "jvp",
        lambda self, tangent, repeats=1: 0.5**repeats * jvp(self, tangent, repeats=repeats),
    )
    state = analysis.steady_state(es.catalog.ricker(2.2, 10, initial=10))
    assert state.eigenvalues == approx([-1.2]) and state.stable is False
