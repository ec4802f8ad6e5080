"""The check of slopes at a low density, where a rule may have lost its digits.

A quotient such as (p - 1 + exp(-p)) / p² is all rounding error near 0. That error can be smooth
over short distances, so nearby differences agree with one another and are wrong. Here secants come
down from the typical density instead, and the noise at each is measured by a table of differences
(compare Moré and Wild 2011). The last secant above the noise is what the rule can tell.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.basics.values import Array

# A density is low under this share of the typical one. Above it, a triple zero keeps its slope.
_LOW = 0.1
# The distances above the state, as shares of the typical density, down to about 1e-10. They are no
# round numbers, where rules have their kinks.
_DISTANCES = np.pi * 3.7 ** -np.arange(19)
# Noise is the third difference over these multiples of a distance. Curvature adds only 1e-9 to it.
_CLUSTER = 1 + 1e-3 * np.arange(6)
# Noise counts if it is this share of a secant, which is under the accuracy that checks ask for.
_NOISY = 1e-4
# It must also be this share of the change from the last secant, or shorter ones are still better.
_OF_THE_CHANGE = 0.3
# Secants converge if a change is under this share of the one before. Those to come then add up to
# less than the last. In a smooth function the share is 1 / 3.7.
_CONVERGING = 0.5
# Slopes within this share are the same.
_MATCH = 1e-3


def slopes_above_noise(patch: OnePatch, state: Array, jacobian: Array) -> Array:
    """Return `[row, column]`: a secant for each slope that noise has spoiled, and otherwise NaN."""
    replacements = np.full(jacobian.shape, np.nan)
    typical = patch.scales.typical
    columns = np.flatnonzero(abs(state) < _LOW * typical)
    if not columns.size:
        return replacements
    # [cluster, distance, column]
    moves = np.multiply.outer(np.outer(_CLUSTER, _DISTANCES), typical[columns])
    points = state[:, None, None, None] + np.eye(len(state))[:, None, None, columns] * moves
    images = patch.map(points.reshape(len(state), -1)).reshape(points.shape)

    with np.errstate(all="ignore"):
        # From here on, arrays are [secant, row, column].
        lengths = np.diff(moves[0], axis=0)[:, None]
        secants = np.diff(images[:, 0], axis=1).swapaxes(0, 1) / lengths
        noise = abs(np.diff(images, 3, axis=1)).max(axis=1).swapaxes(0, 1)[1:] / abs(lengths)
        changes = abs(np.diff(secants, axis=0, prepend=np.nan))
        # A kink may lie in one cluster by chance, but noise is in the next one too.
        lasting_noise = np.minimum(noise[:-1], noise[1:])
        is_noisy = lasting_noise > np.maximum(_NOISY * abs(secants), _OF_THE_CHANGE * changes)[:-1]
        first_noisy = is_noisy.argmax(axis=0)

        def before_noise(values: Array, by: Array | int) -> Array:
            return np.take_along_axis(values, np.maximum(first_noisy - by, 0)[None], axis=0)[0]

        # Where there is no noise, or too few secants come before it, these changes are NaN.
        # Noise may be found one secant late, which then shows in a change that grows again.
        back = 1 + (before_noise(changes, 1) > before_noise(changes, 2))
        secant = before_noise(secants, back)
        change = before_noise(changes, back)
        converges = change <= _CONVERGING * before_noise(changes, back + 1) + _MATCH * abs(secant)
        error = 2 * change + before_noise(noise, 0) + _MATCH * abs(secant)
        given = jacobian[:, columns]
        is_spoiled = converges & np.isfinite(given) & (abs(given - secant) > error)
    replacements[:, columns] = np.where(is_spoiled, secant, np.nan)
    return replacements
