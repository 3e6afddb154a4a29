"""The printed summary of any fitted model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxkf._runtime.arrays import as_arrays
from jaxkf._runtime.traces import compiled_call
from jaxkf.errors import InputError
from jaxkf.learning.diagnostics import Check, jarque_bera, ljung_box
from jaxkf.learning.inference import (
    Uncertainty,
    count_parameters,
    information_criteria,
    parameter_names,
    standard_errors,
)
from jaxkf.learning.parameters import resolve
from jaxkf.learning.priors import WithPrior


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's estimates and checks. It prints as a table.

    Attributes:
        names: Of the entries of `uncertainty`.
        uncertainty: Estimates, standard errors, and the reason for any that is absent.
        log_likelihood: Without any prior.
        observations: How many values were fitted.
        aic: Akaike's information criterion.
        bic: The Bayesian information criterion.
        autocorrelation: The Ljung-Box test of each observed component, if residuals were given.
        normality: The Jarque-Bera test, likewise.
    """

    names: list[str]
    uncertainty: Uncertainty
    log_likelihood: float
    observations: int
    aic: float
    bic: float
    autocorrelation: Check | None
    normality: Check | None

    def __repr__(self) -> str:
        width = max(map(len, [*self.names, "parameter"]))
        lines = [
            f"log-likelihood {self.log_likelihood:.3f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"
            f"   observations {self.observations}",
            "",
            f"{'parameter':<{width}}  {'estimate':>12}  {'std. error':>12}",
        ]
        table = self.uncertainty
        for row in zip(self.names, table.estimates, table.errors, table.notes, strict=True):
            name, estimate, error, note = row
            lines.append(f"{name:<{width}}  {estimate:>12.5g}  {note or f'{error:.4g}':>12}")
        if self.autocorrelation is not None and self.normality is not None:
            lines += [
                "",
                f"autocorrelation (Ljung-Box)  {_verdicts(self.autocorrelation)}",
                f"normality (Jarque-Bera)      {_verdicts(self.normality)}",
            ]
        return "\n".join(lines)


def summarise(
    objective: Callable[[Any, Any], Array],
    model: PyTree,
    data: PyTree,
    residuals: ArrayLike | None = None,
    *,
    observations: int | None = None,
) -> Summary:
    """Summarise one fitted model: estimates, standard errors, AIC, BIC and residual checks.

    Args:
        objective: What was maximised.
        model: The maximum, with its constrained parameters kept.
        data: As given to `objective`.
        residuals: From `standardised_residuals`, shaped (time,) or (time, observed), to check them.
        observations: The sample size for BIC. By default, the values of `data` that are not
            NaN, or of `residuals` if `data` is more than one array.

    Returns:
        A record that prints as a table.

    Raises:
        InputError: If the model has nothing to learn, or the sample size cannot be counted.
    """
    if observations is None:
        counted = data if hasattr(data, "shape") else residuals
        if counted is None:
            raise InputError("The data are not one array, so pass observations= their number.")
        observations = int(np.isfinite(np.asarray(as_arrays(counted), float)).sum())
    uncertainty = jax.device_get(standard_errors(objective, model, data))
    likelihood = compiled_call(_likelihood, objective, *as_arrays((model, data)))
    aic, bic = information_criteria(likelihood, count_parameters(model), observations)
    series = None if residuals is None else np.asarray(residuals).T
    return Summary(
        parameter_names(model),
        uncertainty,
        float(likelihood),
        observations,
        float(aic),
        float(bic),
        None if series is None else ljung_box(series),
        None if series is None else jarque_bera(series),
    )


def _likelihood(objective: Callable, model: PyTree, data: PyTree) -> Array:
    while isinstance(objective, WithPrior):
        objective = objective.objective
    return objective(resolve(model), data)


def _verdicts(check: Check) -> str:
    return ", ".join(
        "too few distinct residuals" if np.isnan(p_value) else f"p = {p_value:.3f}"
        for p_value in np.ravel(check.p_value)
    )
