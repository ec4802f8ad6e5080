"""The table of operations: the shape, value, derivative and print form of each.

In the rules for derivatives, `a` and `b` are the arguments, `y` is the result, and `d` is the
change of the one argument that the rule is for. In print forms, `sp` is the module `sympy`. It is
passed in, because importing it is slow and only equations need it.
"""

from __future__ import annotations

import operator
from types import ModuleType
from typing import Any

import numpy as np

from ecosim.compiler.nodes import PATCH, Node
from ecosim.compiler.operations import across_patches
from ecosim.compiler.operations.derivative_rules import (
    AcrossAxes,
    FiniteDifferences,
    NotDifferentiable,
    Operand,
    Piecewise,
    PiecewiseConstant,
    Smooth,
)
from ecosim.compiler.operations.entries import (
    ElementwiseOperation,
    Expression,
    Operation,
    Shape,
    StructuralOperation,
    ValueType,
)
from ecosim.parts.draws import samplers

_NUMBER = ValueType.NUMBER
_TRUTH = ValueType.TRUTH
_UNARY = Shape((_NUMBER,), _NUMBER)
_BINARY = Shape((_NUMBER, _NUMBER), _NUMBER)
_COMPARISON = Shape((_NUMBER, _NUMBER), _TRUTH)
_CONNECTIVE = Shape((_TRUTH, _TRUTH), _TRUTH)
_ZERO = PiecewiseConstant()


def zero_if_unchanged(change: Operand, effect: Operand) -> Any:
    """Return the `effect` of a change, or 0 where there is no change.

    The effect is a slope times the change, and would be NaN there if the slope is infinite.
    """
    if change.node.op == "constant":
        return effect
    return np.where(change == 0, 0.0, effect)


def _past_singularity(d: Operand, a: Operand, effect: Operand) -> Any:
    """Return the `effect` of a change of `a`, or 0 where no change meets an infinite slope.

    At a regular point the formula stays, because a change of 0 may have a derivative of its own.
    """
    if d.node.op == "constant":
        return effect
    return np.where((d == 0) & ((a == 0) | np.isnan(effect)), 0.0, effect)


def _quotient_by_numerator(d: Operand, y: Operand, a: Operand, b: Operand) -> Operand:
    if b.node.axes:
        return d / b
    # The reciprocal of a single number is computed once, and multiplying is faster than dividing.
    return d * (1 / b)


def _may_be_a_root(base: Operand, exponent: Operand) -> bool:
    """Return whether the exponent may be under 1, as that of a square root is."""
    number = exponent.node.constant
    return number is None or not number >= 1


def _print_where(
    sp: ModuleType, condition: Expression, if_true: Expression, if_false: Expression
) -> Expression:
    # Within a branch its condition is known, which resolves the guards against 0/0 there.
    first = if_true.xreplace({condition: sp.true})
    second = if_false.xreplace({condition: sp.false})
    return sp.Piecewise((first, condition), (second, True))


def _print_rint(sp: ModuleType, a: Expression) -> Expression:
    # NumPy rounds a half to the even neighbor, so 0.5, 2.5, 4.5 and so on go down.
    goes_down = sp.Eq(sp.Mod(a, 2), sp.S.Half)
    return sp.Piecewise((sp.floor(a), goes_down), (sp.floor(a + sp.S.Half), True))


def _print_move(sp: ModuleType, node: Node, sent: Expression) -> Expression:
    # Equations are traced with the name of a function in the place of each route.
    name = node.data if isinstance(node.data, str) else "arrivals"
    return sp.Function(name)(sent)


def _print_call(sp: ModuleType, node: Node, *args: Expression) -> list[Expression]:
    return [sp.Function(name, real=True)(*args) for name in node.data.result_names]


