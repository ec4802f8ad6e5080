"""The growth factor of rare populations, as the eigenvalue of their homogeneous map H.

If H is linear, this is its Perron root. Otherwise nonlinear Perron-Frobenius theory applies
(Lemmens and Nussbaum 2012): the numbers take on a limiting shape x, with H(x) = λ x. By Euler's
theorem the Jacobian at x has the same pair, so x is found by taking the Perron vector of the
Jacobian at the present shape, again and again. That is Newton's method, or for a minimum Howard's
policy iteration. Plain steps confirm the pair. If there is none that attracts, as where the sex
ratio keeps cycling, the growth is averaged over plain steps, as in the power method.

There may be several limiting shapes. With ratio dependence, rare prey grow on their own, and die
out among rare predators. `fastest_growth` therefore starts the power method from many mixtures.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_jacobian import TRACE, RareJacobian
from ecosim.dynamics.rare_map import ROUNDING, RareMap

# Plain steps come first, so that Newton's method starts near the shape that attracts.
_WARM_UP_STEPS = 20
# Newton's method takes a few iterations, or gains one bit in each where two shapes merge.
_MOST_ITERATIONS = 40
# On a landscape each iteration is a search for an eigenvalue, so there are fewer.
_MOST_ITERATIONS_ON_A_LANDSCAPE = 12
# A pair is accepted if plain steps confirm it within this many times their own error.
_ACCEPTED_ERRORS = 100
# An entry of an eigenvector that is under this share of the largest may be rounding alone.
_RESOLVED = 1e-13

# An average over plain steps has this many batches, after as many steps again that do not count.
_BATCHES = 10
# A multiple of many short periods, so that batches of a cycle have the same mean.
_BATCH_STEPS = 120

# Beside each variable alone, this many random mixtures are tried.
_MIXTURES = 8
# Their numbers differ by up to this many decades, so that each variable dominates in some.
_MIXTURE_DECADES = 4
# A first look at them takes two stretches of this many steps. Most models need no more.
_FIRST_LOOK = 30
# A mixture is faster if it exceeds the known growth by this share, which a transient of hundreds of
# steps hardly does.
_FASTER = 1e-3

# A limit that is neared slowly is extrapolated from densities that are this many decades apart.
# The lowest of the four is 1e-120, whose square does not underflow.
_DECADES_APART = 20
# Two extrapolations that differ by this share of what they add have no limit in common. For growth
# as the logarithm of the density, which is the slowest in use, they differ by over a third.
_NO_LIMIT = 0.25

# Two routes agree if they differ by less than this share, which the printed digits barely show.
_AGREEMENT = 1e-6
# They may differ by this many times their errors too, since those are only estimates.
_AGREEMENT_IN_ERRORS = 5


@dataclass(frozen=True)
class RareGrowth:
    """How rare populations grow. Each number is an array, with one value for each point."""

    #: The factor in one period, or for a flow the rate. It is NaN where the model fails.
    factor: Array
    #: An estimate of the absolute error of that.
    error: Array
    #: Whether one Jacobian holds for all shapes.
    is_linear: Array
    #: The limiting shape, which is an array like the state and sums to 1.
    shape: Array
    #: The residents with a tiny density of that shape. The Jacobian there has the factor as the
    #: leading eigenvalue of its rare rows, if the shape `is_steady`.
    state: Array
    #: Whether the numbers settle on that shape. If not, the factor is an average.
    is_steady: Array
    #: Whether another mixture grows faster than equal numbers do. The rest then describes that one.
    has_several_shapes: Array

    def agrees(self, factor: Array | float, error: Array | float = 0.0) -> Array:
        """Tell whether another route's factor, with its own error, is the same."""
        return factors_agree(self.factor, factor, self.error + error)


def factors_agree(first: Array | float, second: Array | float, error: Array | float) -> Array:
    """Tell whether two growth factors are the same, given the sum of their errors."""
    size = np.maximum(np.minimum(np.abs(first), np.abs(second)), 1)
    with np.errstate(invalid="ignore"):
        is_near = abs(first - second) <= _AGREEMENT * size + _AGREEMENT_IN_ERRORS * error
    return np.asarray(is_near | (first == second))


