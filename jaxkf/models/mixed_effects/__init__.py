"""The functional mixed-effects model, with one location as the prior of another."""

from jaxkf.models.mixed_effects.model import MixedEffects

__all__ = ["MixedEffects"]
