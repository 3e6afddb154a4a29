"""The SIR model with rates on a grid, and its filter."""

from jaxkf.models.sir_grid.dynamics import SirDynamics, sir_filter
from jaxkf.models.sir_grid.model import SirGrid

__all__ = ["SirDynamics", "SirGrid", "sir_filter"]