def rare_growth(
    model_map: ModelMap, residents: Array, absent: Array, *, periods: int = 1
) -> RareGrowth:
    """Find how fast the fastest of the `absent` populations grows. See `RareMap` for the arguments.

    For residents on a cycle, give one of its states, and its length as `periods`. The factor is
    then that of the whole cycle.
    """
    rare = RareMap(model_map, residents, absent, periods=periods)
    return fastest_growth(rare, growth_of(rare))


@np.errstate(all="ignore")
def growth_of(rare: RareMap) -> RareGrowth:
    """Return the growth on which equal numbers settle. Other mixtures may be faster."""
    if rare.drift.any():
        rare, pair = _extrapolated(rare)
    else:
        pair = _eigenpair(rare)
    factor = pair.value
    if rare.map.is_flow:
        factor = np.where(rare.active.any(axis=rare.axes), factor, -np.inf)
    return RareGrowth(
        factor=np.asarray(factor),
        error=np.asarray(pair.error),
        is_linear=rare.is_linear,
        shape=_scaled_to(pair.shape, rare.total(pair.shape)),
        state=rare.state(pair.shape),
        is_steady=np.asarray(pair.is_steady),
        has_several_shapes=np.full(factor.shape, False),
    )


@np.errstate(all="ignore")
def fastest_growth(rare: RareMap, growth: RareGrowth) -> RareGrowth:
    """Return the `growth` from equal numbers, or that of a mixture that is clearly faster."""
    if rare.is_linear.all():
        return growth
    if rare.is_spatial:
        return _fastest_on_landscape(rare, growth)
    to_beat = np.where(rare.is_linear, np.inf, growth.factor + _FASTER * abs(growth.factor))

    shapes, _ = power_method(rare, mixtures(rare), _FIRST_LOOK)
    shapes, first_look = power_method(rare, shapes, _FIRST_LOOK)
    if not (first_look > to_beat).any():
        return growth
    pair = _fastest_average(rare, shapes)
    # Where two stages tie, numbers grow by a power of the time too, which shows as an error.
    is_faster = (pair.value > to_beat) & ~growth.agrees(pair.value, pair.error)
    return RareGrowth(
        factor=np.where(is_faster, pair.value, growth.factor),
        error=np.where(is_faster, pair.error, growth.error),
        is_linear=growth.is_linear,
        shape=np.where(is_faster, pair.shape, growth.shape),
        state=np.where(is_faster, rare.state(pair.shape), growth.state),
        is_steady=growth.is_steady & ~is_faster,
        has_several_shapes=np.asarray(is_faster),
    )


def _fastest_on_landscape(rare: RareMap, growth: RareGrowth) -> RareGrowth:
    """Follow only the fastest mixture, as steps cost much here, until its growth has settled."""
    if rare.active.any(axis=1).sum() < 2:
        return growth
    # In a current, any start long outgrows the limit. So equal numbers take the same steps.
    shapes = np.concatenate([rare.active[None], mixtures(rare)])
    shapes, _ = power_method(rare, shapes, _FIRST_LOOK)
    shapes, factors = power_method(rare, shapes, _FIRST_LOOK)
    followed = [0, int(np.nan_to_num(factors).argmax())]
    shapes = shapes[followed]
    usual, factor = factors[followed]
    error = np.inf
    for batch in range(2 * _BATCHES + 1):
        if not factor > (1 + _FASTER) * max(usual, growth.factor):
            return growth
        if error <= _AGREEMENT * factor or batch == 2 * _BATCHES:
            break
        previous = factor
        shapes, (usual, factor) = power_method(rare, shapes, _BATCH_STEPS)
        # What is left of a slow trend is about its last change times the batches so far.
        error = (batch + 1) * abs(factor - previous)
    if growth.agrees(factor, error):
        return growth
    return replace(
        growth,
        factor=np.asarray(factor),
        error=np.asarray(error + rare.precision * factor),
        shape=abs(shapes[1]),
        state=rare.state(abs(shapes[1])),
        is_steady=np.array(False),
        has_several_shapes=np.array(True),
    )


def mixtures(rare: RareMap) -> Array:
    """Return shapes `[index, row, ...]` to start from: each row alone, and random proportions."""
    rows = len(rare.active)
    random = 10 ** np.random.default_rng(0).uniform(-_MIXTURE_DECADES, 0, (_MIXTURES, rows))
    proportions = np.vstack([np.eye(rows), random])
    return np.asarray(proportions.reshape(-1, rows, *[1] * (rare.active.ndim - 1)) * rare.active)


