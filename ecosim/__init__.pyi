from . import analysis, catalog, plot
from .ecosystem import Ecosystem
from .errors import ConfigurationError, SimulationError
from .landscapes.lattice import Lattice
from .patch import Patch
from .population import Lag, Population
from .refuge import Refuge
from .rules.activate import Activate
from .rules.base import PatchRule
from .rules.communities import Epidemic, Interaction, Predation
from .rules.dispersal import Dispersal, Taxis
from .rules.fields import parameter
from .rules.growth import (
    Affine,
    Allee,
    BevertonHolt,
    Exponential,
    Growth,
    Logistic,
    Ricker,
    SterileInsects,
    TrapezoidLogistic,
)
from .rules.life_cycles import AnnualPlants, Cicadas, Projection, Recurrence, SeedBank
from .rules.parasitism import (
    ConstantRefuge,
    Escape,
    Interference,
    NegativeBinomial,
    Parasitism,
    ProportionalRefuge,
    Shelter,
)
from .rules.rates import LotkaVolterra, Malthus, RateRule, Verhulst
from .sweeps.sweeping import sweep

__all__ = [
    "Activate",
    "Affine",
    "Allee",
    "AnnualPlants",
    "BevertonHolt",
    "Cicadas",
    "ConfigurationError",
    "ConstantRefuge",
    "Dispersal",
    "Ecosystem",
    "Epidemic",
    "Escape",
    "Exponential",
    "Growth",
    "Interaction",
    "Interference",
    "Lag",
    "Lattice",
    "Logistic",
    "LotkaVolterra",
    "Malthus",
    "NegativeBinomial",
    "Parasitism",
    "Patch",
    "PatchRule",
    "Population",
    "Predation",
    "Projection",
    "ProportionalRefuge",
    "RateRule",
    "Recurrence",
    "Refuge",
    "Ricker",
    "SeedBank",
    "Shelter",
    "SimulationError",
    "SterileInsects",
    "Taxis",
    "TrapezoidLogistic",
    "Verhulst",
    "analysis",
    "catalog",
    "parameter",
    "plot",
    "sweep",
]
