"""The states from which `conservation.py` takes plain steps, and what those steps change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecosim.basics.errors import is_failed_trial
from ecosim.basics.values import Array
from ecosim.dynamics.model_map import ModelMap

# There are this many more probes than rows. Each makes a relation by chance far less likely.
_SPARE_PROBES = 3
# Near the start, each row and each entry is scaled by a share between this and 1. They go down
# only, because many rules fail above some density, and far enough to tell the probes apart.
_LEAST_SHARE = 0.5
# A population under this density counts as absent, since products of it would underflow.
_ALL_BUT_ABSENT = 1e-100
# An absent population is given this share of the largest density, which leaves room for it where
# shares must add up to 1 at most.
_SHARE_OF_ABSENT = 0.1
# Densities are kept this many times above an extinction threshold, so that a step does not take
# them under it.
_ABOVE_THRESHOLD = 100
# If too many probes fail, new ones are drawn at these shares of the densities in turn.
_RETRIES = (1, 0.3, 0.1, 1e-2, 1e-4)

# Far from the start, each row is scaled by up to this many decades, and each patch by up to one.
# That takes nearly all of a total into any one population.
_FAR_DECADES = 2
# The number of those states. Each costs a period of steps and a few corrections of its totals.
_FAR_STATES = 12


@dataclass(frozen=True)
class Probes:
    """Some states, and what one period does to them. All arrays are `[probe, row, patch]`."""

    states: Array
    #: F(x) - x, or the rates of a flow.
    changes: Array
    #: The size of the terms that make up each change, which sets its rounding error.
    sizes: Array

    def __len__(self) -> int:
        return len(self.states)

    def extended_by(self, others: Probes) -> Probes:
        """Add other probes, except those in which a density is cut off to 0 that here is not.

        What an extinction threshold or a clipped negative density takes is no part of the rules'
        balance, and does not keep a continuum of equilibria from forming.
        """
        is_ever_emptied = (self.changes == -self.states).any(axis=0)
        return self.joined(others.without_cut_offs(is_ever_emptied))

    def without_cut_offs(self, may_empty: Array | bool = False) -> Probes:
        """Leave out the probes in which a density falls to 0, other than where it `may_empty`."""
        is_emptied = (self.changes == -self.states) & (self.states != 0)
        is_kept = (may_empty | ~is_emptied).all(axis=(1, 2))
        return Probes(self.states[is_kept], self.changes[is_kept], self.sizes[is_kept])

    def joined(self, others: Probes) -> Probes:
        """Return these probes, followed by the others."""
        return Probes(
            np.concatenate([self.states, others.states]),
            np.concatenate([self.changes, others.changes]),
            np.concatenate([self.sizes, others.sizes]),
        )


def probe(model_map: ModelMap, states: Array) -> Probes:
    """Take a period from each of `states[probe, row, patch]`. Those that fail are left out."""
    with np.errstate(all="ignore"):
        if model_map.is_spatial:
            changes = np.array([_change_of_landscape(model_map, state) for state in states])
        else:
            points = states[:, :, 0].T
            changes = np.where(model_map.is_feasible(points), model_map.residual(points), np.nan)
            changes = changes.T[:, :, None]
        if model_map.is_flow:
            slopes = np.nan_to_num(abs(model_map.jacobian(points)), posinf=0)
            sizes = abs(changes) + slopes @ abs(states)
        else:
            sizes = abs(changes) + abs(states)
    is_sound = np.isfinite(sizes).all(axis=(1, 2))
    if is_sound.all():
        return Probes(states, changes, sizes)
    return Probes(states[is_sound], changes[is_sound], sizes[is_sound])


def near_probes(model_map: ModelMap, sizes: Array, rng: np.random.Generator) -> Probes:
    """Return more probes than `sizes[row, patch]` has rows in use, if the model allows."""
    needed = sizes.any(axis=1).sum() + _SPARE_PROBES

    def draw(scale: float) -> Probes:
        by_row = rng.uniform(_LEAST_SHARE, 1, (needed, len(sizes), 1))
        by_entry = rng.uniform(_LEAST_SHARE, 1, (needed, *sizes.shape))
        return probe(model_map, scale * by_row * by_entry * sizes)

    probes = draw(_RETRIES[0])
    for scale in _RETRIES[1:]:
        if len(probes) >= needed:
            break
        probes = probes.joined(draw(scale))
    return probes


def far_states(model_map: ModelMap, sizes: Array, rng: np.random.Generator) -> Array:
    """Return states `[probe, row, patch]` whose make-up differs widely from these `sizes`."""
    rows, patches = sizes.shape
    by_row = 10 ** rng.uniform(-_FAR_DECADES, _FAR_DECADES, (_FAR_STATES, rows, 1))
    by_patch = 10 ** rng.uniform(-1, 0, (_FAR_STATES, 1, patches))
    signs = np.where(model_map.signed[:, None], rng.choice([-1, 1], by_row.shape), 1)
    return np.asarray(signs * by_row * by_patch * sizes)


def probe_sizes(model_map: ModelMap, start: Array, is_used: Array) -> Array:
    """Return `[row, patch]`: a density for each row in use, all over the habitat."""
    sizes = abs(start).max(axis=1)
    sizes[sizes < _ALL_BUT_ABSENT] = 0
    sizes[sizes == 0] = _SHARE_OF_ABSENT * (sizes.max() or 1)
    thresholds = [model_map.spec.owner(row).extinction_threshold or 0 for row in range(len(start))]
    sizes = np.maximum(sizes, _ABOVE_THRESHOLD * np.array(thresholds))
    return np.asarray((sizes * is_used)[:, None] * model_map.habitat)


def _change_of_landscape(model_map: ModelMap, state: Array) -> Array:
    try:
        return model_map.residual(state)
    except Exception as error:  # A user's rule may raise anything.
        if not is_failed_trial(error):
            raise
        return np.full(state.shape, np.nan)
