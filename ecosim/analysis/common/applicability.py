"""Which models an analysis can speak about.

In each of these functions, `caller` is the name of the public function, for the message.
"""

from __future__ import annotations

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.machine import require_memory
from ecosim.compiler.spec.model_spec import ModelSpec
from ecosim.compiler.spec.snapshot import Snapshot
from ecosim.compiler.traceability import is_local, is_random
from ecosim.model.access import snapshot_of
from ecosim.model.ecosystem import Ecosystem
from ecosim.parts.landscapes.lattice import Lattice

# GMRES and Arnoldi's method keep about this many vectors of the size of the state.
_KRYLOV_VECTORS = 30


def why_not_autonomous(snapshot: Snapshot) -> str | None:
    """Name what keeps the state a period later from being a fixed function of the present one."""
    return snapshot.custom_logic or why_random(snapshot) or _dependence_on_time(snapshot)


def why_random(snapshot: Snapshot) -> str | None:
    """Name what is random in a model's equations, if anything is."""
    if snapshot.spec.noisy:
        return "noise"
    for rule in snapshot.spec.bound_rules:
        if is_random(snapshot.spec, rule):
            return f"a rule that gives different results for the same densities ({rule.name})"
    return None


def require_autonomous(
    model: Ecosystem | Snapshot, caller: str, *, timed: bool = False
) -> Snapshot:
    """Return the snapshot of a model that has no agents, chance or functions of the step.

    A `timed` analysis accepts those functions too, if they give the same values in every run.
    """
    snapshot = _as_snapshot(model, caller)
    advice = ["Run the model, and use es.analysis.summarize on its series."]
    if snapshot.custom_logic:
        advice.append("For the rules alone, take es.analysis.isolate(model, without_agents=True).")
    if snapshot.spec.noisy:
        advice.append("For its means, analyze model.deterministic().")

    obstacle = snapshot.custom_logic or why_random(snapshot)
    if not obstacle and not (timed and snapshot.spec.parameters.repeatable):
        obstacle = _dependence_on_time(snapshot)
        advice.append(
            "If the parameter repeats, give it as es.Seasonal([...]), which can be analyzed."
        )
    if obstacle:
        raise ConfigurationError(
            f"{caller} does not apply to a model with {obstacle}. {' '.join(advice)}"
        )
    return snapshot


def require_differentiable(
    model: Ecosystem | Snapshot, caller: str, *, timed: bool = False
) -> Snapshot:
    """Return the snapshot of an autonomous model whose whole landscape can be differentiated."""
    snapshot = require_autonomous(model, caller, timed=timed)
    vectors = _KRYLOV_VECTORS + snapshot.spec.parameters.period
    require_memory(vectors * snapshot.state.nbytes, caller, "Use a smaller landscape.")
    return snapshot


def require_one_patch(model: Ecosystem | Snapshot, caller: str) -> Snapshot:
    """Return the snapshot of a model that has no landscape."""
    snapshot = _as_snapshot(model, caller)
    if snapshot.spec.is_spatial:
        raise ConfigurationError(
            f"{caller} is for a model of one patch. Take one with es.analysis.isolate(model), "
            "or see es.analysis.steady_state and es.analysis.pattern."
        )
    return snapshot


def refuse_seasons(snapshot: Snapshot, caller: str) -> None:
    seasonal = list(snapshot.spec.parameters.seasons)
    if seasonal:
        raise ConfigurationError(
            f"{caller} does not apply to a model with a parameter that varies in time "
            f"({seasonal[0]})."
        )


def refuse_whole_seasons(spec: ModelSpec, address: str, caller: str) -> None:
    """Refuse to vary a seasonal parameter as if it were one number."""
    seasons = spec.parameters.seasons.get(address)
    if seasons:
        raise ConfigurationError(
            f'{caller}: "{address}" is seasonal. Vary one of its seasons, such as "{seasons[0]}".'
        )


def require_local_rules(snapshot: Snapshot, caller: str) -> None:
    """Refuse a rule, other than movement, by which one patch acts on another."""
    spec = snapshot.spec
    if not spec.is_spatial:
        return
    for rule in spec.non_movement_rules:
        if not is_local(spec, rule):
            raise ConfigurationError(
                f'{caller} needs rules that act within each patch, but "{rule.name}" looks at '
                "other patches too. Run the model, and use es.analysis.summarize on its series."
            )


def require_lattice(model: Ecosystem, caller: str, *, plane: bool = False) -> Lattice:
    """Return the model's lattice. If it must be a `plane`, a line is refused too."""
    landscape = snapshot_of(model, caller).spec.landscape
    if not isinstance(landscape, Lattice) or (plane and len(landscape.shape) < 2):
        needed = "a lattice of rows and columns" if plane else "a lattice"
        raise ConfigurationError(f"{caller} needs {needed}, but this model is on {landscape!r}.")
    return landscape


def _dependence_on_time(snapshot: Snapshot) -> str | None:
    addresses = snapshot.spec.parameters.functions_of_the_step
    return f"a parameter that varies in time ({addresses[0]})" if addresses else None


def _as_snapshot(model: Ecosystem | Snapshot, caller: str) -> Snapshot:
    return model if isinstance(model, Snapshot) else snapshot_of(model, caller)
