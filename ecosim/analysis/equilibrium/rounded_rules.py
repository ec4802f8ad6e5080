"""Rules that round their numbers, as to whole individuals.

Such a map rises in stairs. Its derivatives are those of one flat stair, and tiny disturbances
confirm them, yet they say nothing of what one more individual does. So that is tried in plain
steps.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_equations import advanced
from ecosim.basics.errors import Note
from ecosim.basics.values import Array
from ecosim.compiler.nodes import ancestors, descendants
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.model_map import ModelMap

# The operations that round.
_ROUNDINGS = ("floor", "ceil", "rint", "trunc")
# A rule may round to these units, which are the decimals that people ask for.
_DECIMAL_UNITS = 10.0 ** np.arange(-8, 4)
# A rounding is seen in the images of this many states, within these multiples of the present one.
_PROBES = 12
_PROBED_RANGE = (0.2, 10)
# The images must have this many different values. Fewer may be those of a floor and a ceiling.
_DIFFERENT_VALUES = 3
# An image is a multiple of a unit if it is off by less than this share, a few rounding errors.
_MULTIPLE = 1e-15
# Beyond this many units, a float can be a multiple by chance.
_MOST_UNITS = 1e12
# Stairs are sought between these multiples of a state, which lie 20% apart. They reach high, where
# even a small term passes a stair between each two.
_MULTIPLES = np.geomspace(0.1, 1000, 51)
# Each row rises by its own power of the multiple, from 1 down to this. With equal powers, a
# rounding of their ratios would not show.
_SLOWEST_PACE = 0.8
# In one patch they are also sought from this many individuals, where they are coarse.
_FEW_INDIVIDUALS = 10.0
# A slope is taken over this share of the densities, which seldom holds the edge of a stair.
_WITHIN_A_STAIR = 1e-6
# A jump must be this large, which is a part of an individual and far beyond a solver's error at 0.
_LEAST_JUMP = 1e-3
# It must also be this share of the image, which is beyond a solver's error at other densities.
_LEAST_RELATIVE_JUMP = 1e-5
# And it must be this many times the gap between Simpson's and the trapezoidal rule. A kink makes
# an error of up to that gap.
_BEYOND_QUADRATURE = 3
# A rounding jumps in this many intervals in a row, and a few thresholds do not.
_STAIRS_IN_A_ROW = 6

# A disturbance is followed through this many steps. In the later half, it must have decided.
_STEPS = 100
# It has grown if it reaches this many units. Rounding alone shifts a run by one or two.
_GROWN = 10
# It is gone if it stays under this many, which rounds to nothing.
_GONE = 0.5


def has_rounding_operation(model_map: ModelMap) -> bool:
    """Tell whether a traced rule rounds a number that depends on the densities."""
    nodes = ancestors(model_map.program.state)
    of_the_state = descendants([node for node in nodes if node.is_input("state")], among=nodes)
    return any(node.op in _ROUNDINGS for node in of_the_state)


def rounding_units(patch: OnePatch) -> Array | None:
    """Return `[row]`: the least change that the rules notice, or None if they do not round.

    That is one individual, unless the results of a step are all multiples of another unit.
    """
    model_map = patch.map
    is_known_to_round = has_rounding_operation(model_map)
    if not is_known_to_round and model_map.is_exact:
        return None

    sizes = np.where(patch.state != 0, patch.state, 1)[:, None]
    low, high = np.log(_PROBED_RANGE)
    logs = np.random.default_rng(0).uniform(low, high, (model_map.size, _PROBES))
    images = _images(model_map, sizes * np.exp(logs))
    units = np.array([_common_unit(values) for values in images])
    starts = (sizes, np.full(sizes.shape, _FEW_INDIVIDUALS))
    if not (is_known_to_round or units.any() or any(_has_stairs(model_map, x) for x in starts)):
        return None
    return np.where(units > 0, units, 1.0)


def warn_of_rounding(patch: OnePatch) -> None:
    """Warn if a rule rounds, because a result with derivatives is about to be given."""
    if rounding_units(patch) is not None:
        rounding_note(patch.caller).warn()


def rounding_note(caller: str) -> Note:
    return Note(
        f"{caller}: a rule rounds its numbers. Derivatives take what it rounds for a constant, so "
        "they do not show how the populations change, and a search by them can miss states. "
        "Analyze the model without the rounding.",
        "rule_rounds",
    )


def rounds_around(model_map: ModelMap, state: Array) -> bool:
    """Tell whether a rule rounds, by its trace or by steps around a state `[row, patch]`."""
    if has_rounding_operation(model_map):
        return True
    return model_map.calls_rules and _has_stairs(model_map, state)


def stability_against_units(
    patch: OnePatch, state: Array, totals: ConservedTotals, periods: int, units: Array
) -> bool | None:
    """Tell whether a state `[row]` recovers from changes by the `rounding_units`.

    It is False if one of them grows, and None if one stays or comes back only from far away.
    """
    if patch.map.is_flow:
        return None
    populations = np.eye(len(state))[:, : len(patch.map.spec.names)]
    # Absent populations also come all together, since two sexes need each other.
    changes = np.column_stack([populations, -populations, state == 0]) * units[:, None]
    is_changed = changes != 0
    points = state[:, None] + changes - totals.component(changes)
    is_tried = is_changed.any(axis=0) & patch.map.is_feasible(points)
    is_changed = is_changed[:, is_tried]
    points = points[:, is_tried]

    # [step, row, disturbance]
    distances = np.empty((_STEPS, *points.shape))
    for step in range(_STEPS):
        points = advanced(patch.map, points, periods)
        distances[step] = abs(points - state[:, None]) / units[:, None]
    # Only the changed rows count as growth, since one adult may well leave a hundred eggs.
    is_far = ~(distances.min(axis=1, where=is_changed, initial=np.inf) < _GROWN)
    if is_far[_STEPS // 2 :].any():
        return False
    is_gone = (distances[_STEPS // 2 :] < _GONE).all()
    return True if is_tried.any() and is_gone and not is_far.any() else None


def _images(model_map: ModelMap, points: Array) -> Array:
    try:
        return model_map(points)
    except Exception:  # A user's rule may refuse such states in any way, which shows no rounding.
        return np.full(points.shape, np.nan)


def _has_stairs(model_map: ModelMap, state: Array) -> bool:
    """Tell whether a step keeps jumping as all densities of a state `[row, patch]` are multiplied.

    A jump is the part of a change that the integral of the slopes leaves unexplained.
    """
    ends = np.log(_MULTIPLES)
    width = ends[1] - ends[0]
    logs = np.linspace(ends[0], ends[-1], 2 * len(ends) - 1)
    paces = np.linspace(1, _SLOWEST_PACE, len(state))[:, None, None]

    def images_at(logs: Array) -> Array:
        """Return `[point, row, patch]`."""
        states = state[:, :, None] * np.exp(paces * logs)
        if model_map.is_spatial:
            return np.array([_images(model_map, point) for point in np.moveaxis(states, 2, 0)])
        return _images(model_map, states[:, 0]).T[:, :, None]

    with np.errstate(all="ignore"):
        images = images_at(logs)
        slopes = (images_at(logs + _WITHIN_A_STAIR) - images) / _WITHIN_A_STAIR
        trapezoid = width * (slopes[:-1:2] + slopes[2::2]) / 2
        simpson = (trapezoid + 2 * width * slopes[1::2]) / 3
        jumps = abs(np.diff(images[::2], axis=0) - simpson)
        least = np.maximum(_LEAST_JUMP, _LEAST_RELATIVE_JUMP * abs(images[1::2]))
        is_jump = jumps > least + _BEYOND_QUADRATURE * abs(simpson - trapezoid)
    return bool(sliding_window_view(is_jump, _STAIRS_IN_A_ROW, axis=0).all(axis=-1).any())


def _common_unit(values: Array) -> float:
    """Return the largest decimal unit of which all values are multiples, or 0 if there is none."""
    values = values[np.isfinite(values)]
    if len(set(values.tolist())) < _DIFFERENT_VALUES:
        return 0.0
    counts = abs(values) / _DECIMAL_UNITS[:, None]
    is_multiple = (abs(counts - counts.round()) <= _MULTIPLE * counts) & (counts < _MOST_UNITS)
    return float(_DECIMAL_UNITS.max(where=is_multiple.all(axis=1), initial=0))
