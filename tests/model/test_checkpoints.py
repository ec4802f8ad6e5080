import json
import os
import pickle
import signal
import subprocess
import sys
import time
import zipfile

import cloudpickle
import mesa
import numpy as np
import pytest
from support import ROOT, command, refused, single

import ecosim as es

SCENARIO = """
import ecosim as es

def build(rate=1.9):
    return es.Ecosystem(
        landscape=es.Lattice((6, 7)),
        populations=[es.Population("n", 300)],
        rules=[
            es.Dispersal("n", fraction=0.2),
            es.Ricker("n", es.Lag("n"), rate=es.EnvironmentalNoise(rate / 3, 0.1), capacity=500),
            es.DemographicNoise("n"),
        ],
    )
"""


def noisy(rng=None, rate=0.6, shape=(3, 4)):
    growth = es.Ricker("n", es.Lag("n", 2), rate=es.EnvironmentalNoise(rate, 0.1), capacity=90)
    return es.Ecosystem(
        landscape=es.Lattice(shape),
        populations=[es.Population("n", 40)],
        rules=[es.Dispersal("n", fraction=0.2), growth, es.DemographicNoise("n")],
        refuges=[es.Refuge("bank", (0, 1), {"capacity": 200})],
        reporters={
            "luck": lambda model: model.random.random(),
            "top": lambda model: ("row", model.density("n")[0]),
        },
        rng=rng,
    )


@pytest.fixture
def saved(tmp_path):
    model = noisy(1)
    model.run(6)
    model.save_state(tmp_path / "state.ecosim")
    return tmp_path / "state.ecosim"


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_a_loaded_model_goes_on_bit_for_bit(tmp_path, bits):
    first, second = noisy(np.random.Generator(bits(1))), noisy(2)
    first.run(7, frames_every=5)
    first.save_state(tmp_path / "state")
    second.run(11)
    layer = second.grid.n
    second.load_state(tmp_path / "state")
    assert second.steps == 7 and list(second.frames("n")) == [0, 5, 7]
    assert second.run(9).drop(columns="top").equals(first.run(9).drop(columns="top"))
    assert np.array_equal(layer.data[:, ::-1].T, first.density("n"))
    assert isinstance(second.series.top[3], tuple) and second.series.top[3][1].shape == (4,)


def test_the_file_is_json_and_plain_arrays(saved):
    with zipfile.ZipFile(saved) as archive:
        assert json.loads(archive.read("header.json"))["version"] == 2
    assert np.load(saved, allow_pickle=False)["densities"].shape == (3, 3, 4)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (noisy(rate=0.7), ['the parameter "ricker.rate"', "0.6", "0.7"]),
        (noisy(shape=(4, 3)), ["shape is [3, 4] in the file, but [4, 3] here"]),
        (es.catalog.ricker(), ["lattice in the file, but single patch"]),
    ],
)
def test_another_model_is_refused_and_left_as_it_was(saved, other, words):
    with refused("another model", *words):
        other.load_state(saved)
    assert other.steps == 0


def test_a_truncated_or_changed_file_gives_a_clear_error(saved):
    whole = saved.read_bytes()
    middle = whole.index(b"series.npy") - 60
    changed = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in [changed, *(whole[:length] for length in range(0, len(whole), 997))]:
        saved.write_bytes(content)
        with refused("state.ecosim is truncated or damaged"):
            noisy().load_state(saved)


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "state", "w") as archive:
        archive.writestr("header.json", '{"format": "ecosim state", "version": 99}')
    with refused("version 99", "Upgrade"):
        noisy().load_state(tmp_path / "state")


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        noisy().save_state(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


class Gambler(mesa.Agent):
    def step(self):
        self.model.patch()["n"] += self.random.random()


def test_a_model_with_agents_can_be_pickled_too():
    model = single(es.DemographicNoise("n"), initial=50, rng=1)
    Gambler(model)
    model.run(3)
    assert pickle.loads(pickle.dumps(model)).run(5).equals(model.run(5))


@pytest.fixture
def run(tmp_path):
    (tmp_path / "noisy.py").write_text(SCENARIO)
    return lambda out, *more: [
        "run",
        tmp_path / "noisy.py",
        "--no-report",
        "--out",
        tmp_path / out,
        *more,
    ]


def stored_step(checkpoint):
    if not checkpoint.exists():
        return -1
    with zipfile.ZipFile(checkpoint) as archive:
        return json.loads(archive.read("header.json"))["step"]


@pytest.mark.parametrize(("scenario", "last"), [(None, 1500), ("individual_wasps.py", 150)])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(tmp_path, run, scenario, last):
    """With a checkpoint at every step, most of the time goes into writing them."""
    if scenario:
        (tmp_path / "noisy.py").write_text((ROOT / "scenarios" / scenario).read_text())
    checkpoint, steps = tmp_path / "broken" / "checkpoint.ecosim", []
    options = "--steps", str(last), "--checkpoint-every", "1", "--resume"
    for delay in (0, 0.113, 0.057):
        with subprocess.Popen(
            [sys.executable, "-m", "ecosim", *run("broken", *options)]
        ) as process:
            while process.poll() is None and stored_step(checkpoint) <= max(steps, default=-1):
                time.sleep(0.002)
            time.sleep(delay)
            process.kill()
        assert process.returncode == (1 if os.name == "nt" else -signal.SIGKILL)
        assert checkpoint.exists()
        steps.append(stored_step(checkpoint))
    assert steps[0] < steps[-1] < last
    assert command(*run("broken", "--resume", "--checkpoint-every", 500)) == 0
    seed = json.loads((tmp_path / "broken" / "run.json").read_text())["seed"]
    assert command(*run("whole", "--steps", last, "--seed", seed)) == 0
    broken, whole = ((tmp_path / each / "series.csv").read_bytes() for each in ("broken", "whole"))
    assert broken == whole and not list((tmp_path / "broken").glob(".*"))


def test_resuming_another_run_is_refused(run, capsys):
    assert command(*run("out", "--steps", 9, "--seed", 1, "--checkpoint-every", 4)) == 0
    for options, words in [
        (["--resume", "--seed", 2], "--seed was 1, but is 2"),
        (["--resume", "--set", "rate=1"], "ricker.rate"),
        (["--resume", "--steps", 5], "at step 9"),
        ([], "Add --resume"),
    ]:
        assert command(*run("out", *options)) == 2
        assert words in capsys.readouterr().err


def test_cloudpickle_keeps_agents_and_lambdas():
    reporters = {"twice": lambda model: 2 * model.density("n").sum()}
    model = es.Ecosystem(populations=[es.Population("n", 1)], rules=[], reporters=reporters, rng=1)
    Gambler(model)
    model.run(2)
    assert pickle.loads(cloudpickle.dumps(model)).run(3).equals(model.run(3))
