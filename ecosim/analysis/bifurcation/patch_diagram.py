"""The bifurcation diagram of one patch: where its branches are sought, and their tables.

The branches start from the equilibria that Newton's method finds at a few values. Plain runs at
many values then check that no attracting branch is missing.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecosim.analysis.bifurcation.coordinates import ParameterRange, ScaledCoordinates
from ecosim.analysis.bifurcation.held_totals import HeldTotals
from ecosim.analysis.bifurcation.normal_forms import normal_form
from ecosim.analysis.bifurcation.patch_branches import MOST_BRANCHES, BranchExplorer
from ecosim.analysis.bifurcation.patch_curve import CycleCurve, MultiplierSource, curve_of
from ecosim.analysis.bifurcation.patch_seeds import (
    SettledRuns,
    abundant_runs,
    on_known_branches,
    scales_of,
    seed_equilibria,
    settled_runs,
)
from ecosim.analysis.bifurcation.patch_walk import WalkEnd
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.common.tables import state_table
from ecosim.analysis.equilibrium.patch_equations import from_lowest_point
from ecosim.analysis.equilibrium.rounded_rules import warn_of_rounding
from ecosim.analysis.equilibrium.verification import describe_steps_at
from ecosim.basics.errors import check_count, warn
from ecosim.basics.values import as_interval
from ecosim.dynamics.fixed_point_check import return_tolerance

# A warning lists this many values at most, to fit a line.
_MOST_LISTED = 5


class PatchDiagram:
    """All branches of one patch that can be found, from a user's arguments."""

    def __init__(
        self, patch: OnePatch, parameter: str, limits: tuple[float, float], max_period: int
    ) -> None:
        address = patch.address(parameter)
        allowed = patch.map.spec.addresses.entries[address].field.allowed
        low, high = as_interval(f'The range of "{address}"', limits, allowed)
        max_period = check_count("max_period", max_period, 1)
        warn_of_rounding(patch)

        parameter_range = ParameterRange(address, low, high)
        equilibria = seed_equilibria(patch, parameter_range)
        self._runs = settled_runs(patch, parameter_range, max_period, patch.state)
        cycles = [self._runs.orbit(run) for run in self._runs.middles(self._runs.periods > 1)]

        self._patch = patch
        self._coordinates = ScaledCoordinates(parameter_range, scales_of(patch, equilibria, cycles))
        totals = HeldTotals(lambda value: patch.map.with_values({address: value}), parameter_range)
        self._curve = CycleCurve(patch, self._coordinates, totals)
        self._explorer = BranchExplorer(self._curve, max_period)
        for seed in equilibria + cycles:
            self._explorer.explore(self._coordinates.position(seed.states, seed.value))
        self._explore_where_runs_settle(self._runs)
        # Another start would have other conserved totals.
        for runs in [] if totals else abundant_runs(patch, parameter_range):
            self._explore_where_runs_settle(runs)
        self._explorer.close_ends()
        self._gaps = self._incompleteness()
        for gap in self._gaps:
            warn(gap, code="incomplete_branches")

    def bifurcations(self) -> pd.DataFrame:
        rows = []
        for point in self._explorer.bifurcations:
            cycle = self._coordinates.states(point.position)
            if point.divergence is not None:
                cycle = np.where(point.divergence, np.copysign(np.inf, point.divergence), cycle)
            cycle = from_lowest_point(cycle)
            model_map = self._curve.map_at(point.position)
            deflation = self._curve.deflation(model_map) if self._curve.totals else 0.0
            form = normal_form(model_map, point.bifurcation, cycle, deflation)
            facts = {
                "value": self._coordinates.value(point.position),
                "kind": point.bifurcation,
                "period": cycle.shape[1],
                "supercritical": form.supercritical,
                "coefficient": form.coefficient,
            }
            rows.append((cycle[:, 0], facts))
        table = state_table(
            self._patch,
            rows,
            before=("value", "kind", "period"),
            after=("supercritical", "coefficient"),
        )
        table = table.astype({"supercritical": "boolean", "coefficient": float})
        table = table.sort_values(["value", "period"], ignore_index=True)
        table.attrs["verification"] = self._verification()
        return table

    def branches(self) -> pd.DataFrame:
        rows = []
        for number, branch in enumerate(self._explorer.branches):
            for point in branch:
                cycle = self._coordinates.states(point.position)
                facts = {
                    "branch": number,
                    "period": cycle.shape[1],
                    "value": self._coordinates.value(point.position),
                    "stable": point.stable,
                    "bifurcation": point.bifurcation,
                }
                rows += [(state, {**facts, "visit": visit}) for visit, state in enumerate(cycle.T)]
        table = state_table(
            self._patch,
            rows,
            before=("branch", "period", "visit", "value"),
            after=("stable", "bifurcation"),
        )
        table.attrs["verification"] = self._verification()
        return table

    def _explore_where_runs_settle(self, runs: SettledRuns) -> None:
        """Follow the branches on which runs have settled, if the seeds have not led to them."""
        explorer = self._explorer
        is_left = runs.periods > 0
        compared = 0
        while True:
            new_paths = [path for _, path in explorer.paths[compared:]]
            compared = len(explorer.paths)
            is_left &= ~on_known_branches(runs, self._coordinates, new_paths)
            for run in runs.middles(is_left):
                seed = runs.orbit(run)
                explorer.explore(self._coordinates.position(seed.states, seed.value))
                is_left[run] = False
            if len(explorer.paths) == compared:
                return

    def _incompleteness(self) -> list[str]:
        """What a user must know about branches that could not be followed or judged."""
        gaps = []
        if self._explorer.is_full:
            gaps.append(
                f"Only {MOST_BRANCHES} branches were followed, so some may be missing. Use "
                "narrower limits or a smaller max_period."
            )
        lost = [walk.last for walk in self._explorer.walks if walk.end is WalkEnd.LOST]
        values = dict.fromkeys(f"{self._coordinates.value(end.position):.6g}" for end in lost)
        if values:
            gaps.append(
                f"A branch could not be followed beyond {', '.join(list(values)[:_MOST_LISTED])}, "
                "so bifurcations on it may be missing. Use narrower limits or a smaller max_period."
            )
        for walk in self._explorer.walks:
            if curve_of(walk.start).source is not MultiplierSource.VERDICT:
                continue
            on_kink = [
                self._coordinates.value(point.position)
                for point in walk.points
                if point.linearization.verdict.kind == "nonsmooth"
            ]
            if len(on_kink) > 1:
                gaps.append(
                    f"From {min(on_kink):.6g} to {max(on_kink):.6g} a branch lies on a kink or a "
                    "jump of a rule, where no eigenvalue decides its stability. Bifurcations on it "
                    "may be missing or misplaced. See the column stable of branches."
                )
        return gaps

    def _verification(self) -> str:
        if not self._explorer.branches:
            return "Neither Newton's method nor runs of the model found an equilibrium or cycle."
        sentences = [
            "Followed by continuation.",
            "Plain steps of the model return the points between the bifurcations to "
            f"{return_tolerance(self._patch.map):.0e}, and confirm the stability once between each "
            "two.",
            f"Runs at {len(self._runs.values)} values were searched for further branches. One "
            "that is joined to no other, and that no run reaches, may be missing.",
        ]
        if self._explorer.detached_cycles:
            sentences.append(
                f"{self._explorer.detached_cycles} cycles that only those runs found end at a jump "
                "or an edge, and these ends are not listed as bifurcations."
            )
        if not self._gaps:
            end = "other end" if self._explorer.detached_cycles else "end"
            sentences.append(f"Each {end} of a branch and each change of stability is listed.")
        orbits = [
            (self._coordinates.states(point.position), self._curve.map_at(point.position).changes)
            for branch in self._explorer.branches
            for point in branch
            if point.bifurcation or point is branch[0] or point is branch[-1]
        ]
        sentences += describe_steps_at(self._patch, orbits)
        return " ".join(sentences) + self._curve.totals.describe()
