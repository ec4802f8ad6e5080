"""Noticing a rule that can be called in two ways with different results, and warning of it."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.compiler.calling.inputs import ROW, RuleInputs
from ecosim.compiler.calling.inventory import Inventory
from ecosim.compiler.calling.trials import (
    SAME_SOLUTION,
    RuleTrials,
    Trial,
    agree,
    sample_of_patches,
)
from ecosim.parts.rules.base import Rule

# A run may cross thresholds far from its start, or reach 0. So these multiples of it are tried.
_DENSITY_FACTORS = (1.0, 0.0, 10.0, 0.1, 1e3, 1e-3, 1e9, 1e-9)

_KEEP_ARRAYS = (
    "If that is meant, put vectorized = True in its class, without an annotation. "
    "To have it called patch by patch, put vectorized = False."
)
_KEEP_BY_PATCH = (
    "If that is meant, put vectorized = False in its class, without an annotation. "
    "To have it called on arrays, put vectorized = True."
)
_KEEP_ALL_CELLS = (
    "If all cells are meant, put vectorized = True in its class, without an annotation."
)


def describe_difference(rule: Rule, results: Array | None, numbers: Trial) -> str | None:
    """Return a sentence on how `results` on arrays differ from those on numbers, if they do."""
    if results is None or numbers.results is None:
        return None
    on_arrays = results[:, numbers.patches]
    # A variance of one value is NaN. That is a way of failing, and no second meaning.
    by_patch = np.where(np.isnan(numbers.results), on_arrays, numbers.results)
    if agree(by_patch, on_arrays, SAME_SOLUTION):
        return None
    row, patch = _widest_gap(by_patch, on_arrays)
    return (
        f'In one patch, "{rule._written[row]}" becomes {on_arrays[row, patch]:.6g} on arrays, '
        f"but {by_patch[row, patch]:.6g} if that patch is taken alone."
    )


def is_meant_for_arrays(
    trials: RuleTrials, inputs: RuleInputs, numbers: Trial, inventory: Inventory
) -> bool:
    """Return whether a rule that differs on `numbers` can only be meant for these arrays."""
    # A map that is uniform, or its own mirror image, would prove nothing.
    uneven = inputs.disturbed()
    if numbers.usage.picks:
        # If it picks only to get a number out of an array, all patches end up alike.
        results = trials.on_arrays(uneven).results
        if results is not None and np.ptp(results, axis=1).all():
            return True
    # A summary of the rule's own list may have been meant for one patch, unless the rule tells the
    # axes apart.
    has_plain_list = numbers.usage.has_own_axis and "axis" not in inventory.mentioned
    if has_plain_list and trials.ignores_places(uneven):
        return False
    if inventory.uses_filter:
        return True
    # Nobody takes a summary of one number. A summary differs from picking the first value of a
    # solution in that it takes any number of axes, and a mirrored map gives mirrored results.
    if len(inputs.shape) == 1 and trials.on_arrays(inputs.listed(ROW)).results is None:
        return False
    return trials.follows_order(uneven, np.arange(inputs.size)[::-1])


def warn_of_two_results(rule: Rule, numbers: Trial, difference: str) -> None:
    """Warn of a rule that is called on arrays, and has a `difference` on `numbers`."""
    if numbers.usage.listed and len(rule.populations) > 1:
        warn(
            f"{rule._title} puts densities into a list or array and then works across all of it, "
            f"so each patch depends on the others. {difference} For a total within each patch, "
            "write a + b, or give axis=0. For one over the landscape, write a.sum() + b.sum(). "
            f"It is called on arrays. {_KEEP_ARRAYS}",
            code="sum_across_patches",
        )
    else:
        warn(
            f"{rule._title} runs on arrays and also patch by patch, with different results. "
            f"{difference} It is called on arrays. {_KEEP_ARRAYS}",
            code="ambiguous_rule",
        )


def question_updates(rule: Rule, trials: RuleTrials, inputs: RuleInputs) -> None:
    """Warn if an update such as `total += b` reaches another name, as it would not on numbers."""
    patches = sample_of_patches(inputs)
    as_arrays = trials.by_patch(inputs, patches).results
    as_numbers = trials.by_patch(inputs, patches, update_factor=1.0).results
    if as_arrays is None or as_numbers is None or as_arrays.shape != as_numbers.shape:
        return
    if agree(as_arrays, as_numbers, SAME_SOLUTION):
        return
    # If the updated name is never read, as in `for n in (a, b): n *= 0.9`, arrays must be meant.
    if agree(trials.by_patch(inputs, patches, update_factor=2.0).results, as_numbers):
        return
    row, patch = _widest_gap(as_arrays, as_numbers)
    warn(
        f"{rule._title} changes an array that has two names: after total = a, total += b changes "
        f'a too. Near the start, "{rule._written[row]}" thus becomes {as_arrays[row, patch]:.6g}, '
        f"but {as_numbers[row, patch]:.6g} on plain numbers. For that, write total = total + b. If "
        "both are meant to change, put vectorized = True in its class, without an annotation.",
        code="ambiguous_rule",
    )


def question_arithmetic(rule: Rule, trials: RuleTrials, start: RuleInputs) -> None:
    """Warn if a rule would give other results with Python's arithmetic than with NumPy's."""
    patch = start.of_patches([0]).disturbed()
    # Each population is scaled alone, and then all are together.
    selections = [*np.eye(len(patch.densities), dtype=bool), np.ones(len(patch.densities), bool)]
    for factor, is_scaled in itertools.product(_DENSITY_FACTORS, selections):
        factors = np.where(is_scaled, factor, 1.0)
        inputs = replace(patch, densities=list(map(np.multiply, factors, patch.densities)))
        in_numpy = trials.by_patch(inputs, [0]).results
        in_python = trials.by_patch(inputs, [0], as_python=True).results
        if in_numpy is None or in_python is None or agree(in_numpy, in_python):
            continue
        # A result that is not finite stops a run with an error of its own.
        if np.isfinite(in_numpy).all():
            row, _ = _widest_gap(in_numpy, in_python)
            densities = ", ".join(f"{density.item():.3g}" for density in inputs.densities)
            warn(
                f"{rule._title} receives NumPy's numbers. For them True + True is True, and a "
                f'division by 0 raises no error. From {densities}, "{rule._written[row]}" thus '
                f"becomes {in_numpy[row, 0]:.6g}, but {in_python[row, 0]:.6g} in plain Python. "
                'To count conditions, write 1 * (a > b) + (c > d), and for "or" write |. '
                "In place of except ZeroDivisionError, test the divisor.",
                code="ambiguous_rule",
            )
            return


def warn_of_equal_lengths(rule: Rule, difference: str) -> None:
    """Warn of a rule that is called patch by patch, though its own array fits the landscape."""
    warn(
        f"{rule._title} uses an array that is as long as a side of the landscape, but is none of "
        f"its fields. {difference} It is called patch by patch. {_KEEP_BY_PATCH}",
        code="ambiguous_rule",
    )


def warn_of_rows(rule: Rule, on_map: Array, on_list: Array) -> None:
    """Warn of a rule that has these results `[population, patch]` on a map and on a list of it."""
    row, patch = _widest_gap(on_map, on_list)
    warn(
        f"{rule._title} works on the rows or columns of this lattice, though on a line it would "
        "work on all patches. Python's sum and len do that, as do n.shape[0], np.sort and most "
        "of scipy.stats. "
        f'In one patch, "{rule._written[row]}" becomes {on_map[row, patch]:.6g}, but '
        f"{on_list[row, patch]:.6g} if all patches are taken together. For that, write n.sum(), "
        "n.size or axis=None. If rows or columns are meant, put vectorized = True in its class, "
        "without an annotation.",
        code="ambiguous_rule",
    )


def warn_of_size(rule: Rule, results: Array, counted: Array) -> None:
    """Warn of a rule whose `results` would be those `counted` if `size` counted the habitat."""
    row, patch = _widest_gap(results, counted)
    warn(
        f"{rule._title} needs the whole map, whose size includes the cells outside the habitat. "
        f'In one patch, "{rule._written[row]}" becomes {results[row, patch]:.6g}, but '
        f"{counted[row, patch]:.6g} if only the habitat counts. For that, write "
        f"np.ones_like(n).sum(). {_KEEP_ALL_CELLS}",
        code="counts_outside_habitat",
    )


def warn_of_cells_outside(rule: Rule) -> None:
    """Warn of a rule that needs a masked map, and takes a summary or a count of all its cells."""
    warn(
        f"{rule._title} needs the whole map, and also counts the cells outside the habitat. "
        "SciPy, np.array, len and the map's shape know no mask. Use the methods of a density, such "
        f"as n.mean(), and add 0 * n to a plain array before you take one. {_KEEP_ALL_CELLS}",
        code="counts_outside_habitat",
    )


def warn_of_lone_number(rule: Rule) -> None:
    """Warn of a rule that is called patch by patch, though it uses a filter or a statistic."""
    warn(
        f"{rule._title} fails on arrays, so its filter or statistic from SciPy sees only one patch "
        "at a time. To work on the whole map, write np.where for if, np.maximum for max, and "
        "axis=None in a statistic. If one patch is meant, put vectorized = False in its class, "
        "without an annotation.",
        code="ambiguous_rule",
    )


def warn_of_summary_of_one(rule: Rule) -> None:
    """Warn of a rule that is called patch by patch, and summarizes a plain array of a density."""
    warn(
        f"{rule._title} fails on arrays, so a summary such as pd.Series(n).mean() or n.size "
        "covers only one patch at a time. To work on the whole map, write np.where for if, "
        "np.maximum for max, and NumPy's functions for those of math. If one patch is meant, put "
        "vectorized = False in its class, without an annotation.",
        code="ambiguous_rule",
    )


def warn_of_count_by_patch(rule: Rule) -> None:
    """Warn of a rule that is called patch by patch, and depends on what its earlier calls left."""
    warn(
        f"{rule._title} is called patch by patch, and keeps a value from one call for the next. So "
        "a counter in it counts patches, and not steps. To count steps, give a parameter as "
        f"lambda step: step. {_KEEP_BY_PATCH}",
        code="ambiguous_rule",
    )


def warn_of_memory(rule: Rule) -> None:
    """Warn of a rule whose results depend on what its formula has stored in the rule."""
    warn(
        f"{rule._title} stores a value in itself for its next call. But ecosim calls copies of a "
        "rule, so that value may be lost at any step. Keep it in a population of its own, or read "
        "the past with es.Lag. To count steps, give a parameter as lambda step: step.",
        code="stale_value",
    )


def _widest_gap(first: Array, second: Array) -> tuple[np.intp, ...]:
    """Return the population and the patch in which two results differ the most."""
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(abs(first - second))
    return np.unravel_index(gaps.argmax(), gaps.shape)
