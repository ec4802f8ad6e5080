"""Classic models, composed from public parts. Each entry returns an `Ecosystem`.

A prime (N') marks the next generation. Most parameters can also be maps, noise or functions of the
step, as in any `Rule`. Beside its own parameters, every entry takes these options:

`initial`
    The density at step 0, as in `Population`.
`past`
    The densities before step 0, for models with a delay.
`extinction_threshold`
    A density under this value becomes 0 at the end of a step. The default is 0.
`negative`
    What happens to a negative density: "raise" (the default in most entries), "clip" or "allow".
`dispersal`
    The fraction of each patch that leaves for its neighbors, at the start of each step.
`shock`
    The `sd` of a `Shock`, which multiplies all populations at the end of each step.

The first five are each one value for all populations, a tuple with one value for each, or a dict by
name. An entry also takes the arguments of `Ecosystem` other than `populations` and `rules`, such as
`landscape`, `refuges`, `rng` and `demographic_noise`. Any other keyword is read as the address of a
parameter. A type checker does not know the addresses, so in checked code use `with_parameters`.

Examples
--------
>>> model = es.catalog.beddington(
...     initial=(12, 2), dispersal={"parasitoid": 0.8}, landscape=es.Lattice((9, 9))
... )
>>> [rule.name for rule in model.rules]
['parasitoid_dispersal', 'parasitism']
"""

from ecosim.catalog.communities import competition, epidemic, mutualism, predator_prey
from ecosim.catalog.continuous import borer_wasp, lotka_volterra, malthus_continuous, verhulst
from ecosim.catalog.lattice import refuge_lattice
from ecosim.catalog.life_cycles import annual_plants, beehive, cicadas, fibonacci, leslie, seed_bank
from ecosim.catalog.parasitoids import (
    beddington,
    constant_refuge,
    interference,
    negative_binomial,
    nicholson_bailey,
    proportional_refuge,
)
from ecosim.catalog.single_species import (
    affine,
    allee,
    beverton_holt,
    delayed_ricker,
    gompertz,
    logistic,
    malthus,
    ricker,
    sterile_insects,
    theta_logistic,
    trapezoid_logistic,
)

__all__ = [
    "affine",
    "allee",
    "annual_plants",
    "beddington",
    "beehive",
    "beverton_holt",
    "borer_wasp",
    "cicadas",
    "competition",
    "constant_refuge",
    "delayed_ricker",
    "epidemic",
    "fibonacci",
    "gompertz",
    "interference",
    "leslie",
    "logistic",
    "lotka_volterra",
    "malthus",
    "malthus_continuous",
    "mutualism",
    "negative_binomial",
    "nicholson_bailey",
    "predator_prey",
    "proportional_refuge",
    "refuge_lattice",
    "ricker",
    "seed_bank",
    "sterile_insects",
    "theta_logistic",
    "trapezoid_logistic",
    "verhulst",
]
