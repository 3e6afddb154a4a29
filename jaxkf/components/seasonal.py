"""Harmonic seasonality."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxkf.components.base import Block, Component, Setting, as_float
from jaxkf.errors import InputError
from jaxkf.filters.core.constants import matrix


class Seasonal(Component):
    """A repeating pattern whose shape drifts. Each harmonic is a rotating pair of states.

    The k-th pair turns by 2 pi k / period a step, and its first state is observed. A harmonic of
    exactly two steps has one state, so all the harmonics of a whole period have period - 1.

    Attributes:
        period: In steps. It need not be whole.
        variance: Of each state's shocks: one number, or one for each harmonic.
        harmonics: How many, up to half the period: the k-th has the period divided by k.

    Raises:
        InputError: If the period has no such number of harmonics.

    References:
        Durbin and Koopman (2012), Time Series Analysis by State Space Methods, section 3.2.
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
        turn = np.kron(np.diag(np.cos(angles)), np.eye(2))
        turn += np.kron(np.diag(np.sin(angles)), [[0, 1], [-1, 0]])
        size = self._kept_states().sum()
        return Block(
            matrix(turn[:size, :size].tolist(), variance.dtype),
            jnp.diag(jnp.broadcast_to(variance[..., None], (self.harmonics, 2)).ravel()[:size]),
            matrix(([1, 0] * self.harmonics)[:size], variance.dtype),
        )

    def _kept_states(self) -> np.ndarray:
        # A harmonic of two steps only changes sign, so its second state would never be seen.
        return np.arange(2 * self.harmonics) != self.period - 1
