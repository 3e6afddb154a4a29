"""Running the filter and the smoother for many sets of parameters.

Each pass is one program, whose shape depends only on the state's size and the padded length.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy.special import ndtri

from jaxkf._runtime.devices import padded_length, take
from jaxkf._runtime.one_kernel import map_one_kernel
from jaxkf.models.renewal.days import Days
from jaxkf.models.renewal.dynamics import Belief, Course, Lags
from jaxkf.models.renewal.filtering import Noise, filter_days
from jaxkf.models.renewal.parameters import Parameters
from jaxkf.models.renewal.smoothing import Smoothed, smooth_days

LANES = 16  # The sets of parameters in a row, which share one location's days.
_SHORTEST = 128
TINY = 1e-30

Draws = Float[np.ndarray, "location draw parameter"]


def in_groups(days: Days, most_days: int) -> list[Int[np.ndarray, " location"]]:
    """The locations, in groups of about so many days in all for each process, to bound memory."""
    count, most = len(days.count), most_days * jax.process_count()
    return np.array_split(np.arange(count), min(-(-days.count.size // most), count))


def log_likelihoods(
    lags: Lags,
    days: Days,
    owners: Int[np.ndarray, " set"],
    sets: Float[np.ndarray, "set parameter"],
) -> Float[np.ndarray, "set day"]:
    """Each day's term under each set, for the location that owns it, and 0 until it has settled."""
    settings, own, places = _packed(days, owners, sets)
    return map_one_kernel(_Filter(lags), *settings, own)[0][places]


def daily_slopes(
    lags: Lags,
    days: Days,
    owners: Int[np.ndarray, " set"],
    sets: Complex[np.ndarray, "set parameter"],
) -> tuple[Float[np.ndarray, "set day"], Float[np.ndarray, "set day"]]:
    """`log_likelihoods`, and their derivatives along the sets' imaginary parts, in forward mode.

    A tiny imaginary part carries an exact derivative through the NumPy code that builds a model.
    """
    settings, own, places = _packed(days, owners, sets)
    tangents = jax.tree.map(lambda part: part.imag / TINY, settings)
    terms, slopes = map_one_kernel(_Slopes(lags), jax.tree.map(np.real, settings), tangents, own)
    return terms[places], slopes[places]


def last_beliefs(lags: Lags, days: Days, draws: Draws) -> Belief:
    """The belief about the day after the data, led by the axes (location, draw)."""
    beliefs = map_one_kernel(_Filter(lags), *_rows(days, draws))[1]
    return jax.tree.map(lambda part: part.reshape(*draws.shape[:2], *part.shape[2:]), beliefs)


def hindsight(lags: Lags, days: Days, draws: Draws) -> Smoothed:
    """Smoothed days, led by an axis of locations, with a lane for each draw."""
    (locations, count, _), length = draws.shape, days.count.shape[1] - 1
    course, noise, own = _rows(days, draws)
    # On each day the lanes' draws are evenly spread. They are the same for every location.
    even = np.tile((np.arange(count) + 0.5) / count, (own.count.shape[1] - 1, 1))
    random = np.random.default_rng(0)
    uniform = (random.permuted(even, axis=1) + random.random((len(even), 1))) % 1
    uniform = uniform.reshape(len(even), -1, LANES).swapaxes(0, 1)
    parts = np.tile(np.arange(len(uniform)), locations)
    found = map_one_kernel(_Smoother(lags, uniform), course, noise, own, parts)

    def by_draw(rows: np.ndarray) -> np.ndarray:
        rows = rows[:, -length:].reshape(locations, len(uniform), length, *rows.shape[2:])
        return np.moveaxis(rows, 1, -2).reshape(locations, length, *rows.shape[3:-1], count)

    return jax.tree.map(by_draw, found)


class _Filter(eqx.Module):
    lags: Lags

    def __call__(self, course: Course, noise: Noise, days: Days) -> tuple[Array, Belief]:
        last, steps = filter_days(self.lags, course, noise, days)
        terms = jnp.where(days.settled[None, :-1], jnp.log(steps.density).T, 0)
        return terms, jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), last)


class _Slopes(eqx.Module):
    lags: Lags

    def __call__(self, settings: tuple, tangents: tuple, days: Days) -> tuple[Array, Array]:
        run = _Filter(self.lags)
        return jax.jvp(lambda course, noise: run(course, noise, days)[0], settings, tangents)


class _Smoother(eqx.Module):
    lags: Lags
    uniform: Float[Any, "part day lane"]

    def __call__(self, course: Course, noise: Noise, days: Days, part: Array) -> Smoothed:
        return smooth_days(self.lags, course, noise, days, self.uniform[part])


def _packed(days: Days, owners: np.ndarray, sets: np.ndarray) -> tuple[tuple, Days, tuple]:
    """The sets in rows of one owner each, the rows' days, and each set's row and lane."""
    counts = np.bincount(owners, minlength=len(days.count))
    rows, order = -(-counts // LANES), np.argsort(owners, kind="stable")
    unused = LANES * rows - counts
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) + (unused.cumsum() - unused)[owners[order]]
    packed = np.tile(sets[0], (rows.sum() * LANES, 1))
    packed[places] = sets
    packed = packed.reshape(rows.sum(), LANES, -1)
    own = take(_padded(days), np.arange(len(rows)).repeat(rows))
    return _settings(packed, 0 * packed[..., 0]), own, np.divmod(places, LANES)


def _settings(sets: np.ndarray, errors: np.ndarray) -> tuple[Course, Noise]:
    each = Parameters(*np.moveaxis(sets, 2, 0))
    return Course.of(each), Noise(each.dispersion, each.clustering, each.feedback, errors)


def _rows(days: Days, draws: Draws) -> tuple[Course, Noise, Days]:
    """The draws in rows, each with an error for a nowcast, and each row's days."""
    locations, count, size = draws.shape
    errors = np.random.default_rng(0).permutation(ndtri((np.arange(count) + 0.5) / count))
    own = take(_padded(days), np.arange(locations).repeat(count // LANES))
    errors = np.tile(errors, locations).reshape(-1, LANES)
    return *_settings(draws.reshape(-1, LANES, size), errors), own


def _padded(days: Days) -> Days:
    """With empty days in front, up to one of a few lengths, so that other data seldom recompile."""
    length = days.count.shape[1]
    extra = (0, 0), (max(padded_length(length), _SHORTEST) + 1 - length, 0)
    empty = Days(*[0] * len(days))._replace(count=np.nan, span=1, weight=1, lapsed=True)
    return jax.tree.map(
        lambda series, fill: np.pad(series, extra, constant_values=fill), days, empty
    )
