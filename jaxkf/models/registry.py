"""The models by name. A model's module is imported only when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxkf.errors import InputError, choices

if TYPE_CHECKING:
    from jaxkf.models.base import Model

# name: (module in this package, class)
MODELS = {
    "auto": ("auto", "Auto"),
    "switching": ("switching", "Switching"),
    "structural": ("structural", "Structural"),
    "golden": ("golden", "Golden"),
    "sir-grid": ("sir_grid", "SirGrid"),
    "seird": ("seird", "Seird"),
    "mixed-effects": ("mixed_effects", "MixedEffects"),
    "pooled": ("pooled", "Pooled"),
    "renewal": ("renewal", "Renewal"),
    "baseline": ("baseline", "Baseline"),
}


def model_class(name: str) -> "type[Model]":
    """The class of the model called `name`."""
    if name not in MODELS:
        raise InputError(f"No model is called {name!r}. {choices(name, MODELS)}")
    module, attribute = MODELS[name]
    return getattr(import_module(f"jaxkf.models.{module}"), attribute)
