"""The totals that a model conserves, and how numerical methods hold them at the start's values.

A total is a weighted sum w·x that no step changes, such as S + I in an epidemic. Its weights are a
linear relation among the changes F(x) - x, so plain steps from a few states reveal them. Totals
are looked for in each patch, on each island, and over the whole landscape. Within one total, all
patches count alike.

Each total gives the Jacobian J an eigenvalue of 1, and the equilibria form a continuum. Wielandt's
deflation removes both. Let the rows of W be the weights, and let U be directions with W U = I.
Then the fixed points of

    G(x) = F(x) - U W (x - start)

are those of F that have the totals of the start. The Jacobian J - U W has a 0 in the place of each
such 1, and the other eigenvalues of J.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import splu

from ecosim.basics.values import Array
from ecosim.dynamics.conservation_probes import Probes, far_states, near_probes, probe, probe_sizes
from ecosim.dynamics.islands import nested_partitions
from ecosim.dynamics.model_map import ModelMap
from ecosim.numerics.eigenvalues import finite_slopes
from ecosim.numerics.linear_relations import LinearRelations, linear_relations

# A total is conserved if a period changes it by less than this share of its terms. That allows for
# some thousand rounding errors. A leak this small takes a billion steps to reach the third digit.
_TOLERANCE = 1e-12
# Totals within single patches are first looked for in this many of them, so that a large landscape
# without any costs little.
_SCREENED_PATCHES = 256
# A population is rare if another is this many times as dense. Weights lose as many digits.
_RARE = 1e3
# Other parameter values keep the weights if this many probes say so. One could agree by chance.
_CONFIRMING_PROBES = 3
# The step of a finite difference of the weights, as a share of the parameter. It is about the cube
# root of their rounding error.
_DIFFERENCE_STEP = 1e-5

# One correction leaves a density at least this share of its value, so that it keeps its sign.
_LEAST_SHARE_LEFT = 0.01
# This many corrections cross 60 decades. Without that limit, one would do.
_MOST_CORRECTIONS = 30
# Totals are restored once they are off by no more than a few rounding errors.
_RESTORED = 1e-14
# Two totals may differ only in absent populations. Their equations are then the same, and this
# share is added to the diagonal to keep them solvable. It is a few rounding errors.
_REGULARIZATION = 1e-15
# An absent entry can follow from the others if no present one will do. It counts as this share of
# its total, which is above the rounding errors of the present ones.
_LEAST_PIVOT = 1e-8
# A description spells out at most this many totals, and this many terms of each, to fit a line.
_MOST_SHOWN = 4


@dataclass(frozen=True, eq=False)
class ConservedTotals:
    """The totals that a map conserves, with the values that they have in the state `start`.

    Methods take and give arrays in the shape of a state: `[row]`, `[row, patch]`, or for a model of
    one patch `[row, point]`. Without totals, this object is false and its methods do nothing.
    """

    map: ModelMap
    #: `[row, patch]`.
    start: Array
    #: W, as `[total, entry]`. The entries are those of the flattened state.
    weights: sparse.csr_array
    #: For each total, an entry of its own with the weight 1, by which it is known.
    pivots: Array
    #: The rows that were kept at 0 in the search.
    absent: Collection[int] = ()
    #: A few states `[probe, row, patch]` in which the totals were seen to be conserved.
    witnesses: Array | None = None
    #: The state to which U is proportional, if any.
    sizes: Array | None = None

    def __len__(self) -> int:
        return len(self.pivots)

    # The deflated map.

    def excess(self, state: Array) -> Array:
        """Return U W (state - start): what a state has more than the totals of the start allow."""
        if not self:
            return np.zeros(state.shape)
        difference = self._columns(state) - self._columns(self.start)
        return self.component(difference).reshape(state.shape)

    def proportional_excess(self, state: Array) -> Array:
        """Return the `excess`, shared among the densities in proportion to their size."""
        if self.map.is_spatial or not self:
            return self.sized_like(state).excess(state)
        columns = self._columns(state)
        projectors = self.proportional_projectors(columns)
        return np.einsum("prc,cp->rp", projectors, columns - self.start).reshape(state.shape)

    def component(self, vector: Array) -> Array:
        """Return U W vector: the part of a disturbance that changes the totals."""
        if not self:
            return np.zeros(vector.shape)
        return self._spread(self.weights @ self._columns(vector)).reshape(vector.shape)

    def component_transposed(self, cotangent: Array) -> Array:
        """Return the transpose of U W times a cotangent."""
        if not self:
            return np.zeros(cotangent.shape)
        amounts = self._solve_gram(self._directions.T @ self._columns(cotangent))
        return np.asarray(self.weights.T @ amounts).reshape(cotangent.shape)

    def projector(self) -> Array:
        """Return U W as a dense matrix over the flattened state."""
        return self.component(np.eye(self.start.size))

    def proportional_projectors(self, states: Array) -> Array:
        """Return U W as `[point, row, column]`, with U in proportion to `states[row, point]`.

        This is for a model of one patch.
        """
        weights = self._dense_weights
        magnitudes = abs(weights)
        entry_weights = magnitudes.sum(axis=0)[:, None]
        entry_weights[entry_weights == 0] = 1
        is_usable = np.isfinite(states).all(axis=0)
        sizes = np.where(is_usable, abs(states), 0)
        is_in_empty_total = magnitudes.T @ (magnitudes @ sizes == 0) > 0
        sizes = np.where(is_in_empty_total, 1 / entry_weights, sizes)
        directions = (sizes / entry_weights).T[:, :, None] * weights.T
        # Each direction is scaled to change its own total by 1, so that nothing overflows.
        directions /= np.einsum("tr,prt->pt", weights, directions)[:, None, :]
        gram = weights @ directions + _REGULARIZATION * np.eye(len(self))
        return np.asarray(directions @ np.linalg.solve(gram, weights[None]))

    def restricted(self, jacobian: Array) -> Array:
        """Return a dense Jacobian among the disturbances that keep the totals.

        It has one row and column less for each total, and lacks that total's neutral eigenvalue.
        The entries that are left out follow from the others. After `sized_like` they are the
        largest, so that absent populations keep their own rows.
        """
        if not self or np.isnan(jacobian).any():
            return jacobian
        weights = self._dense_weights
        shares = weights / np.maximum(abs(weights).max(axis=0), np.finfo(float).tiny)
        if self.sizes is not None:
            terms = abs(weights) * self.sizes
            terms = terms / np.maximum(terms.sum(axis=1, keepdims=True), np.finfo(float).tiny)
            shares = shares * np.maximum(terms.max(axis=0), _LEAST_PIVOT)
        order = qr(shares, mode="r", pivoting=True)[1]
        dependent = order[: len(self)]
        free = np.sort(order[len(self) :])
        dependent_by_free = -np.linalg.solve(weights[:, dependent], weights[:, free])
        through_dependent = finite_slopes(jacobian[np.ix_(free, dependent)]) @ dependent_by_free
        return np.asarray(jacobian[np.ix_(free, free)] + through_dependent)

    def sized_like(self, state: Array) -> Self:
        """Return these totals with U proportional to a state, so that its zeros stay zeros."""
        return replace(self, sizes=abs(state).ravel())

    # States with the totals of the start.

    def drift(self, state: Array) -> float:
        """Return the largest share by which a total of a state differs from that of the start."""
        return float(self._drifts(state).max(initial=0))

    def _drifts(self, state: Array) -> Array:
        """Return the `drift` as `[total, point]`."""
        if not self:
            return np.zeros(0)
        columns = self._columns(state)
        start = self._columns(self.start)
        differences = abs(self.weights @ (columns - start))
        sizes = abs(self.weights) @ np.maximum(abs(columns), abs(start))
        return np.asarray(differences / np.where(sizes > 0, sizes, 1))

    def restore(self, state: Array) -> Array:
        """Return a state near this one with the totals of the start, as far as it can have them.

        Densities change in proportion to their size, and keep their signs.
        """
        is_signed = self.map.signed.reshape(-1, *[1] * (state.ndim - 1))
        for _ in range(_MOST_CORRECTIONS):
            if not (self._drifts(state) > _RESTORED).any():
                break
            corrected = state - self.proportional_excess(state)
            state = np.where(is_signed, corrected, np.maximum(corrected, _LEAST_SHARE_LEFT * state))
        return state

    def are_conserved_at(self, states: Array) -> bool:
        """Tell whether a period keeps the totals of each of `states[probe, row, patch]`.

        States from which the model fails do not count.
        """
        return self._hold_in(probe(self.map, states))

    def _hold_in(self, probes: Probes) -> bool:
        shape = (len(probes), self.start.size)
        changes = self.weights @ probes.changes.reshape(shape).T
        sizes = abs(self.weights) @ probes.sizes.reshape(shape).T
        return bool((abs(changes) <= _TOLERANCE * sizes).all())

    # Other values of the parameters.

    def at(self, model_map: ModelMap) -> ConservedTotals | None:
        """Return these totals for the same map with other values, or None if it breaks one.

        The weights are those at the new values, and so are the totals of the start.
        """
        same_weights = replace(self, map=model_map)
        if self.witnesses is None or same_weights.are_conserved_at(self.witnesses):
            return same_weights
        others = conserved_totals(model_map, self.start, self.absent)
        if not np.isin(self.pivots, others.pivots).all():
            return None
        order = np.argsort(others.pivots)
        positions = order[np.searchsorted(others.pivots, self.pivots, sorter=order)]
        return replace(same_weights, weights=others.weights[positions])

    def excess_derivative(self, model_map: ModelMap, address: str, state: Array) -> Array | None:
        """Return the derivative of `excess` by a parameter, at a state with the start's totals.

        It is 0 unless the weights depend on the parameter, as they do on a yield. It is None if a
        change of the parameter breaks a total. A value for each patch is changed in all alike.
        """
        if not self:
            return np.zeros(state.shape)
        value = model_map.changes.get(address, model_map.spec.parameters.inputs.get(address))
        value = np.asarray(value, float).ravel()
        if value.size == 1:
            value = value[0]
        step = _DIFFERENCE_STEP * (float(np.max(abs(value))) or 1.0)
        above = self.at(model_map.with_values({address: value + step}))
        below = self.at(model_map.with_values({address: value - step}))
        if above is None or below is None:
            return None
        weight_slopes = (above.weights - below.weights) / (2 * step)
        difference = self._columns(state) - self._columns(self.start)
        return self._spread(weight_slopes @ difference).reshape(state.shape)

    def describe(self) -> str:
        """Name the totals, as in "s + i = 1000" or "s + i in each of 9 patches"."""
        patches = self.start.shape[1]
        values = self.weights @ self.start.ravel()
        values[abs(values) <= _RESTORED * (abs(self.weights) @ abs(self.start.ravel()))] = 0
        pivot_rows = self.pivots // patches
        phrases = []
        for row in np.unique(pivot_rows):
            totals = np.flatnonzero(pivot_rows == row)
            weights = self.weights[totals[:1]].toarray().reshape(self.start.shape)
            terms = self._sum_in_words(weights[:, self.pivots[totals[0]] % patches])
            if len(totals) == 1:
                phrases.append(f"{terms} = {values[totals[0]]:.7g}")
            elif weights.any(axis=0).sum() == 1 and len(totals) == self.map.habitat.sum():
                phrases.append(f"{terms} in each of {len(totals):,} patches")
            else:
                phrases.append(f"{terms} in each of {len(totals):,} parts of the landscape")
        return " and ".join(_shortened(phrases))

    def _sum_in_words(self, weights: Array) -> str:
        """Write out the sum with these `weights[row]`."""
        terms = []
        for name, weight in zip(self.map.spec.variables, weights, strict=True):
            if weight:
                sign = "-" if weight < 0 else ""
                terms.append(sign + f"{abs(weight):.6g} {name}".removeprefix("1 "))
        return " + ".join(_shortened(terms)).replace("+ -", "- ")

    def _columns(self, array: Array) -> Array:
        """Return `[entry, point]`."""
        return array.reshape(self.start.size, -1)

    def _spread(self, amounts: Array) -> Array:
        """Return U amounts: a change `[entry, point]` of the totals by `amounts[total, point]`."""
        return np.asarray(self._directions @ self._solve_gram(amounts))

    @cached_property
    def _dense_weights(self) -> Array:
        return np.asarray(self.weights.toarray())

    @cached_property
    def _directions(self) -> sparse.csr_array:
        """D Wᵀ for a diagonal D, from which U = D Wᵀ (W D Wᵀ)⁻¹. D makes U independent of units."""
        magnitudes = abs(self.weights)
        entry_weights = magnitudes.sum(axis=0)
        entry_weights[entry_weights == 0] = 1
        sizes = 1 / entry_weights
        if self.sizes is not None:
            is_empty = magnitudes @ self.sizes == 0
            sizes = np.where(magnitudes.T @ is_empty > 0, sizes, self.sizes)
        return sparse.csr_array(self.weights.T.multiply((sizes / entry_weights)[:, None]))

    @cached_property
    def _solve_gram(self) -> Callable[[Array], Array]:
        """The product of (W D Wᵀ)⁻¹ with `amounts[total, point]`."""
        gram = self.weights @ self._directions
        diagonal = gram.diagonal()
        if gram.nnz <= len(self):
            return lambda amounts: amounts / diagonal[:, None]
        gram.setdiag((1 + _REGULARIZATION) * diagonal)
        factors = splu(gram.tocsc())

        def solve(amounts: Array) -> Array:
            if np.iscomplexobj(amounts):
                return np.asarray(factors.solve(amounts.real) + 1j * factors.solve(amounts.imag))
            return np.asarray(factors.solve(amounts))

        return solve


def no_totals(model_map: ModelMap) -> ConservedTotals:
    """Return the object that holds nothing."""
    weights = sparse.csr_array((0, model_map.start.size))
    return ConservedTotals(model_map, model_map.start, weights, np.zeros(0, int))


def conserved_totals(
    model_map: ModelMap, start: Array | None = None, absent: Collection[int] = ()
) -> ConservedTotals:
    """Find the totals that a map conserves from a start, by default the model's present state.

    A total counts if it is conserved around the start, and in very different states that have the
    same totals. The rows in `absent` are kept at 0, which finds totals that they would break.
    """
    start = model_map.start if start is None else start.reshape(model_map.start.shape)
    is_used = ~np.isin(np.arange(len(start)), list(absent))
    none = replace(no_totals(model_map), start=start, absent=absent)
    sizes = probe_sizes(model_map, start, is_used)
    equal_sizes = np.where(sizes > 0, sizes.max(), 0)
    if (equal_sizes <= _RARE * sizes).all():
        return _totals_around(none, sizes)

    # What a rare population takes from a common one is lost in the rounding of that. But it may
    # only have another unit. So both readings are tried, and each must hold in the other's states.
    best = none
    for tried, other in ((sizes, equal_sizes), (equal_sizes, sizes)):
        totals = _totals_around(none, tried)
        if len(totals) > len(best):
            states = _restored(totals, far_states(model_map, other, np.random.default_rng(0)))
            if totals._hold_in(probe(model_map, states).without_cut_offs()):
                best = totals
    return best


def _totals_around(none: ConservedTotals, sizes: Array) -> ConservedTotals:
    """Find the totals from probes of about these `sizes[row, patch]`, for the start of `none`."""
    model_map = none.map
    rng = np.random.default_rng(0)
    is_used = np.asarray(sizes.any(axis=1))
    probes = near_probes(model_map, sizes, rng)
    if len(probes) <= is_used.sum():
        return none

    partitions = nested_partitions(model_map)
    witnesses = probes.states[:_CONFIRMING_PROBES].copy()
    totals = none
    while True:
        weights, pivots = _relations_among_changes(probes, partitions, model_map.habitat, is_used)
        if not len(pivots):
            return none
        is_confirmed = len(pivots) == len(totals)
        totals = replace(totals, weights=weights, pivots=pivots, witnesses=witnesses)
        if is_confirmed:
            return totals
        # If these states break a total, the others allow yet other states, which are tried next.
        states = _restored(totals, far_states(model_map, sizes, rng))
        probes = probes.extended_by(probe(model_map, np.concatenate([none.start[None], states])))


def _restored(totals: ConservedTotals, states: Array) -> Array:
    """Give each of `states[probe, row, patch]` the totals of the start."""
    if totals.map.is_spatial:
        return np.array([totals.restore(state) for state in states])
    return totals.restore(states[:, :, 0].T).T[:, :, None]


def _relations_among_changes(
    probes: Probes, partitions: list[Array], habitat: Array, is_used: Array
) -> tuple[sparse.csr_array, Array]:
    """Return the weights and pivots of independent totals, each over as few patches as can be."""
    rows = len(is_used)
    patches = np.flatnonzero(habitat)
    # `[row, patch of the habitat]`: whether a finer total has its pivot in this row.
    is_taken = np.repeat(~is_used[:, None], len(patches), axis=1)
    blocks = [sparse.csr_array((0, rows * len(habitat)))]
    pivots = [np.zeros(0, int)]
    for labels in partitions:
        count = labels.max() + 1
        if count == len(patches) > _SCREENED_PATCHES:
            sample = np.random.default_rng(0).choice(count, _SCREENED_PATCHES, replace=False)
            screen = _relations(probes, patches[sample], labels[: len(sample)], is_taken[:, sample])
            if not screen.is_dependent.any():
                continue
        relations = _relations(probes, patches, labels, is_taken)
        for row in np.flatnonzero(relations.is_dependent.any(axis=1)):
            members = np.flatnonzero(relations.is_dependent[row, labels])
            totals = np.unique(labels[members], return_inverse=True)[1]
            values = relations.weights[row][:, labels[members]]
            term_rows, term_members = np.nonzero(values)
            entries = term_rows * len(habitat) + patches[members[term_members]]
            terms = (values[term_rows, term_members], (totals[term_members], entries))
            blocks.append(sparse.csr_array(terms, shape=(totals.max() + 1, rows * len(habitat))))

            free = members[~is_taken[row, members]]
            first_of_each_total = np.unique(labels[free], return_index=True)[1]
            pivots.append(row * len(habitat) + patches[free[first_of_each_total]])
            is_taken[row, members] = True
    return sparse.csr_array(sparse.vstack(blocks, format="csr")), np.concatenate(pivots)


def _relations(probes: Probes, patches: Array, labels: Array, is_taken: Array) -> LinearRelations:
    """Find the relations among the changes of the rows, summed over the patches with each label.

    A row that is taken in all of these patches is left out, since it would repeat finer totals.
    """
    order = np.argsort(labels, kind="stable")
    firsts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
    changes = np.add.reduceat(probes.changes.take(patches[order], axis=2), firsts, axis=2)
    sizes = np.add.reduceat(probes.sizes.take(patches[order], axis=2), firsts, axis=2)
    is_used = ~np.logical_and.reduceat(is_taken[:, order], firsts, axis=1)

    # Each probe is scaled to the same size, or the rounding of a large one would hide the others.
    row_units = np.median(sizes, axis=0)
    row_units[row_units == 0] = 1
    probe_units = np.maximum((sizes / row_units).max(axis=1, keepdims=True), 1)
    units = probe_units * row_units
    errors = _TOLERANCE * np.linalg.norm(sizes / units, axis=0)
    relations = linear_relations(changes / units, errors, is_used)
    return replace(relations, weights=relations.weights * row_units[:, None] / row_units)


def _shortened(items: list[str]) -> list[str]:
    if len(items) <= _MOST_SHOWN:
        return items
    return [*items[: _MOST_SHOWN - 2], "...", items[-1]]
