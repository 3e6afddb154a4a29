import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._runtime.brief import brief_call


def test_small_large_and_traced_arrays_give_the_functions_result():
    for size in (3, 2**16 + 1):
        values = np.linspace(0, 1, size)
        np.testing.assert_allclose(brief_call(jnp.sin, values), np.sin(values), atol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda x: brief_call(jnp.sin, x))(0.5), np.cos(0.5), 1e-6)
