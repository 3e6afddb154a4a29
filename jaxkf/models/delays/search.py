"""Learning settings quickly enough to do it afresh for every release."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int
from scipy.optimize import minimize

from jaxkf._runtime.traces import compiled_call
from jaxkf.learning.layout import Layout
from jaxkf.learning.parameters import Prior
from jaxkf.learning.priors import medians

Settings = dict[str, np.ndarray]

# Locations that are filtered together. Their number is padded to a multiple of this.
CHUNK = 4
# In nats for each standard deviation of a prior, so under 0.005 nats are left to gain along it.
_FLAT = 0.1
_MOST_STEPS = 1000
_FEW_SETTINGS = 6  # Up to this many, forward mode runs about as fast, and compiles much faster.


def learn(objective: Callable, priors: dict[str, Prior], data: Any) -> tuple[Settings, str]:
    """The posterior mode, to within a small part of its standard error, and the status.

    The priors give every setting its unit, so a flat gradient is check enough. The search then
    runs on the host, since compiling `maximise` for each stage would cost more than all its steps.
    The BFGS of `auto` takes more steps here, and ends on other modes that nowcast no better.
    """
    layout, start = Layout.of(priors)
    loss, data = layout.loss(objective, data)
    loss, data = jax.tree.map(_on_device, (loss, data))

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(compiled_call(_with_gradient, loss, point, data))

    limits = {"gtol": _FLAT, "ftol": 0, "maxcor": 30, "maxfun": _MOST_STEPS}
    best = minimize(evaluate, start, jac=True, method="L-BFGS-B", options=limits)
    if not np.isfinite([best.fun, *best.jac]).all():
        return medians(priors), "not finite"
    status = (
        "ok" if abs(best.jac).max() <= _FLAT else "step limit" if best.status == 1 else "stalled"
    )
    model = layout.model(best.x)
    return {name: np.asarray(model[name].value) for name in priors}, status


def _with_gradient(loss: Callable, point: Array, data: Any) -> tuple[Array, Array]:
    if point.size <= _FEW_SETTINGS:
        gradient, value = jax.jacfwd(lambda point: (loss(point, data),) * 2, has_aux=True)(point)
        return value, gradient
    return jax.value_and_grad(loss)(point, data)


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


def evenly(items: Int[np.ndarray, " item"], count: int) -> Int[np.ndarray, " {count}"]:
    """`count` of the items from first to last, with repeats if there are too few."""
    return items[np.linspace(0, len(items) - 1, count).round().astype(int)]
