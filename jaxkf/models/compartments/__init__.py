"""What the sir-grid and seird models share."""

from jaxkf.models.compartments.model import forecast_compartments

__all__ = ["forecast_compartments"]
