"""The epidemic models. Each class holds settings; pass an instance to `jaxkf.fit`.

What several models share has a folder of its own, and no model imports another. It imports `data`
and the array layers: `filters`, `components`, `learning` and `_runtime`.
"""

from typing import TYPE_CHECKING

from jaxkf._lazy import lazy_exports
from jaxkf.models.registry import MODELS

if TYPE_CHECKING:
    from jaxkf.models.auto import Auto as Auto
    from jaxkf.models.base import Band as Band
    from jaxkf.models.base import Estimates as Estimates
    from jaxkf.models.base import Model as Model
    from jaxkf.models.base import Prediction as Prediction
    from jaxkf.models.base import StandardErrors as StandardErrors
    from jaxkf.models.base import Tracking as Tracking
    from jaxkf.models.base import Uncertainty as Uncertainty
    from jaxkf.models.baseline import Baseline as Baseline
    from jaxkf.models.compartments import forecast_compartments as forecast_compartments
    from jaxkf.models.golden import Golden as Golden
    from jaxkf.models.mixed_effects import MixedEffects as MixedEffects
    from jaxkf.models.pooled import Pooled as Pooled
    from jaxkf.models.renewal import Renewal as Renewal
    from jaxkf.models.seird import Seird as Seird
    from jaxkf.models.seird import seird_least_squares as seird_least_squares
    from jaxkf.models.sir_grid import SirGrid as SirGrid
    from jaxkf.models.structural import Structural as Structural
    from jaxkf.models.switching import Switching as Switching

_INTERFACE = (
    "Band",
    "Estimates",
    "Model",
    "Prediction",
    "StandardErrors",
    "Tracking",
    "Uncertainty",
)
_EXPORTS = {name: module for module, name in MODELS.values()} | dict.fromkeys(_INTERFACE, "base")
_EXPORTS |= {"forecast_compartments": "compartments", "seird_least_squares": "seird"}
__all__ = sorted(_EXPORTS)
__getattr__ = lazy_exports(__name__, _EXPORTS)


def __dir__() -> list[str]:
    return __all__
