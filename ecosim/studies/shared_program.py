"""Whether one program can serve all points of a sweep.

That is much faster than a model for each point: the rules are traced and compiled once, and the
swept parameters are inputs of the program. It is right only if the points differ in nothing but
numbers that leave the program's form as it is.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecosim.basics.errors import ConfigurationError, warn
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.plausibility import SURVIVAL_OR_BIRTHS_ADVICE
from ecosim.compiler.spec.snapshot import Snapshot


@dataclass(frozen=True)
class SharedProgram:
    #: The model from which all runs start.
    snapshot: Snapshot
    #: By key of the points, the address that takes its value.
    addresses: dict[str, str]


def shared_program(
    snapshot: Snapshot, points: Sequence[Mapping[str, object]]
) -> SharedProgram | None:
    """The program for all these points, or None if each needs a model of its own."""
    if not all(isinstance(value, numbers.Real) for point in points for value in point.values()):
        return None
    spec = snapshot.spec.as_replicate(None)
    addresses = {}
    lowest = {}
    highest = {}
    for key in points[0]:
        address = _as_input(spec, key)
        if address is None:
            return None
        values = np.array([point[key] for point in points], float)
        # A point outside the range is left to a model of its own, which words the error.
        allowed = values[spec.addresses.entries[address].field.allowed.holds(values)]
        if not allowed.size:
            return None
        addresses[key] = address
        lowest[address] = float(allowed.min())
        highest[address] = float(allowed.max())
    if addresses:
        common = _spec_for_range(spec, lowest, highest)
        if common is None:
            return None
        spec = common
    return SharedProgram(replace(snapshot, spec=spec), addresses)


def _as_input(spec: ModelSpec, key: str) -> str | None:
    """The address of a key, if it names one number that can be an input of the program."""
    matches = spec.addresses.matches(key, "sweep")
    if len(matches) > 1:
        return None
    entry = spec.addresses.entries[matches[0]]
    if entry.field.is_setting:  # A setting, such as a kernel's distance, which shapes the rule.
        return None
    # Two refuges that override one parameter may overlap. Only a model checks that they agree.
    refuges = len(spec.parameters.declared.get(entry.target or "", ())) - 1
    if refuges > 1:
        return None
    return matches[0]


def _spec_for_range(
    spec: ModelSpec, lowest: Mapping[str, float], highest: Mapping[str, float]
) -> ModelSpec | None:
    """The model whose program serves all values between these, or None if no model does.

    It has the lowest values, because they decide which warnings the program must watch for.
    """
    try:
        at_lowest = spec.changed(lowest)
        has_variants = any(variant is not None for variant in _variants(spec))
        at_highest = spec.changed(highest) if spec.noisy or has_variants else at_lowest
    except ConfigurationError:  # The mean and the sd of a noise may not fit together.
        return None
    if at_highest is not at_lowest and at_highest.structure != at_lowest.structure:
        _warn_if_draws_differ(at_lowest, at_highest)
        return None
    if _variants(at_highest) != _variants(at_lowest):
        return None
    # A noise with an sd of 0 is a constant, and has no input for its mean.
    drawn = {value.address for value in at_lowest.parameters.noises_with_shocks}
    for address in lowest:
        whole = spec.addresses.entries[address].part_of
        if whole is not None and whole not in drawn:
            return None
    return at_lowest


def _variants(spec: ModelSpec) -> list[object]:
    """The form that the formula of each rule takes, and that of each of its parts."""
    return [part._variant for bound in spec.bound_rules for part in bound.rule._all_components()]


def _warn_if_draws_differ(at_lowest: ModelSpec, at_highest: ModelSpec) -> None:
    for address, is_births in at_highest.drawn_as_births.items():
        if is_births != at_lowest.drawn_as_births[address]:
            warn(
                f'The sweep draws "{address}" as survival up to 1, and as births above. '
                + SURVIVAL_OR_BIRTHS_ADVICE,
                code="survival_or_births",
            )
