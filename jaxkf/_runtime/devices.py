"""Running one function over many series, in chunks, on every core and device.

One device runs its chunks from a thread for each core, because a compiled scan uses one core.
Several devices each take a chunk of a sharded array, and several processes a share of the rows.
"""

import functools
import os
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxkf._runtime import cluster
from jaxkf._runtime.arrays import as_arrays, explaining_frames, one_row
from jaxkf._runtime.snapshots import current_or_last, needed_by
from jaxkf._runtime.traces import call_kept
from jaxkf.errors import InputError
from jaxkf.progress import progress

# Enough lanes to fill vector registers while a step stays in cache, or to occupy an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 16, 4096


def padded_length(length: int) -> int:
    """The next of a few standard lengths, so that a longer series seldom recompiles."""
    step = max(64, 1 << max(length.bit_length() - 4, 0))
    return max(-(-length // step), 1) * step


def chunk_size(count: int) -> int:
    """How many of `count` series to run together on the default back end."""
    # Wider chunks have less overhead, but leave cores idle unless there are many of them.
    on_cpu = _CPU_CHUNK * (2 if count >= 16 * _CPU_CHUNK else 1)
    most = on_cpu if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    return min(most, 1 << (count - 1).bit_length())


def map_series(
    function: Callable[..., PyTree], *batched: PyTree, chunk: int | None = None
) -> PyTree:
    """`jit(vmap(function))` over the leading axis of `batched`, in bounded memory on all cores.

    Args:
        function: Of one series. Arrays that it closes over, or holds as an Equinox module, are
            shared by all series. It is compiled again only if what it computes has changed.
        batched: Trees whose arrays all have one row for each series. A pandas object counts as
            its array of values.
        chunk: How many series run together. By default it suits the back end.

    Returns:
        The function's results as NumPy arrays, with one row for each series.

    Raises:
        InputError: If the arrays differ in their number of rows, or have none.
    """
    arrays = as_arrays(batched)
    _count_rows(arrays)
    with explaining_frames(batched):
        function = current_or_last(function, *one_row(arrays))
    return map_chunks(_Vectorised(function), needed_by(function, arrays), chunk)


def map_chunks(function: Callable[..., PyTree], batched: tuple, chunk: int | None = None) -> PyTree:
    """Apply a function of a chunk of rows to all the rows of `batched`.

    The function is compiled once for good, so a caller's own must come through `current`.
    """
    rows, other = eqx.partition(batched, eqx.is_array)
    rows = jax.tree.map(np.asarray, rows)
    count = _count_rows(rows)
    if cluster.processes() > 1:
        chunk = chunk or chunk_size(count)
        return cluster.divided(lambda own: map_chunks(function, take(batched, own), chunk), count)
    shared, static = eqx.partition(function, eqx.is_array)
    leaves, structure = jax.tree.flatten((static, other))
    program = _program(tuple(leaves), structure, jax.config.read("jax_enable_x64"))
    width = (chunk or chunk_size(count)) * jax.local_device_count()
    # The last chunk repeats its last row, so that every chunk has the same shape.
    groups = [np.minimum(np.arange(at, at + width), count - 1) for at in range(0, count, width)]
    run = _run_threaded if jax.local_device_count() == 1 else _run_sharded
    shapes = program.eval_shape(shared, take(rows, groups[0]))
    output = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), shapes)

    def keep(group: np.ndarray, part: PyTree) -> None:
        for whole, piece in zip(jax.tree.leaves(output), jax.tree.leaves(part), strict=True):
            whole[group[0] : group[-1] + 1] = np.asarray(piece)[: group[-1] + 1 - group[0]]

    with (
        progress("Filtering", len(groups)) as advance,
        closing(run(program, shared, rows, groups, keep)) as finished,
    ):
        for _ in finished:
            advance(1)
    return output


def _count_rows(tree: PyTree) -> int:
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_array))}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise InputError(
            f"Every array needs the same number of rows, one for each series; got {sorted(counts)}."
        )
    return counts.pop()[0]


def take(tree: PyTree, rows: np.ndarray) -> PyTree:
    """The given rows of every array in `tree`."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows] if eqx.is_array(leaf) else leaf, tree)


class _Vectorised(eqx.Module):
    function: Callable[..., PyTree]

    def __call__(self, *rows: PyTree) -> PyTree:
        return eqx.filter_vmap(lambda *row: self.function(*row))(*rows)


@functools.lru_cache(maxsize=128)
def _program(leaves: tuple, structure: Any, x64: bool) -> Any:
    """The jitted function of (shared arrays, rows). `x64` only keys the cache."""
    static, other = jax.tree.unflatten(structure, leaves)

    def chunk(shared: PyTree, rows: PyTree) -> PyTree:
        return call_kept(eqx.combine(shared, static), *eqx.combine(rows, other))

    if jax.local_device_count() == 1:
        return jax.jit(chunk)
    split = PartitionSpec("series")
    sharded = jax.shard_map(
        chunk, mesh=_mesh(), in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    # Every process needs every result, so that all of them take the same next step.
    return jax.jit(sharded, out_shardings=NamedSharding(_mesh(), PartitionSpec()))


def _run_threaded(
    program: Any, shared: PyTree, rows: PyTree, groups: list, keep: Callable
) -> Generator:
    compiled = program.lower(shared, take(rows, groups[0])).compile()
    x64 = jax.config.read("jax_enable_x64")

    def run(group: np.ndarray) -> None:
        with jax.enable_x64(x64):  # The setting is per thread.
            keep(group, compiled(shared, take(rows, group)))

    yield from _pool().map(run, groups)


def _run_sharded(
    program: Any, shared: PyTree, rows: PyTree, groups: list, keep: Callable
) -> Generator:
    sharding = NamedSharding(_mesh(), PartitionSpec("series"))

    def spread(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    for group in groups:
        result = program(shared, jax.tree.map(spread, take(rows, group)))
        yield keep(group, jax.tree.map(lambda leaf: leaf.addressable_data(0), result))


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("series",))


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    # An accelerator needs only enough threads to overlap transfers with its work.
    return ThreadPoolExecutor(usable_cores() if jax.default_backend() == "cpu" else 2)
