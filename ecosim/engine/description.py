"""What tells one model from another, in words that can be stored and compared.

Checkpoints hold these words. To change how one is written is to change their format.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ecosim.engine.blueprint import Blueprint
from ecosim.engine.calling import call, first_values
from ecosim.engine.tracing import obstacle_of
from ecosim.noise import EnvironmentalNoise
from ecosim.rules.activate import Activate
from ecosim.rules.base import Rule
from ecosim.values import Array

_SAMPLED_STEPS = 64


def describe(blueprint: Blueprint, densities: Array | None = None) -> dict[str, str]:
    facts: dict[str, Any] = {
        f"the landscape's {key}": value for key, value in blueprint.landscape._description().items()
    }
    facts["the list of populations"] = blueprint.variables
    for population in blueprint.populations:
        facts[f'the extinction threshold of "{population.name}"'] = population.extinction_threshold
        facts[f'negative= of "{population.name}"'] = population.negative
    facts["the list of rules"] = [rule.name for rule in blueprint.rules]
    for rule in blueprint.rules:
        if not isinstance(rule, Activate):
            parts = [type(member).__name__ for member in rule._family()]
            facts[f'the rule "{rule.name}"'] = [*parts, *map(str, rule.populations)]
    facts["the list of refuges"] = [refuge.name for refuge in blueprint.refuges]
    for refuge in blueprint.refuges:
        facts[f'the place of the refuge "{refuge.name}"'] = refuge._positions
    for address, value in blueprint.addresses.values().items():
        facts[f'the parameter "{address}"'] = value
    for rule in blueprint.equations:
        facts[f'what the formula of "{rule.name}" gives'] = _behavior(blueprint, rule)
    if densities is not None:
        facts["the starting state"] = densities
    return {key: spell(value) for key, value in facts.items()}


def difference(stored: Mapping[str, str], present: Mapping[str, str]) -> str | None:
    """The first fact in which two descriptions differ."""
    for key in dict.fromkeys([*stored, *present]):
        if stored.get(key) != present.get(key):
            return (
                f"{key} is {stored.get(key, 'absent'):.200} in the file, "
                f"but {present.get(key, 'absent'):.200} here"
            )
    return None


def spell(value: Any) -> str:
    if isinstance(value, pd.Series):
        return f"{spell(value.to_numpy())} by {digest(spell(value.index.tolist()).encode())}"
    if isinstance(value, np.ndarray):
        return f"an array ({digest(np.ascontiguousarray(value, '<f8').tobytes())})"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(spell, value)) + "]"
    if isinstance(value, dict):
        return spell(list(value.items()))
    if isinstance(value, EnvironmentalNoise):
        return "noise " + spell([value.distribution, value.mean, value.sd, value.shared])
    if callable(value):
        return f"a function ({_sample(value)})"
    return str(value)


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _behavior(blueprint: Blueprint, rule: Rule) -> str:
    """A formula is known by its results on fixed densities, in single precision."""
    obstacle = obstacle_of(blueprint, rule)
    if rule._transfer(blueprint.landscape) or (
        obstacle and (obstacle.random or not obstacle.local)
    ):
        return "not compared"
    values = first_values(rule, blueprint.parameters.typical)
    levels = np.array([0.013, 0.37, 2.9, 41.0, 730.0])
    probes = [levels * (1 + index / 7) for index in range(len(rule.populations))]
    with np.errstate(all="ignore"):
        results = np.array(call(rule, values, None, probes), "<f4")
    return digest((np.nan_to_num(results) + 0).tobytes())


def _sample(function: Any) -> str:
    """A function of a step or a distance is known by its first values, in single precision."""
    seen = []
    for step in range(_SAMPLED_STEPS):
        try:
            with np.errstate(all="ignore"):
                seen.append(digest(np.asarray(function(step), "<f4").tobytes()))
        except Exception:  # Such as a table of fewer years.
            seen.append("")
    return digest(" ".join(seen).encode())
