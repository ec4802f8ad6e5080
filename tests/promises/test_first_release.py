"""The two promises, held against what commit 08ff747 offered and stored."""

import json
import pickle
import shutil
import sys

import cloudpickle
import mesa
import numpy as np
import pandas as pd
import pytest
import released
from support import ROOT

import ecosim as es

STORED = ROOT / "tests" / "promises" / "08ff747"
RESULTS = json.loads((STORED / "results.json").read_text())
MESA = ".".join(mesa.__version__.split(".")[:2])
# cloudpickle stores bytecode, which only the same Python can run.
PYTHON_OF = {"3.3": (3, 11), "3.5": (3, 13)}


def assert_table(found, stored):
    pd.testing.assert_frame_equal(
        found.reset_index(drop=True), pd.DataFrame(stored), rtol=1e-10, atol=0
    )


def assert_run(model, name):
    stored = dict(RESULTS["run"][name])
    assert model.rng.random() == stored.pop("next draw")
    assert_table(model.series, stored)


KEYWORDS = [
    "populations",
    "rules",
    "landscape",
    "refuges",
    "rng",
    "engine",
    "reporters",
    "agent_reporters",
    "patch_type",
]


def test_every_call_that_was_possible_still_is():
    now, before = released.signatures(), json.loads((STORED / "signatures.json").read_text())
    for path, old in before.items():
        assert path in now
        if old is None:
            continue
        new = {name: (kind, default) for name, kind, default in now[path]}
        if old and old[-1][1] == "VAR_KEYWORD" and old[-1][0] not in new:
            # The keywords that this stood for are now spelled out.
            fields = [key.rpartition(".")[2] for key in before if key.startswith(f"{path}.")]
            kind = getattr(es, path.rpartition(".")[2])
            for name in KEYWORDS if kind is es.Ecosystem else set(fields) & kind._fields.keys():
                assert new.pop(name)[0] == "KEYWORD_ONLY"
            old = [] if kind is es.Ecosystem else old[:-1]
        positional = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
        assert list(new)[: len(positional)] == positional, path
        for name, kind, default in old:
            new_kind, new_default = new.pop(name)
            assert new_kind == kind, (path, name)
            # An argument that was required may have become optional.
            assert default is None or new_default == default, (path, name)
        assert all(default or kind.startswith("VAR") for kind, default in new.values()), path


@pytest.mark.parametrize("name", released.MODELS)
def test_a_seed_gives_the_same_run(name):
    model = released.MODELS[name]()
    model.run(10)
    assert_run(model, name)


@pytest.mark.parametrize("name", released.MODELS)
def test_checkpoints_open_and_go_on(name):
    model = released.MODELS[name]().with_parameters({}, rng=99)
    model.load_state(STORED / f"{name}.ecosim")
    assert list(model.frames(model.populations[0].name)) == [0, 4]
    model.run(6)
    assert_run(model, name)


@pytest.mark.parametrize("name", released.RANDOM)
def test_a_seed_gives_the_same_sweep_and_the_same_risk(name):
    assert_table(released.sweep(name), RESULTS["sweep"][name])
    assert released.risk(name).probability.tolist() == RESULTS["risk"][name]


def test_a_journal_of_noisy_runs_goes_on(tmp_path):
    path = shutil.copy(STORED / "individuals.jsonl", tmp_path / "sweep.jsonl")
    before = path.read_text()
    assert_table(released.sweep("individuals", checkpoint=path), RESULTS["sweep"]["individuals"])
    assert path.read_text().startswith(before) and len(path.read_text().splitlines()) == 7


@pytest.mark.parametrize("name", [*released.WITH_AGENTS, "notebook"])
def test_pickled_models_with_agents_go_on(name):
    if MESA not in PYTHON_OF or (name != "thrushes" and sys.version_info[:2] != PYTHON_OF[MESA]):
        pytest.skip("no pickle was stored with this Mesa and Python")
    model = pickle.loads((STORED / f"{name}-mesa-{MESA}.pickle").read_bytes())
    futures = json.loads((STORED / f"futures-mesa-{MESA}.json").read_text())
    assert list(model.frames("n")) == [0, 2, 4]
    again = pickle.loads(cloudpickle.dumps(model))
    assert_table(again.run(6), futures.get(name, futures["thrushes"]))
    if name == "garden":
        assert_table(model.with_parameters({}).run(10), futures[name])
    else:
        (kind,) = again.datacollector.agenttype_reporters
        eaten = again.datacollector.get_agenttype_vars_dataframe(kind).groupby("Step").sum()
        np.testing.assert_allclose(eaten["eaten"], again.series["eaten"])
