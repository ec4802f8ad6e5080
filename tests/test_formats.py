"""Files that users may have stored. Add a fixture for each new version, and never change one."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import ROOT, command

import ecosim as es

STORED = ROOT / "tests" / "formats"


def model():
    return es.Ecosystem(
        landscape=es.Lattice((2, 3)),
        populations=[es.Population("n", [[1, 2, 3], [4, 5, 6]])],
        rules=[
            es.Dispersal("n", fraction=0),
            es.Recurrence("n", es.Lag("n"), coefficients=[1, 1]),
            es.Affine(
                "n",
                factor=lambda step: 1,
                inflow=es.EnvironmentalNoise(0, 0, distribution="normal"),
            ),
        ],
        refuges=[es.Refuge("bank", (0, 0))],
        reporters={"label": lambda model: f"step {model.steps}"},
        rng=7,
    )


def sweep(checkpoint):
    return es.sweep(es.catalog.malthus(), {"factor": [1, 2, 3]}, steps=2, checkpoint=checkpoint)


def test_state_version_1():
    loaded = model().with_parameters({}, rng=1)
    loaded.load_state(STORED / "state-1.ecosim")
    series = loaded.run(1)
    assert series["bank.n"].tolist() == [1, 2, 3, 5, 8] and series.n[4] == 8 * 21
    assert series.label[2] == "step 2" and loaded.frames("n")[2][1, 2] == 18
    assert loaded.rng.random() == np.random.default_rng(7).random()


def test_sweep_version_1(tmp_path):
    path = shutil.copy(STORED / "sweep-1.jsonl", tmp_path / "sweep.jsonl")
    before = path.read_text()
    assert sweep(path).n.tolist() == [10, 40, 90]
    assert path.read_text().startswith(before) and len(path.read_text().splitlines()) == 4


@pytest.mark.parametrize(
    ("arguments", "record", "table"),
    [
        (["run", "malthus", "--steps", 3, "--seed", 1, "--no-report"], "run", "series"),
        (["fit", "malthus", STORED / "series-1.csv", "--estimate", "factor"], "fit", "estimates"),
    ],
)
def test_results_version_1(tmp_path, arguments, record, table):
    assert command(*arguments, "--out", tmp_path) == 0
    stored, fresh = (
        json.loads(each.read_text())
        for each in (STORED / f"{record}-1.json", tmp_path / f"{record}.json")
    )
    assert stored.keys() <= fresh.keys() and fresh["parameters"] == approx(stored["parameters"])
    stored, fresh = (
        pd.read_csv(each) for each in (STORED / f"{table}-1.csv", tmp_path / f"{table}.csv")
    )
    pd.testing.assert_frame_equal(fresh[stored.columns], stored)
