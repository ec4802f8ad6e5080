"""Where the answer to a yes-or-no question changes in a plane of two parameters, by bisection."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError, check_count, warn
from ecosim.basics.values import Array, Range, Seed, as_interval, as_number
from ecosim.model.ecosystem import Ecosystem
from ecosim.numerics.bisection import Brackets, bisect
from ecosim.studies.sweeping import sweep

#: True, False, or the status of a run that has failed.
_Answer: TypeAlias = bool | str
#: It gives the answers at pairs of a value of the first parameter and one of the second.
_Question: TypeAlias = Callable[[Iterable[tuple[object, float]]], list[_Answer]]

# The tolerance is a share of the range, and floats cannot resolve one much under this.
_TOLERANCES = Range(1e-14, 1)
# The check has a seed of its own, which leaves the user's generator alone. Few users choose it.
_SEED_OF_THE_CHECK = 918_273_645


@dataclass
class _BoundaryRow:
    """A change of the answer between `low` and `high`, or the reason why none was found."""

    first_value: object
    above: bool | None
    status: str = "ok"
    low: float = np.nan
    high: float = np.nan


def boundary(
    model: Ecosystem | Callable[..., Ecosystem],
    along: Mapping[str, Iterable[Any]],
    across: Mapping[str, tuple[float, float]],
    *,
    measure: Callable[[Ecosystem], bool],
    steps: int = 0,
    samples: int = 2,
    tolerance: float = 1e-3,
    rng: Seed = None,
) -> pd.DataFrame:
    """Find where the answer to a yes-or-no question changes, in a plane of two parameters.

    For each value of the first parameter, the second is tried at evenly spaced values. Each change
    of the answer is then located by bisection. Both ends of the last interval are run again with
    other seeds, and a warning says if the answer there depends on chance.

    Parameters
    ----------
    model : Ecosystem or callable
        Any model, or a function that builds one, as in `es.sweep`.
    along : dict
        The address of the first parameter, with a list of its values.
    across : dict
        The address of the second parameter, with its range as (low, high).
    measure : callable
        The question: a function that takes the model after `steps`, and returns True or False.
    steps : int
        How many steps each model runs before it is measured.
    samples : int
        How many values of the second parameter to try at first, at least 2. Use more if the answer
        may change more than once.
    tolerance : float
        The greatest width of the final interval, as a share of the range.
    rng : int or numpy.random.Generator, optional
        The source of the seeds, as in `es.sweep`.

    Returns
    -------
    pandas.DataFrame
        A row for each change, with a column for each parameter. The change lies between `low` and
        `high`, and `above` is the answer above it. `status` is "ok", or the status of a run that
        failed. A value of the first parameter without a change has one row, with "no change".
        `attrs["verification"]` says what the runs have shown.

    Examples
    --------
    >>> def grows(model):
    ...     return model.series["n"].iloc[-1] > 1
    >>> model = es.catalog.affine(initial=1)
    >>> table = es.analysis.boundary(
    ...     model, {"factor": [0.2, 0.7]}, {"inflow": (0, 1)}, measure=grows, steps=1
    ... )
    >>> table["inflow"].round(2).tolist()
    [0.8, 0.3]
    """
    if not all(isinstance(axis, Mapping) and len(axis) == 1 for axis in (along, across)):
        raise ConfigurationError("boundary takes {address: values} and {address: (low, high)}.")
    (first,) = along
    (second,) = across
    if first == second:
        warn(
            f'boundary: "{first}" is given twice, so its values in along= have no effect.',
            code="setting_ignored",
        )
    low, high = as_interval(f'The range of "{second}"', across[second])
    width = (high - low) * as_number("tolerance", tolerance, _TOLERANCES)
    scan = np.linspace(low, high, check_count("samples", samples, 2)).tolist()

    unclear_results: list[object] = []
    statuses: list[str] = []

    def answer(run: Ecosystem) -> bool:
        result: object = measure(run)
        kind = np.asarray(result).dtype.kind
        if result is None or kind in "fU" or (kind in "iu" and result != 1):
            unclear_results.append(result)
        elif kind == "O":
            # An object might be large, so only its truth and the name of its type are kept.
            unclear_results.append(bool(result) and f"one of the type {type(result).__name__}")
        return bool(result)

    def ask(points: Iterable[tuple[object, float]], rng: Seed = rng) -> list[_Answer]:
        table = sweep(
            model,
            [dict(zip((first, second), point, strict=True)) for point in points],
            steps=steps,
            measure=answer,
            rng=rng,
            progress=False,
        )
        statuses.extend(table["status"])
        return list(table["status"].where(table["status"] != "ok", table.get("measure")))

    rows = _scan(ask, list(along[first]), scan)
    _narrow(ask, [row for row in rows if row.status == "ok"], width)
    verification = _verification(len(scan), statuses, unclear_results)
    _warn_unless_yes_or_no(unclear_results)
    _check_by_other_seeds(partial(ask, rng=_SEED_OF_THE_CHECK), rows, first)
    records = [(row.first_value, np.nan, row.low, row.high, row.above, row.status) for row in rows]
    table = pd.DataFrame(records, columns=[first, second, "low", "high", "above", "status"])
    table[second] = ((table["low"] + table["high"]) / 2).where(table["status"] == "ok")
    table = table.astype({"above": "boolean"})
    table.attrs["verification"] = verification
    return table


def _verification(samples: int, statuses: list[str], unclear_results: list[object]) -> str:
    text = (
        "Found by bisection. In each row whose status is ok, runs of the model at low and at high "
        f"gave different answers. Changes that cancel between the {samples} samples are not seen."
    )
    failures = len(statuses) - statuses.count("ok")
    if failures:
        text += f" {failures} of {len(statuses)} runs failed to answer."
    if any(result is None for result in unclear_results):
        text += " Where measure gave None, that counted as False."
    return text


def _warn_unless_yes_or_no(unclear_results: list[object]) -> None:
    """Warn of a NaN, or of numbers, texts and objects among which none has counted as False."""
    results = [result for result in unclear_results if result is not None]
    suspects = [result for result in results if np.any(pd.isna(np.asarray(result)))]
    if all(results):
        suspects += results
    if suspects:
        warn(
            f"measure gave numbers, texts or objects, such as {suspects[0]}, and any but 0 "
            "counts as True. Return a comparison, as in `growth_factor > 1`.",
            code="not_yes_or_no",
        )


def _check_by_other_seeds(ask: _Question, rows: list[_BoundaryRow], first: str) -> None:
    """Run both ends of each interval again, and warn if chance has decided an answer."""
    rows = [row for row in rows if row.status == "ok"]
    if not rows:
        return
    answers = ask((row.first_value, end) for row in rows for end in (row.low, row.high))
    for row, below, above in zip(rows, answers[::2], answers[1::2], strict=True):
        if below == row.above or above != row.above:
            warn(
                f'With "{first}" at {row.first_value}, the answer changed between {row.low:.6g} '
                f"and {row.high:.6g}, but did not do so again with other seeds. It depends on "
                "chance, so the boundary is less sharp than low and high say. Use es.sweep with "
                "replicates to see how often each answer occurs.",
                code="check_failed",
            )
            return


def _scan(ask: _Question, first_values: Sequence[object], scan: list[float]) -> list[_BoundaryRow]:
    """The changes between the values of `scan`, for each value of the first parameter."""
    all_answers = iter(ask(itertools.product(first_values, scan)))
    rows = []
    for first_value in first_values:
        answers = list(itertools.islice(all_answers, len(scan)))
        rows += _changes(first_value, scan, answers)
    return rows


def _changes(first_value: object, scan: list[float], answers: list[_Answer]) -> list[_BoundaryRow]:
    """A row for each change along one scan, or else one row that says why there is none."""
    failures = [answer for answer in answers if isinstance(answer, str)]
    known = [
        (value, answer)
        for value, answer in zip(scan, answers, strict=True)
        if not isinstance(answer, str)
    ]
    rows = [
        _BoundaryRow(first_value, above, low=low, high=high)
        for (low, below), (high, above) in itertools.pairwise(known)
        if below != above
    ]
    if rows:
        return rows
    only_answer = known[-1][1] if known else None
    return [_BoundaryRow(first_value, only_answer, failures[0] if failures else "no change")]


def _narrow(ask: _Question, rows: list[_BoundaryRow], width: float) -> None:
    """Narrow the intervals of these rows in place. One in which a run fails gets its status."""

    def side(middles: Array, indices: Array) -> Array:
        asked = [rows[index] for index in indices]
        answers = ask(zip([row.first_value for row in asked], middles.tolist(), strict=True))
        sides = []
        for row, answer in zip(asked, answers, strict=True):
            if isinstance(answer, str):
                row.status = answer
                sides.append(0)
            else:
                sides.append(1 if answer == row.above else -1)
        return np.array(sides)

    brackets = Brackets(np.array([row.low for row in rows]), np.array([row.high for row in rows]))
    narrowed = bisect(side, brackets, width)
    for row, low, high in zip(rows, narrowed.low, narrowed.high, strict=True):
        row.low = low
        row.high = high
