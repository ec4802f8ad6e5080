"""The line in which a result of one patch says how it was obtained and checked."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecosim.analysis.common.one_patch import OnePatch
from ecosim.analysis.equilibrium.checked_jacobian import CheckedJacobian, describe_checks
from ecosim.analysis.equilibrium.verdict import Verdict, describe_verdicts
from ecosim.basics.values import Array
from ecosim.dynamics.fixed_point_check import cycle_error, describe_return
from ecosim.dynamics.flows import is_step_coarse, step_notes


def describe_search(patch: OnePatch, orbits: Sequence[Array], verdicts: Sequence[Verdict]) -> str:
    """Describe a list of equilibria or cycles, each of which is `[row, visit]`."""
    if orbits:
        error = max(cycle_error(patch.map, orbit) for orbit in orbits)
        what = "each" if orbits[0].shape[1] == 1 else "each point's successor"
        sentences = [
            "Found by Newton's method from many starts.",
            describe_return(patch.map, error, what),
            describe_verdicts(verdicts),
        ]
    else:
        sentences = ["Newton's method found none from many starts."]
    sentences += patch.failed_trials.describe()
    if any(verdict.kind == "semistable" for verdict in verdicts):
        sentences.append("What attracts from one side only is not called stable, even at 0.")
    if patch.totals:
        sentences.append(
            f"The model conserves {patch.totals.describe()}, so the search and the stability are "
            "for states with the same total."
        )
    sentences += _notes_on_steps(patch)
    if orbits and _notes_on_steps(patch):
        coarse = is_step_coarse(patch.map.snapshot, np.array([orbit[:, 0] for orbit in orbits]).T)
        if coarse.any():
            sentences.append(f"For {coarse.sum()} of those listed, shorter steps differ markedly.")
    return " ".join(sentences)


def describe_derivatives(patch: OnePatch, jacobian: CheckedJacobian) -> str:
    """Describe a result that is read off one Jacobian."""
    method = "Exact derivatives." if patch.map.is_exact else "Numerical derivatives."
    return " ".join([method, describe_checks([jacobian]), *_notes_on_steps(patch)])


def _notes_on_steps(patch: OnePatch) -> list[str]:
    """Say if numerical steps stand for rate equations, unless the user has asked for that."""
    return [] if patch.discretized else list(step_notes(patch.map.spec))
