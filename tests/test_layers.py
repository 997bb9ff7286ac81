"""Imports point down the table in docs/architecture.md."""

import ast
from functools import cache
from pathlib import Path

import rrisk

PACKAGE = Path(rrisk.__file__).parent
LAYERS = [
    {"cli", "__main__", "__init__"},
    {"io", "report"},
    {"solving"},
    {"neural"},
    {"exact"},
    {"problems", "result"},
    {"distributions", "functions"},
    {"checks", "errors", "atomic", "families"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
ONLY_IN = {"lightning": "neural", "hydra": "cli", "omegaconf": "cli", "wandb": "cli", "optuna": "cli"}


@cache
def imports():
    """Each import in the package: the importing file's layer, the module, and whether it runs on first use only."""
    found = []
    for file in PACKAGE.rglob("*.py"):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file}: write imports in full"
                for module in [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]:
                    layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
                    found.append((layer, module.split("."), node not in tree.body))
    return found


def test_imports_point_down():
    upward = [
        (layer, module)
        for layer, module, lazy in imports()
        if module[0] == "rrisk"
        and DEPTH[module[1] if len(module) > 1 else "__init__"] < DEPTH[layer]
        and not (layer == "result" and lazy)
    ]
    assert not upward


def test_frameworks_stay_in_their_layer():
    assert not [(layer, module) for layer, module, _ in imports() if ONLY_IN.get(module[0], layer) != layer]
