import runpy
import sys
from unittest import mock

import pytest
from support import ROOT

import ecosim as es


def load(name, **options):
    return runpy.run_path(str(ROOT / "scenarios" / f"{name}.py"), **options)


def test_the_shelter_holds_more_pests_than_the_fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.object(sys, "argv", ["land_cover.py"]):
        model = load("land_cover", run_name="__main__")["model"]
    pests, shelter = es.read_raster("results/land_cover.tif", band=1).values, model.refuges[0].mask
    assert pests[shelter].mean() > 1.5 * pests[~shelter].mean()


def test_the_metapopulation_turns_over():
    series = load("metapopulation")["build"](rng=1).run(100)
    assert 0.3 < series.occupied[50:].mean() < 0.99 and series.wasp[100] > 0


def test_the_fit_finds_the_cycle_behind_the_made_up_counts():
    model = load("fit_then_analyze")["build"]()
    assert es.analysis.attractor(model).period == 2


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("land_cover", "nlcd.tif"),
        ("metapopulation", "patch_data.csv"),
        ("fit_then_analyze", "parus.csv"),
    ],
)
def test_scenarios_on_real_files(data, name, file):
    series = load(name)["build"](data / file).run(20)
    assert (series.loc[20] > 0).all()
