"""Each built-in family's problem, from the keys in `conf/problem/<family>.yaml`.

The families that load torch or SciPy's solvers are imported only when they are asked for.
"""

import os
from dataclasses import fields, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from rrisk.cli.config import (
    build_loss,
    build_marginal,
    build_reference,
    build_rivals,
    build_source,
    correlation_from_file,
    create,
    plain,
    read_losses,
    read_options,
    read_sample,
)
from rrisk.core.checks import choice, count, numbers
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.core.stored_results import load
from rrisk.core.user_code import imported
from rrisk.distributions import copulas
from rrisk.distributions.conversions import ReferenceLike, as_marginals, as_scenarios
from rrisk.distributions.marginals import Marginal
from rrisk.distributions.sample import Sample
from rrisk.functions.budgets import Penalty
from rrisk.problems.aggregation.problem import STANDARD, Aggregation, RivalLike, described
from rrisk.problems.cva.default_curves import FORMS, DefaultCurve, read_default_curve
from rrisk.problems.cva.exposures import gaussian_pair
from rrisk.problems.cva.problem import CVA, Expectation
from rrisk.tables.cubes import Cube
from rrisk.tables.exposures import read_exposures, read_path_variable
from rrisk.tables.files import ReadOptions, read_table

_COPULAS: dict[str, Any] = {
    "independent": copulas.Independent,
    "comonotone": copulas.Comonotone,
    "gaussian": copulas.Gaussian,
    "student_t": copulas.StudentT,
    "clayton": copulas.Clayton,
    "gumbel": copulas.Gumbel,
}
_CVA_KEYS = ("today", "paths", "recovery", "theta", "stress", "eta", "side", "stress_curve", "full_law")
_CONSTRAINT_KEYS = ("file", "variable", "target", "tolerance", "stopped", "name")


def aggregation(config: DictConfig) -> Aggregation:
    asked = plain(config.problem)
    penalty = None
    if asked["penalty"]["power"] is not None:
        powers = numbers("problem.penalty.power", asked["penalty"]["power"], infinite=True)
        penalty = [
            Penalty(*pair) for pair in product(powers, numbers("problem.penalty.scale", asked["penalty"]["scale"]))
        ]
    elif asked["penalty"]["scale"] != 1:
        raise InputError("problem.penalty.scale needs a penalty. Add problem.penalty.power, such as 1 or 2.")
    if config.data.file is not None:
        _refuse_model_beside_file(config)
    reference = as_scenarios(build_source(config), config.problem.scenarios)
    return Aggregation(
        reference,
        **{key: asked[key] for key in ("level", "radius", "side", "measure", "blocks")},
        **{key: asked.get(key) for key in ("threshold", "target")},  # Configs stored by the first release have neither.
        loss=build_loss(config, "loss"),
        cost=create(config.cost),
        penalty=penalty,
        rivals=build_rivals(config, partial(_rival, config, reference.names)),
    )


def _refuse_model_beside_file(config: DictConfig) -> None:
    independent = config.copula["_target_"] == f"{copulas.__name__}.Independent"
    if config.marginals or not independent or config.problem.scenarios is not None:
        raise InputError(
            "data.file is the whole reference, so marginals, a copula and problem.scenarios would be ignored. Drop "
            "them (use problem=aggregation, not an experiment), or give the file's columns as empirical marginals."
        )


def _rival(config: DictConfig, risks: tuple[str, ...], entry: Any) -> tuple[str, RivalLike] | None:
    """A standard rival or a copula, with its name. None for a file."""
    if isinstance(entry, str) and entry.isidentifier() and not os.path.exists(entry):
        entry = {"kind": entry}
    if not isinstance(entry, dict) or not {"kind", "_target_"} & entry.keys():
        return None
    arguments = dict(entry)
    if "kind" in arguments:
        kind = choice("A rival's kind", arguments.pop("kind"), _COPULAS)
        if kind in STANDARD and not arguments:
            return STANDARD[kind], kind
        wanted = [each.name for each in fields(_COPULAS[kind])]
        if set(arguments) != set(wanted):
            example = ", ".join([f"kind: {kind}", *(f"{key}: ..." for key in wanted)])
            raise InputError(f"The rival {kind} copula cannot take {entry}. Write it as {{{example}}}.")
        arguments["_target_"] = f"{copulas.__name__}.{_COPULAS[kind].__name__}"
    if isinstance(arguments.get("correlation"), str):
        arguments["correlation"] = correlation_from_file(arguments["correlation"], list(risks), config)
    rival = create(arguments)
    return described(rival) or type(rival).__name__, rival


def marginals_only(config: DictConfig) -> Problem:
    from rrisk.problems.marginals_only.problem import MarginalsOnly, TableMarginals

    asked = plain(config.problem)
    columns = None
    has_model = config.get("reference") is not None
    if not has_model and (config.data.file is not None or not config.marginals):
        columns = TableMarginals(read_losses(config, ragged=True), asked["tail"])
    elif asked["tail"] != 1:
        raise InputError("problem.tail describes the columns of data.file. Give an empirical marginal its own tail.")
    laws: dict[str, Marginal] = as_marginals(build_source(config)) if has_model else dict(columns or {})
    for name, node in config.marginals.items():
        if str(name) in laws:
            raise InputError(f"{name!r} is both a column of the file and a marginal. Rename one, or set data.columns.")
        laws[str(name)] = build_marginal(node, config)
    if (copies := count("problem.copies", asked["copies"])) > 1:
        laws = {f"{name}{number + 1}": law for name, law in laws.items() for number in range(copies)}
    settings = {key: asked[key] for key in ("level", "measure", "side", "points", "tolerance")}
    return MarginalsOnly(laws if columns is None else columns.refilled(laws), **settings)


