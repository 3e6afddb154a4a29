"""Blocks of a scalar series that add up, with `+`, to a state-space model.

Nothing here knows of epidemics or dates. It imports `filters` and `learning`.
"""

from jaxkf.components.autoregression import Autoregression, Stationary
from jaxkf.components.base import Block, Component
from jaxkf.components.level import LocalLevel
from jaxkf.components.regression import Regression
from jaxkf.components.seasonal import Seasonal
from jaxkf.components.trend import ConstantAcceleration, ConstantVelocity, DampedTrend

__all__ = [
    "Autoregression",
    "Block",
    "Component",
    "ConstantAcceleration",
    "ConstantVelocity",
    "DampedTrend",
    "LocalLevel",
    "Regression",
    "Seasonal",
    "Stationary",
]
