"""The events that users schedule from Mesa 3.5 on. This too reaches into Mesa's internals."""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any

import mesa

from ecosim.basics.errors import ConfigurationError
from ecosim.model.mesa_compat import HAS_EVENTS


def any_scheduled(model: Any) -> bool:
    """Whether anything but its steps is due to happen to the model."""
    own = vars(model)
    if any(type(each).__module__.endswith("devs.simulator") for each in own.values()):
        return True
    if not HAS_EVENTS:
        return False
    step = own["_default_schedule"]._current_event
    pending = (each is not step and not each.CANCELED for each in own["_event_list"]._events)
    return len(own["_event_generators"]) > 1 or any(pending)


def functions(model: Any) -> list[Callable[..., Any]]:
    """What the events will call."""
    return [entry["function"] for entry in agenda(model) if entry["function"]]


def by_name(model: Any) -> dict[str, Callable[..., Any]]:
    """Those that are no methods of the model or its agents, if their names tell them apart."""
    found: dict[str, list[Any]] = {}
    for function in functions(model):
        if not _is_own_method(model, function):
            found.setdefault(name_of(function), []).append(function)
    return {name: each[0] for name, each in found.items() if all(f == each[0] for f in each)}


def _is_own_method(model: Any, function: Any) -> bool:
    owner = getattr(function, "__self__", None)
    return owner is model or (isinstance(owner, mesa.Agent) and owner.model is model)


def require_copyable(model: Any) -> None:
    """A copy shares functions with the original, and they would go on acting on that."""
    for function in functions(model):
        owner = getattr(function, "__self__", None)
        held = owner is not None and any(owner is each for each in vars(model).values())
        if not (held or _is_own_method(model, function)):
            raise ConfigurationError(
                f'This needs a copy of the model, but its event "{name_of(function)}" would still '
                "act on the original. Schedule a method of the model or of one of its agents. A "
                "sweep also takes a function that builds the model."
            )


def name_of(function: Any) -> str:
    return str(getattr(function, "__qualname__", type(function).__name__))


def agenda(model: Any) -> list[dict[str, Any]]:
    """The events in their order. The model's next step is the one without a function."""
    if not HAS_EVENTS:
        return []
    series = {each._current_event: each for each in model._event_generators if not each._paused}
    events = sorted(each for each in model._event_list._events if not each.CANCELED)
    paused: list[Any] = [(None, each) for each in model._event_generators if each._paused]
    entries: list[dict[str, Any]] = []
    pairs: list[Any] = [*((each, series.get(each)) for each in events), *paused]
    for event, source in pairs:
        entry: dict[str, Any] = {
            "time": event and event.time,
            "priority": int((source or event).priority),
        }
        if source is model._default_schedule:
            entries.append(entry | {"function": None})
        elif source and (function := source.function()):
            fields = dataclasses.fields(source.schedule)
            schedule = {each.name: getattr(source.schedule, each.name) for each in fields}
            entries.append(
                entry | {"function": function, "schedule": schedule, "done": source.execution_count}
            )
        elif not source and (function := event.fn()):
            if event.function_args or event.function_kwargs:
                entry["has_arguments"] = True
            entries.append(entry | {"function": function})
    return entries


def follow(model: Any, entries: list[dict[str, Any]], now: float) -> None:
    """Replace the model's events by those of an agenda."""
    if not entries or not HAS_EVENTS:
        return
    model.time = now
    time, own = importlib.import_module("mesa.time"), model._default_schedule
    for source in model._event_generators - {own}:
        source.stop()
    model._event_list.clear()
    for entry in entries:
        function, priority = entry["function"], time.Priority(entry["priority"])
        if function is None:
            own._schedule_next(entry["time"])
        elif "schedule" in entry:
            source = time.EventGenerator(
                model, function, time.Schedule(**entry["schedule"]), priority
            )
            source._active, source._execution_count = True, entry["done"]
            source._paused = entry["time"] is None
            model._event_generators.add(source)
            if not source._paused:
                source._schedule_next(entry["time"])
        else:
            model._event_list.add_event(time.Event(entry["time"], function, priority))


def renumber(model: Any) -> None:
    """Mesa breaks ties by numbers that each process counts from 0, so a pickle needs new ones."""
    if HAS_EVENTS:
        for event in sorted(model._event_list._events):
            event.unique_id = next(event._ids)
