"""Harmonic seasonality."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxkf.components.base import Block, Component, Setting, as_float
from jaxkf.errors import InputError


class Seasonal(Component):
    """A repeating pattern whose shape drifts. Each harmonic is a rotating pair of states.

    Attributes:
        period: In steps. It need not be whole.
        variance: Of each state's shocks: one number, or one for each harmonic.
        harmonics: How many: the k-th has the period divided by k.
    """

    period: float = eqx.field(static=True)
    variance: Setting
    harmonics: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        if not 1 <= self.harmonics <= self.period / 2:
            raise InputError(
                f"A period of {self.period} steps has no {self.harmonics} harmonics. "
                "Use at least 1 and at most half the period."
            )

    def block(self) -> Block:
        variance = as_float(self.variance)
        if variance.shape not in ((), (self.harmonics,)):
            raise InputError(f"Give Seasonal one variance, or {self.harmonics}: one a harmonic.")
        angles = 2 * np.pi * np.arange(1, self.harmonics + 1) / self.period
        rotations = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        return Block(
            jnp.asarray(scipy.linalg.block_diag(*rotations), variance.dtype),
            jnp.diag(jnp.broadcast_to(variance[..., None], (self.harmonics, 2)).ravel()),
            jnp.asarray([1, 0] * self.harmonics, variance.dtype),
        )
