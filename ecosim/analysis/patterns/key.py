"""A dichotomous key to spatial patterns, as the manual's page on them prints it.

Each question compares one measure with a border. The borders are empirical. They were set on the
lattices of known kind in tests/pattern_set.py, and the manual says which had which in view.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

PatternKind: TypeAlias = Literal[
    "crystal",
    "mosaic",
    "periodic",
    "chaos",
    "spiral",
    "waves",
    "front",
    "uniform",
    "extinct",
    "divergent",
    "undetermined",
]
_KINDS: dict[str, PatternKind] = {kind: kind for kind in get_args(PatternKind)}


@dataclass(frozen=True)
class PatternMeasures:
    """The measures of one population's log densities. `Pattern` explains all but `drift`."""

    variability: float
    spread: float
    restlessness: float
    contrast: float
    morans_i: float
    cores: float
    synchrony: float
    wavelength: float = math.nan
    travel: float = math.nan
    regularity: float = math.nan
    lyapunov: float = math.nan
    divergence: float = math.nan
    #: The mean change of the map in a quarter of the watched steps, as a share of `spread`.
    drift: float = math.nan


@dataclass(frozen=True)
class Question:
    """Is this measure below the border? Each answer names the next question, or a result."""

    measure: str
    border: float
    below: str
    above: str

    def is_below(self, measures: PatternMeasures) -> bool:
        return self.value(measures) < self.border

    def value(self, measures: PatternMeasures) -> float:
        return float(getattr(measures, self.measure))


# The one result that is no kind: the frames hold too small a part of a slow cycle.
_TOO_SLOW = "too slow"

IS_UNIFORM = Question("spread", 0.015, "uniform", "patterned")
IS_STILL = Question("restlessness", 0.2, "still", "moving")
IS_STANDING = Question("travel", 0.3, "standing", "out of phase")
# This question only tests whether the frames suffice. It speaks neither for a kind nor against one,
# so it has no part in the reason, the margin or the rival.
_STAYS_IN_PLACE = Question("drift", 0.4, "settled", _TOO_SLOW)

_KEY = {
    "start": IS_UNIFORM,
    "patterned": IS_STILL,
    "still": Question("lyapunov", 0.1, "calm", "chaos"),
    "calm": _STAYS_IN_PLACE,
    "settled": Question("morans_i", 0.4, "crystal", "mosaic"),
    "moving": IS_STANDING,
    # Patches that cycle each on their own have all phases too, but no wave passes between them.
    "out of phase": Question("morans_i", 0.2, "standing", "traveling"),
    "standing": Question("lyapunov", 0.01, "undetermined", "chaos"),
    "traveling": Question("variability", 9.0, "moderate", "waves"),
    "moderate": Question("divergence", 0.2, "orderly", "chaos"),
    "orderly": Question("cores", 0.5, "coreless", "spiral"),
    "coreless": Question("morans_i", 0.4, "undetermined", "waves"),
}
_KEY_WITHOUT_EXPONENT = _KEY | {
    "still": Question("restlessness", 0.05, "calm", "undetermined"),
    "moving": replace(IS_STANDING, below="undetermined", above="smooth or not"),
    "smooth or not": Question("morans_i", 0.4, "undetermined", "traveling"),
    "moderate": Question("regularity", 0.65, "undetermined", "orderly"),
}


@dataclass(frozen=True)
class Identification:
    """Where the key has led. The fields are those of `Pattern`."""

    kind: PatternKind
    reason: str
    margin: float = math.nan
    rival: PatternKind | None = None


@dataclass(frozen=True)
class _Path:
    """The questions that were answered, and the result that they led to."""

    questions: list[Question]
    result: str


def identify(measures: PatternMeasures, frames: int, obstacle: str | None) -> Identification:
    """Name the pattern from its measures, which were taken over `frames` steps.

    An `obstacle` is what keeps the model from having a Lyapunov exponent, such as "noise".
    """
    key = _KEY_WITHOUT_EXPONENT if obstacle else _KEY
    path = _follow(key, "start", measures)
    if path.result == _TOO_SLOW:
        reason = f"The map changes, but too slowly to be named from {frames} steps."
        return Identification("undetermined", reason)
    kind = _KINDS[path.result]
    if kind == "undetermined" and not obstacle and math.isnan(measures.lyapunov):
        return Identification(kind, "The orbit has no Lyapunov exponent.")

    evidence = [question for question in path.questions if question is not _STAYS_IN_PLACE]
    reason = _in_words(evidence, measures)
    if kind == "undetermined" and obstacle:
        reason += f" With {obstacle}, chaos cannot be told from chance."
    rivals = _rivals(key, evidence, measures, kind)
    margin, rival = min(rivals, default=(1.0, None))
    return Identification(kind, reason, margin, rival)


def _follow(key: Mapping[str, Question], place: str, measures: PatternMeasures) -> _Path:
    """Answer the questions from this place on. A measure that is NaN leaves the kind open."""
    answered: list[Question] = []
    while place in key:
        question = key[place]
        if math.isnan(question.value(measures)):
            return _Path(answered, "undetermined")
        answered.append(question)
        place = question.below if question.is_below(measures) else question.above
    return _Path(answered, place)


def _rivals(
    key: Mapping[str, Question],
    questions: list[Question],
    measures: PatternMeasures,
    kind: PatternKind,
) -> list[tuple[float, PatternKind]]:
    """Return the other kinds that one different answer would give, each after its margin."""
    without_drift = replace(measures, drift=0.0)
    rivals = []
    for question in questions:
        not_taken = question.above if question.is_below(measures) else question.below
        rival = _KINDS[_follow(key, not_taken, without_drift).result]
        if rival != kind:
            distance = abs(question.value(measures) - question.border) / question.border
            rivals.append((min(distance, 1.0), rival))
    return rivals


def _in_words(questions: list[Question], measures: PatternMeasures) -> str:
    """Return a sentence such as "Its spread 2.24 is over 0.015; restlessness 0.1 is under 0.2."."""
    comparisons: dict[str, list[str]] = {}
    for question in questions:
        subject = f"{question.measure} {question.value(measures):.3g}"
        side = "under" if question.is_below(measures) else "over"
        comparisons.setdefault(subject, []).append(f"{side} {question.border:g}")
    clauses = [f"{subject} is {' and '.join(sides)}" for subject, sides in comparisons.items()]
    return f"Its {'; '.join(clauses)}."
