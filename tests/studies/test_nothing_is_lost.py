"""Finished work outlives a locked file, a dead worker and a closed executor."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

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
