"""The leading eigenvalues of a matrix that can only be applied to vectors, with a check.

ARPACK and LAPACK find exact eigenvalues of a matrix that differs from the given one by rounding. If
it is far from normal, as with a drift, those can be far from its own (Trefethen and Embree 2005).
So the leading one must pass one of these checks, of which the cheaper come first:

1. Each entry of its vector grows by that factor. In a nonnegative matrix this proves it, by the
   Collatz-Wielandt bounds.
2. Without a drift, it is enough that each group of entries does so.
3. The transpose has the same eigenvalue, and the two vectors show that its error is small.

If it passes none, the matrix is assembled, and taken apart and rescaled as `reducible.py` says.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ecosim.basics.values import Array
from ecosim.numerics.arnoldi import (
    LARGEST_DENSE_SIZE,
    Eigenpairs,
    PowerProduct,
    leading_eigenpairs,
    sufficient_accuracy,
)
from ecosim.numerics.assembly import assemble
from ecosim.numerics.eigenvalue_errors import (
    NEGLIGIBLE_ERROR,
    backward_error,
    first_order_errors,
    image_of,
)
from ecosim.numerics.perron import collatz_wielandt_bounds
from ecosim.numerics.reducible import BlockTriangularForm

# A check may find an error of this many residuals, since a residual only estimates the error.
_ALLOWED_RESIDUALS = 30
# The tails of a computed vector are rounding errors, until further products wash those out. The
# check spends this share of the search's products on that.
_POLISHING_SHARE = 0.15
# The vector is rescaled after products that change it by this many decades, to stay in range.
_MOST_DECADES = 100

# Above this size the factors of an assembled matrix would take gigabytes.
_LARGEST_ASSEMBLED_SIZE = 300_000
# An assembly may take products whose entries add up to this, which is some tens of seconds.
_ASSEMBLY_WORK = 2e9
# ARPACK takes long to fail. So a matrix with a drift is assembled at once if its band is so narrow
# that this many times √n products will do.
_NARROW_BAND_PRODUCTS = 20
# That is done up to this size, at which factorizing the matrix of a plane takes about a second.
_LARGEST_ASSEMBLED_AT_ONCE = 100_000

# What each check has shown, given the error that it found.
_BY_BOUNDS = "and the Collatz-Wielandt bounds confirm it to {:.0e}"
_BY_ENTRY = "and each entry of its vector confirms it to {:.0e}"
_BY_GROUP = "and its residual confirms it to {:.0e}, assuming that movement has no drift"
_BY_TRANSPOSE = "and the transpose confirms it to {:.0e}"


@dataclass(frozen=True)
class Deflation:
    """The matrix before this `count` of its eigenvalues of 1 were moved to 0."""

    product: PowerProduct
    count: int


class Eigenproblem:
    """A real matrix with `size` rows, given by its products and those of its transpose.

    - `groups[entry]`: labels from 0, if there is no drift among the entries of any one group.
    - `deflation`: what to assemble instead, because deflation fills a sparse matrix.
    """

    def __init__(
        self,
        product: PowerProduct,
        transposed: PowerProduct,
        size: int,
        *,
        is_nonnegative: bool = False,
        groups: Array | None = None,
        deflation: Deflation | None = None,
    ) -> None:
        self._product = product
        self._transposed = transposed
        self._size = size
        self._is_nonnegative = is_nonnegative
        self._groups = groups
        self._source = deflation or Deflation(product, 0)
        self._matrix: csr_array | None = None
        self._form: BlockTriangularForm | None = None
        self._right: Eigenpairs | None = None
        self._unchecked_left: Eigenpairs | None = None

    def right(self, count: int = 1) -> Eigenpairs:
        """The `count` eigenvalues of largest modulus with their vectors. The first is checked."""
        if self._is_assembled_at_once():
            self._right = self._from_matrix(count)
            return self._right
        pairs, products = self._search(self._product, count)
        pairs = self._checked(pairs, products)
        if not self._is_settled(pairs) and self._assemble(_ASSEMBLY_WORK / self._size):
            pairs = self._from_matrix(count)
        self._right = pairs
        return pairs

    def left(self) -> Eigenpairs:
        """The leading eigenvalue of the transpose with its vector, checked against `right`."""
        right = self._right or self.right()
        if self._matrix is None:
            left = self._judged(self._left_search(), self._first_order_error(right), _BY_TRANSPOSE)
            if self._is_settled(left) or not self._assemble(_ASSEMBLY_WORK / self._size):
                return left
        assert self._matrix is not None
        transposed = BlockTriangularForm(csr_array(self._matrix.T), 1, self._source.count)
        return _with_verification(transposed.eigenpairs())

    def leading_log_moduli(self, right: Eigenpairs, left: Eigenpairs) -> tuple[Array, Array]:
        """The logarithms of the moduli of the leading vectors, wherever their product is not 0.

        With a drift the two vectors lie at opposite ends, and each underflows where the other is
        large. The logarithms from an assembled matrix still give their products.
        """
        if self._matrix is not None:
            form = self._form or BlockTriangularForm(self._matrix, 1, self._source.count)
            return form.leading_log_moduli()
        with np.errstate(divide="ignore"):
            return np.log(abs(right.vectors[0])), np.log(abs(left.vectors[0]))

    # The search, and its checks.

    def _search(self, product: PowerProduct, count: int) -> tuple[Eigenpairs, int]:
        """The unchecked pairs, and the number of products that they took."""
        products = 0

        def counted_product(vector: Array, power: int) -> Array:
            nonlocal products
            products += power
            return product(vector, power)

        # From ones, parts of a nonnegative matrix that tie for the lead come out alike.
        start = np.ones(self._size) if self._is_nonnegative and count == 1 else None
        return leading_eigenpairs(counted_product, self._size, count, start=start), products

    def _left_search(self) -> Eigenpairs:
        if self._unchecked_left is None:
            self._unchecked_left = self._search(self._transposed, 1)[0]
        return self._unchecked_left

    def _checked(self, pairs: Eigenpairs, products: int) -> Eigenpairs:
        """The pairs with the outcome of the first check that they pass, or else of the last."""
        checked = self._checked_by_entry(pairs, pairs.vectors[0])
        if checked.is_reliable:
            return checked
        polished = self._polished(pairs, math.ceil(_POLISHING_SHARE * products))
        checked = self._checked_by_entry(pairs, polished)
        # A small matrix costs less to assemble than to check any further.
        if checked.is_reliable or self._size <= LARGEST_DENSE_SIZE:
            return checked
        if self._groups is not None:
            checked = self._checked_by_group(pairs, self._groups)
            if checked.is_reliable:
                return checked
        return self._judged(pairs, self._first_order_error(pairs), _BY_TRANSPOSE)

    def _checked_by_entry(self, pairs: Eigenpairs, vector: Array) -> Eigenpairs:
        radius = abs(pairs.values[0])
        if not self._is_nonnegative:
            share = backward_error(self._product, pairs.values[0], vector)
            return self._judged(pairs, share * radius if share < 1 else np.inf, _BY_ENTRY)
        # All eigenvectors of the largest modulus have the moduli of the positive one.
        lower, upper = collatz_wielandt_bounds(abs(vector), self._product(abs(vector), 1))
        error = max(abs(upper - radius), abs(lower - radius))
        checked = self._judged(pairs, error, _BY_BOUNDS)
        return replace(checked, bounds=(lower, upper)) if checked.is_reliable else checked

    def _checked_by_group(self, pairs: Eigenpairs, groups: Array) -> Eigenpairs:
        leading = _positive_pair(pairs) if self._is_nonnegative else pairs
        value = leading.values[0]
        vector = leading.vectors[0]
        errors = self._errors_by_group(value, vector, groups)
        is_doubtful = errors > _allowed_error(pairs)
        if is_doubtful.any() and not is_doubtful.all():
            # Where the true vector is 0, the computed one is all error. The rest must do without.
            vector = np.where(is_doubtful[groups], 0, vector)
            errors = self._errors_by_group(value, vector, groups)
        # Without a drift, the residual of the whole vector is the better estimate.
        return replace(self._judged(pairs, errors.max(), _BY_GROUP), error=pairs.error)

    def _errors_by_group(self, value: complex, vector: Array, groups: Array) -> Array:
        """Each group's residual, as a share of its part of the vector or, if that is 0, of all."""
        residual = image_of(self._product, vector) - value * vector
        squared_sizes = np.bincount(groups, abs(vector) ** 2)
        squared_sizes[squared_sizes == 0] = squared_sizes.sum()
        return np.asarray(np.sqrt(np.bincount(groups, abs(residual) ** 2) / squared_sizes))

    def _first_order_error(self, right: Eigenpairs) -> float:
        left = self._left_search()
        right = replace(right, values=right.values[:1], vectors=right.vectors[:1])
        if self._is_nonnegative:
            right = _positive_pair(right)
            left = _positive_pair(left)
        return float(first_order_errors(self._product, self._transposed, right, left)[0])

    def _polished(self, pairs: Eigenpairs, products: int) -> Array:
        """The leading vector after this number of further steps of the power method."""
        vector = pairs.vectors[0]
        radius = abs(pairs.values[0])
        if not radius > 0:
            return vector
        if self._is_nonnegative:
            vector = abs(vector)
        elif vector.imag.any():
            products //= 2
        stride = max(int(_MOST_DECADES / max(abs(math.log10(radius)), 1)), 1)
        for done in range(0, products, stride):
            vector = image_of(self._product, vector, min(stride, products - done))
            vector = vector / (abs(vector).max() or 1.0)
        return vector

    def _judged(self, pairs: Eigenpairs, error: float, check: str) -> Eigenpairs:
        """The pairs with the outcome of a check that has found this error in the first value."""
        negligible = NEGLIGIBLE_ERROR * abs(pairs.values[0])
        method = "LAPACK" if self._size <= LARGEST_DENSE_SIZE else "ARPACK"
        if not error <= _allowed_error(pairs):
            failure = f"The leading eigenvalue is from {method}, and failed its check."
            return replace(pairs, is_reliable=False, verification=failure)
        return replace(
            pairs,
            error=max(pairs.error, error) if error > negligible else pairs.error,
            verification=f"The leading eigenvalue is from {method}, {check.format(error)}.",
        )

    def _is_settled(self, pairs: Eigenpairs) -> bool:
        """Whether the pairs have passed their check, and are as accurate as was intended."""
        share = max(sufficient_accuracy(self._size), NEGLIGIBLE_ERROR)
        return pairs.is_reliable and pairs.error <= share * abs(pairs.values[0])

    # The assembled matrix.

    def _is_assembled_at_once(self) -> bool:
        if self._matrix is not None:
            return True
        if self._groups is not None:
            return False
        if not LARGEST_DENSE_SIZE < self._size <= _LARGEST_ASSEMBLED_AT_ONCE:
            return False
        return self._assemble(_NARROW_BAND_PRODUCTS * math.sqrt(self._size))

    def _assemble(self, most_products: float) -> bool:
        """Try to assemble the matrix, and tell whether that worked."""
        if self._size <= _LARGEST_ASSEMBLED_SIZE:
            product = self._source.product
            self._matrix = assemble(lambda vector: product(vector, 1), self._size, most_products)
        return self._matrix is not None

    def _from_matrix(self, count: int) -> Eigenpairs:
        assert self._matrix is not None
        self._form = BlockTriangularForm(self._matrix, count, self._source.count)
        return _with_verification(self._form.eigenpairs())


def _allowed_error(pairs: Eigenpairs) -> float:
    return float(max(NEGLIGIBLE_ERROR * abs(pairs.values[0]), _ALLOWED_RESIDUALS * pairs.error))


def _positive_pair(pairs: Eigenpairs) -> Eigenpairs:
    """The Perron pair of a nonnegative matrix, from any pair of the largest modulus."""
    return replace(pairs, values=abs(pairs.values[:1]), vectors=abs(pairs.vectors[:1]))


def _with_verification(pairs: Eigenpairs) -> Eigenpairs:
    """Say how the pairs of an assembled matrix were found and checked."""
    method = "Noda's iteration" if pairs.bounds else "a balanced block of the matrix"
    check = (_BY_BOUNDS if pairs.bounds else _BY_TRANSPOSE).format(pairs.error)
    if not pairs.is_reliable:
        check = "and failed its check"
    return replace(pairs, verification=f"The leading eigenvalue is from {method}, {check}.")
