"""How far each rival lies from the reference, in the problem's own cost.

The figure is the cost of an explicit coupling, so a ball of that radius is certain to hold the rival.
"""

import math
from typing import Any, cast

import numpy as np
import pandas as pd

from rrisk.core.checks import Array, require_memory
from rrisk.core.lazy import LazyTable
from rrisk.core.result import TableSource
from rrisk.distributions.copulas import Copula
from rrisk.distributions.couplings import Cloud, Coupling, closest_coupling, good_coupling, traded
from rrisk.distributions.joint import Joint
from rrisk.distributions.rivals import dealt_anew, rival_sample
from rrisk.distributions.sample import Sample
from rrisk.problems.aggregation.discrete import DiscreteProblem
from rrisk.problems.aggregation.problem import Aggregation
from rrisk.problems.aggregation.rivals.arranging import Arrangement, Arranger
from rrisk.problems.aggregation.rivals.models import STANDARD, Rival
from rrisk.problems.aggregation.rivals.projections import least_distance

# A standard rival of more numbers than this is measured only on request, since it would take over a few seconds.
_MOST_NUMBERS = {"independent": 2_000_000, "student_t": 2_000_000, "comonotone": 10_000_000}
_SWEEPS = 64  # For the standard rivals, which every run pays for.
_FALSE_ALARMS = 1e-3  # The chance that a sample of the reference's own marginals is said to have others.


class RivalTable:
    """The problem's rivals. Measuring them waits until their table is read."""

    def __init__(self, problem: Aggregation, discrete: DiscreteProblem) -> None:
        self.discrete = discrete
        self.given = problem.rivals is not None
        self.joint = problem.reference if type(problem.reference) is Joint else None
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.models: dict[str, Rival] = {}
        for name, rival in (cast(dict[str, Rival], problem.rivals) if self.given else self._standard()).items():
            if isinstance(rival, Joint):
                rival = rival_sample(rival.sample(rival.scenarios or len(discrete), discrete.seed), discrete.names)
            if isinstance(rival, Sample):
                self._compare_marginals(name, rival)
            numbers = self._numbers(rival.weights if isinstance(rival, Sample) else discrete.weights)
            require_memory(80.0 * numbers, f"Measuring the rival {name!r}", "Give it fewer rows, or drop it.")
            self.models[name] = rival

    def sources(self) -> dict[str, TableSource]:
        return {"rivals": LazyTable(self._table)} if self.models else {}

    def _standard(self) -> dict[str, Rival]:
        if len(self.discrete.blocks) < 2:
            return {}
        numbers = self._numbers(self.discrete.weights)
        cheap = {name: kind for kind, name in STANDARD.items() if numbers <= _MOST_NUMBERS[kind]}
        if len(cheap) < len(STANDARD):
            self.notes.append(
                "The sample is large, so not every standard rival model was measured. For all of them, add "
                f"'problem.rivals=[{','.join(STANDARD)}]'."
            )
        return dict(cheap)

    def _numbers(self, weights: Array) -> int:
        """The size of a rival on the reference's values. Unequal masses split its rows once for each block."""
        discrete = self.discrete
        alike = len(weights) == len(discrete) and np.ptp(weights) == np.ptp(discrete.weights) == 0
        rows = len(discrete) if alike else (len(discrete) + len(weights)) * len(discrete.blocks)
        return rows * discrete.dimension

    def _compare_marginals(self, name: str, rival: Sample) -> None:
        """By Kolmogorov and Smirnov's test for two samples."""
        discrete = self.discrete
        self.warnings += [f"The rival {name}: {warning}" for warning in rival.warnings]
        gaps = np.array(
            [
                _largest_gap(own, discrete.weights, other, rival.weights)
                for own, other in zip(discrete.values.T, rival.values.T, strict=True)
            ]
        )
        variance = discrete.weights @ discrete.weights + rival.weights @ rival.weights
        chance_gap = math.sqrt(variance * math.log(2 * len(gaps) / _FALSE_ALARMS) / 2)
        consequence = "No radius covers other marginals, so only its dependence is measured, on the reference's values."
        if gaps.max() > chance_gap:
            risks = ", ".join(risk for risk, gap in zip(discrete.names, gaps, strict=True) if gap > chance_gap)
            self.warnings.append(f"The rival {name} has other marginals than the reference, in {risks}. {consequence}")
        elif gaps.max() > 1e-9:
            self.notes.append(f"The marginals of the rival {name} differ within sampling error. {consequence}")

    def _table(self) -> pd.DataFrame:
        rows = []
        for name, rival in self.models.items():
            # Each rival has the same random numbers, so that its figures do not depend on the others.
            measurement = Measurement(self.discrete, self.joint, self.given)
            rows.append({"rival": name, **measurement.of(rival, with_floor=self.given or rival == "student_t")})
        table = pd.DataFrame(rows).astype({"sampling_floor": float, "own_marginals": float})
        if not self.given:  # To save time, the t copula's floor serves for independence too.
            table.loc[table["rival"] == STANDARD["independent"], "sampling_floor"] = table["sampling_floor"].max()
        return table


