"""Parameter values that change from step to step: by chance, or with the seasons."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError, check_choice, check_name
from ecosim.basics.values import Array, Immutable, Range, as_number, as_numbers, brief, frozen


class Source(NamedTuple):
    """How a series of standard normal numbers is correlated."""

    autocorrelation: float = 0.0
    distance: float | None = None
    shared: bool = True


class Varying(Immutable):
    """A value that can also stand for a whole list or matrix."""

    @property
    def _tables(self) -> list[Any]:
        """Its numbers, arrays or tables, of which the first has the shape of the value."""
        raise NotImplementedError

    def _mapped(self, change: Callable[[Any], Any]) -> Self:
        """With `change` applied to each of its tables that is not a single number."""
        raise NotImplementedError

    @property
    def _constant(self) -> float | None:
        """Its one value, if as an entry of a matrix it never changes."""
        values = self._tables
        same = all(isinstance(each, float) and each == values[0] for each in values)
        return values[0] if same else None


class Noise(Varying):
    """A value that is drawn at each step, as a function of one standard normal number."""

    mean: Any
    shared: bool
    autocorrelation: float = 0.0
    distance: float | None = None
    source: str | None = None
    opposite: bool = False

    def _correlate(
        self, autocorrelation: float, distance: Any, source: Any, shared: Any, opposite: bool
    ) -> None:
        what = type(self).__name__
        if distance is not None:
            distance = as_number(f"{what}: distance", distance, Range(positive=True))
        if opposite and source is None:
            raise ConfigurationError(f"{what}: opposite=True needs a source to be opposite to.")
        self._set(
            autocorrelation=as_number(f"{what}: autocorrelation", autocorrelation, Range(-1, 1)),
            distance=distance,
            source=None if source is None else check_name(f"{what}: source", source),
            shared=bool(shared) and distance is None,
            opposite=bool(opposite),
        )

    @property
    def _source(self) -> Source:
        return Source(self.autocorrelation, self.distance, self.shared)

    @property
    def _options(self) -> dict[str, Any]:
        """Those that differ from their defaults."""
        keys = ("autocorrelation", "distance", "source", "opposite")
        return {key: getattr(self, key) for key in keys if getattr(self, key)}

    @property
    def _variate(self) -> str | None:
        """The method of a generator whose draws `_shaped` takes, unless it never varies."""
        return "standard_normal"

    @property
    def _parts(self) -> dict[str, Any]:
        """The numbers that `_shaped` takes, by the last part of their addresses."""
        raise NotImplementedError

    def _shaped(self, parts: dict[str, Any], shock: Any) -> Any:
        """One step's value from a standard variate, on numbers or on symbols."""
        raise NotImplementedError

    @property
    def _bounds(self) -> tuple[float, float]:
        raise NotImplementedError


