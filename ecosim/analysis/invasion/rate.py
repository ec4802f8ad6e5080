"""Whether a population grows when it is rare."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from ecosim.analysis.common.applicability import require_differentiable
from ecosim.analysis.equilibrium.rounded_rules import rounding_note, rounds_around
from ecosim.analysis.invasion.empty_state import settle_even_if_undefined
from ecosim.analysis.invasion.growth import require_finite
from ecosim.analysis.invasion.growth_along_run import growth_along_run
from ecosim.analysis.invasion.growth_at_steady_state import growth_at_steady_state
from ecosim.analysis.invasion.invader import Invader
from ecosim.analysis.invasion.low_densities import notes_on_feedback, notes_on_low_densities
from ecosim.analysis.invasion.proportions import STEPS_AT_A_STEADY_STATE, fastest_of_all_starts
from ecosim.analysis.invasion.residents import Residents
from ecosim.basics.display import ReprMixin
from ecosim.basics.errors import Note, check_count, plain_texts
from ecosim.basics.values import Array, read_only
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.dynamics.finer_steps import Answer, check_steps
from ecosim.model.access import model_from_snapshot
from ecosim.model.ecosystem import Ecosystem

# The default length of an average in one patch. Its error falls as the square root of this.
_STEPS_IN_ONE_PATCH = 20_000
# A landscape's steps cost more, and average over patches too, so it gets fewer.
_STEPS_ON_A_LANDSCAPE = 2000
# A smaller error does not reach the seven digits that are shown.
_NEGLIGIBLE_ERROR = 1e-7

_TOO_NEAR_ONE = Note(
    "The growth factor is too near 1 to tell whether the population can invade.",
    "invasion_undecided",
)
_THRESHOLD_IGNORED = Note(
    "This result ignores extinction_threshold. A population that starts under that threshold dies "
    "out.",
    "threshold_ignored",
)


@dataclass(frozen=True, eq=False, repr=False)
class InvasionRate(ReprMixin):
    """The growth of a rare population, as `invasion_rate` returns it.

    Attributes
    ----------
    growth_factor : float
        The factor by which it grows in a step, or with seasons in a whole `period`. It can invade,
        or recover from low numbers, if this is above 1.
    error : float
        An estimate of the numerical error of that. If the others keep fluctuating, it is the
        standard error of an average.
    contributions : numpy.ndarray
        Each patch's part in that growth, as a map that sums to 1. Killing 1% in a patch at each
        step lowers the growth in a step by that share of 1%.
    period : int
        The number of steps in which the seasons repeat, or 1.
    notes : tuple of str
        What calls for caution.
    verification : str
        How the factor was found and checked, and what was assumed about the others.
    """

    growth_factor: float
    error: float
    contributions: Array
    period: int
    notes: tuple[str, ...]
    #: The model with the residents in their long-run state.
    _at: Snapshot
    verification: str = field(default="", kw_only=True)

    @cached_property
    def model(self) -> Ecosystem:
        """A new model without the invader, with the others as they were found in the long run."""
        return model_from_snapshot(self._at)

    def __repr__(self) -> str:
        factor = f"{self.growth_factor:.7g}"
        if self.error > _NEGLIGIBLE_ERROR:
            factor += f" ± {self.error:.1g}"
        unit = "step" if self.period == 1 else f"period of {self.period} steps"
        summary = f"When rare, it grows by the factor {factor} in each {unit}."
        return "\n".join(filter(None, [summary, self.verification, *self.notes]))


def invasion_rate(
    model: Ecosystem,
    population: str | Sequence[str],
    *,
    steps: int | None = None,
    transient: int = 1000,
) -> InvasionRate:
    """Find how fast a population grows when it is rare, and which patches that depends on.

    The population is taken out, and the others go on from the present state until they settle. If
    they keep cycling or are chaotic, its growth is averaged along their run. Totals that the model
    conserves, such as all hosts in an epidemic, keep their present values.

    The factor is checked by plain steps from a tiny density. If births need both sexes, it is the
    factor at the sex ratio that a rare population settles on. Males that the invader bears and
    needs count as one of its stages, even if they are not named. If growth depends on the
    proportions in which the stages start, the fastest is given, with a warning.

    Parameters
    ----------
    model : Ecosystem
        A model without noise or agents, on any landscape. If its parameters are `es.Seasonal`,
        the growth factor is that of one whole period.
    population : str or list of str
        The invader, or all its stages.
    steps : int, optional
        The length of that average: by default 20,000 for one patch, and 2,000 for a landscape.
    transient : int
        The steps that the others get to settle. They get up to 50 times more if they need them.

    Returns
    -------
    InvasionRate
        With the `growth_factor`, and the `contributions` of the patches.

    Examples
    --------
    >>> model = es.catalog.beddington(capacity=20, attack=0.2)
    >>> round(es.analysis.invasion_rate(model, "parasitoid").growth_factor, 6)
    4.0
    """
    snapshot = require_differentiable(model, "invasion_rate")
    result = _invasion_rate(snapshot, population, steps, transient)
    step_check = check_steps(
        snapshot,
        _answers(result),
        lambda finer: _answers(_invasion_rate(finer, population, steps, transient)),
    )
    return step_check.reported_in(result)


def _answers(result: InvasionRate) -> dict[str, Answer]:
    # Two averages over a chaotic run seldom differ by over four times the error of one.
    return {"the growth factor": Answer.factor(result.growth_factor, 4 * result.error)}


def _invasion_rate(
    snapshot: Snapshot, population: str | Sequence[str], steps: int | None, transient: int
) -> InvasionRate:
    named = Invader(snapshot, population, "invasion_rate")
    if steps is not None:
        steps = check_count("steps", steps, 100)
    invader, residents = settle_even_if_undefined(named, check_count("transient", transient))
    rare = invader.rare_among(residents.state)
    average = partial(
        growth_along_run,
        rare,
        steps=steps or _default_steps(invader, residents),
        # If the residents have a note, the wait for them has been given up already.
        waits=not residents.notes,
        ignored=residents.total_rows,
    )
    growth = growth_at_steady_state(rare) if residents.is_steady else average(rare.active)
    require_finite(rare, growth.factor)
    growth = fastest_of_all_starts(rare, growth, average)

    notes = [
        *residents.notes,
        *growth.notes,
        *notes_on_low_densities(rare, growth.factor),
        *notes_on_feedback(rare),
    ]
    if growth.error > _NEGLIGIBLE_ERROR and 0 < abs(growth.factor - 1) < 2 * growth.error:
        notes.append(_TOO_NEAR_ONE)
    if rounds_around(invader.map, invader.map.start):
        notes.append(rounding_note("invasion_rate"))
    if invader.has_threshold:
        notes.append(_THRESHOLD_IGNORED)
    for note in notes:
        note.warn()
    sentences = [growth.verification, invader.describe_mates(named), residents.verification]
    return InvasionRate(
        growth_factor=growth.factor,
        error=growth.error,
        contributions=read_only(growth.contributions.reshape(snapshot.spec.landscape.shape)),
        period=invader.map.period,
        notes=plain_texts(notes),
        _at=replace(snapshot, state=residents.state.reshape(snapshot.state.shape)),
        verification=" ".join(filter(None, sentences)),
    )


def _default_steps(invader: Invader, residents: Residents) -> int:
    if residents.is_steady:
        return STEPS_AT_A_STEADY_STATE
    return _STEPS_ON_A_LANDSCAPE if invader.map.is_spatial else _STEPS_IN_ONE_PATCH
