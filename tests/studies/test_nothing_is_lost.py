"""Finished work outlives a locked file, a dead worker and a closed executor."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from support import command

import ecosim as es


@pytest.fixture
def lock(monkeypatch):
    """As Windows refuses to replace a file that another program has open."""
    monkeypatch.setattr("ecosim.basics.files._PAUSES", (0, 0, 0))
    replace = os.replace

    def hold(path, attempts):
        left = iter(range(attempts))

        def refusing(source, target):
            if Path(target) == path and next(left, None) is not None:
                raise PermissionError(13, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing)

    return hold


@pytest.mark.filterwarnings("error")
def test_a_brief_lock_is_waited_out(lock, tmp_path):
    model, path = es.catalog.ricker(), tmp_path / "run.ckpt"
    lock(path, 2)
    model.save_state(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_locked_checkpoint_gets_another_name(lock, tmp_path):
    model, path = es.catalog.ricker(), tmp_path / "run.ckpt"
    model.save_state(path)
    model.run(5)
    lock(path, 99)
    with pytest.warns(UserWarning, match="run-2.ckpt"):
        model.save_state(path)
    for name, steps in (("run.ckpt", 0), ("run-2.ckpt", 5)):
        other = es.catalog.ricker()
        other.load_state(tmp_path / name)
        assert other.series.equals(model.series.loc[:steps])


@pytest.mark.filterwarnings("ignore:.*could not be replaced")
def test_a_sweep_whose_table_is_open_in_a_spreadsheet(lock, tmp_path, capsys):
    (path := tmp_path / "sweep.csv").write_text("old")
    lock(path, 99)
    assert command("sweep", "ricker", "--vary", "rate=1,2", "--out", path, "--overwrite") == 0
    assert path.read_text() == "old" and "sweep-2.csv" in "".join(capsys.readouterr())
    assert pd.read_csv(tmp_path / "sweep-2.csv")["rate"].tolist() == [1, 2]


def test_an_executor_that_closes_leaves_the_finished_runs():
    class Closing(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.shutdown()
            return future

    model, grid = es.catalog.ricker(), {"rate": [0.1 * i for i in range(1, 13)]}
    options = {"steps": 5, "measure": lambda model: {"n": model.series["n"].iloc[-1]}}
    with pytest.raises(es.SimulationError, match="runs had finished") as caught:
        es.sweep(model, grid, executor=Closing(1), **options)
    table = caught.value.table
    assert set(table["status"]) == {"ok", "cancelled"}
    done = table["status"] == "ok"
    assert table["n"][done].tolist() == es.sweep(model, grid, **options)["n"][done].tolist()


@pytest.mark.slow
def test_a_run_that_kills_its_dask_worker_is_a_row():
    distributed = pytest.importorskip("distributed")

    def measure(model):
        if model.parameters["ricker.rate"] == 2:
            os._exit(1)
        return model.patch()["n"]

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        table = es.sweep(
            es.catalog.ricker(), {"rate": range(4)}, steps=1, measure=measure, executor=client
        )
    assert table["status"].tolist() == ["ok", "ok", "error", "ok"]
    assert "killed its worker" in table["message"][2]


def test_a_dask_client_that_closes_leaves_the_finished_runs(tmp_path):
    distributed, mark = pytest.importorskip("distributed"), tmp_path / "reached"

    def measure(model):
        if model.parameters["ricker.rate"] >= 8:
            mark.touch()
            time.sleep(1)
        return 1.0

    def close():
        for _ in range(6000):
            if not mark.exists():
                time.sleep(0.01)
        client.close()

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", **options
    ) as cluster:
        client = distributed.Client(cluster)
        (closing := threading.Thread(target=close)).start()
        with pytest.raises(es.SimulationError, match="runs had finished") as caught:
            grid = {"rate": range(30)}
            es.sweep(es.catalog.ricker(), grid, steps=0, measure=measure, executor=client)
        closing.join()
    assert set(caught.value.table["status"]) == {"ok", "cancelled"}