class Measurement:
    """One rival's arrangement, and its coupling with the reference."""

    def __init__(self, discrete: DiscreteProblem, joint: Joint | None, thorough: bool) -> None:
        self.discrete = discrete
        self.joint = joint
        self.thorough = thorough
        self.rng = np.random.default_rng([discrete.seed, 1])  # Apart from the stream that drew the reference.
        self.arranger = Arranger(discrete, self.rng)
        self.reference = Cloud(discrete.places, discrete.weights)

    def of(self, rival: Rival, with_floor: bool) -> dict[str, Any]:
        discrete = self.discrete
        is_sample = rival != "comonotone" and (self.joint is None or isinstance(rival, Sample))
        law = self._law(rival)
        cloud = law.cloud(discrete)
        start = law.row_by_row() if not is_sample or self._has_same_rows(rival) else None
        coupling = self._coupled(self.reference, cloud, start)
        own = discrete.risk(discrete.loss.values(rival.values), rival.weights) if isinstance(rival, Sample) else None
        distance = coupling.cost(self.reference, cloud, discrete.cost.of)
        least = distance if coupling.optimal else least_distance(self.reference, cloud, discrete.cost)
        return {
            "distance": distance,
            "distance_lower": min(least, distance),
            "sampling_floor": self._floor(rival, cloud) if is_sample and with_floor else None,
            "figure": law.risk(discrete),
            "own_marginals": own,
        }

    def _has_same_rows(self, rival: Rival) -> bool:
        """Such a table may well hold the reference's scenarios, run through another model."""
        weights = self.discrete.weights
        if not isinstance(rival, Sample) or len(rival) != len(weights):
            return False
        return np.allclose(rival.weights, weights, rtol=1e-13, atol=0)

    def _coupled(self, first: Cloud, second: Cloud, start: Coupling | None = None) -> Coupling:
        cost_of = self.discrete.cost.of
        if self.thorough:
            return closest_coupling(first, second, cost_of, self.rng, start)
        if start is not None:
            return traded(start, first, second, cost_of, self.rng, _SWEEPS)
        return good_coupling(first, second, cost_of, self.rng, _SWEEPS)

    def _law(self, rival: Rival) -> Arrangement:
        """A copula is drawn afresh at each call."""
        arranger = self.arranger
        if isinstance(rival, Sample):
            return arranger.arranged(arranger.block_scores(rival.values), rival.weights)
        if rival == "comonotone":
            return arranger.comonotone()
        if isinstance(rival, Copula):
            scores = arranger.block_scores(np.asarray(rival.couple(self._uniforms(rival.extra))))
        else:
            uniforms = self._uniforms(1)
            if not self.discrete.univariate:
                uniforms = uniforms[:, [0, *(1 + block[0] for block in self.discrete.blocks)]]
            scores = arranger.student_t(uniforms) if rival == "student_t" else uniforms[:, 1:]
        return arranger.arranged(scores, np.full(len(scores), 1 / len(scores)))

    def _uniforms(self, extra: int) -> Array:
        """For a drawn reference they are its own, so that the same copula is at distance zero."""
        size, dimension = self.discrete.values.shape
        uniforms = self.rng.random((extra + dimension, size)).T
        if self.joint is not None:
            own = np.concatenate(list(self.joint.uniforms(size, self.discrete.seed)))
            shared = min(extra, self.joint.copula.extra)
            uniforms[:, :shared] = own[:, :shared]
            uniforms[:, extra:] = own[:, -dimension:]
        return uniforms.clip(2**-53, 1 - 2**-53)

    def _floor(self, rival: Rival, cloud: Cloud) -> float:
        """The distance of two samples of one law.

        They are two draws of a copula. For a table, its rows and the reference's are pooled and dealt anew.
        """
        arranger = self.arranger
        if isinstance(rival, Sample):
            weights = self.discrete.weights
            own_levels = arranger.levels(arranger.scores, weights)
            pool = np.concatenate([own_levels, arranger.levels(arranger.block_scores(rival.values), rival.weights)])
            hands = dealt_anew(weights, rival.weights, self.rng)
            first, second = (arranger.arranged(pool[rows], masses).cloud(self.discrete) for rows, masses in hands)
        else:
            first = cloud
            second = self._law(rival).cloud(self.discrete)
        return self._coupled(first, second).cost(first, second, self.discrete.cost.of)


def _largest_gap(first: Array, first_weights: Array, second: Array, second_weights: Array) -> float:
    """Between two distribution functions. Values that agree to ten digits, as after a trip through a file, are one."""
    values = np.append(first, second)
    order = np.argsort(values)
    ascending = values[order]
    gaps = np.cumsum(np.append(first_weights, -second_weights)[order])
    steps = np.diff(ascending) > 1e-10 * np.abs(ascending[1:])
    return float(np.abs(gaps[:-1][steps]).max(initial=0.0))
