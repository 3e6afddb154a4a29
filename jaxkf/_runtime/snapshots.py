"""Reusing compiled code for a function only while it still computes the same thing.

`jit` finds a program by its function's identity. So it misses a change in a variable that the
function reads, and compiles an identical lambda anew. Here a caller's function is traced on every
call, which is cheap beside compiling, and the program is found by what the trace does. The arrays
that the function reads become arguments, so other values of them compile nothing.
"""

import dataclasses
import functools
import operator
import types
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxkf._runtime.reach import within_reach

Function = TypeVar("Function", bound=Callable)

_PACKAGE = __name__.partition(".")[0]
_PLAIN = (type(None), bool, int, float, complex, str, np.dtype, np.generic, np.ndarray, jax.Array)
_signatures: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
_recent: deque = deque(maxlen=8)


def compiled(function: Function) -> Function:
    """`equinox.filter_jit`, for a function whose arguments may hold a caller's own code."""
    cached = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if is_settled((arguments, keywords)):
            return cached(*arguments, **keywords)
        arrays, rest = eqx.partition((arguments, keywords), eqx.is_array)

        def of_arrays(arrays: PyTree) -> PyTree:
            arguments, keywords = eqx.combine(arrays, rest)
            return function(*arguments, **keywords)

        return _call(Snapshot.of(of_arrays, arrays), jax.tree.leaves(arrays))

    return cast(Function, call)


def current(function: Callable, *arguments: PyTree) -> Callable:
    """`function` as it is now, safe to give to `jit` with arguments like these."""
    return function if is_settled((function, arguments)) else Snapshot.of(function, *arguments)


def current_or_last(function: Callable, *shapes: PyTree) -> Callable:
    """`current`, for work so quick that tracing would show: it traces only if it has to."""
    reach = within_reach(function)
    if reach is None or is_settled(function) or not is_settled(shapes):
        return current(function, *shapes)
    key = jax.tree.flatten(shapes), jax.config.read("jax_enable_x64")
    for last_key, last_reach, snapshot in _recent:
        same = len(reach) == len(last_reach) and all(map(operator.is_, reach, last_reach))
        if same and key == last_key:
            return snapshot
    snapshot = Snapshot.of(function, *shapes)
    _recent.append((key, within_reach(function) or [], snapshot))
    return snapshot


def needed_by(function: Callable, arguments: PyTree) -> PyTree:
    """The arguments, less what a snapshot has taken in, which would key the compiled code."""
    if not isinstance(function, Snapshot):
        return arguments
    return tuple(filter(eqx.is_array, jax.tree.leaves(arguments)))


def is_settled(thing: object) -> bool:
    """Whether `thing` is only data and this package's own code, which reads nothing that varies."""
    if isinstance(thing, (*_PLAIN, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef, _Program)):
        return True
    if isinstance(thing, tuple | list):
        plain = type(thing) in (tuple, list) or _is_ours(type(thing))
        return plain and all(map(is_settled, thing))
    if type(thing) is dict:
        return all(map(is_settled, thing.values()))
    if isinstance(thing, types.FunctionType):
        # A decorator's closure holds only the function that it wraps.
        thing = getattr(thing, "__wrapped__", thing)
        return _is_ours(thing) and "<" not in thing.__qualname__
    if dataclasses.is_dataclass(thing) and _is_ours(type(thing)):
        return all(is_settled(getattr(thing, field.name)) for field in dataclasses.fields(thing))
    return False


class Snapshot(eqx.Module):
    """What a function computes now, for arguments of one structure and shape.

    It can be called like the function, passed through `jit`, batched and differentiated.
    """

    constants: list
    program: "_Program" = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable, *arguments: PyTree) -> "Snapshot":
        """Trace `function(*arguments)`. An array may be stood in for by a `ShapeDtypeStruct`."""
        arrays, rest = eqx.partition(arguments, _is_shaped)
        static: Any = None

        def flat(arrays: PyTree) -> PyTree:
            nonlocal static
            results, static = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
            return results

        traced, shapes = jax.make_jaxpr(flat, return_shape=True)(arrays)
        program = _Program(traced, jax.tree.structure(shapes), static)
        return cls(list(traced.consts), program)

    @property
    def numbers(self) -> int:
        """How many its arguments and results hold."""
        jaxpr = self.program.jaxpr
        return sum(atom.aval.size for atom in (*jaxpr.invars, *jaxpr.outvars))

    def __call__(self, *arguments: PyTree) -> PyTree:
        program, leaves = self.program, jax.tree.leaves(eqx.filter(arguments, eqx.is_array))
        results = jax.core.eval_jaxpr(program.jaxpr, self.constants, *leaves)
        return eqx.combine(jax.tree.unflatten(program.structure, results), program.static)


class _Program:
    """A trace that equals any other which does the same."""

    def __init__(self, traced: core.ClosedJaxpr, structure: Any, static: PyTree) -> None:
        self.jaxpr, self.structure, self.static = traced.jaxpr, structure, static
        signature, has_rules = _signature(traced.jaxpr)
        # A custom derivative keeps the arrays that it closed over, out of the trace's sight.
        baked = _describe(traced.consts) if has_rules else None
        self.key = signature, baked, structure, _describe(jax.tree.leaves(static))
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __reduce__(self) -> Any:
        raise TypeError("A trace is not kept between runs.")


@eqx.filter_jit
def _call(snapshot: Snapshot, arrays: PyTree) -> PyTree:
    return snapshot(arrays)


def _signature(jaxpr: core.Jaxpr) -> tuple[tuple, bool]:
    """A trace's operations as a key, and whether a custom rule among them closes over arrays."""
    if jaxpr in _signatures:
        return _signatures[jaxpr]
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, _describe(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    lines: list = [len(jaxpr.constvars), *map(name, (*jaxpr.constvars, *jaxpr.invars))]
    has_rules = False
    for step in jaxpr.eqns:
        custom = step.primitive.name.startswith("custom_")
        # A custom rule is a new object in each trace, so it goes by the function that it is for.
        settings = {
            key: value
            for key, value in step.params.items()
            if not (custom and (callable(value) or hasattr(value, "call_wrapped")))
            or hasattr(value, "eqns")
        }
        has_rules |= custom and bool(step.params.get("num_consts"))
        has_rules |= any(_signature(inner)[1] for inner in core.jaxprs_in_params(step.params))
        atoms = tuple(map(name, (*step.invars, *step.outvars)))
        lines.append((step.primitive, atoms, _describe(settings)))
    _signatures[jaxpr] = (*lines, *map(name, jaxpr.outvars)), has_rules
    return _signatures[jaxpr]


def _describe(value: Any) -> Any:
    """Something hashable that is equal only for equal values."""
    if isinstance(value, core.ClosedJaxpr):
        return _signature(value.jaxpr)[0], _describe(value.consts)
    if isinstance(value, core.Jaxpr):
        return _signature(value)[0]
    if isinstance(value, dict):
        return tuple((key, _describe(value[key])) for key in sorted(value))
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _describe(jax.random.key_data(value))
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _is_ours(definition: Any) -> bool:
    return definition.__module__.partition(".")[0] == _PACKAGE


def _is_shaped(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
