"""The NumPy engine."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ecosim.basics.values import Array
from ecosim.compiler.calls import Host
from ecosim.compiler.evaluation import Evaluator
from ecosim.compiler.graph import Node, ancestors
from ecosim.compiler.program import Program
from ecosim.stepper.plan import Segment
from ecosim.stepper.runs import Runs

# So many numbers of each value are checked and summed at once, over as many steps as that makes.
_CHUNK, _MOST_STEPS = 2**14, 256


class OnArrays:
    """A segment. `values` has the values of its given nodes, and receives its results."""

    def __init__(self, segment: Segment, program: Program) -> None:
        self._segment, self._program = segment, program

    def compute(self, values: dict[Node, Any], runs: Runs, host: Host) -> Array | None:
        """Returns a mask of the runs that fail a check, if any does."""
        segment, evaluate = self._segment, self._whole
        results = evaluate([values[node] for node in evaluate.given], host)
        values.update(zip(segment.results, results, strict=False))
        return self._failing(results[len(segment.results) :])

    def finish(
        self, values: dict[Node, Any], runs: Runs, host: Host, record: Array
    ) -> Array | None:
        """The same for the last segment, which fills the spare state, memory and the `record`."""
        failing, program = self.compute(values, runs, host), self._program
        spare = runs.spare.reshape(len(program.state), host.runs, -1)
        for row, node in enumerate(program.state):
            spare[row] = values[node]
        for row, node in enumerate(program.memory):
            runs.spare_memory[row] = values[node][:, 0]
        for row, node in enumerate(program.observed):
            record[0, row] = values[node][:, 0]
        return failing

    def repeat(
        self,
        values: dict[Node, Any],
        fed: Mapping[Node, Array],
        runs: Runs,
        host: Host,
        steps: int,
        record: Array | None,
    ) -> int:
        """Take up to `steps`, as long as no run fails, with this as the only segment.

        `fed` has values for each step. Returns how many steps were taken.
        """
        carry, watch, kept = self._split
        carried = len(self._program.state) + len(self._program.memory)
        given = [values[node] for node in carry.given]
        rows = [(i, self._row(node)) for i, node in enumerate(carry.given) if self._row(node) >= 0]
        feeds = [(i, fed[node]) for i, node in enumerate(carry.given) if node in fed]
        chunk, done, last = min(max(_CHUNK // (host.runs * host.patches), 1), _MOST_STEPS), 0, None
        while done < steps:
            trail, count = [], min(chunk, steps - done)
            for step in range(done, done + count):
                for place, course in feeds:
                    given[place] = course[step]
                trail.append(results := carry(given, host))
                for place, row in rows:
                    given[place] = results[row]
            stacked = {
                node: np.array([each[i] for each in trail]) if count > 1 else results[i][None]
                for i, node in enumerate(kept, carried)
            }
            watched = watch([stacked[n] if n in stacked else values[n] for n in watch.given], host)
            observed = len(self._program.observed)
            failing = self._failing(watched[observed:], (count, host.runs))
            good = count if failing is None else int(failing.any(axis=1).argmax())
            if record is not None:
                for row in range(observed):
                    record[done : done + count, row] = watched[row][..., 0]
            done, last = done + good, trail[good - 1] if good else last
            if good < count:
                break
        if last:
            self._store(last, runs, host)
        return done

    def _store(self, results: list[Array], runs: Runs, host: Host) -> None:
        size = len(self._program.state)
        spare = runs.spare.reshape(size, host.runs, -1)
        for row in range(size):
            spare[row] = results[row]
        for row in range(len(self._program.memory)):
            runs.spare_memory[row] = results[size + row][:, 0]
        runs.exchange()

    def _row(self, node: Node) -> int:
        """Where the next value of this input stands among the results, or -1."""
        kind, row = node.data if node.op == "input" else (None, -1)
        return (
            {"state": row, "memory": len(self._program.state) + row}[kind]
            if kind in ("state", "memory")
            else -1
        )

    def _failing(self, checked: list[Array], shape: Any = None) -> Array | None:
        failing: Any = None
        for check, values in zip(self._segment.checks, checked, strict=True):
            lowest = np.minimum.reduce(values, None)
            if not (
                (lowest > -np.inf if check.signed else lowest >= 0)
                and np.maximum.reduce(values, None) < np.inf
            ):
                bad = ~check.passes(values).all(axis=-1)
                failing = bad if failing is None else failing | bad
        return failing if failing is None or shape is None else np.broadcast_to(failing, shape)

    @cached_property
    def _whole(self) -> Evaluator:
        segment = self._segment
        return Evaluator([*segment.results, *(c.node for c in segment.checks)], set(segment.given))

    @cached_property
    def _split(self) -> tuple[Evaluator, Evaluator, list[Node]]:
        """What the next step needs; what is only watched; and what that needs of the former."""
        program, given = self._program, set(self._segment.given)
        carried = [*program.state, *program.memory]
        made = {n for n in ancestors(carried, given.__contains__) if n.op != "constant"}
        watched = [*program.observed, *(check.node for check in self._segment.checks)]
        watch = Evaluator(watched, made | given)
        kept = [node for node in watch.given if node in self._segment.changing]
        return Evaluator([*carried, *kept], given), watch, kept
