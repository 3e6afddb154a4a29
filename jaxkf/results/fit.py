"""What a fit holds."""

from dataclasses import dataclass
from functools import cached_property

import jax
import pandas as pd

from jaxkf.data.panel import Panel
from jaxkf.models.base import Estimates, Model, Tracking
from jaxkf.models.rescaled import suited
from jaxkf.results import tables


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The numbers and tables of a `Fit`, which describes the fields."""

    model: Model
    data: Panel
    panel: Panel
    estimates: Estimates

    def __repr__(self) -> str:
        return f"Fit({self.model.name!r}, {self.data!r})"

    @property
    def _steps(self) -> Model:
        return suited(self.model, self.panel)

    @cached_property
    def _modelled(self) -> Panel:
        return self.panel.select(self.estimates.locations)

    @cached_property
    def tracking(self) -> Tracking:
        """The filter's output as arrays, with a row for each of `estimates.locations`."""
        with jax.enable_x64(True):
            return self._steps.track(self._modelled, self.estimates)

    @cached_property
    def fits(self) -> pd.DataFrame:
        """One row a location: its status, likelihood, information criteria and residual checks."""
        return tables.fits(self.model.name, self.panel, self.estimates, self.tracking)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Estimates with standard errors. `note` says why an error is absent."""
        with jax.enable_x64(True):
            uncertainty = self._steps.uncertainty(self._modelled, self.estimates)
        return tables.parameters(self.estimates, uncertainty)

    @cached_property
    def states(self) -> pd.DataFrame:
        """Trends, rates and regime probabilities by date, with 95% intervals."""
        return tables.states(self._modelled, self.tracking)

    @cached_property
    def switches(self) -> pd.DataFrame:
        """The dates on which another regime took over."""
        return tables.switches(self._modelled, self.tracking)

    @cached_property
    def treatments(self) -> pd.DataFrame:
        """Each value that cleaning changed or set aside."""
        return tables.treatments(self.panel)

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """What to know before trusting a location's results. A location of "" means all."""
        return tables.warnings(self.panel, self.fits, self.tracking)
