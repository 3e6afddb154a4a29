"""The golden steady-state Kalman filter and its relatives."""

from jaxkf.models.golden.model import Golden

__all__ = ["Golden"]
