import runpy

import pandas as pd
import pytest
from pytest import approx
from support import REFERENCE, ROOT


@pytest.fixture
def pipeline(tmp_path, monkeypatch):
    """Run one section in the quick mode, and return a reader of its tables."""
    monkeypatch.syspath_prepend(ROOT / "analysis")

    def run(section):
        runpy.run_path(str(ROOT / "analysis" / "run.py"))["main"](
            [section, "--quick", "--out", str(tmp_path)]
        )
        assert list((tmp_path / section).glob("*.png"))
        return lambda name: pd.read_csv(tmp_path / section / f"{name}.csv")

    return run


@pytest.mark.slow
def test_lattice(pipeline):
    table = pipeline("lattice")
    assert table("1_spreading").total.tolist() == approx([0.8] * 3)
    assert table("2_persistence").groupby("size").share.mean().is_monotonic_increasing
    assert table("3_patterns").kind.equals(table("3_patterns").published_pattern)
    assert table("4_published_and_computed").computed_host.to_numpy() == approx(
        REFERENCE.computed_host, rel=0.03
    )
    assert 0.575 < table("5_boundary").host_dispersal.item() < 0.6
    assert len(table("6_pattern_maps")) == 8 and table("7_escape").pattern.item() == "uniform"


@pytest.mark.parametrize(
    ("section", "name", "column", "value"),
    [
        ("parasitoids", "stabilizers", "host", 13.326727),
        ("one_species", "sterile_insects", "value", 2),
        ("life_cycles", "beehive", "proportional", 63806.12),
        ("communities", "epidemic", "susceptible", 92.48343),
        ("continuous", "borer_cycles", "mean_borer", 1738.1),
    ],
)
@pytest.mark.slow
def test_sections(pipeline, section, name, column, value):
    assert pipeline(section)(name)[column].iloc[-1] == approx(value, rel=1e-4)


@pytest.mark.slow
def test_the_refuges_own_eigenvalue_explains_the_border(pipeline):
    (row,) = pipeline("steady_refuge")("border").itertuples()
    assert row.predicted < row.observed < row.predicted + 0.03
