"""Growth when rare, by plain steps, against closed forms."""

import math

import numpy as np
import pytest

import ecosim as es
from ecosim.dynamics.flows import Flow
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_growth import rare_growth
from ecosim.dynamics.rare_map import RareMap
from ecosim.model.access import snapshot_of

LANDSCAPES = pytest.mark.parametrize("landscape", [None, es.Lattice((3,))], ids=["patch", "line"])


def map_of(function, rows, landscape=None):
    class Rule(es.PatchRule):
        def update(self, *densities):
            return function(*densities)

    names = [f"n{row}" for row in range(rows)]
    populations = [es.Population(name, 1) for name in names]
    model = es.Ecosystem(populations=populations, rules=[Rule(*names)], landscape=landscape)
    return ModelMap(snapshot_of(model))


def growth_from_nothing(function, rows, landscape=None):
    model_map = map_of(function, rows, landscape)
    return rare_growth(model_map, np.zeros(model_map.start.shape), np.ones(rows, bool))


def sexes(births):
    def update(female, male):
        born = births(female, male) / (1 + female / 100)
        return 0.7 * female + born, 0.2 * male + born

    return update


def harmonic(k):
    return sexes(lambda f, m: np.where(f + m > 0, k * f * m / (f + m), 0))


def two_couples(a, b, c, d):
    return (*sexes(lambda f, m: 0.6 * np.minimum(f, m))(a, b), *harmonic(0.8)(c, d))


CASES = {
    "monogamy": (sexes(lambda f, m: 0.6 * np.minimum(f, m)), 2, 0.8, False),
    "males die out first": (sexes(lambda f, m: 0.3 * np.minimum(f, m)), 2, 0.7, False),
    "harems": (sexes(lambda f, m: 0.6 * np.minimum(f, 1000 * m)), 2, 1.3, False),
    "harmonic mean": (harmonic(0.8), 2, 0.85, False),
    "harmonic mean, few males": (harmonic(0.4), 2, 0.7, False),
    "equal sexes": (lambda f, m: (1.2 * np.minimum(f, m),) * 2, 2, 1.2, False),
    "two species with sexes": (two_couples, 4, 0.85, False),
    "biennial": (lambda a, b: (8 * b / (1 + b), 0.5 * a), 2, 2, True),
    "biennial with sexes": (lambda j, f, m: (9 * np.minimum(f, m), j / 2, j / 4), 3, 1.5, False),
    "reducible": (lambda a, b: (0.9 * a, 0.9001 * b + a), 2, 0.9001, True),
    "Allee effect": (lambda n: 3 * n * n / (1 + n * n), 1, 0, True),
    "Allee effect in births": (lambda j, a: (3 * a * a / (1 + a), 0.5 * j), 2, 0, True),
    "mate finding": (lambda n: n * (0.6 + 2 * (1 - np.exp(-n))), 1, 0.6, True),
    "threshold": (lambda n: np.where(n > 1, 3 * n / (1 + n / 1e12), 0.5 * n), 1, 0.5, True),
    "Gompertz": (lambda n: 2 * n**0.9, 1, math.inf, True),
    "logarithmic": (lambda n: n * (1 + 0.1 * np.log1p(1 / (n + 1e-300))), 1, math.inf, True),
    "small theta": (lambda n: n * np.exp(0.5 * (1 - (n / 1000) ** 0.05)), 1, math.exp(0.5), True),
    "tiny theta": (lambda n: n * np.exp(0.5 * (1 - n**0.002)), 1, math.exp(0.5), True),
}


@LANDSCAPES
@pytest.mark.parametrize("case", CASES)
def test_factor_and_linearity(case, landscape):
    function, rows, factor, is_linear = CASES[case]
    growth = growth_from_nothing(function, rows, landscape)
    assert growth.factor.item() == pytest.approx(factor, rel=1e-8, abs=1e-12)
    assert growth.is_linear.item() == is_linear
    assert growth.is_steady.item()


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    "attacked",
    [
        lambda x: 0.5 * (1 - np.exp(-x)),
        lambda x: 1 - np.where(x > 0, -np.expm1(-x) / x, 1),
        lambda x: 1 - np.where(x > 0, (1 - np.exp(-x)) / x, 1),
        lambda x: 1 - (1 + x / 4) ** -2,
    ],
)
def test_terms_that_cancel(attacked, unit):
    growth = growth_from_nothing(lambda n: 0.3 * n + 6 * unit * attacked(n / unit), 1)
    assert abs(growth.factor.item() - 3.3) <= growth.error.item() < 2e-3


def test_jacobian_at_the_limiting_shape_has_the_factor():
    model_map = map_of(two_couples, 4)
    growth = rare_growth(model_map, np.zeros(4), np.ones(4, bool))
    assert abs(np.linalg.eigvals(model_map.jacobian(growth.state))).max() == pytest.approx(0.85)
    groups = RareMap(model_map, np.zeros(4), np.ones(4, bool)).groups()
    assert np.array(groups).tolist() == [[True, True, False, False], [False, False, True, True]]


