"""Import paths that an earlier release offered, and that programs, configs and pickles still name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "rrisk.errors": "rrisk.core.errors",
    "rrisk.result": "rrisk.core.result",
    "rrisk.io.curves": "rrisk.io",
    "rrisk.io.exposures": "rrisk.io",
    "rrisk.io.losses": "rrisk.distributions.reading",
    "rrisk.io.saved_result": "rrisk.core.stored_results",
    "rrisk.io.quotes": "rrisk.io",
    "rrisk.io.tables": "rrisk.io",
    "rrisk.distributions.joint": "rrisk.distributions.copulas",
    "rrisk.functions.transport_penalties": "rrisk.functions.budgets",
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        members = vars(import_module(MOVED[module.__name__]))
        vars(module).update({name: member for name, member in members.items() if not name.startswith("__")})


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
