"""Imports point down the table in docs/architecture.md, and no family imports another."""

import ast
from functools import cache
from pathlib import Path

import rrisk

PACKAGE = Path(rrisk.__file__).parent
LAYERS = [
    {"cli", "__main__", "__init__", "modules", "networks", "errors", "result"},
    {"verify"},
    {"io", "report"},
    {"solving"},
    {"problems"},
    {"search", "training", "wasserstein"},
    {"distributions", "functions"},
    {"tables"},
    {"core"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
# A family's config, plots and explanation sit beside its solvers, but belong to the layers that call them.
ROLES = {"config": "cli", "plots": "report", "explanation": "report"}
ONLY_IN = {"hydra": "cli", "omegaconf": "cli", "wandb": "cli", "optuna": "cli"}


@cache
def imports():
    """Each import in the package: the importing file, its layer, the module, and whether it runs on first use only."""
    found = []
    for file in PACKAGE.rglob("*.py"):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        if (ast.get_docstring(tree) or "").startswith("The public import path"):
            continue
        place = file.relative_to(PACKAGE).with_suffix("").parts
        layer = ROLES.get(place[-1], place[0]) if place[0] in ("problems", "wasserstein") else place[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file}: write imports in full"
                for module in [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]:
                    found.append((place, layer, module.split("."), node not in tree.body))
    return found


def test_imports_point_down():
    upward = [
        (place, module)
        for place, layer, module, lazy in imports()
        if module[0] == "rrisk"
        and DEPTH[module[1] if len(module) > 1 else "__init__"] < DEPTH[layer]
        and not (place == ("core", "result") and lazy)
    ]
    assert not upward


def test_no_family_imports_another():
    crossing = [
        (place, module)
        for place, _, module, _ in imports()
        if place[0] == "problems" and module[:2] == ["rrisk", "problems"] and module[2] != place[1]
    ]
    assert not crossing


def test_verify_shares_no_code_with_the_solvers():
    """Only the table readers are common to both, and only one file calls them."""
    anywhere = ("rrisk.verify", "rrisk.core.errors", "rrisk.io.stored_tables")
    readers = (
        "rrisk.tables",
        "rrisk.problems.quotes.reading",
        "rrisk.problems.cva.reading",
        "rrisk.problems.cva.schedule",
    )
    used = [(place, ".".join(module)) for place, _, module, _ in imports() if module[0] == "rrisk"]
    shared = [(place, name) for place, name in used if place[0] == "verify" and not name.startswith(anywhere)]
    assert shared and all(place == ("verify", "inputs") and name.startswith(readers) for place, name in shared), shared
    assert {place[0] for place, name in used if name.startswith("rrisk.verify")} <= {"verify", "cli", "__init__"}


def test_frameworks_stay_in_their_layer():
    assert not [(place, module) for place, layer, module, _ in imports() if ONLY_IN.get(module[0], layer) != layer]


def test_an_init_file_only_exports():
    trees = {file: ast.parse(file.read_text(encoding="utf-8")) for file in PACKAGE.glob("*/**/__init__.py")}
    defining = ast.FunctionDef | ast.ClassDef
    assert not [file for file, tree in trees.items() if any(isinstance(node, defining) for node in tree.body)]
