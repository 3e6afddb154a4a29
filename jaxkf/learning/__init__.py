"""Learning any model's parameters by gradient, for one series or many."""

from jaxkf.learning.devices import map_series
from jaxkf.learning.optimise import Optimum, maximise, maximise_batch
from jaxkf.learning.parameters import Bounded, Fixed, Positive, Simplex, resolve

__all__ = [
    "Bounded",
    "Fixed",
    "Optimum",
    "Positive",
    "Simplex",
    "map_series",
    "maximise",
    "maximise_batch",
    "resolve",
]
