"""A fit against its counts."""

from __future__ import annotations

from matplotlib.axes import Axes

from ecosim.basics.errors import ConfigurationError
from ecosim.fitting.result import Fit
from ecosim.plot import style


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """The counts as dots, hollow if they were not compared, and the predictions as lines."""
    if not isinstance(result, Fit):
        raise ConfigurationError(f"This plot takes what es.fit returns, not {result!r:.60}.")
    ax, handles, labels = style.axes(ax, (7.2, 4.2)), [], []
    for index, name in enumerate(result.observed):
        look, counts = style.line_style(index), result.observed[name]
        used = result.residuals[name].notna()
        handles += ax.plot(counts[used], "o", color=look["color"], markersize=4.5)
        ax.plot(counts[~used], "o", color=look["color"], markersize=4.5, fillstyle="none")
        handles += ax.plot(result.predicted[name].dropna(), linewidth=1.2, **look)
        labels += [name, "fitted" if result.method == "trajectory" else "predicted a step ahead"]
    if result.scale == "log":
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=style.text(result.observed.index.name), ylabel="density")
    style.whole_ticks(ax, result.observed.index)
    style.legend(ax, handles, labels, columns=min(len(handles) // 2, 4))
    return ax
