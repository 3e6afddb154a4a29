"""Traced programs kept on disk between runs of a command.

JAX's own cache saves compiling, but finds an entry only by tracing again, which then takes most
of a command's time. Here a program is found by its function's name and settings, its arguments'
shapes, and the state of this package's files. That says nothing of a user's own code, so only
the command turns this on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxkf._runtime.arrays import is_traced
from jaxkf._runtime.snapshots import current, needed_by

_folder: Path | None = None


def keep_traces_in(folder: Path) -> None:
    """Keep traces in `folder` from now on."""
    global _folder
    _folder = folder


def call_kept(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` inside `jit`, using its trace from disk if there is one."""
    if _folder is None or jax.device_count() > 1:
        return function(*arguments)
    arrays, static = eqx.partition((function, arguments), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    types = [jax.typeof(leaf) for leaf in leaves]
    try:
        key = pickle.dumps((_installation(), jax.tree.flatten(static), repr(types)))
    except (pickle.PicklingError, AttributeError, TypeError):
        return function(*arguments)  # A closure has no name to be found by.
    path = _folder / hashlib.sha256(key).hexdigest()
    try:
        serialised, skeleton = pickle.loads(path.read_bytes())
        exported = jax.export.deserialize(serialised)
    except Exception:  # Absent or damaged: either way it is made again.

        def flat(*leaves: Any) -> list:
            nonlocal skeleton
            function, arguments = eqx.combine(jax.tree.unflatten(structure, leaves), static)
            result = function(*arguments)
            skeleton = jax.tree.map(lambda _: 0, result)
            return jax.tree.leaves(result)

        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        serialised = jax.export.export(jax.jit(flat))(*shapes).serialize()
        _write(path, pickle.dumps((serialised, skeleton)))
        # Going through the bytes gives JAX's cache the same program as on later runs.
        exported = jax.export.deserialize(serialised)
    return jax.tree.unflatten(jax.tree.structure(skeleton), exported.call(*leaves))


def compiled_call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`jit(function)(*arguments)`, with the function as it is now and any trace from disk."""
    function = current(function, *arguments)
    arguments = needed_by(function, arguments)
    # A trace from disk can be neither batched nor differentiated.
    return (_call if is_traced((function, arguments)) else _call_kept)(function, *arguments)


_call = eqx.filter_jit(lambda function, *arguments: function(*arguments))
_call_kept = eqx.filter_jit(call_kept)


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # Without the entry, the next run is only slower.
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(content)
        os.replace(draft.name, path)


@functools.cache
def _installation() -> str:
    """Everything else that a trace depends on."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [version(name) for name in ("jax", "jaxlib", "equinox", "numpy")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return repr((source.hexdigest(), versions, settings, jax.default_backend()))
