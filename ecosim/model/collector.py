"""The records of a run as Mesa's `DataCollector`."""

from __future__ import annotations

from collections.abc import Container, Mapping
from functools import partial

import mesa
import numpy as np
import pandas as pd

from ecosim.basics.errors import ConfigurationError, check_name, check_unique
from ecosim.model.agents.bridge import AgentBridge
from ecosim.model.mesa_compat import collectors
from ecosim.model.mesa_compat.collectors import Reporter
from ecosim.model.simulation.simulation import Simulation
from ecosim.parts.user_functions import require_arguments


class Collector(mesa.DataCollector):
    """A DataCollector with exactly one row per step: collecting again replaces that step's row.

    Its first columns are the very lists of `simulation.series`. Those of users' reporters follow.
    It holds no reference to the simulation, so that users can pickle it without the model.
    """

    def __init__(
        self,
        simulation: Simulation,
        reporters: Mapping[str, Reporter] | None,
        agent_reporters: Mapping[type, Mapping[str, Reporter]] | None,
    ) -> None:
        super().__init__()
        collectors.skip_validation(self)
        #: The simulation's totals at the last collection, where `report_total` looks them up.
        self.totals: list[float] = []
        self._total_columns = simulation.series
        for index, name in enumerate(simulation.spec.columns):
            self.model_reporters[name] = partial(report_total, index)
            self.model_vars[name] = simulation.series[index]

        for name, reporter in (reporters or {}).items():
            if not (callable(reporter) or isinstance(reporter, str)):
                raise ConfigurationError(
                    f'The reporter "{name}" must be a function of the model or the name of an '
                    f"attribute, not {reporter!r}."
                )
            self._add_reporter(name, reporter)
        for agent_class, class_reporters in (agent_reporters or {}).items():
            if not (isinstance(agent_class, type) and isinstance(class_reporters, Mapping)):
                raise ConfigurationError(
                    'agent_reporters goes by class, as in {Hunter: {"bag": "bag"}}, not '
                    f"{agent_reporters!r:.60}."
                )
            collectors.add_class_reporters(self, agent_class, class_reporters)

    def collect(self, model: mesa.Model) -> None:
        """Record the model as it stands, as the row of `model.steps`."""
        bridge: AgentBridge = model._agent_bridge
        step = model.steps
        if len(self._total_columns[0]) > step:
            collectors.keep_rows(self, step)
        bridge.recount()
        self.totals = bridge.simulation.totals(step)
        if self._has_user_reporters:
            super().collect(model)
        else:
            # Mesa would do the same, plus a deep copy of each float, which costs more than a step.
            bridge.simulation.record_totals(self.totals)
            collectors.note_collection(self, step)

    @property
    def _user_columns(self) -> tuple[str, ...]:
        """The names of the columns that users' reporters fill."""
        return tuple(self.model_vars)[len(self._total_columns) :]

    @property
    def _has_user_reporters(self) -> bool:
        """Whether users collect anything of their own, of the model or of its agents."""
        has_user_columns = len(self.model_reporters) > len(self._total_columns)
        return bool(has_user_columns or self.agenttype_reporters or self.agent_reporters)

    def _add_reporter(self, name: str, reporter: Reporter) -> None:
        """Add a column to the series."""
        check_name("The name of a reporter", name)
        check_unique("columns", ["step", *self.model_vars, name], "Rename the reporter.")
        is_method_of_model = isinstance(getattr(reporter, "__self__", None), mesa.Model)
        if callable(reporter) and not is_method_of_model:
            require_arguments(f'The reporter "{name}"', reporter, ["model"])
            # Mesa passes the model only to plain functions and partials.
            reporter = partial(reporter)
        self.model_reporters[name] = reporter
        self.model_vars[name] = []

    def _adopt(self, other: mesa.DataCollector, except_columns: Container[str] = ()) -> None:
        """Take over the reporters and tables of another collector, and start again without rows."""
        for name, reporter in other.model_reporters.items():
            if name not in except_columns:
                self._add_reporter(name, reporter)
        self.agent_reporters.update(other.agent_reporters)
        for agent_class, class_reporters in other.agenttype_reporters.items():
            collectors.add_class_reporters(self, agent_class, class_reporters)
        for name, table in other.tables.items():
            self.tables[name] = {column: [] for column in table}
        collectors.keep_rows(self, 0)

    def _note_added_rows(self) -> None:
        """Let Mesa know of the rows that `Simulation.advance` has added to the series."""
        collectors.keep_rows(self, len(self._total_columns[0]))

    def _to_series(self) -> pd.DataFrame:
        """Return all columns as a table that is indexed by step."""
        # pandas would look at the type of each number, but the totals are known to be floats.
        totals = np.array(self._total_columns, float)
        index = pd.RangeIndex(totals.shape[1], name="step")
        names = list(self.model_vars)
        if len(names) == len(totals):
            return pd.DataFrame(totals.T, index, names, copy=False)
        totals_by_name = dict(zip(names, totals, strict=False))
        return pd.DataFrame(self.model_vars | totals_by_name, index)


def report_total(index: int, model: mesa.Model) -> float:
    """Return one of the totals that `collect` has just summed. Mesa calls this as a reporter."""
    collector: Collector = model._series_collector
    return collector.totals[index]
