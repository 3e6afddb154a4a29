"""Matrices whose values stay known under `jit`, so that the tuned kernels can skip their zeros."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf._runtime.arrays import as_constant, is_traced


def matrix(entries: list, dtype: np.dtype) -> Float[Array, "..."]:
    """An array of these entries, which is a constant if they are."""
    if is_traced(entries):
        return jnp.array(entries, dtype)
    return as_constant(np.array(entries, dtype))


def constant(build: Callable, dtype: np.dtype, *arrays: Any) -> Float[Array, "..."]:
    """`build(NumPy or JAX's NumPy, *arrays)`, which is a constant if the arrays are."""
    if is_traced(arrays):
        return build(jnp, *arrays).astype(dtype)
    return as_constant(build(np, *map(np.asarray, arrays)).astype(dtype))
