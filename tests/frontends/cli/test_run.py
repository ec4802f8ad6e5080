import json

import pandas as pd
import pytest
from support import ROOT, command

import ecosim as es

SCENARIO = """
import mesa
import ecosim as es

class Impatient(mesa.Agent):
    def step(self):
        if self.model.steps == 4:
            raise KeyboardInterrupt

def build(name="n", impatient=False, **parameters):
    model = es.Ecosystem(
        populations=[es.Population(name, 1)], rules=[es.Exponential(name, factor=2)]
    )
    if impatient:
        Impatient(model)
    return model
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(SCENARIO)
    (tmp_path / "broken.py").write_text("def build():\n    return 1 / 0\n")
    return tmp_path


def test_list(capsys):
    assert command("list") == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == [name.replace("_", "-") for name in es.catalog.__all__]


@pytest.mark.slow
def test_a_run_writes_its_results_once(folder, capsys):
    arguments = ["run", "refuge-lattice", "--steps", 20, "--seed", 5, "--out", "out"]
    arguments += ["--set", "layout=strip", "--set", "refuge.attack=0.02"]
    assert command(*arguments) == 0
    expected = es.catalog.refuge_lattice(layout="strip", refuge_attack=0.02).run(20)
    pd.testing.assert_frame_equal(pd.read_csv("out/series.csv"), expected.reset_index(), rtol=1e-12)
    record = json.loads((folder / "out/run.json").read_text())
    assert (record["format_version"], record["seed"], record["status"]) == (1, 5, "complete")
    assert record["parameters"]["refuge.attack"] == 0.02
    assert {"mesa", "numpy", "ecosim"} <= record["versions"].keys()
    for picture in ("series.png", "density.png"):
        assert (folder / "out" / picture).read_bytes().startswith(b"\x89PNG")
    assert command(*arguments) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert command(*arguments, "--overwrite") == 0


@pytest.mark.parametrize(
    ("setting", "status", "last", "word"),
    [("factor=1e100", 1, 3, "overflow"), ("impatient=true", 130, 3, "interrupted")],
)
def test_a_run_that_ends_early_writes_what_it_has(capsys, setting, status, last, word):
    assert command("run", "mine.py", "--set", setting) == status
    assert pd.read_csv("results/mine/series.csv").step.max() == last
    assert word in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["refuge-latice"], 'Did you mean "refuge-lattice"?'),
        (["refuge-lattice", "--set", "atack=1"], 'Did you mean "attack"?'),
        (["refuge-lattice", "--set", "host_dispersal=2"], "between 0 and 1"),
        (["refuge-lattice", "--set", "attack=0,5"], "Write 0.5"),
        (["refuge-lattice", "--set", "attack"], "KEY=VALUE"),
        (["refuge-lattice", "--set", "size=1000000"], "would need"),
        (["missing.py"], "no file"),
        (["broken.py"], "line 2: ZeroDivisionError"),
    ],
)
def test_bad_input_gives_one_message(folder, capsys, arguments, words):
    assert command("run", *arguments) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert not (folder / "results").exists()


@pytest.mark.filterwarnings("default:facter changed no rule")
def test_a_setting_that_the_builder_ignores_is_reported(capsys):
    assert command("run", "mine.py", "--steps", 1, "--set", "facter=3") == 0
    assert "facter changed no rule" in capsys.readouterr().err


def test_a_name_cannot_become_a_spreadsheet_formula(folder):
    assert command("run", "mine.py", "--steps", 1, "--set", "name==SUM(A1)") == 0
    assert (folder / "results/mine/series.csv").read_text().startswith("step,'=SUM(A1)")


@pytest.mark.parametrize("file", sorted((ROOT / "scenarios").glob("*.py")), ids=lambda f: f.stem)
@pytest.mark.slow
def test_the_scenarios_run(file):
    assert command("run", file, "--steps", 12, "--out", "out") == 0
    series = pd.read_csv("out/series.csv", index_col="step")
    assert len(series) == 13
    assert not series.loc[12].equals(series.loc[0])
