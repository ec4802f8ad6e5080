"""The Jury stability test (Jury 1964), in exact rational arithmetic.

The characteristic polynomial of a matrix has rounded coefficients, to which roots near the unit
circle are very sensitive. So for a matrix, its eigenvalues check the verdict.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ecosim.basics.errors import ConfigurationError, warn
from ecosim.basics.values import Array, as_numbers

# Eigenvalues are taken to this many decimals, which drops their rounding errors. So the eigenvalue
# 1 of a matrix whose columns add up to 1 lies on the circle, and not by chance inside.
_DECIMALS = 13
# A coefficient that was computed, as 1/3 is, may be off by this share: a few rounding errors.
_ROUNDING = Fraction(1, 10**15)


class _Condition(NamedTuple):
    """A row of the table."""

    condition: str
    value: float
    holds: bool


def jury(polynomial: ArrayLike | pd.DataFrame) -> pd.DataFrame:
    """Test whether all roots of a polynomial lie inside the unit circle, by the Jury conditions.

    They do if all conditions hold. For the characteristic polynomial p of a Jacobian, this means
    that the equilibrium is stable. The arithmetic on the coefficients is exact, in the decimals
    given. For a matrix, the eigenvalues check the verdict, as `attrs["verification"]` says.

    Parameters
    ----------
    polynomial : array_like
        The coefficients of p from the highest power down, or a square matrix such as
        `jacobian(model, at)`.

    Returns
    -------
    pandas.DataFrame
        A row for each `condition`, with the `value` of its left side and whether it `holds`. The
        values are for p divided by its first coefficient.

    Examples
    --------
    >>> es.analysis.jury([1, -1, 0.5])
              condition  value  holds
    0          p(1) > 0    0.5   True
    1  (-1)^2 p(-1) > 0    2.5   True
    2        |p(0)| < 1    0.5   True
    """
    given = np.asarray(as_numbers("jury: the polynomial", polynomial))
    if isinstance(polynomial, pd.DataFrame) and polynomial.attrs.get("of_rates"):
        warn(
            "jury tests whether a map is stable, but this is the Jacobian of rate equations. Those "
            "are stable if all eigenvalues have negative real parts, which es.analysis.equilibria "
            "tells. To test the numerical step, give jacobian discretized=True.",
            code="not_a_map",
        )
    if np.isfinite(given).all() and given.ndim == 2 and given.shape[0] == given.shape[1] > 0:
        return _test_of_matrix(given)
    if given.ndim != 1 or len(given) < 2 or not given[0] or not np.isfinite(given).all():
        raise ConfigurationError(
            "jury takes a square matrix or at least two finite coefficients, of which the first is "
            f"not 0; not {polynomial!r:.60}."
        )
    coefficients = [_exact(coefficient) for coefficient in given]
    monic = [coefficient / coefficients[0] for coefficient in coefficients]
    table = _conditions(monic)
    table.attrs["verification"] = "Computed without rounding, from the decimals given."
    if table["holds"].all() and _rests_on_rounding(monic):
        table.attrs["verification"] += (
            " A change in their last digits makes a condition fail, so a root may lie on the unit "
            "circle or beyond."
        )
    return table


def _rests_on_rounding(monic: list[Fraction]) -> bool:
    """Whether a condition fails once the constant term is moved by the rounding of all terms."""
    error = _ROUNDING * sum(map(abs, monic))
    moved = ([*monic[:-1], monic[-1] + change] for change in (error, -error))
    return not all(_conditions(coefficients)["holds"].all() for coefficients in moved)


def _test_of_matrix(matrix: Array) -> pd.DataFrame:
    """The conditions for the characteristic polynomial, with the verdict of the eigenvalues."""
    roots = np.linalg.eigvals(matrix)
    radius = round(float(abs(roots).max()), _DECIMALS)
    coefficients = np.poly(roots).real
    if radius != 1 and np.isfinite(coefficients).all():
        table = _conditions([_exact(coefficient) for coefficient in coefficients])
        if table["holds"].all() == (radius < 1):
            text = f"The eigenvalues, whose largest modulus is {radius:.7g}, give the same verdict."
            table.attrs["verification"] = text
            return table
    table = _conditions(_polynomial_with(roots))
    table.attrs["verification"] = (
        "The polynomial is multiplied out exactly from the eigenvalues, whose largest modulus "
        f"is {radius:.7g}, because rounding its coefficients could change the verdict."
    )
    return table


def _polynomial_with(roots: Array) -> list[Fraction]:
    """The exact coefficients of the monic polynomial with the eigenvalues of a real matrix."""
    coefficients = np.array([Fraction(1)])
    for root in roots[roots.imag >= 0].tolist():
        modulus = _exact(round(abs(root), _DECIMALS))
        real = max(min(_exact(round(root.real, _DECIMALS)), modulus), -modulus)
        factor = [Fraction(1), -2 * real, modulus**2] if root.imag else [Fraction(1), -real]
        coefficients = np.convolve(coefficients, np.array(factor))
    return list(coefficients)


def _exact(number: float) -> Fraction:
    """By way of its decimals, 0.1 is a tenth, and not the float nearest to that."""
    return Fraction(repr(float(number)))


def _shown(value: Fraction | int) -> float:
    """The nearest float, which is infinite beyond the largest."""
    if value > sys.float_info.max:
        return np.inf
    if value < -sys.float_info.max:
        return -np.inf
    return float(value)


def _conditions(coefficients: list[Fraction]) -> pd.DataFrame:
    return pd.DataFrame([*_sign_conditions(coefficients), *_table_conditions(coefficients)])


def _sign_conditions(coefficients: list[Fraction]) -> Iterator[_Condition]:
    """The two conditions that fail when a real root leaves the unit circle at 1 or at -1."""
    degree = len(coefficients) - 1
    at_one = sum(coefficients)
    at_minus_one = sum(coefficients[0::2]) - sum(coefficients[1::2])
    yield _Condition("p(1) > 0", _shown(at_one), at_one > 0)
    yield _Condition(f"(-1)^{degree} p(-1) > 0", _shown(at_minus_one), at_minus_one > 0)


def _table_conditions(coefficients: list[Fraction]) -> Iterator[_Condition]:
    """One condition for each row of Jury's table. Each row is one shorter, and starts with 1."""
    row = coefficients
    for reductions in range(len(coefficients) - 2):
        last = row[-1]
        name = f"|last / first| < 1 in reduced row {reductions}" if reductions else "|p(0)| < 1"
        yield _Condition(name, _shown(abs(last)), abs(last) < 1)
        if abs(last) == 1:
            return  # The next row would start with 0.
        pairs = zip(row[:-1], reversed(row[1:]), strict=True)
        row = [(entry - last * mirrored) / (1 - last**2) for entry, mirrored in pairs]
