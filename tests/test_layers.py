"""Imports point down the layers of the code map."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import scipy_lmip

ROOT = Path(scipy_lmip.__file__).parent
LAYERS = [
    "__init__",
    "_patch",
    "_fitting",
    "_api",
    "_search",
    "_methods",
    "_engine",
    "_subproblem",
    "sets",
]
LAYERS += ["_linalg", "_workers", "_calls", "_memory", "_common"]


def test_no_import_points_up():
    for file in ROOT.rglob("*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        package = ".".join(["scipy_lmip", *parts[:-1]])
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), package)
                layer = f"{module}.{node.names[0].name}".split(".")[1]
                assert LAYERS.index(layer) >= LAYERS.index(parts[0]), (file, module)
