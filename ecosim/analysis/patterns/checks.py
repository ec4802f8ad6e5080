"""Checking the name of a pattern, which rests on the last frames, against the whole watch.

Each check returns a remark on what the steps contradict, or None. `rows` maps the name of each
population that is read to its row in the watch.
"""

from __future__ import annotations

import numpy as np

from ecosim.analysis.patterns.key import PatternKind
from ecosim.analysis.patterns.watching import Watch
from ecosim.basics.values import Array

# A density has changed if it has moved by this share. Less is left of many an ordinary transient.
_CHANGED = 1e-3
# Patches are alike within this factor. Noise that the key calls uniform stays about within it.
_ALIKE = 1.1
# The frames are no fair sample if the whole watch ranges this many times as widely. Steady noise
# gives about 1.3 in ten times the steps, and a trend gives 10.
_WIDER = 2


def contradiction(
    kind: PatternKind, period: int | None, watched: Watch, rows: dict[str, int]
) -> str | None:
    """Return a remark on the first population whose steps do not bear out this kind."""
    for name, row in rows.items():
        if kind == "uniform":
            remark = _unevenness(watched, row) or _wider_range(watched, row)
        elif kind in ("crystal", "mosaic"):
            remark = _motion(watched, row)
        elif period:
            remark = _broken_cycle(watched, row, period)
        else:
            remark = _wider_range(watched, row)
        if remark:
            return f'But in the {watched.times[-1]:,} watched steps, "{name}" {remark}.'
    return None


def _unevenness(watched: Watch, row: int) -> str | None:
    gap = watched.gaps[row]
    if gap <= 1 - 1 / _ALIKE:
        return None
    return f"is not always even: one patch lies up to {_percent(gap)} under another"


def _motion(watched: Watch, row: int) -> str | None:
    change = _greatest_share(watched.highest[row] - watched.lowest[row], watched.highest[row])
    if change <= _CHANGED:
        return None
    totals = watched.totals[row]
    return (
        f"does not stand quite still: a patch changes by {_percent(change)}, and the total goes "
        f"from {totals[0]:.4g} to {totals[-1]:.4g}"
    )


def _broken_cycle(watched: Watch, row: int, period: int) -> str | None:
    cycle = watched.frames[row, -period:][:, watched.habitat]
    beyond = np.maximum(
        watched.highest[row] - cycle.max(axis=0), cycle.min(axis=0) - watched.lowest[row]
    )
    # A step that is out of turn may stay within the range of the cycle.
    totals = watched.totals[row]
    phases = (watched.times - watched.times[-period]) % period
    out_of_turn = abs(totals - totals[-period:][phases])
    change = max(
        _greatest_share(beyond, watched.highest[row]), _greatest_share(out_of_turn, totals)
    )
    if change <= _CHANGED:
        return None
    return f"departs from this cycle by up to {_percent(change)}"


def _wider_range(watched: Watch, row: int) -> str | None:
    frames = watched.frames[row][:, watched.habitat]
    totals = watched.totals[row]
    late_totals = totals[-len(frames) :]
    advice = f"more than in the last {len(frames)}, from which the kind is named"
    if _is_wider(_swing(totals.min(), totals.max()), _swing(late_totals.min(), late_totals.max())):
        return f"ranges from {totals.min():.4g} to {totals.max():.4g} in total, far {advice}"
    # Waves can fade, and individuals can move, while the total stays the same.
    swing = _swing(watched.lowest[row], watched.highest[row])
    if _is_wider(swing, _swing(frames.min(axis=0), frames.max(axis=0))):
        return f"swings far {advice}"
    return None


def _is_wider(swing: float, late_swing: float) -> bool:
    return swing > max(_WIDER * late_swing, _CHANGED)


def _swing(lowest: Array, highest: Array) -> float:
    """Return the mean logarithm of highest / lowest. A fall to 0 counts as a very deep one."""
    tiny = np.finfo(float).tiny
    return float(np.mean(np.log(np.maximum(highest, tiny)) - np.log(np.maximum(lowest, tiny))))


def _greatest_share(changes: Array, sizes: Array) -> float:
    """Return the greatest change as a share of its size, or of the mean size if that is more."""
    sizes = abs(sizes)
    return float((changes / np.maximum(sizes, sizes.mean() or 1.0)).max())


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
