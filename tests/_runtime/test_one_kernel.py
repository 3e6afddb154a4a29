import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxkf._runtime.one_kernel import _InTurn, map_one_kernel


def halvings(value):
    count, left = jax.lax.while_loop(lambda c: c[1] > 1, lambda c: (c[0] + 1, c[1] / 2), (0, value))
    return {"count": count, "left": left}


def with_library_calls(matrix):
    return jnp.linalg.inv(matrix @ matrix.T + jnp.eye(5))


def test_each_row_loops_for_as_long_as_it_needs():
    values = np.array([0.5, 3, 1000, 8, 17.0])
    found = map_one_kernel(halvings, values)
    np.testing.assert_array_equal(found["count"], [0, 2, 10, 3, 5])
    np.testing.assert_array_equal(found["left"], values / 2.0 ** found["count"])


def test_operations_that_cannot_join_a_kernel_still_run():
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5))
    expected = np.linalg.inv(matrices @ matrices.mT + np.eye(5))
    np.testing.assert_allclose(map_one_kernel(with_library_calls, matrices), expected, rtol=1e-9)


def test_the_compiler_keeps_the_call_whole():
    # If a new XLA ignores the tag, results stay right but the compartment models slow down.
    def program(fused):
        run = _InTurn(lambda row: jnp.sin(row) * 2, fused)
        return jax.jit(lambda rows: run(rows)).lower(np.ones((4, 1000))).compile().as_text()

    tagged = re.compile(r' call\(.*inlineable="false"')
    assert tagged.search(program(True)) and not tagged.search(program(False))
