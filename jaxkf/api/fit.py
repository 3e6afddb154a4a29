"""A fitted model, and the verbs that make one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxkf.api.forecast import Forecast, make_forecast
from jaxkf.api.inputs import as_model, as_panel
from jaxkf.data.extend import extend
from jaxkf.data.panel import Panel
from jaxkf.errors import InputError, choices
from jaxkf.models.base import Estimates, Model
from jaxkf.output.saved import read_fit, write_fit
from jaxkf.output.summaries import fit_summary
from jaxkf.results.fit import FitRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """A model with its parameters learned. Its tables are computed when first used."""

    def summary(self, location: str | None = None) -> str:
        """A few lines on the whole fit, or one location's estimates and checks."""
        return fit_summary(self, location)

    def forecast(
        self,
        horizon: int | None = None,
        *,
        weekly: bool = False,
        samples: int = 1000,
        seed: int = 0,
    ) -> Forecast:
        """Forecast new counts after the data's last date.

        Args:
            horizon: Periods ahead; by default 28 days or 4 weeks.
            weekly: From daily data, forecast the totals of weeks that end on Saturday. The first
                is the first to end after the last date, and includes its days that are known.
            samples: How many joint paths to draw for each location.
            seed: The same seed gives the same paths.
        """
        with jax.enable_x64(True):
            return make_forecast(self, horizon, weekly, samples, seed)

    def apply(
        self, data: Any, like: str | Mapping[str, str] | None = None, **read_options: Any
    ) -> "Fit":
        """Filter other data with these parameters, without learning.

        Args:
            data: A file, a DataFrame or a Panel, of other dates or other locations.
            like: The fitted location whose parameters all use, or one for each location. By
                default each uses its own, or those of the fit's only location.
            read_options: As for `read`.
        """
        data = as_panel(data, **read_options)
        if data.period_days != self.data.period_days:
            raise InputError(
                f"The fit has a value each {self.data.unit} and these data one each {data.unit}. "
                "Fit again."
            )
        fitted = self.estimates.locations
        if like is None and len(self.data.locations) == 1:
            like = fitted[0]
        named = dict.fromkeys(data.locations, like) if isinstance(like, str) else dict(like or {})
        data.select(named)  # Refuses a name that the data lack.
        for source in named.values():
            if source not in fitted:
                raise InputError(f"Nothing was learned for {source!r}. {choices(source, fitted)}")
        if strangers := set(data.locations) - {*named, *self.data.locations}:
            raise InputError(
                f"Nothing was learned for {min(strangers)!r}. Name the location whose parameters "
                f"it should use, as in like={fitted[0]!r}."
            )
        panel, known = _prepare(self.model, data), {*named, *fitted}
        targets = [name for name in _long_enough(self.model, panel) if name in known]
        if not targets:
            raise InputError("None of these locations had enough data to be fitted. Fit again.")
        sources = [named.get(name, name) for name in targets]
        return Fit(self.model, data, panel, self.estimates.take(sources, targets))

    def update(self, data: Any, **read_options: Any) -> "Fit":
        """Advance to newer data without learning: a whole updated file, or only its new rows."""
        return self.apply(extend(self.data, data, **read_options))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings, data and estimates to a file that `load` opens."""
        write_fit(path, self.model, self.data, self.estimates)

    def plot(self, location: str | None = None) -> "Figure":
        """One location's counts, trend and other states."""
        from jaxkf.output.plots import plot_fit

        return plot_fit(self, location)


def fit(
    data: Any, model: str | Model = "auto", *, preset: str | None = None, **read_options: Any
) -> Fit:
    """Fit a model to every location at once.

    Args:
        data: A file, a named source, a DataFrame or a Panel.
        model: A name such as "switching", or a model from `jaxkf.models` with your settings.
        preset: "paper" for a named model exactly as its paper sets it up.
        read_options: As for `read`, such as `value`, `locations` and `until`.
    """
    chosen = as_model(model, preset)
    return fit_panel(as_panel(data, **read_options), chosen)


def forecast(
    data: Any,
    model: str | Model = "auto",
    *,
    preset: str | None = None,
    horizon: int | None = None,
    weekly: bool = False,
    samples: int = 1000,
    seed: int = 0,
    **read_options: Any,
) -> Forecast:
    """`fit` and then `Fit.forecast`, in one step."""
    fitted = fit(data, model, preset=preset, **read_options)
    return fitted.forecast(horizon, weekly=weekly, samples=samples, seed=seed)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is run."""
    model, data, estimates = read_fit(path)
    return Fit(model, data, _prepare(model, data), estimates)


def fit_panel(data: Panel, model: Model, previous: Fit | Estimates | None = None) -> Fit:
    """Fit a panel, starting the search from an earlier fit if there is one."""
    panel = _prepare(model, data)
    start = previous.estimates if isinstance(previous, Fit) else previous
    with jax.enable_x64(True):
        return Fit(model, data, panel, model.learn(panel.select(_long_enough(model, panel)), start))


def _prepare(model: Model, data: Panel) -> Panel:
    with jax.enable_x64(True):
        return model.prepare(data)


def _long_enough(model: Model, panel: Panel) -> list[str]:
    needed, counts = model.minimum_length(panel), panel.observations
    if not counts.any():
        raise InputError("The data hold no usable values. Check the column, locations and dates.")
    if counts.max() < needed:
        raise InputError(
            f"The {model.name} model needs at least {needed} {panel.unit}s of data, and the "
            f"longest series has {counts.max()} usable. Give more, or use the baseline model."
        )
    return [panel.locations[row] for row in np.flatnonzero(counts >= needed)]
