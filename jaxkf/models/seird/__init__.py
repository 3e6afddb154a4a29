"""The SEIRD model with rates by online maximum likelihood, its filter and its baseline."""

from jaxkf.models.seird.dynamics import SeirdDynamics, seird_filter
from jaxkf.models.seird.least_squares import seird_least_squares
from jaxkf.models.seird.model import Seird

__all__ = ["Seird", "SeirdDynamics", "seird_filter", "seird_least_squares"]
