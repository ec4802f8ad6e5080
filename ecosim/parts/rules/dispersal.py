"""Movement between patches, at random or guided by another population.

The rules here say who leaves, and how attractive each destination is. Where leavers can go is a
`Transfer`, which the landscape makes. `parts/movement/` explains it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, Self

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Range, as_number
from ecosim.parts.arithmetic import Quantity
from ecosim.parts.draws.demographic import DemographicSampler
from ecosim.parts.hints import Kernel, Parameter
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.movement.bands import ONE_BAND, bands_between, split_by_band
from ecosim.parts.movement.kernels import DistanceKernel
from ecosim.parts.movement.transfers import Transfer
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import hidden_at_default, known_range, optional, parameter, switch
from ecosim.parts.rules.keywords import RuleKeywords

# Taxis is prepared for cues up to this density, and up to this many times its scale. That covers
# even the microbes in a liter of water.
_DENSEST_CUE = 1e15


def _distance(what: str, value: object) -> float:
    """Return a user's length as a float above 0. Pickles refer to this function by its name."""
    return as_number(what, value, Range(positive=True))


class Dispersal(Rule, RuleKeywords):  # type: ignore[misc]
    """Movement of a fraction of each patch to other patches.

    ::

        N' = (1 - μ) N + arrivals

    Without a kernel, leavers go in equal shares to the neighbors on a lattice, and in proportion to
    the weights of the links on a network. Nobody is lost, except at an absorbing boundary. The land
    beyond such a boundary is taken to be like the patch that is being left.

    Parameters
    ----------
    *populations : str
        The one population that moves.
    fraction : float
        The fraction μ of each patch that leaves in a step, from 0 to 1.
    permeability : float
        The fraction of those who head for a patch that it lets in, from 0 to 1. The rest stay at
        home.
    kernel : {"exponential", "gaussian"} or function, optional
        With a kernel, leavers go to all other patches within `radius`, in proportion to its value
        at their distance d. The named kernels are `exp(-d / distance)` and
        `exp(-d² / (2 distance²))`. A function of d needs a `radius`, and takes no `distance`.
    distance : float, optional
        The scale of a named kernel, above 0. On a lattice, distances are in cells.
    radius : float, optional
        The longest move, above 0. The default cuts off less than 0.1% of a named kernel, and much
        less with `integrated`.
    integrated : bool, optional
        If True, the kernel is the probability density of where a leaver lands, as in an
        integrodifference equation. Each cell of a lattice gets the integral over its area, and so
        does the leaver's own cell.
    name : str, optional
        The first part of its addresses. The default is "<population>_dispersal".

    Examples
    --------
    >>> model = es.Ecosystem(
    ...     populations=[es.Population("n", [0, 100, 0])],
    ...     rules=[es.Dispersal("n", fraction=0.2)],
    ...     landscape=es.Lattice((3,)),
    ... )
    >>> model.step()
    >>> model.density("n").round(1).tolist()
    [10.0, 80.0, 10.0]
    """

    fraction: Parameter = parameter(minimum=0, maximum=1, symbol=r"\mu")
    permeability: Parameter = hidden_at_default(parameter(1.0, minimum=0, maximum=1, symbol="p"))
    # The kernel is checked together with its distance and radius.
    kernel: Kernel | None = optional(lambda what, value: value)
    distance: float | None = optional(_distance)
    radius: float | None = optional(_distance)
    integrated: bool | None = switch()

    #: What each of its positional arguments is, in words for an error.
    _population_roles: ClassVar[tuple[str, ...]] = ("the population that moves",)
    _draw_summary = "who leaves (binomial), and where each goes (multinomial)"

    @property
    def _default_name(self) -> str:
        return f"{self._populations[0]}_dispersal"

    @property
    def _target_populations(self) -> tuple[str, ...]:
        return super()._target_populations[:1]

    def _check(self) -> None:
        if self.kernel is not None:
            # Making the kernel checks it.
            self.__distance_kernel()
        elif self.distance is not None or self.radius is not None or self.integrated:
            raise ConfigurationError(
                f"{self._title}: distance, radius and integrated need a kernel, such as "
                'kernel="exponential".'
            )

    def _check_before_fields(self) -> None:
        if self._populations:
            self._check_populations()

    def _check_populations(self) -> None:
        roles = self._population_roles
        if len(self._populations) != len(roles) or not isinstance(self._populations[0], str):
            message = f"{self._title} must name {' and '.join(roles)}."
            if len(self._populations) > len(roles):
                message += (
                    " Give each population that moves a rule of its own. For one that follows "
                    "another, use Taxis."
                )
            raise ConfigurationError(message)

    # Where leavers can go.

    def __distance_kernel(self) -> DistanceKernel | None:
        """Return its kernel, checked against its settings, or None for moves to the neighbors."""
        if self.kernel is None:
            return None
        return DistanceKernel(
            self._title, self.kernel, self.distance, self.radius, bool(self.integrated)
        )

    @property
    def _longest_move(self) -> int:
        kernel = self.__distance_kernel()
        return 1 if kernel is None else math.ceil(kernel.radius)

    def _transfer(self, landscape: Landscape) -> Transfer:
        def make_transfer() -> Transfer:
            kernel = self.__distance_kernel()
            if kernel is None:
                return landscape._neighbor_transfer()
            return landscape._kernel_transfer(kernel)

        # Every setting that shapes the transfer must be in this key.
        key = (self.kernel, self.distance, self.radius, bool(self.integrated))
        return landscape._transfer_cache.get(key, make_transfer)

    # Densities.

    def _apply(self, transfer: Transfer, *densities: Quantity) -> Quantity:
        (n,) = densities
        if np.ndim(self.permeability):
            return self._move_by_appeal(transfer, n, self.fraction * n, appeal=1.0)
        # If all patches let in the same share, those who are turned back might as well not leave.
        moving_share = self.fraction * self.permeability
        stayers = (1 - moving_share) * n
        if np.ndim(moving_share):
            return stayers + transfer.apply(moving_share * n)
        # A share that is the same everywhere can be taken after the move, which saves a pass.
        return stayers + moving_share * transfer.apply(n)

    def _move_by_appeal(
        self, transfer: Transfer, n: Quantity, leavers_per_appeal: Quantity, appeal: Quantity
    ) -> Quantity:
        """Return the next density, if destinations differ in appeal or in permeability.

        `leavers_per_appeal` are each patch's leavers over the mean appeal of their destinations.
        That number, times a destination's share and its appeal, heads for that destination.
        """
        refusing_appeal = appeal * (1 - self.permeability)
        settled = appeal * self.permeability * transfer.apply(leavers_per_appeal)
        turned_back = leavers_per_appeal * transfer.mean_over_destinations(refusing_appeal)
        return (1 - self.fraction) * n + settled + turned_back

    # Whole individuals.

    def _apply_to_individuals(
        self, sampler: DemographicSampler, transfer: Transfer, *densities: Quantity
    ) -> Quantity:
        (n,) = densities
        return self._sample_moves(sampler, transfer, n, appeal=1.0)

    def _sample_moves(
        self, sampler: DemographicSampler, transfer: Transfer, n: Quantity, appeal: Quantity
    ) -> Quantity:
        """Return where `n` individuals end up, if they prefer each patch by its `appeal`."""
        if transfer.route is None:
            return n
        has_equal_appeal = isinstance(appeal, float)
        are_patches_alike = has_equal_appeal and not np.ndim(self.permeability)
        if are_patches_alike:
            leavers = sampler.binomial(n, self.fraction * self.permeability)
            chance_to_enter = 1.0
        else:
            leavers = sampler.binomial(n, self.fraction)
            chance_to_enter = self.permeability

        directions = transfer.directions()
        if not directions:
            mean_appeal = appeal if has_equal_appeal else transfer.mean_over_destinations(appeal)
            arrivals = sampler.across_patches(
                transfer.scatter(), leavers, appeal, mean_appeal, chance_to_enter
            )
            return n - leavers + arrivals

        if are_patches_alike:
            movers = _divide_equally(sampler, leavers, len(directions))
        else:
            shares = _shares_by_direction(directions, appeal * np.ones_like(n), chance_to_enter)
            movers = sampler.multinomial(leavers, shares)
        stayers = n - sum(movers)
        return stayers + sum(
            direction.apply(count) for direction, count in zip(directions, movers, strict=True)
        )


