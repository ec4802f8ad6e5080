"""Checking the stability along a branch of one patch against plain steps of the model.

The continuation takes the multipliers from the Jacobians that it needs anyway. Two checks follow.
The growth of absent populations is found at all points at once. Then the checked verdict of
`equilibria` is taken once between each two changes. Where a check fails, its route takes over.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecosim.analysis.bifurcation.patch_audit import Change, changes_along
from ecosim.analysis.bifurcation.patch_curve import CyclePoint, MultiplierSource, curve_of
from ecosim.analysis.bifurcation.patch_walk import Walk


def checked(walk: Walk) -> tuple[Walk, list[Change]]:
    """The walk with multipliers that plain steps confirm, and the changes along it."""
    points = walk.points
    if walk.overshoot is not None:
        points.append(walk.overshoot.end)
    walk = _with_points(walk, _with_rare_growth(points))
    changes = changes_along(walk)
    if all(map(_is_confirmed, _between(walk, changes))):
        return walk, changes
    walk = _with_points(walk, _with_verdicts(points))
    return walk, changes_along(walk)


def _with_rare_growth(points: Sequence[CyclePoint]) -> list[CyclePoint]:
    """The same points, with the growth of their absent populations as plain steps show it."""
    new_points = []
    for curve, group in itertools.groupby(points, key=curve_of):
        on_curve = list(group)
        multipliers = curve.rare_multipliers([point.linearization for point in on_curve])
        if all(values is None for values in multipliers):
            new_points += on_curve
            continue
        new_curve = replace(curve, source=MultiplierSource.RARE_GROWTH)
        for point, values in zip(on_curve, multipliers, strict=True):
            known = point.linearization.multipliers if values is None else values
            linearization = replace(point.linearization, curve=new_curve, known_multipliers=known)
            new_points.append(replace(point, linearization=linearization))
    return new_points


def _with_verdicts(points: Sequence[CyclePoint]) -> list[CyclePoint]:
    """The same points, each with the multipliers and the stability of its checked verdict."""
    new_points = []
    for curve, on_curve in itertools.groupby(points, key=curve_of):
        new_curve = replace(curve, source=MultiplierSource.VERDICT)
        for point in on_curve:
            linearization = replace(point.linearization, curve=new_curve)
            new_points.append(replace(point, linearization=linearization))
    return new_points


def _with_points(walk: Walk, points: Sequence[CyclePoint]) -> Walk:
    """The walk through these points in place of its own. That of an overshoot comes last."""
    steps = [
        replace(step, start=points[index], end=points[index + 1])
        for index, step in enumerate(walk.steps)
    ]
    overshoot = walk.overshoot
    if overshoot is not None:
        overshoot = replace(overshoot, start=steps[-1].start, end=points[-1])
    return Walk(points[0], steps, walk.end, overshoot)


def _between(walk: Walk, changes: Sequence[Change]) -> list[CyclePoint]:
    """For each stretch between the changes, the point that is nearest to its middle."""
    points = walk.points
    distances = np.cumsum([0, *(step.length for step in walk.steps)])
    limits = [0, *(change.step_index + 1 for change in changes), len(points)]
    middles = []
    for first, end in itertools.pairwise(limits):
        stretch = distances[first:end]
        # A shorter stretch cannot be told from the kink or the bifurcation at its end.
        if stretch.size and np.ptp(stretch) > curve_of(walk.start).resolution:
            nearest = np.argmin(abs(stretch - (stretch[0] + stretch[-1]) / 2))
            middles.append(points[first + nearest])
    return middles


def _is_confirmed(point: CyclePoint) -> bool:
    """Whether the checked verdict agrees with the multipliers, and with the slopes behind them."""
    linearization = point.linearization
    verdict = linearization.verdict
    is_present = curve_of(point).coordinates.entries(point.position).all(axis=1)
    if verdict.jacobian.is_corrected[np.ix_(is_present, is_present)].any():
        return False
    return linearization.stable in (None, verdict.stable)
