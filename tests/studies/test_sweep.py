import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import mesa
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import command, custom, refused, single

import ecosim as es
from ecosim import catalog
from ecosim.studies import workers

STATISTICS = ["final", "mean", "min", "max", "std"]


def noisy():
    return custom(
        lambda self, n, *, rng: n * self.r * rng.lognormal(0, 0.1, n.shape), {"n": 1}, r=1.0
    )


def idle_agent(**parameters):
    model = catalog.ricker(**parameters)
    mesa.Agent(model)
    return model


@pytest.mark.parametrize(
    ("source", "build", "values"),
    [
        (catalog.beddington(), catalog.beddington, {"rate": [0.5, 0.7], "capacity": [6, 9, 14]}),
        (catalog.delayed_ricker(), catalog.delayed_ricker, {"rate": [0.5, 0.9]}),
        (catalog.ricker(engine="numpy"), catalog.ricker, {"rate": [1.5, 2.2]}),
        (catalog.verhulst(), catalog.verhulst, {"method": ["euler", "rk4"]}),
        (catalog.cicadas(), catalog.cicadas, {"lifespan": [4, 10]}),
        (catalog.refuge_lattice(), catalog.refuge_lattice, {"refuge.attack": [0.01, 0.1]}),
        (catalog.refuge_lattice, catalog.refuge_lattice, {"layout": ["center", "strip"]}),
        (idle_agent(), idle_agent, {"rate": [1.5, 2.2]}),
        (catalog.beehive, catalog.beehive, {"emerging": [100, 200]}),
    ],
)
def test_every_way_of_running_gives_what_single_runs_give(source, build, values):
    table = es.sweep(source, values, steps=1100, transient=20, measure=STATISTICS)
    assert len(table) == np.prod([len(each) for each in values.values()])
    for row in table.to_dict("records"):
        series = build(**{key: row[key] for key in values}).run(1100).loc[21:]
        expected = series.agg(STATISTICS[1:]).T.assign(final=series.iloc[-1]).stack()
        for (column, statistic), value in expected.items():
            assert row[f"{column}_{statistic}"] == approx(value, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("source", [catalog.logistic(), catalog.logistic])
def test_a_failed_run_is_a_row(source):
    table = es.sweep(source, {"rate": [3.2, 4.5, -1, 2]}, steps=100)
    assert table.status.tolist() == ["ok", "negative", "invalid", "ok"]
    assert table.n.tolist() == approx([0.5130445, np.nan, np.nan, 0.5], nan_ok=True)
    with pytest.raises(es.SimulationError) as caught:
        catalog.logistic(4.5).run(100)
    assert table.message[1] == str(caught.value)


def test_points_and_a_measure_function():
    points = pd.DataFrame({"factor": [2, 3, 0]})
    table = es.sweep(
        catalog.malthus(),
        points,
        steps=2,
        measure=lambda model: {"inverse": 1 / model.patch()["n"]},
    )
    assert table.inverse[:2].tolist() == approx([1 / 40, 1 / 90])
    assert (table.status[2], table.message[2][:17]) == ("error", "ZeroDivisionError")


@pytest.mark.parametrize("source", [catalog.ricker(), catalog.ricker, lambda: catalog.ricker()])
def test_an_unknown_key_stops_the_sweep(source):
    with refused('no parameter "rat"', "rate"):
        es.sweep(source, {"rat": [1, 2]}, steps=1)


def test_replicates_differ_agree_across_workers_and_replay(monkeypatch):
    def run(**options):
        return es.sweep(noisy(), {"r": [1, 1.1]}, steps=20, replicates=4, rng=7, **options)

    monkeypatch.setenv("ECOSIM_THREADS", "1")
    table = run()
    assert table.n.nunique() == 8
    with ThreadPoolExecutor(2) as threads:
        assert run(executor=threads).equals(table)
    monkeypatch.setenv("ECOSIM_THREADS", "2")
    monkeypatch.setattr(workers, "_WORTH_NEW_PROCESSES", 0)
    assert run().equals(table)
    row = table.iloc[5]
    assert noisy().with_parameters({"r": row.r}, rng=row.seed).run(20).n[20] == row.n


# The engine is fixed, because "auto" would compile for the long run alone.
PEAKS_OF_MEMORY = """
import tracemalloc
import ecosim as es

def peak(model, steps):
    tracemalloc.start()
    es.sweep(model, {}, steps=steps, measure="mean")
    highest = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return highest

for model in [
    es.catalog.ricker(landscape=es.Lattice((2, 2)), engine="numpy"),
    es.catalog.ricker(landscape=es.Lattice((2, 2)), engine="compiled"),
    es.Ecosystem(
        populations=[es.Population("n", 1)],
        rules=[es.Affine("n", inflow=lambda t: 1)],
        engine="numpy",
    ),
]:
    peak(model, 1100)
    print(peak(model, 1100), peak(model, 11_000))
"""


@pytest.mark.slow
def test_memory_does_not_depend_on_the_length_of_runs():
    """This needs a process of its own, as tracemalloc counts the test runner's threads too."""
    printed = subprocess.check_output([sys.executable, "-c", PEAKS_OF_MEMORY], text=True)
    short, long = np.loadtxt(printed.splitlines(), unpack=True)
    assert len(short) == 3
    # One number for each further step would take 79,200 bytes.
    assert (long < short + 40_000).all()


SLOW_SWEEP = """
import sys, time
import ecosim as es

def measure(model):
    with open(sys.argv[1] + ".log", "a") as log:
        print(model.parameters["ricker.rate"], file=log)
    time.sleep(0.03)
    return model.patch()["n"] + model.rng.random()

table = es.sweep(
    es.catalog.ricker(), {"rate": range(40)}, steps=3, measure=measure, rng=1,
    checkpoint=sys.argv[1]
)
table.to_csv(sys.argv[1] + ".csv")
"""


@pytest.mark.slow
def test_a_killed_sweep_resumes(tmp_path):
    path, log = tmp_path / "sweep", tmp_path / "sweep.log"
    arguments = [sys.executable, "-c", SLOW_SWEEP, str(path)]
    with subprocess.Popen(arguments) as process:
        while process.poll() is None and (not path.exists() or path.read_text().count("\n") < 6):
            time.sleep(0.01)
        process.kill()
    saved = [json.loads(line)["run"] for line in path.read_text().splitlines()[1:]]
    assert 5 <= len(saved) < 40
    path.write_text(path.read_text() + '{"run": 39, "measured": {"meas')
    log.unlink()
    subprocess.run(arguments, check=True)
    assert sorted([*saved, *map(float, log.read_text().split())]) == list(range(40))
    table = pd.read_csv(tmp_path / "sweep.csv")
    replayed = [
        catalog.ricker(r).run(3).n[3] + np.random.default_rng(s).random()
        for r, s in zip(table.rate, table.seed, strict=True)
    ]
    assert table.measure.tolist() == approx(replayed)


def test_a_checkpoint_of_another_sweep_is_refused(tmp_path):
    def run(model=None, values=(1, 2), **options):
        options = {"steps": 5, "checkpoint": tmp_path / "sweep"} | options
        return es.sweep(model or noisy(), {"r": values}, **options)

    table = run()
    assert run().equals(table)
    content = (tmp_path / "sweep").read_bytes()
    for other, words in [
        ({"steps": 6}, "steps is 5 in the file, but 6 here"),
        ({"values": (1, 3)}, "list of values"),
        ({"measure": "mean"}, "the measure"),
        ({"rng": 3}, "seed"),
        ({"model": custom(lambda self, n: n * self.r, {"n": 1}, r=1.0)}, "formula"),
    ]:
        with refused("another sweep", words):
            run(**other)
    assert (tmp_path / "sweep").read_bytes() == content
    (tmp_path / "notes").write_text("my notes")
    with refused("is no", "checkpoint"):
        run(checkpoint=tmp_path / "notes")


@pytest.mark.slow
def test_a_cluster_survives_the_loss_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    mark = tmp_path / "killed"

    def measure(model):
        import os

        if model.parameters["ricker.rate"] == 6 and not mark.exists():
            mark.touch()
            os._exit(1)
        return model.patch()["n"]

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        table = es.sweep(
            catalog.ricker(), {"rate": range(12)}, steps=1, measure=measure, executor=client
        )
        out = tmp_path / "out.csv"
        arguments = ["--vary", "lag=0,1", "--scheduler", cluster.scheduler_address, "--out", out]
        assert command("sweep", "delayed-ricker", *arguments) == 0
    assert mark.exists()
    assert table.measure.tolist() == approx(0.1 * np.exp(0.9 * np.arange(12)))
    assert pd.read_csv(out).n.tolist() == approx([1, 1])


def test_from_the_shell(tmp_path, capsys):
    out = tmp_path / "table.csv"
    arguments = [
        "sweep",
        "logistic",
        "--vary",
        "rate=2:4.5:2",
        "--vary",
        "capacity=1,2",
        "--out",
        out,
    ]
    assert command(*arguments, "--measure", "min,max", "--transient", 400) == 0
    table = pd.read_csv(out)
    assert table.n_max.tolist() == approx([0.5, 1, np.nan, np.nan], nan_ok=True)
    assert "4 runs: 2 ok, 2 negative" in capsys.readouterr().out
    assert command(*arguments) == 2
    assert command("sweep", "logistic", "--vary", "rat=1,2", "--out", tmp_path / "other.csv") == 2


class Trap(mesa.Agent):
    def __init__(self, model):
        super().__init__(model)
        self.escape = self.random.random()

    def step(self):
        self.model.patch()["n"] *= self.escape


def trapped(traps=1, **options):
    model = single(es.Exponential("n", factor=2), **options)
    Trap.create_agents(model, traps)
    return model


def test_the_seed_reaches_the_setup_of_a_builder_that_takes_none():
    table = es.sweep(lambda traps: trapped(traps), {"traps": [2]}, steps=1, replicates=3, rng=1)
    assert table.n.nunique() == 3
    assert table.n.tolist() == [trapped(2, rng=seed).run(1).n[1] for seed in table.seed]


def test_what_a_built_model_cannot_vary_gets_a_warning():
    with pytest.warns(UserWarning, match="replicates share"):
        es.sweep(trapped(), {"factor": [2]}, steps=1, replicates=2)
    with pytest.warns(UserWarning, match="makes it constant"):
        es.sweep(catalog.ricker(es.EnvironmentalNoise(1, 0.1)), {"rate": [2]}, steps=1)


@pytest.mark.filterwarnings("ignore:No run")
@pytest.mark.filterwarnings("default:Every run of the sweep failed")
def test_the_command_keeps_whole_numbers_and_fails_if_all_runs_do(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "few.py").write_text(
        "import ecosim as es\ndef build(k=1): return es.catalog.ricker(len(range(k)))"
    )
    assert command("sweep", "few.py", "--vary", "k=1:3:3", "--steps", 1) == 0
    assert command("sweep", "few.py", "--vary", "k=0.5,1.5", "--overwrite") == 1
