"""Users' functions that build a model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ecosim.basics.errors import ConfigurationError
from ecosim.model.access import blueprint_of, ensure_seed
from ecosim.model.ecosystem import Ecosystem, default_seed
from ecosim.parts.addresses import UnknownKeyError


class Builder:
    """A key is an argument of the function if it can be, and otherwise a parameter's address."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        declared = inspect.signature(function).parameters.values()
        self.named = [each.name for each in declared if each.kind is not each.VAR_KEYWORD]
        self._open_ended = len(self.named) < len(declared)

    def __call__(self, settings: Mapping[str, Any], rng: Any) -> Ecosystem:
        arguments, addresses = self.split(settings)
        model = self.build(arguments, rng)
        for key in addresses:
            self.check_address(model, key)
        return model.with_parameters(addresses) if addresses else model

    def split(self, settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        arguments = {
            key: value
            for key, value in settings.items()
            if key in self.named or (self._open_ended and key.isidentifier())
        }
        return arguments, {key: value for key, value in settings.items() if key not in arguments}

    def build(self, arguments: Mapping[str, Any], rng: Any) -> Ecosystem:
        takes_seed = "rng" in self.named and rng is not None
        token = default_seed.set(rng)
        try:
            model = self.function(**{**arguments, **({"rng": rng} if takes_seed else {})})
        finally:
            default_seed.reset(token)
        if not isinstance(model, Ecosystem):
            raise ConfigurationError(f"The builder must return an Ecosystem, not {model!r:.60}.")
        if rng is not None and not takes_seed:
            ensure_seed(model, rng)  # A seed written into the builder gives way.
        return model

    def check_address(self, model: Ecosystem, key: str) -> None:
        try:
            blueprint_of(model).addresses.matches(key, "The model")
        except UnknownKeyError as error:
            takes = f" The builder takes {', '.join(self.named)}." if self.named else ""
            raise UnknownKeyError(f"{error}{takes}") from None
