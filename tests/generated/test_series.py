"""`summarize` is seldom wrong in silence about series whose period and lag are known."""

import pytest
from generated.series import table_of


def assert_seldom_wrong(table, share):
    wrong = table[table["is wrong"]]
    assert len(wrong) <= share * len(table), wrong.to_string()
    # A summary that always warned or gave NaN would never be wrong.
    assert (table[["period", "lag"]] == "agrees").mean().min() > 0.55


def test_each_kind_of_series():
    assert_seldom_wrong(table_of(range(32)), share=0)


@pytest.mark.slow
def test_many_series():
    """Its checks are statistical, so a few short and noisy series pass them by chance."""
    assert_seldom_wrong(table_of(range(32, 432)), share=0.015)
