"""The leading eigenvalues of a landscape's Jacobian, and how far to trust them.

`numerics/eigenproblem.py` finds and checks them. This module gives it the model's products.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ecosim.basics.errors import Note, SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.conservation import ConservedTotals
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.arnoldi import Eigenpairs, PowerProduct
from ecosim.numerics.eigenproblem import Deflation, Eigenproblem
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.parts.rules.dispersal import Taxis

# A residual above this share of the eigenvalue touches its third digit, and deserves a note.
_NOTABLE_ERROR = 2e-3
# Up to this many conserved totals, their eigenvalues are found with the others and then left out.
# More would make that search slow, but each of many totals is local, so their deflation is sparse.
_FEW_TOTALS = 10
# Analyses put densities of about 1e-60 in the place of 0. No unit makes a real one as low as this.
_RARE = 1e-40
# A vector that spans more than a float can is carried through the steps in bands of this width in
# its natural logarithm. That is 130 decades, which leaves as many for the steps themselves.
_BAND_WIDTH = 300.0

_ILL_CONDITIONED = Note(
    "The leading eigenvalue is not reliable, because rounding errors change it greatly. This "
    "happens where movement is mostly one way, as down a long river. Run the model to see what it "
    "does.",
    "ill_conditioned_eigenvalue",
)


class LandscapeJacobian:
    """The derivative of one whole period from a state, among the entries marked `active`.

    The state and the mask are `[row, patch]`, and so is each eigenvector, which has length 1.
    The search measures each entry in `units`, so that populations of very different sizes count
    alike. With `totals`, only the disturbances that keep them count.
    """

    def __init__(
        self,
        model_map: ModelMap,
        state: Array,
        active: Array,
        units: Array | float = 1.0,
        totals: ConservedTotals | None = None,
    ) -> None:
        require_finite_slope(model_map, state, active)
        self.linear_model = model_map.linearized(state)
        self._active = active
        self._units = np.broadcast_to(units, state.shape)[active]

        jvp = self.linear_model.jvp
        vjp = self.linear_model.vjp
        product = self._product(jvp, self._units)
        transposed = self._product(vjp, 1 / self._units)
        deflation = None
        if totals:
            total_count = count_totals_among(totals, active)
            if total_count <= _FEW_TOTALS:
                deflation = Deflation(product, total_count)
            product = self._product(jvp, self._units, totals.component)
            transposed = self._product(vjp, 1 / self._units, totals.component_transposed)
        self._problem = Eigenproblem(
            product,
            transposed,
            len(self._units),
            is_nonnegative=not totals and _is_rare(model_map, state, active),
            groups=None if may_drift(model_map) else _row_labels(active),
            deflation=deflation,
        )

    def right_eigenpairs(self, count: int = 1) -> Eigenpairs:
        """The leading eigenvalues, with the shapes of the disturbances that grow by them."""
        return self._on_landscape(self._problem.right(count), self._units)

    def left_eigenpairs(self) -> Eigenpairs:
        """The leading eigenvalue, with how much each entry adds to its disturbance."""
        return self._on_landscape(self._problem.left(), 1 / self._units)

    def contributions(self, right: Eigenpairs, left: Eigenpairs) -> Array:
        """`[row, patch]`: the shares of the products of the leading right and left vectors.

        They are the mean over the steps of the period, and NaN if the leading eigenvalue is 0.
        """
        active = self._active
        if right.values[0] == 0:
            return np.full(active.shape, np.nan)
        log_right, log_left = self._problem.leading_log_moduli(
            replace(right, vectors=right.vectors[:1, active] / self._units),
            replace(left, vectors=left.vectors[:1, active] * self._units),
        )
        log_units = np.log(self._units)
        numbers = self._log_history(self.linear_model.tangents, log_right + log_units)
        values = self._log_history(self.linear_model.cotangents, log_left - log_units)
        log_products = np.where(active.any(axis=1, keepdims=True), (numbers + values)[1:], -np.inf)
        with np.errstate(invalid="ignore"):
            products = np.exp(log_products - log_products.max()).sum(axis=0)
        return np.asarray(products / products.sum())

    def doubt(self, right: Eigenpairs, left: Eigenpairs | None = None) -> Note | None:
        """What a user should know before trusting the leading eigenvalue, if anything."""
        if left is not None:
            gap = abs(abs(left.values[0]) - abs(right.values[0]))
            if not left.is_reliable:
                return _ILL_CONDITIONED
            right = replace(right, error=max(right.error, gap))
        return doubt_about(right)

    def _product(
        self,
        derivative: Callable[..., Array],
        units: Array,
        neutral_part: Callable[[Array], Array] | None = None,
    ) -> PowerProduct:
        """`jvp` or `vjp` among the active entries, less the part that changes conserved totals."""
        active = self._active
        disturbance = np.zeros(active.shape)

        def product(vector: Array, power: int) -> Array:
            disturbance[active] = vector * units
            image = derivative(disturbance, repeats=power)
            if neutral_part:
                image = image - neutral_part(image)
            return image[active] / units

        return product

    def _on_landscape(self, pairs: Eigenpairs, units: Array) -> Eigenpairs:
        """The pairs with vectors `[row, patch]`. The largest entry of each is positive."""
        vectors = np.zeros((len(pairs.values), *self._active.shape), pairs.vectors.dtype)
        for index, scaled_vector in enumerate(pairs.vectors):
            vector = scaled_vector * units
            vector = vector / vector[abs(vector).argmax()]
            vectors[index, self._active] = vector / np.linalg.norm(vector)
        return replace(pairs, vectors=vectors)

    def _log_history(self, history_of: Callable[[Array], Array], logs: Array) -> Array:
        """`[step, row, patch]`: the logarithms of the history of the vector exp(`logs[entry]`)."""
        bands = np.ceil((logs - logs.max()) / _BAND_WIDTH)
        total = np.array(-np.inf)
        for band in np.unique(bands[np.isfinite(bands)]):
            top = logs.max() + band * _BAND_WIDTH
            part = np.zeros(self._active.shape)
            part[self._active] = np.exp(np.where(bands == band, logs - top, -np.inf))
            with np.errstate(divide="ignore"):
                total = np.logaddexp(total, np.log(abs(history_of(part))) + top)
        return total


def doubt_about(pairs: Eigenpairs) -> Note | None:
    """A note if the leading eigenvalue has failed its check, or has a notable error."""
    if not pairs.is_reliable:
        return _ILL_CONDITIONED
    if pairs.error > _NOTABLE_ERROR * max(abs(pairs.values[0]), 1):
        return Note(
            "The search for eigenvalues did not converge fully. The leading one may be off by "
            f"{pairs.error:.1g}.",
            "eigenvalue_not_converged",
        )
    return None


def require_finite_slope(model_map: ModelMap, state: Array, active: Array) -> None:
    if not model_map.has_finite_slope(state, active):
        raise SimulationError(
            "The model has no finite derivative at this state, so it has no eigenvalues there. "
            "With Gompertz growth, for example, the growth factor of a rare population is infinite."
        )


def count_totals_among(totals: ConservedTotals, active: Array) -> int:
    """The number of totals in which any of the `active[row, patch]` entries counts."""
    return int(np.count_nonzero(abs(totals.weights) @ active.ravel()))


def _is_rare(model_map: ModelMap, state: Array, active: Array) -> bool:
    """Whether all active densities are all but 0. They cannot fall, so no slope is negative."""
    is_signed = model_map.signed[active.any(axis=1)]
    return bool(state[active].max() <= _RARE and not is_signed.any())


def may_drift(model_map: ModelMap) -> bool:
    """Whether movement may go mostly one way. A lattice's kernels are symmetric."""
    spec = model_map.spec
    has_taxis = any(isinstance(rule, Taxis) for rule in spec.rules)
    return has_taxis or not isinstance(spec.landscape, Lattice)


def _row_labels(active: Array) -> Array:
    """`[entry]`: the row of each active entry, counted among the rows that have any."""
    counts = active.sum(axis=1)
    return np.repeat(np.arange(np.count_nonzero(counts)), counts[counts > 0])
