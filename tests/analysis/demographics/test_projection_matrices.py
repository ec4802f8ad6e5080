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
    result = analysis.demography([[0, 0, 0.8], [0.3, 0, 0], [0, 0.5, 0]])
    assert result.growth_rate == approx(0.493242, abs=5e-7)
    assert (result.irreducible, result.primitive, result.period, result.damping_ratio) == (
        True,
        False,
        3,
        1,
    )
    assert (result.net_reproductive_rate, result.generation_time) == approx((0.12, 3))
    assert result.stable_stages.tolist() == approx([0.4495, 0.2734, 0.2771], abs=5e-5)


def test_a_reducible_matrix():
    result = analysis.demography([[0, 0, 4.2], [0.1, 0.1, 0], [0, 0, 0]])
    assert (result.irreducible, result.growth_rate, result.net_reproductive_rate) == (
        False,
        approx(0.1),
        0,
    )
    assert result.stable_stages.tolist() == [0, 1, 0]


@given(seed=st.integers(0, 2**32))
def test_sensitivities_are_derivatives_of_the_growth_rate(seed):
    matrix, nudge = np.random.default_rng(seed).random((2, 4, 4))
    result = analysis.demography(matrix)
    nudged = abs(np.linalg.eigvals(matrix + 1e-7 * nudge)).max()
    assert (result.sensitivities * nudge).to_numpy().sum() == approx(
        (nudged - result.growth_rate) / 1e-7, rel=1e-5
    )
    assert result.elasticities.to_numpy().sum() == approx(1)


def test_teasel(data):
    table = pd.read_csv(data / "teasel.csv", index_col=0)
    result = analysis.demography(table)
    assert result.growth_rate == approx(2.3340059, abs=5e-8)
    stages = [0.637673, 0.263921, 0.012237, 0.069311, 0.012241, 0.004617]
    assert result.stable_stages.tolist() == approx(stages, abs=5e-7)
    elasticities = result.elasticities.stack()
    assert (elasticities.idxmax(), elasticities.max()) == (
        ("flowering", "large"),
        approx(0.29284, abs=5e-6),
    )
    assert result.damping_ratio == approx(1.315315, abs=5e-7)
    with pytest.warns(es.EcosimWarning, match="cannot all be survival"):
        assert np.isnan(result.net_reproductive_rate)  # Its births are not in the first row alone.
    births = np.tile(table.columns == "flowering", (6, 1))
    net = analysis.demography(table, fecundity=births).net_reproductive_rate
    assert analysis.demography(np.where(births, table / net, table)).growth_rate == approx(1)
    series = catalog.leslie(table).run(100).flowering
    assert series[100] / series[99] == approx(2.3340059)


def test_killer_whale(data):
    result = analysis.demography(pd.read_csv(data / "killer_whale.csv"))
    assert (result.growth_rate, result.irreducible) == (approx(1.0254413, abs=5e-8), False)
    assert result.reproductive_values.tolist() == approx([1, 1.049045, 1.57132, 0], abs=5e-7)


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
            for marks in (births, births.iloc[::-1, ::-1], births.iloc[[1, 2, 0]]):
                assert analysis.demography(matrix, fecundity=marks).net_reproductive_rate == approx(
                    2.25
                )


def test_the_teasel_says_why_it_has_no_net_reproductive_rate(data):
    result = analysis.demography(data / "teasel.csv")
    with pytest.warns(UserWarning, match="cannot all be survival"):
        assert np.isnan(result.net_reproductive_rate) and "fecundity=" in result.notes[0]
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


@pytest.mark.parametrize(
    "matrix",
    [
        [[0.8, 0.3], [0.9, 0]],
        [[0.8, 0, 0.5], [0.9, 0, 0], [0, 0.4, 0]],
        [[0, 0, 0.3], [0, 0, 0.1], [0.5, 0.8, 0.85]],
    ],
    ids=["adults first", "alphabetical", "two kinds of newborn"],
)
def test_another_stage_may_be_the_newborn(matrix):
    with pytest.warns(es.EcosimWarning, match='born as "stage_2"'):
        assert analysis.demography(matrix).net_reproductive_rate > 0


def test_a_leslie_matrix_of_small_broods_only_states_its_assumption():
    result = analysis.demography([[0.2, 0.3, 0.4], [0.5, 0, 0], [0, 0.6, 0]])
    assert result.net_reproductive_rate == approx(0.2 + 0.5 * 0.3 + 0.5 * 0.6 * 0.4)
    assert 'births are the row of "stage_1"' in result.verification


def test_the_first_row_is_that_of_the_projection():
    model = es.Ecosystem(
        populations=[es.Population("adult", 1), es.Population("young", 1)],
        rules=[es.Projection("young", "adult", matrix=[[0, 0.9], [0.3, 0.8]])],
    )
    assert analysis.demography(model).net_reproductive_rate == approx(0.3 * 0.9 / 0.2)


def test_survival_beside_delayed_births():
    class Delayed(es.PatchRule):
        def update(self, n, earlier):
            return 0.8 * n + 2 * earlier

    model = es.Ecosystem(populations=[es.Population("n", 1)], rules=[Delayed("n", es.Lag("n"))])
    with pytest.warns(es.EcosimWarning, match='survival in or into "n"'):
        assert analysis.demography(model).net_reproductive_rate > 0


