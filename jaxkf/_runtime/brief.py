"""Programs that run for so short a time that optimising them takes longer than it saves."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxkf._runtime.arrays import is_traced
from jaxkf._runtime.traces import call_kept, compiled_call

# A few passes over arrays of this many numbers take milliseconds, even unoptimised.
_SMALL = 2**16

_OPTIONS: Any = {"compiler_options": {"xla_backend_optimization_level": 0}}
_unoptimised: Callable[..., PyTree] = eqx.filter_jit(call_kept, **_OPTIONS)


def brief_call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`compiled_call`, for one of this package's functions that a forecast runs a few times."""
    small = max(map(np.size, jax.tree.leaves(arguments))) <= _SMALL
    unoptimised = small and jax.default_backend() == "cpu" and not is_traced(arguments)
    return (_unoptimised if unoptimised else compiled_call)(function, *arguments)
