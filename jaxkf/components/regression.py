"""Regression on covariates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxkf.components.base import Block, Component, Setting, as_float
from jaxkf.errors import InputError
from jaxkf.learning.parameters import Fixed, resolve


def _as_columns(covariates: Any) -> Fixed:
    """Covariates are data: left as a plain array, the optimiser would learn them."""
    values = resolve(covariates) if isinstance(covariates, Fixed) else covariates
    if not isinstance(values, jax.core.Tracer):
        values = np.asarray(values, float)
        if not np.isfinite(values).all():
            raise InputError(
                "A covariate is missing or infinite. Fill it in, or set it to 0 and make that "
                "step's observation NaN."
            )
    if values.ndim not in (1, 2):
        raise InputError(f"Covariates need shape (time,) or (time, covariate), not {values.shape}.")
    return Fixed(values.reshape(len(values), -1))


class Regression(Component):
    """Known covariates times coefficients. The coefficients are states, so filters estimate them.

    Attributes:
        covariates: Shaped (time,) or (time, covariate). To forecast, include the future's rows
            and pad the observations with NaN.
        variance: Of each coefficient's random walk: one number, or one for each covariate. At 0
            the coefficients are constant.

    Raises:
        InputError: If a covariate is missing or infinite, or the covariates have over two axes.
    """

    covariates: Any = eqx.field(converter=_as_columns)
    variance: Setting = 0.0

    def block(self) -> Block:
        variance, count = as_float(self.variance), self.covariates.shape[1]
        if variance.shape not in ((), (count,)):
            raise InputError(f"Give Regression one variance, or {count}: one a covariate.")
        noise = jnp.diag(jnp.broadcast_to(variance, (count,)))
        return Block(jnp.eye(count, dtype=noise.dtype), noise, jnp.asarray(self.covariates))
