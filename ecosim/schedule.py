"""The stages of a generation as agents that Mesa activates."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import mesa
from mesa.agent import AgentSet

from ecosim.engine.checks import admit
from ecosim.engine.stages import ClosingStage
from ecosim.patch import Patch
from ecosim.rules.activate import Activate

if TYPE_CHECKING:
    from ecosim.ecosystem import Ecosystem


class StageAgent(mesa.Agent):  # type: ignore[type-arg]
    """Runs one stage of the engine: a rule, or several in one kernel."""

    model: Ecosystem

    def __init__(self, model: Ecosystem, index: int) -> None:
        super().__init__(model)
        self._index = index

    def step(self) -> None:
        model = self.model
        model._stages[self._index].run(model._state, model._values, model.rng)


class Turn(StageAgent):
    """Activates the users' agents that one `Activate` names."""

    def step(self) -> None:
        rule: Activate = self.model._stages[self._index]
        agents = acting(self.model, rule._agent_type)
        if agents:
            if self.model.steps == 1 and all(_idle(each, rule._method) for each in agents):
                warnings.warn(
                    f"{rule._agent_type.__name__} has no step method of its own, so its agents do "
                    "nothing. Define step, or name another method in Activate(..., method=).",
                    stacklevel=1,
                )
            group = AgentSet(agents, random=self.model.random)
            (group.shuffle_do if rule._shuffle else group.do)(rule._method)
            _check_layers(self.model)


def _idle(agent: Any, method: str) -> bool:
    return getattr(getattr(agent, method), "__func__", None) is mesa.Agent.step


def stage_agents(model: Ecosystem) -> list[StageAgent]:
    return [
        (Turn if isinstance(stage, Activate) else StageAgent)(model, index)
        for index, stage in enumerate(model._stages)
    ]


def acting(model: Ecosystem, kind: type = mesa.Agent) -> list[Any]:
    """The users' agents of this class, oldest first."""
    groups = [
        agents
        for cls, agents in model.agents_by_type.items()
        if issubclass(cls, kind) and cls not in (StageAgent, Turn, Patch)
    ]
    found = [agent for agents in groups for agent in agents]
    return sorted(found, key=lambda agent: agent.unique_id) if len(groups) > 1 else found


def activate_the_rest(model: Ecosystem) -> None:
    """Step the agents that no rule names."""
    named = tuple(rule._agent_type for rule in model.rules if isinstance(rule, Activate))
    agents = [agent for agent in acting(model) if not isinstance(agent, named)]
    if agents:
        AgentSet(agents, random=model.random).do("step")
        _check_layers(model)
        ClosingStage(model._blueprint).run(model._state, model._values, model.rng)


def _check_layers(model: Ecosystem) -> None:
    """Patches check what is written to them, but the grid's layers cannot."""
    if model._grid is not None:
        state = model._state
        for row in range(len(model.populations)):
            state.writable()[row] = admit(
                model._blueprint, row, state.now[row], None, state.step + 1
            )
