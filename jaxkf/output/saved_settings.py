"""Whether settings read from a file are of the types and sizes that the code declares."""

import dataclasses
import typing
from collections.abc import Callable, Iterable, Mapping
from types import UnionType
from typing import Any

import numpy as np


def check_types(taker: Callable, settings: Mapping[str, Any]) -> None:
    """Raise `TypeError` or `KeyError` unless each setting suits its annotation in `taker`."""
    hints = typing.get_type_hints(taker)
    for name, value in settings.items():
        if not _suits(value, hints[name]):
            raise TypeError(f"{name} cannot be {value!r}")


def check_sizes(model: Any) -> None:
    """Raise `ValueError` for a whole number so far above its default that a run would not end."""
    hints = typing.get_type_hints(type(model))
    for field in dataclasses.fields(model):
        hint, value = hints[field.name], getattr(model, field.name)
        if int in (hint, *typing.get_args(hint)) and value is not None:
            usual = field.default if isinstance(field.default, int | tuple) else 0
            if np.max(value) > max(100 * np.max(usual), 1000):
                raise ValueError(f"{field.name} is absurdly large")


def _suits(value: Any, hint: Any) -> bool:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (UnionType, typing.Union):
        return any(_suits(value, part) for part in parts)
    if origin is typing.Literal:
        return value in parts
    if origin in (tuple, Iterable):
        if not isinstance(value, list | tuple):
            return False
        kinds = parts[:1] * len(value) if origin is Iterable or Ellipsis in parts else parts
        return len(kinds) == len(value) and all(map(_suits, value, kinds))
    if hint in (bool, int, float):  # Python took 1 for True, and 2.0 for 2, when the fit was made.
        number = isinstance(value, int | float) and not np.isnan(value)
        return number and (hint is float or value in (0, 1) or (hint is int and value % 1 == 0))
    return hint is Any or isinstance(value, origin or hint)
