"""The Mesa model, over a `Simulation` and an `AgentBridge`."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import mesa
import pandas as pd
from mesa.discrete_space import Cell
from numpy.typing import ArrayLike
from tqdm import tqdm

from ecosim.basics.display import as_html
from ecosim.basics.errors import ConfigurationError, check_count, warn
from ecosim.basics.files import FilePath
from ecosim.basics.signatures import ClassSignature
from ecosim.basics.values import Array, Seed, as_numbers, as_rng, brief, read_only
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.plausibility import warn_if_implausible
from ecosim.model import checkpoints, old_pickles
from ecosim.model.agents.bridge import AgentBridge
from ecosim.model.agents.groups import all_members, user_groups
from ecosim.model.agents.initial_setup import InitialSetup
from ecosim.model.agents.misuse_warnings import warn_of_hidden_methods
from ecosim.model.agents.registry import AgentRegistry
from ecosim.model.collector import Collector
from ecosim.model.interrupts import deferred_interrupt
from ecosim.model.mesa_compat import collectors, events
from ecosim.model.mesa_compat.collectors import Reporter
from ecosim.model.mesa_compat.model import CompatibleModel
from ecosim.model.old_pickles import UpgradeOnFirstUse
from ecosim.model.patch import Patch, choose_patch_type
from ecosim.model.simulation.simulation import Simulation
from ecosim.model.simulation.stages import split_at_activations
from ecosim.model.storage import copies
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.population import Population
from ecosim.parts.refuge import Refuge
from ecosim.parts.rules.base import Rule
from ecosim.parts.rules.fields import as_truth
from ecosim.parts.user_functions import require_arguments, single_answer
from ecosim.stepper import engines
from ecosim.stepper.explanation import explain

if TYPE_CHECKING:
    from mesa.experimental.scenarios import Scenario

    from ecosim.compiler.equations import Equations

#: The seed of models that are given none. It is set while a user's function builds a model for a
#: sweep, because that function may have no argument by which to pass a seed on.
default_seed: ContextVar[Seed] = ContextVar("default_seed", default=None)


class Ecosystem(CompatibleModel):
    """A Mesa model of populations on a landscape, which rules advance one step at a time.

    A step is one generation, year or other unit of time.

    Parameters
    ----------
    populations : list of Population
        The species, stages or age classes, with their initial densities.
    rules : list of Rule
        What happens in each step, in this order.
    landscape : Lattice or Network, optional
        The patches. The default is one well-mixed patch.
    refuges : list of Refuge
        Named places where parameters differ, or where the populations are counted separately.
    rng : int or numpy.random.Generator, optional
        The seed of all random draws. Without one, each new model draws different numbers.
    engine : {"auto", "numpy", "compiled"}
        How the rules are computed. "auto" compiles a model that has 256 patches or more, or
        demographic noise, and otherwise uses NumPy.
    reporters : dict, optional
        More columns for the `series`, as `{name: function of the model}`. The name of an attribute
        can stand in place of a function.
    agent_reporters : dict, optional
        What to record of agents, as `{agent class: {name: attribute or function}}`. Read the
        records with `model.datacollector.get_agenttype_vars_dataframe(cls)`.
    patch_type : type, optional
        The subclass of `Patch` to put in every cell. `Activate(YourPatch)` among the rules sets it.
    patch_agents : bool, optional
        If False, `model.agents` and each `cell.agents` hold only your agents, as in plain Mesa. If
        True, they hold the patches too. The default is False if a population counts agents.
        Otherwise it is True, with a warning where the patches change a count of agents.
    seed : int, optional
        Mesa's older name for `rng`. Give only one of the two.
    scenario : mesa.experimental.scenarios.Scenario, optional
        A scenario of Mesa 3.5. Its seed is used if you give no other.
    demographic_noise : bool
        If True, the rules draw whole individuals at random. `explain` says how each rule does so.

    Examples
    --------
    >>> model = es.Ecosystem(
    ...     populations=[es.Population("moth", initial=10)],
    ...     rules=[es.Ricker("moth", rate=0.5, capacity=100)],
    ... )
    >>> model.run(3)["moth"].round(1).tolist()
    [10.0, 15.7, 23.9, 35.0]
    """

    __signature__ = ClassSignature()
    _agent_set_class = AgentRegistry

    # Users may give a subclass attributes of any name, so all of ecosim's start with an underscore.
    # The constructor sets these three. The values here only serve pickles of earlier releases.
    _density_simulation = UpgradeOnFirstUse[Simulation]()
    _agent_bridge = UpgradeOnFirstUse[AgentBridge]()
    _series_collector = UpgradeOnFirstUse[Collector]()
    #: The positional and keyword arguments of a subclass, with which it can be built again.
    _arguments: tuple[tuple[object, ...], dict[str, object]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        model._arguments = ((), {}) if cls is Ecosystem else (args, kwargs)
        return model

    def __init__(
        self,
        *,
        populations: Iterable[Population],
        rules: Iterable[Rule],
        landscape: Landscape | None = None,
        refuges: Iterable[Refuge] = (),
        rng: Seed = None,
        engine: Literal["auto", "numpy", "compiled"] = "auto",
        reporters: Mapping[str, Reporter] | None = None,
        agent_reporters: Mapping[type, Mapping[str, Reporter]] | None = None,
        patch_type: type[Patch] | None = None,
        patch_agents: bool | None = None,
        seed: Seed = None,
        scenario: Scenario | None = None,
        demographic_noise: bool = False,
    ) -> None:
        individuals = as_truth("demographic_noise", demographic_noise)
        spec = ModelSpec(populations, rules, landscape, refuges, individuals=individuals)
        warn_if_implausible(spec)
        chosen_seed = _choose_seed(rng, seed, scenario)
        super().__init__(as_rng(chosen_seed))
        self._pickle_version = old_pickles.PICKLE_VERSION
        if scenario is not None:
            self.scenario = scenario
        patch_type = choose_patch_type(spec, patch_type)
        if patch_agents is None and spec.agent_classes:
            patch_agents = False
        simulation = Simulation(spec, self.rng, engine, is_seeded=chosen_seed is not None)
        self._density_simulation = simulation
        self._agent_bridge = AgentBridge(self, simulation, patch_type, patch_agents)
        self._series_collector = Collector(simulation, reporters, agent_reporters)
        self.__reserve_agent_ids()

    # The description

    @property
    def landscape(self) -> Landscape:
        """The patches and the links between them."""
        return self._density_simulation.spec.landscape

    @property
    def populations(self) -> tuple[Population, ...]:
        """The populations as they were given. For their present densities, use `density`."""
        return self._density_simulation.spec.populations

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules, in the order in which they act."""
        return self._density_simulation.spec.rules

    @property
    def refuges(self) -> tuple[Refuge, ...]:
        """The refuges, which measure their size and shape on this model's landscape."""
        return self._density_simulation.spec.refuges

    @property
    def engine(self) -> Literal["numpy", "compiled"]:
        """The engine in use: "numpy" or "compiled"."""
        return cast(
            Literal["numpy", "compiled"], self._density_simulation.stages.representative.engine
        )

    @property
    def demographic_noise(self) -> bool:
        """Whether the rules draw whole individuals."""
        return self._density_simulation.spec.individuals

    @property
    def parameters(self) -> Mapping[str, Any]:
        """A read-only mapping of every parameter by its address.

        An address is `"<rule>.<key>"`, or `"<refuge>.<key>"` for a value in a refuge.
        """
        return self._density_simulation.spec.addresses.values()

    def with_parameters(self, values: Mapping[str, Any], *, rng: Seed = None) -> Self:
        """Make a new model at step 0, with some parameters changed.

        Agents are included if this model has not run yet, or if its own constructor makes them.

        Parameters
        ----------
        values : dict
            The new values by their addresses, such as `{"ricker.rate": 2}`. The key alone, such as
            "rate", is enough if only one rule has it. Parts of a value have addresses too:
            "rate.mean" and "rate.sd" for an `EnvironmentalNoise`, and "rate.season_0" for a
            `Seasonal`. The initial density of a population is `"<population>.initial"`.
        rng : int or numpy.random.Generator, optional
            A new seed. By default, the new model has the same seed as this one.

        Returns
        -------
        Ecosystem
            The new model. This one is not changed.
        """
        spec = self._density_simulation.spec.changed(values)
        clone, rebinding = copies.copy_at_step_0(self)
        spec = rebinding.apply_to_spec(spec)
        clone.__reset_changed_starts(spec, values)
        clone._set_spec(spec)
        if rng is not None or self._density_simulation.initial_rng is None:
            clone._reseed(rng)
        return clone

    def deterministic(self) -> Self:
        """Make a copy without demographic noise, and with all other noise at its mean.

        A rule of your own that draws from `rng` still does so in the copy, and causes a warning.

        Returns
        -------
        Ecosystem
            A copy at the present step, with the present densities.
        """
        clone = copy.deepcopy(self)
        simulation = clone._density_simulation
        spec = simulation.spec.with_noise_at_means()
        if spec.variables != simulation.spec.variables:
            # The last rows held the values of autocorrelated noise.
            simulation.state.reallocate(simulation.state.values[: len(spec.variables)].copy())
        clone._set_spec(spec)
        for rule in spec.bound_rules:
            if rule.takes_rng:
                warn(
                    f'The rule "{rule.name}" draws from rng, and still does so in this copy. Draws '
                    "by es.chance would be replaced by their means.",
                    code="rule_still_draws",
                )
        return clone

    def equations(self) -> Equations:
        """Write the rules as mathematical equations.

        Returns
        -------
        Equations
            It prints as text, is typeset in a notebook, and holds SymPy expressions.
        """
        from ecosim.compiler.equations import Equations

        return Equations(self._density_simulation.spec)

    def explain(self) -> str:
        """Say how each rule is run and differentiated, and why.

        Returns
        -------
        str
            A report to print.
        """
        return explain(self._density_simulation.stages.representative)

    # The current state

    def density(self, population: str) -> Array:
        """The present density of a population in each patch.

        Parameters
        ----------
        population : str
            Its name.

        Returns
        -------
        numpy.ndarray
            A read-only copy in the shape of the landscape: `[row, column]` on a lattice, in the
            order of `ids` on a network, and without dimensions for a single patch.
        """
        row = self._density_simulation.spec.row(population, "density")
        densities = self._agent_bridge.current_state()[row]
        return read_only(densities.reshape(self.landscape.shape).copy())

    def set_density(self, population: str, density: ArrayLike) -> None:
        """Replace the present densities of a population.

        Parameters
        ----------
        population : str
            Its name. A population that counts agents cannot be set.
        density : float or array_like
            One density for all patches, or one for each. Cells outside the habitat stay at 0.
        """
        spec = self._density_simulation.spec
        row = self._agent_bridge.writable_row(population, "set_density")
        what = f'The density of "{population}"'
        target = self._density_simulation.state.writable()[row]
        spec.patch_index.fill(what, target, as_numbers(what, density), spec.allowed(row))

    def patch(self, *place: Hashable | Cell) -> Patch:
        """Get one patch, to read or change the densities in it.

        Parameters
        ----------
        *place : int, id or Cell
            The row and the column on a lattice, the number on a line, the id on a network, or a
            cell of `grid`. For a model of a single patch, give nothing.

        Returns
        -------
        Patch
            The same object each time that you ask for this place.
        """
        try:
            return self._agent_bridge.patch_by_place[place]
        except (KeyError, TypeError):
            # The place is new, or cannot be a key. An error in finding it should stand alone.
            pass
        return self._agent_bridge.find_patch(place)

    @property
    def grid(self) -> Any:
        """The Mesa space, made on first use. On a lattice, each population is a live layer."""
        return self._agent_bridge.ensure_grid()

    @grid.setter
    def grid(self, value: object) -> None:
        raise ConfigurationError(
            "An Ecosystem makes its own Mesa grid from its landscape. Give it one, such as "
            'landscape=es.Lattice((height, width), "moore", "periodic"), and then use self.grid.'
        )

    def register_agent(self, agent: mesa.Agent) -> None:
        """Add a new agent to the model. Mesa calls this for you.

        With `patch_agents=False`, plain patches are not listed in `model.agents`.

        Parameters
        ----------
        agent : mesa.Agent
            The agent that is being made.
        """
        if type(agent) is not Patch:
            super().register_agent(agent)
        elif self._agent_bridge.lists_patches:
            super().register_agent(agent)
            self._agent_bridge.note_listed_patch()
        else:
            self._assign_unique_id(agent, None)

    # Running

    def step(self) -> None:
        """Take one step: apply the rules, and then activate the agents that no rule names.

        A subclass may extend this method. The step is recorded when the method returns.
        """
        self.apply_rules()
        if self.agents_by_type:
            self._agent_bridge.activate_remaining()

    def apply_rules(self) -> None:
        """Apply all rules once. Call this in a subclass's `step` that activates agents itself."""
        simulation = self._density_simulation
        bridge = self._agent_bridge
        if not simulation.state.in_step:
            raise ConfigurationError(
                "apply_rules belongs in the step method of a subclass. To take a step, call "
                "model.step()."
            )
        bridge.step_method_check.rules_are_accounted_for = True
        # A subclass's `step` may just have replaced the generator.
        simulation.rng = self.rng
        simulation.apply_rules(bridge)

    def run(
        self,
        steps: int,
        *,
        frames_every: int | None = None,
        until: Callable[[Self], object] | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Advance the model from its present state.

        The run stops early if an agent sets `model.running` to False.

        Parameters
        ----------
        steps : int
            How many steps to take, at least 0.
        frames_every : int, optional
            Keep the densities of all patches at each step that is a multiple of this number, and at
            the start and the end of the run. Read them with `frames`.
        until : callable, optional
            A function of the model, which is called before each step. The run stops when it returns
            True.
        progress : bool
            Whether to show a progress bar if the run takes longer than a second.

        Returns
        -------
        pandas.DataFrame
            The whole `series` since step 0. It has a column for the total of each population, one
            for each population in each refuge, and one for each reporter.

        Raises
        ------
        SimulationError
            If a step fails. The model stays at the last good step.
        """
        simulation = self._density_simulation
        bridge = self._agent_bridge
        remaining = check_count("steps", steps)
        if until is not None:
            require_arguments("run: until", until, ["model"])
        if frames_every is not None:
            frames_every = check_count("frames_every", frames_every, 1)
            simulation.require_room_for_frames(remaining, frames_every)
            bridge.record_frame()
        bar = tqdm(total=remaining, unit="step", delay=1, leave=False) if progress else None
        self.running = True
        try:
            while remaining and self.running:
                if until is not None and single_answer("run: until", until(self)):
                    break
                limit = remaining if until is None else 1
                if frames_every:
                    steps_to_next_frame = frames_every - simulation.step % frames_every
                    limit = min(limit, steps_to_next_frame)
                taken = self._take_step_or_batch(limit)
                remaining -= taken
                if bar is not None:
                    bar.update(taken)
                if frames_every and simulation.step % frames_every == 0:
                    bridge.record_frame()
        finally:
            if frames_every:
                bridge.record_frame()
            if bar is not None:
                bar.close()
        return self.series

    # The record

    @property
    def datacollector(self) -> Collector:
        """Mesa's data collector, with one row for each step.

        If you assign another collector before the first step, its reporters and tables are added.
        """
        if self.__is_before_first_step():
            self._series_collector.collect(self)
        return self._series_collector

    @datacollector.setter
    def datacollector(self, value: mesa.DataCollector) -> None:
        if not (isinstance(value, mesa.DataCollector) and self.__is_before_first_step()):
            raise ConfigurationError(
                "An Ecosystem has its own DataCollector. Before the first step, it can take over "
                "the reporters and tables of a mesa.DataCollector that you assign to it."
            )
        if value is not self._series_collector:
            self._series_collector._adopt(value)

    @property
    def series(self) -> pd.DataFrame:
        """A table of the total of each population, indexed by step.

        It also has a column `<refuge>.<population>` for the total in each refuge, and a column for
        each of the `reporters`.
        """
        return self.datacollector._to_series()

    def frames(self, population: str) -> dict[int, Array]:
        """The maps of a population that `run(frames_every=...)` has kept.

        Parameters
        ----------
        population : str
            Its name.

        Returns
        -------
        dict
            For each step that was kept, a read-only array in the shape of the landscape.
        """
        row = self._density_simulation.spec.row(population, "frames")
        return {
            step: read_only(frame[row].reshape(self.landscape.shape))
            for step, frame in self._density_simulation.frames.items()
        }

    def save_state(self, path: FilePath) -> None:
        """Save the present state to a checkpoint file, from which `load_state` can continue.

        The file holds the densities, lags, step, random state, series and frames. It also holds
        your agents and their records, but no code. If an attribute cannot be stored, the error
        names it.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing file is replaced.
        """
        checkpoints.save(self, path)

    def load_state(self, path: FilePath) -> None:
        """Restore the state that `save_state` has saved, so that the run can continue from there.

        Parameters
        ----------
        path : str or Path
            A checkpoint of a model with the same populations, rules and landscape. A checkpoint of
            a different model is refused.
        """
        checkpoints.Checkpoint.read(path).restore(self)

    # Display

    def _repr_html_(self) -> str:
        spec = self._density_simulation.spec
        totals = {name: float(self.density(name).sum()) for name in spec.names}
        facts = {"totals": pd.Series(totals), "rules": ", ".join(rule.name for rule in spec.rules)}
        values = {address: brief(value) for address, value in self.parameters.items()}
        title = repr(self).removeprefix("<").removesuffix(">")
        return as_html(title, facts | values)

    def __repr__(self) -> str:
        names = ", ".join(self._density_simulation.spec.names)
        step = self._density_simulation.step
        return f"<{type(self).__name__} of {names} on {self.landscape!r}, step {step}>"

    # Copies and pickles

    def __getstate__(self) -> dict[str, Any]:
        if old_pickles.is_of_earlier_release(self):
            old_pickles.upgrade(self)
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        events.renumber(self)
        if old_pickles.is_of_earlier_release(self):
            old_pickles.remove_stage_agents(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copies.deep_copy(self, memo)

    # Changing a model

    def _set_spec(self, spec: ModelSpec) -> None:
        """Go on under other rules or parameters. The state must have the variables they need."""
        self._density_simulation.set_spec(spec)
        self.__reserve_agent_ids()

    def __reserve_agent_ids(self) -> None:
        """Skip some ids, so that seeded runs give users' agents the ids that they always had.

        In earlier releases, agents ran the rules and took these ids. There was one for each stage
        of the step. On the NumPy engine there was one for each rule, and one that ended the step.
        """
        spec = self._density_simulation.spec
        # These two calls also check the rules and the name of the engine, so they are always made.
        stages = split_at_activations(spec)
        engine, _ = engines.choose(spec, self._density_simulation.requested_engine)
        if self._agent_bridge.patch_agents is not False:
            self._agents_made += len(spec.rules) + 1 if engine == "numpy" else len(stages)

    def __reset_changed_starts(self, spec: ModelSpec, changed_keys: Iterable[str]) -> None:
        """Make the state of step 0 fit `spec`, and keep the densities that users have set by hand.

        Only the populations whose initial density is among `changed_keys` start anew, unless
        `spec` has other variables.
        """
        state = self._density_simulation.state
        if spec.variables != self._density_simulation.spec.variables:
            state.reallocate(spec.initial_state())
            self._agent_bridge.forget_counts()
        entries = spec.addresses.entries
        for key in changed_keys:
            population = entries[key].start_of if key in entries else None
            if population:
                rows = spec.rows_of_start(population)
                state.writable()[rows] = spec.initial_state()[rows]

    def _reseed(self, seed: Seed) -> None:
        """Draw from a new generator, also in the attributes and agents that kept the old one."""
        simulation = self._density_simulation
        old_rng = self.rng
        self._set_generators(as_rng(seed))
        simulation.set_rng(self.rng, is_seeded=seed is not None)
        for holder in (self, *all_members(user_groups(self))):
            attributes = holder.__dict__
            for name in [name for name, value in attributes.items() if value is old_rng]:
                attributes[name] = self.rng
        if simulation.spec.replicate is not None:
            self._set_spec(simulation.spec.as_replicate(None))

    # One step

    def __is_before_first_step(self) -> bool:
        return self._density_simulation.step == 0 and not self._density_simulation.state.in_step

    def _whole_step(self) -> None:
        """Call the `step` method and record its result, or else go back to the last good step."""
        simulation = self._density_simulation
        bridge = self._agent_bridge
        try:
            if bridge.acted_in_failed_step:
                bridge.go_on_after_failed_step()
            if simulation.step == 0:
                self.__record_start()
            bridge.recount()
            # `rng` is a plain attribute of Mesa's, which users may replace, as `reset_rng` does.
            simulation.rng = self.rng
            simulation.begin_step()
            # Mesa has replaced `self.step` by a wrapper that leads here, so the class is asked.
            if type(self).step is Ecosystem.step:
                Ecosystem.step(self)
            else:
                self.__call_step_of_subclass()
            self._series_collector.collect(self)
            simulation.commit_step()
            bridge.acted_in_this_step = False
        except BaseException:
            self._recover()
            raise

    def __call_step_of_subclass(self) -> None:
        """Call a user's own `step`, which may do anything to the agents and the layers."""
        bridge = self._agent_bridge
        bridge.acted_in_this_step = True
        bridge.step_method_check.before_step(self)
        type(self).step(self)
        bridge.step_method_check.after_step(self)
        self._density_simulation.check_densities()

    def __record_start(self) -> None:
        """Record step 0. That is done as late as possible, so that it shows all of users' setup."""
        # Reporters must see step 0, but in a single step Mesa has already advanced its clock.
        self._show_clock(0)
        self._agent_bridge.make_custom_patches()
        self._agent_bridge.initial_setup = InitialSetup.of(self)
        warn_of_hidden_methods(self)
        self._series_collector.collect(self)
        self._show_clock(1)

    def _recover(self) -> None:
        """Put the densities, the clock and the series back to the last good step."""
        simulation = self._density_simulation
        self._agent_bridge.note_failed_step()
        simulation.roll_back_step()
        self._restart_clock(simulation.step)
        # Step 0 is recorded again when the first step is tried again.
        good_rows = simulation.step + 1 if simulation.step > 0 else 0
        collectors.keep_rows(self._series_collector, good_rows)

    # Many steps

    def _take_step_or_batch(self, limit: int) -> int:
        """Take from 1 to `limit` steps, and return how many.

        Several are taken in one batch only where nothing could tell that from single steps.
        """
        if self._agent_bridge.custom_logic():
            # What agents do cannot be undone, so Ctrl-C must not stop them halfway.
            with deferred_interrupt():
                self.step()
            return 1
        if limit == 1 or not self.__can_take_batches():
            self.step()
            return 1
        batch_length = self._density_simulation.batch_length
        steps = batch_length.at_most(limit)
        started = time.perf_counter()
        if steps == 1:
            self.step()
        else:
            self.__take_batch(steps)
        batch_length.adapt(steps, time.perf_counter() - started)
        return steps

    def __can_take_batches(self) -> bool:
        """Return whether no reporter, event or rule looks at the model between its steps."""
        if self._series_collector._has_user_reporters:
            return False
        if self._agent_bridge.acted_in_failed_step:
            # The next single step warns of it.
            return False
        return self._has_only_steps() and self._density_simulation.can_advance

    def __take_batch(self, steps: int) -> None:
        """Let the simulation take the steps without Mesa, and then bring Mesa up to date."""
        simulation = self._density_simulation
        # The stepper swaps the state with a spare array, and must not be stopped in between.
        with deferred_interrupt():
            if simulation.step == 0:
                self.__record_start()
            simulation.rng = self.rng
            try:
                simulation.advance(steps)
            finally:
                self._series_collector._note_added_rows()
                self._restart_clock(simulation.step)


def _choose_seed(rng: Seed, seed: Seed, scenario: Scenario | None) -> Seed:
    """Return the first seed that is given: by a keyword, by the scenario, or by `default_seed`."""
    if rng is not None and seed is not None:
        raise ConfigurationError("seed is another name for rng. Give only one of them.")
    for candidate in (rng, seed, getattr(scenario, "rng", None)):
        if candidate is not None:
            return candidate
    return default_seed.get()
