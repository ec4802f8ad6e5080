"""The field's building blocks, from which `systems.py` puts models together.

A life history is a function of a generator and a unit of density, which returns a `LifeHistory`.
Each of its processes has an ecosim rule, and a formula that runs without ecosim. For a user's rule
that is its own `update`. For a built-in rule it is the published equation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import ecosim as es


@dataclass
class Process:
    name: str
    rule: type
    populations: tuple[str, ...]
    values: dict
    #: The next densities, from an object that holds the values and from the present densities.
    formula: Callable | None = None
    #: A population whose density of one step earlier is the formula's last argument.
    lagged: str | None = None
    #: Whether each patch depends on itself alone.
    is_local: bool = True


@dataclass
class LifeHistory:
    processes: list[Process]
    #: A usual density of each population.
    typical: dict[str, float]
    #: The populations that can be absent together, and then stay so.
    invader: tuple[str, ...]
    #: The address that seasons, maps and bifurcations vary, and a range that is safe for it.
    address: str
    limits: tuple[float, float]
    #: The weight of each population in a total that the processes conserve.
    conserved: dict[str, float] = field(default_factory=dict)


def process(rule, *populations, **values):
    return Process(rule.__name__.lower(), rule, populations, values)


def ricker(rng, unit):
    growth = process(es.Ricker, "n", rate=rng.uniform(0.2, 2.9), capacity=unit)
    growth.formula = lambda p, n: n * np.exp(p.rate * (1 - n / p.capacity))
    return LifeHistory([growth], {"n": unit}, ("n",), "ricker.rate", (0.3, 2.4))


class Allee(es.PatchRule):
    factor: float = 3.0
    half: float = 1.0
    capacity: float = 1.0

    def update(self, n):
        mated = n / (self.half + n)
        return 0.3 * n + self.factor * mated * n / (1 + n / self.capacity)


def mate_finding(rng, unit):
    half = unit * rng.uniform(0.1, 0.6)
    growth = process(Allee, "n", factor=rng.uniform(1.5, 4), half=half, capacity=unit)
    return LifeHistory([growth], {"n": 2 * unit}, ("n",), "allee.factor", (0.8, 4))


class Delayed(es.PatchRule):
    rate: float = 0.5
    capacity: float = 1.0

    def update(self, n, earlier):
        return n * np.exp(self.rate * (1 - earlier / self.capacity))


def delayed_crowding(rng, unit):
    growth = process(Delayed, "n", rate=rng.uniform(0.1, 1.2), capacity=unit)
    growth.lagged = "n"
    return LifeHistory([growth], {"n": unit}, ("n",), "delayed.rate", (0.2, 1.2))


class Stages(es.PatchRule):
    fecundity: float = 2.0
    survival: float = 0.5
    capacity: float = 1.0

    def update(self, young, adult):
        born = self.fecundity * adult / (1 + adult / self.capacity)
        return born, 0.4 * young + self.survival * adult


def two_stages(rng, unit):
    # Without adult survival the life cycle is imprimitive, as a biennial's is.
    survival = rng.choice([0, rng.uniform(0.2, 0.8)], p=[0.25, 0.75])
    values = {"fecundity": rng.uniform(0.5, 5), "survival": survival, "capacity": unit}
    cycle = process(Stages, "young", "adult", **values)
    typical = {"adult": unit, "young": unit}
    return LifeHistory([cycle], typical, ("young", "adult"), "stages.fecundity", (0.3, 5))


class Monogamy(es.PatchRule):
    brood: float = 1.0
    male_survival: float = 0.3
    capacity: float = 1.0

    def pairs(self, female, male):
        return np.minimum(female, male)

    def update(self, female, male):
        born = self.brood * self.pairs(female, male) / (1 + (female + male) / self.capacity)
        return 0.6 * female + born, self.male_survival * male + 0.8 * born


class HarmonicMating(Monogamy):
    def pairs(self, female, male):
        adults = female + male
        return np.where(adults > 0, 2 * female * male / adults, 0)


def two_sexes(rng, unit):
    rule = (Monogamy, HarmonicMating)[rng.integers(2)]
    values = {"brood": rng.uniform(0.3, 2), "male_survival": rng.uniform(0.1, 0.85)}
    mating = process(rule, "female", "male", capacity=unit, **values)
    mating.formula = lambda p, female, male: rule.update(_with_pairs(p, rule), female, male)
    typical = {"female": unit, "male": unit}
    return LifeHistory([mating], typical, ("female", "male"), f"{mating.name}.brood", (0.2, 2))


def _with_pairs(values, rule):
    values.pairs = lambda female, male: rule.pairs(values, female, male)
    return values


class GuardedSearch(es.PatchRule):
    """The risk of attack is uniform among hosts, so the share that escapes is (1 - e^-x) / x."""

    rate: float = 0.5
    attack: float = 1.0
    capacity: float = 1.0

    def update(self, host, wasp):
        risk = self.attack * wasp / self.capacity
        escape = np.where(risk > 0, -np.expm1(-risk) / risk, 1)
        return host * np.exp(self.rate * (1 - host / self.capacity)) * escape, host * (1 - escape)


class GuardedRatio(es.PatchRule):
    """Attacks depend on the wasps' share of all insects."""

    rate: float = 0.5
    attack: float = 1.0
    capacity: float = 1.0

    def update(self, host, wasp):
        insects = host + wasp
        attacked = -np.expm1(-self.attack * np.where(insects > 0, wasp / insects, 0) / 2)
        survivors = host * (1 - attacked)
        return survivors * np.exp(self.rate * (1 - host / self.capacity)), host * attacked


