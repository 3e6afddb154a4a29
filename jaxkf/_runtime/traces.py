"""Traced programs kept on disk between runs of a command.

JAX's own cache saves compiling, but finds an entry only by tracing again, which then takes most
of a command's time. Here a program is found by its function's name and settings, its arguments'
shapes, and the state of this package's files. That says nothing of a user's own code, so only
the command turns this on.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jaxtyping import PyTree

from jaxkf._runtime.arrays import is_traced
from jaxkf._runtime.cache import Cache
from jaxkf._runtime.outlines import outline, structure_of
from jaxkf._runtime.snapshots import current, needed_by

_cache: Cache | None = None


def keep_traces_in(cache: Cache | None) -> None:
    """Keep traces in `cache` from now on."""
    global _cache
    _cache = cache


def call_kept(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` inside `jit`, using its trace from disk if there is one."""
    if _cache is None or jax.local_device_count() > 1:
        return function(*arguments)
    arrays, static = eqx.partition((function, arguments), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    types = [jax.typeof(leaf) for leaf in leaves]
    if (key := _key(jax.tree.flatten(static), repr(types))) is None:
        return function(*arguments)
    entry = _cache.traced / key
    if kept := _cache.read(entry):
        with contextlib.suppress(Exception):  # Whatever is wrong with it, it is made again.
            return _run(kept, leaves)
    results: Any = None

    def flat(*leaves: Any) -> list:
        nonlocal results
        function, arguments = eqx.combine(jax.tree.unflatten(structure, leaves), static)
        arrays, results = jax.tree.flatten(function(*arguments))
        return arrays

    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    exported = jax.export.export(jax.jit(flat))(*shapes)
    if (described := outline(results)) is None:
        return jax.tree.unflatten(results, exported.call(*leaves))
    kept = described + b"\n" + exported.serialize()
    _cache.write(entry, kept)
    # Going through the bytes gives JAX's cache the same program as on later runs.
    return _run(kept, leaves)


def compiled_call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`jit(function)(*arguments)`, with the function as it is now and any trace from disk."""
    function = current(function, *arguments)
    arguments = needed_by(function, arguments)
    # A trace from disk can be neither batched nor differentiated.
    return (_call if is_traced((function, arguments)) else _call_kept)(function, *arguments)


_call = eqx.filter_jit(lambda function, *arguments: function(*arguments))
_call_kept = eqx.filter_jit(call_kept)


def _run(kept: bytes, leaves: list) -> PyTree:
    described, _, serialised = kept.partition(b"\n")
    structure = structure_of(described)
    return jax.tree.unflatten(
        structure, jax.export.deserialize(bytearray(serialised)).call(*leaves)
    )


def _key(*parts: object) -> str | None:
    """A digest of a program's parts and all else that its trace depends on, if they have names."""
    written = io.BytesIO()
    # Pickling serves only to spell the parts out. Nothing is ever unpickled.
    pickler = pickle.Pickler(written)
    pickler.fast = True  # Equal parts are then spelt alike, whether or not they are one object.
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    backend = jax.default_backend(), jax.config.read("jax_enable_x64")
    try:
        pickler.dump((installation(), settings, backend, parts))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None  # A closure has no name to be found by.
    return hashlib.sha256(written.getvalue()).hexdigest()


@functools.cache
def installation() -> str:
    """A digest of this package's code and tables, and the versions of what it computes with."""
    digest = hashlib.sha256()
    for folder, folders, names in os.walk(Path(__file__).parents[1]):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith((".py", ".csv", ".json")):
                with open(os.path.join(folder, name), "rb", buffering=0) as file:
                    digest.update(file.read())
    for library in (jax, jaxlib.version, eqx, np):
        digest.update(library.__version__.encode())
    return digest.hexdigest()
