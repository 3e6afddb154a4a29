"""Running one function over many series, in chunks, on every core and device."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree


def padded_length(length: int) -> int:
    """The next of a few standard lengths, so that a longer series seldom recompiles."""
    step = max(64, 1 << max(length.bit_length() - 3, 0))
    return max(-(-length // step), 1) * step


def map_series(function: Callable[..., PyTree], *batched: PyTree, chunk: int = 32) -> PyTree:
    """`jit(vmap(function))` over the leading axis of `batched`, as NumPy arrays."""
    count = jax.tree.leaves(eqx.filter(batched, eqx.is_array))[0].shape[0]
    rows = [np.minimum(np.arange(at, at + chunk), count - 1) for at in range(0, count, chunk)]
    parts = run_parallel(lambda part: _vectorised(function, take(batched, part)), rows)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def take(tree: PyTree, rows: np.ndarray) -> PyTree:
    """The given rows of every array in `tree`."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows] if eqx.is_array(leaf) else leaf, tree)


@eqx.filter_jit
def _vectorised(function: Callable[..., PyTree], arguments: tuple) -> PyTree:
    return eqx.filter_vmap(function)(*arguments)


def run_parallel(work: Callable[[Any], PyTree], jobs: Sequence[Any]) -> Iterator[PyTree]:
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(job: Any) -> PyTree:
        with jax.enable_x64(x64):
            return jax.device_get(work(job))

    yield run(jobs[0])
    yield from _pool().map(run, jobs[1:])


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count())
