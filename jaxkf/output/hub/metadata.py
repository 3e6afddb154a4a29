"""The file that describes a model to its hub: a template, and a check of one that exists."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxkf.data.hubs.config import Hub
from jaxkf.output.atomic import atomic_path

PLACEHOLDER = "TODO"
_SCHEMA = "model-metadata-schema.json"
_BY_FORMAT = {"email": "TODO@example.org", "uri": "https://example.org/TODO", "date": "2000-01-01"}
_MODEST_CHOICES = ("CC-BY-4.0", "secondary", "other")


def metadata_file(hub: Hub, model_id: str, directory: str | os.PathLike[str]) -> Path | None:
    """The model's metadata in the checkout, or else in the output folder."""
    folders = [Path(folder).expanduser() for folder in (hub.folder, directory) if folder]
    paths = (f / "model-metadata" / f"{model_id}.{end}" for f in folders for end in ("yml", "yaml"))
    return next((path for path in paths if path.is_file()), None)


def write_template(
    hub: Hub, model_id: str, directory: str | os.PathLike[str], facts: Mapping[str, str]
) -> Path | None:
    """Write the fields that the hub's schema requires, and those of `facts` that it has."""
    if not (schema := hub.settings(_SCHEMA)):
        return None
    team, model = model_id.split("-")
    known = {"team_abbr": team, "model_abbr": model, "model_id": model_id, **facts}
    lines = [f"# Replace each {PLACEHOLDER}, and check the other entries, before you send this."]
    path = Path(directory, "model-metadata", f"{model_id}.yml").expanduser()
    for name, rule in _fields(schema, known):
        entry = _example(rule)
        if name in known and isinstance(entry, str) and "enum" not in rule:
            entry = known[name][: rule.get("maxLength")]
        offer = f"  # One of {json.dumps(rule['enum'])}" if "enum" in rule else ""
        lines.append(f"{name}: {json.dumps(entry)}{offer}")  # JSON's values are YAML's too.
    with atomic_path(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def metadata_faults(hub: Hub, path: Path) -> list[str]:
    """What the hub would object to. Checking its schema needs jsonschema and PyYAML."""
    text = path.read_text("utf-8", errors="replace")
    entries = "".join(line for line in text.splitlines() if not line.startswith("#"))
    faults = [f"Replace each {PLACEHOLDER} in {path} before you send it."] * (
        PLACEHOLDER in entries
    )
    try:
        import jsonschema
        import yaml
        from referencing import Registry
        from referencing.exceptions import Unresolvable
    except ImportError:
        return faults
    schema = hub.settings(_SCHEMA)
    # An empty registry, so that a reference in the schema is never fetched.
    validator = jsonschema.validators.validator_for(schema)(schema, registry=Registry())
    try:
        described = json.loads(json.dumps(yaml.safe_load(text), default=str))
        errors = [f"{e.json_path}: {e.message}" for e in validator.iter_errors(described)]
    except yaml.YAMLError:
        errors = ["it is not YAML"]
    except (Unresolvable, jsonschema.exceptions.UnknownType):
        return [*faults, f"{path.name} was not checked, as the hub's schema could not be followed."]
    return faults + [f"{path.name} does not fit the hub's schema: {error}." for error in errors[:3]]


def _fields(schema: Any, known: Mapping[str, str]) -> Iterator[tuple[str, Any]]:
    rules = schema.get("properties", {})
    wanted = [*schema.get("required", ()), *(name for name in known if name in rules)]
    return ((name, rules.get(name, {})) for name in dict.fromkeys(wanted))


def _example(rule: Any) -> Any:
    """An entry that the rule allows."""
    rule = {**rule, **(rule.get("oneOf") or rule.get("anyOf") or [{}])[0]}
    if options := rule.get("enum") or ([rule["const"]] if "const" in rule else None):
        return next((choice for choice in _MODEST_CHOICES if choice in options), options[0])
    kind = rule.get("type", "string")
    kind = kind[0] if isinstance(kind, list) else kind
    if kind == "array":
        return [_example(rule.get("items", {}))] * max(rule.get("minItems", 1), 1)
    if kind == "object":
        contact = dict.fromkeys(("name", "affiliation", "email"), "")
        return {name: _example(part) for name, part in _fields(rule, contact)}
    if kind != "string":
        return False if kind == "boolean" else rule.get("minimum", 0)
    if "pattern" in rule and rule.get("examples"):
        return rule["examples"][0]
    return _BY_FORMAT.get(rule.get("format"), PLACEHOLDER.ljust(rule.get("minLength", 0), "."))