class EnvironmentalNoise(Noise):
    """A parameter's value, drawn at each step with this `mean` and standard deviation `sd`.

    Each is a number, an array with one value per patch, or for a matrix one value per entry.
    `distribution` is "lognormal" (never negative), "normal", or "beta" (between 0 and 1, for
    fractions). A mean of 0 in a matrix stays 0. So it does in a patch, unless the noise is normal.

    Each value is a function of a standard normal number, whose correlations you can choose. With
    `autocorrelation` ρ they are ρᵏ between steps that are k apart. By default all patches have the
    same good and bad years. With `shared=False` each has its own, and with a `distance` d their
    correlation is exp(-distance / d).

    Noises that name the same `source` have the same good and bad years. With `opposite=True` this
    one is low when the others are high.
    """

    sd: Any
    distribution: str

    def __init__(
        self,
        mean: Any,
        sd: Any,
        autocorrelation: float = 0,
        distance: float | None = None,
        source: str | None = None,
        *,
        distribution: Literal["lognormal", "normal", "beta"] = "lognormal",
        shared: bool = True,
        opposite: bool = False,
    ) -> None:
        check_choice("distribution", distribution, ("lognormal", "normal", "beta"))
        self._correlate(autocorrelation, distance, source, shared, opposite)
        self._set(distribution=distribution)
        self._set(**vars(self._with(mean=mean, sd=sd)))

    def _with(self, **values: Any) -> Self:
        """With another `mean` or `sd`, checked."""
        new = {key: _as_table(f"EnvironmentalNoise: {key}", each) for key, each in values.items()}
        twin = self._changed(**new)
        mean, sd, several = np.asarray(twin.mean), np.asarray(twin.sd), bool(np.ndim(twin.mean))
        for wrong in sd[(sd < 0) | np.isinf(sd) | (np.isnan(sd) & (not sd.ndim))][:1]:
            Range(0).check("EnvironmentalNoise: sd", wrong)
        if sd.ndim and several and sd.shape != mean.shape:
            raise ConfigurationError(
                f"EnvironmentalNoise: mean has shape {mean.shape}, but sd has {sd.shape}."
            )
        varies = (mean != 0) | (not several)
        if self.distribution == "lognormal" and np.any(varies & (mean <= 0)):
            raise ConfigurationError(
                f"Lognormal noise needs a mean above 0, not {np.nanmin(mean):g}. "
                'Use distribution="normal".'
            )
        certain = (sd == 0) & (mean == 1)
        if self.distribution == "beta" and np.any(varies & ~certain & (sd**2 >= mean * (1 - mean))):
            raise ConfigurationError(
                "Beta noise needs a mean between 0 and 1 and sd² under mean (1 - mean); "
                f"mean {brief(twin.mean)} and sd {brief(twin.sd)} do not satisfy that."
            )
        return twin

    @property
    def _tables(self) -> list[Any]:
        return [self.mean if np.ndim(self.mean) else self.sd, self.sd]

    def _mapped(self, change: Callable[[Any], Any]) -> Self:
        return self._changed(**{k: change(v) for k, v in self._parts.items() if np.ndim(v)})

    @property
    def _constant(self) -> float | None:
        return self.mean if np.ndim(self.mean) == 0 and self.mean == 0 else None

    @property
    def _variate(self) -> str | None:
        if not np.any(self.sd):
            return None
        return "random" if self.distribution == "beta" else "standard_normal"

    @property
    def _parts(self) -> dict[str, Any]:
        return {"mean": self.mean, "sd": self.sd}

    def _shaped(self, parts: dict[str, Any], shock: Any) -> Any:
        mean, sd = parts["mean"], parts["sd"]
        if self.distribution == "normal":
            return mean + sd * shock
        if self.distribution == "beta":
            from scipy.special import betaincinv

            concentration = mean * (1 - mean) / sd**2 - 1
            value = betaincinv(mean * concentration, (1 - mean) * concentration, shock)
        else:
            variance = np.log1p((sd / mean) ** 2)
            value = mean * np.exp(np.sqrt(variance) * shock - variance / 2)
        if np.ndim(self.mean) or np.ndim(self.sd):
            return np.where(mean * sd == 0, mean, value)
        return value

    @property
    def _bounds(self) -> tuple[float, float]:
        if not self._variate:
            return float(np.nanmin(self.mean)), float(np.nanmax(self.mean))
        limits = {"lognormal": (0.0, np.inf), "normal": (-np.inf, np.inf), "beta": (0.0, 1.0)}
        return limits[self.distribution]

    def __repr__(self) -> str:
        return (
            f"EnvironmentalNoise({brief(self.mean)}, {brief(self.sd)}, "
            f"distribution={self.distribution!r}, shared={self.shared}{_spelled(self._options)})"
        )


