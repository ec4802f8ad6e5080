"""A model as SymPy expressions, as text and as LaTeX."""

from __future__ import annotations

import operator
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.graph import Node, ancestors
from ecosim.engine.tracing import Tracing, generation, obstacle_of
from ecosim.errors import ConfigurationError
from ecosim.landscapes.transfers import Transfer
from ecosim.rules.activate import Activate
from ecosim.rules.base import Rule
from ecosim.rules.rates import RATES, RateRule

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sp, name) for name in "exp log sqrt floor sin cos tan sinh cosh tanh".split()},  # noqa: SIM905
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
    "minimum": sp.Min,
    "maximum": sp.Max,
    "expm1": lambda a: sp.exp(a) - 1,
    "log1p": lambda a: sp.log(1 + a),
    "absolute": sp.Abs,
    "ceil": sp.ceiling,
    "rint": lambda a: sp.floor(a + sp.S.Half),
    "arctan": sp.atan,
    "less": sp.Lt,
    "less_equal": sp.Le,
    "equal": sp.Eq,
    "not_equal": sp.Ne,
    "logical_and": sp.And,
    "logical_or": sp.Or,
    "logical_xor": sp.Xor,
    "logical_not": sp.Not,
    "where": lambda condition, yes, no: sp.Piecewise((yes, condition), (no, True)),
}
_MOVES = {
    "arrivals": "arrivals(x) is what settles in a patch when each patch sends out x.",
    "nearby": "nearby(x) is the mean of x over the destinations of a patch's leavers.",
}


