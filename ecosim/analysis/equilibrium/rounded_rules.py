"""Rules that round their numbers, as to whole individuals.

Such a map rises in stairs. Its derivatives are those of one flat stair, and tiny disturbances
confirm them, yet they say nothing of what one more individual does. So that is tried in plain
steps.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.patch_equations import advanced
from ecosim.basics.errors import warn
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
# Stairs of one individual are sought among this many, where they are coarse.
_FEW_INDIVIDUALS = (10, 100)
# Each state is scaled by these factors. The outer pairs give two slopes, and the inner a chord.
_SCALINGS = np.array([0.9999, 1, 1.1, 1.1001])
# The chord must miss both slopes by this share of the image, which is far beyond a solver's error.
_STAIR = 0.01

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
    images = _images(model_map, sizes * _scattered(model_map, _PROBED_RANGE))
    units = np.array([_common_unit(values) for values in images])
    if not (is_known_to_round or units.any() or _has_stairs(model_map)):
        return None
    return np.where(units > 0, units, 1.0)


def warn_of_rounding(patch: OnePatch) -> None:
    """Warn if a rule rounds, because a result with derivatives is about to be given."""
    if rounding_units(patch) is not None:
        warn(
            f"{patch.caller}: a rule rounds its numbers. Derivatives take what it rounds for a "
            "constant, so they do not show how the populations change, and a search by them can "
            "miss states. Analyze the model without the rounding.",
            code="rule_rounds",
        )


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


def _scattered(model_map: ModelMap, limits: tuple[float, float]) -> Array:
    """Return `[row, probe]`: numbers between these limits, even on a logarithmic scale."""
    low, high = np.log(limits)
    return np.exp(np.random.default_rng(0).uniform(low, high, (model_map.size, _PROBES)))


def _images(model_map: ModelMap, points: Array) -> Array:
    try:
        return model_map(points)
    except Exception:  # A user's rule may refuse such states in any way, which shows no rounding.
        return np.full(points.shape, np.nan)


def _has_stairs(model_map: ModelMap) -> bool:
    """Tell whether most chords of some row are steeper, or flatter, than the slopes at both ends.

    Without jumps, that can happen only across a point of inflection.
    """
    images = _images(model_map, _scattered(model_map, _FEW_INDIVIDUALS)[:, :, None] * _SCALINGS)
    with np.errstate(all="ignore"):
        before, chord, after = np.moveaxis(np.diff(images) / np.diff(_SCALINGS), -1, 0)
        excess = np.maximum(chord - np.maximum(before, after), np.minimum(before, after) - chord)
        is_stair = excess > _STAIR * abs(images).max(axis=2)
    return bool((is_stair.mean(axis=1) > 0.5).any())


def _common_unit(values: Array) -> float:
    """Return the largest decimal unit of which all values are multiples, or 0 if there is none."""
    values = values[np.isfinite(values)]
    if len(set(values.tolist())) < _DIFFERENT_VALUES:
        return 0.0
    counts = abs(values) / _DECIMAL_UNITS[:, None]
    is_multiple = (abs(counts - counts.round()) <= _MULTIPLE * counts) & (counts < _MOST_UNITS)
    return float(_DECIMAL_UNITS.max(where=is_multiple.all(axis=1), initial=0))