def test_stages_that_are_all_but_empty_keep_their_digits():
    matrix = np.diag([0.2, 0.6, 0.5, 0.2], k=-1)
    matrix[0] = [1900, 3000, 0, 0, 1400]
    result = analysis.demography(matrix[::-1, ::-1])
    stages = result.stable_stages.to_numpy()[::-1]
    np.testing.assert_allclose(matrix @ stages, result.growth_rate * stages, rtol=1e-12)


def marked_site(*more_rules, stages="ja"):
    marked = es.Projection("j", "a", matrix=[[0, 1], [0.3, 0.5]], fecundity=[[0, 1], [0, 0]])
    populations = [es.Population(name, 1) for name in stages]
    return es.Ecosystem(populations=populations, rules=[marked, *more_rules])


def test_a_second_site_without_marked_births():
    def second(**marks):
        rule = es.Projection("k", "b", matrix=[[0, 0.4], [0.9, 0.6]], name="second", **marks)
        return es.analysis.demography(marked_site(rule, stages="jakb"))

    with pytest.warns(match='"second" marks none'):
        _ = second().net_reproductive_rate
    both_marked = second(fecundity=[[0, 0.4], [0, 0]])
    assert both_marked.net_reproductive_rate == pytest.approx(0.9 * 0.4 / (1 - 0.6))


def test_another_rule_beside_marked_births():
    class SecondBrood(es.PatchRule):
        def update(self, j, a):
            return j + 0.2 * a, a

    with pytest.warns(match="another rule adds individuals"):
        _ = es.analysis.demography(marked_site(SecondBrood("j", "a"))).net_reproductive_rate
    winter = es.Projection("j", "a", matrix=[[0.5, 0], [0, 1]], name="winter")
    result = es.analysis.demography(marked_site(winter))
    assert result.net_reproductive_rate == pytest.approx(0.5 * 0.3 / (1 - 0.5))


def test_rounding_does_not_make_immortal_adults_mortal():
    matrix = [[0, 1, 2, 3], [0.1, 0.6, 0.3, 0.1], [0, 0.3, 0.6, 0.3], [0, 0.1, 0.1, 0.6]]
    with pytest.warns(match="never die"):
        assert np.isnan(analysis.demography(matrix).net_reproductive_rate)


def test_an_immortal_stage_that_never_breeds_leaves_r0_defined():
    result = analysis.demography([[0, 2, 0], [0.5, 0.5, 0], [0, 0.3, 1]])
    assert result.net_reproductive_rate == approx(0.5 * 2 / (1 - 0.5))


@pytest.mark.parametrize(
    ("matrix", "doubt"),
    [
        ([[0, 0, 5], [0.1, 0.3, 0.3], [0, 0.3, 0.6]], 'way back from "stage_3" to "stage_2"'),
        ([[0.8, 0.3, 0.2], [0.5, 0, 0], [0.4, 0, 0]], "survival in"),
        ([[0.6, 0, 5], [0.3, 0, 0], [0, 0.5, 0]], "survival in"),
        ([[1.2, 0.1], [0.1, 0.7]], "survival in"),
        ([[1.1]], "survival in"),
    ],
    ids=["clonal", "adults before two newborn", "biennial's seed bank", "two sites", "one stage"],
)
def test_a_matrix_that_leaves_doubt_about_its_births(matrix, doubt):
    with pytest.warns(es.EcosimWarning, match=f"{doubt}.*fecundity="):
        assert analysis.demography(matrix).generation_time > 0


@pytest.mark.parametrize(
    ("matrix", "net_rate"),
    [
        ([[0.1, 0.45, 0.5], [0.6, 0, 0], [0, 0.85, 0.9]], 0.1 + 0.6 * (0.45 + 0.85 * 0.5 / 0.1)),
        ([[0, 0, 5], [0.1, 0.3, 0], [0, 0.3, 0.6]], 0.1 * 0.3 / 0.7 * 5 / 0.4),
        ([[0, 0, 2], [0, 0.9, 0.1], [0.5, 0, 0.5]], 0.5 * 2 / 0.5),
    ],
    ids=["a last class for all older ages", "stages", "a way back that ends breeding"],
)
def test_the_usual_life_cycles_leave_no_doubt(matrix, net_rate):
    assert analysis.demography(matrix).net_reproductive_rate == approx(net_rate)


def test_ages_with_equal_rates_are_stable_after_finitely_many_steps():
    matrix = 0.5 * np.eye(8, k=-1)
    matrix[0] = 1
    matrix[-1, -1] = 0.5
    result = analysis.demography(matrix)
    assert result.eigenvalues.tolist() == [1.5, *[0] * 7] and result.damping_ratio == np.inf


def test_a_note_says_that_a_catch_counts_as_a_stage():
    model = es.Ecosystem(
        populations=[es.Population(name, 5) for name in ("young", "adult", "bag")],
        rules=[
            es.Projection("young", "adult", matrix=[[0, 3], [0.4, 0.7]]),
            es.Harvest("adult", fraction=0.2, catch="bag"),
        ],
    )
    result = es.analysis.demography(model)
    assert result.stable_stages["bag"] == pytest.approx(result.stable_stages["adult"] / 4)
    assert any('"bag" counts as a stage' in note for note in result.notes)
