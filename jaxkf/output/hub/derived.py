"""Targets that are functions of whole paths: categories of a level or a change, and the peak."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxkf.errors import InputError
from jaxkf.results.courses import Courses

GivenThresholds: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | None


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """How one target's values fall into categories.

    Attributes:
        categories: From the lowest to the highest.
        bounds: Those between them, for all horizons or by horizon. A value on a bound belongs to
            the category that is farther from 0.
        per: The people that the bounds refer to, or None if they are in the data's own units.
        change_from_horizon: The horizon that changes are measured from, or None for levels.
        least_change: A smaller change, in the data's own units, counts as none.
    """

    categories: Sequence[str]
    bounds: Sequence[float] | Mapping[Any, Sequence[float]]
    per: float | None = None
    change_from_horizon: int | None = None
    least_change: float = 0

    def __post_init__(self) -> None:
        for bounds in self.bounds.values() if isinstance(self.bounds, Mapping) else [self.bounds]:
            steps = np.diff(np.asarray(bounds, float), prepend=-np.inf)
            if len(bounds) != len(self.categories) - 1 or not (steps > 0).all():
                raise ValueError("bounds must rise, and be one fewer than the categories")
        if not (self.per is None or self.per > 0) or not self.least_change >= 0:
            raise ValueError("per must be positive, and least_change at least 0")
        if not isinstance(self.change_from_horizon, int | None):
            raise ValueError("change_from_horizon must be a whole number")

    def bounds_at(self, horizon: int | None) -> Sequence[float] | None:
        if not isinstance(self.bounds, Mapping):
            return self.bounds
        return self.bounds.get(str(horizon), self.bounds.get(horizon))


def read_thresholds(given: GivenThresholds = None) -> dict[str, Thresholds]:
    """The built-in thresholds by target, with those of a JSON file or a mapping in their place."""
    rules = json.loads(files(__package__).joinpath("thresholds.json").read_text("utf-8"))
    try:
        if isinstance(given, str | os.PathLike):
            given = json.loads(Path(given).expanduser().read_text("utf-8-sig"))
        for target, rule in (given or {}).items():  # type: ignore[union-attr]
            rules[target] = {**rules.get(target, {}), **rule}
        return {target: Thresholds(**rule) for target, rule in rules.items()}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or str(error).removeprefix(
            "Thresholds.__init__() "
        )
        raise InputError(
            f"Could not read the thresholds ({cause}). Give each target's categories and bounds, "
            "as in docs/hubs.md."
        ) from error


def category_chances(
    courses: Courses,
    rule: Thresholds,
    horizon: int | None,
    end: pd.Timestamp,
    start: pd.Timestamp | None,
) -> Float[np.ndarray, "location category"]:
    """The share of paths in each category at `end`. NaN where a needed population is unknown."""
    amounts = _judged(courses, [end])[..., 0]
    if start is not None:
        amounts = amounts - _judged(courses, [start])[..., 0]
        amounts[np.abs(amounts) < rule.least_change] = 0
    if rule.per is not None and courses.kind == "count":
        amounts = amounts * rule.per / courses.population[:, None]
    elif rule.per is not None:
        if courses.per is None:
            raise InputError(f"Its thresholds are rates, and the data are {courses.kind}s.")
        amounts = amounts * rule.per / courses.per
    bounds = np.asarray(rule.bounds_at(horizon), float)
    above, below = (np.searchsorted(bounds, amounts, side) for side in ("right", "left"))
    category = np.where(amounts < 0, below, above)
    chances = np.stack([(category == at).mean(axis=1) for at in range(len(bounds) + 1)], axis=1)
    return np.where(np.isnan(amounts[:, :1]), np.nan, chances)


def peak_sizes(
    courses: Courses, season: Sequence[pd.Timestamp]
) -> Float[np.ndarray, "location sample"]:
    """Each path's largest value in the season, whose past weeks count too."""
    return _judged(courses, season).max(axis=2)


def peak_chances(
    courses: Courses, season: Sequence[pd.Timestamp]
) -> Float[np.ndarray, "location week"]:
    """The share of paths that peak in each week. Weeks that tie share their path."""
    draws = _judged(courses, season)
    highest = draws == draws.max(axis=2, keepdims=True)
    return (highest / highest.sum(axis=2, keepdims=True)).mean(axis=1)


def _judged(courses: Courses, dates: Sequence[pd.Timestamp]) -> np.ndarray:
    """Counts are judged as whole numbers."""
    draws = courses.draws(dates)
    return draws.round() if courses.kind == "count" else draws
