"""The interface that every epidemic model meets."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxkf.data.cleaning import clean
from jaxkf.data.panel import Panel
from jaxkf.errors import InputError

QUANTILE_LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99].round(3)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Everything a model learned, as plain numeric arrays so that it can be saved.

    Names that start with an underscore are kept but not listed as parameters.

    Attributes:
        locations: The locations that `status` and `local` describe.
        status: "ok", or a few words on what went wrong.
        local: Arrays whose first axis is the location.
        shared: Arrays that hold for all locations.
    """

    locations: tuple[str, ...]
    status: tuple[str, ...]
    local: Mapping[str, np.ndarray] = field(default_factory=dict)
    shared: Mapping[str, np.ndarray] = field(default_factory=dict)

    def take(self, sources: Sequence[str], locations: Sequence[str]) -> "Estimates":
        """Give each of `locations` the estimates of the source in the same position."""
        row_of = {name: row for row, name in enumerate(self.locations)}
        rows = [row_of[name] for name in sources]
        return Estimates(
            tuple(locations),
            tuple(self.status[row] for row in rows),
            {name: values[rows] for name, values in self.local.items()},
            self.shared,
        )


class Band(NamedTuple):
    """A quantity over the panel's dates with its 95% interval. NaN where it is undefined."""

    mean: Float[np.ndarray, "location time"]
    lower: Float[np.ndarray, "location time"]
    upper: Float[np.ndarray, "location time"]


@dataclass(frozen=True, eq=False)
class Tracking:
    """What a model's filter says about the past.

    Attributes:
        log_likelihood: Of each location's data, on the scale that the model works on.
        states: Named quantities. "trend", if present, is in new counts per period.
        regimes: The probability of each named regime.
        residuals: Standardised one-step errors, NaN where there is no observation.
        notes: Warnings, as (location, sentence). A location of "" means all of them.
        details: Further columns of the table of fits, with a number or text for each location.
    """

    log_likelihood: Float[np.ndarray, " location"]
    states: Mapping[str, Band] = field(default_factory=dict)
    regimes: Mapping[str, Float[np.ndarray, "location time"]] = field(default_factory=dict)
    residuals: Float[np.ndarray, "location time"] | None = None
    notes: tuple[tuple[str, str], ...] = ()
    details: Mapping[str, Sequence | np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Prediction:
    """New counts in the periods after the panel's last date.

    Attributes:
        paths: Joint draws over the horizon; float32 is enough. NaN marks a failed location.
        quantiles: At `QUANTILE_LEVELS`, where the model knows them better than the draws do.
    """

    paths: Float[np.ndarray, "location sample horizon"]
    quantiles: Float[np.ndarray, "location horizon level"] | None = None


class StandardErrors(NamedTuple):
    """A parameter's standard errors, and for each NaN among them the reason."""

    std_error: np.ndarray
    note: np.ndarray


Uncertainty = StandardErrors  # Its name in release 0.1.


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A model's settings, and the steps from a panel of counts to a forecast.

    Fields hold only what JSON can: numbers, strings, booleans, None and tuples of them.
    The steps run in float64. They get the prepared panel, cut to the locations that have
    `minimum_length` observations, and estimates whose locations match it.

    Attributes:
        clean: Whether to treat reporting artefacts first.
    """

    name: ClassVar[str]
    # Whether weekly totals of daily data are forecast from past totals, not from daily paths.
    totals_first: ClassVar[bool] = False
    clean: bool = True

    @classmethod
    def paper(cls) -> Self:
        """The settings of the paper that the model comes from."""
        raise InputError(f"The {cls.name} model has no paper preset. Leave out --preset.")

    def minimum_length(self, panel: Panel) -> int:
        """The fewest observations that a location needs."""
        return 1

    def prepare(self, panel: Panel) -> Panel:
        """The data as the model sees them, on the same locations and dates."""
        return clean(panel) if self.clean else panel

    @abstractmethod
    def learn(self, panel: Panel, previous: Estimates | None = None) -> Estimates:
        """Estimate the parameters. `previous` is a warm start and may cover other locations."""

    @abstractmethod
    def track(self, panel: Panel, estimates: Estimates) -> Tracking:
        """Filter the panel. The estimates may come from other dates or locations."""

    @abstractmethod
    def predict(
        self, panel: Panel, estimates: Estimates, horizon: int, samples: int, key: PRNGKeyArray
    ) -> Prediction:
        """Filter the panel and draw `samples` paths of `horizon` periods for each location."""

    def uncertainty(self, panel: Panel, estimates: Estimates) -> Mapping[str, StandardErrors]:
        """Standard errors by parameter name, shaped like the estimates, where they are known."""
        return {}