_ALGEBRA = (
    ElementwiseOperation(
        "add",
        _BINARY,
        Smooth((lambda d, y, a, b: d, lambda d, y, a, b: d), has_unit_slopes=True),
        value=np.add,
        printed=lambda sp, a, b: a + b,
        left_identity=0,
        right_identity=0,
    ),
    ElementwiseOperation(
        "subtract",
        _BINARY,
        Smooth((lambda d, y, a, b: d, lambda d, y, a, b: -d), has_unit_slopes=True),
        value=np.subtract,
        printed=lambda sp, a, b: a - b,
        right_identity=0,
    ),
    ElementwiseOperation(
        "negative",
        _UNARY,
        Smooth((lambda d, y, a: -d,), has_unit_slopes=True),
        value=np.negative,
        printed=lambda sp, a: -a,
    ),
    ElementwiseOperation(
        "multiply",
        _BINARY,
        Smooth((lambda d, y, a, b: d * b, lambda d, y, a, b: a * d)),
        value=np.multiply,
        printed=lambda sp, a, b: a * b,
        left_identity=1,
        right_identity=1,
    ),
    ElementwiseOperation(
        "divide",
        _BINARY,
        Smooth((_quotient_by_numerator, lambda d, y, a, b: -y * d / b)),
        value=np.divide,
        printed=lambda sp, a, b: a / b,
        right_identity=1,
    ),
    ElementwiseOperation(
        "power",
        _BINARY,
        Smooth(
            (
                lambda d, y, a, b: _past_singularity(d, a, b * a ** (b - 1) * d),
                lambda d, y, a, b: np.where(y == 0, 0.0, y * np.log(a)) * d,
            ),
            is_steep_at_zero=_may_be_a_root,
        ),
        value=np.power,
        printed=lambda sp, a, b: a**b,
        is_power=True,
        right_identity=1,
    ),
    ElementwiseOperation(
        "sqrt",
        _UNARY,
        Smooth(
            (lambda d, y, a: _past_singularity(d, a, d / (2 * y)),), is_steep_at_zero=lambda a: True
        ),
        value=np.sqrt,
        printed=lambda sp, a: sp.sqrt(a),
        is_power=True,
    ),
)

_TRANSCENDENTAL = (
    ElementwiseOperation(
        "exp",
        _UNARY,
        Smooth((lambda d, y, a: y * d,)),
        value=np.exp,
        printed=lambda sp, a: sp.exp(a),
    ),
    ElementwiseOperation(
        "expm1",
        _UNARY,
        Smooth((lambda d, y, a: np.exp(a) * d,)),
        value=np.expm1,
        printed=lambda sp, a: sp.exp(a) - 1,
    ),
    ElementwiseOperation(
        "log",
        _UNARY,
        Smooth((lambda d, y, a: _past_singularity(d, a, d / a),), is_steep_at_zero=lambda a: True),
        value=np.log,
        printed=lambda sp, a: sp.log(a),
    ),
    ElementwiseOperation(
        "log1p",
        _UNARY,
        Smooth((lambda d, y, a: d / (1 + a),)),
        value=np.log1p,
        printed=lambda sp, a: sp.log(1 + a),
    ),
    ElementwiseOperation(
        "sin",
        _UNARY,
        Smooth((lambda d, y, a: np.cos(a) * d,)),
        value=np.sin,
        printed=lambda sp, a: sp.sin(a),
    ),
    ElementwiseOperation(
        "cos",
        _UNARY,
        Smooth((lambda d, y, a: -np.sin(a) * d,)),
        value=np.cos,
        printed=lambda sp, a: sp.cos(a),
    ),
    ElementwiseOperation(
        "tan",
        _UNARY,
        Smooth((lambda d, y, a: (1 + y * y) * d,)),
        value=np.tan,
        printed=lambda sp, a: sp.tan(a),
    ),
    ElementwiseOperation(
        "arctan",
        _UNARY,
        Smooth((lambda d, y, a: d / (1 + a * a),)),
        value=np.arctan,
        printed=lambda sp, a: sp.atan(a),
    ),
    ElementwiseOperation(
        "sinh",
        _UNARY,
        Smooth((lambda d, y, a: np.cosh(a) * d,)),
        value=np.sinh,
        printed=lambda sp, a: sp.sinh(a),
    ),
    ElementwiseOperation(
        "cosh",
        _UNARY,
        Smooth((lambda d, y, a: np.sinh(a) * d,)),
        value=np.cosh,
        printed=lambda sp, a: sp.cosh(a),
    ),
    ElementwiseOperation(
        "tanh",
        _UNARY,
        Smooth((lambda d, y, a: d / np.cosh(a) ** 2,)),
        value=np.tanh,
        printed=lambda sp, a: sp.tanh(a),
    ),
)

