"""The scenarios of a martingale problem, checked against its options and the free memory."""

from __future__ import annotations

from rrisk.core.checks import Array, require_memory
from rrisk.core.errors import InputError
from rrisk.distributions.markets import Atoms
from rrisk.problems.martingale.kernels import require_finite
from rrisk.problems.martingale.problem import Martingale
from rrisk.wasserstein.scenarios import Scenarios, draw_scenarios


def _usual_samples(assets: int) -> int:
    """Sobol points on a line are very even, and in many dimensions each scenario is dear."""
    return 2**13 if assets == 1 else 2**15 if assets <= 8 else 2**14 if assets <= 32 else 2**12


def scenarios_of(problem: Martingale, assets: int, seed: int) -> Scenarios:
    def prices(x: Array) -> Array:
        values = problem.payoff.values(x)
        require_finite(values, x)
        return values

    reference, samples = problem.reference, problem.samples or _usual_samples(assets)
    atoms = isinstance(reference, Atoms)
    rows, points = len(reference.values) if atoms else samples, min(assets + 1, 12) if problem.kernel == "any" else 2
    require_memory(
        8.0 * rows * points * (assets + 2) * (3 + 2 * atoms * len(problem.h)),
        f"Moving {rows:,} scenarios of {assets} assets",
        "Lower samples, use fewer rows, or give fewer values of h.",
    )
    scenarios = draw_scenarios(reference, prices, samples, seed, assets)
    if problem.nonnegative and (negative := (scenarios.x < 0).any(1).mean()):
        raise InputError(
            f"nonnegative is set, but {negative:.3%} of the reference's scenarios have a negative price. Use a "
            "lognormal reference, or unset nonnegative."
        )
    return scenarios
