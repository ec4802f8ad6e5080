"""What `help` and `inspect.signature` show for classes whose constructors say too little."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any


class ClassSignature:
    """As a class's `__signature__`: its `__init__`, with these `keywords` in the place of `**`."""

    def __init__(
        self, keywords: Callable[[Any], Iterable[inspect.Parameter]] | None = None
    ) -> None:
        self._keywords = keywords

    def __get__(self, instance: object, owner: type) -> inspect.Signature:
        if instance is not None:
            raise AttributeError("__signature__")
        _, *own = inspect.signature(owner.__init__).parameters.values()  # type: ignore[misc]
        if self._keywords and own and own[-1].kind is own[-1].VAR_KEYWORD:
            taken = [each.name for each in own]
            more = [each for each in self._keywords(owner) if each.name not in taken]
            named = [each for each in own[:-1] if each.kind is each.KEYWORD_ONLY]
            own = [*own[: len(own) - 1 - len(named)], *more, *named]
            own.sort(key=lambda each: each.name == "name" and each.kind is each.KEYWORD_ONLY)
        return inspect.Signature(own)