@dataclass(frozen=True)
class _Pair:
    """An eigenvalue with its shape, at each point. If that is not steady, it is an average."""

    value: Array
    error: Array
    shape: Array
    is_steady: Array

    def where(self, is_kept: Array, other: _Pair) -> _Pair:
        """Return this pair at the points where it is kept, and the other elsewhere."""
        return _Pair(
            np.where(is_kept, self.value, other.value),
            np.where(is_kept, self.error, other.error),
            np.where(is_kept, self.shape, other.shape),
            np.where(is_kept, self.is_steady, other.is_steady),
        )


def _eigenpair(rare: RareMap) -> _Pair:
    """Return the leading pair of H at its one density."""
    if rare.is_spatial:
        pair = _pair_on_landscape(rare)
    else:
        pair = _pair_of_matrix(rare)
        if rare.is_linear.all():
            return pair
        pair = pair.where(rare.is_linear, _pair_by_newton(rare))
    if pair.is_steady.all():
        return pair
    # The probe takes the numbers off a shape that repels.
    shape = _warmed_up(rare) * rare.probe
    return pair.where(pair.is_steady, _fastest_average(rare, shape[None]))


def _pair_of_matrix(rare: RareMap) -> _Pair:
    """Return the pair of one patch, as it is if H is linear."""
    value, shape, radius = _perron_pairs(rare.row_images, rare.active)
    # With negative entries, a pair that oscillates may grow faster.
    value = value if rare.map.is_flow else radius
    # A rate is a difference of gains and losses, so its error goes with their size.
    size = np.maximum(abs(value), abs(np.einsum("ii...->i...", rare.row_images)).max(axis=0))
    return _Pair(value, rare.precision * size, shape, np.full(value.shape, True))


def _pair_by_newton(rare: RareMap) -> _Pair:
    """Return the pair of one patch, with Jacobians from differences of plain steps."""
    shape = _warmed_up(rare)
    tolerance = _ACCEPTED_ERRORS * rare.precision
    for _ in range(_MOST_ITERATIONS):
        ratios = rare(shape) / np.where(rare.active, shape, 1)
        slopes = _scaled_jacobian(rare, shape, ratios)
        value, correction, radius = _perron_pairs(slopes, rare.active)
        is_present = shape > _RESOLVED * shape.max(axis=0)
        error = abs(ratios - value).max(axis=0, where=is_present, initial=0)
        size = abs(slopes).max(axis=(0, 1)) if rare.map.is_flow else radius
        has_converged = error <= tolerance * size
        if (has_converged | rare.is_linear | np.isnan(value)).all():
            break
        shape = np.where(has_converged, shape, _corrected(rare, shape, correction))
    # In a map, a shape repels if another eigenvalue has a greater modulus.
    attracts = rare.map.is_flow | factors_agree(value, radius, error)
    return _Pair(value, np.maximum(error, rare.precision * size), shape, has_converged & attracts)


def _scaled_jacobian(rare: RareMap, shape: Array, ratios: Array) -> Array:
    """Return `[column, row, ...]`: the Jacobian of H, with each entry in units of the shape.

    Its rows are made to sum to the `ratios` H(x) / x, as Euler's theorem says that they do. Then
    the error of the differences slows Newton's method, but does not move its limit.
    """
    rows = len(shape)
    identity = np.eye(rows).reshape(rows, rows, *[1] * (shape.ndim - 1))
    step = np.cbrt(rare.precision)  # This balances rounding against curvature.
    higher = rare.images(shape * (1 + step * identity))
    lower = rare.images(shape * (1 - step * identity))
    slopes = (higher - lower) / (2 * step * np.where(rare.active, shape, 1))
    weights = _scaled_to(abs(slopes), abs(slopes).sum(axis=0))
    return np.asarray(slopes + weights * (ratios - slopes.sum(axis=0)))


def _corrected(rare: RareMap, shape: Array, correction: Array) -> Array:
    """Return the shape times a correction. What that wipes out keeps a trace, in its old ratios."""
    corrected = shape * correction
    corrected = _scaled_to(corrected, corrected.max(axis=0))
    is_lost = (correction < _RESOLVED * correction.max(axis=0)) | (corrected < TRACE)
    lost = shape * is_lost
    traces = TRACE * np.maximum(_scaled_to(lost, lost.max(axis=0)), TRACE)
    return np.asarray(np.where(is_lost, traces, corrected) * rare.active)


