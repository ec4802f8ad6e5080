"""Equations as MathML, which browsers typeset without scripts or fonts from the network."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import sympy as sp
from markupsafe import Markup, escape
from sympy.printing.mathml import MathMLPresentationPrinter
from sympy.printing.pretty.pretty_symbology import greek_unicode


def letter(symbol: str | None, address: str) -> tuple[str, str] | None:
    """A field's LaTeX symbol as a letter and its subscript, if it is that simple."""
    if not (match := re.fullmatch(r"(\\[A-Za-z]+|[A-Za-z])(?:_\{?(\w+)\}?)?", symbol or "")):
        return None
    base = (
        greek_unicode.get(match[1].lstrip("\\").removeprefix("var")) if match[1][1:] else match[1]
    )
    places = re.findall(r"\d+", address.rpartition("[")[2]) if address.endswith("]") else []
    return (
        (base, ",".join(str(int(each) + 1) for each in places) or match[2] or "") if base else None
    )


def inline(symbol: Any, letters: Mapping[Any, tuple[str, str]]) -> Markup:
    return Markup("<math>{}</math>").format(Markup(_Printer(letters).doprint(symbol)))


def equation(
    name: str, expression: Any, *, rate: bool, letters: Mapping[Any, tuple[str, str]] | None = None
) -> Markup:
    word = Markup('<mi mathvariant="normal">{}</mi>').format(name)
    left = (
        "<mfrac><mrow><mi>d</mi>{}</mrow><mrow><mi>d</mi><mi>t</mi></mrow></mfrac>"
        if rate
        else "{}<mo>′</mo>"
    )
    try:
        right = Markup(_Printer(letters or {}).doprint(expression).replace("<mo>-<", "<mo>−<"))
    except (AttributeError, TypeError):  # SymPy has no MathML for some expressions.
        right = Markup("<mtext>{}</mtext>").format(str(expression))
    return Markup('<math displaystyle="true">{}<mo>=</mo>{}</math>').format(
        Markup(left).format(word), right
    )


class _Printer(MathMLPresentationPrinter):
    """SymPy writes names into the markup as they are, and reads them as Greek and subscripts."""

    def __init__(self, letters: Mapping[Any, tuple[str, str]]) -> None:
        super().__init__({"mul_symbol": "dot"})
        self._letters = letters

    def _element(self, tag: str, *children: Any) -> Any:
        element = self.dom.createElement(tag)
        for child in children:
            text = isinstance(child, str)
            element.appendChild(self.dom.createTextNode(str(escape(child))) if text else child)
        return element

    def _word(self, name: str) -> Any:
        word = self._element("mi", name)
        word.setAttribute("mathvariant", "normal")
        return word

    def _call(self, name: str, arguments: Any) -> Any:
        parts = [
            part for each in arguments for part in (self._element("mo", ","), self._print(each))
        ]
        inside = self._element(
            "mrow", self._element("mo", "("), *parts[1:], self._element("mo", ")")
        )
        return self._element("mrow", self._word(name), inside)

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> Any:
        if symbol not in self._letters:
            return self._word(symbol.name)
        base, below = self._letters[symbol]
        letter = self._element("mi", base)
        return self._element("msub", letter, self._element("mn", below)) if below else letter

    def _print_Function(self, call: Any) -> Any:
        return self._call(type(call).__name__, call.args)

    def _print_Min(self, call: Any) -> Any:
        return self._call(type(call).__name__.lower(), call.args)

    _print_Max = _print_Min
    _print_exp = _print_Function

    def _print_Piecewise(self, cases: Any) -> Any:
        rows = []
        for value, condition in cases.args:
            otherwise = condition is sp.true
            when = [self._element("mtext", "otherwise" if otherwise else "if\u00a0")]
            when += [] if otherwise else [self._print(condition)]
            cells = self._element("mtd", self._print(value)), self._element("mtd", *when)
            rows.append(self._element("mtr", *cells))
        return self._element("mrow", self._element("mo", "{"), self._element("mtable", *rows))

    def emptyPrinter(self, expression: Any) -> Any:
        return self._element("mtext", str(expression))
