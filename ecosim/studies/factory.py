"""Making a new model for each run, from a user's builder function or as a copy."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.values import Seed
from ecosim.compiler.spec.addresses import UnknownKeyError
from ecosim.model.access import ensure_seed, spec_of
from ecosim.model.ecosystem import Ecosystem, default_seed

#: What users give to a study: a model, or a builder, which is a function that returns one.
ModelSource: TypeAlias = Ecosystem | Callable[..., Ecosystem]


class ModelFactory:
    """Calls a builder with a run's settings and seed.

    A setting goes to the builder if that takes an argument of its name. Any other setting is the
    address of a parameter, which is changed in the model that the builder returns.
    """

    def __init__(self, builder: Callable[..., Ecosystem]) -> None:
        self.builder = builder
        parameters = inspect.signature(builder).parameters
        #: The builder's arguments, without its `**keywords`.
        self.argument_names = [
            name
            for name, parameter in parameters.items()
            if parameter.kind is not inspect.Parameter.VAR_KEYWORD
        ]
        self._takes_any_keyword = len(self.argument_names) < len(parameters)
        self._requires_rng = (
            "rng" in self.argument_names and parameters["rng"].default is inspect.Parameter.empty
        )

    def __call__(self, settings: Mapping[str, object], rng: Seed) -> Ecosystem:
        arguments, addresses = self.split(settings)
        model = self.build(arguments, rng)
        if not addresses:
            return model
        for key in addresses:
            self.check_address(model, key)
        return model.with_parameters(addresses)

    def split(self, settings: Mapping[str, object]) -> tuple[dict[str, object], dict[str, object]]:
        """Separate the builder's arguments from the parameters' addresses."""
        arguments = {}
        addresses = {}
        for key, value in settings.items():
            if key in self.argument_names or (self._takes_any_keyword and key.isidentifier()):
                arguments[key] = value
            else:
                addresses[key] = value
        return arguments, addresses

    def build(self, arguments: Mapping[str, object], rng: Seed) -> Ecosystem:
        """Call the builder. The model has the seed `rng`, whether the builder takes one or not."""
        passes_rng = "rng" in self.argument_names and (rng is not None or self._requires_rng)
        if passes_rng:
            arguments = {**arguments, "rng": rng}
        # A builder may draw before it returns, as when it places agents at random.
        token = default_seed.set(rng)
        try:
            model = self.builder(**arguments)
        except TypeError:
            self._require_all_arguments(arguments)
            raise
        finally:
            default_seed.reset(token)
        if not isinstance(model, Ecosystem):
            raise ConfigurationError(f"The builder must return an Ecosystem, not {model!r:.60}.")
        if rng is not None and not passes_rng:
            ensure_seed(model, rng)  # A seed that is written into the builder gives way.
        return model

    def _require_all_arguments(self, arguments: Mapping[str, object]) -> None:
        try:
            inspect.signature(self.builder, follow_wrapped=False).bind(**arguments)
        except TypeError as error:
            raise ConfigurationError(
                f"The function that builds the model cannot be called ({error}). Give its "
                "arguments defaults, or sweep over them."
            ) from None

    def check_address(self, model: Ecosystem, key: str) -> None:
        """Refuse a key that names no parameter. The user may have meant one of the arguments."""
        try:
            spec_of(model).addresses.matches(key, "The model")
        except UnknownKeyError as error:
            message = str(error)
            if self.argument_names:
                message += f" The builder takes {', '.join(self.argument_names)}."
            raise UnknownKeyError(message) from None


def as_factory(source: ModelSource, caller: str) -> ModelFactory:
    """A factory that calls the user's builder, or that copies the model as it stands."""
    if isinstance(source, Ecosystem):
        return ModelFactory(functools.partial(_copy_of, source))
    if not callable(source):
        raise ConfigurationError(
            f"{caller} takes an Ecosystem or a function that builds one, not {source!r:.60}."
        )
    return ModelFactory(source)


def _copy_of(model: Ecosystem, /) -> Ecosystem:
    return copy.deepcopy(model)
