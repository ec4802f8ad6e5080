"""Tracing by operator overloading: a rule is called on stand-ins that record what is done to them.

Where a stand-in cannot be sure to do what NumPy would, it refuses, and the rule is then called on
arrays instead. Users' code can pass anything to the stand-ins, hence the many `Any`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike

from ecosim.basics.values import Array
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.calls import DRAWS, Draw, Interpolation
from ecosim.compiler.graph import Graph
from ecosim.compiler.nodes import PATCH, SCALAR, Node
from ecosim.compiler.operations.table import ARITHMETIC
from ecosim.compiler.terms import COMPOSED_UFUNCS, Term, UntraceableError, unsupported_call, where
from ecosim.parts.draws.demographic import DemographicSampler
from ecosim.parts.movement.routes import Route
from ecosim.parts.movement.transfers import TransferBackend

# An array beside a density is taken for a list or matrix of stages, up to 20 by 20. A longer one
# would hold a value for each patch.
_LONGEST_LIST = 400
_FOREIGN_VALUE = "uses an array or object that is not one of its fields"
_MIXED_SELECTIONS = "combines different selections of patches"
_OTHER_TYPE = "converts a density to another type"
_PYTHON_BRANCH = (
    "uses Python's if, min or max on a density or parameter; "
    "np.where, np.minimum and np.maximum can be traced"
)
_COMPARES_STACK = (
    "compares densities after stacking them in an array; "
    "np.where, np.minimum and np.maximum can be traced on each stage by itself"
)
# Each comparison within a stack doubles the calls that a trace takes. This allows np.maximum on six
# stages, or np.clip on three, in 64 calls.
_MOST_COMPARISONS = 6


class Trace:
    """One call of a rule on stand-ins, whose operations become nodes of the `graph`."""

    def __init__(self, graph: Graph, rule: BoundRule, habitat: Array | None) -> None:
        self.graph = graph
        self.rule = rule
        self.habitat = habitat
        #: The nodes of its draws from `rng`, in order.
        self.draws: list[Node] = []
        #: Whether stand-ins went into a NumPy array, which hides what is done along its axes.
        self.stacked = False
        #: Whether it has taken a sum, a mean or an extreme of something that is no array.
        self.summarizes_number = False
        #: Whether it has assigned to entries of an array.
        self.assigns = False
        self._first_refusal: str | None = None
        # The outcome that the present call assumes for each comparison, in the order of meeting.
        self._outcomes: dict[Node, bool] = {}

    def results(
        self,
        parameters: Mapping[str, Node],
        densities: Sequence[Node],
        context: object = None,
        sampler: DemographicSampler | None = None,
    ) -> list[Node]:
        """Call the rule, and return a node for each population that it changes.

        A `context` takes the place of the rule's own transfer. A `sampler` draws whole individuals.
        """
        return self._merged_branches(
            partial(self._call, parameters, densities, context, sampler), {}
        )

    def _merged_branches(
        self, call: Callable[[], list[Node]], assumed: Mapping[Node, bool]
    ) -> list[Node]:
        """Return the results of a call, for all outcomes of the comparisons after those `assumed`.

        A stack such as `A @ np.array([a, b])` is NumPy's own array of objects, on which
        `np.maximum` cannot be recorded. It asks each comparison for its truth instead. So the rule
        is called for both answers, and the two results are joined.
        """
        self._outcomes = dict(assumed)
        results = call()
        path = list(self._outcomes.items())
        for depth in reversed(range(len(assumed), len(path))):
            condition, _ = path[depth]
            otherwise = self._merged_branches(call, dict(path[:depth]) | {condition: False})
            results = [
                _choice(self.graph, condition, if_true, if_false)
                for if_true, if_false in zip(results, otherwise, strict=True)
            ]
        return results

    def outcome(self, condition: Node) -> bool:
        """Return the truth of a comparison in this call, where both answers can be followed."""
        rule = self.rule
        if not self.stacked:
            self.refuse(_PYTHON_BRANCH)
        # Arrays of many patches have no one answer, and draws would be made once for each answer.
        has_one_answer = rule.convention.by_patch or self.graph.patches == 1
        may_draw = rule.takes_rng or rule.is_stochastic
        self._outcomes.setdefault(condition, True)
        if may_draw or not has_one_answer or len(self._outcomes) > _MOST_COMPARISONS:
            self.refuse(_COMPARES_STACK)
        return self._outcomes[condition]

    def _call(
        self,
        parameters: Mapping[str, Node],
        densities: Sequence[Node],
        context: object,
        sampler: DemographicSampler | None,
    ) -> list[Node]:
        rule = self.rule
        takes_arrays = not rule.convention.by_patch
        takes_maps = takes_arrays and self.graph.patches > 1
        values = {
            address: Tracer(self, node, takes_maps and node.axes >= PATCH, adapts=True)
            for address, node in parameters.items()
        }
        arguments = [Tracer(self, node, takes_arrays) for node in densities]
        if context is None and rule.transfer:
            context = rule.transfer.with_backend(_TracingCarrier(self))
        elif rule.takes_rng:
            context = _TracingGenerator(self)

        returned = rule.on_symbols(values, context, arguments, sampler)
        results = [self.lift(value) for value in returned]
        if self._first_refusal:
            # The rule has caught the refusal, and gone another way than it does on numbers.
            self.refuse(self._first_refusal)
        if self._outcomes and self.summarizes_number and self.graph.patches > 1:
            self.refuse("has a branch that may look at other patches")
        if any(result.selection for result in results):
            self.refuse("returns only some of the patches")
        return [result.number().node for result in results]

    def lift(self, value: object) -> Tracer:
        """Return a number or a truth value as a tracer. A tracer stays as it is."""
        if isinstance(value, Tracer):
            return value
        return Tracer(self, self.graph.constant(0), is_array=False).lift(value)

    def refuse(self, reason: str) -> NoReturn:
        """Give up tracing. The `reason` completes "it ..."."""
        self._first_refusal = self._first_refusal or reason
        raise UntraceableError(reason)


class Tracer(Term):
    """A stand-in for an array with a value for each patch (`is_array`), or else for a number.

    After `n[mask]`, it stands only for the patches where its `selection` is true, though its node
    still has them all. A parameter `adapts` to any selection, because a rule that combines the two
    would fail on arrays, and then be called patch by patch.
    """

    def __init__(
        self,
        trace: Trace,
        node: Node,
        is_array: bool,
        selection: Node | None = None,
        adapts: bool = False,
    ) -> None:
        super().__init__(trace.graph, node)
        self.trace = trace
        self.is_array = is_array
        self.selection = selection
        self.adapts = adapts

    if TYPE_CHECKING:
        # These go through `derived`, so they give tracers.
        def lift(self, value: object) -> Tracer: ...
        def number(self) -> Tracer: ...
        def truth(self) -> Tracer: ...

    def derived(self, node: Node, sources: Sequence[Tracer]) -> Tracer:
        """Return the tracer for a node that was computed from these, with their selection."""
        arrays = [source for source in sources if source.is_array]
        if not arrays:
            return Tracer(self.trace, node, is_array=False)
        selections = {array.selection for array in arrays if not array.adapts}
        if not selections:
            return Tracer(self.trace, node, is_array=True, adapts=True)
        if len(selections) > 1:
            self.refuse(_MIXED_SELECTIONS)
        return Tracer(self.trace, node, is_array=True, selection=selections.pop())

    def refuse(self, reason: str) -> NoReturn:
        self.trace.refuse(reason)

    def __bool__(self) -> bool:
        return self.trace.outcome(self.truth().node)

    def _refuse_to_be_a_number(self) -> NoReturn:
        self.refuse("needs a density or parameter as a plain number, as the math module does")

    __float__ = __int__ = __index__ = _refuse_to_be_a_number

    # NumPy's protocols

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Become one element of an array of objects, as in `np.array([young, old])`."""
        if dtype not in (None, object):
            self._refuse_to_be_a_number()
        self.trace.stacked = True
        return _as_object_array(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        mask = options.pop("where", True)
        if options or (mask is not True and not isinstance(out, Tracer)):
            self.refuse(unsupported_call(f"{ufunc.__name__} with options"))
        if ufunc is np.matmul and method == "__call__" and out is None:
            return _matmul(*inputs)
        if any(_is_list(value) for value in inputs):
            result = self._along_list(getattr(ufunc, method), inputs)
        else:
            result = super().__array_ufunc__(ufunc, method, *inputs)
        if out is None:
            return result
        return self._store(result, out, mask)

    def _store(self, result: Any, out: Tracer | Array, mask: Any) -> Any:
        """Write a ufunc's result to its `out`, as `n *= 2` does, and return what NumPy would."""
        if isinstance(out, np.ndarray):
            if out.dtype != object:
                self._refuse_to_be_a_number()
            out[...] = _as_object_array(result)
        elif not out.is_array:
            return result  # A number cannot change in place.
        elif mask is True:
            out[...] = result
        else:
            out[mask] = result[mask]
        return out

    def _along_list(self, function: Callable[..., Any], inputs: Sequence[object]) -> Any:
        """Apply a function to each element of a short list, such as one of stages."""
        self.trace.stacked = True
        arrays = [_as_object_array(value) for value in inputs]
        if max(array.size for array in arrays) > _LONGEST_LIST:
            self.refuse(_FOREIGN_VALUE)
        return np.frompyfunc(function, len(inputs), 1)(*arrays)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name == "where" and any(isinstance(arg, np.ndarray) and arg.ndim for arg in args):
            return self._along_list(np.where, args)
        if name not in _NUMPY_FUNCTIONS:
            self.refuse(unsupported_call(name))
        return _NUMPY_FUNCTIONS[name](*args, **options)

    # Masks

    def __getitem__(self, mask: object) -> Tracer:
        return Tracer(self.trace, self.node, is_array=True, selection=self._mask_node(mask))

    def __setitem__(self, index: object, value: object) -> None:
        """Record `n[mask] = value` or `n[:] = value`, by which this tracer gets a new node."""
        self.trace.assigns = True
        assigned = self.lift(value)
        is_everywhere = index is Ellipsis or (isinstance(index, slice) and index == slice(None))
        mask = None if is_everywhere and self.is_array else self._mask_node(index)
        target = mask or self.selection
        if assigned.is_array and not assigned.adapts and assigned.selection is not target:
            self.refuse(_MIXED_SELECTIONS)
        # An array keeps its type. Plain terms are used here, since they have no selections.
        new = Term(self.graph, assigned.node)
        new = new.truth() if self.node.boolean else new.number()
        if mask is not None:
            new = where(Term(self.graph, mask), new, Term(self.graph, self.node))
        self.node = new.node
        self.adapts = False

    def _mask_node(self, index: object) -> Node:
        """Return the node of an index, which must be a mask of all patches into a whole array."""
        if isinstance(index, Tracer) and index.node.boolean:
            if self.is_array and index.is_array and not (self.selection or index.selection):
                return index.node
        self.refuse("picks out patches by their index")

    # The methods of an array

    @property
    def shape(self) -> _PatchShape | tuple[()]:
        return _PatchShape(self) if self.is_array else ()

    def copy(self) -> Tracer:
        return self.derived(self.node, [self])

    def astype(self, dtype: DTypeLike) -> Any:
        if np.dtype(dtype) == float:
            return self.number().copy()
        if np.dtype(dtype) == int:
            return np.trunc(self.number())
        self.refuse(_OTHER_TYPE)

    def clip(self, min: object = None, max: object = None) -> Any:
        return _clip(self, min, max)

    def dot(self, other: object) -> Any:
        return _dot(self, other)

    def sum(self, axis: int | None = None) -> Tracer:
        return self._reduce_over_habitat("sum", 0.0, axis)

    def max(self, axis: int | None = None) -> Tracer:
        return self._reduce_over_habitat("max", -math.inf, axis)

    def min(self, axis: int | None = None) -> Tracer:
        return self._reduce_over_habitat("min", math.inf, axis)

    def mean(self, axis: int | None = None) -> Any:
        total = self.sum(axis)
        if self.is_array and self.selection is None:
            habitat = self.trace.habitat
            return total / (self.graph.patches if habitat is None else int(habitat.sum()))
        ones = self.derived(self.graph.constant(1), [self])
        return total / ones.sum()

    def var(self, axis: int | None = None) -> Any:
        return ((self - self.mean(axis)) ** 2).mean()

    def std(self, axis: int | None = None) -> Any:
        return np.sqrt(self.var(axis))

    def any(self, axis: int | None = None) -> Any:
        return self.truth().sum(axis) > 0

    def all(self, axis: int | None = None) -> Any:
        is_false: Any = ~self.truth()
        return ~is_false.any(axis)

    def _reduce_over_habitat(self, kind: str, neutral: float, axis: int | None) -> Tracer:
        """Return the "sum", "max" or "min", with `neutral` in the cells that do not count."""
        if axis is not None:
            self.refuse(f"takes a {kind} along an axis")
        if not self.is_array:
            self.trace.summarizes_number = True
            return self.number().copy()
        if self.selection and kind != "sum":
            self.refuse(f"takes the {kind} of some patches, of which there may be none")
        values = Term(self.graph, self.number().node)
        habitat = None if self.trace.habitat is None else self.graph.array(self.trace.habitat)
        for mask in (self.selection, habitat):
            if mask is not None:
                values = where(Term(self.graph, mask), values, neutral)
        reduced = Tracer(self.trace, values.reduce(kind).node, is_array=False)
        if self.node.boolean and kind != "sum":
            return reduced.truth()
        return reduced


def _as_method(ufunc: np.ufunc) -> Callable[[Tracer], Tracer]:
    return lambda self: ufunc(self)


# On an array of objects, a ufunc such as np.exp calls each element's method of the same name.
for _name in (*ARITHMETIC, *COMPOSED_UFUNCS):
    if getattr(np, _name).nin == 1:
        setattr(Tracer, _name, _as_method(getattr(np, _name)))


@dataclass(frozen=True, eq=False)
class _PatchShape:
    """The `shape` of a tracer. It is good only as the size of a draw."""

    tracer: Tracer


class _TracingGenerator:
    """A stand-in for a run's random generator, whose methods make "draw" nodes."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace

    def __getattr__(self, method: str) -> Callable[..., Tracer]:
        if method not in DRAWS:
            self._trace.refuse(unsupported_call(f"rng.{method}"))
        return partial(self._draw, method)

    def _draw(self, method: str, *args: object, **options: object) -> Tracer:
        trace = self._trace
        defaults = DRAWS[method] | {"size": None}
        arguments = defaults | dict(zip(defaults, args, strict=False)) | options
        size = arguments.pop("size")
        is_known_size = isinstance(size, _PatchShape | None) or size == ()
        if arguments.keys() != DRAWS[method].keys() or not is_known_size:
            trace.refuse(unsupported_call(f"rng.{method} with these arguments"))

        parameters = [trace.lift(argument).number() for argument in arguments.values()]
        shaping = [*parameters, size.tracer] if isinstance(size, _PatchShape) else parameters
        if any(tracer.selection for tracer in shaping):
            trace.refuse("draws for only some of the patches")
        each_patch = any(tracer.is_array for tracer in shaping)
        node = trace.graph.apply(
            "draw",
            *(parameter.node for parameter in parameters),
            data=Draw(method, each_patch),
            axes=PATCH if each_patch else SCALAR,
        )
        trace.draws.append(node)
        return Tracer(trace, node, is_array=each_patch)


class _TracingCarrier(TransferBackend):
    """Records the movements of a rule's transfer as "move" nodes."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace

    def move(self, route: Route, values: Any) -> Any:
        leaving = self._trace.lift(values).node
        arriving = self._trace.graph.apply("move", leaving, data=route)
        return Tracer(self._trace, arriving, is_array=True)

    def fixed(self, array: Array) -> Any:
        return Tracer(self._trace, self._trace.graph.array(array), is_array=True)

    def confined(self, habitat: Array, values: Any) -> Any:
        # A variable of the state is 0 outside the habitat already.
        if isinstance(values, Term) and values.node.is_input("state", "before"):
            return values
        return super().confined(habitat, values)


def _choice(graph: Graph, condition: Node, if_true: Node, if_false: Node) -> Node:
    """Return the node that chooses between two, as a maximum or a minimum if it is one."""
    if condition.op == "less_equal":
        if condition.args == (if_false, if_true):
            return graph.apply("maximum", if_true, if_false)
        if condition.args == (if_true, if_false):
            return graph.apply("minimum", if_true, if_false)
    return graph.apply("where", condition, if_true, if_false)


def _is_list(value: object) -> bool:
    return isinstance(value, np.ndarray | list | tuple) and np.size(value) > 1


def _as_object_array(value: object) -> Array:
    """Return an array of objects, in which a tracer is one element and has no axes."""
    if not isinstance(value, Tracer):
        return np.asarray(value, object)
    array = np.empty((), object)
    array[()] = value
    return array


# NumPy's functions for tracers. Their arguments have NumPy's names, since users may give these.


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for lower in (a_min, min):
        if lower is not None:
            a = np.maximum(a, lower)
    for upper in (a_max, max):
        if upper is not None:
            a = np.minimum(a, upper)
    return a


def _dot(a: Any, b: Any) -> Any:
    """Return the sum over the patches of a times b, or their plain product if one is a number."""
    tracer = a if isinstance(a, Tracer) else b
    first = tracer.lift(a)
    second = tracer.lift(b)
    if first.node.boolean and second.node.boolean:
        tracer.refuse(unsupported_call("dot on truth values"))
    product: Any = first * second
    return product.sum() if first.is_array and second.is_array else product


def _matmul(a: Any, b: Any) -> Any:
    if not all(isinstance(factor, Tracer) and factor.is_array for factor in (a, b)):
        tracer = a if isinstance(a, Tracer) else b
        tracer.refuse(_FOREIGN_VALUE)
    return _dot(a, b)


def _average(a: Any, axis: None = None, weights: Any = None) -> Any:
    if weights is None:
        return a.mean(axis)
    return (a * weights).sum(axis) / weights.sum(axis)


def _einsum(subscripts: str, *operands: Any) -> Any:
    """Return a sum of products over all patches, such as "i,i" or "ij,ij->"."""
    tracer = next(operand for operand in operands if isinstance(operand, Tracer))
    given, _, kept = subscripts.replace(" ", "").partition("->")
    terms = given.split(",")
    is_total = not kept and len(terms) > 1 and len(set(terms)) == 1
    if not (is_total and terms[0].isalpha() and len(set(terms[0])) == len(terms[0])):
        tracer.refuse(unsupported_call("einsum with these subscripts"))
    product: Any = math.prod(tracer.lift(operand).number() for operand in operands)
    return product.sum()


def _full_like(a: Tracer, fill_value: object, dtype: DTypeLike | None = None) -> Tracer:
    if dtype not in (None, float):
        a.refuse(_OTHER_TYPE)
    a.trace.assigns = True
    value = a.lift(fill_value)
    value = value.truth() if a.node.boolean and dtype is None else value.number()
    return a.derived(value.node, [a, value])


def _select(
    condlist: Sequence[object], choicelist: Sequence[object], default: object = 0
) -> object:
    result = default
    # The first true condition wins, so it is applied last.
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


def _interp(
    x: Tracer,
    xp: Sequence[float],
    fp: Sequence[float],
    left: float | None = None,
    right: float | None = None,
) -> Term:
    table = Interpolation(
        xp=tuple(map(float, xp)),
        fp=tuple(map(float, fp)),
        left=None if left is None else float(left),
        right=None if right is None else float(right),
    )
    return x.elementwise(table, "interp", x)


_NUMPY_FUNCTIONS: dict[str, Callable[..., object]] = {
    "where": where,
    "select": _select,
    "clip": _clip,
    "interp": _interp,
    "round": lambda a: np.rint(a),
    "stack": lambda arrays: np.array(list(arrays)),
    "ndim": lambda a: int(a.is_array),
    "shape": lambda a: a.shape,
    "copy": Tracer.copy,
    "zeros_like": lambda a, dtype=None: _full_like(a, 0.0, dtype),
    "ones_like": lambda a, dtype=None: _full_like(a, 1.0, dtype),
    "full_like": _full_like,
    "count_nonzero": lambda a: a.truth().sum(),
    "dot": _dot,
    "vdot": _dot,
    "inner": _dot,
    "einsum": _einsum,
    "average": _average,
    "sum": Tracer.sum,
    "mean": Tracer.mean,
    "max": Tracer.max,
    "amax": Tracer.max,
    "min": Tracer.min,
    "amin": Tracer.min,
    "var": Tracer.var,
    "std": Tracer.std,
    "any": Tracer.any,
    "all": Tracer.all,
}
