"""How the chance that a host escapes parasitism falls with the number of attacks."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from ecosim.parts.arithmetic import Quantity
from ecosim.parts.hints import Parameter
from ecosim.parts.rules.component import Component
from ecosim.parts.rules.fields import parameter
from ecosim.parts.rules.keywords import PartKeywords


class Escape(Component, PartKeywords):  # type: ignore[misc]
    """How a host's chance of escape falls with the attacks, for `Parasitism(escape=...)`.

    ::

        chance of escape = exp(-hazard(aP))

    Subclass it and define `hazard`. Annotated fields are parameters, as in a `PatchRule`.

    Parameters
    ----------
    name : str, optional
        The first part of its parameters' addresses. The default is the name of the class in lower
        case, with underscores between words.

    Examples
    --------
    >>> class Saturating(es.Escape):
    ...     def hazard(self, attacks):
    ...         return attacks / (1 + attacks)
    >>> escape = Saturating()
    >>> rule = es.Parasitism("moth", "wasp", attack=0.1, escape=escape)
    >>> populations = [es.Population("moth", 100), es.Population("wasp", 10)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'moth': 60.7, 'wasp': 39.3}
    """

    _methods_of_users: ClassVar[dict[str, tuple[str, ...]]] = {"hazard": ("attacks",)}

    def hazard(self, attacks: Quantity) -> Quantity:
        """Minus the natural logarithm of the chance of escape.

        Parameters
        ----------
        attacks : numpy.ndarray
            The attack rate times the density of parasitoids, aP, in each patch.

        Returns
        -------
        numpy.ndarray
            The hazard, at least 0. For random search it equals `attacks`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define hazard(self, attacks).")


class NegativeBinomial(Escape):
    """Attacks that are clumped on some hosts, for `Parasitism(escape=...)`.

    ::

        chance of escape = (1 + aP/k)^(-k)

    Parameters
    ----------
    clumping : float
        The clumping parameter k, above 0. The smaller it is, the more the attacks are clumped. A
        large k gives random search.
    name : str, optional
        The first part of its addresses. The default is "negative_binomial".

    Examples
    --------
    >>> escape = es.NegativeBinomial(clumping=1)
    >>> rule = es.Parasitism("moth", "wasp", attack=0.1, escape=escape)
    >>> populations = [es.Population("moth", 100), es.Population("wasp", 10)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'moth': 50.0, 'wasp': 50.0}
    """

    clumping: Parameter = parameter(positive=True, symbol="k")

    def hazard(self, attacks: Quantity) -> Quantity:
        return self.clumping * np.log1p(attacks / self.clumping)


class Interference(Escape):
    """Parasitoids that hinder one another's search, for `Parasitism(escape=...)`.

    ::

        chance of escape = exp(-(aP)^s)

    Parameters
    ----------
    exponent : float
        The exponent s, above 0. Under 1, parasitoids hinder one another. With 1 the search is
        random.
    name : str, optional
        The first part of its addresses. The default is "interference".

    Examples
    --------
    >>> escape = es.Interference(exponent=0.5)
    >>> rule = es.Parasitism("moth", "wasp", attack=0.1, escape=escape)
    >>> populations = [es.Population("moth", 100), es.Population("wasp", 40)]
    >>> model = es.Ecosystem(populations=populations, rules=[rule])
    >>> model.run(1).iloc[-1].round(1).to_dict()
    {'moth': 13.5, 'wasp': 86.5}
    """

    exponent: Parameter = parameter(positive=True, symbol="s")

    def hazard(self, attacks: Quantity) -> Quantity:
        return attacks**self.exponent
