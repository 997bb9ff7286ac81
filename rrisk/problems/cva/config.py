"""Build a CVA problem from its config."""

from dataclasses import replace
from typing import Any

import numpy as np
from omegaconf import DictConfig

from rrisk.cli.config import create, plain, read_options
from rrisk.core.checks import choice
from rrisk.core.errors import InputError
from rrisk.problems.cva.default_curves import FORMS, DefaultCurve
from rrisk.problems.cva.examples import gaussian_pair
from rrisk.problems.cva.exposures import Cube
from rrisk.problems.cva.problem import CVA, Expectation
from rrisk.problems.cva.reading.curves import read_default_curve
from rrisk.problems.cva.reading.exposures import read_exposures, read_path_variable
from rrisk.tables.files import ReadOptions, read_table

_PASSED_ON = ("today", "paths", "recovery", "theta", "stress", "eta", "side", "stress_curve", "full_law")
_FOR_LOSSES = ("scenario", "scenarios", "risk", "rates", "values")
_CONSTRAINT_KEYS = ("file", "variable", "target", "tolerance", "stopped", "name")


def build(config: DictConfig) -> CVA:
    keys = plain(config.problem)
    # The other files share the conventions of data.file, but not its layout.
    options = read_options(config)
    side_options = ReadOptions(decimal=options.decimal, encoding=options.encoding, date_order=options.date_order)
    default = _curve(keys, "problem", keys, side_options)
    if default is None and keys.get("gaussian") is None:
        raise InputError(
            "problem=cva needs the counterparty's default risk. Give problem.hazard=0.01, 'problem.spreads=[...]' "
            "with 'problem.tenors=[...]', or problem.curve_file=FILE."
        )
    own_default = _curve(keys["own"], "problem.own", keys, side_options)
    if keys.get("cds_convention") is not None and not any(
        curve and curve.convention for curve in (default, own_default)
    ):
        raise InputError("problem.cds_convention applies to CDS spreads, and none are given. Drop it.")
    exposures = _exposures(config, keys)
    if not isinstance(keys["constraints"], list):
        raise InputError("Give the constraints as a list, as in 'problem.constraints=[{file: fx.csv, target: 0}]'.")
    return CVA(
        exposures,
        dates=keys["dates"],
        default=default,
        own_default=own_default,
        own_recovery=keys["own"]["recovery"],
        reference=_reference(keys["reference"], side_options),
        constraints=[_constraint(entry, exposures, side_options) for entry in keys["constraints"]],
        **{name: keys[name] for name in _PASSED_ON},
    )


def _exposures(config: DictConfig, keys: dict[str, Any]) -> Any:
    data = plain(config.data)
    if [data["file"], keys["simulator"], keys.get("gaussian")].count(None) != 2:
        raise InputError(
            "problem=cva needs one source of exposure paths. Give problem=cva data.file=FILE, or else "
            "experiment=cva/fx_forward."
        )
    if stray := [name for name in _FOR_LOSSES if data.get(name) is not None]:
        raise InputError(f"data.{stray[0]} describes a table of losses, not of exposures. Drop it.")
    if data["file"] is not None:
        return read_exposures(
            str(data["file"]),
            netting_set=keys["netting_set"],
            dates=keys["dates"],
            columns=None if data["columns"] is None else [str(name) for name in np.atleast_1d(data["columns"])],
            weights=None if data["weights"] is None else str(data["weights"]),
            options=read_options(config),
            where=data.get("where"),
            **{name: keys.get(name) for name in ("paths_in", "trades", "depth")},
        )
    if keys["simulator"] is None:
        return gaussian_pair(**keys["gaussian"])
    if not isinstance(keys["simulator"], dict) or not callable(simulator := create(keys["simulator"])):
        raise InputError("problem.simulator must build a function (rng, size). Write {_target_: module.Class, ...}.")
    return simulator


def _curve(keys: dict[str, Any], prefix: str, shared: dict[str, Any], options: ReadOptions) -> DefaultCurve | None:
    given = [name for name in (*FORMS, "curve_file") if keys[name] is not None]
    if len(given) > 1:
        raise InputError(f"Both {prefix}.{given[0]} and {prefix}.{given[1]} are given. Set one of them to null.")
    if keys["tenors"] is not None and given in ([], ["curve_file"]):
        raise InputError(f"{prefix}.tenors has no list of values to go with. Give {prefix}.hazard, say, or drop it.")
    if not given:
        return None
    if given == ["curve_file"]:
        curve = read_default_curve(str(keys["curve_file"]), rate=shared["rate"], options=options)
    else:
        curve = DefaultCurve(**{given[0]: keys[given[0]]}, tenors=keys["tenors"], rate=shared["rate"])
    return replace(curve, convention=shared.get("cds_convention")) if curve.form == "spreads" else curve


def _reference(given: Any, options: ReadOptions) -> Any:
    if not isinstance(given, str):
        return given
    table = read_table(given, options)
    return table.numbers(table.columns)


def _constraint(entry: Any, exposures: Any, options: ReadOptions) -> Expectation:
    if not isinstance(entry, dict) or ("file" in entry) == ("variable" in entry):
        raise InputError(f"The constraint {entry!r} needs either a file or a variable, such as {{file: fx.csv}}.")
    arguments = {choice("A constraint's key", key, _CONSTRAINT_KEYS): value for key, value in entry.items()}
    if "variable" in arguments:
        return Expectation(str(arguments.pop("variable")), **arguments)
    if not isinstance(exposures, Cube):
        raise InputError("With a simulator, a constraint names one of its outputs: {variable: NAME, ...}.")
    file = str(arguments.pop("file"))
    values = read_path_variable(file, exposures, options)
    return Expectation(values, **{"name": file, **arguments})