class Equations:
    """A model's equations, rule by rule. It prints as text, and is typeset in a notebook.

    `symbols` maps each variable and each parameter's address to its SymPy symbol. For one patch,
    `expressions` maps each variable to its value after a whole generation, and `jacobian` is the
    matrix of their derivatives.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        entries = {key: blueprint.addresses.entries[key] for key in blueprint.parameters.typical}
        taken = Counter([*blueprint.variables, *(entry.key for entry in entries.values())])
        self.symbols = {name: sp.Symbol(name, real=True) for name in blueprint.variables}
        self._tex = {self.symbols[name]: _tex_text(name) for name in blueprint.names}
        for lag in blueprint.lags:
            self._tex[self.symbols[str(lag)]] = f"{_tex_text(lag.population)}_{{t-{lag.steps}}}"
        letters = {key: _letter(key, entry.field.symbol) for key, entry in entries.items()}
        shared = Counter(letters.values())
        for address, entry in entries.items():
            name = entry.key if taken[entry.key] == 1 else address
            symbol = self.symbols[address] = sp.Symbol(name, real=True)
            letter = letters[address]
            if letter and shared[letter] > 1:
                letter = f"{{{letter}}}_{{{_tex_text(address.rpartition('.')[0])}}}"
            self._tex[symbol] = letter or _tex_text(name)
        self._sections = [self._section(rule) for rule in blueprint.rules]

    @cached_property
    def expressions(self) -> dict[str, Any]:
        if self._blueprint.landscape.shape or self._blueprint.noisy:
            raise ConfigurationError(
                "Only a model of one patch without noise has expressions for a whole generation. "
                "Take one patch of a landscape with es.analysis.isolate(model)."
            )
        outputs = self._convert(generation(self._blueprint).outputs)
        return dict(zip(self._blueprint.variables, outputs, strict=True))

    @property
    def jacobian(self) -> Any:
        variables = [self.symbols[name] for name in self.expressions]
        return sp.Matrix(list(self.expressions.values())).jacobian(variables)

    def latex(self) -> str:
        """An `aligned` environment, without the dollar signs."""
        lines = []
        for rule, remark, equations in self._sections:
            title = rf"&& {_tex_text(rule.name + (f': {remark}' if remark else ''))}"
            for name, expression in equations:
                left = _tex_text(name)
                left = rf"\frac{{d\,{left}}}{{dt}}" if isinstance(rule, RateRule) else f"{left}'"
                right = sp.latex(expression, symbol_names=self._tex, mul_symbol="dot")
                lines.append(f"{left} &= {right} {title}")
                title = ""
            lines += [] if equations else [f"& {title}"]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        lines = []
        for rule, remark, equations in self._sections:
            lines.append(rule.name + (f" ({remark})" if remark else ""))
            for name, expression in equations:
                left = f"d {name}/dt" if isinstance(rule, RateRule) else f"{name}'"
                lines.append(f"    {left} = {expression}")
        return "\n".join(lines + self._glossary())

    def _glossary(self) -> list[str]:
        shown = [expression for *_, equations in self._sections for _, expression in equations]
        return [
            meaning
            for name, meaning in _MOVES.items()
            if any(expression.has(sp.Function(name)) for expression in shown)
        ]

    def _section(self, rule: Rule) -> tuple[Rule, str, list[tuple[str, Any]]]:
        """The rule, a remark on it, and an expression for each population that it changes."""
        if isinstance(rule, Activate):
            return rule, "custom agents act here", []
        if obstacle := obstacle_of(self._blueprint, rule):
            return rule, f"no equation, because it {obstacle.reason}", []
        context: Any = None
        remark = ""
        if isinstance(rule, RateRule):
            context, remark = RATES, f"advanced by {rule.method}"
        elif rule._transfer(self._blueprint.landscape) and self._blueprint.landscape.shape:
            context = _NamedTransfer()
        results = Tracing(self._blueprint).results(rule, context)
        unused = {
            self.symbols[address]: sp.Rational(field.default)
            for address, _, field, _ in rule._entries()
            if field.quiet and np.all(self._blueprint.parameters.typical[address] == field.default)
            if address not in self._blueprint.parameters.varying
        }
        expressions = [
            each.xreplace(unused).xreplace({sp.Function("nearby")(0): 0}) if unused else each
            for each in self._convert([result.node for result in results])
        ]
        return rule, remark, list(zip(rule._written, expressions, strict=True))

    def _convert(self, outputs: Sequence[Node]) -> list[Any]:
        done: dict[Node, Any] = {}
        for node in ancestors(outputs):
            done[node] = self._expression(node, [done[arg] for arg in node.args])
        return [done[node] for node in outputs]

    def _expression(self, node: Node, args: list[Any]) -> Any:
        if node.op == "constant":
            whole = node.data.is_integer() and abs(node.data) < 1e15
            return sp.Integer(int(node.data)) if whole else sp.Float(node.data)
        if node.op == "input":
            kind, key = node.data
            return self.symbols[key if kind == "parameter" else self._blueprint.variables[key]]
        if node.op == "move":
            return sp.Function(node.data)(*args)
        if node.op == "call":
            rule = node.data.rule
            return [sp.Function(f"{rule.name}_{name}", real=True)(*args) for name in rule._written]
        if node.op == "item":
            return args[0][node.data]
        if node.op in ("minimum", "maximum"):
            # Deciding which argument is larger can take SymPy minutes.
            return _FUNCTIONS[node.op](*args, evaluate=False)
        return _FUNCTIONS[node.op](*args)


class _NamedTransfer(Transfer):
    """Movement as a named function, whatever the landscape."""

    def spread(self, leavers: Any) -> Any:
        return leavers.apply("move", leavers, data="arrivals")

    def survey(self, quality: Any) -> Any:
        return quality.apply("move", quality, data="nearby")


def _letter(address: str, symbol: str | None) -> str | None:
    """A field's symbol, with an entry's place as a subscript that counts from 1."""
    if symbol and address.endswith("]"):
        place = ",".join(str(int(i) + 1) for i in address[:-1].rpartition("[")[2].split(","))
        return f"{symbol}_{{{place}}}"
    return symbol


def _tex_text(name: str) -> str:
    """A user's name, which cannot end the text or start a command."""
    special = {"\\": r"\backslash", "^": r"\hat{\ }", "~": r"\sim", "<": r"\lt", ">": r"\gt"}
    special |= {char: f"\\{char}" for char in "{}$&#%_"}
    pieces = re.split(f"([{re.escape(''.join(special))}])", " ".join(name.split()))
    return "{" + "".join(special.get(each) or rf"\text{{{each}}}" for each in pieces if each) + "}"
