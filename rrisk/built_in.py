"""Plugs the built-in families, and the views of a result, into `core`, which imports nothing above it."""

from functools import partial
from importlib import import_module
from pkgutil import resolve_name
from typing import Any

from rrisk.core.families import BUILT_IN, BuiltInFamily, ImportPath, register
from rrisk.core.views import VIEWS


def _register(name: str, module: str | None = None, exact: str = "exact", **exact_parts: str) -> None:
    """Every family keeps the same part under the same name. `module` names its LightningModule, if it learns."""
    home = f"rrisk.problems.{name}"
    exact_parts |= {"exact": "solve", "obstacle": "obstacle"}
    paths = {role: f"{home}.{exact}:{function}" for role, function in exact_parts.items()}
    paths |= {role: f"rrisk.report.families.{name}:{role}" for role in ("plots", "summary_tables", "explain")}
    paths["build"] = f"rrisk.cli.builders:{name}"
    if module is not None:
        paths |= {"module": f"{home}.module:{module}", "train": f"{home}.training:solve"}
    parts: dict[str, Any] = {role: ImportPath(path) for role, path in paths.items()}
    register(BuiltInFamily(name, **parts))


def _call(path: str, *arguments: Any) -> Any:
    return resolve_name(path)(*arguments)


def _model(family: str, saved: Any, network: Any) -> Any:
    if family in BUILT_IN:  # A kind of network is known once its class has been defined.
        import_module(f"rrisk.problems.{family}.networks")
    return _call("rrisk.training.networks:rebuild", saved, network)


def plug_in() -> None:
    _register("aggregation", "DualTransport", exact="exact.solver", drawback="drawback")
    _register("marginals_only")
    _register("shift", "MongeShift")
    _register("martingale", "MartingaleKernel")
    _register("quotes")
    _register("sharing", "RiskAllocator")
    _register("cva", "StreamedDual", paper="solve_paper")
    VIEWS["summary"] = partial(_call, "rrisk.report.summary:summary")
    VIEWS["plots"] = partial(_call, "rrisk.report.presentation:all_plots")
    VIEWS["model"] = _model
