"""What all figures share: colors that are safe for the color-blind, and names shown as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ecosim.basics.errors import ConfigurationError

# The palette of Okabe and Ito (2008), without its yellow, which is faint on white.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")


def require(given: object, kind: Any, what: str) -> None:
    if not isinstance(given, kind):
        refuse(given, what)


def require_table(given: object, columns: Sequence[str], what: str) -> None:
    require(given, pd.DataFrame, what)
    assert isinstance(given, pd.DataFrame)
    for name in (name for name in columns if name not in given.columns):
        raise ConfigurationError(f'This plot takes {what}, but this table has no column "{name}".')


def refuse(given: object, what: str) -> NoReturn:
    name = type(given).__name__
    found = "None" if given is None else f"{'an' if name[0] in 'AEIOUaeiou' else 'a'} {name}"
    advice = " Give its .model." * (what.startswith("a model") and hasattr(given, "model"))
    raise ConfigurationError(f"This plot takes {what}, not {found}.{advice}")


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is not None:
        require(ax, Axes, "one Matplotlib Axes as ax=")
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def canvas(panels: int = 1, size: tuple[float, float] = (6.4, 4.2)) -> tuple[Figure, list[Axes]]:
    """Panels side by side in a figure that pyplot does not know, so no window opens."""
    figure = Figure(figsize=(size[0] * panels, size[1]), layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLORS[index % len(COLORS)], "linestyle": _DASHES[index // len(COLORS) % 4]}


def text(name: object) -> str:
    """A user's name, which Matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$")


def whole_ticks(ax: Axes, index: Any) -> None:
    if index.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], columns: int = 3) -> None:
    """A legend above the axes, where it hides no data."""
    if handles:
        ax.legend(
            handles,
            [text(label) for label in labels],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=min(len(handles), columns),
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )
