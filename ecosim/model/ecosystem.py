"""The Mesa model."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import mesa
import pandas as pd
from mesa.discrete_space import Cell
from tqdm import tqdm

from ecosim.basics.display import as_html
from ecosim.basics.errors import ConfigurationError, check_count
from ecosim.basics.values import Array, as_numbers, as_rng, brief, read_only
from ecosim.model import checkpoints, mesa_compat, schedule, space, stretches
from ecosim.model.patch import Patch
from ecosim.model.recording import Collector, as_series, require_room_for_frames
from ecosim.model.state import State
from ecosim.parts.blueprint import Blueprint
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.population import Population
from ecosim.parts.refuge import Refuge
from ecosim.parts.rules.base import Rule
from ecosim.stepper.explanation import explain

if TYPE_CHECKING:
    from ecosim.compiler.equations import Equations

#: The seed of models that are given none, set while a builder that cannot pass one on is at work.
default_seed: ContextVar[Any] = ContextVar("default_seed", default=None)


class Ecosystem(mesa_compat.Model):
    """Populations on a landscape, advanced by rules one generation at a time.

    No `landscape` means one well-mixed patch. `rng` is a seed or a NumPy generator. `engine` is
    "numpy", "compiled", or "auto", which compiles models of many patches.

    `reporters` adds columns to the series: `{name: function of the model}`. `agent_reporters` is
    `{agent class: {name: attribute or function}}`, read back with
    `model.datacollector.get_agenttype_vars_dataframe(cls)`. `patch_type` is the subclass of `Patch`
    to put in every cell; `Activate(YourPatch)` among the rules implies it.
    """

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        # Only its own constructor can start a subclass afresh.
        model._arguments = (args, kwargs) if cls is not Ecosystem else ((), {})
        return model

    def __init__(
        self,
        *,
        populations: Iterable[Population],
        rules: Iterable[Rule],
        landscape: Landscape | None = None,
        refuges: Iterable[Refuge] = (),
        rng: Any = None,
        engine: str = "auto",
        reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[type, Mapping[str, Any]] | None = None,
        patch_type: type[Patch] | None = None,
    ) -> None:
        blueprint = Blueprint(populations, rules, landscape, refuges)
        rng = default_seed.get() if rng is None else rng
        super().__init__(as_rng(rng))
        self._first_rng = None if rng is None else copy.deepcopy(self.rng)
        self._options: dict[str, Any] = {
            "engine": engine,
            "reporters": reporters,
            "agent_reporters": agent_reporters,
            "patch_type": _patch_type(blueprint, patch_type),
        }
        self._state = State(blueprint.initial_state())
        self._collector = Collector(blueprint.columns, reporters, agent_reporters)
        self._frames: dict[int, Array] = {}
        self._patches: dict[int, Patch] = {}
        self._grid: Any = None
        self._stage_agents: list[Any] = []
        self._founders: Counter[type] = Counter()
        self._rng_before: Any = None
        self._install(blueprint)

    # The description

    @property
    def landscape(self) -> Landscape:
        return self._blueprint.landscape

    @property
    def populations(self) -> tuple[Population, ...]:
        return self._blueprint.populations

    @property
    def rules(self) -> tuple[Rule, ...]:
        return self._blueprint.rules

    @property
    def refuges(self) -> tuple[Refuge, ...]:
        return self._blueprint.refuges

    @property
    def engine(self) -> str:
        """The engine in use: "numpy" or "compiled"."""
        return self._generation.engine

    @property
    def parameters(self) -> Mapping[str, Any]:
        """Every parameter by its address, those of refuges as `"<refuge>.<key>"`. Read-only."""
        return self._blueprint.addresses.values()

    def with_parameters(self, values: Mapping[str, Any], *, rng: Any = None) -> Self:
        """A fresh model at step 0 with these values, and the same seed unless `rng` is given.

        Agents come along if the model has not run yet, or if its own constructor makes them.
        """
        blueprint = self._blueprint.changed(values)
        twin = self._at_start()
        if blueprint.variables != twin._blueprint.variables:
            twin._state, twin._grid = State(blueprint.initial_state()), None
        twin._install(blueprint)
        if rng is not None or self._first_rng is None:
            twin._seed_with(rng)
        return twin

    def equations(self) -> Equations:
        """The rules as mathematics: text when printed, typeset in a notebook, and SymPy inside."""
        from ecosim.compiler.equations import Equations

        return Equations(self._blueprint)

    def explain(self) -> str:
        """How each rule runs and is differentiated, and why."""
        return explain(self._generation.reporter)

    # The present

    def density(self, population: str) -> Array:
        """A read-only snapshot of a population: `[row, column]` on a lattice."""
        row = self._blueprint.row(population, "density")
        return read_only(self._state.now[row].reshape(self.landscape.shape).copy())

    def set_density(self, population: str, density: Any) -> None:
        """Replace a population's densities with a number or an array."""
        row, what = self._blueprint.row(population, "set_density"), f'The density of "{population}"'
        target, allowed = self._state.writable()[row], self._blueprint.allowed(row)
        self._blueprint.ground.fill(what, target, as_numbers(what, density), allowed)

    def patch(self, *place: Any) -> Patch:
        """The patch at `(row, column)`, with a network's id, or on a Mesa cell."""
        where = place[0] if len(place) == 1 else place
        if isinstance(where, Cell):
            return self._patch_at(space.position_of(self._blueprint.ground, where))
        return self._patch_at(self._blueprint.ground.locate("model.patch", where))

    @property
    def grid(self) -> Any:
        """The Mesa space, made on first use. On a lattice each population is a live layer of it."""
        if self._grid is None:
            names, array = self._blueprint.names, self._state.pin()
            self._grid = space.build_space(self.landscape, names, array, self.random)
            for position in self._blueprint.ground.positions().tolist():
                patch = self._patch_at(position)
                patch.cell.add_agent(patch)
        return self._grid

    # Running

    def step(self) -> None:
        """One generation. A subclass may add to it; the step is recorded when it returns."""
        self._generation.begin(self._state.step, self.rng)
        self._schedule.do("step")
        if len(self.agents_by_type) > 1:
            schedule.activate_the_rest(self)

    def run(
        self,
        steps: int,
        *,
        frames_every: int | None = None,
        until: Callable[[Self], Any] | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Go on for `steps` generations, and return the whole series.

        `frames_every=k` keeps the densities at every k-th step and at both ends, for `frames`. The
        run stops early when `until(model)` is true or an agent sets `model.running` to False.
        """
        steps = check_count("steps", steps)
        if frames_every is not None:
            frames_every = check_count("frames_every", frames_every, 1)
            require_room_for_frames(self._blueprint, steps, frames_every)
            self._keep_frame()
        bar = tqdm(total=steps, unit="step", delay=1, leave=False) if progress else None
        self.running = True
        try:
            while steps and self.running and not (until is not None and until(self)):
                ahead = frames_every - self._state.step % frames_every if frames_every else steps
                taken = stretches.go_on(self, 1 if until else min(steps, ahead))
                steps -= taken
                if bar:
                    bar.update(taken)
                if frames_every and self._state.step % frames_every == 0:
                    self._keep_frame()
        finally:
            if frames_every:
                self._keep_frame()
            if bar is not None:
                bar.close()
        return self.series

    # The record

    @property
    def datacollector(self) -> Collector:
        """Mesa's collector, with one row per step."""
        if self._state.step == 0 and not self._state.in_step:
            self._collector.collect(self)
        return self._collector

    @datacollector.setter
    def datacollector(self, value: Any) -> None:
        raise ConfigurationError(
            "An Ecosystem makes its own DataCollector. Add to it with reporters={...} and "
            "agent_reporters={...}."
        )

    @property
    def series(self) -> pd.DataFrame:
        """The totals of each population, overall and in each refuge, indexed by step."""
        return as_series(self.datacollector)

    def frames(self, population: str) -> dict[int, Array]:
        """The densities that `run(frames_every=...)` kept, by step."""
        row = self._blueprint.row(population, "frames")
        return {
            step: read_only(frame[row].reshape(self.landscape.shape))
            for step, frame in self._frames.items()
        }

    def save_state(self, path: str | Path) -> None:
        """Write the densities, lags, step, random state, series and frames to a checkpoint.

        The file holds no code, so it cannot hold custom agents. Pickle such a model instead.
        """
        checkpoints.save(self, path)

    def load_state(self, path: str | Path) -> None:
        """Go on from a checkpoint of this same model. That of another one is refused."""
        checkpoints.Checkpoint.read(path).restore(self)

    def _repr_html_(self) -> str:
        now = {each.name: float(self.density(each.name).sum()) for each in self.populations}
        facts = {"totals": pd.Series(now), "rules": ", ".join(rule.name for rule in self.rules)}
        values = {address: brief(value) for address, value in self.parameters.items()}
        return as_html(repr(self)[1:-1], facts | values)

    def __repr__(self) -> str:
        names = ", ".join(self._blueprint.names)
        return f"<{type(self).__name__} of {names} on {self.landscape!r}, step {self._state.step}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_generation"}

    @cached_property
    def _generation(self) -> schedule.Generation:
        return schedule.Generation(self._blueprint, self._options["engine"])

    def _seed_with(self, rng: Any) -> None:
        self._reseed(as_rng(rng))
        self._first_rng = None if rng is None else copy.deepcopy(self.rng)

    def _install(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self.__dict__.pop("_generation", None)
        self._noisy = blueprint.noisy
        for agent in self._stage_agents:
            agent.remove()
        self._stage_agents = schedule.stage_agents(self)
        self._schedule = mesa.agent.AgentSet(self._stage_agents, random=self.random)

    def _whole_step(self) -> None:
        state = self._state
        try:
            if state.step == 0:
                self._set_out()
            if self._noisy:
                self._rng_before = self.rng.bit_generator.state
            state.begin()
            type(self).step(self)
            if self._grid is not None and type(self).step is not Ecosystem.step:
                state.totals = None  # The subclass may have written to a layer.
            self._collector.collect(self)
            state.commit()
        except BaseException:
            self._recover()
            raise

    def _set_out(self) -> None:
        """Record step 0 as late as possible, so that it shows what the user has set up."""
        self._show_clock(0)
        self._make_custom_patches()
        self._founders = self._cast()
        self._collector.collect(self)
        self._show_clock(1)

    def _recover(self) -> None:
        if self._state.in_step and self._noisy:
            self.rng.bit_generator.state = self._rng_before
        self._state.roll_back()
        self._restart_clock(self._state.step)
        mesa_compat.keep_rows(self._collector, self._state.step + (self._state.step > 0))

    def _keep_frame(self) -> None:
        present = self._state.now[: len(self.populations)]
        self._frames[self._state.step] = read_only(present.copy())

    def _patch_at(self, position: int) -> Patch:
        if position not in self._patches:
            self._patches[position] = self._options["patch_type"](self, position)
        return self._patches[position]

    def _make_custom_patches(self) -> None:
        if self._options["patch_type"] is not Patch:
            for position in self._blueprint.ground.positions().tolist():
                self._patch_at(position)

    def _cast(self) -> Counter[type]:
        """How many agents of each class the user has added."""
        return Counter(type(each) for each in schedule.acting(self) if not isinstance(each, Patch))

    def _custom_logic(self) -> str | None:
        """What acts in this model beside its equations, if anything does."""
        if type(self).step is not Ecosystem.step:
            return f"a step method of its own ({type(self).__name__}.step)"
        kinds = [*self._cast(), *({self._options["patch_type"]} - {Patch})]
        return f"custom agents ({kinds[0].__name__})" if kinds else None

    def _at_start(self) -> Self:
        """A model like this one as it stood at step 0."""
        if self._state.step == 0:
            return copy.deepcopy(self)
        args, kwargs = self._arguments
        if type(self) is Ecosystem:
            parts = ("populations", "rules", "landscape", "refuges")
            kwargs = {part: getattr(self, part) for part in parts} | self._options
        if type(self) is Ecosystem or "rng" in kwargs:
            kwargs = kwargs | {"rng": copy.deepcopy(self._first_rng)}
        twin = type(self)(*args, **kwargs)
        for lost in self._founders - twin._cast():
            raise ConfigurationError(
                f"This model has run, so its {lost.__name__} agents cannot be put back to step 0. "
                "Change parameters before the run, or build the model and its agents anew."
            )
        return twin


def _patch_type(blueprint: Blueprint, given: type[Patch] | None) -> type[Patch]:
    if given is not None and not (isinstance(given, type) and issubclass(given, Patch)):
        raise ConfigurationError(f"patch_type must be a subclass of es.Patch, not {given!r}.")
    chosen = given or Patch
    for rule in blueprint.activations:
        if issubclass(rule.agent_type, Patch):
            if issubclass(rule.agent_type, chosen):
                chosen = rule.agent_type
            elif not issubclass(chosen, rule.agent_type):
                raise ConfigurationError(
                    f"A cell has one patch, which cannot be both a {chosen.__name__} and a "
                    f"{rule.agent_type.__name__}. Make one class with both methods."
                )
    return chosen
