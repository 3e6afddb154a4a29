"""The forecast distribution of log counts, as a function of the filter's state and the features."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import stats

from jaxkf.models.auto.features import TALLEST, Features
from jaxkf.models.auto.parameters import INDEX, TERMS, VARIANCE_TERMS, Values, positions
from jaxkf.models.weekly.dynamics import TREND_PRIORS, combined
from jaxkf.models.weekly.robust_trend import TrendState
from jaxkf.models.weekly.weeks import present

# A fit learns from this many weeks ahead. The library alone learns the later ones, up to the last.
NEAR, FARTHEST = 4, 30
# The `later` effects come in over about this many weeks, and the `latest` from this week on.
_LATER_WEEKS, _LATEST_FROM = 6, 9
# Errors are Student's t, with this scale for each unit of spread.
DEGREES_OF_FREEDOM, SCALE = 5, 0.96


class Distribution(NamedTuple):
    """The median and spread of log counts, for each number of weeks ahead and each origin."""

    centre: Float[Any, "ahead week location"]
    spread: Float[Any, "ahead week location"]


def filter_parameters(values: Values) -> dict[str, Any]:
    """The filter's parameters by name."""
    return {name: values[INDEX[name]] for name in TREND_PRIORS}


@jax.jit
def distribution(
    values: Values,
    observations: Float[Array, "week column"],
    states: TrendState,
    features: Features,
    ahead: Float[Array, " ahead"],
) -> Distribution:
    """centre = level + sum of effect(ahead) * term, and spread^2 = sum of weight(ahead) * term."""
    observations, seen = present(observations)
    errors = jnp.where(seen, observations - states.level, 0)
    error, local = combined(errors), features.local
    growth = jnp.broadcast_to(states.slope[:, :1], error.shape)
    # A surprise that builds up through the week's days is a turn, not an outlier.
    confirmed = jnp.clip(10 * local["late_days"] * jnp.sign(error), 0, 1)
    terms = {
        **local,
        "local_growth": states.slope[:, 1:],
        "common_growth": growth,
        "common_rise": jnp.maximum(growth, 0),
        "growth_at_height": combined(states.slope) * (jnp.minimum(local["height"], TALLEST) - 1),
        "confirmed_error": confirmed * error.clip(-1, 1),
        "last_error": errors[:, 1:].clip(-0.5, 0.5),
    }
    dated = {
        "season_gap": features.season.gap,
        "regular_gap": features.season.regular_gap,
        "holiday_ahead": features.holiday_ahead,
    }
    effects, is_dated = _effects(values, ahead[:, None]), np.isin(list(TERMS), list(dated))
    centre = jnp.tensordot(
        effects[:, ~is_dated], jnp.stack([terms[n] for n in TERMS if n not in dated]), axes=1
    )
    calendar = jnp.stack([dated[name].T for name in TERMS if name in dated], axis=1)
    centre += (effects[:, is_dated, None] * calendar).sum(axis=1)[:, :, None]

    variances = {**local, "level": local["level_variance"], "floor": jnp.ones_like(error)}
    variance = jnp.tensordot(
        _weights(values, ahead[:, None]), jnp.stack([variances[n] for n in VARIANCE_TERMS]), axes=1
    )
    variance *= jnp.exp(-values[INDEX["signal_narrowing"]] * local["signal_weight"])[None]
    return Distribution(combined(states.level)[None] + centre, jnp.sqrt(variance))


def _effects(values: Values, ahead: Float[Array, "ahead 1"]) -> Float[Array, "ahead term"]:
    """Each effect builds up geometrically, and past the near weeks gains two slow parts."""

    def pick(part: str) -> Float[Array, "1 term"]:
        names = [f"{part}_{name}" for name in TERMS]
        declared = np.array([name in INDEX for name in names])
        return (values[np.array([INDEX.get(name, 0) for name in names])] * declared)[None]

    lasting = pick("lasting")
    later = -jnp.expm1(-jnp.maximum(ahead - NEAR, 0) / _LATER_WEEKS)
    latest = jnp.clip((ahead - _LATEST_FROM) / (FARTHEST - _LATEST_FROM), 0, 1)
    built_up = (1 - lasting**ahead) / (1 - lasting)
    return pick("effect") * built_up + pick("later") * later + pick("latest") * latest


def _weights(values: Values, ahead: Float[Array, "ahead 1"]) -> Float[Array, "ahead term"]:
    """Each variance grows with one power of the horizon over the near weeks, and then another."""
    weight, power, later_power = (
        values[positions(f"{part}_{name}" for name in VARIANCE_TERMS)][None]
        for part in ("variance", "power", "later_power")
    )
    near = jnp.minimum(ahead, NEAR)
    return (
        weight * near ** (power + values[INDEX["variance_growth"]]) * (ahead / near) ** later_power
    )


def log_quantiles(
    values: Values, forecast: Distribution, levels: Float[np.ndarray, " level"], xp: Any = np
) -> Float[Any, "*shape level"]:
    """The quantiles of the log counts. Errors are symmetric on the power `skew` of the counts."""
    standard = SCALE * stats.t.ppf(levels, DEGREES_OF_FREEDOM)
    errors, skew = xp.tensordot(forecast.spread, standard, axes=0), values[INDEX["skew"]]
    return forecast.centre[..., None] + xp.log(xp.maximum(1 + skew * errors, 1e-9)) / skew
