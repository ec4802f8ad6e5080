"""The derivative of a step on a torus at a uniform equilibrium, checked by plain steps.

It is given by the responses to an impulse in the first cell, since all cells are alike. Their axes
are `[disturbed variable, responding variable, row, column]`. A line has one row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import ConfigurationError, Note, SimulationError
from ecosim.basics.values import Array
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.compiler.traceability import is_local
from ecosim.dynamics.model_map import ModelMap
from ecosim.dynamics.rare_growth import fastest_growth, growth_of
from ecosim.dynamics.rare_map import RareMap

# How far a step may move a user's equilibrium. It accepts one that was typed with six digits.
_EQUILIBRIUM_TOLERANCE = 1e-5
# The share by which plain steps disturb a density. A central difference then has an error of about
# 1e-10 from rounding, and less from curvature.
_DISTURBANCE = 1e-6
# The derivative may differ from that by this share, which allows for a rule that is not traced.
_ALLOWED_MISMATCH = 1e-5
# The responses to opposite disturbances differ by the curvature times their size. A thousand times
# that size is a kink.
_KINK = 1e-3


@dataclass(frozen=True)
class ImpulseResponses:
    """The responses, how they were checked, and what calls for caution."""

    responses: Array
    verification: str
    notes: tuple[Note, ...] = ()


def impulse_responses(
    torus: ModelSpec, patch_map: ModelMap, equilibrium: Array
) -> ImpulseResponses:
    """Linearize a step on the torus at an `equilibrium[row]` of its one patch, `patch_map`."""
    is_absent = (equilibrium == 0) & ~patch_map.signed
    uniform = _UniformTorus(torus, equilibrium, is_absent)
    pools_patches = not all(is_local(torus, rule) for rule in torus.non_movement_rules)
    if not uniform.is_equilibrium():
        advice = "Give a row of equilibria(isolate(model)) as at=."
        if pools_patches:
            advice = (
                "A rule that sums over patches needs a periodic lattice, and its uniform "
                "equilibrium as at=. One that takes their mean needs neither."
            )
        raise ConfigurationError(f"wavenumbers: this uniform state is not an equilibrium. {advice}")
    growth = None
    state_of_jacobian = equilibrium
    if is_absent.any():
        rare = RareMap(patch_map, equilibrium, is_absent)
        growth = fastest_growth(rare, growth_of(rare))
        if rare.drift or not rare.is_linear:
            # Absent sexes get the ratio that they have when they are rare.
            state_of_jacobian = growth.state
    derivative = uniform.derivative(state_of_jacobian)
    responses = uniform.responses(derivative)
    if not np.isfinite(responses).all() or (growth and np.isinf(growth.factor)):
        raise ConfigurationError(
            "wavenumbers: the model has no finite derivative at this equilibrium."
        )
    if pools_patches and not uniform.is_symmetric(derivative, responses):
        raise ConfigurationError(
            "wavenumbers needs rules that treat all patches alike, and whose weights stay the same "
            "when up and down, or left and right, are swapped. Drift does not, nor does movement "
            "along one diagonal. Use steady_state for the stability of this landscape."
        )

    notes = []
    mismatch, asymmetry = uniform.errors_of(responses)
    if asymmetry > _KINK:
        verification = "Plain steps contradict the linearized step."
        text = (
            "The model has a kink or a jump at this equilibrium, as where two sexes are equally "
            f"scarce. Opposite disturbances grow differently, by {asymmetry:.2g} of their size, so "
            "these growth rates hold for one side only. Run the model from a small disturbance."
        )
        notes.append(Note(text, "check_failed"))
    elif mismatch > _ALLOWED_MISMATCH:
        responses[~is_absent] = uniform.responses(uniform.central_difference)[~is_absent]
        verification = "Found by differences of plain steps, since the derivative failed its check."
    else:
        verification = f"Plain steps from a small disturbance confirm the slopes to {mismatch:.0e}."

    if growth:
        block = responses.sum(axis=(2, 3))[np.ix_(is_absent, is_absent)]
        radius = float(abs(np.linalg.eigvals(block)).max())
        factor = float(growth.factor)
        verification += f" From a tiny density, what is absent grows by {factor:.7g}."
        if not growth.agrees(radius):
            text = (
                f"By these slopes the absent populations grow by {radius:.7g}, but in plain steps "
                f"by {factor:.7g}. Use invasion_rate for them."
            )
            notes.append(Note(text, "check_failed"))
    return ImpulseResponses(responses, verification, tuple(notes))


def depends_on_size(torus_of: Callable[[int], ModelSpec], equilibrium: Array) -> bool:
    """Tell whether a step treats the same waves otherwise on a larger torus.

    `torus_of` makes the torus with each side multiplied by a factor. A rule may read the size, as
    when it divides a fixed length into cells.
    """
    small = torus_of(1)
    shape = small.landscape.shape
    levels = equilibrium.reshape(-1, *[1] * len(shape))
    amplitudes = _DISTURBANCE * np.where(levels == 0, 1.0, abs(levels))
    state = levels + amplitudes * np.random.default_rng(0).random((len(levels), *shape))

    def step(torus: ModelSpec, start: Array) -> Array:
        model_map = ModelMap(Snapshot(torus, start, engine="numpy"))
        return model_map(model_map.start).reshape(start.shape)

    copies = (1, *[2] * len(shape))
    difference = step(torus_of(2), np.tile(state, copies)) - np.tile(step(small, state), copies)
    return bool((abs(difference) > _ALLOWED_MISMATCH * amplitudes).any())


class _UniformTorus:
    """A step on a torus, near a state that is the same in all cells."""

    def __init__(self, torus: ModelSpec, equilibrium: Array, is_absent: Array) -> None:
        shape = torus.landscape.shape
        self._grid = (math.prod(shape[:-1]), shape[-1])
        self._state = self._tiled(equilibrium)
        # A few steps are not worth compiling.
        self._map = ModelMap(Snapshot(torus, self._state.reshape(-1, *shape), engine="numpy"))
        self._is_present = ~is_absent
        # `[row, 1]`. A variable that may be negative has no size of its own at 0.
        self._sizes = np.where(equilibrium == 0, 1.0, abs(equilibrium))[:, None]

    def is_equilibrium(self) -> bool:
        """Tell whether a plain step returns the state."""
        try:
            image = self._map(self._state)
        except SimulationError:
            return False
        return np.allclose(image, self._state, rtol=_EQUILIBRIUM_TOLERANCE, atol=0)

    def derivative(self, state: Array) -> Callable[[Array], Array]:
        """Return the product with the Jacobian where all cells have this `state[row]`."""
        return self._map.linearized(self._tiled(state)).jvp

    def central_difference(self, direction: Array) -> Array:
        """Return that product by plain steps. Absent populations are not disturbed."""
        direction = direction * self._is_present[:, None]
        step = _DISTURBANCE / (abs(direction / self._sizes).max() or 1.0)
        higher = self._map(self._state + step * direction)
        return np.asarray((higher - self._map(self._state - step * direction)) / (2 * step))

    def responses(self, derivative: Callable[[Array], Array]) -> Array:
        size = len(self._state)
        responses = []
        for variable in range(size):
            impulse = np.zeros(self._state.shape)
            impulse[variable, 0] = 1
            responses.append(derivative(impulse))
        return np.reshape(responses, (size, size, *self._grid))

    def is_symmetric(self, derivative: Callable[[Array], Array], responses: Array) -> bool:
        """Tell whether the responses hold for an impulse in any cell, and for its mirror image."""
        mirrored = np.roll(responses[:, :, ::-1], 1, axis=2)
        direction = self._random_direction()
        predicted = self._predicted(mirrored, direction)
        return bool(self._error(derivative(direction), predicted) <= _ALLOWED_MISMATCH)

    def errors_of(self, responses: Array) -> tuple[float, float]:
        """Return by what share plain steps differ from the responses, and from their own opposite.

        A random disturbance of the populations that are present holds every wave.
        """
        direction = self._random_direction() * self._is_present[:, None]
        undisturbed = self._map(self._state)
        upward = (self._map(self._state + _DISTURBANCE * direction) - undisturbed) / _DISTURBANCE
        downward = (undisturbed - self._map(self._state - _DISTURBANCE * direction)) / _DISTURBANCE
        mismatch = self._error((upward + downward) / 2, self._predicted(responses, direction))
        return mismatch, self._error(upward, downward)

    def _random_direction(self) -> Array:
        return np.random.default_rng(0).uniform(-1, 1, self._state.shape) * self._sizes

    def _predicted(self, responses: Array, direction: Array) -> Array:
        """Return what a step makes of `direction[row, cell]`, if each of its waves grows alone."""
        waves = np.fft.rfft2(direction.reshape(-1, *self._grid))
        grown_waves = np.einsum("ijrc,irc->jrc", wave_matrices(responses), waves)
        return np.fft.irfft2(grown_waves, self._grid).reshape(direction.shape)

    def _error(self, change: Array, expected: Array) -> float:
        sizes = np.maximum(self._sizes, abs(expected).max(axis=1, keepdims=True))
        return float((abs(change - expected) / sizes).max())

    def _tiled(self, state: Array) -> Array:
        return np.repeat(state[:, None], math.prod(self._grid), axis=1)


def wave_matrices(responses: Array) -> Array:
    """Return `[disturbed, responding, row wavenumber, column wavenumber]`: the response to waves.

    It is the Fourier transform of that to an impulse, which is real since movement is symmetric.
    """
    return np.fft.rfft2(responses).real
