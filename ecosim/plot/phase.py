"""Pictures of a one-patch model's state space."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from ecosim.analysis.common.orbits import Orbit
from ecosim.analysis.common.system import System
from ecosim.analysis.stability.fixed_points import equilibria
from ecosim.analysis.stability.periodic import visits
from ecosim.basics.errors import SimulationError, check_count
from ecosim.basics.values import Array
from ecosim.model.ecosystem import Ecosystem
from ecosim.plot import style

Limits = tuple[float, float]
_FILLS = {"stable": "full", "unstable": "none", "undecided": "left"}


def cobweb(
    model: Ecosystem,
    steps: int = 40,
    *,
    iterates: Sequence[int] = (1,),
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of one variable, its equilibria and its orbit. `iterates=(1, 2, 4)` adds f² and f⁴."""
    system = System(model, "cobweb", discretized=True)
    system.require_size(1)
    (orbit,), table = _orbit(system, steps), equilibria(model, discretized=True)
    name = system.names[0]
    low, high = limits or _limits(orbit, table[name].to_numpy())
    grid = np.linspace(low, high, 1000)
    ax = style.axes(ax, (5.2, 5.2))
    ax.plot([low, high], [low, high], color="0.6", linewidth=0.8)
    handles, labels = [], []
    for index, times in enumerate(iterates):
        images = visits(system, grid[None], check_count("Each iterate", times, 1) + 1)[0, -1]
        handles += ax.plot(grid, np.clip(images, -1e200, 1e200), **style.line_style(index))
        labels.append("f" if times == 1 else f"f, {times} times")
    corners = np.repeat(orbit, 2)
    handles += ax.plot(corners[:-1], corners[1:], color="black", linewidth=0.6)
    marks = _mark(ax, table, name, name)
    ax.set(xlim=(low, high), ylim=(low, high), aspect="equal")
    ax.set(xlabel=style.text(name), ylabel=style.text(f"next {name}"))
    style.legend(ax, [*handles, *marks.values()], [*labels, "orbit", *marks])
    return ax


def phase_plane(
    model: Ecosystem,
    steps: int = 200,
    *,
    limits: tuple[Limits, Limits] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A model of two variables: its orbit, its equilibria, and the curves where each is steady."""
    system = System(model, "phase_plane")
    system.require_size(2)
    names = system.blueprint.variables
    shown = [system.names[owner] for owner in system.owners]
    orbit, table = _orbit(system.stepped(), steps), equilibria(model)
    spans = limits or [_limits(orbit[row], table[shown[row]].to_numpy()) for row in (0, 1)]
    # Midpoints avoid the axes, which are nullclines of their own and would blur the others.
    edges = (np.linspace(low, high, 301) for low, high in spans)
    grid = np.array(np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges)))
    ax = style.axes(ax, (5.6, 5.2))
    handles: list[Any] = []
    for row, drift in enumerate(system.drift(grid)):
        drift = np.ma.masked_invalid(drift)
        if drift.count() and drift.min() < 0 < drift.max():
            ax.contour(grid[0], grid[1], drift, [0], colors=style.COLORS[row], linewidths=1.5)
        handles.append(Line2D([], [], color=style.COLORS[row]))
    look: dict[str, Any] = {"linewidth": 0.9} if system.flow else {"linewidth": 0, "marker": "."}
    if not system.flow:
        ax.plot(*orbit, color="0.8", linewidth=0.4, zorder=1)
    handles += ax.plot(*orbit, color="black", markersize=3, **look)
    marks = _mark(ax, table, *shown)
    ax.set(xlim=spans[0], ylim=spans[1], xlabel=style.text(names[0]), ylabel=style.text(names[1]))
    labels = [f"{names[0]} steady", f"{names[1]} steady", "orbit", *marks]
    style.legend(ax, [*handles, *marks.values()], labels)
    return ax


def eigenvalues(source: Any, *, ax: Axes | None = None) -> Axes:
    """Eigenvalues against the unit circle: those of each equilibrium of a model, or any given.

    For a model of rate equations the border of stability is the imaginary axis.
    """
    groups, flow = {"eigenvalues": source}, False
    if isinstance(source, Ecosystem):
        system, table = System(source, "eigenvalues"), equilibria(source)
        places = (", ".join(f"{x:.4g}" for x in point) for point in table[system.names].to_numpy())
        groups = {f"at ({p})": each for p, each in zip(places, table["eigenvalues"], strict=True)}
        flow = system.flow
    ax = style.axes(ax, (5.2, 5.2))
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.axvline(0, color="black" if flow else "0.85", linewidth=0.8, zorder=0)
    if not flow:
        ax.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8))
    handles = []
    for index, given in enumerate(groups.values()):
        values, color = np.asarray(given, complex), style.line_style(index)["color"]
        handles += ax.plot(values.real, values.imag, "osD^v"[index % 5], color=color, alpha=0.85)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="real part", ylabel="imaginary part")
    style.legend(ax, handles, list(groups))
    return ax


def _orbit(system: System, steps: int) -> Array:
    """As much of the orbit as there is."""
    orbit = Orbit(system, steps := check_count("steps", steps))
    with contextlib.suppress(SimulationError):
        orbit.follow(steps)
    return np.clip(orbit.last, -1e200, 1e200)


def _limits(orbit: Array, steady: Array) -> Limits:
    """A range that shows the equilibria, and the orbit unless it runs away from them."""
    reach = 10 * max(abs(steady).max(initial=0), abs(orbit[0])) or np.inf
    shown = np.concatenate([[0], steady, np.clip(orbit, -reach, reach)])
    return 1.15 * shown.min(), 1.15 * shown.max() or float(not shown.min())


def _mark(ax: Axes, table: pd.DataFrame, x: str, y: str) -> dict[str, Any]:
    verdicts = table["stable"].map({True: "stable", False: "unstable"}).fillna("undecided")
    look: dict[str, Any] = {"color": "black", "markersize": 8, "clip_on": False, "zorder": 5}
    return {
        str(verdict): ax.plot(rows[x], rows[y], "o", fillstyle=_FILLS[str(verdict)], **look)[0]
        for verdict, rows in table.groupby(verdicts)
    }
