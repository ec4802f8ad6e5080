"""A line of patches through time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ecosim.basics.errors import ConfigurationError
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice
from ecosim.plot import style
from ecosim.plot.maps import COLORS, scale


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
