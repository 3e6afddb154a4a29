"""Learning any model's parameters by gradient, for one series or many.

Constraints, priors, the optimiser, EM and standard errors. It imports `filters` and `_runtime`.
"""

from jaxkf._runtime.devices import map_series
from jaxkf.learning.diagnostics import jarque_bera, ljung_box, standardised_residuals
from jaxkf.learning.em import EmOptimum, expectation_maximisation
from jaxkf.learning.inference import (
    Uncertainty,
    information_criteria,
    parameter_names,
    standard_errors,
)
from jaxkf.learning.optimise import Optimum, maximise, maximise_batch
from jaxkf.learning.parameters import Bounded, Fixed, Positive, Prior, Simplex, resolve
from jaxkf.learning.priors import Posterior, WithPrior
from jaxkf.learning.summary import Summary, summarise

__all__ = [
    "Bounded",
    "EmOptimum",
    "Fixed",
    "Optimum",
    "Positive",
    "Posterior",
    "Prior",
    "Simplex",
    "Summary",
    "Uncertainty",
    "WithPrior",
    "expectation_maximisation",
    "information_criteria",
    "jarque_bera",
    "ljung_box",
    "map_series",
    "maximise",
    "maximise_batch",
    "parameter_names",
    "resolve",
    "standard_errors",
    "standardised_residuals",
    "summarise",
]
