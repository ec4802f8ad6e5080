"""No analysis of a generated model disagrees with brute force in silence."""

import pytest
from generated import comparisons
from generated.survey import compare, table_of

QUICK = range(10)
# A model takes about a second. `survey.py` goes through any number of them.
LONG = [range(first, first + 50) for first in range(10, 510, 50)]


def assert_none_is_wrong(table):
    wrong = table[table["verdict"] == "wrong"]
    assert wrong.empty, wrong[["seed", "analysis", "detail"]].to_string()


@pytest.mark.parametrize("seed", QUICK)
def test_each_life_history(seed):
    table = table_of([seed])
    assert_none_is_wrong(table)
    assert (table["verdict"] == "agrees").any()


def test_a_river_whose_reaches_share_an_eigenvalue_of_zero():
    """The harvest down to an escapement makes several blocks of its Jacobian singular."""
    assert compare(1741, comparisons.steady_state).verdict == "agrees"


def test_a_model_that_rests_on_a_triple_root():
    """Two seasons at a flip point blur the root by the cube root of the rounding error."""
    assert compare(5655, comparisons.equilibria).verdict == "agrees"


@pytest.mark.slow
@pytest.mark.parametrize("seeds", LONG, ids=str)
def test_many_models(seeds):
    table = table_of(seeds)
    assert_none_is_wrong(table)
    # An analysis that always warned would never be wrong in silence.
    assert table["verdict"].isin(["warned", "refused", "too slow"]).mean() < 0.1
