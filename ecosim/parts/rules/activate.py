"""The place of custom agents in the order of a generation."""

from __future__ import annotations

import mesa

from ecosim.basics.errors import ConfigurationError
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.component import snake_case


class Activate(Rule):
    """At this point of each generation, call `method` on every agent of this class.

    Agents act in the order in which they were made, or with `shuffle=True` in a random order drawn
    anew each time. Agents that no `Activate` names act after all rules.
    """

    _agent_type: type
    _method: str
    _shuffle: bool

    def __init__(
        self,
        cls: type,
        *,
        method: str = "step",
        shuffle: bool = False,
        name: str | None = None,
    ) -> None:
        if not (isinstance(cls, type) and issubclass(cls, mesa.Agent)):
            raise ConfigurationError(f"Activate takes a subclass of mesa.Agent, not {cls!r}.")
        if not callable(getattr(cls, method, None)):
            raise ConfigurationError(f'Activate({cls.__name__}): it has no method "{method}".')
        self._set(_agent_type=cls, _method=method, _shuffle=shuffle)
        super().__init__(name=name)

    @property
    def _default_name(self) -> str:
        return snake_case(self._agent_type.__name__)

    def _arguments(self) -> list[str]:
        return [self._agent_type.__name__, f"method={self._method!r}", f"shuffle={self._shuffle}"]
