"""All that reaches into Mesa's internals, or differs between its versions."""

from __future__ import annotations

import copyreg
import inspect
import operator
import random
from collections.abc import Callable, Iterable
from typing import Any

import mesa
import numpy as np
from mesa.discrete_space import Cell, Network, PropertyLayer
from mesa.discrete_space.cell_agent import HasCell

from ecosim.basics.values import Array

# From 3.5 on, a step is an event that schedules the next one when it returns.
HAS_EVENTS = hasattr(mesa.Model, "_advance_time")
#: The class of `model.agents`.
Registry: Any = getattr(getattr(mesa, "agentset", None), "_HardKeyAgentSet", mesa.agent.AgentSet)


class Model(mesa.Model):  # type: ignore[type-arg]
    """A Mesa model with one behavior on every version: in seeds, ids, memory and after errors."""

    def __init__(self, rng: Any) -> None:
        super().__init__(rng=0)
        self._agents_made = 0
        self._user_step = self._whole_step
        self._reseed(rng)

    def _whole_step(self) -> None:
        """What Mesa calls, with its clock already advanced."""
        raise NotImplementedError

    def _recover(self) -> None:
        """Return to the last good step. It may be called twice for one failure."""
        raise NotImplementedError

    def _wrapped_step(self) -> None:
        try:
            super()._wrapped_step()
        except BaseException:
            self._recover()
            raise

    def _reseed(self, rng: Any) -> None:
        self.rng = np.random.default_rng(rng)
        self._rng = self.rng.bit_generator.state
        # Seeding from the state, not from a draw, leaves the generator's stream whole.
        self._seed = random.Random(repr(self._rng)).getrandbits(63)
        self.random.seed(self._seed)

    def _has_drawn(self) -> bool:
        """Whether either generator has been used since it was seeded."""
        unused = random.Random(self._seed).getstate(), repr(self._rng)
        return (self.random.getstate(), repr(self.rng.bit_generator.state)) != unused

    def _show_clock(self, step: int) -> None:
        self.steps = step
        if hasattr(self, "time"):
            self.time = float(step)

    def _restart_clock(self, step: int) -> None:
        """Stand at `step`, ready for the next, wherever Mesa was interrupted."""
        self._show_clock(step)
        if HAS_EVENTS:
            schedule = vars(self)["_default_schedule"]
            if schedule._current_event is not None:
                schedule._current_event.cancel()
                getattr(vars(self)["_event_list"], "compact", list)()
            schedule._schedule_next(step + 1.0)

    def _has_only_steps(self) -> bool:
        """Whether Mesa would do nothing but call `_whole_step`, and nobody watches its clock."""
        own = vars(self)
        if own["step"] != self._wrapped_step or own["_user_step"] != self._whole_step:
            return False
        if own.get("_simulator") is not None or any(own.get("subscribers", {}).values()):
            return False
        return not HAS_EVENTS or len(own["_event_list"]) == 1

    def register_agent(self, agent: Any) -> None:
        super().register_agent(agent)
        self._give_id(agent)

    def _give_id(self, agent: Any, *, counted: bool = True) -> None:
        # Mesa 3.3 counts ids in a table of the class, which keeps models alive and is not pickled.
        getattr(mesa.Agent, "_ids", {}).pop(self, None)
        self._agents_made += counted
        agent.unique_id = self._agents_made if counted else None


def keep_rows(collector: mesa.DataCollector, rows: int) -> None:
    """Make the collector's records those of steps 0 to `rows` - 1."""
    for column in collector.model_vars.values():
        del column[rows:]
    if (steps := getattr(collector, "_collection_steps", None)) is not None:
        del steps[rows:]
        steps.extend(map(float, range(len(steps), rows)))
    for records in (collector._agent_records, collector._agenttype_records):
        while records and next(reversed(records)) >= rows:
            records.popitem()


def note_collection(collector: mesa.DataCollector, step: int) -> None:
    if (steps := getattr(collector, "_collection_steps", None)) is not None:
        steps.append(float(step))


