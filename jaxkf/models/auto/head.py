"""The forecast distribution of log counts, as a function of the filter's state and the features."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxkf.models.auto.features import TALLEST, Features
from jaxkf.models.auto.parameters import DATED, INDEX, TERMS, VARIANCE_TERMS, Values
from jaxkf.models.weekly.dynamics import REVISION_NOISE, TREND_PRIORS, combined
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
    return {name: values[INDEX[name]] for name in (*TREND_PRIORS, *REVISION_NOISE)}


def distribution(
    values: Values,
    observations: Float[Array, "week column"],
    states: TrendState,
    features: Features,
    ahead: Float[Any, " ahead"],
) -> Distribution:
    """centre = level + sum of effect(ahead) * term, and spread^2 = sum of weight(ahead) * term.

    The weeks `ahead` start with the near ones.
    """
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
        "early_rise": local["youth"] * jnp.maximum(growth, 0),
    }
    dated = {
        "season_gap": features.season.gap,
        "regular_gap": features.season.regular_gap,
        "holiday_ahead": features.holiday_ahead,
        "signal_holiday": features.signal_holiday,
    }
    undated, steps = [name for name in TERMS if name not in DATED], ahead[:, None]
    centre = jnp.tensordot(
        _effects(values, undated, steps), jnp.stack([terms[name] for name in undated]), axes=1
    )
    calendar = jnp.stack([dated[name].T for name in DATED], axis=1)
    centre += (_effects(values, DATED, steps)[:, :, None] * calendar).sum(axis=1)[:, :, None]

    variances = {**local, "level": local["level_variance"], "floor": jnp.ones_like(error)}
    variance = jnp.tensordot(
        _weights(values, ahead[:, None]), jnp.stack([variances[n] for n in VARIANCE_TERMS]), axes=1
    )
    variance *= jnp.exp(-values[INDEX["signal_narrowing"]] * local["signal_weight"])[None]
    if len(ahead) > NEAR:
        # Far ahead, regular seasons are a further observation of the level, whose precision adds.
        precision = features.season.regularity.T**2 * later_share(ahead[:, None])
        variance /= 1 + variance * values[INDEX["season_narrowing"]] * precision[:, :, None]
    return Distribution(combined(states.level)[None] + centre, jnp.sqrt(variance))


def _table(
    values: Values, parts: tuple[str, ...], terms: Iterable[str]
) -> Float[Array, "part 1 term"]:
    """The parameters `<part>_<term>`, or 0. A product compiles quicker than their indexing."""
    names = np.array([[[f"{part}_{term}" for term in terms]] for part in parts])
    return (names[..., None] == np.array(list(INDEX))).astype(values.dtype) @ values


def _effects(
    values: Values, terms: Sequence[str], ahead: Float[Array, "ahead 1"]
) -> Float[Array, "ahead term"]:
    """Each effect builds up geometrically, and past the near weeks gains two slow parts."""
    effect, lasting = _table(values, ("effect", "lasting"), terms)
    effects = effect * (1 - lasting**ahead) / (1 - lasting)
    if len(ahead) <= NEAR:
        return effects
    later, latest = _table(values, ("later", "latest"), terms)
    latest_share = jnp.clip((ahead - _LATEST_FROM) / (FARTHEST - _LATEST_FROM), 0, 1)
    return effects + later * later_share(ahead) + latest * latest_share


def later_share(ahead: Float[Any, "ahead 1"], xp: Any = jnp) -> Float[Any, "ahead 1"]:
    """0 over the near weeks, and then rising towards 1."""
    return -xp.expm1(-xp.maximum(ahead - NEAR, 0) / _LATER_WEEKS)


def _weights(values: Values, ahead: Float[Array, "ahead 1"]) -> Float[Array, "ahead term"]:
    """Each variance grows with one power of the horizon over the near weeks, and then another."""
    weight, power, later_power = _table(
        values, ("variance", "power", "later_power"), VARIANCE_TERMS
    )
    near = jnp.minimum(ahead, NEAR)
    return (
        weight * near ** (power + values[INDEX["variance_growth"]]) * (ahead / near) ** later_power
    )


def standard_quantiles(levels: Float[np.ndarray, " level"]) -> Float[np.ndarray, " level"]:
    """The quantiles of an error whose spread is 1."""
    return SCALE * special.stdtrit(DEGREES_OF_FREEDOM, levels)


def log_quantiles(
    values: Values,
    forecast: Distribution,
    standard: Float[np.ndarray, "*#shape level"],
    xp: Any = np,
) -> Float[Any, "*shape level"]:
    """The quantiles of the log counts. Errors are symmetric on the power `skew` of the counts."""
    errors, skew = forecast.spread[..., None] * standard, values[INDEX["skew"]]
    return forecast.centre[..., None] + xp.log(xp.maximum(1 + skew * errors, 1e-9)) / skew
