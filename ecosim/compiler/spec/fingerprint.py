"""What tells one model from another, in words that can be stored and compared.

Checkpoints hold these words. To change how one is written, or any number from which one is
computed, is to change their format.
"""

from __future__ import annotations

import hashlib
import operator
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from ecosim.basics.values import Array
from ecosim.compiler.calling.arguments import PatchScalar
from ecosim.compiler.calling.bound_rule import BoundRule
from ecosim.compiler.calling.captured import CapturedVariables
from ecosim.compiler.calling.returns import ReturnValues
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.parts.noise import EnvironmentalNoise, OneOf
from ecosim.parts.rules.activate import Activate
from ecosim.parts.rules.base import Rule
from ecosim.parts.seasons import Seasonal

#: The word for a rule with unseeded draws. It matches any other word. Version 1 of the format
#: holds whatever such a rule happened to give, and releases differ in which draws they notice.
MATCHES_ANYTHING = "left to chance"
_NOT_COMPARED = "not compared"

# A function of the step is known by its values at this many steps. Stored digests depend on it.
_SAMPLED_STEPS = 64
# A rule is known by its results at these densities, which run from rare to crowded.
_SAMPLED_DENSITIES = (0.013, 0.37, 2.9, 41.0, 730.0)
# Results are rounded to single precision, on which all machines should agree.
_SINGLE_PRECISION = "<f4"
# A rule counts as local if it gives the same on this many random patches as on each of them alone.
_LOCALITY_PATCHES = 12
# Those two results may differ by this tolerance, which is far above their rounding errors.
_LOCALITY_TOLERANCE = 1e-9


def fingerprint(spec: ModelSpec, densities: Array | None = None) -> dict[str, str]:
    """Return facts about the model and its starting `densities`, by names fit for a message."""
    facts: dict[str, object] = {}
    for key, value in spec.landscape._description().items():
        facts[f"the landscape's {key}"] = value

    facts["the list of populations"] = spec.variables
    for population in spec.populations:
        facts[f'the extinction threshold of "{population.name}"'] = population.extinction_threshold
        facts[f'negative= of "{population.name}"'] = population.negative

    facts["the list of rules"] = [rule.name for rule in spec.rules]
    for rule in spec.rules:
        if not isinstance(rule, Activate):
            classes = [type(component).__name__ for component in rule._all_components()]
            facts[f'the rule "{rule.name}"'] = [*classes, *map(str, rule.populations)]

    facts["the list of refuges"] = [refuge.name for refuge in spec.refuges]
    for refuge in spec.refuges:
        facts[f'the place of the refuge "{refuge.name}"'] = refuge._positions

    for address, value in spec.addresses.values().items():
        facts[f'the parameter "{address}"'] = value
    for bound_rule in spec.bound_rules:
        facts[f'what the formula of "{bound_rule.name}" gives'] = _spell_behavior(bound_rule)
    if spec.individuals:
        facts["demographic_noise"] = True
    if spec.replicate is not None:
        facts["the replicate that it replays"] = spec.replicate
    if densities is not None:
        facts["the starting state"] = densities
    return {name: as_text(value) for name, value in facts.items()}


def difference(stored: Mapping[str, str], current: Mapping[str, str]) -> str | None:
    """Describe the first fact in which two fingerprints differ, or return None."""
    for name in dict.fromkeys([*stored, *current]):
        words = {stored.get(name), current.get(name)}
        if len(words) > 1 and MATCHES_ANYTHING not in words:
            return (
                f"{name} is {stored.get(name, 'absent'):.200} in the file, "
                f"but {current.get(name, 'absent'):.200} here"
            )
    return None


def as_text(value: object) -> str:
    """Return the words for a value. Arrays and functions are shortened to a digest."""
    if isinstance(value, pd.Series):
        labels = digest(as_text(value.index.tolist()).encode())
        return f"{as_text(value.to_numpy())} by {labels}"
    if isinstance(value, np.ndarray):
        return f"an array ({digest(np.ascontiguousarray(value, '<f8').tobytes())})"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(as_text, value)) + "]"
    if isinstance(value, dict):
        return as_text(list(value.items()))
    if isinstance(value, EnvironmentalNoise):
        arguments = [value.distribution, value.mean, value.sd, value.shared]
        return "noise " + as_text([*arguments, *value._nondefault_options.items()])
    if isinstance(value, OneOf):
        arguments = [value.values, value.probabilities, value.shared, value._ranks]
        return "one of " + as_text([*arguments, *value._nondefault_options.items()])
    if isinstance(value, Seasonal):
        return "seasons " + as_text(value.values)
    if callable(value):
        return f"a function ({_digest_of_function(value)})"
    return str(value)


def digest(data: bytes) -> str:
    """Return the first 64 bits of the SHA-256 hash, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()[:16]


def _digest_of_function(function: Callable[[int], object]) -> str:
    """Return a digest of the first values of a function of the step, or of a distance."""
    captured = CapturedVariables([function])
    if captured.has_iterator:  # Its values cannot be asked for, but it may say how many are left.
        return f"of iterators {list(map(operator.length_hint, captured.inventory.iterators))}"
    digests = []
    with captured.trial(), np.errstate(all="ignore"):
        for step in range(_SAMPLED_STEPS):
            try:
                digests.append(digest(np.asarray(function(step), _SINGLE_PRECISION).tobytes()))
            except Exception:  # It may be a table of fewer years.
                digests.append("")
    return digest(" ".join(digests).encode())


def _spell_behavior(bound_rule: BoundRule) -> str:
    """Return a digest of a rule's results on fixed densities.

    A rule that draws, or that shows on these densities that it looks at other patches, has none.
    """
    if bound_rule.takes_rng or bound_rule.transfer:
        return _NOT_COMPARED
    if bound_rule.convention.captured.is_unseeded or bound_rule.convention.captured.has_iterator:
        return MATCHES_ANYTHING
    rule = bound_rule.with_values(bound_rule.example)
    count = len(bound_rule.reads)
    scattered = 10 ** np.random.default_rng(0).uniform(-3, 3, (count, _LOCALITY_PATCHES))
    # Each population gets other densities, so that swapping two of them shows.
    sampled = np.array(_SAMPLED_DENSITIES) * (1 + np.arange(count)[:, None] / 7)
    try:
        with bound_rule.convention.trials.guard():
            together = _results(rule, scattered)
            apart = np.hstack([_results(rule, patch[:, None]) for patch in scattered.T])
            results = _results(rule, sampled).astype(_SINGLE_PRECISION)
    except Exception:
        return _NOT_COMPARED
    if not np.allclose(together, apart, rtol=_LOCALITY_TOLERANCE, atol=0, equal_nan=True):
        return _NOT_COMPARED
    # Adding 0 turns -0.0 into 0.0.
    return digest((np.nan_to_num(results) + 0).tobytes())


def _results(rule: Rule, densities: Array) -> Array:
    """Return a rule's results `[population, patch]`, from arrays or else from single numbers.

    This way of calling is part of the format. It must stay as it is when `BoundRule` changes.
    """
    returns = ReturnValues(rule)
    try:
        returned = rule._apply(None, *densities.copy())
    except (TypeError, ValueError, OverflowError):
        as_number = PatchScalar if densities.shape[1] > 1 else np.float64
        by_patch = []
        for patch in densities.T:
            try:
                by_patch.append(returns.as_densities(rule._apply(None, *map(as_number, patch)), ()))
            except OverflowError:
                by_patch.append([np.array(np.inf)] * len(rule._written))
        return np.transpose(by_patch)
    return np.array(returns.as_densities(returned, densities.shape[1:]))
