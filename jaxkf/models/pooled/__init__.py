"""A state-space model of all locations together."""

from jaxkf.models.pooled.model import Pooled

__all__ = ["Pooled"]
