"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "src/mecore"
LAYERS = [
    *("_distributed", "_frontends", "_results", "_plots", "_methods", "_measurement"),
    *("_inference", "_kernels"),
]
SHARED = {"_study", "families", "_exceptions", "_types"}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "mecore":
            yield from node.module.split(".")[1:2] or (alias.name for alias in node.names)


def test_imports_point_one_way():
    for depth, layer in enumerate(LAYERS):
        found = {
            (path.name, part)
            for path in (PACKAGE / layer).rglob("*.py")
            for part in imported_parts(path)
        }
        assert found
        assert not {item for item in found if item[1] not in {*LAYERS[depth:], *SHARED}}
