"""The stages of a generation as agents that Mesa activates."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np

from ecosim.compiler.program import Program
from ecosim.model import agents, mesa_compat
from ecosim.model.state import State
from ecosim.parts.blueprint import Activation, Blueprint
from ecosim.parts.formula import Formula
from ecosim.stepper import engines
from ecosim.stepper.failures import admit
from ecosim.stepper.runs import Runs
from ecosim.stepper.stepper import Stepper

if TYPE_CHECKING:
    from ecosim.model.ecosystem import Ecosystem


class Generation:
    """A model's steppers: one for each stretch of rules between its activations of agents."""

    def __init__(self, blueprint: Blueprint, engine: str) -> None:
        self._blueprint = blueprint
        self._stepper = partial(Stepper, blueprint, engine, literal=True)
        groups = _stages(blueprint)
        self.stages = [
            group
            if isinstance(group, Activation)
            else self._stepper(formulas=group, ends=group is groups[-1])
            for group in groups
        ]
        self._steppers = [stage for stage in self.stages if isinstance(stage, Stepper)]
        self._runs, self._totals = Runs(np.empty(0)), np.empty((1, len(blueprint.columns), 1))
        self._fed: Any = None
        self._has_thresholds = any(each.extinction_threshold for each in blueprint.populations)
        # After agents that act last, a stage with nothing to do would only copy the densities.
        remembers = blueprint.lags or blueprint.remembered
        has_work = groups[-1] or len(groups) == 1 or remembers or self._has_thresholds
        self._idle = None if has_work else self.stages[-1]
        #: How many steps to take in one go, once that is known.
        self.stretch = 0

    @cached_property
    def whole(self) -> Stepper:
        """For many steps in one go, where no agents act."""
        if self._blueprint.lags:
            self._steppers.append(self._stepper())
        return self._steppers[-1]

    @property
    def reporter(self) -> Stepper:
        """The stepper that speaks for all: one that has had to give up compiling, if any has."""
        return max(self._steppers, key=lambda stepper: stepper.engine == "numpy")

    @property
    def engine(self) -> str:
        return self.reporter.engine

    def begin(self, step: int, rng: np.random.Generator) -> None:
        """All that varies in a generation is settled at its start."""
        self._fed = self._steppers[0].feed(step, rng)

    def run(self, stepper: Stepper, state: State, rng: np.random.Generator) -> None:
        if stepper is self._idle:
            return
        runs = self._runs
        runs.state, runs.spare, runs.before = state.now, state.spare(), state.before
        runs.step, runs.generators = state.step, (rng,)
        try:
            stepper.step(runs, self._fed, self._totals)
        except BaseException:
            self._runs = Runs(runs.state)
            raise
        state.replace(runs.state, self._totals.ravel().tolist() if stepper.ends else None)

    def end_again(self, state: State, rng: np.random.Generator) -> None:
        """After agents that act last, densities under their threshold become 0 once more."""
        if self._has_thresholds:
            self.run(self._ending, state, rng)

    @cached_property
    def _ending(self) -> Stepper:
        return self._stepper(formulas=[], transform=self._keeping_noise)

    def _keeping_noise(self, program: Program) -> Program:
        """The generation has ended once already, and its noise must not move on twice."""
        state = list(program.state)
        for row in self._blueprint.remembered.values():
            state[row] = program.graph.input(("state", row))
        return replace(program, state=tuple(state))


def _stages(blueprint: Blueprint) -> list[Any]:
    """Activations and lists of formulas. The last is a list, which ends the generation."""
    stages: list[Any] = []
    for kind, events in itertools.groupby(blueprint.events, type):
        group = list(events)
        stages += [group] if kind is Formula else group
    return stages if stages and isinstance(stages[-1], list) else [*stages, []]


class StageAgent(mesa.Agent):  # type: ignore[type-arg]
    """Runs consecutive rules, or activates the users' agents that one `Activate` names.

    It is not among `model.agents`, where users would step it again.
    """

    model: Ecosystem

    def __init__(self, model: Ecosystem, index: int) -> None:
        super().__init__(model)
        self._index = index

    def step(self) -> None:
        model = self.model
        generation = model._generation
        # A model that the first release pickled has an agent for each rule, and so some to spare.
        for stage in generation.stages[self._index : self._index + 1]:
            if isinstance(stage, Activation):
                _activate(model, stage)
            else:
                agents.recount(model)
                generation.run(stage, model._state, model.rng)


def stage_agents(model: Ecosystem) -> list[StageAgent]:
    blueprint = model._blueprint
    stages = [StageAgent(model, index) for index in range(len(_stages(blueprint)))]
    on_arrays = engines.choose(blueprint, model._options["engine"])[0] == "numpy"
    if on_arrays and model._options["patch_agents"] is not False:
        # Users' agents keep the ids that they had when each rule was an agent.
        model._agents_made += len(blueprint.rules) + 1 - len(stages)
    return stages


def _activate(model: Ecosystem, rule: Activation) -> None:
    if turn := _oldest_first(agents.groups(model, rule.agent_type)):
        if model.steps == 1 and all(_idle(each, rule.method) for each in turn):
            warnings.warn(
                f"{rule.agent_type.__name__} has no step method of its own, so its agents do "
                "nothing. Define step, or name another method in Activate(..., method=).",
                stacklevel=1,
            )
        if rule.shuffle:
            model.random.shuffle(turn)
        _take_turns(model, turn, rule.method)


def _idle(agent: Any, method: str) -> bool:
    return getattr(getattr(agent, method), "__func__", None) is mesa.Agent.step


def _oldest_first(groups: dict[type, Any]) -> list[Any]:
    found = [agent for group in groups.values() for agent in group]
    return sorted(found, key=lambda agent: agent.unique_id) if len(groups) > 1 else found


def _take_turns(model: Ecosystem, turn: list[Any], method: str) -> None:
    model._supervisor.activating = model._agents_have_acted = True
    mesa_compat.activate(model, turn, method)
    model._supervisor.activating = False
    check_layers(model)


def activate_the_rest(model: Ecosystem) -> None:
    """Step the agents that no rule names."""
    named = tuple(rule.agent_type for rule in model._blueprint.activations)
    rest = {cls: each for cls, each in agents.groups(model).items() if not issubclass(cls, named)}
    if turn := _oldest_first(rest):
        _take_turns(model, turn, "step")
        model._generation.end_again(model._state, model.rng)


def check_layers(model: Ecosystem) -> None:
    """Patches check what is written to them, but the grid's layers cannot."""
    if (state := model._state).may_be_wrong:
        for row in range(len(model.populations)):
            state.writable()[row] = admit(model._blueprint, row, state.now[row], state.step + 1)
        state.unchecked = False