def forget_rows(collector: mesa.DataCollector) -> None:
    """Empty the collector's columns, in a model whose series nobody will ask for."""
    for column in (*collector.model_vars.values(), getattr(collector, "_collection_steps", [])):
        column.clear()


def records(collector: mesa.DataCollector) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """By step, the rows of all agents, and those of each class."""
    return collector._agent_records, collector._agenttype_records


def add_class_reporters(collector: mesa.DataCollector, kind: type, reporters: Any) -> None:
    for name, reporter in reporters.items():
        # Mesa would wrap the name of an attribute in a function that cannot be pickled.
        reporter = operator.attrgetter(reporter) if isinstance(reporter, str) else reporter
        collector._new_agenttype_reporter(kind, name, reporter)


def activate(model: Any, turn: list[Any], method: str) -> None:
    """Call the method of each agent that is still registered when its turn comes."""
    registry = model if "_agents" in vars(model) else model.agents
    for agent in turn:
        if agent in registry._agents:
            getattr(agent, method)()


def reorder(agents: Any, order: Iterable[Any]) -> None:
    agents._update(order)


def enroll(model: Any, agents: list[Any], groups: dict[type, Any]) -> None:
    """Make these the registered agents, and these the sets of each class."""
    if "_agents" in vars(model):
        model._agents = dict.fromkeys(agents)
    reorder(model.agents, agents)
    model.agents_by_type.clear()
    model.agents_by_type.update(groups)


def occupants(cell: Cell) -> list[Any]:
    """The cell's own list of agents."""
    return cell._agents


def set_connections(cell: Cell, connections: dict[Any, Any]) -> None:
    cell.connections = connections
    cell._clear_cache()


def set_cell(agent: Any, cell: Cell | None) -> None:
    """Without telling the cell."""
    if isinstance(agent, HasCell):
        agent._mesa_cell = cell


class LiveLayer(PropertyLayer):
    """A property layer that is a view on an array, where Mesa's own would be a copy."""

    def __init__(self, name: str, dimensions: Any, view: Callable[[], Array]) -> None:
        self.name, self.dimensions, self._view = name, dimensions, view

    @property
    def data(self) -> Array:
        return self._view()

    @data.setter
    def data(self, value: Any) -> None:
        self._view()[...] = value

    _data = _mesa_data = data

    def add_to(self, grid: Any, in_cell: property) -> None:
        """Mesa's own way would ask for the view at once."""
        layers(grid)[self.name] = self
        setattr(grid.cell_klass, self.name, in_cell)
        grid.cell_klass._mesa_properties.add(self.name)


def layers(grid: Any) -> dict[str, PropertyLayer]:
    found: dict[str, PropertyLayer] = vars(grid).get("_mesa_property_layers", {})
    return found


def release(grid: Any) -> None:
    """Undo the global references by which Mesa would keep grids, and so their models, alive."""
    copyreg.dispatch_table.pop(grid.cell_klass, None)
    Cell.get_neighborhood.cache_clear()
    Cell._neighborhood.cache_clear()


def remove_cells(grid: Any, keep: Callable[[Any], bool]) -> None:
    """Take cells out of a grid, all at once; Mesa's `remove_cell` misses one-sided links."""
    grid._cells = {place: cell for place, cell in grid._cells.items() if keep(place)}
    for cell in grid._cells.values():
        links = cell.connections.items()
        cell.connections = {way: other for way, other in links if other.coordinate in grid._cells}
    vars(grid).pop("all_cells", None)
    if "_celllist" in vars(grid):
        grid._celllist = list(grid._cells.values())


def remove_loops(grid: Any) -> None:
    """In a grid of one row, keep only the links along it. On a torus, Mesa makes others too."""
    for cell in grid._cells.values():
        cell.connections = {way: other for way, other in cell.connections.items() if not way[1]}


def network_options(positions: dict[Any, Any] | None) -> dict[str, Any]:
    """Keep Mesa 3.5 from running a spring layout."""
    return {"layout": positions} if "layout" in inspect.signature(Network).parameters else {}
