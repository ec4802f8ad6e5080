"""Sources that give code another value at each call: generators, iterators and the like.

Trial calls show most uses of them. The names here serve where a trial cannot: for a draw in a
branch that is rarely taken, and for a source that a trial would use up. A name that misleads makes
ecosim more careful than it need be, and never less.
"""

from __future__ import annotations

import io
import queue
import random
from collections.abc import Iterator, Mapping, Set

import numpy as np

from ecosim.compiler.calling.generator_states import GENERATOR_TYPES
from ecosim.compiler.calling.names import UsedNames

#: The functions and classes that make a new generator, with a seed or without.
GENERATOR_MAKERS = frozenset(
    {"default_rng", "RandomState", "Random", "SystemRandom"}
    | {"MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"}
)
#: Through these, code gets other values at each call from a source that has no state to watch.
UNWATCHABLE = GENERATOR_MAKERS | {
    *("rvs", "urandom", "secrets", "uuid"),
    *("eval", "exec", "environ", "getenv", "open"),
}

# The names in `np.random` and `random` that set a generator up, and draw nothing.
_SETUP = GENERATOR_MAKERS | {"seed", "Generator", "BitGenerator", "SeedSequence"}
_TAKES_ITEMS = frozenset({"pop", "popleft", "popitem"})
_READS_FILE = frozenset({"next", "__next__", "read", "readline"})


def is_random_module(value: object) -> bool:
    return value is np.random or value is random


def is_source(value: object) -> bool:
    """Return whether this is a generator, a module that acts as one, an iterator or a queue."""
    kinds = (*GENERATOR_TYPES, Iterator, queue.Queue, queue.SimpleQueue)
    return is_random_module(value) or isinstance(value, kinds)


def may_use_up(source: object, mentioned: Set[str]) -> bool:
    """Return whether code with these names may take values from an iterator or a container."""
    if isinstance(source, io.IOBase):  # Every file is an iterator, but a log is only written.
        if source.closed:
            return False
        return not source.writable() or (source.readable() and bool(mentioned & _READS_FILE))
    return is_source(source) or bool(mentioned & _TAKES_ITEMS)


def may_draw_from(module: object, mentioned: Set[str]) -> bool:
    """Return whether any of these names is a function of a random module that draws."""
    return any(name in vars(module)["__all__"] for name in mentioned - _SETUP)


def names_a_draw(names: UsedNames, variables: Mapping[str, object]) -> bool:
    """Return whether a function has a draw from a random module in it, as `np.random.normal`.

    That leaves out `rng.random` and `default_rng(5).uniform`. A local import or a module's
    attribute cannot be looked up, but has one of the usual names.
    """
    aliases = {name for name, value in variables.items() if is_random_module(value)}
    aliases |= names.imports & {"random", "numpy.random"}
    for owner, attribute in names.dotted:
        if attribute == "random" and (owner in ("np", "numpy") or variables.get(owner) is np):
            aliases.add("random")
    if not aliases:
        return False
    used = {attribute for owner, attribute in names.dotted if owner in aliases}
    if not used:  # The module is passed on, or has another name.
        return not names.mentioned & _SETUP
    return not used <= _SETUP
