"""Turning what users pass into a panel and a model."""

from typing import Any

from jaxkf.data.panel import Panel
from jaxkf.data.reader import read
from jaxkf.errors import InputError
from jaxkf.models.base import Model
from jaxkf.models.registry import model_class


def as_panel(data: Any, **read_options: Any) -> Panel:
    """Read a file, a named source or a DataFrame, or cut a panel to `locations` and `until`."""
    if not isinstance(data, Panel):
        return read(data, **read_options)
    options = {name: value for name, value in read_options.items() if value is not None}
    if "locations" in options:
        data = data.select(options.pop("locations"))
    if "until" in options:
        data = data.until(options.pop("until"))
    if options:
        raise InputError(f"A Panel has been read already. Pass {min(options)}= to jaxkf.read.")
    return data


def as_model(model: str | Model, preset: str | None = None) -> Model:
    """The model with this name, in its default or its paper's settings."""
    if preset not in (None, "paper"):
        raise InputError(f"There is no preset {preset!r}. The only one is 'paper'.")
    if isinstance(model, str):
        return model_class(model).paper() if preset else model_class(model)()
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a name such as 'switching' or an instance such as Switching(), "
            f"not {model!r}."
        )
    if preset:
        raise InputError(f"Give a preset with a name, or use {type(model).__name__}.paper().")
    return model
