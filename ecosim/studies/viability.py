"""The result of `es.ensemble`, and its summaries."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from ecosim.basics.display import as_html
from ecosim.basics.errors import ConfigurationError, check_choice, check_count, warn
from ecosim.basics.values import Array, Range, as_confidence, as_number
from ecosim.model.ecosystem import Ecosystem
from ecosim.studies.first_loss import FirstLoss
from ecosim.studies.intervals import (
    IntervalEstimate,
    mean_with_interval,
    paired_difference_of_shares,
    risk_curve,
)
from ecosim.studies.loss_checks import check_lost_replicates
from ecosim.studies.replicate_job import OccupancyQuery
from ecosim.studies.scenario_outcome import Populations, ScenarioOutcome
from ecosim.studies.stored_form import from_stored_form, to_stored_form

# The measures that scenarios can be compared by, and what a table calls each.
_MEASURE_TITLES = {
    "final": "final total",
    "mean": "mean total",
    "min": "lowest total",
    "extinction": "risk",
}


class Ensemble:
    """Many replicates of one or more scenarios, as `ensemble` returns them.

    The `population` of a summary is a column of the series, or a list of columns to add up, such as
    the stages of one species. It can be left out if the model has only one population. With named
    scenarios, the first level of each table's index is the `scenario`. Each interval, from `low` to
    `high`, shows the sampling error that comes from the limited number of replicates.

    Attributes
    ----------
    scenarios : tuple of str
        The names of the scenarios. It is empty if they have none.
    replicates : int
        The number of runs of each scenario.
    steps : int
        The number of steps in each run.
    """

    def __init__(self, outcomes: Mapping[str, ScenarioOutcome], *, named: bool) -> None:
        first = next(iter(outcomes.values()))
        self.scenarios = tuple(outcomes) if named else ()
        self.replicates = len(first.seeds)
        self.steps = first.job.steps
        self._outcomes = dict(outcomes)
        self._named = named
        # All scenarios have the same seeds, and start at the same step.
        self._seeds = first.seeds
        self._start = first.job.example.step

    @cached_property
    def series(self) -> pd.DataFrame:
        """The totals of each run, indexed by `scenario` (if named), `replicate` and `step`."""
        levels = [pd.RangeIndex(self.replicates, name="replicate"), self._index]
        index = pd.MultiIndex.from_product(levels)

        def table(outcome: ScenarioOutcome) -> pd.DataFrame:
            by_replicate = outcome.totals.swapaxes(1, 2).copy()  # `[column, replicate, step]`
            values = by_replicate.reshape(len(by_replicate), -1)
            return pd.DataFrame(values.T, index, outcome.job.columns, copy=False)

        return self._stacked(table)

    @property
    def failures(self) -> pd.DataFrame:
        """Each replicate that failed: its `seed`, last good `step`, `status` and `message`."""

        def table(outcome: ScenarioOutcome) -> pd.DataFrame:
            failed = sorted(outcome.failures)
            rows = [outcome.failures[replicate] for replicate in failed]
            recorded = (~np.isnan(outcome.totals[0][:, failed])).sum(axis=0)
            columns = {
                "seed": self._seeds[failed],
                "step": self._start + np.maximum(recorded - 1, 0),
                "status": np.array([row["status"] for row in rows], object),
                "message": np.array([row["message"] for row in rows], object),
            }
            return pd.DataFrame(columns, pd.Index(failed, int, name="replicate"))

        return self._stacked(table)

    def extinction(
        self,
        population: Populations = None,
        *,
        threshold: float = 0,
        since: int = 0,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """The cumulative risk of extinction: the probability of having died out by each step.

        The interval is exact (Clopper-Pearson). If a replicate failed before it died out, the
        probability is the Kaplan-Meier estimate, and the interval allows for both possible fates.
        There is a warning if the population is only empty for a while, as a stage can be.

        Parameters
        ----------
        population : str or list of str, optional
            A column of the series, or several to add up. It is needed if there are several
            populations.
        threshold : float
            A total at or under this value counts as extinct (quasi-extinction). It is at least 0.
        since : int
            The first step that counts, such as that of a reintroduction.
        confidence : float
            The level of the interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            For each step from `since` on, the `probability` and its interval from `low` to `high`.
        """
        threshold = as_number("threshold", threshold, Range(0))

        def table(outcome: ScenarioOutcome) -> pd.DataFrame:
            total = self._total_since(outcome, population, since)
            _check_losses(outcome, population, total, threshold)
            lost = np.logical_or.accumulate(total <= threshold, axis=0)
            censored = (np.isnan(total) & ~lost).sum(axis=1)
            self._warn_of_left_out(censored[-1])
            curve = risk_curve(lost.sum(axis=1), self.replicates, confidence, censored)
            return curve.set_axis(self._index[-len(total) :])

        return self._stacked(table)

    def quantiles(
        self,
        population: Populations = None,
        levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    ) -> pd.DataFrame:
        """The quantiles of a population's total among the replicates, at each step.

        Extinct replicates count as 0.

        Parameters
        ----------
        population : str or list of str, optional
            A column of the series, or several to add up. It is needed if there are several
            populations.
        levels : list of float
            The quantiles to compute, each from 0 to 1. The median is 0.5.

        Returns
        -------
        pandas.DataFrame
            One row for each step, and one column for each level.
        """
        levels = [as_number("Each level", level, Range(0, 1)) for level in np.ravel(levels)]

        def table(outcome: ScenarioOutcome) -> pd.DataFrame:
            total = outcome.total(population)
            failed = np.isnan(total[-1]).sum()
            self._warn_of_left_out(failed)
            quantile = np.nanquantile if failed else np.quantile  # The first is much slower.
            with warnings.catch_warnings(action="ignore"):  # At some step all may have failed.
                by_level = quantile(total, levels, axis=1)
            return pd.DataFrame(by_level.T, self._index, levels)

        return self._stacked(table)

    def expected_minimum(
        self, population: Populations = None, *, since: int = 0, confidence: float = 0.95
    ) -> pd.Series | pd.DataFrame:
        """The expected minimum abundance: the lowest total of each replicate, averaged over all.

        Parameters
        ----------
        population : str or list of str, optional
            A column of the series, or several to add up. It is needed if there are several
            populations.
        since : int
            The first step that counts, such as that of a reintroduction.
        confidence : float
            The level of the interval, between 0 and 1.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The mean as `estimate`, and its interval from `low` to `high`. Named scenarios have a
            row each.
        """

        def row(outcome: ScenarioOutcome) -> dict[str, float]:
            minima = self._total_since(outcome, population, since).min(axis=0)
            return self._mean(minima, confidence)

        return self._rows(row)

    def log_growth_rate(
        self, population: Populations = None, *, transient: int = 0, confidence: float = 0.95
    ) -> pd.Series | pd.DataFrame:
        """The stochastic growth rate: the mean change per step in the logarithm of the total N.

        For each replicate, it is::

            (ln N(steps) - ln N(transient)) / (steps - transient)

        A replicate that is at 0 at either of these times has no growth rate. It is left out with a
        warning.

        Parameters
        ----------
        population : str or list of str, optional
            A column of the series, or several to add up. It is needed if there are several
            populations.
        transient : int
            How many steps to leave out at the start. It must be less than `steps`.
        confidence : float
            The level of the interval, between 0 and 1.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The mean as `estimate`, its interval from `low` to `high`, and the number of `extinct`
            replicates that were left out. Named scenarios have a row each.
        """
        if check_count("transient", transient) >= self.steps:
            raise ConfigurationError(
                f"A transient of {transient} leaves none of the {self.steps} steps."
            )

        def row(outcome: ScenarioOutcome) -> dict[str, float]:
            total = outcome.total(population)
            first = total[int(transient)]
            last = total[-1]
            is_extinct = (first <= 0) | (last <= 0)
            extinct = int(is_extinct.sum())
            if extinct:
                warn(
                    f"{extinct} of {self._replicates_of(outcome)} are at 0, and have no growth "
                    "rate. They are left out, which makes the estimate too high. Use fewer steps.",
                    code="extinct_left_out",
                )
            log_growth = np.log(last[~is_extinct]) - np.log(first[~is_extinct])
            rates = log_growth / (self.steps - transient)
            return self._mean(rates, confidence) | {"extinct": extinct}

        return self._rows(row)

    def difference(
        self,
        population: Populations = None,
        *,
        measure: Literal["final", "mean", "min", "extinction"] = "final",
        baseline: str | None = None,
        threshold: float = 0,
        since: int = 0,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Compare each scenario with a baseline, by the paired differences of their replicates.

        Parameters
        ----------
        population : str or list of str, optional
            A column of the series, or several to add up. It is needed if there are several
            populations.
        measure : {"final", "mean", "min", "extinction"}
            What to compare: the last total, the mean total over the steps after the start, the
            lowest total, or whether the total was ever at or under the `threshold`.
        baseline : str, optional
            The scenario that is subtracted from the others. The default is the first.
        threshold : float
            A total at or under this value counts as extinct (quasi-extinction). It is at least 0.
        since : int
            The step that is taken as the start. Earlier steps do not count.
        confidence : float
            The level of the interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            For each other scenario, the mean difference as `estimate`, and its interval from `low`
            to `high`.
        """
        if len(self.scenarios) < 2:
            raise ConfigurationError(
                'A difference needs two scenarios, as in es.ensemble({"none": a, "cull": b}, ...).'
            )
        check_choice("measure", measure, _MEASURE_TITLES)
        if threshold and measure != "extinction":
            raise ConfigurationError('A threshold needs measure="extinction".')
        baseline = check_choice("baseline", baseline or self.scenarios[0], self.scenarios)
        threshold = as_number("threshold", threshold, Range(0))
        measured = {}
        for name, outcome in self._outcomes.items():
            total = self._total_since(outcome, population, since)
            if measure == "extinction":
                _check_losses(outcome, population, total, threshold)
            measured[name] = _measured(total, measure, threshold)
        in_baseline = measured.pop(baseline)
        estimator = paired_difference_of_shares if measure == "extinction" else mean_with_interval
        rows = [
            self._mean(values - in_baseline, confidence, estimator) for values in measured.values()
        ]
        table = pd.DataFrame(rows, pd.Index(list(measured), name="scenario"))
        return table.rename_axis(columns=f"{_MEASURE_TITLES[measure]}, against {baseline}")

    def occupancy(
        self,
        population: Populations = None,
        *,
        scenario: str | None = None,
        step: int | None = None,
        threshold: float = 0,
    ) -> Array:
        """Map the share of the replicates in which each patch is occupied.

        The maps of the last step with a threshold of 0 are stored, for each population and for all
        together. For any other map, the replicates are run again.

        Parameters
        ----------
        population : str or list of str, optional
            A population, or several to add up. It is needed if there are several populations.
        scenario : str, optional
            The name of one scenario. By default, all are mapped.
        step : int, optional
            The step to map. The default is the last.
        threshold : float
            A patch is occupied if its density is above this value.

        Returns
        -------
        numpy.ndarray
            Shares from 0 to 1 in the shape of the landscape, with NaN outside the habitat. If
            several scenarios are mapped, they are the first axis.
        """
        if scenario is None and len(self.scenarios) > 1:
            maps = [
                self.occupancy(population, scenario=name, step=step, threshold=threshold)
                for name in self.scenarios
            ]
            return np.array(maps)
        outcome = self._outcome(scenario)
        spec = outcome.spec
        last = self._start + self.steps
        step = last if step is None else check_count("step", step, self._start)
        if step > last:
            raise ConfigurationError(f"step is {step}, but the replicates end at step {last}.")
        query = OccupancyQuery(
            rows=tuple(sorted(spec.rows(outcome.checked_names(population, spec.names)))),
            threshold=as_number("threshold", threshold, Range(0)),
            steps=step - self._start,
        )
        self._warn_of_left_out(np.isnan(outcome.totals[0, query.steps]).sum())
        shares = outcome.occupancy(query).reshape(spec.landscape.shape)
        if spec.landscape.habitat is None:
            return shares
        return np.where(spec.landscape.habitat, shares, math.nan)

    def summary(
        self,
        population: Populations = None,
        *,
        threshold: float = 0,
        since: int = 0,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """The main results of a viability analysis, in one table.

        Parameters
        ----------
        population : str or list of str, optional
            A column of the series, or several to add up. It is needed if there are several
            populations.
        threshold : float
            A total at or under this value counts as extinct (quasi-extinction). It is at least 0.
        since : int
            The first step that counts, such as that of a reintroduction.
        confidence : float
            The level of the risk's interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            One row for each scenario. `extinction` is the risk by the last step, with an interval
            from `extinction_low` to `extinction_high`. Then come the `expected_minimum`, the
            `final_median` of the last total with its 5% and 95% quantiles `final_low` and
            `final_high`, and the number of replicates that `failed`.
        """

        def at_last_step(table: pd.DataFrame) -> pd.DataFrame:
            return table[table.index.get_level_values("step") == self._index[-1]]

        risk = at_last_step(
            self.extinction(population, threshold=threshold, since=since, confidence=confidence)
        )
        final = at_last_step(self.quantiles(population, [0.05, 0.5, 0.95]))
        minimum = self.expected_minimum(population, since=since)
        columns = {
            "extinction": risk["probability"].to_numpy(),
            "extinction_low": risk["low"].to_numpy(),
            "extinction_high": risk["high"].to_numpy(),
            "expected_minimum": np.ravel(minimum["estimate"]),
            "final_low": final[0.05].to_numpy(),
            "final_median": final[0.5].to_numpy(),
            "final_high": final[0.95].to_numpy(),
            "failed": np.array([len(outcome.failures) for outcome in self._outcomes.values()]),
        }
        return pd.DataFrame(columns, pd.Index(self.scenarios or ["model"], name="scenario"))

    def replay(
        self, replicate: int, scenario: str | None = None, *, frames_every: int | None = None
    ) -> Ecosystem:
        """Run one replicate again, to look at it in detail.

        A replicate that failed raises its error again.

        Parameters
        ----------
        replicate : int
            Its number, counted from 0.
        scenario : str, optional
            The name of its scenario. It is needed if there are several.
        frames_every : int, optional
            The number of steps between the maps that are kept, as in `Ecosystem.run`.

        Returns
        -------
        Ecosystem
            The model at the end of the run.
        """
        if check_count("replicate", replicate) >= self.replicates:
            raise ConfigurationError(
                f"replicate is {replicate}, but they are numbered 0 to {self.replicates - 1}."
            )
        model = self._outcome(scenario).job.build(int(self._seeds[int(replicate)]))
        model.run(self.steps, frames_every=frames_every)
        return model

    @property
    def _index(self) -> pd.RangeIndex:
        """The steps that the series cover."""
        return pd.RangeIndex(self._start, self._start + self.steps + 1, name="step")

    def _outcome(self, scenario: str | None) -> ScenarioOutcome:
        if scenario is not None:
            return self._outcomes[check_choice("scenario", scenario, self.scenarios)]
        if len(self._outcomes) > 1:
            raise ConfigurationError(
                f"This ensemble has several scenarios. Give scenario=, one of {self.scenarios}."
            )
        return next(iter(self._outcomes.values()))

    def _replicates_of(self, outcome: ScenarioOutcome) -> str:
        """Words for a message, such as '100 replicates of "harvest"'."""
        words = f"{self.replicates} replicates"
        if not self._named:
            return words
        name = next(name for name, other in self._outcomes.items() if other is outcome)
        return f'{words} of "{name}"'

    def _total_since(self, outcome: ScenarioOutcome, population: Populations, since: int) -> Array:
        """A population's total as `[step, replicate]`, from the step `since` on."""
        since = check_count("since", since)
        if since > self._index[-1]:
            raise ConfigurationError(f"since is {since}, but the last step is {self._index[-1]}.")
        return outcome.total(population)[max(since - self._start, 0) :]

    def _stacked(self, table: Callable[[ScenarioOutcome], pd.DataFrame]) -> pd.DataFrame:
        """One table for each scenario, stacked under the scenarios' names if they have any."""
        tables = {name: table(outcome) for name, outcome in self._outcomes.items()}
        if not self._named:
            return tables[""]
        return pd.concat(tables, names=["scenario"])

    def _rows(self, row: Callable[[ScenarioOutcome], dict[str, float]]) -> pd.Series | pd.DataFrame:
        """A table with one row for each named scenario, or the one row as a Series."""
        rows = [row(outcome) for outcome in self._outcomes.values()]
        if not self._named:
            return pd.Series(rows[0])
        return pd.DataFrame(rows, pd.Index(self.scenarios, name="scenario"))

    def _mean(
        self,
        values: Array,
        confidence: float,
        estimator: Callable[[Array, float], IntervalEstimate] = mean_with_interval,
    ) -> dict[str, float]:
        """The mean of one value for each replicate, and its interval. A failed one has NaN."""
        has_failed = np.isnan(values)
        self._warn_of_left_out(has_failed.sum())
        return estimator(values[~has_failed], as_confidence(confidence))._asdict()

    def _warn_of_left_out(self, failed: int) -> None:
        if failed:
            warn(
                f"This summary leaves out {failed} of {self.replicates} replicates, which failed "
                "and may be unlike the others. See .failures.",
                code="failed_left_out",
            )

    def __getstate__(self) -> dict[str, Any]:
        stored = {name: to_stored_form(outcome) for name, outcome in self._outcomes.items()}
        return vars(self) | {"_outcomes": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._outcomes = {
            name: from_stored_form(stored) for name, stored in state["_outcomes"].items()
        }

    def __repr__(self) -> str:
        title = "Ensemble"
        if self._named:
            title += f" of {', '.join(self.scenarios)}"
        size = f"{self.replicates:,} replicates of {self.steps:,} steps"
        failed = sum(len(outcome.failures) for outcome in self._outcomes.values())
        if failed:
            size += f"; {failed} failed"
        return f"<{title}: {size}>"

    def _repr_html_(self) -> str:
        def mean_final_totals(outcome: ScenarioOutcome) -> dict[str, float]:
            final = pd.DataFrame(outcome.totals[:, -1], outcome.job.columns)
            return dict(final.mean(axis=1))

        return as_html(repr(self)[1:-1], {"mean final totals": self._rows(mean_final_totals)})


def _check_losses(
    outcome: ScenarioOutcome, population: Populations, total: Array, threshold: float
) -> None:
    """Warn if a fall to the threshold is no extinction. `total` has the steps that count."""
    if (total[0] <= threshold).all():
        warn(
            "All replicates start at or under the threshold, so the risk is 1. To count from a "
            "later step, give since=.",
            code="starts_extinct",
        )
        return
    names = outcome.checked_names(population, outcome.job.columns)
    if not set(names) <= set(outcome.spec.names):
        return
    first_low = np.argmax(total <= threshold, axis=0)
    is_empty = total[first_low, np.arange(len(first_low))] == 0
    # The series tell which replicates are worth running again.
    is_back = (np.logical_or.accumulate(total == 0, axis=0) & (total > 0)).any(axis=0)
    is_watched = is_empty & is_back if is_back.any() else is_empty
    skipped_steps = outcome.job.steps + 1 - len(total)
    try:
        check_lost_replicates(
            outcome.spec,
            FirstLoss([list(outcome.spec.rows(names))], threshold, outcome.job.steps),
            np.where(is_watched, skipped_steps + first_low, math.inf),
            lambda replicate: outcome.job.build(int(outcome.seeds[replicate])),
            "ensemble",
        )
    except Warning:
        raise
    except Exception as error:
        # A stored ensemble may be read where the files that its builder needs are missing.
        warn(
            "Whether the losses last could not be checked, because a replicate could not be run "
            f"again: {error!r}",
            code="check_failed",
        )


def _measured(total: Array, measure: str, threshold: float) -> Array:
    """One number for each replicate, from `total[step, replicate]`. It is NaN if it is unknown."""
    if measure == "final":
        return np.asarray(total[-1])
    if measure == "min":
        return np.asarray(total.min(axis=0))
    if measure == "mean":
        after_the_start = total[1:] if len(total) > 1 else total
        return np.asarray(after_the_start.mean(axis=0))
    # A replicate that died out before it failed has a known fate.
    otherwise = np.where(np.isnan(total[-1]), np.nan, 0.0)
    return np.where((total <= threshold).any(axis=0), 1.0, otherwise)


def landscape_of(result: Ensemble, scenario: str | None) -> Ecosystem:
    """A model of that scenario, from which a plot can draw its landscape and refuges."""
    return result._outcome(scenario).job.build(int(result._seeds[0]))