def _perron_pairs(columns: Array, active: Array) -> tuple[Array, Array, Array]:
    """Return the rightmost eigenvalue, its vector `[row, ...]` and the spectral radius.

    The matrices are `columns[column, row, ...]`, among their `active[row, ...]` rows.
    """
    matrices = np.moveaxis(columns, (0, 1), (-1, -2))
    is_finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    values, vectors = np.linalg.eig(np.where(is_finite[..., None, None], matrices, 0))
    # The other rows are empty, and add eigenvalues of 0 whose vectors lie in those rows.
    sizes = abs(vectors) * np.moveaxis(active, 0, -1)[..., None]
    real_parts = np.where(sizes.any(axis=-2), values.real, -np.inf)
    best = real_parts.argmax(axis=-1)
    vector = np.take_along_axis(sizes, best[..., None, None], axis=-1)[..., 0]
    return (
        np.where(is_finite, real_parts.max(axis=-1), np.nan),
        np.moveaxis(vector, -1, 0),
        np.where(is_finite, abs(values).max(axis=-1), np.nan),
    )


def _pair_on_landscape(rare: RareMap) -> _Pair:
    """Return the pair of a landscape, with products of the Jacobian at the present shape."""
    shape = rare.active.astype(float) if rare.is_linear else _warmed_up(rare)
    if not (shape.any() and np.isfinite(rare(shape)).all()):
        value = np.array(np.nan if shape.any() else 0.0)
        return _Pair(value, value, shape, np.array(True))

    value = np.array(np.nan)
    for _ in range(_MOST_ITERATIONS_ON_A_LANDSCAPE):
        previous = value
        jacobian = RareJacobian(rare, shape)
        pairs = jacobian.pairs
        image = rare(jacobian.vector)
        # While H drifts it is not homogeneous, and its slope is not its growth.
        value = rare.total(image) if rare.drift else np.array(abs(pairs.values[0]))
        error = np.maximum(rare.total(image - value * jacobian.vector) - rare.drift * value, 0)
        if rare.is_linear:
            shape = jacobian.vector
            break
        shape = jacobian.next_shape()
        tolerance = _ACCEPTED_ERRORS * rare.precision * value + _AGREEMENT_IN_ERRORS * pairs.error
        # A plain step cannot show what happens where the vector is faint, but the eigenvalue does.
        is_settled = jacobian.faint_share < _AGREEMENT or abs(value - previous) <= tolerance
        if error <= tolerance and is_settled:
            break
    allowed = pairs.error + rare.precision * value
    is_confirmed = pairs.is_reliable & factors_agree(value + error, value, allowed)
    error = np.maximum(error, allowed)
    if not rare.is_linear and jacobian.faint_share > _AGREEMENT:
        error = error + value * jacobian.faint_share * jacobian.dependence_on_neighbors()
        error = error + np.nan_to_num(abs(value - previous))
    return _Pair(value, error, shape, is_confirmed)


def _warmed_up(rare: RareMap) -> Array:
    """Return the shape after a few plain steps, each averaged with the shape before it.

    The average keeps every entry positive, and damps the cycle of a life history such as a
    biennial's.
    """
    shape = rare.active.astype(float)
    for _ in range(_WARM_UP_STEPS):
        later, _ = power_method(rare, shape[None], 1)
        shape = _scaled_to(shape, rare.total(shape)) + abs(later[0])
    return shape


@np.errstate(all="ignore")
def power_method(rare: RareMap, shapes: Array, steps: int) -> tuple[Array, Array]:
    """Take `shapes[index, ...]` through plain steps, and rescale them to a total of 1 after each.

    Return the last shapes, and `[index, ...]`: the mean factor of each, or for a flow its rate. A
    flow takes steps of Euler's method, which has the same limiting shapes.
    """
    axes = tuple(axis + 1 for axis in rare.axes)
    totals = abs(shapes).sum(axis=axes, keepdims=True)
    shapes = _scaled_to(shapes, totals)
    gain = np.where(totals > 0, 0.0, -np.inf)
    elapsed = np.zeros(totals.shape)
    for _ in range(steps):
        images = rare.images(shapes)
        if rare.map.is_flow:
            # The step is so short that no entry changes by more than half.
            fastest = abs(_scaled_to(images, shapes)).max(axis=axes, keepdims=True)
            duration = 0.5 / np.where(fastest > 0, fastest, 1)
            elapsed += duration
            images = shapes + duration * images
        totals = abs(images).sum(axis=axes, keepdims=True)
        gain += totals - 1 if rare.map.is_flow else np.log(totals)
        shapes = _scaled_to(images, totals)
        if not (totals > 0).any():
            break
    growth = gain / elapsed if rare.map.is_flow else np.exp(gain / steps)
    return shapes, growth.squeeze(axes)