_BRANCHES = (
    ElementwiseOperation(
        "where",
        Shape((_TRUTH, _NUMBER, _NUMBER), _NUMBER),
        Piecewise(lambda test, a, b: test, lambda dtest, da, db: (da, db), may_jump=True),
        value=np.where,
        printed=_print_where,
    ),
    # Min and Max are left unevaluated, because deciding which is larger can take SymPy minutes.
    ElementwiseOperation(
        "minimum",
        _BINARY,
        Piecewise(lambda a, b: a <= b, lambda da, db: (da, db)),
        value=np.minimum,
        printed=lambda sp, a, b: sp.Min(a, b, evaluate=False),
    ),
    ElementwiseOperation(
        "maximum",
        _BINARY,
        Piecewise(lambda a, b: a >= b, lambda da, db: (da, db)),
        value=np.maximum,
        printed=lambda sp, a, b: sp.Max(a, b, evaluate=False),
    ),
    ElementwiseOperation(
        "absolute",
        _UNARY,
        Piecewise(lambda a: a < 0, lambda da: (-da, da)),
        value=np.absolute,
        printed=lambda sp, a: sp.Abs(a),
    ),
)

_ROUNDINGS = (
    ElementwiseOperation("floor", _UNARY, _ZERO, np.floor, lambda sp, a: sp.floor(a)),
    ElementwiseOperation("ceil", _UNARY, _ZERO, np.ceil, lambda sp, a: sp.ceiling(a)),
    ElementwiseOperation("rint", _UNARY, _ZERO, np.rint, _print_rint),
    ElementwiseOperation(
        "trunc", _UNARY, _ZERO, np.trunc, lambda sp, a: sp.sign(a) * sp.floor(sp.Abs(a))
    ),
)

_TRUTH_VALUES = (
    ElementwiseOperation("less", _COMPARISON, _ZERO, np.less, lambda sp, a, b: sp.Lt(a, b)),
    ElementwiseOperation(
        "less_equal", _COMPARISON, _ZERO, np.less_equal, lambda sp, a, b: sp.Le(a, b)
    ),
    ElementwiseOperation("equal", _COMPARISON, _ZERO, np.equal, lambda sp, a, b: sp.Eq(a, b)),
    ElementwiseOperation(
        "not_equal", _COMPARISON, _ZERO, np.not_equal, lambda sp, a, b: sp.Ne(a, b)
    ),
    ElementwiseOperation(
        "logical_and", _CONNECTIVE, _ZERO, np.logical_and, lambda sp, a, b: sp.And(a, b)
    ),
    ElementwiseOperation(
        "logical_or", _CONNECTIVE, _ZERO, np.logical_or, lambda sp, a, b: sp.Or(a, b)
    ),
    ElementwiseOperation(
        "logical_xor", _CONNECTIVE, _ZERO, np.logical_xor, lambda sp, a, b: sp.Xor(a, b)
    ),
    ElementwiseOperation(
        "logical_not", Shape((_TRUTH,), _TRUTH), _ZERO, np.logical_not, lambda sp, a: sp.Not(a)
    ),
)

# For fixed random numbers a count is a step function of its mean, but its expectation is not, so a
# derivative of 0 would mislead. A draw whose arguments do not change is never asked for one: noise
# that is a formula of such a draw has the derivatives of that formula.
_DRAWS = (
    ElementwiseOperation(
        "uniform",
        _BINARY,
        NotDifferentiable("the key of a random number"),
        value=samplers.uniform,
        printed=lambda sp, key, counter: sp.Function("uniform")(key, counter),
    ),
    ElementwiseOperation(
        "normal",
        _UNARY,
        NotDifferentiable("the key of a random number"),
        value=samplers.normal,
        printed=lambda sp, u: sp.Function("normal")(u),
    ),
    ElementwiseOperation(
        "poisson",
        _BINARY,
        NotDifferentiable("a Poisson draw of whole individuals"),
        value=samplers.poisson,
        printed=lambda sp, mean, u: sp.Function("poisson")(mean, u),
    ),
    ElementwiseOperation(
        "binomial",
        Shape((_NUMBER, _NUMBER, _NUMBER), _NUMBER),
        NotDifferentiable("a binomial draw of whole individuals"),
        value=samplers.binomial,
        printed=lambda sp, n, p, u: sp.Function("binomial_draw")(n, p, u),
    ),
    StructuralOperation(
        "draw",
        Shape(None, _NUMBER),
        NotDifferentiable("a draw from the model's random generator"),
        value=lambda node: node.data,
        printed=lambda sp, node, *args: sp.Function(node.data.method)(*args),
        needs_run_context=True,
        needs_python=True,
    ),
)

