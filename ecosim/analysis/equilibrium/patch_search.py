"""Finding every equilibrium of one patch, and each only once, by multistart Newton iteration.

Where the model conserves totals, the search keeps to those of the present state. Whatever it finds
is listed only if a plain step returns it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.continua import Equilibrium, merge_connected, singular_directions
from ecosim.analysis.equilibrium.patch_equations import (
    EquilibriumEquations,
    distinct_states,
    same_state,
)
from ecosim.analysis.equilibrium.patch_starts import (
    MOST_FACES,
    OrbitEnd,
    OrbitStarts,
    scattered_starts,
    starts_between,
    starts_on_axis,
    without_traces,
)
from ecosim.analysis.equilibrium.rounding_roots import is_made_by_rounding
from ecosim.analysis.equilibrium.sliding import threshold_of_rest
from ecosim.basics.errors import warn
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.fixed_point_check import is_returned, return_tolerance
from ecosim.dynamics.flows import solves_rate_equations

# The efforts of the rounds that check the first. Most models need only the first of them.
_FURTHER_ROUNDS = (0.3, 1, 1)
# Where a density should be 0, rounding leaves a trace under this share of the typical one.
_TRACE = 1e-9
# At a multiple root the residual is flat, and traces up to about the cube root of the rounding
# error pass for roots.
_TRACE_AT_A_MULTIPLE_ROOT = 1e-5
# This many times beyond the highest density at which the model does anything new, a flat residual
# is taken for rounding: there x + 1 is x.
_BEYOND_ALL_SCALES = 1e4
# The effort of the test whether totals are conserved at all densities, and of the search without
# them if they are not.
_EFFORT_BEYOND_TOTALS = 0.3
# A run is at an equilibrium if it is within this share of it. That is ten times the range in which
# it counts as resting.
_AT_REST = 0.01


def find_equilibria(patch: OnePatch) -> list[Equilibrium]:
    """The equilibria that one round of starts finds, those with the fewest populations first."""
    return next(find_equilibria_of_each([patch], effort=1))


def find_equilibria_of_each(
    patches: Iterable[OnePatch], effort: float
) -> Iterator[list[Equilibrium]]:
    """Do what `find_equilibria` does, for one model at several values of the same parameters.

    `effort` is the share of the usual number of starts that each search gets.
    """
    orbit_starts = None
    has_warned = False
    for patch in patches:
        orbit_starts = orbit_starts or OrbitStarts(patch, effort)
        search = _Search(patch, patch.totals, orbit_starts(patch))
        equilibria = _listed(search, search.first_round(effort), effort)
        has_warned = has_warned or patch.failed_trials.warn()
        yield equilibria


def find_all_equilibria(patch: OnePatch) -> list[Equilibrium]:
    """The equilibria from ever new rounds of starts, until a round brings nothing new.

    It warns if others may be missing.
    """
    orbit_starts = OrbitStarts(patch, 1)
    search = _Search(patch, patch.totals, orbit_starts(patch))
    roots = search.first_round(1)
    if search.orbit_end.resting is None and _has_singular_root(search, roots):
        # On a continuum, only the run itself can tell where it ends.
        search = _Search(patch, patch.totals, orbit_starts.further(patch) or search.orbit_end)
    count = len(patch.names)
    has_all_faces = 2**count <= MOST_FACES
    roots, is_exhausted = _further_rounds(search, roots) if has_all_faces else (roots, True)
    equilibria = _listed(search, roots, 1)

    patch.failed_trials.warn()
    if not is_exhausted:
        _warn_incomplete("each new round of the search still found more")
    elif not has_all_faces and any(_is_on_a_face(point.state) for point in equilibria):
        _warn_incomplete(f"{count} populations can be present in too many combinations to try all")
    elif threshold := threshold_of_rest(patch, search.orbit_end.late):
        name, density = threshold
        _warn_incomplete(
            f'the rate of "{name}" jumps from rising to falling at {name} = {density:.5g}. The '
            "model can rest on that threshold, though the rate is not 0 there. A steep but smooth "
            "switch would make it an equilibrium"
        )
    elif (unlisted := _unlisted_rest(search, equilibria)) is not None:
        densities = ", ".join(map("{} = {:.5g}".format, patch.names, unlisted))
        _warn_incomplete(
            f"a run stays near {densities}, but no state there returns exactly. A rule may jump "
            "there, or call a solver that needs a smaller tolerance"
        )
    return equilibria


def _further_rounds(search: _Search, roots: Array) -> tuple[Array, bool]:
    """Add the roots of new starts. Return all, and whether some round brought nothing new."""
    patch = search.patch
    for seed, effort in enumerate(_FURTHER_ROUNDS, start=1):
        more = search.roots_from(scattered_starts(patch, effort, seed))
        # On a continuum every start finds a new point.
        distinct = distinct_states(more)
        isolated = distinct[:, singular_directions(search.equations, distinct) == 0]
        typical = search.equations.typical
        new = (root for root in isolated.T if not same_state(roots, root, typical).any())
        if not any(search.is_confirmed(root[patch.owners]) for root in new):
            return roots, True
        roots = np.hstack([roots, more])
    return roots, False


def _is_on_a_face(state: Array) -> bool:
    return bool(state.any() and not state.all())


def _unlisted_rest(search: _Search, equilibria: list[Equilibrium]) -> Array | None:
    """The densities at which a run stays, unless they are those of an equilibrium, or all 0."""
    resting = search.orbit_end.resting
    if resting is None or search.orbit_end.is_on_its_way:
        return None
    traces = _TRACE_AT_A_MULTIPLE_ROOT * search.equations.typical
    tolerances = np.maximum(_AT_REST * abs(resting), traces)
    # A rule that divides by the densities has no equilibrium at 0, though a run may die out.
    known = [np.zeros(len(resting)), *(point.state[: len(resting)] for point in equilibria)]
    return None if (abs(resting - known) <= tolerances).all(axis=1).any() else resting


def _warn_incomplete(reason: str) -> None:
    warn(f"The list of equilibria may be incomplete: {reason}.", code="incomplete_equilibria")


def _has_singular_root(search: _Search, roots: Array) -> bool:
    return bool(singular_directions(search.equations, distinct_states(roots)).any())


def _listed(search: _Search, roots: Array, effort: float) -> list[Equilibrium]:
    """The equilibria among the roots, and any where the totals do not hold, sorted."""
    patch = search.patch
    equilibria = search.equilibria_among(roots)
    if search.totals:
        # A total may hold on a plateau only, such as below a threshold of growth.
        effort *= _EFFORT_BEYOND_TOTALS
        anywhere = scattered_starts(patch, effort, seed=0)[patch.owners]
        if not search.totals.are_conserved_at(anywhere.T[:, :, None]):
            free = _Search(patch, None, search.orbit_end)
            points = free.equilibria_among(free.first_round(effort))
            equilibria += [
                point
                for point in points
                if point.dimension == 0
                and search.totals.drift(point.state) > return_tolerance(patch.map)
            ]
    return sorted(equilibria, key=_table_order)


class _Search:
    """The search at one set of parameter values, among the states that have these totals."""

    def __init__(
        self, patch: OnePatch, totals: ConservedTotals | None, orbit_end: OrbitEnd
    ) -> None:
        self.patch = patch
        self.totals = totals
        self.orbit_end = orbit_end
        self.equations = EquilibriumEquations(patch, totals)

    def first_round(self, effort: float) -> Array:
        """The roots `[population, point]` from starts of every kind, with repeats."""
        patch = self.patch
        count = len(patch.names)
        starts = [
            scattered_starts(patch, effort, seed=0),
            patch.state[:count, None],
            np.zeros((count, 1)),
            *(starts_on_axis(patch, row, effort) for row in range(count)),
            self.orbit_end.starts,
        ]
        roots = self.roots_from(np.hstack(starts))
        typical = self.equations.typical
        between = starts_between(distinct_states(roots, typical), typical)
        return np.hstack([roots, self.roots_from(between)]) if between.size else roots

    def roots_from(self, starts: Array) -> Array:
        """The feasible roots that Newton's method reaches from these starts, with repeats."""
        equations = self.equations
        starts = equations.with_held_totals(starts)
        ends = np.hstack([equations.solve_per_capita(starts), equations.solve(starts)])
        candidates = np.hstack([without_traces(ends, equations.typical, _TRACE), ends])
        candidates = equations.with_held_totals(candidates)
        return candidates[:, equations.is_equilibrium(candidates)]

    def equilibria_among(self, roots: Array) -> list[Equilibrium]:
        """Each equilibrium among the roots once, with its lags."""
        equations = self.equations
        count = len(self.patch.names)
        resting = self._resting_root()
        roots = distinct_states(
            _best_first(equations, np.hstack([roots, resting])), equations.typical
        )
        is_singular = singular_directions(equations, roots) > 0
        equilibria = [Equilibrium(root) for root in roots[:, ~is_singular].T]

        highest = self.patch.scales.highest[:count, None]
        is_sensible = (abs(roots) < _BEYOND_ALL_SCALES * highest).all(axis=0)
        if resting.size:
            is_sensible |= same_state(roots, resting[:, 0])
        singular = _without_blur_at_zero(equations, roots[:, is_singular & is_sensible])
        # A continuum is shown by the point at which the model settles, if it does.
        target = resting[:, 0] if resting.size else self.patch.state[:count]
        equilibria += merge_connected(equations, singular, target)

        held = len(self.totals) if self.totals else 0
        # Adding 0 turns -0.0 into 0.0.
        equilibria = [
            Equilibrium(equations.whole_state(point.state) + 0.0, point.dimension + held, held)
            for point in equilibria
        ]
        return [point for point in equilibria if self.is_confirmed(point.state)]

    def is_confirmed(self, state: Array) -> bool:
        """Whether a plain step returns a root that has the start's totals.

        That must not be the work of rounding, or of the method that steps a delay equation.
        """
        model_map = self.patch.map
        if self.totals and self.totals.drift(state) > return_tolerance(model_map):
            return False
        if not is_returned(model_map, state) or is_made_by_rounding(self.patch, state):
            return False
        if self.patch.discretized:
            return True
        return bool(solves_rate_equations(model_map.snapshot, state[:, None], model_map.changes)[0])

    def _resting_root(self) -> Array:
        """The equilibrium at which the model settles, in one column, or else no column."""
        equations = self.equations
        resting = self.orbit_end.resting
        if resting is None:
            return np.empty((len(self.patch.names), 0))
        # Polishing comes last, because on a continuum it would move along it.
        cleared = without_traces(resting[:, None], equations.typical, _TRACE)
        candidates = equations.with_held_totals(np.column_stack([cleared, resting]))
        if not equations.is_equilibrium(candidates).any():
            candidates = without_traces(equations.project(candidates), equations.typical, _TRACE)
        return candidates[:, equations.is_equilibrium(candidates)][:, :1]


