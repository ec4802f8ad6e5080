"""The base classes of rules, and how to add one.

Most rules need only these steps. `Epidemic`, in communities.py, is a short example.

1. Subclass `PatchRule`, with the equation in the docstring. Declare each parameter as an annotated
   field, by the functions in fields.py. Refuse fields that do not fit together in `_check`.
2. Write `update` in plain NumPy. It is called on arrays to run, and on symbols to be compiled,
   differentiated and printed. So it must not branch on a density or a numeric parameter, and a
   built-in rule must not change its arguments in place.
3. For whole individuals, write `_apply_to_individuals`, and say in `_draw_summary` what it draws.
4. List the class in `ecosim/__init__.pyi`. Once a catalog entry uses it, the tests compare its
   engines and its derivatives.

A rule that moves individuals subclasses `Rule`, and defines `_transfer` and `_apply`, as
`Dispersal` does. One that acts at chosen steps and places subclasses `Action`. The other hooks of
`Rule` have defaults that suit most rules, and are listed below by when a model calls them.

The order of the arithmetic in `update`, and of the draws in `_apply_to_individuals`, decides the
bits of seeded runs, which later releases must repeat.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

from ecosim.basics.errors import ConfigurationError, Note, warn
from ecosim.parts.arithmetic import Quantity
from ecosim.parts.draws.demographic import DemographicSampler
from ecosim.parts.labels import in_order
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.movement.transfers import Transfer
from ecosim.parts.origin import is_built_in
from ecosim.parts.population import Lag
from ecosim.parts.rules.component import Component
from ecosim.parts.rules.keywords import RuleKeywords

#: What a rule needs beside its densities, which depends on the rule. It is the `Transfer` of one
#: that moves individuals, the random generator for one whose formula takes `rng`, and else None.
RuleContext: TypeAlias = Any


class RuleCaution(NamedTuple):
    """A warning to give if, in a run, its condition ever holds in a patch."""

    condition: Quantity
    message: Note


class MatrixRows(tuple[Any, ...]):
    """A matrix field as a formula sees it, which takes `[i, j]` as well as `[i][j]`.

    It is no NumPy array, because each entry may be a number, a map or a symbol.
    """

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, tuple):
            return super().__getitem__(index)
        rows, columns = index
        if isinstance(rows, slice):
            return tuple(row[columns] for row in self[rows])
        return self[rows][columns]


class Rule(Component):
    """One event of a generation, such as growth or dispersal. It is the base of all rules.

    Use this class in annotations. To write a rule of your own, subclass `PatchRule` or `RateRule`.

    Rules act in list order, each on the result of the one before. A rule acts on all patches at
    once: no patch sees another's new density until the whole rule has acted. In the equations, a
    prime (N') marks the density after the rule.

    Positional arguments name populations, and keywords are parameters. Each numeric parameter can
    be a number, an array with one value for each patch, a function of the step (such as a
    `Seasonal`), or noise (an `EnvironmentalNoise` or a `OneOf`). Refuges, sweeps and fits find a
    parameter by its address, such as `"ricker.rate"`. Settings that shape the rule, such as a
    kernel or a method, have one fixed value.

    Parameters
    ----------
    *populations : str or Lag
        The populations that the rule reads and changes. A `Lag` is only read.
    name : str, optional
        The first part of its parameters' addresses. The default is the name of the class in lower
        case, with underscores between words. Two rules of one class need different names.

    Examples
    --------
    >>> rules: list[es.Rule] = [es.Ricker("n", rate=1.5), es.Dispersal("n", fraction=0.1)]
    >>> [rule.name for rule in rules]
    ['ricker', 'n_dispersal']
    """

    #: Whether a rule of your own is given arrays (True) or the numbers of one patch at a time
    #: (False). With None, ecosim finds out. Set it in the body of the class, with no annotation.
    vectorized: ClassVar[bool | None] = None

    #: The name of the method that holds the formula.
    _formula_name: ClassVar[str] = "update"
    #: Whether its result in a patch depends on that patch alone, apart from any `_transfer`. This
    #: is trusted only for built-in rules.
    _is_local: ClassVar[bool] = True
    #: What `_apply_to_individuals` draws, in words for `model.explain()`, or None for a rule
    #: without `_apply_to_individuals`. A "{}" stands for what its `_survival_or_births_factor`
    #: turns out to be: births or survivors.
    _draw_summary: ClassVar[str | None] = None
    #: Whether individuals live through it, so that a Poisson draw after it would vary too much.
    _has_survivors: ClassVar[bool] = False

    #: The positional arguments that the user gave.
    _populations: tuple[str | Lag, ...]
    #: Those that it would change, but only reads because they count agents.
    _only_read: tuple[str, ...] = ()

    def __init__(self, *populations: str | Lag, name: str | None = None, **values: Any) -> None:
        for population in populations:
            if not isinstance(population, str | Lag):
                raise ConfigurationError(
                    f"{type(self).__name__}: positional arguments are names of populations, not "
                    f"{population!r}. Give parameters by keyword."
                )
        self._set(_populations=populations)
        for key, field in self._fields.items():
            if field.axes and key in values:
                values[key] = in_order(f"{self._title}: {key}", values[key], populations)
        super().__init__(name=name, **values)

    # What it reads and writes.

    @property
    def populations(self) -> tuple[str | Lag, ...]:
        """The populations and lags that the rule reads, in order."""
        return self._populations

    @property
    def _target_populations(self) -> tuple[str, ...]:
        """The populations that a rule of this kind changes. By default, all that are no lags."""
        return tuple(name for name in self._populations if isinstance(name, str))

    @property
    def _written(self) -> tuple[str, ...]:
        """The populations whose next values it returns: its targets, unless they count agents."""
        return tuple(name for name in self._target_populations if name not in self._only_read)

    @property
    def _takes_rng(self) -> bool:
        """Whether its formula takes the model's random generator, as the keyword `rng`."""
        formula = getattr(self, self._formula_name, None)
        if formula is None:
            return False
        argument = inspect.signature(formula).parameters.get("rng")
        return argument is not None and argument.kind is argument.KEYWORD_ONLY

    @property
    def _declared_vectorized(self) -> bool | None:
        """What its class says in `vectorized`, or else the class of one of its parts.

        A parameter or a method of that name is the user's own, and says nothing to ecosim.
        """
        for component in self._all_components():
            declared = getattr(type(component), "vectorized", None)
            if isinstance(declared, bool) and "vectorized" not in component._fields:
                return declared
        return None

    # When a model is built. A rule that must differ in that model returns a changed copy.

    def _check_populations(self) -> None:
        """Refuse populations that the formula cannot take.

        The constructor cannot do this, since a rule that serves as a part of another names none.
        """
        formula = getattr(self, self._formula_name, None)
        if formula is None:
            raise ConfigurationError(f"{self._title} must define {self._formula_name}(self, ...).")
        written = self._written
        if not written:
            raise ConfigurationError(
                f"{self._title} changes no population. Name one first, "
                f'as in {type(self).__name__}("host", ...).'
            )
        if len(set(written)) < len(written):
            raise ConfigurationError(f"{self._title} names a population twice; name each once.")
        _check_against_signature(self, inspect.signature(formula))

    def _with_counted_agents(self, counted: Collection[str]) -> Self:
        """Return the rule for a model in which the `counted` populations are numbers of agents.

        Only the agents change those. A user's formula can read them, and returns nothing for them.
        A built-in formula would return something, and is refused.
        """
        counted_targets = [name for name in self._target_populations if name in counted]
        if not counted_targets:
            return self
        rule = self._with_values({}, checked=False)
        rule._set(_only_read=tuple(dict.fromkeys([*self._only_read, *counted_targets])))
        if not _is_users_method(self, self._formula_name) or not rule._written:
            raise ConfigurationError(
                f'{self._title} would change "{counted_targets[0]}", which counts agents. Let the '
                "agents move, breed and die themselves. A rule of your own can read their number."
            )
        return rule

    def _on_landscape(self, landscape: Landscape) -> Self:
        """Return the rule for a model on this landscape, with the places that it names as maps."""
        return self

    def _without_places(self) -> Self:
        """Return the rule without the places that it names, for a model of one of its patches.

        The caller has already set each parameter to its value in that patch.
        """
        return self

    def _transfer(self, landscape: Landscape) -> Transfer | None:
        """Return how it moves individuals on this landscape, or None if it moves none."""
        return None

    @property
    def _longest_move(self) -> int:
        """The most cells that its transfer moves an individual along an axis of a lattice."""
        return 0

    def _prepared_for(self, values_of: Callable[[str], Iterable[float]]) -> Self:
        """Return the rule with a formula that is safe for the values that it has in its model.

        `values_of` gives the extremes at an address, with those that refuges set.
        """
        return self

    # In each step, on a copy whose fields hold the values of that step, or symbols for them.

    def _with_values(self, changes: Mapping[str, Any], *, checked: bool) -> Self:
        changed = super()._with_values(changes, checked=checked)
        if not checked:
            for key, field in self._fields.items():
                if field.axes == 2 and getattr(changed, key) is not None:
                    changed._set(**{key: MatrixRows(getattr(changed, key))})
        return changed

    def _apply(self, context: RuleContext, /, *densities: Quantity) -> Quantity:
        """Return the next density of each `_written` population, in a tuple if there are several.

        It receives one density for each of its `populations`. By default it calls the formula.
        """
        formula = getattr(self, self._formula_name)
        if context is None:
            return formula(*densities)
        return formula(*densities, rng=context)

    def _cautions(self, lowest: Mapping[str, float], *densities: Quantity) -> Iterable[RuleCaution]:
        """Return the conditions under which the formula does not mean what it seems to.

        `lowest` has the least value that each parameter can take, by its address. So a condition
        that cannot arise need not be tested in every step.
        """
        return ()

    # For whole individuals, in a model with `demographic_noise=True`.

    def _apply_to_individuals(
        self, sampler: DemographicSampler, context: RuleContext, /, *densities: Quantity
    ) -> Quantity:
        """Return random whole numbers whose means are what `_apply` returns.

        The populations that it changes arrive as whole numbers. All draws come from `sampler`.
        """
        raise NotImplementedError

    @property
    def _built_in_draws(self) -> str | None:
        """Its `_draw_summary` if a model is to use `_apply_to_individuals`, and otherwise None.

        A user's subclass with its own formula inherits an `_apply_to_individuals` that no longer
        matches it.
        """
        if _is_users_method(self, self._formula_name) or _is_users_method(self, "_apply"):
            return None
        return self._draw_summary

    @property
    def _survival_or_births_factor(self) -> str | None:
        """The address of the factor that the rule gives to `sampler.survivors_or_births`, if any.

        Such a factor could be a chance of survival or a number of births. The model takes it for
        births if its mean is above 1 in any patch or season.
        """
        return None

    @property
    def _factor_is_births(self) -> bool | None:
        """Whether that factor is births, if the user has said so. None leaves it to the model."""
        return None

    def _check_individuals(self) -> None:
        """Refuse, or warn of, parameters that make sense for densities but not for individuals."""

    # In messages.

    @property
    def _title(self) -> str:
        arguments = [
            f'"{population}"' if isinstance(population, str) else repr(population)
            for population in self._populations
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _repr_arguments(self) -> list[str]:
        return [*map(repr, self._populations), *super()._repr_arguments()]


class PatchRule(Rule, RuleKeywords):  # type: ignore[misc]
    """A difference equation that acts within each patch. Subclass it to write a rule of your own.

    The annotated fields of the subclass are its parameters, which you give by keyword. Each numeric
    parameter can be a number, an array with one value for each patch, a function of the step (such
    as a `Seasonal`), or noise (an `EnvironmentalNoise` or a `OneOf`). Use `parameter` to give a
    field a range.

    Define the method `update`. It receives the densities of the named populations, and returns
    their next values in that order, as a tuple if there are several. It must depend only on its
    arguments and the fields. It is called on arrays to run the model, and on symbols to be
    differentiated, compiled and typeset.

    A rule that cannot take arrays is called for one patch at a time. If a rule can be called both
    ways, with different results, put `vectorized = True` or `False` in the body of its class.

    For whole individuals, draw with `es.chance`. For other random numbers, declare
    `update(self, n, *, rng)`, which receives the model's generator.

    Parameters
    ----------
    *populations : str or Lag
        What `update` receives, in the order of its arguments. It returns nothing for a `Lag`.
    name : str, optional
        The first part of its parameters' addresses. The default is the name of the class in lower
        case, with underscores between words. Two rules of one class need different names.

    Examples
    --------
    >>> class Hassell(es.PatchRule):
    ...     growth: float = 5.0
    ...     crowding: float = 0.01
    ...
    ...     def update(self, n):
    ...         return self.growth * n / (1 + self.crowding * n) ** 2
    >>> rule = Hassell("n", growth=8)
    >>> model = es.Ecosystem(populations=[es.Population("n", 100)], rules=[rule])
    >>> model.run(2)["n"].round(1).tolist()
    [100.0, 200.0, 177.8]
    """

    if TYPE_CHECKING:
        update: ClassVar[Callable[..., Any]]


def _is_users_method(rule: Rule, name: str) -> bool:
    """Return whether the rule has a method of this name that ecosim did not define."""
    method = getattr(type(rule), name, None)
    return method is not None and not is_built_in(method)


def _check_against_signature(rule: Rule, signature: inspect.Signature) -> None:
    """Refuse a wrong number of populations, and warn if their names are in another order."""
    keywords = {"rng": None} if rule._takes_rng else {}
    try:
        signature.bind(*rule._populations, **keywords)
    except TypeError:
        raise ConfigurationError(
            f"{rule._title} names {len(rule._populations)} population(s), "
            f"but its {rule._formula_name} takes ({', '.join(signature.parameters)})."
        ) from None
    arguments = [name for name in signature.parameters if name != "rng"]
    if set(arguments) == set(rule._populations) and arguments != list(rule._populations):
        warn(
            f"{rule._title} passes its populations by position, but its {rule._formula_name} takes "
            f"({', '.join(arguments)}). Are they swapped?",
            code="swapped_populations",
        )
