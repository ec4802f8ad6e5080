from . import catalog, plot
from .ecosystem import Ecosystem
from .errors import ConfigurationError, SimulationError
from .landscapes.lattice import Lattice
from .patch import Patch
from .population import Lag, Population
from .refuge import Refuge
from .rules.activate import Activate
from .rules.base import PatchRule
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
from .rules.parasitism import (
    ConstantRefuge,
    Escape,
    Interference,
    NegativeBinomial,
    Parasitism,
    ProportionalRefuge,
    Shelter,
)

__all__ = [
    "Activate",
    "Affine",
    "Allee",
    "BevertonHolt",
    "ConfigurationError",
    "ConstantRefuge",
    "Dispersal",
    "Ecosystem",
    "Escape",
    "Exponential",
    "Growth",
    "Interference",
    "Lag",
    "Lattice",
    "Logistic",
    "NegativeBinomial",
    "Parasitism",
    "Patch",
    "PatchRule",
    "Population",
    "ProportionalRefuge",
    "Refuge",
    "Ricker",
    "Shelter",
    "SimulationError",
    "SterileInsects",
    "Taxis",
    "TrapezoidLogistic",
    "catalog",
    "parameter",
    "plot",
]
