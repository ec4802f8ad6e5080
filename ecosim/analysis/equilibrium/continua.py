"""Telling isolated equilibria from multiple roots and from lines or surfaces of equilibria.

Where the Jacobian is singular, Newton's method ends at a slightly different point from each start.
Those points are one blurred multiple root, or they lie on a continuum. Either way they are one
row of a table.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.analysis.equilibrium.patch_equations import (
    EquilibriumEquations,
    PatchEquations,
    same_state,
)
from ecosim.basics.values import Array
from ecosim.numerics.eigenvalues import finite_slopes

# An eigenvalue under this may belong to a multiple root, which is blurred by up to the cube root of
# the rounding error.
_NEARLY_SINGULAR = 1e-4
# Along a continuum an eigenvalue is 0 but for the error of the derivatives, and so under this.
_SINGULAR = 1e-7
# The rates of a flow are compared with those at this distance from the root, as a share of its
# size. That is far outside the blur of a multiple root, and still a similar density.
_NEARBY = 0.1

# To test whether two roots are connected, the straight line between them is cut into this many
# links and projected on the roots. More links would find narrower gaps, at the price of more
# points.
_LINKS = 12
# A link longer than this share of the whole line is a gap. Between two separate roots one link
# spans all of it, while a curved continuum stretches a link only a few times.
_LONGEST_LINK = 0.4
# A density under this share of the typical one is measured as if it had that size. Otherwise a
# trace beside 0 would count as a long way.
_SMALLEST_UNIT = 1e-3

# To test for a continuum, a root is pushed by this share of its size and projected back. That is
# far beyond the blur of a multiple root, and near enough for the projection to converge.
_PUSH = 0.05
# On a continuum it stays away by more than this share. A tenth of the push allows for a push that
# is mostly across the continuum, and is still far more than the blur.
_STAYS_AWAY = 0.005
# A shorter plateau is looked for at this share of the density. At a triple root, the slope there
# differs from 1 by far more than rounding.
_ALONG_A_PLATEAU = 1e-5


@dataclass(frozen=True)
class Equilibrium:
    """A state, and the dimension of the set of equilibria that it stands for: 0 for a point."""

    state: Array
    dimension: int = 0
    #: How many of those dimensions come from conserved totals, which have the start's values here.
    held_totals: int = 0

    @property
    def is_isolated(self) -> bool:
        """Whether no other equilibrium nearby has the same totals."""
        return self.dimension == self.held_totals


def singular_directions(
    equations: EquilibriumEquations, x: Array, tolerance: float = _NEARLY_SINGULAR
) -> Array:
    """For each point, the number of directions along which the residual barely changes."""
    sizes = _eigenvalue_sizes(equations, x)
    if equations.map.is_flow:
        # Rates have a unit of time, and at the root all of them may vanish.
        nearby = x + _NEARBY * np.maximum(abs(x), equations.typical[:, None])
        fastest = _eigenvalue_sizes(equations, nearby).max(axis=1, keepdims=True)
        return (sizes <= tolerance * fastest).sum(axis=1)
    return (sizes <= tolerance).sum(axis=1)


def _eigenvalue_sizes(equations: EquilibriumEquations, x: Array) -> Array:
    return abs(np.linalg.eigvals(finite_slopes(equations.jacobian(x))))


def merge_connected(
    equations: EquilibriumEquations, roots: Array, target: Array
) -> list[Equilibrium]:
    """One equilibrium for each connected set among `roots[population, point]`.

    The Jacobian must be nearly singular at each root, and the roots must be sorted best first: by
    the fewest populations, and then by the smallest residual. A multiple root is shown by its first
    point, or by the `target` if that is as good. A continuum is shown by its point nearest to that.
    """
    merged: list[Equilibrium] = []
    while roots.shape[1]:
        first = roots[:, 0]
        is_member = same_state(roots, first) | are_connected(equations, first, roots)
        holds_target = same_state(roots[:, is_member], target).any()
        if _lies_on_a_continuum(equations, first):
            shown = _representative(equations, roots[:, is_member], target)
            # Where continua cross or bend, several sets of roots can lead to the same point.
            if not any(same_state(point.state[:, None], shown.state)[0] for point in merged):
                merged.append(shown)
        elif holds_target and _is_flat(equations, target):
            # The model rests on a plateau that is too short to be seen from its other points.
            merged.append(Equilibrium(target, 1))
        elif holds_target and _is_no_worse(equations, target, first):
            merged.append(Equilibrium(target))
        else:
            merged.append(Equilibrium(first))
        roots = roots[:, ~is_member]
    return merged


def _representative(
    equations: EquilibriumEquations, members: Array, nearest_to: Array
) -> Equilibrium:
    """The point of a continuum that is nearest to this state, with the continuum's dimension."""
    target = nearest_to[:, None]
    candidates = np.hstack([members, equations.project(target)])
    is_member = are_connected(equations, members[:, 0], candidates)
    candidates = candidates[:, is_member & equations.is_equilibrium(candidates)]
    units = np.maximum(abs(target), equations.typical[:, None])
    distances = (abs(candidates - target) / units).sum(axis=0)
    dimension = int(np.median(singular_directions(equations, candidates, _SINGULAR)))
    return Equilibrium(candidates[:, np.argmin(distances)], max(dimension, 1))


def _is_no_worse(equations: EquilibriumEquations, root: Array, other: Array) -> bool:
    """Whether a root has the same populations as another, and no larger a residual."""
    residuals = abs(equations.residual(np.column_stack([root, other])))
    return np.array_equal(root == 0, other == 0) and bool(
        (residuals[:, 0] <= residuals[:, 1]).all()
    )


def _is_flat(equations: EquilibriumEquations, root: Array) -> bool:
    """Whether the Jacobian is exactly singular at a root just beside this one."""
    beside = root[:, None] * (1 + _ALONG_A_PLATEAU * np.array([-1, 1]))
    is_singular = _eigenvalue_sizes(equations, beside).min(axis=1) == 0
    return bool(root.any() and (is_singular & equations.is_equilibrium(beside)).any())


def are_connected(equations: PatchEquations, root: Array, others: Array) -> Array:
    """Whether a chain of roots without gaps leads from `root` to each of the others."""
    spans = others - root[:, None]
    # Both are [population, other, point of the chain].
    straight = root[:, None, None] + spans[:, :, None] * np.linspace(0, 1, _LINKS + 1)
    chains = equations.project(straight.reshape(len(root), -1)).reshape(straight.shape)
    on_roots = equations.is_root(chains.reshape(len(root), -1)).reshape(-1, _LINKS + 1).all(axis=1)

    sizes = np.maximum(abs(others), abs(root[:, None]))
    units = np.maximum(sizes, _SMALLEST_UNIT * equations.typical[:, None])
    links = np.linalg.norm(np.diff(chains) / units[:, :, None], axis=0)
    lengths = np.linalg.norm(spans / units, axis=0)
    return on_roots & (links.max(axis=1) <= _LONGEST_LINK * lengths)


def _lies_on_a_continuum(equations: EquilibriumEquations, root: Array) -> bool:
    """Whether equilibria go on for a noticeable distance from this one."""
    count = len(root)
    units = np.maximum(abs(root), equations.typical)[:, None]
    directions = np.hstack([np.eye(count), -np.eye(count), np.ones((count, 1))])
    nearby = equations.project(root[:, None] + _PUSH * units * directions)
    stays_away = abs((nearby - root[:, None]) / units).max(axis=0) > _STAYS_AWAY
    nearby = nearby[:, stays_away & equations.is_equilibrium(nearby)]
    return bool(nearby.size and are_connected(equations, root, nearby).any())
