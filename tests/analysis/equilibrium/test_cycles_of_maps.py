import pytest
from pytest import approx
from support import custom, henon

from ecosim import analysis, catalog


@pytest.mark.slow
def test_the_cycles_of_henon():
    assert analysis.cycles(henon(), 1).x.tolist() == approx([-1.131354, 0.631354], abs=5e-7)
    counts = [analysis.cycles(henon(), period).cycle.nunique() for period in range(2, 9)]
    assert counts == [1, 0, 1, 0, 2, 4, 7]  # Auerbach, Cvitanović and others (1987)


def test_the_full_logistic_map_has_every_binary_cycle():
    counts = [len(analysis.cycles(catalog.logistic(4), period)) for period in (2, 3, 4, 6, 8)]
    assert counts == [2, 6, 12, 54, 240]


def test_no_cycle_yet_at_the_flip():
    assert analysis.cycles(catalog.logistic(3), 2).empty
    assert analysis.cycles(catalog.logistic(1), 2).empty
    assert analysis.cycles(catalog.logistic(1 + 6**0.5), 4).empty


def test_a_continuum_of_cycles_is_shown_by_one():
    table = analysis.cycles(custom(lambda self, n: 4 / n, {"n": 1}), 2)
    assert table.n.prod() == approx(4) and table.stable.isna().all()
