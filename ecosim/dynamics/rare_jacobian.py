"""The Perron pair of a landscape's Jacobian, where the rare populations have a given shape.

If their map is only homogeneous, the slopes in a patch depend on the ratios of the stages there.
The Perron vector gives better ratios, which is one iteration of `rare_growth.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ecosim.basics.values import Array
from ecosim.dynamics.rare_map import RareMap
from ecosim.dynamics.tangent_linear import TangentLinearModel
from ecosim.numerics.arnoldi import PowerProduct
from ecosim.numerics.eigenproblem import Eigenproblem

#: A stage or a patch that a shape lacks keeps this share. It then adds nothing to the others, and
#: still has its own slopes.
TRACE = 1e-20
# Under this share of the largest, an entry from an iterative search may be rounding alone.
_RESOLVED = 1e-10
# To see whether slopes depend on the densities of nearby patches, those are scattered over this
# range. It is about what a strong drift makes between neighbors.
_SCATTER = (1, 3)


class RareJacobian:
    """The Jacobian of one period among the rare entries of a landscape, at `shape[row, patch]`."""

    def __init__(self, rare: RareMap, shape: Array) -> None:
        self._rare = rare
        self._shape = shape
        self._linear_model = self._linearized(shape)
        self._problem = Eigenproblem(
            self._among_active(self._linear_model.jvp),
            self._among_active(self._linear_model.vjp),
            int(rare.active.sum()),
            is_nonnegative=True,
        )
        self.pairs = self._problem.right()
        # In a nonnegative matrix, all vectors of the largest modulus have the same moduli.
        moduli = abs(self.pairs.vectors[0])
        #: `[row, patch]`: the Perron vector, which sums to 1.
        self.vector = self._on_landscape(moduli / moduli.sum(), 0.0)

    def next_shape(self) -> Array:
        """Return the Perron vector, with at least a trace of each entry.

        Where the vector is mere rounding, the old ratios stay. So do those of a species that it
        lacks.
        """
        sizes = self._sizes
        old_ratios = _by_largest_in_patch(self._shape)
        is_known = sizes > (_RESOLVED if self.pairs.bounds is None else 0)
        ratios = np.where(is_known, _by_largest_in_patch(self.vector), old_ratios)
        # Down a long river the vector spans more than a float can, but its logarithms do not.
        if self.pairs.bounds is not None:
            logs = self._log_vectors[0]
            is_complete = (np.isfinite(logs) == self._rare.active).all(axis=0)
            is_taken = is_complete & self._rare.map.habitat & (sizes < TRACE)
            ratios = np.where(is_taken, np.exp(logs - logs.max(axis=0)), ratios)

        is_lost = ratios < _RESOLVED
        traces = TRACE * np.maximum(_by_largest_in_patch(old_ratios * is_lost), TRACE)
        shape = np.where(is_lost, traces, ratios) * np.maximum(sizes, TRACE)
        return np.asarray(shape * self._rare.active)

    @cached_property
    def faint_share(self) -> float:
        """The share of the eigenvalue that is due to patches where the vector is only a trace.

        It is next to 0 without a drift. With one, the few individuals upstream count for much.
        """
        log_products = np.add(*self._log_vectors)
        products = np.exp(log_products - log_products.max()).sum(axis=0)
        return float(np.nan_to_num(products[self._sizes < TRACE].sum() / products.sum()))

    def dependence_on_neighbors(self) -> float:
        """Return the share by which slopes change with the densities of nearby patches.

        They do if the sexes move differently before they mate. A shape cannot show those densities
        where it is only a trace.
        """
        rare = self._rare
        scatter = np.random.default_rng(0).uniform(*_SCATTER, rare.active.shape[1])
        image = self._linear_model.jvp(rare.probe)[rare.active]
        scattered = self._linearized(self._shape * scatter).jvp(rare.probe)[rare.active]
        return float(abs(scattered - image).sum() / abs(image).sum())

    @cached_property
    def _sizes(self) -> Array:
        """`[patch]`: the vector's largest entry there, as a share of the largest of all."""
        return np.asarray(self.vector.max(axis=0) / self.vector.max())

    @cached_property
    def _log_vectors(self) -> tuple[Array, Array]:
        """The logarithms of the right and left vectors. Without a drift, the right one is both."""
        right, left = self._problem.leading_log_moduli(self.pairs, self.pairs)
        return self._on_landscape(right, -np.inf), self._on_landscape(left, -np.inf)

    def _linearized(self, shape: Array) -> TangentLinearModel:
        rare = self._rare
        frames = rare.map.trajectory(rare.state(shape), rare.periods * rare.map.period)
        return rare.map.along(frames[:-1])

    def _among_active(self, derivative: Callable[..., Array]) -> PowerProduct:
        def product(vector: Array, power: int) -> Array:
            image = derivative(self._on_landscape(vector, 0.0), repeats=power)
            return np.asarray(image[self._rare.active])

        return product

    def _on_landscape(self, entries: Array, elsewhere: float) -> Array:
        array = np.full(self._rare.active.shape, elsewhere)
        array[self._rare.active] = entries
        return array


def _by_largest_in_patch(shape: Array) -> Array:
    largest = shape.max(axis=0)
    return np.asarray(shape / np.where(largest > 0, largest, 1))
