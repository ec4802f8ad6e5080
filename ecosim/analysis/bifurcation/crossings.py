"""Where, between two points of a curve, a multiplier crosses the border of stability."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from ecosim.analysis.bifurcation.curves import Curve, Point, between
from ecosim.basics.values import Array

_NODES = np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])


@dataclass(frozen=True)
class Crossing:
    """`kind` is "unit" for a multiplier of 1, "flip", or "pair" for two complex ones."""

    kind: str
    share: float
    place: Array


def crossings(curve: Curve, first: Point, second: Point) -> Iterator[Crossing]:
    flow = curve.chart.system.flow
    for kind in ("unit", "pair") if flow else ("unit", "flip", "pair"):
        ends = [_test(kind, point.multipliers, flow) for point in (first, second)]
        # Around a center the test is 0 all along, and its sign is rounding.
        if ends[0] * ends[1] < 0 and max(map(abs, ends)) > 1e-9:
            if found := _locate(curve, first, second, kind, ends[0] / (ends[0] - ends[1])):
                yield found


def _factors(kind: str, multipliers: Array, flow: bool) -> Array:
    """Numbers of which one is 0 at a crossing of this kind."""
    values = np.where(abs(multipliers) < 1e100, multipliers, 1e100 * np.sign(multipliers.real))
    if kind != "pair":
        return values - (0 if flow else 1 if kind == "unit" else -1)
    i, j = np.triu_indices(len(values), 1)
    return values[i] + values[j] if flow else values[i] * values[j] - 1


def _test(kind: str, multipliers: Array, flow: bool) -> float:
    """The smallest factor, with the sign of their product, which changes only at a crossing."""
    factors = _factors(kind, multipliers, flow)
    if not factors.size or not factors.all():
        return 1.0 if not factors.size else 1e-300
    return float(np.sign(np.prod(factors / abs(factors)).real) * abs(factors).min())


def _locate(curve: Curve, first: Point, second: Point, kind: str, share: float) -> Crossing | None:
    """By interpolating from both sides, because Newton's method fails at a branch point."""
    flow, chord = curve.chart.system.flow, second.place - first.place
    spacing = 0.1
    for _ in range(8):
        points = [
            curve.settle(between(first, second, at), chord) for at in share + spacing * _NODES
        ]
        nodes = [(node, point) for node, point in zip(_NODES, points, strict=True) if point]
        if len(nodes) < 4:
            spacing /= 3
            continue
        x, degree = np.array([node for node, _ in nodes]), len(nodes) - 1
        tests = [_test(kind, point.multipliers, flow) for _, point in nodes]
        roots: Array = Polynomial.fit(x, tests, degree).trim().roots()
        root = float(roots[np.argmin(abs(roots))].real) if roots.size else 0.0
        share = float(np.clip(share + spacing * root, 0, 1))
        if abs(root) < 0.5 and spacing < 0.1:
            nearest = [nodes[index][1].multipliers for index in np.argsort(abs(x))[:2]]
            if kind == "pair" and not all(_turns(each, flow) for each in nearest):
                return None  # Two real multipliers whose product is 1 change nothing.
            places = np.array([point.place for _, point in nodes])
            weights = np.linalg.solve(np.vander(x).T, np.vander([root], len(x))[0])
            return Crossing(kind, share, weights @ places)
        if abs(root) < 2:
            spacing /= 5
    return Crossing(kind, share, between(first, second, share))


def _turns(multipliers: Array, flow: bool) -> bool:
    closest = np.argmin(abs(_factors("pair", multipliers, flow)))
    return bool(multipliers[np.triu_indices(len(multipliers), 1)[0][closest]].imag)