def _best_first(equations: EquilibriumEquations, roots: Array) -> Array:
    """The roots in rising order of the populations present, and then of their residuals."""
    sizes = np.where(roots != 0, abs(roots), 1)
    residuals = (abs(equations.residual(roots)) / sizes).max(axis=0)
    return roots[:, np.lexsort((residuals, np.count_nonzero(roots, axis=0)))]


def _without_blur_at_zero(equations: EquilibriumEquations, roots: Array) -> Array:
    """Set the small densities of singular roots to 0, where that leaves a root.

    Beside a continuum, such as the end of an epidemic, a mere trace moves the other populations too
    little to be seen. Anything else is cleared only if there are roots all the way to 0.
    """
    traceless = equations.with_held_totals(without_traces(roots, equations.typical, _TRACE))
    is_beside_others = traceless.any(axis=0) & equations.is_equilibrium(traceless)
    roots = np.where(is_beside_others, traceless, roots)
    cleared = without_traces(roots, equations.typical, _TRACE_AT_A_MULTIPLE_ROOT)
    cleared = equations.with_held_totals(cleared)
    is_blur = equations.is_equilibrium(cleared) & equations.is_equilibrium((cleared + roots) / 2)
    return np.where(is_blur, cleared, roots)


def _table_order(equilibrium: Equilibrium) -> tuple[float, ...]:
    """Sort by how many populations are present, then by which, and then by their densities."""
    state = equilibrium.state
    return (int(np.count_nonzero(state)), *(state == 0), *state)
