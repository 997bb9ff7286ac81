"""Wrong-way risk from paths that need not fit in memory.

`StreamedDual` learns the tempered problem's multipliers from batches of paths. Passes over all the paths, a block at a
time, then polish them by Newton's method and prove the bracket.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array, count
from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.problems.cva.certificate import CvaAnswer, certify, require_feasible
from rrisk.problems.cva.problem import CVA, CvaQuestion, all_questions, asked
from rrisk.problems.cva.result import assemble
from rrisk.problems.cva.table import CvaTable, PathBlock, build, losses_and_features
from rrisk.problems.cva.tempered import DualMoments, TemperedDual, TemperedSolver
from rrisk.training.module import RiskModule
from rrisk.training.networks import user_network
from rrisk.training.sampler import Sampler
from rrisk.training.settings import Settings

# Bounds on theta x the loss scale. Beyond them a batch says too little, and polishing goes the rest of the way.
_BLUNTEST = 1e-3
_SHARPEST = 1e3
_ACCEPTED_GAP = 5e-3
_POLISHED_GAP = 1e-5  # at which theta stops growing


@dataclass(frozen=True, kw_only=True)
class StreamSettings(Settings):
    """`polish_passes` is the most passes over all paths that may refine each learned dual; 0 leaves it as learned."""

    polish_passes: int = 150

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "polish_passes", count("solver.polish_passes", self.polish_passes, at_least=0))


PRESETS = {"neural": StreamSettings(steps=800, batch_size=2048, learning_rate=0.1)}


class StreamedDual(RiskModule):
    """The dual of the wrong-way CVA problem, learned from batches of paths.

    With a multiplier `b[j]` for each outcome j (a default date, or no default) of probability `q[j]`, it minimises

        mean over paths of log(sum over j of reference[j] * exp(theta * (loss[j] - b[j]))) / theta + b . q + eta / theta

    for the worst case, and the same with the loss negated for the best. Each constraint adds a multiplier, and under an
    entropy budget `eta`, theta is learned too. The objective is a mean over paths, so ranks are simply averaged.
    `certify` refines the multipliers by at most `polish_passes` Newton passes over all paths, and proves the bracket.

    Validation logs `dual`, `attained` and their relative `gap` before that refinement, for the last setting and on the
    first few thousand paths.
    The problem is that of Glasserman and Yang (2015), sections 3, 4 and 6.

    Args:
        problem: A `rrisk.CVA`. All its values of `theta`, `stress` and `eta` learn from the same batches.
        **options: Those of `RiskModule`, and `polish_passes`. No network is needed. One that is given maps each
            outcome's date and party (3 inputs) to an addition to its multiplier, so that dates share what they learn.

    Examples:
        ```python
        module = StreamedDual(rrisk.CVA(paths, dates=[1, 2, 3], hazard=0.02, stress=0.9))
        Trainer(max_steps=600).fit(module, datamodule=module.datamodule())
        result = module.certify()
        ```
    """

    problem_type = CVA
    presets = PRESETS
    stage = "dual"
    takes_float64 = True

    signs: Tensor
    asked_log_theta: Tensor
    budgets: Tensor
    wanted: Tensor
    slack: Tensor
    start: Tensor
    descriptions: Tensor

    def __init__(self, problem: CVA, **options: Any) -> None:
        super().__init__(problem, **options)
        table = self.table = build(problem, self.seed, in_memory=False)
        if not table.reference_is_admissible:
            solver = TemperedSolver(table)
            require_feasible(solver, solver.closest(1), min(problem.questions.get("eta", ()), default=None))
        self.questions = [each for each in all_questions(problem, table.scale) if each.theta or each.eta]
        self.outcomes = int(table.live.sum())
        self.default_probability = max(1 - float(table.probabilities.max()), 1e-6)
        signs = np.array([question.sign for question in self.questions])
        thetas = [_SHARPEST if each.theta is None else each.theta * table.scale for each in self.questions]
        buffers = {
            "signs": signs,
            "asked_log_theta": np.log(np.clip(thetas, _BLUNTEST, _SHARPEST)),
            "budgets": [question.eta or 0.0 for question in self.questions],
            "wanted": np.append(table.probabilities[table.live], table.targets),
            "slack": np.append(np.zeros(self.outcomes), table.tolerances),
            "start": np.outer(signs, np.append(table.mean_losses[table.live] / table.scale, 0 * table.targets)),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64))
        self.register_buffer("descriptions", _described(problem)[table.live], persistent=False)
        self.shifts = nn.Parameter(torch.zeros_like(self.start))
        self.log_theta = nn.Parameter(torch.zeros_like(self.budgets))
        self.network: nn.Module | None = None
        if self.network_factory is not None and self.questions:
            with self.seeded():
                self.network = user_network(self.network_factory, self.descriptions.shape[1], len(self.questions))

    def forward(self, losses: Tensor, features: Tensor, log_reference: Tensor) -> Tensor:
        """The learned P(outcome | path) for a batch of `draw`, with the shape (settings, paths, outcomes)."""
        logits = self._logits(self._theta(finished=True), self._multipliers(), losses, features, log_reference)
        return logits.softmax(1).transpose(1, 2)

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Array]:
        """Losses (paths, outcomes), constraints' variables (paths, constraints, outcomes) and the log reference law.

        Losses and variables are in units of their scales. Outcomes of probability 0 are left out.
        """
        table = self.table
        if table.is_independent:
            variables = self.problem.source.draw(rng, size)
            losses, features = losses_and_features(self.problem, variables, table.feature_scales)
            log_reference = np.tile(np.log(table.probabilities[table.live]), (size, 1))
            return losses[table.live].T / table.scale, np.moveaxis(features[:, table.live], -1, 0), log_reference
        # A dependent reference law belongs to the paths at hand, so the batches come from those.
        held = self._all_paths
        rows = rng.choice(len(held.weights), size, p=held.weights)
        return held.losses.T[rows] / table.scale, np.moveaxis(held.features, -1, 0)[rows], held.log_reference.T[rows]

    def datamodule(self) -> Sampler:
        """The DataModule that draws paths. With a simulator, each rank simulates only its own share."""
        if not self.questions:
            raise InputError(
                "At a theta, stress or eta of 0 there is nothing to learn. Give another, or use rrisk.solve."
            )
        simulated = self.problem.source.simulator is not None
        return Sampler(self.draw, self.settings.batch_size, draw_per_rank=simulated, seed=(self.seed, self.fit_index))

    def objective(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        """The dual's value on a batch, over the loss scale and the probability of default."""
        theta = self._theta()
        multipliers = self._multipliers()
        logits = self._logits(theta, multipliers, *batch)
        top = logits.detach().amax(1, keepdim=True)
        soft_maximum = (top[:, 0] + (logits - top).clamp(min=-100).exp().sum(1).log()).mean(1)
        duals = (soft_maximum + self.budgets) / theta + multipliers @ self.wanted + multipliers.abs() @ self.slack
        return duals.sum() / self.default_probability

    def monitor(self) -> dict[str, float]:
        """The bracket that the unrefined multipliers prove on the first paths, for the last setting."""
        question = self.questions[-1]
        answer = _as_learned(self._first_paths, question, self.duals()[question])
        near = question.sign * answer.cva if answer.lower is None else answer.lower
        gap = abs(answer.upper - near) / (self.table.gap_scale(answer.gross) or 1.0)
        return {"dual": question.sign * answer.upper, "attained": answer.cva, "gap": gap}

    def bracket(self) -> Result:
        """The refined multipliers' joint law, with its bracket on all paths."""
        problem, table = self.problem, self.table
        duals = self.duals()
        answers = {question: _as_learned(table, question, dual) for question, dual in duals.items()}
        learned_cvas = {question: answer.cva for question, answer in answers.items()}
        for question in all_questions(problem, table.scale):
            solver = _solver(table, question)
            if question not in duals:
                answers[question] = certify(solver, solver.closest(question.sign), question)
            elif self.settings.polish_passes:
                solver.budget = 1 + self.settings.polish_passes
                at = _polished(solver, question, duals[question], min(self.settings.target_gap or 1, _POLISHED_GAP))
                answers[question] = certify(solver, at, question)
        remedy = "Raise solver.polish_passes or solver.steps."
        result = assemble(problem, table, answers, self.seed, _ACCEPTED_GAP, remedy)
        points = [
            replace(point, extra={**point.extra, "learned_cva": learned_cvas.get(question)})
            for point, (_, question) in zip(result.points, asked(problem, table.scale), strict=True)
        ]
        return replace(result, points=tuple(points))

    def default_optimizer(self) -> torch.optim.Optimizer:
        """Adam, with a tenth of the rate for a network."""
        rate = self.settings.learning_rate
        groups: list[dict[str, Any]] = [{"params": [self.shifts, self.log_theta]}]
        if self.network is not None:
            groups.append({"params": self.network.parameters(), "lr": rate / 10})
        return torch.optim.Adam(groups, lr=rate, betas=(0.9, 0.99), eps=1e-12, fused=True)

    def rate_factor(self, step: int) -> float:
        """Level at first, since the multipliers may have far to go, then down to a thousandth."""
        return 1e-3 ** (max(step / self.planned_steps - 0.2, 0.0) / 0.8)

    def duals(self) -> dict[CvaQuestion, TemperedDual]:
        """What was learned for each setting, in the user's units."""
        scale = self.table.scale
        multipliers = self._multipliers().detach().cpu().numpy() * scale
        # A constant among the outcomes' multipliers changes no law, but a large one would swamp small losses.
        multipliers[:, : self.outcomes] -= multipliers[:, [int(self.wanted[: self.outcomes].argmax())]]
        thetas = self._theta(finished=True).detach().cpu().numpy() / scale
        duals = {}
        for question, theta, slopes in zip(self.questions, thetas, multipliers, strict=True):
            if question.theta is not None and question.theta * scale <= _SHARPEST:
                theta = question.theta
            duals[question] = TemperedDual(question.sign, float(theta), slopes, np.zeros(len(slopes)))
        return duals

    @cached_property
    def _all_paths(self) -> PathBlock:
        _, *parts = zip(*self.table.live_blocks(), strict=True)
        return PathBlock(slice(0, self.table.paths), *(np.concatenate(part, axis=-1) for part in parts))

    @cached_property
    def _first_paths(self) -> CvaTable:
        return self.table.first_block()

    def _multipliers(self) -> Tensor:
        multipliers = self.start + self.shifts
        if self.network is None:
            return multipliers
        shared = self.network(self.descriptions).T.to(multipliers.dtype)
        return multipliers + nn.functional.pad(shared, (0, len(self.table.names)))

    def _logits(
        self, theta: Tensor, multipliers: Tensor, losses: Tensor, features: Tensor, log_reference: Tensor
    ) -> Tensor:
        net = self.signs[:, None, None] * losses.T - multipliers[:, : self.outcomes, None]
        if features.shape[1]:
            net = net - torch.einsum("pk,nkj->pjn", multipliers[:, self.outcomes :], features)
        return theta[:, None, None] * net + log_reference.T.clamp(min=-1e7)

    def _theta(self, finished: bool = False) -> Tensor:
        """Theta grows over the first two thirds of training, so that every outcome has a gradient early on.

        Validation uses the final theta, so that its figures compare across steps.
        """
        progress = 1.0 if finished or not self.training else min(1.5 * self.global_step / self.planned_steps, 1.0)
        log_theta = torch.where(self.budgets > 0, 4 * self.log_theta, self.asked_log_theta)
        return log_theta.clamp(math.log(_BLUNTEST), math.log(3) + progress * math.log(_SHARPEST / 3)).exp()


