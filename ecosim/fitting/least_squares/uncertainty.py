"""What the slopes at a minimum say about how well it is determined."""

from __future__ import annotations

import numpy as np
from scipy.stats import t as student

from ecosim.basics.values import Array, finite_slopes


class Uncertainty:
    """Linear theory, in which each population (`groups`) has an error variance of its own."""

    def __init__(self, residuals: Array, slopes: Array, groups: Array, exact: bool) -> None:
        self._residuals, self._slopes = residuals, finite_slopes(slopes)
        lengths = np.linalg.norm(self._slopes, axis=0)
        self._lengths = np.where(lengths > 0, lengths, 1)
        left, sizes, right = np.linalg.svd(self._slopes / self._lengths, full_matrices=False)
        seen = sizes > (1e-8 if exact else 1e-5)
        self.rank = int(seen.sum())
        self.identifiable = np.linalg.norm(right[~seen], axis=0) < 1e-3
        effects = (right[seen].T / sizes[seen]) @ left[:, seen].T / self._lengths[:, None]
        leverage = (left[:, seen] ** 2).sum(axis=1)
        members = groups == np.unique(groups)[:, None]
        if (members @ (1 - leverage)).min() < 1:
            members = np.ones((1, len(groups)), bool)
        freedom = members @ (1 - leverage)
        variances = members @ residuals**2 / freedom
        parts = (effects**2 @ members.T) * variances
        #: The error variance of each count, and the degrees of freedom of all.
        self.variances, self.freedom = variances @ members, float(freedom.sum())
        self.covariance = (effects * self.variances) @ effects.T
        self._plain = (effects**2).sum(axis=1)
        total = parts.sum(axis=1)
        self.errors = np.where(self.identifiable, np.sqrt(total), np.nan)
        with np.errstate(all="ignore"):  # Satterthwaite (1946)
            combined = 1 / ((parts / total[:, None]) ** 2 / freedom).sum(axis=1)
        self._freedom = np.where(np.isfinite(combined), combined, freedom.sum())

    def reach(self, confidence: float) -> Array:
        """Half the width of each interval."""
        return np.asarray(self.errors * student.ppf((1 + confidence) / 2, self._freedom))

    def allowance(self, confidence: float) -> Array:
        """How far the sum of squares would rise within each interval, if all were linear."""
        with np.errstate(all="ignore"):
            return np.asarray(self.reach(confidence) ** 2 / self._plain)

    def gain_left(self, free: Array) -> float:
        """By how much a linear step in the `free` unknowns would lower the sum of squares."""
        slopes = (self._slopes / self._lengths)[:, free]
        step = np.linalg.lstsq(slopes, self._residuals, rcond=1e-5)[0]
        return float(((slopes @ step) ** 2).sum())
