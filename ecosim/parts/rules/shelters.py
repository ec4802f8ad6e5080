"""What keeps some of the hosts in each patch out of the reach of parasitoids."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from ecosim.parts.arithmetic import Quantity, copy_of
from ecosim.parts.draws.demographic import DemographicSampler
from ecosim.parts.hints import Parameter
from ecosim.parts.rules.component import Component
from ecosim.parts.rules.fields import parameter
from ecosim.parts.rules.keywords import PartKeywords


class Shelter(Component, PartKeywords):  # type: ignore[misc]
    """A refuge for hosts within each patch, for `Parasitism(shelter=...)`.

    Subclass it and define `hidden`. Annotated fields are parameters, as in a `PatchRule`.

    Parameters
    ----------
    name : str, optional
        The first part of its parameters' addresses. The default is the name of the class in lower
        case, with underscores between words.

    Examples
    --------
    >>> class Crevices(es.Shelter):
    ...     room: float = 25.0
    ...
    ...     def hidden(self, hosts):
    ...         return self.room * hosts / (self.room + hosts)
    >>> shelter = Crevices()
    >>> rule = es.Parasitism("moth", "wasp", attack=0.1, shelter=shelter)
    >>> populations = [es.Population("moth", 100), es.Population("wasp", 10)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'moth': 49.4, 'wasp': 50.6}
    """

    _methods_of_users: ClassVar[dict[str, tuple[str, ...]]] = {"hidden": ("hosts",)}

    def hidden(self, hosts: Quantity) -> Quantity:
        """How many hosts no parasitoid can reach.

        Parameters
        ----------
        hosts : numpy.ndarray
            The density of hosts in each patch.

        Returns
        -------
        numpy.ndarray
            The density of hidden hosts, from 0 to `hosts`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define hidden(self, hosts).")

    def _sample_whole_hidden(self, sampler: DemographicSampler, hosts: Quantity) -> Quantity:
        """Return a whole number of hidden hosts. By default it is `hidden`, rounded at random."""
        return sampler.whole(self.hidden(copy_of(hosts)))


class ProportionalRefuge(Shelter):
    """A fixed fraction of the hosts is out of reach, for `Parasitism(shelter=...)`.

    ::

        hidden hosts = (1 - ε) N

    Parameters
    ----------
    exposed : float
        The fraction ε of the hosts that can be attacked, from 0 to 1.
    name : str, optional
        The first part of its addresses. The default is "proportional_refuge".

    Examples
    --------
    >>> shelter = es.ProportionalRefuge(exposed=0.5)
    >>> rule = es.Parasitism("moth", "wasp", attack=0.1, shelter=shelter)
    >>> populations = [es.Population("moth", 100), es.Population("wasp", 10)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'moth': 68.4, 'wasp': 31.6}
    """

    exposed: Parameter = parameter(minimum=0, maximum=1, symbol=r"\varepsilon")

    def hidden(self, hosts: Quantity) -> Quantity:
        return (1 - self.exposed) * hosts

    def _sample_whole_hidden(self, sampler: DemographicSampler, hosts: Quantity) -> Quantity:
        # Each host hides by itself. Its chance comes from `hidden`, which a subclass may change.
        chance_to_hide = self.hidden(copy_of(hosts)) / np.maximum(hosts, 1)
        return sampler.binomial(hosts, chance_to_hide)


class ConstantRefuge(Shelter):
    """A fixed number of hosts is out of reach, for `Parasitism(shelter=...)`.

    ::

        hidden hosts = min(N, N₀)

    Parameters
    ----------
    protected : float
        The density N₀ of hosts in each patch that cannot be attacked, at least 0.
    name : str, optional
        The first part of its addresses. The default is "constant_refuge".

    Examples
    --------
    >>> shelter = es.ConstantRefuge(protected=90)
    >>> rule = es.Parasitism("moth", "wasp", attack=0.1, shelter=shelter)
    >>> populations = [es.Population("moth", 100), es.Population("wasp", 10)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'moth': 93.7, 'wasp': 6.3}
    """

    protected: Parameter = parameter(minimum=0, symbol="N_0")

    def hidden(self, hosts: Quantity) -> Quantity:
        return np.minimum(hosts, self.protected)
