import math

import pytest
from support import REFERENCE

import ecosim as es


@pytest.mark.parametrize(
    "row",
    list(REFERENCE.itertuples()),
    ids=lambda row: f"{row.layout}-{row.host_dispersal}-{row.parasitoid_dispersal}",
)
def test_the_reference_table(engine, row):
    model = es.catalog.refuge_lattice(
        row.host_dispersal, row.parasitoid_dispersal, row.layout, engine=engine
    )
    series = model.run(500)
    means = series.loc[301:].mean()
    assert means["host"] == pytest.approx(row.computed_host, rel=1e-4)
    assert means["parasitoid"] == pytest.approx(row.computed_parasitoid, rel=1e-4)
    if row.layout in ("none", "scattered") and not math.isnan(row.published_host):
        assert means["host"] == pytest.approx(row.published_host, rel=0.07)
        assert means["parasitoid"] == pytest.approx(row.published_parasitoid, rel=0.07)
    if row.layout != "none":
        late = series.loc[401:, "fragment.host"]
        constant = late.std() / late.mean() < 0.01
        assert constant == row.computed_fragment_constant
        close = {"rel": 1e-4, "abs": 0.05}  # The table is rounded to 0.1.
        assert means["fragment.host"] == pytest.approx(row.computed_fragment_host, **close)
        assert means["fragment.parasitoid"] == pytest.approx(
            row.computed_fragment_parasitoid, **close
        )


def test_without_the_parasitoid_hosts_double(engine):
    series = es.catalog.refuge_lattice(initial={"parasitoid": 0}, engine=engine).run(40)
    assert series.host.tolist() == pytest.approx([0.8 * 2**step for step in range(41)], rel=1e-12)


def test_an_empty_lattice_stays_empty(engine):
    assert (es.catalog.refuge_lattice(initial=0, engine=engine).run(5) == 0).all(axis=None)
