"""Everything that a plain function can read, where its code shows that for certain."""

import builtins
import dis
import functools
import types
from typing import Any

import jax

# What these hold does not change from one call to the next.
_STEADY = ("jax", "jaxlib", "jaxkf", "equinox", "optax", "math")
_OPAQUE = {"open", "input", "eval", "exec", "globals", "vars", "__import__"}
_IMMUTABLE = (type(None), bool, int, float, str, types.CodeType, jax.Array)


def within_reach(function: object) -> list | None:
    """The objects in a function's closure, defaults and globals, and so on down.

    While the list holds the very same objects, the function computes the same. It is None if
    anything in reach could change unseen, such as a NumPy array or an instance of a class.
    """
    found, seen, waiting = [], set(), [function]
    while waiting:
        thing = waiting.pop()
        found.append(thing)
        if id(thing) not in seen:
            seen.add(id(thing))
            if (parts := _parts(thing)) is None:
                return None
            waiting += parts
    return found


def _parts(thing: Any) -> list | None:
    if isinstance(thing, _IMMUTABLE):
        return []
    if type(thing) in (tuple, list):
        return [len(thing), *thing]
    if type(thing) is dict:
        return [len(thing), *thing, *thing.values()]
    if isinstance(thing, types.ModuleType):
        return [] if _is_steady(thing.__name__) else None
    if isinstance(thing, type):
        return [] if _is_steady(thing.__module__) else None
    if not isinstance(thing, types.FunctionType):
        return None
    try:
        parts = [thing.__code__, *(cell.cell_contents for cell in thing.__closure__ or ())]
    except ValueError:  # A variable that has no value yet.
        return None
    if _is_steady(thing.__globals__.get("__name__", "")):
        return parts
    names, imports = _names(thing.__code__)
    if names & _OPAQUE or not all(map(_is_steady, imports)):
        return None
    scope = thing.__globals__
    parts += [
        scope.get(name) for name in sorted(names) if name in scope or name not in vars(builtins)
    ]
    return [*parts, thing.__defaults__, thing.__kwdefaults__, vars(thing)]


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> tuple[set[str], set[str]]:
    """The globals that the code loads and the modules that it imports."""
    steps = list(dis.get_instructions(code))
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imports = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names, imports = names | _names(inner)[0], imports | _names(inner)[1]
    return names, imports


def _is_steady(module: str) -> bool:
    return module.partition(".")[0] in _STEADY
