"""Closed forms of linear models, by the method of undetermined coefficients.

Every component of Mᵗ x is a sum of the terms tᵏ λᵗ, where λ is a root of the characteristic
polynomial of M and k is under its multiplicity. The first few states fix the coefficients.

SymPy is imported inside the functions, because it takes long to load.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ecosim.analysis.common.applicability import refuse_seasons
from ecosim.analysis.common.one_patch import OnePatch
from ecosim.basics.errors import ConfigurationError, SimulationError, warn
from ecosim.basics.values import Array
from ecosim.dynamics.finer_steps import warn_of_coarse_start
from ecosim.dynamics.model_map import ModelMap
from ecosim.model.ecosystem import Ecosystem

if TYPE_CHECKING:
    from sympy import Expr, Matrix, Symbol

# Exact formulas are sought for matrices up to this size. Larger ones are slow to simplify.
_LARGEST_EXACT_SIZE = 5
# Factors up to this degree are solved by square roots. Formulas for higher ones are too long to
# read.
_HIGHEST_EXACT_DEGREE = 2
# The equations for the coefficients are as ill-conditioned as a Vandermonde matrix, so they are
# solved with many more digits than are shown.
_WORKING_DIGITS = 40
# The result has the digits that a float can hold.
_SHOWN_DIGITS = 15
# A coefficient under this share of its variable's largest value is rounding.
# That lies between the shown and the working digits.
_NEGLIGIBLE = 1e-25
# SymPy's default of 50 iterations may not reach the working digits where roots lie close together.
_ROOT_ITERATIONS = 500
# Two numbers within this share differ only by the rounding of a few operations on floats.
_TIE = 1e-14
# A run of this many steps checks the result. A population that changes by a tenth in each crosses
# twenty decades in that time, and so meets any threshold in its way.
_CHECKED_STEPS = 500
# It may differ by this share of the terms that were summed, which allows for 15 digits and for a
# root that repeats.
_ALLOWED_MISMATCH = 1e-8


def closed_form(model: Ecosystem) -> dict[str, Expr]:
    """Solve a linear model: give each density as a formula in time.

    A repeated eigenvalue brings powers of t, and a complex pair brings a sine and a cosine. Small
    problems are solved exactly, in the decimals given, and larger ones to 15 digits. A run of 500
    steps checks the formulas. There is a warning if it leaves them, as it does at a threshold.

    Parameters
    ----------
    model : Ecosystem
        A linear model of one patch, without noise, agents or seasons. It may have lags and
        constant inflows.

    Returns
    -------
    dict
        For each population, a SymPy expression in `t`, the number of steps from now.

    Examples
    --------
    >>> es.analysis.closed_form(es.catalog.malthus(2, initial=3))
    {'n': 3*2**t}
    """
    import sympy as sp

    patch = OnePatch.of(model, "closed_form", discretized=True)
    warn_of_coarse_start(patch.map.snapshot, "closed_form")
    refuse_seasons(patch.map.snapshot, "closed_form")
    matrix = _augmented_matrix(patch.map)
    start = sp.Matrix([*map(_as_written, patch.state.tolist()), 1])
    t = sp.Symbol("t")

    _, factors = sp.factor_list(matrix.charpoly().as_expr())
    highest_degree = max(sp.degree(factor) for factor, _ in factors)
    exact = matrix.rows <= _LARGEST_EXACT_SIZE and highest_degree <= _HIGHEST_EXACT_DEGREE
    basis = []
    for factor, multiplicity in factors:
        for root in _roots(factor, exact=exact):
            for power in range(multiplicity):
                basis += _basis_terms(root, power, t)

    coefficients = _coefficients(basis, t, matrix, start, exact=exact)
    # The populations come first, before their lags and the constant 1.
    formulas = (coefficients.T * sp.Matrix(basis))[: len(patch.names)]
    if not exact:
        formulas = [formula.n(_SHOWN_DIGITS) for formula in formulas]
    _check_by_run(patch, np.array(matrix, float), formulas, t)
    return dict(zip(patch.names, formulas, strict=True))


def _check_by_run(patch: OnePatch, matrix: Array, formulas: list[Expr], t: Symbol) -> None:
    """Warn if a plain run does not follow the augmented matrix, or the formulas do not."""
    states = _run_until_failure(patch.map)
    augmented = np.vstack([states, np.ones(states.shape[1])])
    with np.errstate(all="ignore"):
        expected = (matrix @ augmented)[:-1, :-1]
        sizes = (abs(matrix) @ abs(augmented))[:-1, :-1] + np.finfo(float).tiny
        has_left = abs(states[:, 1:] - expected) > _ALLOWED_MISMATCH * sizes
    if has_left.any():
        step, row = np.argwhere(has_left.T)[0].tolist()
        warn(
            f"These formulas hold only until step {step}. After that, a run gives "
            f'"{patch.map.spec.variables[row]}" the density {states[row, step + 1]:.7g}, and not '
            f"{expected[row, step]:.7g}. The model is not linear there, as at a threshold.",
            code="check_failed",
        )
        return

    # This step is past those to which the coefficients were fitted.
    step = min(len(matrix) + 1, states.shape[1] - 1)
    sizes = np.linalg.matrix_power(abs(matrix), step) @ abs(augmented[:, 0])
    for row, formula in enumerate(formulas):
        value = complex(formula.subs(t, step).n(_SHOWN_DIGITS)).real
        if abs(value - states[row, step]) > _ALLOWED_MISMATCH * (sizes[row] or sizes.max()):
            warn(
                f'The formula for "{patch.names[row]}" gives {value:.7g} at step {step}, but a run '
                f"gives {states[row, step]:.7g}.",
                code="check_failed",
            )
            return


def _run_until_failure(model_map: ModelMap) -> Array:
    """Return `[row, step]`: the states of a run, which ends early if the model fails."""
    steps = _CHECKED_STEPS
    while steps:
        try:
            return model_map.trajectory(model_map.start, steps)[:, :, 0].T
        except SimulationError as error:
            failed = (error.step or 0) - model_map.snapshot.step
            steps = max(min(steps, failed) - 1, 0)
    return model_map.start


def _as_written(number: object) -> Expr:
    """Return a float as the fraction that its decimals say, so that 0.1 is 1/10."""
    import sympy as sp

    return sp.Rational(repr(number))


def _augmented_matrix(model_map: ModelMap) -> Matrix:
    """Return M in (x', 1) = M (x, 1), in rational numbers. Its last column holds the inflows."""
    import sympy as sp

    from ecosim.compiler.equations import Equations

    equations = Equations(model_map.spec)
    variables = [equations.symbols[name] for name in model_map.spec.variables]
    parameters = {
        symbol: _as_written(model_map.values[name])
        for name, symbol in equations.symbols.items()
        if name in model_map.values
    }
    update = sp.Matrix([*equations.expressions.values(), 1]).xreplace(parameters).expand()
    inflows = update.xreplace(dict.fromkeys(variables, sp.S.Zero))
    matrix = update.jacobian(variables).row_join(inflows)
    if not model_map.is_exact or matrix.free_symbols:
        raise ConfigurationError(
            "closed_form needs a model whose rules are linear and can be traced."
        )

    def rational(entry: Expr) -> Expr:
        return entry if entry.is_Rational else _as_written(float(entry))

    return _with_ties(matrix.applyfunc(rational))


def _with_ties(matrix: Matrix) -> Matrix:
    """Make diagonal entries equal if they differ only by rounding, as 1 - 1/3 and 2/3 do.

    As two roots, they would get huge coefficients that cancel. Of each tie, the simplest is kept.
    """
    simplest_first = sorted(matrix.diagonal(), key=lambda entry: entry.q)
    for row in range(matrix.rows):
        entry = matrix[row, row]
        ties = (other for other in simplest_first if abs(other - entry) <= _TIE * abs(entry))
        matrix[row, row] = next(ties)
    return matrix


def _roots(factor: Expr, *, exact: bool) -> list[Expr]:
    """Return the roots of an irreducible polynomial, each of which is simple."""
    import sympy as sp

    if exact:
        return list(sp.roots(factor))
    return list(sp.Poly(factor).nroots(_WORKING_DIGITS, maxsteps=_ROOT_ITERATIONS))


def _basis_terms(root: Expr, power: int, t: Symbol) -> list[Expr]:
    """Return the real solutions that stand for tᵏ λᵗ, where k is `power` and λ is `root`."""
    import sympy as sp

    if root.is_zero:
        # This part of the state is gone after `power` + 1 steps.
        return [sp.KroneckerDelta(t, power)]
    if sp.im(root).is_zero:
        return [t**power * root**t]
    if sp.im(root) < 0:
        return []  # Its conjugate gives the terms of both.
    amplitude = t**power * sp.Abs(root) ** t
    angle = sp.arg(root) * t
    return [amplitude * sp.cos(angle), amplitude * sp.sin(angle)]


def _coefficients(
    basis: list[Expr], t: Symbol, matrix: Matrix, start: Matrix, *, exact: bool
) -> Matrix:
    """Return the (terms, variables) coefficients with which the basis gives the first states."""
    import sympy as sp

    states = [start]
    while len(states) < len(basis):
        states.append(matrix * states[-1])
    states_by_step = sp.Matrix.hstack(*states).T
    terms_by_step = sp.Matrix(
        [[term.subs(t, step) for term in basis] for step in range(len(basis))]
    )
    if exact:
        expanded = terms_by_step.applyfunc(lambda term: sp.expand(sp.expand_trig(term)))
        solution = expanded.solve(states_by_step)
        return solution.applyfunc(lambda weight: sp.radsimp(sp.simplify(weight)))
    solution = terms_by_step.applyfunc(lambda term: term.n(_WORKING_DIGITS)).solve(states_by_step)
    for variable in range(solution.cols):
        least = _NEGLIGIBLE * max(abs(states_by_step[:, variable]))
        for term in range(solution.rows):
            if abs(solution[term, variable]) < least:
                solution[term, variable] = 0
    return solution
