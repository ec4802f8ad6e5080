"""A lattice whose patches are all alike, which can therefore be rebuilt in any size."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from ecosim.analysis.invasion.invader import Invader
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.parts.movement.routes import Neighbors, Stencil


def is_homogeneous(snapshot: Snapshot) -> bool:
    """Return whether the model is on a lattice without a mask, with equal parameters all over."""
    spec = snapshot.spec
    habitat = spec.patch_index.positions()
    try:
        spec.rules_for_one_patch(spec.bound_rules, habitat, refuges=True)
    except ConfigurationError:
        return False
    return isinstance(spec.landscape, Lattice) and len(habitat) == spec.patch_index.size


def _movements_of(invader: Invader) -> list[BoundRule]:
    """Return the rules that move one of the invader's stages."""
    rules = invader.snapshot.spec.bound_rules
    return [rule for rule in rules if rule.transfer and invader.rows[rule.writes[0]]]


def stencils_of(invader: Invader) -> dict[str, Stencil]:
    """Return the shares of the moves by their offsets, for each rule that moves the invader so."""
    stencils = {}
    for rule in _movements_of(invader):
        route = rule.transfer.route if rule.transfer else None
        if isinstance(route, Neighbors | Stencil):
            stencils[rule.name] = route.stencil if isinstance(route, Neighbors) else route
    return stencils


class HomogeneousLattice:
    """Copies of a homogeneous model on tori, across which a straight front can move.

    A front along an axis needs only one row, since the ends of that row's columns are joined. A
    diagonal one needs a square. Either way, the first row crosses the front, and a cell of the
    front's profile is a column of that row.
    """

    def __init__(self, invader: Invader, lattice: Lattice, *, is_diagonal: bool) -> None:
        self.invader = invader
        self.is_diagonal = is_diagonal
        #: How far the front moves, at right angles to itself, when it gains a cell along a row.
        self.cell_distance = math.sqrt(0.5) if is_diagonal else 1.0
        #: The farthest that the invader can get in one step, in cells along an axis.
        self.reach = sum(rule.reach for rule in _movements_of(invader))
        self._lattice = lattice
        spec = invader.snapshot.spec
        self._rules = spec.rules_for_one_patch(
            spec.bound_rules, spec.patch_index.positions(), refuges=True
        )

    def torus(self, side: int, state: Array) -> Invader:
        """Return the invader on a torus of `side` columns, which repeats `state[row, patch]`.

        That is the state of a smaller torus whose side divides this one's, such as a single patch.
        """
        shape = self._shape(side)
        lattice = Lattice(shape, self._lattice.neighborhood, "periodic")
        snapshot = self.invader.snapshot
        # The populations' own starts may be maps of the original lattice.
        populations = snapshot.spec.populations_at(np.zeros(len(state)))
        with warnings.catch_warnings(action="ignore"):  # The original model has given them.
            spec = ModelSpec(populations, self._rules, lattice)
        tile_side = self.side_of(state)
        tile = state.reshape(-1, *self._shape(tile_side))
        tiled = np.tile(tile, (1, *self._shape(side // tile_side)))
        copy = replace(snapshot, spec=spec, state=tiled)
        return Invader(copy, self.invader.names, self.invader.caller)

    def side_of(self, state: Array) -> int:
        """Return the number of columns of the torus that has this state `[row, patch]`."""
        return math.isqrt(state.shape[1]) if self.is_diagonal else int(state.shape[1])

    def _shape(self, side: int) -> tuple[int, ...]:
        if len(self._lattice.shape) == 1:
            return (side,)
        return (side if self.is_diagonal else 1, side)


def profile_cells(torus: Invader) -> Array:
    """Return for each patch of a torus its cell of the front's profile.

    That is the cell of the lattice's first row which a straight front reaches at the same time.
    """
    side = torus.snapshot.spec.landscape.shape[-1]
    rows, columns = np.divmod(np.arange(torus.map.start.shape[1]), side)
    return np.asarray((rows + columns) % side)
