"""The two promises, held against what commit 5df6daf offered and stored."""

import importlib
import json
import pickle
import shutil
import sys
import zipfile

import cloudpickle
import interface
import mesa
import pytest
import second_release as programs
from support import ROOT

import ecosim as es

STORED = ROOT / "tests" / "promises" / "5df6daf"
RESULTS = json.loads((STORED / "results.json").read_text())
MESA = ".".join(mesa.__version__.split(".")[:2])
# cloudpickle stores bytecode, which only the same Python can run.
PYTHON_OF = {"3.3": (3, 11), "3.5": (3, 13)}

# Runs differ only by rounding, as between processors with other vector instructions.
RUN = {"rel": 1e-10, "abs": 0}
# A search may take another path, and then ends elsewhere within its own tolerance. The absolute
# part is for what is 0 in theory, such as the error of an eigenvalue.
SEARCH = {"rel": 1e-6, "abs": 1e-8}
# A likelihood is flat at its maximum, so estimates have about half the digits of its value.
FIT = {"rel": 1e-4, "abs": 1e-6}
# Entries that a new computation gives otherwise, for a reason that docs/upgrading.md lists. Stored
# results still have the old ones.
COMPUTED_OTHERWISE = {
    # The search now tries other starts.
    "best_value": ["runs"],
    # The totals at this transcritical point are 0. The stored 1e-4 is the error of a bisection.
    "bifurcations_of_a_landscape": ["n", "source.n"],
    # This map is a single spot. It does not repeat, so it now has no wavelength.
    # It is also at rest, and the stored measures of its cycle are those of rounding errors.
    "pattern": ["wavelength", "travel", "regularity", "divergence"],
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
with_stored_mesa = pytest.mark.skipif(MESA not in PYTHON_OF, reason="stored with another Mesa")


def assert_same(now, stored, tolerance, path="result"):
    """A result may have gained entries, but not lost or changed any."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in now, f"{path} has lost {key}"
            assert_same(now[key], value, tolerance, f"{path}[{key}]")
    elif isinstance(stored, list):
        assert len(now) == len(stored), path
        for index, value in enumerate(stored):
            assert_same(now[index], value, tolerance, f"{path}[{index}]")
    elif isinstance(stored, float):
        assert now == pytest.approx(stored, nan_ok=True, **tolerance), path
    else:
        assert now == stored, path


def assert_result(result, name, apart_from=()):
    tolerance = FIT if name in programs.FITS else SEARCH
    stored = RESULTS[f"result {name}"]
    if apart_from:
        stored = {key: value for key, value in stored.items() if key not in apart_from}
    assert_same(programs.facts(result), stored, tolerance)


def assert_goes_on(model, name):
    """It runs to step 10, as the stored model did."""
    now = programs.facts([model.run(10 - model.steps), model.rng.random()])
    assert_same(now, RESULTS[f"run {name}"], RUN)


def unpickled(entry):
    with zipfile.ZipFile(STORED / f"pickles-mesa-{MESA}.zip") as archive:
        return pickle.loads(archive.read(entry))


def test_every_call_that_was_possible_still_is():
    now = interface.signatures()
    for path, old in json.loads((STORED / "signatures.json").read_text()).items():
        assert path in now
        if old is None:
            continue
        new = {name: (kind, default) for name, kind, default in now[path]}
        positional = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
        assert list(new)[: len(positional)] == positional, path
        for name, kind, default in old:
            new_kind, new_default = new.pop(name)
            assert new_kind == kind, (path, name)
            # An argument that was required may have become optional.
            assert default is None or new_default == default, (path, name)
        assert all(default or kind.startswith("VAR") for kind, default in new.values()), path


@pytest.mark.parametrize("release", ["08ff747", "5df6daf"])
def test_a_pickle_finds_every_public_name_where_it_was(release):
    public = interface.public_objects()
    for path, module in json.loads((STORED.parent / release / "modules.json").read_text()).items():
        name = path.rpartition(".")[2]
        assert getattr(importlib.import_module(module), name) is public[path], path


@pytest.mark.parametrize("name", programs.MODELS)
def test_a_seed_gives_the_same_run(name):
    assert_goes_on(programs.MODELS[name](), name)


@pytest.mark.parametrize("name", programs.RANDOM)
def test_a_seed_gives_the_same_ensemble(name):
    ensemble = es.ensemble(programs.MODELS[name](), 6, replicates=3, rng=5)
    assert_same(programs.facts(ensemble.series), RESULTS[f"ensemble {name}"], RUN)


@pytest.mark.parametrize("name", programs.TABLES | programs.RESULTS | programs.FITS)
def test_analyses_and_fits_give_the_same(name):
    compute = (programs.TABLES | programs.RESULTS | programs.FITS)[name]
    assert_result(compute(), name, apart_from=COMPUTED_OTHERWISE.get(name, ()))


@pytest.mark.parametrize("name", programs.MODELS)
def test_checkpoints_open_and_go_on(name):
    model = programs.MODELS[name]().with_parameters({}, rng=99)
    model.load_state(STORED / f"{name}.ecosim")
    assert list(model.frames(model.populations[0].name)) == [0, 2, 4]
    assert_goes_on(model, name)


@with_stored_mesa
@pytest.mark.parametrize("name", programs.SWEEPS)
def test_journals_go_on(name, tmp_path):
    if sys.version_info[:2] != PYTHON_OF[MESA]:
        pytest.skip("stored with another Python")
    journal = shutil.copy(STORED / f"{name}-mesa-{MESA}.jsonl", tmp_path / "sweep.jsonl")
    before = journal.read_text()
    table = programs.SWEEPS[name](checkpoint=journal)
    assert_same(programs.facts(table), RESULTS[f"sweep {name}"], RUN)
    assert journal.read_text().startswith(before)
    assert len(journal.read_text().splitlines()) == 1 + len(table)


@with_stored_mesa
@pytest.mark.parametrize("kind", ["new", "running", "notebook"])
@pytest.mark.parametrize("name", programs.MODELS)
def test_pickled_models_go_on(name, kind):
    if kind == "notebook" and sys.version_info[:2] != PYTHON_OF[MESA]:
        pytest.skip("stored with another Python")
    model = unpickled(f"{kind} {name}")
    pickled_again = pickle.loads(cloudpickle.dumps(model))
    if kind == "new" or "agents" not in name:
        assert_goes_on(model.with_parameters({}), name)
    if kind != "new":
        assert list(model.frames(model.populations[0].name)) == [0, 2, 4]
    assert_goes_on(model, name)
    assert_goes_on(pickled_again, name)


@with_stored_mesa
@pytest.mark.parametrize("name", programs.RESULTS | programs.FITS)
def test_pickled_results_still_answer(name):
    result = unpickled(f"result {name}")
    assert_result(pickle.loads(pickle.dumps(result)), name)
