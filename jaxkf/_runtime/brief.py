"""Programs that run for so short a time that optimising them takes longer than it saves."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxkf._runtime.traces import compiled_call

# A few passes over arrays of this many numbers take milliseconds, even unoptimised.
_SMALL = 2**16


def brief_call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`compiled_call`, for one of this package's functions that a forecast runs a few times."""
    small = max(map(np.size, jax.tree.leaves(arguments))) <= _SMALL
    return compiled_call(function, *arguments, effort="brief" if small else "usual")
