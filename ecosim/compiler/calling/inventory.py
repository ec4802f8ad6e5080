"""A list of all values that users' functions can reach, other than through their arguments.

It follows global variables, closures, defaults, class attributes and whatever these hold, and sets
a watch on each place that can change. Where it meets something that it cannot watch, it says that
it is not complete, and the stepper then relies on tracing the rule again.

Trial calls show what code does. The inventory only says where to look for their effects, and what
no trial can show: that code could draw in a branch that is rarely taken.
"""

from __future__ import annotations

import abc
import builtins
import enum
import functools
import gc
import itertools
import numbers
import random
import sys
from collections import UserDict, UserList, deque
from collections.abc import Collection, Iterable, Mapping, MutableSequence, Sequence
from types import (
    BuiltinFunctionType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Generic, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from ecosim.basics.values import Immutable
from ecosim.compiler.calling import sources, watches
from ecosim.compiler.calling.generator_states import GENERATOR_TYPES, AnyGenerator
from ecosim.compiler.calling.libraries import (
    is_library,
    is_numerical_library,
    is_stateless,
    names_a_statistic,
    package_of,
)
from ecosim.compiler.calling.names import UsedNames, names_in
from ecosim.compiler.calling.watches import MISSING, SCALARS, ValueWatch

# A watch is looked at before every step. Beyond these sizes, tracing the rule again costs less.
_MAX_ITEMS = 10_000
_MAX_ARRAY_BYTES = 2**20
# It looks into this many values in all, which stops it short of all the agents of a model.
_MAX_VALUES = 2000
# How many containers or objects deep it looks from a variable, which bounds the recursion.
_MAX_DEPTH = 12

_CONTAINERS = (dict, list, tuple, set, frozenset, deque, MappingProxyType)
_METHODS = (MethodType, BuiltinFunctionType, MethodWrapperType)
# These only pass a call on to the values that they hold.
_WRAPPERS = (functools.partial, property, staticmethod, classmethod, np.ufunc)
# An object whose library bases are all among these keeps its whole state where it can be watched.
_TRANSPARENT_BASES = (object, SimpleNamespace, abc.ABC, Generic, enum.Enum, *_CONTAINERS)

_SIDE_EFFECTS = frozenset({"print", "breakpoint"})
# Code with one of these names can look up a variable or an attribute by a text.
_COMPUTED_ACCESS = frozenset({"globals", "getattr", "hasattr", "vars", "attrgetter", "__dict__"})

#: By their ids, the arrays that a rule has been seen to change. They get a watch at any size.
written_arrays: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


class _Path(NamedTuple):
    """How a value was reached."""

    #: The number of containers and objects since the last variable.
    depth: int = 0
    #: Whether it lies inside a library's object or function, which may use it as a cache.
    in_library: bool = False
    #: The name of the last attribute on the way, if there was one.
    attribute: str | None = None

    def deeper(self, attribute: str | None = None, *, library: bool = False) -> _Path:
        return _Path(self.depth + 1, self.in_library or library, attribute or self.attribute)


class Inventory:
    """All that the `roots`, which are classes or callables, can reach at this moment."""

    def __init__(self, roots: Sequence[object]) -> None:
        #: The watches on users' own variables, containers and objects.
        self.watches: list[ValueWatch] = []
        #: The watches inside libraries' objects. A call may change these without lasting effect.
        self.library_watches: list[ValueWatch] = []
        #: The arrays that are too large for a watch.
        self.unwatched_arrays: list[np.ndarray] = []
        #: The generators whose states can be watched.
        self.generators: list[AnyGenerator] = []
        #: The iterators, queues and long lists that the code may take values out of.
        self.iterators: list[object] = []
        #: Whether the code reaches anything but functions, classes and stateless libraries.
        self.has_data = False
        #: Whether that may include a model, an agent or another object that cannot be watched.
        self.has_objects = False
        #: Whether a change in anything that the code reads would show in a watch.
        self.is_complete = True
        #: Whether it reaches a generator, an iterator or another source of changing values.
        self.may_draw = False
        #: Whether it names a generator outright, or a function of `np.random` or `random`.
        self.names_generator = False
        #: The names of all variables and attributes that the code uses.
        self.mentioned = {"__call__"}

        # The names of the libraries' modules that it reaches.
        self._libraries: set[str] = set()
        # A rule that is installed as a package is still the user's code.
        modules = [getattr(root, "__module__", None) for root in roots]
        self._user_packages = {package_of(name) for name in modules if not is_stateless(name)}
        self._array_bytes = 0
        # Holding each visited value keeps its id from passing to another.
        self._visited: dict[int, object] = {}
        # Of these, code reads only the attributes that it names, which are known only at the end.
        self._namespaces: list[Mapping[str, object]] = []
        self._sources: list[tuple[object, _Path]] = []

        for root in roots:
            self._visit(root, _Path())
        self._visit_named_attributes()
        for source, path in self._sources:
            if path.attribute is None or path.attribute in self.mentioned:
                self._add_source(source, path)
        #: Whether it names a function that makes a new generator, with a seed or without.
        self.makes_generator = bool(self.mentioned & sources.GENERATOR_MAKERS)
        #: Whether it uses SciPy's filters, or its statistics. Both take a single number too.
        self.uses_filter = self._uses_scipy("ndimage") or self._uses_scipy("signal")
        self.uses_statistic = self._uses_scipy("stats") and names_a_statistic(self.mentioned)
        if self.mentioned & sources.UNWATCHABLE:
            self._mark_may_draw()
        if self.mentioned & _SIDE_EFFECTS:
            self.has_data = True

    def _visit(self, value: object, path: _Path) -> None:
        """Set watches on the value, and on all that it holds."""
        if value is MISSING:  # It may come to hold anything, the model too.
            self.has_data = True
            self.has_objects = True
        elif isinstance(value, SCALARS):
            self.has_data |= not path.in_library
        elif sources.is_source(value):
            self._note_source(value, path)
        elif id(value) in self._visited:
            return
        elif path.depth > _MAX_DEPTH or len(self._visited) > _MAX_VALUES:
            self._mark_opaque()
        else:
            self._visited[id(value)] = value
            self._open(value, path)

    def _visit_all(self, values: Iterable[object], path: _Path) -> None:
        for value in values:
            self._visit(value, path)

    def _open(self, value: object, path: _Path) -> None:
        if isinstance(value, FunctionType):
            self._open_function(value, path)
        elif isinstance(value, type):
            self._open_class(value)
        elif isinstance(value, ModuleType):
            if not self._skips_library(value.__name__):
                self._namespaces.append(vars(value))
        elif isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
            self._open_array(value, path)
        elif isinstance(value, _METHODS):
            self.mentioned.add(getattr(value, "__name__", ""))
            if isinstance(value, MethodType):
                self._visit(value.__func__, path)
            if value.__self__ is not None:
                self._visit(value.__self__, path.deeper())
        elif isinstance(value, _WRAPPERS):
            # A ufunc from `np.frompyfunc` shows its function to the garbage collector alone.
            for held in gc.get_referents(value):
                is_fixed = isinstance(held, SCALARS) or held is getattr(value, "__dict__", None)
                if not is_fixed:
                    # A partial's arguments count as its own, and not as a container's.
                    self._visit(held, path if isinstance(held, tuple | dict) else path.deeper())
        elif isinstance(value, functools.cached_property):
            self._visit(value.func, path)
        elif callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
            self._visit(vars(value)["__wrapped__"], path)
            if not is_library(type(value).__module__):
                self._open_object(value, path)
        elif not isinstance(value, MemberDescriptorType):
            self._open_object(value, path)

    # Code.

    def _open_function(self, function: FunctionType, path: _Path) -> None:
        """Visit the variables that a function reads from outside, and its own attributes."""
        cells = [watches.SlotWatch(cell, "cell_contents") for cell in function.__closure__ or ()]
        # A decorator's wrapper has the `__module__` of what it wraps, but its own globals.
        if self._skips_library(function.__globals__.get("__name__")):
            if not path.in_library:
                self.mentioned.add(function.__name__)
            held = [*(cell.value for cell in cells), *vars(function).values()]
            self._visit_all(_functions_among(held), path.deeper())
            if hasattr(function, "__wrapped__"):
                self._visit(function.__wrapped__, path.deeper())
            return

        names = names_in(function.__code__)
        global_names = names.globals
        self.mentioned |= names.mentioned
        if names.mentioned & _COMPUTED_ACCESS:
            # It may spell out the name that it looks up, but it may also compute it.
            global_names |= names.texts & function.__globals__.keys()
            self.mentioned |= names.texts
            self._mark_incomplete()

        variables = {
            name: watches.VariableWatch(function.__globals__, name)
            for name in global_names
            if name in function.__globals__ or not hasattr(builtins, name)
        }
        self.watches += [*variables.values(), *cells]
        values = {name: variables[name].value for name in sorted(variables)}
        enclosing = zip(function.__code__.co_freevars, cells, strict=True)
        values |= {name: cell.value for name, cell in enclosing}
        # The depth counts from a variable, so it starts anew in each function.
        self._visit_all(values.values(), _Path())
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        self._visit_all((value for value in defaults if not isinstance(value, SCALARS)), _Path())
        self._open_attributes(function, _Path())
        self._visit_imports(names)
        if sources.names_a_draw(names, values):
            self.names_generator = True
            self._mark_may_draw()

    def _visit_imports(self, names: UsedNames) -> None:
        """Visit the modules that a function imports when it is called."""
        for name in sorted(names.imports):
            if name in sys.modules:
                self._visit(sys.modules[name], _Path())
            else:
                self._libraries.add(name)
                self._mark_incomplete()

    def _open_class(self, cls: type) -> None:
        """Visit the methods and attributes that users have defined in a class and its bases."""
        for base in cls.__mro__:
            if self._skips_library(base.__module__):
                continue
            watch = watches.ClassWatch(base)
            self.watches.append(watch)
            for name, member in watch.own_entries().items():
                self._visit(member, _Path().deeper(name))

    def _visit_named_attributes(self) -> None:
        """Visit those attributes of modules and models whose names are mentioned in the code.

        One of them may be a function that mentions more names, so this goes on until none is left.
        """
        done: set[tuple[int, str]] = set()
        while True:
            waiting = [
                (namespace, name)
                for namespace in self._namespaces
                for name in sorted(self.mentioned & namespace.keys())
                if (id(namespace), name) not in done
            ]
            if not waiting:
                return
            for namespace, name in waiting:
                done.add((id(namespace), name))
                if isinstance(namespace, dict):
                    self.watches.append(watches.VariableWatch(namespace, name))
                self._visit(namespace[name], _Path().deeper())

    # Data.

    def _open_object(self, instance: object, path: _Path) -> None:
        """Visit an object's items if it is a container, and its class and attributes."""
        self.has_data = True
        if isinstance(instance, _CONTAINERS):
            self._open_container(instance, path)
            if type(instance) in _CONTAINERS:
                return
        bases = [base for base in type(instance).__mro__ if base not in _TRANSPARENT_BASES]
        libraries = [base.__module__ for base in bases if is_library(base.__module__)]
        is_numerical = any(map(is_numerical_library, libraries))
        if is_numerical or isinstance(instance, Immutable | numbers.Number):
            # Such as a spline or a distribution. Its methods may read any of its attributes.
            path = path._replace(in_library=path.in_library or len(libraries) == len(bases))
        elif libraries and not isinstance(instance, _CONTAINERS):
            self._mark_opaque()
            if not isinstance(instance, UserDict | UserList):
                if isinstance(instance, MutableSequence):
                    self._note_source(instance, path)
                # Such as a model. To look at all that it holds would take long and prove nothing.
                self._namespaces.append(getattr(instance, "__dict__", {}))
                self._namespaces += [vars(cls) for cls in bases if not is_library(cls.__module__)]
                return
        self._visit(type(instance), path)
        self._open_attributes(instance, path)
        for base in bases:
            if "__slots__" in vars(base):
                self._open_slots(instance, base, path)

    def _open_attributes(self, owner: object, path: _Path) -> None:
        if hasattr(owner, "__dict__"):
            watch = watches.MappingWatch(vars(owner))
            self._add_watch(watch, path)
            for name, value in watch.entries.items():
                self._visit(value, path.deeper(name))

    def _open_slots(self, instance: object, base: type, path: _Path) -> None:
        # A library's slots may be caches that fill on first use, as in a `Path`.
        if is_library(base.__module__):
            path = path._replace(in_library=True)
        for name, member in vars(base).items():
            if isinstance(member, MemberDescriptorType):
                watch = watches.SlotWatch(instance, name)
                self._add_watch(watch, path)
                if watch.value is not MISSING:
                    self._visit(watch.value, path.deeper(name))

    def _open_container(self, container: Collection[object], path: _Path) -> None:
        items = container.values() if isinstance(container, Mapping) else container
        if len(container) > _MAX_ITEMS:
            self._add_watch(watches.LengthWatch(container), path)
            self._mark_incomplete()
            self._note_source(container, path)
            items = list(itertools.islice(items, _MAX_ITEMS))
        elif isinstance(container, Mapping):
            self._add_watch(watches.MappingWatch(container), path)
        elif isinstance(container, list | deque | set):
            self._add_watch(watches.CollectionWatch(container), path)
        self._visit_items(items, path)

    def _visit_items(self, items: Collection[object], path: _Path) -> None:
        """Visit what a container holds. Mostly that is numbers, which one quick pass shows."""
        if not all(issubclass(kind, SCALARS) for kind in set(map(type, items))):
            self._visit_all(list(items), path.deeper())

    def _open_array(self, array: np.ndarray | pd.Series | pd.DataFrame, path: _Path) -> None:
        self.has_data = True
        size = array.size * np.dtype(float).itemsize
        if self._array_bytes + size > _MAX_ARRAY_BYTES and id(array) not in written_arrays:
            if isinstance(array, np.ndarray):
                self.unwatched_arrays.append(array)
            self._mark_incomplete()
            return
        self._array_bytes += size
        if not isinstance(array, np.ndarray):
            self._add_watch(watches.TableWatch(array), path)
            self._visit_items(list(array.attrs.values()), path)
            # A cell may hold a list or another object.
            if isinstance(array, pd.DataFrame):
                for column in np.flatnonzero(array.dtypes.to_numpy() == np.dtype(object)):
                    self._visit_items(array.iloc[:, column].to_numpy(), path)
            elif array.dtype == object:
                self._visit_items(array.to_numpy(), path)
            return
        self._add_watch(watches.ArrayWatch(array), path)
        if array.dtype == object:
            self._visit_items(array.ravel(), path)
        # A masked array keeps its mask in an attribute.
        self._open_attributes(array, path.deeper(library=is_library(type(array).__module__)))

    def _add_watch(self, watch: ValueWatch, path: _Path) -> None:
        (self.library_watches if path.in_library else self.watches).append(watch)

    # Generators and iterators.

    def _note_source(self, source: object, path: _Path) -> None:
        if isinstance(source, GENERATOR_TYPES):
            self.has_data = True
            has_state = not isinstance(source, random.SystemRandom)
            if has_state and not any(source is known for known in self.generators):
                self.generators.append(source)
        # A distribution of SciPy's holds a generator, which its `pdf` does not use.
        if not path.in_library:
            self._sources.append((source, path))

    def _add_source(self, source: object, path: _Path) -> None:
        """Record a generator, a random module, or what a call could use up for good."""
        if isinstance(source, ModuleType):
            # A function's own variables are judged by what it does with them. A module that lies
            # in a container or an object may be handed to any function.
            if path.depth > 0 and sources.may_draw_from(source, self.mentioned):
                self.names_generator = True
                self._mark_may_draw()
            return
        if isinstance(source, GENERATOR_TYPES):
            self._mark_may_draw()
            # One that lies deeper in some object may well be unused.
            self.names_generator |= path.depth <= 1
        elif sources.may_use_up(source, self.mentioned):
            self._mark_may_draw()
            self.iterators.append(source)
        else:
            self._mark_incomplete()

    # Conclusions.

    def _mark_may_draw(self) -> None:
        self.has_data = True
        self.may_draw = True

    def _mark_incomplete(self) -> None:
        self.has_data = True
        self.is_complete = False

    def _mark_opaque(self) -> None:
        self._mark_incomplete()
        self.has_objects = True

    def _uses_scipy(self, subpackage: str) -> bool:
        if "scipy" in self._libraries and subpackage in self.mentioned:
            return True
        return any(name.startswith(f"scipy.{subpackage}") for name in self._libraries)

    def _skips_library(self, module: str | None) -> bool:
        """Return whether the module is a library, whose inside is left out of the inventory.

        Unless it is known to be stateless, the inventory is then not complete.
        """
        package = package_of(module)
        if package in sources.UNWATCHABLE:
            self._mark_may_draw()
        if is_stateless(module):
            self._libraries.add(str(module))
            return True
        if not is_library(module) or package in self._user_packages:
            return False
        self._mark_incomplete()
        return True


def _functions_among(held: Iterable[object]) -> list[FunctionType]:
    """Return the functions to which a library's wrapper or dispatcher may pass a call."""
    values: list[object] = []
    for value in held:
        values += value.values() if isinstance(value, MappingProxyType) else [value]
    return [value for value in values if isinstance(value, FunctionType)]
