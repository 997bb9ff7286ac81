"""From the answers to a `Result`: points, tables, the evidence for `rrisk verify` and the notes that a reader needs.

A point's `extra` holds:

    cva, penalised_objective    the law's CVA, and that less entropy / theta
    share_of_independent        the CVA over the independent CVA; None if bilateral, since its two parts offset
    theta, stress, entropy      the point on all three scales; a transport plan has no entropy
    parallel_shift              the derivative as every date's default probability rises by the same amount
    marginal_error              the largest error in a path's or an outcome's probability
    learned_cva                 for solver=neural, the CVA before polishing

A sensitivity holds fixed theta or eta, the constraints' targets, and the reference's law of the path given the outcome.
Where an unconstrained extreme has a kink, it is the slope as default gets likelier.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time
from rrisk.core.result import Point, Result
from rrisk.core.result_tables import Tables, TableSource
from rrisk.problems.cva.certificate import CvaAnswer
from rrisk.problems.cva.diagnostics import data_errors, outlier_warnings, sampling_doubts, settings_of, standard_error
from rrisk.problems.cva.exposures import EXPOSURE, LossGrid
from rrisk.problems.cva.problem import CVA, STRESS_CURVE, CvaQuestion, asked, at_theta, stress_of, theta_of
from rrisk.problems.cva.table import CvaTable, copula_laws
from rrisk.problems.data_error import with_data_errors

MOST_LAW_ROWS = 2_000_000
_MOST_CELLS = 5_000_000  # for the copula's curve, and for the paths that are stored as evidence unless `full_law`


def assemble(
    problem: CVA,
    table: CvaTable,
    answers: Mapping[CvaQuestion, CvaAnswer],
    seed: int,
    accepted_gap: float,
    remedy: str,
) -> Result:
    """An answer has converged if its bracket is within `accepted_gap`, relatively. `remedy` is the advice if not."""
    questions = asked(problem, table.scale)
    shared = _shared_evidence(problem, table, seed)
    points = [_point(problem, table, at, question, answers[question], shared) for at, question in questions]
    chosen = [(question.sign, answers[question]) for _, question in questions]
    notes = [*problem.notes, *_remarks(problem, points)]
    warnings = [*problem.warnings, *outlier_warnings(problem, table)]
    # Given paths are the user's model, and the bracket is exact for it. Drawn ones only stand in for a model.
    doubts = notes if problem.source.simulator is None else warnings
    doubts += sampling_doubts(problem, table, points, [answer for _, answer in chosen])
    tables: dict[str, TableSource] = {"by_date": _by_date(problem, table, chosen)}
    if table.names:
        tables["constraints"] = _constraints(table, chosen)
    if all(at_theta(theta_of(stress, table.scale)) in answers for stress in STRESS_CURVE):
        tables["stress_curve"] = _curve(problem, table, answers, seed)

    exported = dict(enumerate(answer for _, answer in chosen))
    dense_laws = sum(not answer.always_exported for answer in exported.values())
    if not problem.full_law and dense_laws * table.paths * len(table.live) > MOST_LAW_ROWS:
        exported = {point: answer for point, answer in exported.items() if answer.always_exported}
        notes.append("The tempered joint laws are large and were not exported. For them, give problem.full_law=true.")
    if exported:
        tables["joint_law"] = partial(_joint_law, exported)

    open_questions = {question for question, answer in answers.items() if not answer.is_within(accepted_gap, table)}
    if missed := [point for point, (_, question) in zip(points, questions, strict=True) if question in open_questions]:
        where = settings_of(missed)
        warnings.append(f"Did not converge at {where}: trust the bracket there, not the value. {remedy}".strip())
    elif open_questions:
        warnings.append(
            f"Parts of the stress curve did not converge: see its lower and upper columns. {remedy}".strip()
        )
    grid = problem.exposures if isinstance(problem.exposures, LossGrid) else None
    details: dict[str, Any] = {
        "paths": table.paths,
        "independent_cva": table.independent_cva,
        "loss_scale": table.scale,
        "independent_reference": problem.reference is None,
    }
    if grid is not None:
        details["grid"] = grid.x.tolist()
    if problem.mapping:
        details["data"] = problem.mapping
    kind = "Bilateral CVA" if problem.own_default else "CVA"
    result = Result(
        problem="cva",
        title=grid.title if grid else f"{kind} under wrong-way risk: {table.paths:,} paths, {len(problem.times)} dates",
        status="not_converged" if open_questions else "converged",
        points=tuple(points),
        notes=tuple(notes),
        warnings=tuple(warnings),
        details=details,
        tables=Tables(tables),
    )
    return with_data_errors(result, data_errors(problem, table, points, [answer for _, answer in chosen]))


def _bracket(sign: int, answer: CvaAnswer) -> dict[str, Any]:
    """The value and its bounds as a CVA. A law that misses a constraint gives no bound on its side."""
    far = answer.upper
    value = min(sign * answer.cva, far)
    near = value if answer.lower is None else min(answer.lower, value)
    if far - near <= 1e-13 * answer.gross:  # only rounding
        near = far = value
    near_side, far_side = ("lower", "upper")[::sign]
    return {
        "value": sign * value + 0.0,
        near_side: sign * near + 0.0,
        f"{near_side}_basis": "estimate" if answer.lower is None else "proven",
        far_side: sign * far + 0.0,
        f"{far_side}_basis": "proven",
    }


def _share(problem: CVA, table: CvaTable, cva: float) -> float | None:
    """None where gains offset losses, since the ratio would then mislead."""
    meaningful = (
        table.independent_cva > 0 and problem.own_default is None and not isinstance(problem.exposures, LossGrid)
    )
    return cva / table.independent_cva if meaningful else None


def _sensitivities(table: CvaTable, sign: int, answer: CvaAnswer) -> np.ndarray:
    """The change in CVA for each unit of probability that moves from no default to an outcome."""
    multipliers = sign * answer.multipliers[: len(table.live)]
    return multipliers - multipliers[-1] + 0.0 if table.live[-1] else np.full(len(multipliers), np.nan)


def _point(
    problem: CVA,
    table: CvaTable,
    at: dict[str, float],
    question: CvaQuestion,
    answer: CvaAnswer,
    shared: dict[str, Any],
) -> Point:
    sign = question.sign
    bracket = _bracket(sign, answer)
    theta = sign * (answer.theta if question.theta is None else question.theta) + 0.0
    penalty = answer.entropy / theta if answer.entropy and theta else 0.0
    counterparty = (problem.outcomes["party"] == "counterparty").to_numpy()
    shift = float(_sensitivities(table, sign, answer)[counterparty].sum()) if counterparty.any() else math.nan
    # At theta = 0 any departure from the reference costs infinitely much.
    infinite_penalty = theta == 0 and not table.reference_is_admissible
    extra = {
        "cva": bracket["value"],
        "penalised_objective": None if infinite_penalty or not math.isfinite(penalty) else answer.cva - penalty,
        "share_of_independent": _share(problem, table, bracket["value"]),
        "theta": theta,
        "stress": at.get("stress", stress_of(theta, table.scale)),
        "entropy": answer.entropy,
        "parallel_shift": None if math.isnan(shift) else shift,
        "marginal_error": answer.marginal_error,
    }
    stderr = standard_error(problem, answer)
    side = "worst" if sign > 0 else "best"
    evidence = {**answer.evidence, **shared}
    return Point(
        at=at, side=side, reference=table.reference_cva, stderr=stderr, extra=extra, evidence=evidence, **bracket
    )


def _by_date(problem: CVA, table: CvaTable, chosen: list[tuple[int, CvaAnswer]]) -> pd.DataFrame:
    outcomes = {name: column.to_numpy() for name, column in problem.outcomes.items()}
    shares_lost = {"counterparty": 1 - problem.recovery, "own": 1 - problem.own_recovery, "none": 1.0}
    lost = np.array([shares_lost[party] for party in outcomes["party"]])
    contributions = np.array([answer.contributions for _, answer in chosen])
    sensitivities = np.array([_sensitivities(table, sign, answer) for sign, answer in chosen])
    columns = {
        "point": np.arange(len(chosen))[:, None],
        "outcome": np.arange(len(lost)),
        **outcomes,
        "contribution": contributions,
        "exposure_at_default": contributions / np.where(table.live, lost * table.probabilities, np.nan),
        "independent_exposure": table.mean_losses / lost,
        "sensitivity": np.nan if isinstance(problem.exposures, LossGrid) else sensitivities,
    }
    return pd.DataFrame({name: np.broadcast_to(each, contributions.shape).flatten() for name, each in columns.items()})


def _constraints(table: CvaTable, chosen: list[tuple[int, CvaAnswer]]) -> pd.DataFrame:
    scales = table.feature_scales
    limits = {"name": table.names, "target": table.targets * scales, "tolerance": table.tolerances * scales}
    frames = [
        {"point": point, **limits, "value": answer.means * scales}
        | {"sensitivity": sign * answer.multipliers[len(table.live) :] / scales + 0.0}
        for point, (sign, answer) in enumerate(chosen)
    ]
    return pd.concat(map(pd.DataFrame, frames), ignore_index=True)


def _curve(problem: CVA, table: CvaTable, answers: Mapping[CvaQuestion, CvaAnswer], seed: int) -> pd.DataFrame:
    """The stress curve, and the Gaussian copula whose correlation equals each stress."""
    copula_cvas = _copula_cvas(problem, table, seed)
    rows = []
    for stress in STRESS_CURVE:
        theta = theta_of(stress, table.scale)
        question = at_theta(theta)
        bracket = _bracket(question.sign, answers[question])
        rows.append(
            {"stress": stress, "theta": theta, "cva": bracket["value"]}
            | {end: bracket[end] if bracket[f"{end}_basis"] == "proven" else None for end in ("lower", "upper")}
            | {"share_of_independent": _share(problem, table, bracket["value"]), "entropy": answers[question].entropy}
            | {"gaussian_copula": copula_cvas[stress]}
        )
    return pd.DataFrame(rows, dtype=float)


def _copula_cvas(problem: CVA, table: CvaTable, seed: int) -> dict[float, float]:
    cvas = dict.fromkeys(sorted(STRESS_CURVE, key=abs), math.nan)
    if table.paths * len(table.live) <= _MOST_CELLS:
        for correlation, law in zip(cvas, copula_laws(problem, seed, list(cvas)), strict=True):
            cvas[correlation] = sum(float(np.vdot(law[block.rows].T, block.losses)) for block in table.blocks())
            if out_of_time():
                break
    return cvas


def _joint_law(exported: Mapping[int, CvaAnswer]) -> Iterator[pd.DataFrame]:
    for point, answer in exported.items():
        for columns in answer.cells():
            yield pd.DataFrame({"point": point, **columns})


def _shared_evidence(problem: CVA, table: CvaTable, seed: int) -> dict[str, Any]:
    """Simulated paths and a dependent reference law, as functions that only a stored run calls."""
    names = sorted({EXPOSURE, *problem.variables.values()}) if problem.source.simulator is not None else []
    cells = table.paths * len(table.live) * (len(names) + (not table.is_independent))
    if cells > _MOST_CELLS and not problem.full_law:
        return {}
    return {
        "paths": {name: partial(_simulated, problem, seed, name) for name in names},
        "log_reference": None if table.is_independent else partial(table.by_path, attrgetter("log_reference")),
    }


def _simulated(problem: CVA, seed: int, name: str) -> Array:
    return np.concatenate([batch[name] for _, batch in problem.source.batches(seed)])


def _remarks(problem: CVA, points: list[Point]) -> Iterator[str]:
    if isinstance(problem.exposures, LossGrid):
        return
    if isinstance(problem.reference, float):
        yield f"The reference is a Gaussian copula with correlation {problem.reference:g}."
    if problem.reference is not None and any(math.isinf(point.extra["theta"]) for point in points):
        yield "An infinite theta is free of the reference law, and may put mass where that has none."
