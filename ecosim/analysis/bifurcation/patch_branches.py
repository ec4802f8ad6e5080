"""Following every branch of equilibria and cycles of one patch through a range of a parameter.

Each branch is followed by pseudo-arclength continuation (`patch_walk.py`), and then audited for its
changes of stability (`patch_verdicts.py`, `patch_audit.py`). Each bifurcation on it seeds the
branches that start there, until no new one is left. A branch that ends within the range gets a
row there too.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from ecosim.analysis.bifurcation.branch_switching import BranchSeed, switch_branch
from ecosim.analysis.bifurcation.crossings import CrossingKind
from ecosim.analysis.bifurcation.patch_audit import Change
from ecosim.analysis.bifurcation.patch_curve import CycleCurve, CyclePoint, curve_of
from ecosim.analysis.bifurcation.patch_verdicts import checked
from ecosim.analysis.bifurcation.patch_walk import Walk, WalkEnd, halves, walk_from
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import conserved_totals
from ecosim.numerics.continuation import correct, parameter_axis, passes_through

# This bounds the time in chaotic ranges, where cycles are without number.
MOST_BRANCHES = 200
# Visits that are this close are one. Those of a true cycle start a sidestep apart.
_SAME_VISIT = 1e-8
# An end is that of a known bifurcation within this many times the resolution. Beside a branch point
# the corrector is nearly singular, and may stop short of it.
_END_TOLERANCE = 10
# A density is going to infinity if its logarithm grows by more than this share of the fastest.
_DIVERGING = 1e-3
# Along a line of equilibria a multiplier is 1 but for rounding, and so within this of it.
_NEUTRAL = 1e-12


def _has_neutral_mode(point: CyclePoint) -> bool:
    """Whether a mode is neutral. A run may settle on a line of equilibria, which is no branch."""
    values = point.linearization.finite_multipliers
    if point.linearization.is_flow:
        return bool((abs(values) <= _NEUTRAL * abs(values).max()).any())
    return bool((abs(values - 1) <= _NEUTRAL).any())


@dataclass(frozen=True)
class PatchBranchPoint:
    position: Array
    stable: bool | None
    #: The kind of bifurcation, if it is one.
    bifurcation: str = ""
    #: At a bifurcation at infinity, the sign with which each row diverges, or 0 if it does not.
    divergence: Array | None = None
    #: Whether its branch starts here, at a bifurcation of another one.
    is_origin: bool = False


class BranchExplorer:
    """Collects the `branches` that are connected to some seeds, and their `bifurcations`."""

    def __init__(self, curve: CycleCurve, max_period: int) -> None:
        self.curve = curve
        self.branches: list[list[PatchBranchPoint]] = []
        #: Each once, although it may lie on several branches.
        self.bifurcations: list[PatchBranchPoint] = []
        #: The walks that make up the branches.
        self.walks: list[Walk] = []
        #: Whether seeds were left, because there were `MOST_BRANCHES` already.
        self.is_full = False
        #: How many cycles have ends at a border that are left without a bifurcation.
        self.detached_cycles = 0
        self._max_period = max_period
        self._seeds: deque[BranchSeed] = deque()
        #: For each smooth piece of a branch, its curve and its positions in rows.
        self.paths: list[tuple[CycleCurve, Array]] = []
        #: The walks that end within the range, each with its branch and the index of that end.
        self._open_ends: list[tuple[Walk, list[PatchBranchPoint], int]] = []

    def explore(self, position: Array) -> None:
        """Follow the branch through this position, unless it is known, and all that it leads to."""
        self._seeds.append(BranchSeed(position, parameter_axis(len(position))))
        self._follow_seeds()

    def close_ends(self) -> None:
        """Give each end of a branch a bifurcation, unless another branch has one there already.

        Beyond a jump in a rule lies an endless sequence of cycles that each begin and end at that
        jump (period adding). Their ends would bury the other bifurcations, and are left out.
        """
        detached = {
            id(branch) for walk, branch, _ in self._open_ends if self._is_detached(walk, branch)
        }
        self.detached_cycles += len(detached)
        self._open_ends = [end for end in self._open_ends if id(end[1]) not in detached]
        while self._open_ends:
            walk, branch, index = self._open_ends.pop(0)
            branch[index] = self._end_point(walk)
            self._follow_seeds()

    def _is_detached(self, walk: Walk, branch: list[PatchBranchPoint]) -> bool:
        """Whether the branch is a cycle that only a run has found, and that ends at a border."""
        if walk.end is not WalkEnd.BORDER or self.curve.period(walk.start.position) == 1:
            return False
        return not any(point.bifurcation for point in branch) and not branch[0].is_origin

    def _follow_seeds(self) -> None:
        while self._seeds:
            seed = self._seeds.popleft()
            start = self._start_near(seed)
            if start is None or self._is_known(start.position):
                continue
            if len(self.branches) >= MOST_BRANCHES:
                self.is_full = True
                self._seeds.clear()
                return
            self._add_branch(start, seed.origin)

    def _start_near(self, seed: BranchSeed) -> CyclePoint | None:
        start = correct(self.curve.on_face_of(seed.position), seed.position, seed.direction)
        if start is None:
            return None
        cleared = self.curve.with_exact_zeros(start.position)
        face = self.curve.on_face_of(cleared) if (cleared != start.position).any() else self.curve
        if len(face.absent) > len(curve_of(start).absent):
            # The corrector has led onto a branch without some population, and left a trace of it.
            start = correct(face, cleared, seed.direction)
        if start is None or not self.curve.holds_orbit(start.position):
            return None
        if seed.origin is None and _has_neutral_mode(start):
            return None
        return start

    # Following one branch.

    def _add_branch(self, start: CyclePoint, origin: Array | None) -> None:
        """Add the branch onward from the bifurcation `origin`, or else both ways from the start."""
        branch: list[PatchBranchPoint] = []
        self.branches.append(branch)
        if origin is not None:
            branch.append(PatchBranchPoint(origin, None, is_origin=True))
        else:
            backward = self._walk(start.reversed(), branch, end_index=0)
            branch.reverse()
            if backward.end is WalkEnd.LOOP:
                return
            branch.pop()  # The walk forward begins with this point too.
        self._walk(start, branch, end_index=-1)

    def _walk(self, start: CyclePoint, branch: list[PatchBranchPoint], end_index: int) -> Walk:
        """Append the points from the start on, with the bifurcations between them."""
        walk, changes = checked(walk_from(start))
        changes = [change for change in changes if not self._is_known_end(walk, change)]
        self.walks.append(walk)
        self.paths += walk.paths()
        branch.append(self._regular_point(walk.start))
        for index, step in enumerate(walk.steps):
            within = [self._bifurcation(change) for change in changes if change.step_index == index]
            branch += within
            # A branch that ends on a bifurcation needs no second point there.
            ends_here = step.end is walk.last and any(
                self._is_at(point.position, step.end.position, _END_TOLERANCE) for point in within
            )
            if ends_here:
                return walk
            branch.append(self._regular_point(step.end))

        if walk.end is WalkEnd.HALVED_PERIOD:
            self._seed_shorter_cycle(walk.last.position)
        elif walk.end in (WalkEnd.BORDER, WalkEnd.INFINITY):
            self._open_ends.append((walk, branch, end_index))
        return walk

    def _is_known_end(self, walk: Walk, change: Change) -> bool:
        """Whether a change is the known branch point at which the walk ends, located less well.

        Where the parameter hardly moves, its error shifts the crossing far along the branch.
        """
        end = walk.last.position
        if walk.end is not WalkEnd.BORDER or change.step_index < len(walk.steps) - 1:
            return False
        if change.kind is not CrossingKind.PLUS_ONE or change.turns_back:
            return False
        has_same_value = abs(change.point.position[-1] - end[-1]) < self.curve.resolution
        return has_same_value and "transcritical" in self._kinds_at(end)

    def _regular_point(self, point: CyclePoint) -> PatchBranchPoint:
        return PatchBranchPoint(point.position, point.linearization.stable)

    # Bifurcations.

    def _bifurcation(self, change: Change) -> PatchBranchPoint:
        """Record a change, and return it as a point of its branch."""
        position = self.curve.with_exact_zeros(change.point.position)
        point = PatchBranchPoint(position, None, self._classify_and_seed(change, position))
        if point.bifurcation not in self._kinds_at(position):
            self.bifurcations.append(point)
        return point

    def _classify_and_seed(self, change: Change, position: Array) -> str:
        """Name the bifurcation at a change, and seed the branches that start there."""
        if change.kind is None:
            return "border_collision"
        if change.kind is CrossingKind.COMPLEX_PAIR:
            return "hopf" if self.curve.map.is_flow else "neimark_sacker"
        if change.kind is CrossingKind.MINUS_ONE:
            if 2 * self.curve.period(position) <= self._max_period:
                # Gone through twice, the cycle has a pitchfork here, onto the doubled period.
                self._switch_branch(self._twice(position), self._twice(change.point.tangent))
            return "flip"
        if change.turns_back:
            return "fold"
        return self._switch_branch(position, change.point.tangent)

    def _end_point(self, walk: Walk) -> PatchBranchPoint:
        """The last point of a walk as a bifurcation, which is recorded if it is a new one."""
        last = walk.last
        if walk.is_vertical and self._has_line_of_equilibria(last.position):
            return PatchBranchPoint(last.position, None)  # This is that line of equilibria.
        if walk.end is WalkEnd.INFINITY:
            speeds = self.curve.coordinates.entries(last.tangent)
            divergence = np.sign(speeds) * (abs(speeds) > _DIVERGING * abs(speeds).max())
            self.bifurcations.append(PatchBranchPoint(last.position, None, "infinity", divergence))
            return self.bifurcations[-1]

        for known in self.bifurcations:
            if self._is_at(known.position, last.position, _END_TOLERANCE):
                return PatchBranchPoint(last.position, None, known.bifurcation)
        point = PatchBranchPoint(last.position, None, "border_collision")
        face = self._face_reached(last)
        if face is not None:
            point = PatchBranchPoint(face, None, self._switch_branch(face, last.tangent))
        self.bifurcations.append(point)
        return point

    def _face_reached(self, end: CyclePoint) -> Array | None:
        """The end of a branch with exact zeros, if a population dies out there and stays out.

        The branch then meets another one, without that population.
        """
        entries = self.curve.coordinates.entries(end.position)
        is_vanishing = abs(entries).max(axis=1) < _END_TOLERANCE * self.curve.resolution
        position = np.append(np.where(is_vanishing[:, None], 0.0, entries), end.position[-1])
        if len(self.curve.on_face_of(position).absent) > len(curve_of(end).absent):
            return position
        return None

    def _switch_branch(self, position: Array, tangent: Array) -> str:
        switch = switch_branch(self.curve, position, tangent)
        # These go first, so that their branches start at the bifurcation.
        self._seeds.extendleft(switch.seeds)
        if self._has_line_of_equilibria(position) or self._is_at_a_closed_limit(position):
            return "degenerate"
        return switch.kind or "transcritical"

    def _is_at_a_closed_limit(self, position: Array) -> bool:
        """Whether it is on a limit of the range at which the model conserves a further total.

        A mortality of 0 is such a limit. Each value of that total then has its own equilibrium.
        """
        limit = round(position[-1])
        if abs(position[-1] - limit) > self.curve.shortest_step:
            return False
        model_map = self.curve.map_at(np.append(position[:-1], limit))
        return len(conserved_totals(model_map)) > len(self.curve.totals.at(model_map))

    def _has_line_of_equilibria(self, position: Array) -> bool:
        """Whether one is known at the value of this position."""
        return any(
            known.bifurcation == "degenerate"
            and abs(known.position[-1] - position[-1]) < self.curve.resolution
            for known in self.bifurcations
        )

    def _kinds_at(self, position: Array) -> list[str]:
        """The kinds of the bifurcations that are already known for this orbit."""
        return [
            known.bifurcation
            for known in self.bifurcations
            if len(known.position) == len(position) and self._is_at(known.position, position)
        ]

    def _is_at(self, first: Array, second: Array, resolutions: float = 1) -> bool:
        """Whether two orbits visit the same states at the same value. Their periods may differ."""
        tolerance = resolutions * self.curve.resolution
        if abs(first[-1] - second[-1]) > tolerance:
            return False
        entries = self.curve.coordinates.entries
        gaps = abs(entries(first)[:, :, None] - entries(second)[:, None, :]).max(axis=0)
        return bool(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < tolerance)

    # The same cycle in other forms.

    def _twice(self, vector: Array) -> Array:
        """A position or direction for the cycle gone through twice."""
        return np.append(np.tile(self.curve.coordinates.entries(vector), 2), vector[-1])

    def _rotations(self, position: Array) -> Array:
        """The positions of the same cycle begun at each of its visits, in rows."""
        entries = self.curve.coordinates.entries(position)
        rolled = (np.roll(entries, shift, axis=1) for shift in range(entries.shape[1]))
        return np.array([np.append(rotation, position[-1]) for rotation in rolled])

    def _seed_shorter_cycle(self, position: Array) -> None:
        """Seed the cycle of half the period that a cycle is about to shrink onto."""
        shorter = np.append(np.mean(halves(self.curve, position), axis=0), position[-1])
        self._seeds.append(BranchSeed(shorter, parameter_axis(len(shorter))))

    def _is_known(self, position: Array) -> bool:
        """Whether this cycle lies on a known branch, or is a shorter one gone through again."""
        rotations = self._rotations(position)
        if (abs(rotations[1:] - position).max(axis=1) < _SAME_VISIT).any():
            return True
        for curve, path in self.paths:
            if path.shape[1] != len(position):
                continue
            if any(passes_through(curve, path, rotation) for rotation in rotations):
                return True
        return False
