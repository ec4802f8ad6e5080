"""Hosts and parasitoids, after Nicholson and Bailey (1935).

The parts that can be exchanged in the rule are in escape.py, shelters.py and growth.py.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.legacy import answer_former_names
from ecosim.parts.arithmetic import Quantity, copy_of
from ecosim.parts.draws.demographic import DemographicSampler
from ecosim.parts.hints import Parameter
from ecosim.parts.rules.base import PatchRule, RuleCaution, RuleContext
from ecosim.parts.rules.escape import Escape
from ecosim.parts.rules.fields import instance, parameter
from ecosim.parts.rules.growth import Growth
from ecosim.parts.rules.shelters import Shelter

answer_former_names(__name__)


class Parasitism(PatchRule):
    """Parasitoids attack hosts, and the next generation emerges from these hosts.

    ::

        N' = N exp(-aP)
        P' = c N (1 - exp(-aP))

    The hosts do not breed in this rule, unless you give `growth`.

    Parameters
    ----------
    *populations : str
        The host N, then the parasitoid P.
    attack : float
        The attack rate a, per unit of parasitoid density and step, at least 0.
    conversion : float
        The number c of parasitoids that emerge from one parasitized host, at least 0.
    escape : Escape, optional
        Another chance of escape in place of exp(-aP), such as `NegativeBinomial` or `Interference`.
    shelter : Shelter, optional
        What keeps some hosts out of reach, such as `ProportionalRefuge` or `ConstantRefuge`.
    growth : Growth, optional
        A growth law for the surviving hosts, such as `Ricker(rate=1, capacity=50)`. Its crowding
        comes from the density before parasitism. For crowding after parasitism, list the growth law
        as the next rule instead. Its addresses are the same either way.
    name : str, optional
        The first part of its addresses. The default is "parasitism".

    Examples
    --------
    >>> rule = es.Parasitism("moth", "wasp", attack=0.1)
    >>> populations = [es.Population("moth", 100), es.Population("wasp", 10)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'moth': 36.8, 'wasp': 63.2}
    """

    attack: Parameter = parameter(minimum=0, symbol="a")
    conversion: Parameter = parameter(1.0, minimum=0, symbol="c")
    escape: Escape | None = instance(Escape)
    shelter: Shelter | None = instance(Shelter)
    growth: Growth | None = instance(Growth)

    _draw_summary = "which hosts are found (binomial), and from these the parasitoids as {}"

    def _check(self) -> None:
        if self.growth is None:
            return
        names_only_host = self.growth.populations == self.populations[:1]
        if self.growth.populations and not names_only_host:
            raise ConfigurationError(
                f"{self._title}: growth= acts on the host, so leave its populations out, "
                f"as in {type(self.growth).__name__}(...) with keywords only."
            )

    def update(self, host: Quantity, parasitoid: Quantity) -> tuple[Quantity, Quantity]:
        hazard = self.__hazard_from(parasitoid)
        if self.shelter is None:
            exposed = host
            next_host = exposed * np.exp(-hazard)
        else:
            hidden = self.shelter._result_of("hidden", copy_of(host))
            exposed = host - hidden
            next_host = hidden + exposed * np.exp(-hazard)
        if self.growth is not None:
            next_host = self.growth._offspring_in_crowd(next_host, crowd=host)
        return next_host, self.conversion * exposed * _chance_to_be_found(hazard)

    def _apply_to_individuals(
        self, sampler: DemographicSampler, context: RuleContext, *densities: Quantity
    ) -> tuple[Quantity, Quantity]:
        host, parasitoid = densities
        hazard = self.__hazard_from(parasitoid)
        exposed = host
        if self.shelter is not None:
            exposed = host - self.shelter._sample_whole_hidden(sampler, host)
        parasitized = sampler.binomial(exposed, _chance_to_be_found(hazard))
        next_parasitoid = sampler.survivors_or_births(parasitized, self.conversion)
        next_host = host - parasitized
        if self.growth is not None:
            next_host = self.growth._sample_whole_offspring(sampler, next_host, crowd=host)
        return next_host, next_parasitoid

    def __hazard_from(self, parasitoid: Quantity) -> Quantity:
        """Return minus the logarithm of an exposed host's chance to escape these parasitoids."""
        attacks = self.attack * parasitoid
        if self.escape is None:
            return attacks
        return self.escape._result_of("hazard", attacks)

    @property
    def _survival_or_births_factor(self) -> str | None:
        return f"{self.name}.conversion"

    def _cautions(self, lowest: Mapping[str, float], *densities: Quantity) -> Iterable[RuleCaution]:
        if self.growth is None:
            return ()
        host, _ = densities
        return self.growth._cautions(lowest, host)


def _chance_to_be_found(hazard: Quantity) -> Quantity:
    """Return 1 - exp(-hazard), accurate for the tiny hazards in the troughs of a cycle.

    The plain difference would round to 0 there, and the parasitoid would die of rounding.
    """
    return -np.expm1(-hazard)