def _solver(table: CvaTable, question: CvaQuestion) -> TemperedSolver:
    return TemperedSolver(table.with_independence() if question.is_linear else table)


def _as_learned(table: CvaTable, question: CvaQuestion, dual: TemperedDual) -> CvaAnswer:
    """What a dual proves with no polishing."""
    solver = _solver(table, question)
    return certify(solver, solver.measure(dual), question)


def _polished(solver: TemperedSolver, question: CvaQuestion, learned: TemperedDual, gap: float) -> DualMoments:
    at = solver.solve(solver.measure(learned), most_passes=8)
    # Newton's method reaches further at a smaller theta, so a dual that was learned roughly restarts from there.
    while solver.error(at) > 1e-3 and at.dual.theta * solver.table.scale > 3:
        if solver.passes >= solver.budget:
            return at
        at = solver.solve(solver.measure(replace(learned, theta=at.dual.theta / 10)), most_passes=8)
    at = solver.solve(at)
    if question.theta is None:
        return solver.spend(at, question.eta or 0.0, solver.follow)
    return solver.follow(at, max(question.theta, at.dual.theta), gap)


def _described(problem: CVA) -> Tensor:
    """For each outcome: its date as a share of the last, whether we are who defaults, and whether nobody does."""
    times = problem.outcomes["time"].to_numpy()
    finite = np.isfinite(times)
    dates = np.where(finite, times, 0) / (np.abs(times[finite]).max() or 1.0)
    columns = [dates, problem.outcomes["party"] == "own", ~finite]
    return torch.tensor(np.column_stack(columns), dtype=torch.float32)