def shift(config: DictConfig) -> Problem:
    from rrisk.problems.shift.problem import Shift

    options = {key: value for key, value in plain(config.problem).items() if key != "name"}
    if isinstance(options["moments"], list):
        options["moments"] = [_with_function(entry) for entry in options["moments"]]
    if options["saved"] is not None:
        options["saved"] = load(str(options["saved"]))
    options["rivals"] = build_rivals(config)
    return Shift(build_loss(config, default="payoff"), build_reference(config), **options)


def _with_function(entry: Any) -> Any:
    path = entry.get("function") if isinstance(entry, dict) else None
    return {**entry, "function": imported(path)} if isinstance(path, str) and "." in path else entry


def martingale(config: DictConfig) -> Problem:
    from rrisk.problems.martingale.problem import Martingale
    from rrisk.problems.moves.problem import MOST_COORDINATES

    settings = {key: value for key, value in plain(config.problem).items() if key != "name"}
    reference = build_reference(config)
    repeatable = config.data.file is None and config.reference.get("dimension", 0) is None and reference.dimension == 1
    if settings["assets"] is not None and repeatable:
        assets = count("assets", max(numbers("assets", settings["assets"])), at_most=MOST_COORDINATES)
        widened = OmegaConf.merge(config, {"reference": {"dimension": assets}})
        assert isinstance(widened, DictConfig)
        reference = build_reference(widened)
    return Martingale(build_loss(config, default="payoff"), reference, **settings)


def quotes(config: DictConfig) -> Problem:
    from rrisk.problems.quotes.problem import Quotes
    from rrisk.tables.chains import read_chain

    keys = plain(config.problem)
    data = plain(config.data)
    _refuse_keys_for_losses(data, "an option chain")
    sources: list[Any] = [
        {kind: str(file)} for kind in ("call", "put") if (file := keys.get(f"{kind}s_file")) is not None
    ]
    if data["file"] is not None:
        sources = [*map(str, data["file"] if isinstance(data["file"], list) else [data["file"]]), *sources]
    if not sources and keys["chain"] is None:
        raise InputError(
            "problem=quotes needs option quotes. Give data.file=FILE, or try experiment=quotes/bull_spread."
        )
    chain = read_chain(
        sources or keys["chain"],
        data["columns"],
        read_options(config),
        expiry=keys.get("expiry"),
        root=keys.get("root"),
        where=data.get("where"),
    )
    return Quotes(
        build_loss(config, "payoff"),
        chain,
        forward=keys["forward"],
        discount=keys["discount"],
        side=keys["side"],
        premiums=keys.get("premiums"),
        repair=keys.get("repair") or False,
    )


def sharing(config: DictConfig) -> Problem:
    from rrisk.problems.sharing.problem import Sharing

    return Sharing(_losses(config), _with_functions(plain(config.problem.agents)), cells=config.problem.cells)


def _losses(config: DictConfig) -> ReferenceLike:
    if config.data.file is None and not any(config.get(key) for key in ("marginal", "marginals", "reference")):
        raise InputError("problem=sharing needs a loss. Give data.file=FILE, or a law such as marginal=lognormal.")
    # The paper's experiments bring a marginal, which a file replaces.
    losses = build_source(config) if config.data.file is None else read_sample(config)
    if not isinstance(losses, Sample):
        return losses
    chosen = config.data.columns is not None or "risk" in losses.origin.mapping
    if losses.dimension > 1 and not chosen:  # Adding them could count a total twice.
        raise InputError(
            f"{config.data.file} has {losses.dimension} columns of numbers: {', '.join(losses.names[:12])}. Name the "
            "loss with 'data.columns=[NAME]', or list several columns to share their sum."
        )
    return losses


def _with_functions(node: Any) -> Any:
    """The agents, with the import path under each `function` or `spectrum` replaced by what it names."""
    if isinstance(node, list):
        return [_with_functions(entry) for entry in node]
    if not isinstance(node, dict):
        return node
    if "_target_" in node:
        return create(node)
    return {
        key: imported(value) if key in ("function", "spectrum") and isinstance(value, str) else _with_functions(value)
        for key, value in node.items()
    }


def cva(config: DictConfig) -> CVA:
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
        **{name: keys[name] for name in _CVA_KEYS},
    )


def _exposures(config: DictConfig, keys: dict[str, Any]) -> Any:
    data = plain(config.data)
    if [data["file"], keys["simulator"], keys.get("gaussian")].count(None) != 2:
        raise InputError(
            "problem=cva needs one source of exposure paths. Give problem=cva data.file=FILE, or else "
            "experiment=cva/fx_forward."
        )
    _refuse_keys_for_losses(data, "of exposures")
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


def _refuse_keys_for_losses(data: dict[str, Any], table: str) -> None:
    for name in ("scenario", "scenarios", "risk", "rates", "periods", "values"):
        if data.get(name) is not None:
            raise InputError(f"data.{name} describes a table of losses, not {table}. Drop it.")
