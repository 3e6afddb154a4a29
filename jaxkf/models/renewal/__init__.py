"""The renewal equation as a state-space model: the reproduction number, and forecasts from it."""

from jaxkf.models.renewal.model import Renewal

__all__ = ["Renewal"]
