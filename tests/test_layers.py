"""Imports point down the table in docs/architecture.md, wherever they stand in a file, and form no circle."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import rrisk
from rrisk.core.families import BUILT_IN

PACKAGE = Path(rrisk.__file__).parent
# What is not listed, such as `rrisk.modules`, stands above them all.
LAYERS = "cli report verify solving problems training optimise functions distributions tables core".split()  # noqa: SIM905
ONLY_IN = {"hydra": "cli", "omegaconf": "cli", "wandb": "cli", "optuna": "cli", "matplotlib": "report"}


def name_of(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


@cache
def trees():
    return {name_of(file): ast.parse(file.read_text(encoding="utf-8")) for file in PACKAGE.rglob("*.py")}


@cache
def imports():
    """Each module with one that it imports: at its top, in a function, for typing, or by a path in a string."""
    found = set()
    for module, tree in trees().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found |= {(module, alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module}: write imports in full"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                found |= {(module, name if name in trees() else node.module) for name in inner}
            elif isinstance(node, ast.Call) and re.search("import_module|resolve_name", ast.unparse(node.func)):
                found |= {(module, path) for path in re.findall(r"rrisk(?:\.\w+)+", ast.unparse(node))}
    return sorted(found)


def own_imports():
    return [(module, target) for module, target in imports() if target.split(".")[0] == "rrisk"]


def folder(module, level=1):
    return [*module.split("."), "", ""][level]


def depth(module):
    return LAYERS.index(folder(module)) if folder(module) in LAYERS else -1


def test_imports_point_down():
    assert not [(module, target) for module, target in own_imports() if depth(target) < depth(module)]


def test_imports_form_no_circle():
    order = TopologicalSorter()
    for module, target in own_imports():
        order.add(module, target)
    assert set(order.static_order()) >= {"rrisk.solving", "rrisk.core.result"}  # A circle raises, and is named.


def test_no_family_is_imported_by_another_or_by_what_they_share():
    crossing = [
        (module, target)
        for module, target in own_imports()
        if folder(module) == folder(target) == "problems" and folder(target, 2) in set(BUILT_IN) - {folder(module, 2)}
    ]
    assert not crossing


def test_verify_shares_no_code_with_the_solvers():
    """Only the readers of files are common to both."""
    in_core = ("errors", "stored_tables", "text", "version")
    common = ("rrisk.verify", "rrisk.tables", *(f"rrisk.core.{name}" for name in in_core))
    used = [target for module, target in own_imports() if folder(module) == "verify"]
    assert used and not [target for target in used if not target.startswith(common)]


def test_frameworks_stay_in_their_layer():
    strays = [pair for pair in imports() if ONLY_IN.get(pair[1].split(".")[0], folder(pair[0])) != folder(pair[0])]
    assert strays == [("rrisk.core.result", "matplotlib.figure")]  # The type that `Result.plot` returns.


def test_an_init_file_only_exports():
    inits = [trees()[name_of(file)] for file in PACKAGE.glob("*/**/__init__.py")]
    assert not [node.name for tree in inits for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]


def test_a_class_name_stands_for_one_class():
    names = Counter(node.name for tree in trees().values() for node in tree.body if isinstance(node, ast.ClassDef))
    released_twice = {"Custom", "Lognormal"}  # Public names, told apart by their modules.
    assert {name for name, uses in names.items() if uses > 1} == released_twice
