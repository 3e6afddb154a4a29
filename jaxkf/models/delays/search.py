"""Learning settings quickly enough to do it afresh for every release."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxkf.learning.optimise import maximise
from jaxkf.learning.parameters import Prior

Settings = dict[str, np.ndarray]


def learn(objective: Callable, priors: dict[str, Prior], data: Any) -> tuple[Settings, str]:
    """The posterior mode, to within a small part of its standard error, and the status."""
    best = jax.device_get(maximise(objective, priors, data, max_steps=200, tolerance=0.02))
    return {name: np.asarray(best.model[name].value) for name in priors}, str(best.status)


def evenly(items: Int[np.ndarray, " item"], count: int) -> Int[np.ndarray, " {count}"]:
    """`count` of the items from first to last, with repeats if there are too few."""
    return items[np.linspace(0, len(items) - 1, count).round().astype(int)]