def _fastest_average(rare: RareMap, shapes: Array) -> _Pair:
    """Average the growth of `shapes[index, ...]` by batch means, and return that of the fastest."""
    batches = []
    for _ in range(2 * _BATCHES):
        shapes, growth = power_method(rare, shapes, _BATCH_STEPS)
        batches.append(growth)
    counted = np.array(batches[_BATCHES:])
    if rare.map.is_flow:
        means = counted.mean(axis=0)
        rounding = rare.precision
    else:
        means = np.exp(np.log(counted).mean(axis=0))
        rounding = rare.precision * means
    # The whole range is taken, since a slow trend makes the batches far from independent.
    errors = np.nan_to_num(np.ptp(counted, axis=0)) + rounding

    fastest = np.nan_to_num(means, nan=-np.inf).argmax(axis=0)
    value = np.take_along_axis(means, fastest[None], axis=0)[0]
    error = np.take_along_axis(errors, fastest[None], axis=0)[0]
    shape = np.take_along_axis(shapes, np.expand_dims(fastest, rare.axes)[None], axis=0)[0]
    has_died_out = rare.total(shape) == 0
    return _Pair(value, error, abs(shape), is_steady=has_died_out)


def _extrapolated(rare: RareMap) -> tuple[RareMap, _Pair]:
    """Return the map at its lowest density, and the limit of its pair, where H still drifts."""
    maps = falling_densities(rare)
    pairs = [_eigenpair(lower) for lower in maps]
    value, error = limit_toward_zero(
        np.array([pair.value for pair in pairs]),
        np.array([pair.error for pair in pairs]),
        are_rates=rare.map.is_flow,
    )
    return maps[-1], replace(pairs[-1], value=value, error=error)


def falling_densities(rare: RareMap) -> list[RareMap]:
    """Return the map at the four densities that `limit_toward_zero` needs, where it drifts."""
    gap = _DECADES_APART * (rare.drift > 0)
    return [rare, *(rare.at_decade(rare.decade - index * gap) for index in (1, 2, 3))]


@np.errstate(all="ignore")
def limit_toward_zero(
    values: Array, errors: Array, *, are_rates: bool = False
) -> tuple[Array, Array]:
    """Return the limit of factors `[density, ...]` at the `falling_densities`, and its error.

    An error that goes as a power of the density falls geometrically over equal numbers of decades,
    so Aitken's method removes it. It is applied to the logarithm of a factor.
    """
    logs = values if are_rates else np.log(values)
    changes = np.diff(logs, axis=0)
    ratios = changes[1:] / changes[:-1]
    earlier, limit = logs[2:] + changes[1:] * ratios / (1 - ratios)
    error = abs(limit - earlier)
    has_limit = (abs(ratios[-1]) < 1) & (error < _NO_LIMIT * abs(limit - logs[-1]))
    limit = np.where(has_limit, limit, np.copysign(np.inf, changes[-1]))
    if not are_rates:
        limit = np.exp(limit)
        error = error * limit
    error = np.where(has_limit, error + errors[-1], 0)

    # A change that is lost in the errors has ended, and one that is no number has underflowed.
    noise = _AGREEMENT_IN_ERRORS * (errors[-1] + errors[-2]) + ROUNDING * abs(values[-1])
    has_ended = ~(abs(values[-1] - values[-2]) > noise)
    return np.where(has_ended, values[-1], limit), np.where(has_ended, errors[-1], error)


def _scaled_to(numbers: Array, size: Array) -> Array:
    """Return the numbers divided by a size, or as they are where that is 0."""
    return np.asarray(numbers / np.where(size > 0, size, 1))
