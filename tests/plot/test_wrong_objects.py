"""Each plot says what it takes when it is given something else."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import refused

import ecosim as es

MODELS = {"model", "pair", "line"}
TABLES = {"series", "orbits", "branches", "regions", "risk", "differences", "jacobian"}
# For each plot: the words for what it takes, an object that it draws, and others of that kind.
PLOTS = {
    "animation": ("a model", "line", MODELS),
    "basins": ("es.analysis.basins", "basins", ()),
    "branches": ("es.analysis.branches", "branches", ()),
    "cobweb": ("a model", "model", MODELS),
    "density": ("a model", "line", MODELS),
    "differences": ("difference", "differences", ()),
    "eigenvalues": ("a model or a flat list", "numbers", MODELS),
    "fan": ("es.ensemble", "ensemble", ()),
    "fit": ("es.fit", "fit", ()),
    "occupancy": ("es.ensemble", "ensemble", ()),
    "orbit_diagram": ("es.analysis.orbit_diagram", "orbits", ()),
    "phase_plane": ("a model", "pair", MODELS),
    "quasi_extinction": ("es.analysis.quasi_extinction", "risk", ()),
    "regions": ("es.analysis.stability_region", "regions", ()),
    "sensitivity": ("es.analysis.sensitivity", "sensitivity", ()),
    "series": ("a model or a table", "series", {*MODELS, *TABLES, "numbers", "matrix"}),
    "eigenvector": ("steady_state", "steady state", ()),
    "contributions": ("invasion_rate", "invasion rate", ()),
    "space_time": ("a model", "line", MODELS),
}


@pytest.fixture(scope="module")
def objects():
    analysis, model = es.analysis, es.catalog.ricker(1.5)
    line = es.catalog.ricker(1.5, landscape=es.Lattice((4,)), dispersal=0.2)
    noisy = es.catalog.malthus(0.9, initial=5, landscape=es.Lattice((4,)), demographic_noise=True)
    ensemble = es.ensemble({"a": noisy, "b": noisy}, steps=3, replicates=5, rng=1)
    counts = pd.DataFrame({"n": [10, 16, 22, 35, 49, 77]})
    return {
        "None": None,
        "string": "n",
        "numeral": "1",
        "strings": ["a", "b"],
        "function": es.catalog.ricker,
        "numbers": [0.5, 1.0],
        "matrix": np.eye(2),
        "model": model,
        "pair": es.catalog.beddington(),
        "line": line,
        "series": line.run(3, frames_every=1),
        "jacobian": analysis.jacobian(model),
        "orbits": analysis.orbit_diagram(model, "rate", [1, 1.5], 10, 10),
        "branches": analysis.branches(model, "rate", (1, 1.5), max_period=1),
        "regions": analysis.stability_region(model, {"rate": [1, 3], "capacity": [1, 2]}),
        "risk": ensemble.extinction(threshold=1),
        "differences": ensemble.difference(),
        "ensemble": ensemble,
        "fit": es.fit(es.catalog.malthus(1.4, initial=10), counts, ["factor"]),
        "basins": analysis.basins(model, {"n": [0.5, 1.5]}),
        "demography": analysis.demography([[0, 8], [0.5, 0]]),
        "sensitivity": analysis.sensitivity(line, "n"),
        "invasion rate": analysis.invasion_rate(line, "n"),
        "steady state": analysis.steady_state(line),
    }


def draw(name, given, folder, **options):
    needed = {
        "animation": {"path": folder / "run.gif"},
        "occupancy": {"scenario": "a"},
        "sensitivity": {"address": "capacity"},
    }
    return getattr(es.plot, name)(given, **needed.get(name, {}), **options)


@pytest.mark.parametrize("name", es.plot.__all__)
def test_a_wrong_object_is_refused(name, objects, tmp_path):
    words, right, alike = PLOTS[name]
    for key in sorted(objects.keys() - {right, *alike}):
        with refused("This plot takes", words):
            draw(name, objects[key], tmp_path)
            pytest.fail(f"{name} drew the {key}.")
    assert not plt.get_fignums() and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", es.plot.__all__)
def test_the_right_object_is_drawn_but_only_on_axes(name, objects, tmp_path):
    given, (figure, ax) = objects[PLOTS[name][1]], plt.subplots()
    with refused("Axes as ax=", "not a Figure"):
        draw(name, given, tmp_path, ax=figure)
    assert draw(name, given, tmp_path, ax=ax) is ax


def test_the_error_names_what_was_given(objects):
    with refused("not an Ecosystem."):
        es.plot.branches(objects["model"])
    with refused("not None."):
        es.plot.series(None)
    with refused('no column "branch"'):
        es.plot.branches(objects["orbits"])
    with refused("the name of a file"):
        es.plot.animation(objects["line"], None)


@pytest.mark.parametrize("given", [pd.Series([1, 2]), {"n": [1, 2]}, np.array([1, 2]), [1, 2]])
def test_series_reads_other_containers_as_tables(given):
    assert es.plot.series(given).lines[0].get_ydata().tolist() == [1, 2]
