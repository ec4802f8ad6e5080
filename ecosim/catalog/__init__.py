"""Classic systems, composed from public parts. Each entry returns an `Ecosystem`.

Beside its own parameters every entry takes `initial`, `past`, `extinction_threshold`, `negative`
and `dispersal` (each one value, a tuple with one per population, or a dict by name), `shock` (the
sd of a `Shock`), the arguments of `Ecosystem` such as `landscape` and `rng`, and any parameter's
address.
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
