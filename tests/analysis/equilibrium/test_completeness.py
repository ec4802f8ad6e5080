import warnings

import numpy as np
import pytest
from pytest import approx
from support import custom

import ecosim as es
from ecosim import analysis


def competitors(count):
    matrix = np.random.default_rng(13).uniform(0, 1, (count, count))
    np.fill_diagonal(matrix, 1)
    names = [f"s{i}" for i in range(count)]
    rule = es.Interaction(*names, rate=[0.5] * count, matrix=-matrix, survival=1)
    return es.Ecosystem(
        populations=[es.Population(name, 0.1) for name in names], rules=[rule]
    ), matrix


@pytest.mark.slow
def test_ten_competitors_have_all_their_equilibria():
    model, matrix = competitors(10)
    with warnings.catch_warnings(action="error"):
        table = analysis.equilibria(model)
    faces = (np.flatnonzero(face) for face in np.ndindex(*[2] * 10))
    feasible = sum(
        (np.linalg.solve(matrix[np.ix_(f, f)], np.ones(len(f))) > 0).all() for f in faces
    )
    assert len(table) == feasible
    end = model.run(20_000).iloc[-1]
    (reached,) = table[np.isclose(table[end.index], end, atol=1e-9).all(axis=1)].itertuples()
    assert reached.stable and reached.spectral_radius == approx(0.9972, abs=1e-4)


@pytest.mark.slow
def test_a_list_that_may_be_incomplete_says_so_and_has_what_the_run_reaches():
    model, _ = competitors(12)
    with pytest.warns(UserWarning, match="may be incomplete"):
        table = analysis.equilibria(model)
    end = model.run(50_000).iloc[-1]
    assert np.isclose(table[end.index], end, atol=1e-7).all(axis=1).sum() == 1
    with pytest.warns(UserWarning, match="may be incomplete"):
        analysis.equilibria(custom(lambda self, n: n + 0.1 * np.sin(n), {"n": 1}))


@pytest.mark.parametrize("threshold", [501, 500.4])
def test_the_threshold_between_two_close_stable_states(threshold):
    class Meadow(es.PatchRule):
        def update(self, n):
            return n - 1e-3 * (n - 500) * (n - threshold) * (n - 502) * n / (500 + n**3 / 100)

    model = es.Ecosystem(populations=[es.Population("n", 100)], rules=[Meadow("n")])
    table = es.analysis.equilibria(model)
    assert table.n.tolist() == pytest.approx([0, 500, threshold, 502])
    assert table.stable.tolist() == [False, True, False, True]
