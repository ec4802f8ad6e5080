"""Spreading runs over threads, processes or a cluster."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import cloudpickle

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.machine import cores
from ecosim.studies.study import Row, Run, Study

_SECONDS_PER_BATCH = 0.05
_WORTH_NEW_PROCESSES = 5.0


def carry_out(study: Study, runs: Sequence[Run], executor: Any) -> Iterator[dict[int, Row]]:
    """The rows, batch by batch, as they finish."""
    together = study.capacity
    if executor is not None:
        workers, pool = _adopt(executor)
        size = max(together, min(len(runs) // (16 * workers) + 1, 8))
        yield from _distribute(
            pool, workers, partial(_remotely, cloudpickle.dumps(study)), runs, size
        )
        return
    # The first run compiles what the others need, and the second shows how long each takes.
    size, seconds = together, 0.0
    for _ in range(2):
        if runs:
            start = time.perf_counter()
            rows = study(runs[:size])
            runs, seconds = runs[size:], time.perf_counter() - start
            yield rows
    size *= int(_SECONDS_PER_BATCH / (seconds + 1e-4)) // 4 + 1
    if cores() > 1 and study.leaves_python:
        with ThreadPoolExecutor(cores()) as threads:
            yield from _distribute(threads, cores(), study, runs, size)
    elif (
        cores() > 1
        and seconds * len(runs) / together > _WORTH_NEW_PROCESSES
        and (packed := _packed(study))
    ):
        import loky

        processes = loky.ProcessPoolExecutor(cores(), env={"ECOSIM_THREADS": "1"})
        try:
            yield from _distribute(processes, cores(), partial(_remotely, packed), runs, size)
        finally:
            processes.shutdown(kill_workers=True)
    else:
        yield from (study(runs[first : first + size]) for first in range(0, len(runs), size))


def _adopt(executor: Any) -> tuple[int, Any]:
    """How many workers the user's executor has, and its standard face."""
    if hasattr(executor, "get_executor"):
        return max(sum(executor.nthreads().values()), 1), executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ConfigurationError(
            "executor must be a dask.distributed.Client or a concurrent.futures.Executor, not "
            f"{executor!r}."
        )
    return getattr(executor, "_max_workers", cores()), executor


def _distribute(
    pool: Any, workers: int, function: Any, runs: Sequence[Run], size: int
) -> Iterator[dict[int, Row]]:
    batches = (runs[first : first + size] for first in range(0, len(runs), size))
    pending: set[Any] = set()
    try:
        while True:
            more = itertools.islice(batches, 3 * workers - len(pending))
            pending |= {pool.submit(function, batch) for batch in more}
            if not pending:
                return
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        for future in pending:
            future.cancel()


def _packed(study: Study) -> bytes | None:
    """None if it holds something, such as an open file, that must stay in this process."""
    with contextlib.suppress(Exception):
        return bytes(cloudpickle.dumps(study))
    return None


def _remotely(packed: bytes, runs: Sequence[Run]) -> dict[int, Row]:
    study: Study = cloudpickle.loads(packed)
    return study(runs)
