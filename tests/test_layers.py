"""Imports point down, and the array layers know nothing of tables."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "jaxkf"
MAY_IMPORT = {
    "filters": set(),
    "learning": {"filters"},
    "components": {"filters", "learning"},
    "data": {"pandas"},
    "models": {"pandas", "data", "filters", "learning", "components"},
    "evaluation": {"pandas", "data", "models"},
    "output": {"pandas", "data", "models", "evaluation"},
    "api": {"pandas", "data", "learning", "models", "evaluation", "output"},
}


def imported(node):
    """The layers that run-time code imports."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import | ast.ImportFrom):
        for alias in node.names:
            parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            yield parts[1] if parts[0] == "jaxkf" and parts[1:] else parts[0]
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    forbidden = {*MAY_IMPORT, "cli", "pandas"} - {layer, *MAY_IMPORT[layer]}
    for path in (PACKAGE / layer).rglob("*.py"):
        assert not forbidden & set(imported(ast.parse(path.read_text("utf-8")))), path.name