class OneOf(Noise):
    """A parameter that takes one of these `values` at each step, by default all equally likely.

    A catastrophe is `OneOf([0.9, 0.2], [0.95, 0.05])`. The values can be numbers, arrays with one
    value per patch, or whole matrices. The keywords are those of `EnvironmentalNoise`. For them,
    the values are ranked by their mean, so that a low one goes with a bad year of the `source`.
    """

    values: tuple[Any, ...]
    probabilities: tuple[float, ...]
    _ranks: tuple[int, ...]
    #: Whether it is an entry of a matrix that is chosen as a whole.
    _joint = False

    def __init__(
        self,
        values: Iterable[Any],
        probabilities: Sequence[float] | None = None,
        *,
        autocorrelation: float = 0,
        distance: float | None = None,
        source: str | None = None,
        shared: bool = True,
        opposite: bool = False,
    ) -> None:
        given = _alike("OneOf", values)
        chances: Array = np.full(len(given), 1 / len(given))
        if probabilities is not None:
            chances = np.asarray(as_numbers("OneOf: probabilities", probabilities))
            fits = chances.shape == (len(given),) and (chances >= 0).all()
            if not (fits and abs(chances.sum() - 1) < 1e-6):
                raise ConfigurationError(
                    f"OneOf has {len(given)} values, so it needs {len(given)} probabilities of at "
                    f"least 0 that add up to 1, not {probabilities!r:.80}."
                )
        sizes = [np.nanmean(np.asarray(each)) for each in given]
        self._correlate(autocorrelation, distance, source, shared, opposite)
        self._set(values=given, probabilities=tuple((chances / chances.sum()).tolist()))
        self._set(_ranks=tuple(i for i in np.argsort(sizes, kind="stable").tolist() if chances[i]))

    @property
    def mean(self) -> Any:  # type: ignore[override]
        """Weighted by the probabilities."""
        total = sum(p * each for p, each in zip(self.probabilities, self.values, strict=True))
        if isinstance(total, float):
            return min(max(total, self._bounds[0]), self._bounds[1])
        return frozen(np.clip(total, *self._bounds))

    @property
    def _tables(self) -> list[Any]:
        return sorted(self.values, key=np.ndim, reverse=True)

    def _mapped(self, change: Callable[[Any], Any]) -> Self:
        values = tuple(change(each) if np.ndim(each) else each for each in self.values)
        return self._changed(values=values, _joint=True)

    @property
    def _parts(self) -> dict[str, Any]:
        return {f"values[{i}]": each for i, each in enumerate(self.values)}

    def _shaped(self, parts: dict[str, Any], shock: Any) -> Any:
        values, below = list(parts.values()), 0.0
        value = values[self._ranks[0]]
        for lower, index in zip(self._ranks, self._ranks[1:], strict=False):
            below += self.probabilities[lower]
            border = statistics.NormalDist().inv_cdf(min(below, 1 - 2**-53))
            value = np.where(shock > border, values[index], value)
        return value

    @property
    def _bounds(self) -> tuple[float, float]:
        return _extremes(self.values)

    def __repr__(self) -> str:
        options = self._options | ({} if self.shared or self.distance else {"shared": False})
        return f"OneOf({brief(self.values)}, {brief(self.probabilities)}{_spelled(options)})"


class Seasonal(Varying):
    """A parameter that takes these `values` in turn, and then starts again.

    The first value holds from step 0 to step 1. The values can be numbers, arrays with one value
    per patch, or whole matrices.
    """

    values: tuple[Any, ...]

    def __init__(self, values: Iterable[Any]) -> None:
        self._set(values=_alike("Seasonal", values))

    @property
    def period(self) -> int:
        """The number of steps after which it repeats."""
        return len(self.values)

    def __call__(self, step: int) -> Any:
        """The value in the generation that leads from `step` to the next."""
        return self.values[step % len(self.values)]

    @property
    def _parts(self) -> dict[str, Any]:
        return {f"season_{index}": value for index, value in enumerate(self.values)}

    def _with(self, **values: Any) -> Self:
        return type(self)((self._parts | values).values())

    @property
    def _tables(self) -> list[Any]:
        return sorted(self.values, key=np.ndim, reverse=True)

    def _mapped(self, change: Callable[[Any], Any]) -> Self:
        return self._changed(values=tuple(change(v) if np.ndim(v) else v for v in self.values))

    @property
    def _bounds(self) -> tuple[float, float]:
        return _extremes(self.values)

    def __repr__(self) -> str:
        return f"Seasonal({brief(self.values)})"


def _as_table(what: str, given: Any) -> Any:
    """A DataFrame keeps its labels, by which a rule puts it in order."""
    if not isinstance(given, pd.DataFrame):
        return as_numbers(what, given)
    return pd.DataFrame(as_numbers(what, given), given.index, given.columns)


def _alike(what: str, values: Any) -> tuple[Any, ...]:
    if isinstance(values, str | pd.DataFrame | dict) or not isinstance(values, Iterable):
        raise ConfigurationError(f"{what} takes a list of values, not {values!r:.60}.")
    found = tuple(_as_table(f"{what}: each value", each) for each in values)
    if not found:
        raise ConfigurationError(f"{what} needs at least one value.")
    if len(shapes := {np.shape(each) for each in found} - {()}) > 1:
        raise ConfigurationError(f"{what}: the values differ in shape, {sorted(shapes)}.")
    return found


def _extremes(values: Sequence[Any]) -> tuple[float, float]:
    every = np.concatenate([np.ravel(each) for each in values])
    return float(np.fmin.reduce(every)), float(np.fmax.reduce(every))


def _spelled(options: dict[str, Any]) -> str:
    return "".join(f", {key}={brief(value)}" for key, value in options.items())


class Schedule(Immutable):
    """A parameter's values from the step `first` on. After its end, the last one holds."""

    values: tuple[float, ...]
    first: int

    def __init__(self, values: Iterable[float], first: int) -> None:
        self._set(values=tuple(values), first=first)

    def __call__(self, step: int) -> float:
        return self.values[min(max(step - self.first, 0), len(self.values) - 1)]

    def __repr__(self) -> str:
        return f"<schedule of {len(self.values)} steps>"
