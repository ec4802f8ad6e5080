"""What `es.fit` returns."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape

import pandas as pd

from ecosim.model.ecosystem import Ecosystem

_MOST_LISTED = 12


class NoteWarning(UserWarning):
    """A warning that also stands among a fit's notes."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted `model`, standing at the start of the data, and how well it fits.

    `estimates` has a row for each unknown: `estimate`, `standard_error`, the interval from `low` to
    `high`, and whether it is `identifiable`. `observed`, `predicted` and `residuals` (observed less
    predicted, on the scale of the fit) are tables by time. `left_out` lists each count that was not
    compared, with its `row` in the data and the `reason`. `notes` say what calls for caution.

    `aic` is for the counts as they are, so it compares fits to the same counts on either scale.
    """

    model: Ecosystem
    estimates: pd.DataFrame
    converged: bool
    notes: tuple[str, ...]
    aic: float
    sum_of_squares: float
    observations: int
    observed: pd.DataFrame
    predicted: pd.DataFrame
    residuals: pd.DataFrame
    left_out: pd.DataFrame
    method: str
    scale: str
    confidence: float

    def __repr__(self) -> str:
        first, *rest = self._sentences()
        table = self.estimates.to_string(float_format="{:.6g}".format, index_names=False)
        return "\n".join([first, "", table, "", *rest])

    def _repr_html_(self) -> str:
        first, *rest = (f"<p>{escape(each)}</p>" for each in self._sentences())
        return "".join([first, self.estimates.to_html(float_format="{:.6g}".format), *rest])

    def _sentences(self) -> list[str]:
        clock = self.observed.index.name
        sentences = [
            f"A {self.method.replace('_', '-')} fit on the {self.scale} scale, to "
            f"{self.observations} counts of {', '.join(self.observed)} by {clock}.",
            f"Intervals are {100 * self.confidence:g}%. Sum of squares {self.sum_of_squares:.6g}, "
            f"AIC {self.aic:.6g}.",
        ]
        for (reason, name), cells in self.left_out.groupby(["reason", "population"], sort=False):
            rows = [*map(str, cells["row"][:_MOST_LISTED]), *["..."] * (len(cells) > _MOST_LISTED)]
            sentences.append(f"Not compared ({reason}): {name} in row {', '.join(rows)}.")
        return [*sentences, *self.notes]