def _divide_equally(sampler: DemographicSampler, leavers: Quantity, count: int) -> list[Quantity]:
    """Return how many of the leavers take each of `count` equally likely directions."""
    movers = sampler.multinomial(leavers, [1 / count] * (count - 1))
    # The last direction takes the rest, so that no rounding of the shares can lose anyone.
    return [*movers, leavers - sum(movers)]


def _shares_by_direction(
    directions: Sequence[Transfer], appeal: Quantity, chance_to_enter: Quantity
) -> list[Quantity]:
    """Return, for each direction, the probability that a leaver chooses it and is let in."""
    total_appeal = sum(direction.mean_over_destinations(appeal) for direction in directions)
    admitting_appeal = appeal * chance_to_enter
    return [
        direction.mean_over_destinations(admitting_appeal) / total_appeal
        for direction in directions
    ]


class Taxis(Dispersal):
    """Dispersal toward or away from another population.

    ::

        weight of a destination = (1 + C/C₀)^χ

    Leavers choose among their destinations in proportion to this weight, where C is the density of
    the other population there.

    Parameters
    ----------
    *populations : str or Lag
        The population that moves, then the one that it responds to, which can be a `Lag`.
    fraction : float
        The fraction μ of each patch that leaves in a step, from 0 to 1.
    permeability, kernel, distance, radius, integrated
        As in `Dispersal`.
    strength : float
        The exponent χ. A positive value attracts, a negative one repels, and 0 gives `Dispersal`.
        Large values do not overflow.
    scale : float
        The density C₀, above 0. Leavers cannot tell apart densities that are far below it.
    name : str, optional
        The first part of its addresses. The default is "<first population>_dispersal".

    Examples
    --------
    >>> model = es.Ecosystem(
    ...     populations=[es.Population("wasp", [0, 100, 0]), es.Population("moth", [0, 0, 3])],
    ...     rules=[es.Taxis("wasp", "moth", fraction=0.5)],
    ...     landscape=es.Lattice((3,)),
    ... )
    >>> model.step()
    >>> model.density("wasp").round(1).tolist()
    [10.0, 50.0, 40.0]
    """

    strength: Parameter = parameter(1.0, symbol=r"\chi")
    scale: Parameter = parameter(1.0, positive=True, symbol="C_0")

    _population_roles = ("the population that moves", "the one that it responds to")

    #: The bands in which its weights are computed. They follow from the values that users gave.
    _weight_bands = ONE_BAND

    def _check(self) -> None:
        super()._check()
        self._set(_weight_bands=self.__bands_for([], []))

    def _prepared_for(self, values_of: Callable[[str], Iterable[float]]) -> Self:
        bands = self.__bands_for(
            values_of(f"{self.name}.strength"), values_of(f"{self.name}.scale")
        )
        # Bands are only added, so a strength that swings does not keep changing the program.
        own = self._weight_bands
        bands = range(min(bands.start, own.start), max(bands.stop, own.stop))
        if bands == own:
            return self
        prepared = self._with_values({}, checked=False)
        prepared._set(_weight_bands=bands)
        return prepared

    def __bands_for(self, more_strengths: Iterable[float], more_scales: Iterable[float]) -> range:
        """Return the bands that cover its own strength and scale, and these values too."""
        strengths = [*known_range(self.strength), *filter(math.isfinite, more_strengths)]
        scales = [1.0, *known_range(self.scale), *more_scales]
        span = math.log(_DENSEST_CUE) - math.log(min(scale for scale in scales if scale > 0))
        return bands_between(min(strengths) * span, max(strengths) * span)

    @property
    def _variant(self) -> object:
        return self._weight_bands

    def __log_appeal(self, cue: Quantity) -> Quantity:
        return self.strength * np.log(1 + cue / self.scale)

    def _apply(self, transfer: Transfer, *densities: Quantity) -> Quantity:
        n, cue = densities
        groups = split_by_band(transfer, n, self.__log_appeal(cue), self._weight_bands)
        moved = [
            self._move_by_appeal(transfer, count, self.fraction * count / mean_appeal, appeal)
            for count, appeal, mean_appeal in groups
        ]
        return sum(moved[1:], moved[0])

    def _apply_to_individuals(
        self, sampler: DemographicSampler, transfer: Transfer, *densities: Quantity
    ) -> Quantity:
        n, cue = densities
        groups = split_by_band(transfer, n, self.__log_appeal(cue), self._weight_bands)
        moved = [
            self._sample_moves(sampler, transfer, count, appeal) for count, appeal, _ in groups
        ]
        return sum(moved[1:], moved[0])
