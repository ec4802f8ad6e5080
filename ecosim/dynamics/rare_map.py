"""The model's own map for populations that are rare, by plain steps from a tiny density.

Let the residents be at r, and the rare populations at ε x. As ε goes to 0, their rows of
F(r + ε x) / ε tend to a map H(x). It is homogeneous, which means that H(c x) = c H(x), but it need
not be linear: births that need both sexes are not. No derivative is used here, so H can check what
a Jacobian says.

The density ε is the smallest that the rule's arithmetic allows. Most rules allow any. One such as
`1 - np.exp(-x)` loses its digits as x nears the rounding error of 1, and is evaluated where that
loss balances the effect of crowding.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ecosim.basics.errors import SimulationError
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap

# Densities are given in decades, as their logarithm to base 10.

#: The usual density. No model tells it from zero, and yet its fifth power does not underflow.
USUAL_DECADE = -60.0
# A second density, which shows whether the growth is still changing there.
_LOWER_DECADE = -75.0
# The search for a change goes up in strides of this many decades. A term that cancels is seen over
# more than that, before crowding hides it again.
_STRIDE = 16.0
# After this many strides it is at 1e36, and no unit makes a population rare at a higher density.
_MOST_STRIDES = 6
# This many halvings of a stride leave one decade.
_HALVINGS = 4

#: The relative error of a step that loses no digits. It allows for sums of many rounded terms.
ROUNDING = 1e-12
# A row has left its course at tiny densities once it differs by this share, which is far above the
# error of extending that course over a hundred decades.
_DEPARTURE = 1e-7
# Growth by a factor under this is no departure. A high power of the density underflows at first, so
# its course is not known, and it must not hide a term that comes back later.
_FAINT = 1e-20
# A row that falls by this factor between the two lowest densities falls as a power of the density,
# so its limit is 0.
_VANISHING = 1e-6
# The finite differences of a rule that is not traced take the usual density for 0, and lose its
# ratios. Its Jacobian is taken this many decades below the departure, where crowding is 1e-12.
_BELOW_DEPARTURE = 5.0
# For a Jacobian, each entry of a rare population has at least this share of the largest.
_LEAST_SHARE = 1e-45
# A population that is absent has a share that is far smaller still.
_ABSENT_SHARE = 1e-60
# This stands for 0 under a logarithm.
_TINY = 1e-300

# A term that has cancelled comes back where its x is about 1e-16. This many decades higher, it has
# three or four digits, so that its rounding errors are plain to see.
_NOISY_DECADES = 3.3
# They are sought at these nearby densities. The spacing is uneven, or rounding could follow it.
_NEARBY = 1 + 1e-3 * np.array([0, 0.618, 1.414, 2.236, 3.142, 3.873])
# Over so short a range a smooth function is within about 1e-9 of a parabola. More is rounding.
_NOISE = 1e-7
# Not even a steep power law misses it by this share.
_PLAIN_NOISE = 1e-5
# Rounded values lie within this many times their miss of the true one. The margin is for a few
# values that happen to lie near a parabola.
_SCATTER = 100
# The best density is then sought this many decades above the return, which is for x from 1e-13 to
# 1e-2. A difference of first order is best near 1e-8, and one of second order near 1e-5.
_WINDOW = np.arange(3.0, 15.0)
# A row has a level there if three decades in a row agree to this share.
_LEVEL = 0.01
# One without a level goes as a power of the density if it rises by this factor over the last two
# decades, as even a square root does.
_RISE = 5

# Sums of steps must agree within this many times the error of one step, for H to count as linear.
_LINEAR_WITHIN = 100


class RareMap:
    """The map H of the `absent` rows through `periods` periods, after which the residents return.

    The `residents` are a state of the `ModelMap`, so for one patch they may be many points.
    `absent` has a truth value for each row, or for each entry. A `shape` is an array like the
    state, with the relative numbers of the rare populations. For a flow, H gives rates of change.

    Numbers such as `precision` are arrays with one value for each point. A landscape is one point.
    """

    def __init__(
        self,
        model_map: ModelMap,
        residents: Array,
        absent: Array,
        *,
        periods: int = 1,
        even_signed: bool = False,
    ) -> None:
        """A variable that may be negative is not rare at 0, unless `even_signed` says so."""
        self.map = model_map
        self.periods = periods
        trailing = (1,) * (residents.ndim - 1)
        if absent.ndim == 1:
            absent = absent.reshape(-1, *trailing)
        is_density = ~model_map.signed.reshape(-1, *trailing)
        in_habitat = model_map.habitat if self.is_spatial else np.True_
        #: The entries that the rare populations can occupy.
        self.active = np.broadcast_to(
            absent & in_habitat & (is_density | even_signed), residents.shape
        )
        self.residents = np.where(self.active, 0.0, residents)
        #: The axes of a state that belong to one point.
        self.axes = (0, 1) if self.is_spatial else (0,)
        self._holds_density = in_habitat & is_density

        one_point = residents.shape if self.is_spatial else (len(residents), *trailing)
        #: A shape with unequal numbers, so that no two terms cancel or tie by chance.
        self.probe = self.active * np.random.default_rng(0).uniform(0.5, 1, one_point)
        self._counted = self.active
        usual = self._row_totals(USUAL_DECADE)
        lower = self._row_totals(_LOWER_DECADE)
        departure = self._departure(usual, lower)
        window, window_error, is_noise = self._window_above_cancellation(departure)
        cancels = np.isfinite(window)
        vanishes = is_noise | (~cancels & (lower < _VANISHING * usual))
        self._counted = self.active & ~(vanishes[:, None] if self.is_spatial else vanishes)

        #: The density of the most numerous entry, in decades.
        self.decade = np.where(cancels, window, USUAL_DECADE)
        #: The relative error of a step at that density.
        self.precision = np.where(cancels, window_error, ROUNDING)
        is_left_out = vanishes | np.isnan(usual + lower)
        change = np.where(is_left_out, 0, _relative_gap(usual, lower)).max(axis=0)
        #: The share by which H still changes toward lower densities, or 0 if it is at its limit.
        self.drift = np.where(~cancels & (change > ROUNDING), change, 0.0)
        # By this many decades, a Jacobian is taken higher up.
        self._lift = np.zeros(self.decade.shape)
        if not model_map.is_exact:
            highest = np.minimum(departure - _BELOW_DEPARTURE, -_BELOW_DEPARTURE)
            self._lift = np.maximum(highest - self.decade, 0) * ~cancels

    @property
    def is_spatial(self) -> bool:
        """Whether the axis after the rows holds patches, and not separate points."""
        return self.map.is_spatial

    def __call__(self, shape: Array) -> Array:
        """Return H(shape). It is NaN where the model fails."""
        return np.asarray(self.images(shape[None])[0])

    def images(self, shapes: Array) -> Array:
        """Return H of each of the `shapes[index, ...]`."""
        return self._images(shapes, self.decade)

    def at_decade(self, decade: Array) -> RareMap:
        """Return the same map, evaluated at another density."""
        changed = copy(self)
        vars(changed).pop("row_images", None)
        changed.decade = decade
        return changed

    def state(self, shape: Array, residents: Array | None = None) -> Array:
        """Return the state at which to take the Jacobian, if the rare populations have this shape.

        What is absent gets a far smaller density, since slopes at 0 are taken at the usual one.
        """
        largest = abs(shape).max(axis=self.axes)
        relative = shape / np.where(largest > 0, largest, 1)
        residents = self.residents if residents is None else residents
        is_filled = self.active | (self._holds_density & (residents == 0))
        relative = np.where(self.active, np.maximum(relative, _LEAST_SHARE), _ABSENT_SHARE)
        return np.where(is_filled, 10.0 ** (self.decade + self._lift) * relative, residents)

    def step_among(self, residents: Array, shape: Array, step: int, count: int = 1) -> Array:
        """Return a shape `[row, patch]` after `count` steps from `step`, among other residents."""
        largest = abs(shape).max()
        if not largest:
            return shape
        density = 10.0**self.decade
        state = np.where(self.active, shape / largest * density, residents)
        state = self.map.run(state, count, first=step)
        return np.where(self.active, state, 0.0) / density * largest

    def total(self, shape: Array) -> Array:
        """Return the sum of the absolute numbers in a shape."""
        return np.asarray(abs(shape).sum(axis=self.axes))

    @cached_property
    def row_images(self) -> Array:
        """`[column, row, ...]`: H of each row alone. In one patch, a linear H has this matrix."""
        return self.images(self._single_rows() * self.active)

    @cached_property
    def is_linear(self) -> Array:
        """Whether the descendants of a whole population are the sum of those of its parts."""
        tolerance = _LINEAR_WITHIN * self.precision + self.drift
        if not self.is_spatial:
            parts = self.row_images * self.probe[:, None]
            return self._adds_up(parts, self(self.probe), tolerance)
        # The rows are parted, and so are the patches, since mates may come from other patches.
        is_chosen = np.random.default_rng(0).random(self.active.shape[1]) < 0.5
        rows = np.flatnonzero(self.active.any(axis=1))
        whole = self(self.probe)
        by_patches = self.images(np.array([self.probe * is_chosen, self.probe * ~is_chosen]))
        adds_up = self._adds_up(by_patches, whole, tolerance)
        if len(rows) > 1:
            by_rows = sum(self(self.probe * alone) for alone in self._single_rows()[rows])
            adds_up = adds_up & self._adds_up(np.array([by_rows]), whole, tolerance)
        return adds_up

    def groups(self) -> list[Array]:
        """Return a mask `[row]` for each set of rare rows that all depend on one another.

        These are the species. With many points, a dependence at any one of them counts.
        """
        whole = self(self.probe)
        tolerance = _LINEAR_WITHIN * self.precision
        single_rows = self._single_rows()
        is_rare = self.active.reshape(len(whole), -1).any(axis=1)
        acts_on = np.zeros((len(whole), len(whole)), bool)
        for row in np.flatnonzero(is_rare):
            # A row that is in excess, as males may be, matters only once it is all but gone.
            without = self(np.where(single_rows[row], ROUNDING * self.probe, self.probe))
            differs = _relative_gap(without, whole) > tolerance
            acts_on[row] = differs.reshape(len(whole), -1).any(axis=1)
        _, labels = connected_components(acts_on, connection="strong")
        return [labels == label for label in dict.fromkeys(labels[is_rare].tolist())]

    def _single_rows(self) -> Array:
        """Return `[index, row, ...]`: the mask of each row, which broadcasts against a state."""
        rows = len(self.active)
        return np.eye(rows, dtype=bool).reshape(rows, rows, *[1] * (self.active.ndim - 1))

    def _adds_up(self, parts: Array, whole: Array, tolerance: Array) -> Array:
        """Tell whether `parts[index, ...]` sum to the whole, in the measure of each row."""
        size = abs(parts).sum(axis=0) + abs(whole)
        if self.is_spatial:
            size = size.max(axis=1, keepdims=True)
        return np.asarray((abs(parts.sum(axis=0) - whole) <= tolerance * size).all(axis=self.axes))

    def _images(self, shapes: Array, decade: Array | float) -> Array:
        """Return H of `shapes[index, ...]` at one density, or at `decade[index, ...]`."""
        axes = tuple(axis + 1 for axis in self.axes)
        largest = abs(shapes).max(axis=axes)
        scale = np.expand_dims(10.0**decade / np.where(largest > 0, largest, 1), axes)
        states = np.where(self.active, scale * shapes, self.residents)
        with np.errstate(all="ignore"):
            return np.where(self._counted, self._advance(states) / scale, 0.0)

    def _advance(self, states: Array) -> Array:
        """Take `states[index, ...]` through the periods."""
        if self.is_spatial:
            return np.array([self._run_or_nan(state) for state in states])
        points = states.swapaxes(0, 1)
        for _ in range(self.periods):
            points = self.map(points)
        return points.swapaxes(0, 1)

    def _run(self, state: Array) -> Array:
        return self.map.run(state, self.periods * self.map.period)

    def _run_or_nan(self, state: Array) -> Array:
        try:
            return self._run(state)
        except SimulationError:
            return np.full(state.shape, np.nan)

    def _row_totals(self, decade: Array | float) -> Array:
        """Return `[row, ...]`: the total of each row of H of the probe, at this density."""
        image = abs(self._images(self.probe[None], decade)[0])
        return np.asarray(image.sum(axis=1) if self.is_spatial else image)

    def _window_above_cancellation(self, departure: Array) -> tuple[Array, Array, Array]:
        """Return the best decade for a rule whose terms cancel, and the error of a step there.

        The decade is NaN for other rules. At the decade of its `departure`, H meets either
        crowding, which is smooth, or the return of a term that had cancelled, which is rough.
        The third result marks the rows whose limit is 0, but for such rounding.
        """
        nearby = self._nearby_totals(departure + _NOISY_DECADES)
        is_rounded = np.zeros(nearby.shape[1:], bool)
        if (_roughness(nearby) > _NOISE).any():
            departure, is_rounded = self._last_return(departure)
            nearby = self._nearby_totals(departure + _NOISY_DECADES)
        roughness = _roughness(nearby)
        is_rough = roughness > _NOISE
        nowhere = np.full(departure.shape, np.nan)
        if not is_rough.any():
            return nowhere, nowhere, is_rough

        totals = np.array([self._row_totals(departure + above) for above in _WINDOW])
        gaps = _relative_gap(totals[1:], totals[:-1])
        # Two values may agree by chance, so each must agree with both of its neighbors.
        gaps = np.maximum(gaps[1:], gaps[:-1])
        # Only the first level counts. Another may follow once one of two terms has saturated.
        was_level = np.logical_or.accumulate(gaps < _LEVEL)
        gaps = np.where(np.logical_or.accumulate(was_level & (gaps >= _LEVEL)), 1, gaps)
        # A row with an Allee effect has no level, and keeps rising with the density.
        has_level = gaps.min(axis=0) < _LEVEL
        is_noise = (roughness > _PLAIN_NOISE) & ~has_level & (totals[-1] > _RISE * totals[-3])
        # Steep crowding misses a parabola too, and may end at a level. But it does not scatter
        # around that level, as rounding does.
        level = np.take_along_axis(totals[1:-1], gaps.argmin(axis=0)[None], axis=0)[0]
        scatters = _relative_gap(np.max(nearby, axis=0), level) < _SCATTER * roughness
        scatters |= is_rounded
        noise = np.where(has_level & scatters & (level > 0), roughness, 0).max(axis=0)
        gaps = np.where(has_level, gaps, 0).max(axis=1)
        # The rounding that is left at each density counts too.
        left = np.multiply.outer(10 ** (_NOISY_DECADES - _WINDOW[1:-1]), noise)
        errors = gaps + left
        best = np.where(noise > _NOISE, departure + _WINDOW[1 + errors.argmin(axis=0)], np.nan)
        return best, np.maximum(errors.min(axis=0), ROUNDING), is_noise

    def _nearby_totals(self, decade: Array) -> Array:
        """Return `[density, row, ...]`: the totals at the `_NEARBY` densities."""
        return np.array([self._row_totals(decade + step) for step in np.log10(_NEARBY)])

    def _last_return(self, departure: Array) -> tuple[Array, Array]:
        """Return the decade at which the last cancelled term is back, and the rows with such terms.

        Terms may do so many decades apart, as with two hosts that are attacked at unequal rates.
        Rounding fades as the density rises, so where it flares up again, another term is back.
        """
        nearby = np.array([self._nearby_totals(departure + above) for above in _WINDOW])
        roughness = _roughness(nearby.swapaxes(0, 1))
        # Steep crowding is rough too, but moves on by far more than that in the next decade.
        gaps = _relative_gap(nearby[1:, 0], nearby[:-1, 0])
        scatters = (gaps < _SCATTER * roughness[:-1]) & (roughness[1:] < roughness[:-1])
        # A row that is rounding alone has no level.
        is_level = np.maximum(gaps, roughness[:-1]) < _LEVEL
        noise = np.where(scatters & is_level, roughness[:-1], 0)
        flares = (noise[1:] > np.maximum(noise[:-1], _PLAIN_NOISE)).any(axis=1)
        shifts = (_WINDOW[1:-1] - _NOISY_DECADES).reshape(-1, *[1] * departure.ndim)
        is_rounded = np.asarray((noise > _PLAIN_NOISE).any(axis=0))
        return departure + (shifts * flares).max(axis=0), is_rounded

    def _departure(self, usual: Array, lower: Array) -> Array:
        """Return the decade at which H leaves the power law of the lowest densities.

        That law is a constant for most models. It is not for an Allee effect, or where a quotient
        has cancelled to 0.
        """
        log_usual = np.log(np.maximum(usual, _TINY))
        slope = (log_usual - np.log(np.maximum(lower, _TINY))) / (USUAL_DECADE - _LOWER_DECADE)

        def follows(decade: Array) -> Array:
            log_totals = np.log(np.maximum(self._row_totals(decade), _TINY))
            with np.errstate(invalid="ignore"):
                gap = log_totals - log_usual - slope * (decade - USUAL_DECADE)
            is_faint = np.maximum(log_totals, log_usual) < np.log(_FAINT)
            return np.asarray(((abs(gap) < _DEPARTURE) | is_faint).all(axis=0))

        low = np.full(usual.shape[1:], USUAL_DECADE)
        for _ in range(_MOST_STRIDES):
            goes_on = follows(low + _STRIDE)
            low = low + _STRIDE * goes_on
            if not goes_on.any():
                break
        width = _STRIDE
        for _ in range(_HALVINGS):
            width /= 2
            low = low + width * follows(low + width)
        return np.asarray(low + width)


class RareStep(RareMap):
    """The map of the same rare populations through the single step `step`, among other residents.

    They are `[row, patch]`, also in a model of one patch, and need not return.
    """

    def __init__(self, rare: RareMap, residents: Array, step: int) -> None:
        self._step = step
        super().__init__(rare.map, residents, rare.active, even_signed=True)

    @property
    def is_spatial(self) -> bool:
        return True

    def _run(self, state: Array) -> Array:
        return self.map.run(state, 1, first=self._step)


def _relative_gap(first: Array, second: Array) -> Array:
    """Return the difference as a share of the larger. It is 1 if either is no number."""
    with np.errstate(all="ignore"):
        gap = abs(first - second) / np.maximum(abs(first), abs(second))
    return np.where(first == second, 0.0, np.nan_to_num(gap, nan=1.0))


def _roughness(totals: Array) -> Array:
    """Return by what share `totals[density, ...]` at the `_NEARBY` densities miss a parabola."""
    powers = np.vander((_NEARBY - 1) / np.ptp(_NEARBY), 3)
    smoothing = powers @ np.linalg.pinv(powers)
    with np.errstate(all="ignore"):
        misses = abs(totals - np.tensordot(smoothing, totals, axes=1)).max(axis=0)
        return np.asarray(np.nan_to_num(misses / totals.max(axis=0)))
