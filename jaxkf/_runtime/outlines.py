"""The structure of a tree of arrays as JSON, which can be read back without running any code."""

import dataclasses
import json
import sys
from typing import Any

import jax

_LEAF = object()


def outline(structure: Any) -> bytes | None:
    """What `structure_of` needs to rebuild a tree's structure, or None if it could not."""
    try:
        text = json.dumps(_encode(structure.unflatten([_LEAF] * structure.num_leaves))).encode()
        return text if structure_of(text) == structure else None
    except (TypeError, ValueError, KeyError, AttributeError):
        return None


def structure_of(text: bytes) -> Any:
    """The tree structure that `outline` described."""
    return jax.tree.structure(_decode(json.loads(text)))


def _encode(node: Any) -> Any:
    kind = type(node)
    if node is _LEAF:
        return []
    if node is None or kind in (bool, int, float, str):
        return node
    if kind is dict:
        return ["dict", *map(_encode, node.items())]
    if kind in (tuple, list):
        return [kind.__name__, *map(_encode, node)]
    name = f"{kind.__module__}:{kind.__qualname__}"
    if isinstance(node, tuple):
        return [name, *map(_encode, node)]
    return [name, *(_encode(getattr(node, field.name)) for field in dataclasses.fields(node))]


def _decode(node: Any) -> Any:
    if not isinstance(node, list):
        return node
    if not node:
        return _LEAF
    name, parts = node[0], [_decode(part) for part in node[1:]]
    if plain := {"dict": dict, "tuple": tuple, "list": list}.get(name):
        return plain(parts)
    # Only a record of a module that is loaded already, and without calling its constructor.
    module, _, name = name.partition(":")
    kind = vars(sys.modules[module])[name]
    if issubclass(kind, tuple):
        return tuple.__new__(kind, parts)
    fields, record = dataclasses.fields(kind), object.__new__(kind)
    for field, part in zip(fields, parts, strict=True):
        object.__setattr__(record, field.name, part)
    return record
