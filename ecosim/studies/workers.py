"""Spreading runs over threads, processes or a cluster."""

from __future__ import annotations

import contextlib
import time
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    ThreadPoolExecutor,
    wait,
)
from functools import partial
from typing import Any, Protocol

import cloudpickle

from ecosim.basics.errors import ConfigurationError, SimulationError
from ecosim.basics.machine import cores
from ecosim.studies.study import Row, Run, failed

_SECONDS_PER_BATCH = 0.05
_FEW_BATCHES = 16
_WORTH_NEW_PROCESSES = 5.0
_KILLED = "This run killed its worker each time that it was tried. It may have run out of memory."


class Work(Protocol):
    """It gives a row for each run, by its number."""

    #: Whether its last run stayed in machine code, where threads work in parallel.
    leaves_python: bool

    @property
    def capacity(self) -> int:
        """How many runs it takes side by side."""

    def __call__(self, runs: Sequence[Run]) -> dict[int, Row]: ...


class DaskClient(Protocol):
    """What ecosim uses of a `dask.distributed.Client`, which is an optional dependency."""

    def get_executor(self, *, pure: bool) -> Any: ...

    def nthreads(self) -> Any: ...


def carry_out(study: Work, runs: Sequence[Run], executor: Any) -> Iterator[dict[int, Row]]:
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
        if runs and not (study.leaves_python and len(runs) <= _FEW_BATCHES * size):
            start = time.perf_counter()
            rows = study(runs[:size])
            runs, seconds = runs[size:], time.perf_counter() - start
            yield rows
    size *= int(_SECONDS_PER_BATCH / (seconds + 1e-4)) // 4 + 1
    if cores() > 1 and study.leaves_python:
        size = min(size, together * (len(runs) // (2 * cores() * together) + 1))
        with ThreadPoolExecutor(cores()) as threads:
            yield from _distribute(threads, cores(), study, runs, size)
    elif (
        cores() > 1
        and seconds * len(runs) / together > _WORTH_NEW_PROCESSES
        and (packed := _packed(study))
    ):
        import loky

        pools: list[Any] = []

        def renew(old: Any) -> Any:
            if old:
                old.shutdown(kill_workers=True)
            pools[:] = [loky.ProcessPoolExecutor(cores(), env={"ECOSIM_THREADS": "1"})]
            return pools[0]

        try:
            yield from _distribute(
                renew(None), cores(), partial(_remotely, packed), runs, size, renew
            )
        finally:
            pools[0].shutdown(kill_workers=True)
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
    pool: Any, workers: int, function: Any, runs: Sequence[Run], size: int, renew: Any = None
) -> Iterator[dict[int, Row]]:
    """`renew` makes a new pool in the place of one that is broken."""
    batches = deque(runs[first : first + size] for first in range(0, len(runs), size))
    # Whatever was under way when a worker died is tried again with nothing beside it.
    suspects: deque[Sequence[Run]] = deque()
    pending: dict[Any, Sequence[Run]] = {}
    alone, lost = False, None
    try:
        while pending or ((batches or suspects) and not lost):
            try:
                if suspects and not (pending or lost):
                    alone, pool = True, renew(pool) if renew else pool
                    pending[pool.submit(function, suspects[0])] = suspects[0]
                    suspects.popleft()
                while batches and not (suspects or alone or lost) and len(pending) < 3 * workers:
                    pending[pool.submit(function, batches[0])] = batches[0]
                    batches.popleft()
            except Exception as refusal:
                lost = None if renew and pending else refusal
            for future in _finished(pending):
                batch = pending.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                if error is None:
                    yield future.result()
                elif type(error).__name__ == "KilledWorker" or (
                    renew and isinstance(error, BrokenExecutor)
                ):
                    if alone and len(batch) == 1:
                        yield {batch[0].number: failed(SimulationError(_KILLED, kind="error"))}
                    else:
                        half = (len(batch) + 1) // 2 if alone else len(batch)
                        suspects.extend(filter(None, (batch[:half], batch[half:])))
                elif isinstance(error, CancelledError | BrokenExecutor | ConnectionError):
                    lost = error
                else:
                    raise error
            if alone and not (pending or suspects):
                alone, pool = False, renew(pool) if renew else pool
    finally:
        for future in pending:
            future.cancel()
    if lost:
        cause = f"{type(lost).__name__} {lost}".strip()
        raise SimulationError(
            f"The executor closed or lost its workers ({cause}).", kind="cancelled"
        )


def _finished(futures: Collection[Any]) -> list[Any]:
    """At least one. An executor that closes may cancel its futures without waking anybody."""
    while futures and not any(future.done() for future in futures):
        wait(futures, timeout=0.5, return_when=FIRST_COMPLETED)
    return [future for future in futures if future.done()]


def _packed(study: Work) -> bytes | None:
    """None if it holds something, such as an open file, that must stay in this process."""
    with contextlib.suppress(Exception):
        return bytes(cloudpickle.dumps(study))
    return None


def _remotely(packed: bytes, runs: Sequence[Run]) -> dict[int, Row]:
    study: Work = cloudpickle.loads(packed)
    return study(runs)
