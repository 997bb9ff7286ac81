"""Learns the multipliers of the default dates, and of the constraints, from batches of paths."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rrisk.core.checks import Array
from rrisk.core.errors import InputError
from rrisk.core.result import Result
from rrisk.problems.cva.newton import Dual
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.questions import Question, everything
from rrisk.problems.cva.settings import PRESETS
from rrisk.problems.cva.streamed import as_learned, learned_result, streamed_table, stressed_questions
from rrisk.problems.cva.table import Block, Table, losses_and_features
from rrisk.training.module import RiskModule
from rrisk.training.networks import user_network
from rrisk.training.sampler import Sampler

# Bounds on theta x the loss scale. Beyond them a batch says too little, and polishing goes the rest of the way.
_BLUNTEST = 1e-3
_SHARPEST = 1e3
_NEVER = -1e7  # a log probability


class StreamedDual(RiskModule):
    """The dual of the wrong-way CVA problem, learned from batches of paths.

    With a multiplier `b[j]` for each outcome j (a default date, or no default) of probability `q[j]`, it minimises

        mean over paths of log(sum over j of reference[j] * exp(theta * (loss[j] - b[j]))) / theta + b . q + eta / theta

    for the worst case, and the same with the loss negated for the best. Each constraint adds a multiplier, and under an
    entropy budget `eta`, theta is learned too. The objective is a mean over paths, so ranks are simply averaged.
    `certify` refines the multipliers by at most `polish_passes` Newton passes over all paths, and proves the bracket.

    Validation logs `dual`, `attained` and their relative `gap` before that refinement, on the first few thousand paths.
    The problem is that of Glasserman and Yang (2015), sections 3, 4 and 6.

    Args:
        problem: A `rrisk.CVA` with one `theta`, `stress` or `eta`, and one side.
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

    def __init__(self, problem: CVA, *, _table: Table | None = None, **options: Any) -> None:
        super().__init__(problem, **options)
        if _table is None:
            _require_one_question(problem)
        table = self.table = _table or streamed_table(problem, self.seed)
        self.questions = stressed_questions(problem, table)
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
        if self.network_factory is not None:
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
        answer = as_learned(self._first_paths, question, self.duals()[question])
        near = question.sign * answer.cva if answer.lower is None else answer.lower
        gap = abs(answer.upper - near) / (self.table.gap_scale(answer.gross) or 1.0)
        return {"dual": question.sign * answer.upper, "attained": answer.cva, "gap": gap}

    def bracket(self) -> Result:
        """The refined multipliers' joint law, with its bracket on all paths."""
        return learned_result(self.problem, self.table, self.duals(), self.settings, self.seed)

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

    def duals(self) -> dict[Question, Dual]:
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
            duals[question] = Dual(question.sign, float(theta), slopes, np.zeros(len(slopes)))
        return duals

    @cached_property
    def _all_paths(self) -> Block:
        return Block(*(np.concatenate(part, axis=-1) for part in zip(*self.table.live_blocks(), strict=True)))

    @cached_property
    def _first_paths(self) -> Table:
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
        return theta[:, None, None] * net + log_reference.T.clamp(min=_NEVER)

    def _theta(self, finished: bool = False) -> Tensor:
        """Theta grows over the first two thirds of training, so that every outcome has a gradient early on.

        Validation uses the final theta, so that its figures compare across steps.
        """
        progress = 1.0 if finished or not self.training else min(1.5 * self.global_step / self.planned_steps, 1.0)
        log_theta = torch.where(self.budgets > 0, 4 * self.log_theta, self.asked_log_theta)
        return log_theta.clamp(math.log(_BLUNTEST), math.log(3) + progress * math.log(_SHARPEST / 3)).exp()


def _require_one_question(problem: CVA) -> None:
    first, *others = everything(problem, 1.0, curve_when_small=False)
    if others:
        raise InputError(
            f"StreamedDual takes a problem with one theta, stress or eta and one side, but this one has "
            f"{1 + len(others)} settings. Give one, such as stress=0.9 or theta=math.inf. For several, use rrisk.solve."
        )
    if not (first.theta or first.eta):
        raise InputError("At a theta, stress or eta of 0 there is nothing to learn. Give another, or use rrisk.solve.")


def _described(problem: CVA) -> Tensor:
    """For each outcome: its date as a share of the last, whether we are who defaults, and whether nobody does."""
    times = problem.outcomes["time"].to_numpy()
    finite = np.isfinite(times)
    dates = np.where(finite, times, 0) / (np.abs(times[finite]).max() or 1.0)
    columns = [dates, problem.outcomes["party"] == "own", ~finite]
    return torch.tensor(np.column_stack(columns), dtype=torch.float32)
