import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import refused

import ecosim as es
from ecosim import analysis, catalog
from ecosim.analysis.demographics import life_cycle


def test_an_imprimitive_matrix():
    found = analysis.demography([[0, 0, 0.8], [0.3, 0, 0], [0, 0.5, 0]])
    assert found.growth_rate == approx(0.493242, abs=5e-7)
    assert (found.irreducible, found.primitive, found.period, found.damping_ratio) == (
        True,
        False,
        3,
        1,
    )
    assert (found.net_reproductive_rate, found.generation_time) == approx((0.12, 3))
    assert found.stable_stages.tolist() == approx([0.4495, 0.2734, 0.2771], abs=5e-5)


def test_a_reducible_matrix():
    found = analysis.demography([[0, 0, 4.2], [0.1, 0.1, 0], [0, 0, 0]])
    assert (found.irreducible, found.growth_rate, found.net_reproductive_rate) == (
        False,
        approx(0.1),
        0,
    )
    assert found.stable_stages.tolist() == [0, 1, 0]


@given(seed=st.integers(0, 2**32))
def test_sensitivities_are_derivatives_of_the_growth_rate(seed):
    matrix, nudge = np.random.default_rng(seed).random((2, 4, 4))
    found = analysis.demography(matrix)
    nudged = abs(np.linalg.eigvals(matrix + 1e-7 * nudge)).max()
    assert (found.sensitivities * nudge).to_numpy().sum() == approx(
        (nudged - found.growth_rate) / 1e-7, rel=1e-5
    )
    assert found.elasticities.to_numpy().sum() == approx(1)


def test_teasel(data):
    table = pd.read_csv(data / "teasel.csv", index_col=0)
    found = analysis.demography(table)
    assert found.growth_rate == approx(2.3340059, abs=5e-8)
    stages = [0.637673, 0.263921, 0.012237, 0.069311, 0.012241, 0.004617]
    assert found.stable_stages.tolist() == approx(stages, abs=5e-7)
    elasticities = found.elasticities.stack()
    assert (elasticities.idxmax(), elasticities.max()) == (
        ("flowering", "large"),
        approx(0.29284, abs=5e-6),
    )
    assert found.damping_ratio == approx(1.315315, abs=5e-7)
    with pytest.warns(es.EcosimWarning, match="cannot all be survival"):
        assert np.isnan(found.net_reproductive_rate)  # Its births are not in the first row alone.
    births = np.tile(table.columns == "flowering", (6, 1))
    net = analysis.demography(table, fecundity=births).net_reproductive_rate
    assert analysis.demography(np.where(births, table / net, table)).growth_rate == approx(1)
    series = catalog.leslie(table).run(100).flowering
    assert series[100] / series[99] == approx(2.3340059)


def test_killer_whale(data):
    found = analysis.demography(pd.read_csv(data / "killer_whale.csv"))
    assert (found.growth_rate, found.irreducible) == (approx(1.0254413, abs=5e-8), False)
    assert found.reproductive_values.tolist() == approx([1, 1.049045, 1.57132, 0], abs=5e-7)


def test_bad_matrices():
    with refused("square", "(2, 3)"):
        analysis.demography(np.ones((2, 3)))
    with refused('row "stage_2" and column "stage_1"', "-1"):
        analysis.demography([[1, 1], [-1, 0]])
    with refused("linear"):
        analysis.demography(catalog.ricker())


def test_a_mask_of_zeros_and_ones_gets_a_warning():
    with pytest.warns(UserWarning, match="True and False"):
        analysis.demography([[0, 1.5], [0.4, 0]], fecundity=[[0, 1], [0, 0]])


def test_sides_that_disagree_on_the_first_stage_get_a_warning():
    table = pd.DataFrame([[2, 0], [0, 0.5]], ["young", "old"], ["old", "young"])
    with pytest.warns(UserWarning, match='births, is "old"'):
        assert analysis.demography(table).growth_rate == approx(1)


def test_which_entries_are_births():
    stages = ["seed", "rosette", "adult"]
    matrix = pd.DataFrame([[0.6, 0, 1.5], [0.2, 0.5, 0], [0, 0.3, 0.8]], stages, stages)
    with pytest.warns(UserWarning, match=r"\[0, 0\]"):
        assert analysis.demography(matrix).net_reproductive_rate == approx(1.5)
    with warnings.catch_warnings(action="error"):
        analysis.demography([[0.3, 2, 1], [0.5, 0, 0], [0, 0.4, 0]])
        for births in (matrix > 1, matrix.where(matrix > 1, 0)):
            for each in (births, births.iloc[::-1, ::-1], births.iloc[[1, 2, 0]]):
                assert analysis.demography(matrix, fecundity=each).net_reproductive_rate == approx(
                    2.25
                )


def test_the_teasel_says_why_it_has_no_net_reproductive_rate(data):
    found = analysis.demography(data / "teasel.csv")
    with pytest.warns(UserWarning, match="cannot all be survival"):
        assert np.isnan(found.net_reproductive_rate) and "fecundity=" in found.notes[0]
    births = np.tile(np.arange(6) == 5, (6, 1))
    assert analysis.demography(
        data / "teasel.csv", fecundity=births
    ).net_reproductive_rate == approx(14.379, abs=5e-4)


def test_only_what_depends_on_births_warns_about_them():
    result = analysis.demography([[0.1, 2], [0.3, 0.5]])
    assert result.growth_rate == approx(1.1) and "fecundity=" in repr(result)
    for name in ("net_reproductive_rate", "generation_time"):
        with pytest.warns(es.EcosimWarning, match="first row") as caught:
            getattr(pickle.loads(pickle.dumps(result)), name)
        assert caught[0].filename == __file__


def test_a_matrix_that_is_far_from_normal():
    river = 0.44 * np.eye(150) + 0.55 * np.eye(150, k=-1) + 0.11 * np.eye(150, k=1)
    result = analysis.demography(river)
    assert result.growth_rate == approx(0.44 + 2 * (0.55 * 0.11) ** 0.5 * np.cos(np.pi / 151))
    elasticities = np.sin(np.arange(1, 151) * np.pi / 151) ** 2
    np.testing.assert_allclose(result.elasticities.sum(), elasticities / elasticities.sum())


def test_the_bounds_alone_catch_a_wrong_eigenvalue(monkeypatch):
    eigenvalues = life_cycle.eigenvalues
    monkeypatch.setattr(life_cycle, "eigenvalues", lambda matrix: 1.01 * eigenvalues(matrix))
    with pytest.warns(es.EcosimWarning, match="between 2 and 2"):
        analysis.demography([[0, 8], [0.5, 0]])


@pytest.mark.parametrize(("harem", "male_share"), [(1, 0.5), (1e12, 1e-14)])
def test_two_sexes_have_no_matrix(harem, male_share):
    class Sexes(es.PatchRule):
        def update(self, female, male):
            born = np.minimum(female, harem * male)
            return 0.7 * female + born, 0.2 * male + male_share * born

    populations = [es.Population("female", 5), es.Population("male", 3)]
    with refused("two sexes", "invasion_rate"):
        analysis.demography(es.Ecosystem(populations=populations, rules=[Sexes("female", "male")]))
