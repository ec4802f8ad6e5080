"""The names that a function uses. Nothing else in ecosim looks inside a function's code.

Two promises need these names, because no call of a rule can show what it would do later:

- A rule follows changes to a global variable, and yet a rule that reads none runs for thousands
  of steps in machine code, without being traced again in between.
- A rule that draws from `np.random` in a branch that is rarely taken is still known to be random.

`inspect.getclosurevars` answers the same question, but it leaves out nested functions and
comprehensions, and in Python 3.11 it takes `self.rate` for a use of a global variable `rate`. So
this module takes the names from the function's instructions. It only lists them, and draws no
conclusion about what the code computes.
"""

from __future__ import annotations

import dis
import functools
import itertools
from dataclasses import dataclass
from types import CodeType

# Far more functions than the rules of a session call, yet a bound on the memory that they hold.
_CACHED_FUNCTIONS = 1024

_LOADS_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME")
_LOADS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


@dataclass(frozen=True)
class UsedNames:
    """The names in a function and in all functions, classes and comprehensions within it."""

    #: The global variables and built-in functions that it reads.
    globals: frozenset[str]
    #: The modules that it imports when it is called.
    imports: frozenset[str]
    #: Both of those, and the names of all attributes that it uses. If it gives an argument by the
    #: keyword `axis`, that name is among them too.
    mentioned: frozenset[str]
    #: Each attribute or imported name with the name before it, such as ("np", "random").
    dotted: frozenset[tuple[str, str]]
    #: Its constant texts, any of which may be a name, as in `globals()["K"]`.
    texts: frozenset[str]


@functools.lru_cache(_CACHED_FUNCTIONS)
def names_in(code: CodeType) -> UsedNames:
    """Return the names that a function uses, given its `__code__`."""
    global_names = set()
    imports = set()
    mentioned = set(code.co_names)
    dotted = set()
    texts = {constant for constant in code.co_consts if isinstance(constant, str)}
    # Python keeps the keywords of each call as a constant tuple.
    if any(isinstance(constant, tuple) and "axis" in constant for constant in code.co_consts):
        mentioned.add("axis")
    # EXTENDED_ARG is only a prefix of the instruction after it.
    instructions = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    imported_module = ""
    for previous, instruction in itertools.pairwise(instructions):
        if instruction.opname in _LOADS_GLOBAL:
            global_names.add(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            imported_module = instruction.argval
            imports.add(imported_module)
        elif instruction.opname == "IMPORT_FROM":
            dotted.add((imported_module, instruction.argval))
        elif instruction.opname in _LOADS_ATTRIBUTE:
            dotted.add((_name_loaded_by(previous), instruction.argval))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            nested = names_in(constant)
            global_names |= nested.globals
            imports |= nested.imports
            mentioned |= nested.mentioned
            dotted |= nested.dotted
            texts |= nested.texts
    return UsedNames(
        globals=frozenset(global_names),
        imports=frozenset(imports),
        mentioned=frozenset(mentioned),
        dotted=frozenset(dotted),
        texts=frozenset(texts),
    )


def _name_loaded_by(instruction: dis.Instruction) -> str:
    """Return the name of what an instruction leaves on the stack, or "" if that has none."""
    name = instruction.argval
    if isinstance(name, tuple) and name:  # From Python 3.13 on, one may load two local variables.
        name = name[-1]
    return name if isinstance(name, str) else ""
