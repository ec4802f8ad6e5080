"""How a rule wants to be called, as trial calls show."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.parts.densities import Watched
from ecosim.parts.landscapes.base import Landscape
from ecosim.parts.results import ShapeError, as_densities
from ecosim.parts.rules.base import Rule
from ecosim.parts.surroundings import Surroundings

_PRIMES = (7, 11, 13, 17, 29, 31, 59, 61)
_LEVELS = (0.5, 0.0, 1e-3, 3.0, 40.0, 1e3, 1e6)


class Habits:
    """Making it tries a user's rule once, so that a wrong number of results is known at once."""

    def __init__(self, rule: Rule, landscape: Landscape, example: Mapping[str, float]) -> None:
        self._rule, self._layout = rule._with(example, checked=False), landscape._layout
        self.draws = rule._draws
        kinds = [type(member) for member in rule._family()]
        self.built_in = all(kind.__module__.startswith("ecosim.") for kind in kinds)
        self.surroundings = Surroundings([] if self.built_in else kinds)
        #: Whether it is given single numbers, because it cannot take arrays.
        self.by_patch = False
        #: Whether calling it changes a variable outside it.
        self.stateful = False
        #: For the compiler, to keep what it finds out.
        self.notes: dict[Any, Any] = {}
        # No side matches the length of a list of populations, so no axis can pass for another.
        sides = [prime for prime in _PRIMES if prime > len(rule.populations)] or [2, 3]
        #: The shape of the patches in a trial.
        self.shape = tuple((sides * 2)[: len(self._layout)])
        self._plane = tuple((sides * 2)[:2])
        if not self.built_in and rule._transfer(landscape) is None:
            self._rehearse()

    @contextlib.contextmanager
    def trying(self) -> Iterator[None]:
        quiet = warnings.catch_warnings(action="ignore")
        with np.errstate(all="ignore"), quiet, self.surroundings.watching():
            yield

    def context(self) -> Any:
        return np.random.default_rng(0) if self.draws else None

    @property
    def looks_across(self) -> bool:
        """Whether it takes a sum, a mean or a neighbor of the densities that it is given."""
        return not {(), self._layout}.isdisjoint(self._on_numbers[1] - {(1,)})

    def _rehearse(self) -> None:
        rule = self._rule
        try:
            self._on_arrays(self.shape)
        except ConfigurationError as error:
            self.by_patch = self._takes_numbers()
            if not (self.by_patch or isinstance(error, ShapeError)):
                raise
        except (TypeError, ValueError, OverflowError):
            self.by_patch = self._takes_numbers()
            if isinstance(refusal := self._on_numbers[0], ConfigurationError):
                raise refusal from None
        except Exception:  # It may fit only the real landscape. A real fault recurs in the run.
            pass
        self.stateful = self.surroundings.changed()
        several = len(rule.populations) > 1 and self.shape != self._plane
        if several and not (self.by_patch or self.stateful or self.surroundings.may_draw):
            # A matrix times a list of stages fits a row of patches, but no plane. Its meaning
            # must not depend on that.
            try:
                self._on_arrays(self._plane)
            except Exception:
                self.by_patch = self._takes_numbers()
        if self.surroundings.unseeded or self.surroundings.draws_globally:
            self.surroundings.unseeded = True
            warnings.warn(
                f"{rule._title} draws random numbers that the model's seed does not control, so "
                f"its runs cannot be repeated. Declare {rule._formula}(self, ..., *, rng), and "
                "draw from rng.",
                stacklevel=1,
            )

    def _on_arrays(self, shape: tuple[int, ...]) -> None:
        densities = [np.full(shape, 0.5) for _ in self._rule.populations]
        with self.trying():
            as_densities(self._rule, self._rule._apply(self.context(), *densities), shape)

    def _takes_numbers(self) -> bool:
        return self._on_numbers[0] is True and not self.looks_across

    @cached_property
    def _on_numbers(self) -> tuple[Any, set[tuple[int, ...]]]:
        """True if it works on single numbers, or else its fault; and the shapes that it sums."""
        rule, count = self._rule, len(self._rule.populations)
        summarized: list[tuple[int, ...]] = []
        outcome: Any = False
        with self.trying():
            for level in _LEVELS:
                # A level for each branch that the rule may take, in either order of populations.
                for scales in dict.fromkeys([tuple(range(count)), tuple(range(count))[::-1]]):
                    given = [Watched.of(level * 1.3**scale, summarized) for scale in scales]
                    try:
                        as_densities(rule, rule._apply(self.context(), *given), ())
                        outcome = True
                    except ConfigurationError as error:
                        if outcome is False and not isinstance(error, ShapeError):
                            outcome = error
                    except Exception:
                        continue
        return outcome, set(summarized)
