"""The default forecaster."""

from jaxkf.models.auto.model import Auto

__all__ = ["Auto"]
