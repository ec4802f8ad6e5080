from . import analysis, catalog, plot
from .ecosystem import Ecosystem
from .errors import ConfigurationError, SimulationError
from .fitting.fit import fit
from .io.rasters import read_raster, write_raster
from .landscapes.lattice import Lattice
from .landscapes.network import Network
from .noise import EnvironmentalNoise
from .patch import Patch
from .population import Lag, Population
from .refuge import Refuge
from .rules.activate import Activate
from .rules.base import PatchRule
from .rules.chance import DemographicNoise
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
from .tables.reading import read_table

__all__ = [
    "Activate",
    "Affine",
    "Allee",
    "AnnualPlants",
    "BevertonHolt",
    "Cicadas",
    "ConfigurationError",
    "ConstantRefuge",
    "DemographicNoise",
    "Dispersal",
    "Ecosystem",
    "EnvironmentalNoise",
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
    "Network",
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
    "fit",
    "parameter",
    "plot",
    "read_raster",
    "read_table",
    "sweep",
    "write_raster",
]
