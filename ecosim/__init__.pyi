from . import analysis, catalog, plot
from .basics.errors import ConfigurationError, SimulationError
from .fitting.fit import fit
from .io.rasters import read_raster, write_raster
from .io.tables.reading import read_table
from .model.ecosystem import Ecosystem
from .model.patch import Patch
from .parts.landscapes.lattice import Lattice
from .parts.landscapes.network import Network
from .parts.noise import EnvironmentalNoise
from .parts.population import Lag, Population
from .parts.refuge import Refuge
from .parts.rules.activate import Activate
from .parts.rules.base import PatchRule
from .parts.rules.chance import DemographicNoise
from .parts.rules.communities import Epidemic, Interaction, Predation
from .parts.rules.dispersal import Dispersal, Taxis
from .parts.rules.fields import parameter
from .parts.rules.growth import (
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
from .parts.rules.life_cycles import AnnualPlants, Cicadas, Projection, Recurrence, SeedBank
from .parts.rules.parasitism import (
    ConstantRefuge,
    Escape,
    Interference,
    NegativeBinomial,
    Parasitism,
    ProportionalRefuge,
    Shelter,
)
from .parts.rules.rates import LotkaVolterra, Malthus, RateRule, Verhulst
from .studies.sweeping import sweep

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
