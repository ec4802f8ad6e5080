"""The residuals of a model against counts: which counts are predicted, and from where."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Array
from ecosim.fitting.counts import Counts
from ecosim.fitting.prediction import Clock, Predictor, Reruns
from ecosim.model.access import describe
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.description import Description

_TINY = 1e-300


class Misfit:
    """`used[population, moment]` marks the counts that are compared, and `reasons` the others."""

    def __init__(
        self,
        model: Ecosystem,
        counts: Counts,
        clock: Clock,
        addresses: Sequence[str],
        estimated: Sequence[int],
        method: str,
        scale: str,
    ) -> None:
        now = describe(model)
        self._counts, self._log, self._blueprint = counts, scale == "log", now.blueprint
        states = self._known_states(now, clock)
        complete = ~np.isnan(np.delete(states, list(estimated), axis=0)).any(axis=0)
        complete &= ~np.isnan(counts.values).all(axis=0)
        if not complete.any():
            raise ConfigurationError(
                "fit has no state to start from: at no time are all populations counted"
                + (
                    ", along with the earlier counts that the lags need."
                    if self._blueprint.lags
                    else "."
                )
            )
        #: The first moment whose state is known, and that state.
        self.first = int(np.argmax(complete))
        self.start = states[:, self.first]
        moments = np.arange(len(counts.times))
        if method == "trajectory":
            origins = np.where(moments >= self.first, self.first, -1)
        else:
            origins = np.append(-1, np.maximum.accumulate(np.where(complete, moments, -1))[:-1])
        if self.first and now.custom_logic:
            raise ConfigurationError("fit: a model with agents needs counts in the first row.")
        self._moments = np.flatnonzero(origins >= 0)
        sources, self._runs = np.unique(origins[self._moments], return_inverse=True)
        leads = clock.steps[self._moments] - clock.steps[origins[self._moments]]
        self._stops, self._stop_of = np.unique(leads, return_inverse=True)
        self._starts, self._steps = states[:, sources], clock.steps[sources]
        self.predictor = (
            Reruns(model, addresses, estimated)
            if now.custom_logic
            else Predictor(now, addresses, estimated, clock)
        )
        self.reasons = np.full(counts.values.shape, "", object)
        self.reasons[:, : self.first] = "before the first complete state"
        self.reasons[:, self.first] = "the start"
        self.reasons[list(estimated), self.first] = ""
        if self._log:
            self.reasons[(counts.values <= 0) & (self.reasons == "")] = "zero on the log scale"
        self.reasons[np.isnan(counts.values)] = "missing"
        self._from_zero = np.zeros(counts.values.shape, bool)
        self._from_zero[:, self._moments] = self._starts[: len(counts.values), self._runs] == 0
        self._from_zero[list(estimated)] = False

    @property
    def used(self) -> Array:
        return np.asarray(self.reasons == "")

    def leave_out_dead_ends(self, values: Array) -> None:
        """On the log scale, a population that cannot rise from zero says nothing."""
        if self._log:
            with np.errstate(all="ignore"):
                nearby = self.predict(np.where(values == 0, 0.1, values))[0]
            self.reasons[self.used & self._from_zero & (nearby == 0)] = (
                "predicted from zero, on the log scale"
            )

    def predict(self, values: Array) -> tuple[Array, Array]:
        """The prediction for each count, and its derivatives."""
        states, slopes = self.predictor(values, self._starts, self._steps, self._stops)
        shape = self._counts.values.shape
        predicted, derivatives = np.full(shape, np.nan), np.zeros((*shape, len(values)))
        predicted[:, self._moments] = states[self._stop_of, : shape[0], self._runs].T
        derivatives[:, self._moments] = slopes[self._stop_of, : shape[0], self._runs].swapaxes(0, 1)
        return predicted, derivatives

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Prediction less count for the counts that are used, and the Jacobian of that."""
        used = self.used
        with np.errstate(all="ignore"):
            predicted, slopes = (each[used] for each in self.predict(values))
            counted = self._counts.values[used]
            if not self._log:
                return predicted - counted, slopes
            # A prediction that has underflowed is merely very bad, while a negative one is wrong.
            predicted = np.where(predicted >= 0, np.maximum(predicted, _TINY), np.nan)
            return np.log(predicted) - np.log(counted), slopes / predicted[:, None]

    def _known_states(self, model: Description, clock: Clock) -> Array:
        """What the counts say of each variable at each moment. The model supplies the rest."""
        blueprint, counts = self._blueprint, self._counts
        states = np.repeat(model.state, len(counts.times), axis=1)
        ages = [0] * len(blueprint.names) + [lag.steps for lag in blueprint.lags]
        for row, age in enumerate(ages):
            owner = blueprint.names.index(blueprint.owner(row).name)
            if counts.observed[owner]:
                then = np.searchsorted(clock.steps, clock.steps - age)
                states[row] = np.where(
                    clock.steps[then] == clock.steps - age, counts.values[owner, then], np.nan
                )
        return states
