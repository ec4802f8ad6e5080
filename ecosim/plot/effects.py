"""Pictures of whole landscapes and of basins, from the results of `es.analysis`."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from ecosim.analysis.landscape.invasion import InvasionRate
from ecosim.analysis.landscape.sensitivities import Sensitivity
from ecosim.analysis.landscape.steady import SteadyState
from ecosim.analysis.long_run.starts import Basins
from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.plot import style
from ecosim.plot.maps import COLORS, Map, scale

_SIGNED = colormaps["RdBu_r"].with_extremes(bad="#b0b0b0")
_FILLS = (*style.COLORS[:6], "#8C510A", "#5E3C99", "#F0E442")
_GRAYS = {"divergent": "#ffffff", "undetermined": "#999999"}


def sensitivity(result: Sensitivity, address: str, *, ax: Axes | None = None) -> Axes:
    """Draw the derivative of an objective by one parameter in each patch.

    Parameters
    ----------
    result : Sensitivity
        What `es.analysis.sensitivity` returns.
    address : str
        The parameter. Red patches are those where raising it raises the objective.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> field = es.Lattice((9, 9), boundary="absorbing")
    >>> model = es.catalog.ricker(1, landscape=field, dispersal=0.5)
    >>> ax = es.plot.sensitivity(es.analysis.sensitivity(model, "n"), "capacity")
    """
    style.require(result, Sensitivity, "what es.analysis.sensitivity returns")
    values = result.map(address)
    title = f"{result.objective} by {address}" + " (see its notes)" * bool(result.notes)
    return _draw(result.model, values, title, "derivative", ax, signed=True)


def shape(
    result: SteadyState | InvasionRate,
    population: str | None = None,
    *,
    index: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw an eigenvector of a steady state, or each patch's part in an invasion.

    Parameters
    ----------
    result : SteadyState or InvasionRate
        What `es.analysis.steady_state` or `es.analysis.invasion_rate` returns.
    population : str, optional
        Whose part of the eigenvector to draw. By default that of the first population.
    index : int
        The position of its eigenvalue. If that is complex, the map shows the amplitude.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = es.catalog.ricker(2.2, landscape=es.Lattice((9, 9)), dispersal=0.2)
    >>> ax = es.plot.shape(es.analysis.steady_state(model), index=1)
    """
    style.require(result, SteadyState | InvasionRate, "the result of steady_state or invasion_rate")
    if isinstance(result, InvasionRate):
        title = f"growth factor {result.growth_factor:.4g} when rare"
        return _draw(
            result.model, result.contributions, title, "share of the growth", ax, signed=False
        )
    name = population or result.model.populations[0].name
    values, value = result.shape(name, index), result.eigenvalues[index]
    number = f"{value.real:.4g}" + f" ± {abs(value.imag):.4g}i" * bool(value.imag)
    label, values = ("amplitude", abs(values)) if value.imag else ("disturbance", values)
    return _draw(
        result.model, values, f"{name}, eigenvalue {number}", label, ax, signed=not value.imag
    )


def _draw(
    model: Ecosystem, values: Array, title: str, label: str, ax: Axes | None, *, signed: bool
) -> Axes:
    top = abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    norm, colors = Normalize(-top * signed, top), _SIGNED if signed else COLORS
    drawing = Map(model, title, norm, style.axes(ax, (5.6, 4.4)), label, colors)
    drawing.show(values, 0, {})
    drawing.ax.set_title(style.text(title))
    return drawing.ax


def space_time(
    model: Ecosystem, population: str | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a line of patches through time, from the frames of its run.

    Parameters
    ----------
    model : Ecosystem
        A model on `Lattice((n,))` that has been run with `frames_every=`.
    population : str, optional
        By default the first.
    log : bool
        Whether the colors follow the logarithm of the density.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = es.catalog.ricker(initial={"n": {0: 1}}, landscape=es.Lattice((60,)), dispersal=0.3)
    >>> series = model.run(80, frames_every=1)
    >>> ax = es.plot.space_time(model)
    """
    style.require(model, Ecosystem, "a model")
    landscape, name = model.landscape, population or model.populations[0].name
    if not isinstance(landscape, Lattice) or len(landscape.shape) != 1:
        raise ConfigurationError(
            f"space_time is for a line, Lattice((n,)), but this model is on {landscape!r}."
        )
    if len(frames := model.frames(name)) < 2:
        raise ConfigurationError("space_time needs frames. Run the model with frames_every=1.")
    ax, norm = style.axes(ax, (6.4, 4.6)), scale(list(frames.values()), log)
    values = np.clip(list(frames.values()), norm.vmin, norm.vmax)
    barren = (
        False if landscape.habitat is None else np.broadcast_to(~landscape.habitat, values.shape)
    )
    look: dict[str, Any] = {"cmap": COLORS, "norm": norm, "shading": "nearest", "rasterized": True}
    mesh = ax.pcolormesh(
        range(values.shape[1]), list(frames), np.ma.array(values, mask=barren), **look
    )
    ax.figure.colorbar(mesh, ax=ax, label="density")
    ax.set(xlabel="patch", ylabel="step", title=style.text(name))
    return ax


def basins(result: Basins, *, ax: Axes | None = None) -> Axes:
    """Draw a grid of starts in the color of the attractor that each leads to.

    Parameters
    ----------
    result : Basins
        What `es.analysis.basins` returns, for the starts of one or two populations.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> starts = np.linspace(0.01, 0.25, 20)
    >>> found = es.analysis.basins(es.catalog.competition(), {"u": starts, "v": starts})
    >>> ax = es.plot.basins(found)
    """
    style.require(result, Basins, "what es.analysis.basins returns")
    starts, table = result.starts, result.attractors
    names = [name for name in starts.columns[:-1] if starts[name].nunique() > 1]
    if len(names) not in (1, 2):
        raise ConfigurationError("This plot shows the starts of one or two populations.")
    ax = style.axes(ax, (6, 5.6 if names[1:] else 2.4))
    rows = starts[names[1]] if names[1:] else 0 * starts["attractor"]
    grid = starts["attractor"].groupby([rows, starts[names[0]]]).first().unstack()
    colors = [_GRAYS.get(kind, _FILLS[i % len(_FILLS)]) for i, kind in enumerate(table["kind"])]
    grid = grid if names[1:] else grid.iloc[[0, 0]].set_axis([0, 1])
    look: dict[str, Any] = {"cmap": ListedColormap(colors), "vmin": -0.5, "vmax": len(colors) - 0.5}
    ax.pcolormesh(grid.columns, grid.index, grid, shading="nearest", **look)
    labels = [
        "unstable " * ("unstable" in row["reason"])
        + row["kind"]
        + f" ({', '.join(f'{row[name]:.3g}' for name in names)})" * (row["kind"] == "equilibrium")
        + f" of period {row['period'] or 0:.4g}" * (row["kind"] == "cycle")
        + f", {row['share']:.1%}"
        for _, row in table.iterrows()
    ]
    style.legend(ax, [Patch(facecolor=each, edgecolor="0.4") for each in colors], labels, columns=2)
    ax.set_xlabel(f"start of {style.text(names[0])}")
    ax.set_ylabel(f"start of {style.text(names[-1])}")
    ax.yaxis.set_visible(len(names) > 1)
    return ax