_ACROSS_PATCHES = (
    # Tangents and cotangents broadcast by themselves. `Derivatives.vjp` sums over the patches
    # wherever one number has gone into all of them.
    StructuralOperation(
        "broadcast",
        _UNARY,
        AcrossAxes(forward=(lambda d, y, a: d,), reverse=(lambda d, y, a: d,)),
        value=across_patches.broadcast_value,
        printed=lambda sp, node, a: a,
        needs_run_context=True,
    ),
    StructuralOperation(
        "move",
        Shape((_NUMBER,), _NUMBER, spans=PATCH),
        AcrossAxes((across_patches.move_forward,), (across_patches.move_reverse,)),
        value=lambda node: node.data.apply,
        printed=_print_move,
    ),
    StructuralOperation(
        "reduce",
        Shape((_NUMBER,), _NUMBER, spans=PATCH, removes=PATCH),
        AcrossAxes((across_patches.reduce_forward,), (across_patches.reduce_reverse,)),
        value=across_patches.reduce_value,
        printed=lambda sp, node, a: sp.Function(across_patches.REDUCTION_NAMES[node.data.kind])(a),
    ),
)

# A "call" and its "item" are differentiated as one: the item, by the arguments of the call.
_PYTHON_FUNCTIONS = (
    StructuralOperation(
        "call",
        Shape(None, ValueType.RESULTS),
        FiniteDifferences(),
        value=lambda node: node.data,
        printed=_print_call,
        needs_run_context=True,
        needs_python=True,
    ),
    StructuralOperation(
        "item",
        Shape((ValueType.RESULTS,), _NUMBER),
        FiniteDifferences(),
        value=lambda node: operator.itemgetter(node.data),
        printed=lambda sp, node, results: results[node.data],
        needs_python=True,
    ),
)

#: All operations by name. Those that NumPy has as ufuncs bear NumPy's names.
OPERATIONS: dict[str, Operation] = {
    operation.name: operation
    for operation in (
        *_ALGEBRA,
        *_TRANSCENDENTAL,
        *_BRANCHES,
        *_ROUNDINGS,
        *_TRUTH_VALUES,
        *_DRAWS,
        *_ACROSS_PATCHES,
        *_PYTHON_FUNCTIONS,
    )
}


def _ufuncs(takes: ValueType, gives: ValueType) -> frozenset[str]:
    """Return the names of the operations that are NumPy ufuncs from one type to another."""
    return frozenset(
        operation.name
        for operation in OPERATIONS.values()
        if isinstance(operation, ElementwiseOperation)
        and isinstance(operation.value, np.ufunc)
        and set(operation.shape.takes or ()) == {takes}
        and operation.shape.gives is gives
    )


ARITHMETIC = _ufuncs(takes=_NUMBER, gives=_NUMBER)
COMPARISONS = _ufuncs(takes=_NUMBER, gives=_TRUTH)
LOGIC = _ufuncs(takes=_TRUTH, gives=_TRUTH)
_ROUNDING_NAMES = frozenset(operation.name for operation in _ROUNDINGS)


def has_kink(node: Node) -> bool:
    """Whether the node is an operation for which `Operation.has_kink` holds."""
    return node.op in OPERATIONS and OPERATIONS[node.op].has_kink


def is_rounding(node: Node) -> bool:
    """Whether the node is a number that does not change with a small change of its argument."""
    return node.op in _ROUNDING_NAMES


def is_power(node: Node) -> bool:
    """Whether the node is an operation for which `Operation.is_power` holds."""
    return node.op in OPERATIONS and OPERATIONS[node.op].is_power


def may_branch(node: Node) -> bool:
    """Whether the node is an operation for which `Operation.may_branch` holds."""
    return node.op in OPERATIONS and OPERATIONS[node.op].may_branch
