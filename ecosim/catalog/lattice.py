"""The host-parasitoid lattice with refuges of Grings (2006)."""

from __future__ import annotations

from typing import Any

from ecosim.basics.errors import check_choice, check_count
from ecosim.catalog.assembly import assemble
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.parts.refuge import Refuge
from ecosim.parts.rules.growth import Exponential
from ecosim.parts.rules.parasitism import Escape, Parasitism

# The top rows and left columns of the fragments, and the height and width of each.
_LAYOUTS: dict[str, tuple[tuple[int, ...], tuple[int, ...], int, int]] = {
    "none": ((), (), 0, 0),
    "center": ((22,), (22,), 4, 6),
    "corner": ((8,), (8,), 4, 6),
    "strip": ((23,), (13,), 1, 24),
    "one_2x2": ((22,), (22,), 2, 2),
    "two_2x2": ((23,), (13, 33), 2, 2),
    "six_2x2": ((11, 36), (9, 25, 41), 2, 2),
    "six_2x4": ((14, 34), (8, 22, 36), 2, 4),
    "six_4x4": ((14, 34), (8, 22, 36), 4, 4),
    "scattered": ((6, 14, 22, 30, 38, 46), (9, 20, 31, 43), 1, 1),
}


def refuge_lattice(
    host_dispersal: Any = 0.6,
    parasitoid_dispersal: Any = 0.6,
    layout: str = "six_2x2",
    *,
    factor: Any = 2.0,
    attack: Any = 0.5,
    conversion: Any = 2.0,
    refuge_attack: Any = 0.01,
    escape: Escape | None = None,
    size: int = 51,
    neighborhood: str = "von_neumann",
    boundary: str = "reflecting",
    **options: Any,
) -> Ecosystem:
    """Host and parasitoid on a lattice with refuges (Grings 2006).

    Both disperse; then N' = λ N exp(-aP) and P' = c N (1 - exp(-aP)), with `factor` λ, `attack` a
    and `conversion` c. They start at 0.8 in one patch near the center.

    `layout` is "none", "center", "corner", "strip", "one_2x2", "two_2x2", "six_2x2", "six_2x4",
    "six_4x4" or "scattered". The columns `refuge.*` count all its fragments, and `fragment.*` the
    top left one.
    """
    rows, columns, height, width = _LAYOUTS[check_choice("layout", layout, _LAYOUTS)]
    fragments = [(slice(r, r + height), slice(c, c + width)) for r in rows for c in columns]
    refuges = []
    if fragments:
        refuges.append(Refuge("refuge", fragments, {"attack": refuge_attack}))
        refuges.append(Refuge("fragment", fragments[0]))
    middle = max(check_count("size", size, 1) // 2 - 1, 0)
    defaults = {
        "landscape": Lattice((size, size), neighborhood, boundary),
        "refuges": refuges,
        "dispersal": (host_dispersal, parasitoid_dispersal),
    }
    rules = [
        Parasitism("host", "parasitoid", attack=attack, conversion=conversion, escape=escape),
        Exponential("host", factor=factor),
    ]
    start = {name: {(middle, middle): 0.8} for name in ("host", "parasitoid")}
    return assemble(start, rules, **defaults | options)