def guarded_parasitism(rng, unit):
    rule = (GuardedSearch, GuardedRatio)[rng.integers(2)]
    values = {"rate": rng.uniform(0.6, 2.2), "attack": rng.uniform(1, 3.5), "capacity": unit}
    search = process(rule, "host", "wasp", **values)
    typical = {"host": unit, "wasp": 0.2 * unit}
    return LifeHistory([search], typical, ("wasp",), f"{search.name}.attack", (1, 3.2))


class Reef(es.PatchRule):
    fecundity: float = 2.0
    survival: float = 0.5
    space: float = 1.0

    def update(self, larva, adult):
        pool = (self.fecundity * adult).mean()
        return pool, self.survival * adult + 0.5 * larva / (1 + adult / self.space)


def pooled_larvae(rng, unit):
    values = {"fecundity": rng.uniform(0.5, 4), "survival": rng.uniform(0.2, 0.8), "space": unit}
    reef = process(Reef, "larva", "adult", **values)
    reef.is_local = False
    typical = {"adult": unit, "larva": unit}
    return LifeHistory([reef], typical, ("larva", "adult"), "reef.fecundity", (0.2, 4))


class Infection(es.PatchRule):
    contact: float = 0.5
    recovery: float = 0.2
    town: float = 1.0

    def update(self, healthy, ill):
        infected = -healthy * np.expm1(-self.contact * ill / self.town)
        recovered = self.recovery * ill
        return healthy - infected + recovered, ill + infected - recovered


def closed_epidemic(rng, unit):
    values = {"contact": rng.uniform(0.1, 1.2), "recovery": rng.uniform(0.15, 0.6), "town": unit}
    infection = process(Infection, "healthy", "ill", **values)
    typical = {"healthy": unit, "ill": 0.1 * unit}
    weights = {"healthy": 1, "ill": 1}
    return LifeHistory([infection], typical, ("ill",), "infection.contact", (0.05, 1.2), weights)


class NutrientCycle(es.PatchRule):
    """A unit of algae holds a quarter of a unit of the nutrient."""

    uptake: float = 0.5
    death: float = 0.2
    half: float = 1.0

    def update(self, nutrient, algae, litter):
        taken = -nutrient * np.expm1(-self.uptake * algae / (4 * (self.half + nutrient)))
        dead = self.death * algae
        released = 0.3 * litter
        return nutrient - taken + released, algae + 4 * taken - dead, litter + dead / 4 - released


def closed_nutrients(rng, unit):
    values = {"uptake": rng.uniform(0.2, 1.5), "death": rng.uniform(0.1, 0.4), "half": unit}
    cycle = process(NutrientCycle, "nutrient", "algae", "litter", **values)
    typical = {"nutrient": unit, "algae": unit, "litter": 0.3 * unit}
    weights = {"nutrient": 1, "algae": 0.25, "litter": 1}
    address = "nutrientcycle.uptake"
    return LifeHistory([cycle], typical, ("algae", "litter"), address, (0.1, 1.5), weights)


class Rivals(es.PatchRule):
    on_first: float = 0.5
    on_second: float = 0.5
    capacity: float = 1.0

    def update(self, first, second):
        crowding_of_first = (first + self.on_first * second) / self.capacity
        crowding_of_second = (second + self.on_second * first) / self.capacity
        return first * np.exp(1.4 * (1 - crowding_of_first)), 2 * second / (1 + crowding_of_second)


def competition(rng, unit):
    values = {"on_first": rng.uniform(0.2, 1.6), "on_second": rng.uniform(0.2, 1.6)}
    rivals = process(Rivals, "first", "second", capacity=unit, **values)
    typical = {"first": unit, "second": unit}
    return LifeHistory([rivals], typical, ("second",), "rivals.on_second", (0.2, 1.6))


LIFE_HISTORIES = (
    ricker,
    mate_finding,
    delayed_crowding,
    two_stages,
    two_sexes,
    guarded_parasitism,
    pooled_larvae,
    closed_epidemic,
    closed_nutrients,
    competition,
)


# Management, which acts on one population of any open life history.


class Cull(es.PatchRule):
    share: float = 0.2
    threshold: float = 1.0

    def update(self, n):
        return n * np.where(n > self.threshold, 1 - self.share, 1)


def threshold_cull(rng, population, typical):
    threshold = typical * rng.uniform(0.1, 0.9)
    return process(Cull, population, share=rng.uniform(0.05, 0.3), threshold=threshold)


def escapement_harvest(rng, population, typical):
    harvest = process(es.Harvest, population, escapement=typical * rng.uniform(0.3, 1.2))
    harvest.formula = lambda p, n: np.minimum(n, p.escapement)
    return harvest


def no_release_yet(rng, population, typical):
    release = process(es.Release, population, number=0.0)
    release.formula = lambda p, n: n + p.number
    return release


MANAGEMENT = (threshold_cull, escapement_harvest, no_release_yet)