def test_a_sex_ratio_that_cycles_is_averaged():
    def update(a, b):
        share = np.where(a + b > 0, a / (a + b), 0)
        later = 3.2 * share * (1 - share)
        total = (a + b) * (0.5 + share)
        return total * later, total * (1 - later)

    cycle = (4.2 + np.array([-1, 1]) * math.sqrt(0.2 * 4.2)) / 6.4
    growth = growth_from_nothing(update, 2)
    assert growth.factor.item() == pytest.approx(math.sqrt((0.5 + cycle).prod()))
    assert not growth.is_steady.item()


@pytest.mark.parametrize("traced", [True, False])
def test_many_points_with_their_own_values_and_absent_rows(traced):
    class Pair(es.PatchRule):
        k: float = 0.8

        def update(self, female, male):
            if traced:
                return harmonic(self.k)(female, male)
            born = self.k * female * male / (female + male) if female + male > 0 else 0.0
            return 0.7 * female + born, 0.2 * male + born

    populations = [es.Population("female", 5), es.Population("male", 3)]
    model = es.Ecosystem(populations=populations, rules=[Pair("female", "male", name="pair")])
    k = np.linspace(0.2, 2, 19)
    model_map = ModelMap(snapshot_of(model)).with_values({"pair.k": k})
    absent = np.ones((2, 19), bool)
    absent[:, -1] = False
    growth = rare_growth(model_map, np.zeros((2, 19)), absent)
    np.testing.assert_allclose(growth.factor[:-1], np.maximum(0.45 + k / 2, 0.7)[:-1], rtol=1e-8)
    assert growth.factor[-1] == 0


def test_rate_of_a_flow():
    class Pair(es.RateRule):
        def rates(self, female, male, food):
            born = 0.6 * np.minimum(female, male) * food
            return born - 0.3 * female, born - 0.8 * male, 1 - food

    names = ["female", "male", "food"]
    model = es.Ecosystem(populations=[es.Population(n, 1) for n in names], rules=[Pair(*names)])
    residents = np.array([0, 0, 1.0])
    growth = rare_growth(Flow(snapshot_of(model)), residents, residents == 0)
    assert growth.factor == pytest.approx(-0.2)


def test_residents_on_a_cycle():
    model_map = map_of(lambda n, p: (3.2 * n * (1 - n), 2 * n * p), 2)
    cycle = (4.2 + np.array([-1, 1]) * math.sqrt(0.2 * 4.2)) / 6.4
    growth = rare_growth(model_map, np.array([cycle[0], 0]), np.array([False, True]), periods=2)
    assert growth.factor == pytest.approx(4 * cycle.prod())


def test_a_row_that_is_only_rounding_does_not_blur_the_others():
    def update(host, wasp):
        safe = np.where(wasp > 0, (1 - np.exp(-wasp)) / wasp, 1)
        return 1.5 * host * safe, host * (1 - safe)

    growth = growth_from_nothing(update, 2)
    assert abs(growth.factor.item() - 1.5) <= growth.error.item() < 1e-5


SHAPES = {
    "steep": lambda x, power: np.exp(-(x**power)),
    "Hill": lambda x, power: 1 / (1 + x**power),
    "rising": lambda x, power: 1 + x**power,
    "ceiling": lambda x, power: np.minimum(1, np.maximum(power + 1 - x, 0)),
    "step": lambda x, power: np.where(x < power, 1, 0.3),
    "cancels": lambda x, power: np.where(x > 0, (1 - np.exp(-x)) / x, 1) / (1 + x**power),
    "cancels twice": lambda x, power: np.where(x > 0, (1 - (1 + x / power) ** -power) / x, 1),
}


@pytest.mark.parametrize("survival", [0, 0.5])
@pytest.mark.parametrize("shape", SHAPES)
def test_crowding_is_told_from_rounding_in_any_unit(shape, survival):
    class Crowded(es.PatchRule):
        capacity: float = 1.0
        power: float = 1.0

        def update(self, n):
            return n * (survival + 2 * SHAPES[shape](n / self.capacity, self.power))

    model = es.Ecosystem(populations=[es.Population("n", 1)], rules=[Crowded("n", name="n")])
    rng = np.random.default_rng(0)
    values = {"n.capacity": 10 ** rng.uniform(-20, 20, 2000), "n.power": rng.uniform(1, 12, 2000)}
    model_map = ModelMap(snapshot_of(model)).with_values(values)
    growth = rare_growth(model_map, np.zeros((1, 2000)), np.ones(1, bool))
    assert growth.agrees(survival + 2).all() and growth.error.max() < 1e-5


def test_a_steep_allee_term_does_not_hide_one_that_cancels():
    growth = growth_from_nothing(lambda n: 1 - np.exp(-0.8 * n) + n**7 / (1 + n**6), 1)
    assert growth.factor == pytest.approx(0.8, rel=1e-5)
