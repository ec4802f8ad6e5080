import numpy as np
from pytest import approx
from support import interior

from ecosim import analysis, catalog


def test_predator_prey():
    point = interior(catalog.predator_prey(0.3, 0.02, 0.004, 0.5))
    assert (point.prey, point.predator) == approx((0.5 / 0.004, 0.3 / 0.02))
    assert (point.stable, point.spectral_radius) == (False, approx(np.sqrt(1 + 0.3 * 0.5)))


def test_competition():
    table = analysis.equilibria(catalog.competition(1.2, 2.5))
    expected = [[0, 0], [1 / 6, 0], [0, 1 / 6], [0.047619, 0.047619]]
    assert table[["u", "v"]].to_numpy() == approx(np.array(expected), abs=5e-7)
    assert table.stable.tolist() == [False, True, True, False]
    assert table.kind[3] == "saddle"


def test_competition_without_self_limitation():
    point = interior(catalog.competition((1.2, 1.5), 1, self_limitation=0))
    assert (point.u, point.v) == approx((1 - 1 / 1.5, 1 - 1 / 1.2))
    assert point.eigenvalues == approx([1 + np.sqrt(0.1), 1 - np.sqrt(0.1)])


def test_mutualism():
    point = interior(catalog.mutualism((0.4, 0.6), (0.2, 0.4)))
    assert (point.u, point.v, point.stable) == (approx(1.304348), approx(1.521739), True)
    two = analysis.cycles(catalog.mutualism((1.25, 1.2), (0.2, 0.4)), 2).query("stable")
    expected = np.array([[1.044219, 1.723976], [1.436553, 1.090335]])
    assert two[["u", "v"]].to_numpy() == approx(expected, abs=5e-7)
    assert analysis.equilibria(catalog.mutualism(effect=(1.5, 0.8))).query("u > 0 and v > 0").empty


def test_epidemic():
    series = catalog.epidemic(0.0005, 0.2).run(400)
    assert series.sum(axis=1).tolist() == approx([1000] * 401, rel=1e-13)
    assert series.infected.max() == approx(253.4813, abs=5e-5)
    assert series.susceptible[400] == approx(92.48343, abs=5e-6)
    grows = series.infected.diff().shift(-1) > 0
    assert grows.equals(series.susceptible > 0.2 / 0.0005)
    (line,) = analysis.equilibria(catalog.epidemic()).itertuples()
    assert (line.kind, line.infected) == ("line", 0)


def test_interactions_are_named_by_their_signs():
    models = (
        catalog.predator_prey(),
        catalog.competition(),
        catalog.mutualism(),
        catalog.mutualism(effect=(0, 1)),
    )
    kinds = [analysis.interactions(model).kind.item() for model in models]
    assert kinds == ["predation", "competition", "mutualism", "commensalism"]
