"""Running a filter with small arrays and data-dependent loops over many series.

Under `vmap`, every series waits for the one that loops longest and pays for branches that it
does not take. On a CPU it is several times faster to run the series one after another, with
the whole filter compiled to one kernel so that its many tiny operations cost no dispatch.
"""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from jaxkf._runtime.devices import map_chunks, map_series

_CHUNK = 4


def map_one_kernel(function: Callable[..., PyTree], *batched: PyTree) -> PyTree:
    """The same as `map_series`, for arguments that hold nothing but arrays."""
    if jax.default_backend() != "cpu":
        return map_series(function, *batched)
    try:
        return map_chunks(_InTurn(function, fused=True), batched, _CHUNK)
    except jax.errors.JaxRuntimeError:
        # XLA refuses to put some operations, such as matrix products, inside a kernel.
        return map_chunks(_InTurn(function, fused=False), batched, _CHUNK)


class _InTurn(eqx.Module):
    function: Callable[..., PyTree]
    fused: bool = eqx.field(static=True)

    def __call__(self, *rows: PyTree) -> PyTree:
        def one(row: tuple) -> PyTree:
            result = jax.jit(lambda *arrays: self.function(*arrays))(*row)
            if not self.fused:
                return result
            # XLA marks the smallest loops like this by itself. Tagging any result tags the call.
            first, *others = jax.tree.leaves(result)
            first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
            return jax.tree.unflatten(jax.tree.structure(result), [first, *others])

        return jax.lax.map(one, rows)
