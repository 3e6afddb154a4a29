"""The SEIRD paper's baseline: one trajectory with constant rates, fitted by least squares."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkf.errors import InputError
from jaxkf.models.seird.dynamics import seird_step

# The infection and recovery rates that the searches start from.
_STARTS = [(beta, gamma) for beta in (0.05, 0.2, 0.6) for gamma in (0.01, 0.05, 0.3)]


class LeastSquares(NamedTuple):
    """A fitted trajectory.

    Attributes:
        rates: Of infection, recovery and death, by the day.
        states: Exposed, active, recovered and dead, over the data's days and then the horizon.
    """

    rates: Float[np.ndarray, " 3"]
    states: Float[np.ndarray, "day 4"]


def seird_least_squares(
    levels: Float[np.ndarray, "day 3"],
    population: float,
    incubation_rate: float = 0.2,
    horizon: int = 0,
) -> LeastSquares:
    """Fit one noiseless SEIRD trajectory by least squares: the baseline of Song et al.

    It learns three constant rates, each between 0 and 1, and the first day's number of exposed,
    from nine starts.

    Args:
        levels: Active, recovered and dead, shaped (day, 3). NaN is missing, except on day 0.
        population: The number of people.
        incubation_rate: The share of the exposed who become active each day.
        horizon: Days to run the trajectory past the data.

    Returns:
        The `rates` of infection, recovery and death, and the `states` (exposed, active, recovered,
        dead), shaped (day + horizon, 4).

    Raises:
        InputError: If there are under three days, the first is incomplete, or a level exceeds the
            population.

    References:
        Song, Xie, Gao, Zhong, Gu and Choi (2021), Maximum likelihood-based extended Kalman filter
        for COVID-19 prediction.
    """
    from scipy.optimize import least_squares  # Slow to import, and only this baseline needs it.

    levels = np.asarray(levels, dtype=float)
    if levels.shape[1:] != (3,) or len(levels) < 3 or not np.isfinite(levels[0]).all():
        raise InputError(
            "Give at least 3 days of (active, recovered, dead), with none missing on the first."
        )
    if not population > np.nanmax(levels) or horizon < 0:
        raise InputError("Give a population above every level, and a horizon of 0 or more.")
    seen, scale = np.isfinite(levels), max(np.nanmax(levels), 1)
    known = (levels[0], float(population), float(incubation_rate), len(levels) + horizon)

    def errors(point: np.ndarray) -> np.ndarray:
        return (np.asarray(_run(point, *known))[: len(levels), 1:] - levels)[seen] / scale

    def slopes(point: np.ndarray) -> np.ndarray:
        return np.asarray(_slopes(point, *known))[: len(levels), 1:][seen] / scale

    bounds = ([0, 0, 0, 0], [1, 1, 1, np.log1p(population)])
    with jax.enable_x64(True):
        starts = ([*rates, 0.005, np.log1p(max(levels[0, 0], 1))] for rates in _STARTS)
        searches = [least_squares(errors, start, slopes, bounds) for start in starts]
        best = min(searches, key=lambda search: search.cost).x
        return LeastSquares(best[:3], np.asarray(_run(best, *known)))


@functools.partial(jax.jit, static_argnums=4)
def _run(point: Array, first: Array, population: Array, incubation: Array, days: int) -> Array:
    def step(state: Array, _: None) -> tuple[Array, Array]:
        return seird_step(state, point[:3], incubation, population), state

    return jax.lax.scan(step, jnp.concatenate([jnp.expm1(point[3:]), first]), length=days)[1]


_slopes = jax.jit(jax.jacfwd(_run), static_argnums=4)
