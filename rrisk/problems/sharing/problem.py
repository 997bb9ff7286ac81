"""The risk-sharing problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from rrisk.core.checks import count
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.conversions import ReferenceLike, as_marginals, as_scenarios, is_model
from rrisk.distributions.copulas import Joint
from rrisk.distributions.marginals import Empirical, Marginal, as_marginal, is_scipy_law, require_finite_means
from rrisk.distributions.markets import Atoms
from rrisk.distributions.sample import Sample
from rrisk.functions.measures import RiskMeasure
from rrisk.functions.measures.custom import as_measure, checked_measure, label
from rrisk.problems.sharing.law import quadrature_sample
from rrisk.tables.origin import Origin

Agent: TypeAlias = RiskMeasure | Mapping[str, Any] | Callable[[Tensor, Tensor], Tensor]
Agents: TypeAlias = Sequence[Agent] | Mapping[str, Agent]

MAX_AGENTS = 1000
RESERVED_NAMES = ("loss", "exceedance", "pricing_exceedance")  # The other columns of the table of shares.


@dataclass(frozen=True, eq=False)
class Sharing(Problem):
    """Split a loss L into shares `X_1 + ... + X_n = L` so that the total capital `ρ_1(X_1) + ... + ρ_n(X_n)` is least.

    Source: Burzoni, Doldi and Monzio Compagnoni (2023), whose X is minus L.

    Args:
        losses: Scenarios (an array, a Series, a DataFrame or a `Sample`) or a law (a marginal, a `scipy.stats` law, a
            `Joint` or a market model). Several columns are added up.
        agents: A list, or a mapping from names, of risk measures: objects of `rrisk.functions.measures`, mappings such
            as `{"kind": "es", "level": 0.95, "name": "cedant"}`, or torch functions of (losses, weights).
        weights: The rows' probabilities, or the name of a DataFrame's column. A Series is matched by its index.
        cells: About how many quantiles stand for a law of one risk, or how many draws for a law of several.

    >>> import rrisk
    >>> problem = rrisk.Sharing([0, 1, 2, 9], [{"kind": "es", "level": 0.5}, {"kind": "es", "level": 0.75}])
    >>> rrisk.solve(problem).points[0].value
    5.5
    """

    family: ClassVar[str] = "sharing"

    losses: ReferenceLike
    agents: Agents
    _: KW_ONLY
    weights: InitVar[ArrayLike | str | None] = None
    cells: int = 100_000

    def __post_init__(self, weights: ArrayLike | str | None) -> None:
        agents = _named_measures(self.agents)
        self._set(agents=agents, cells=count("cells", self.cells, at_least=100, at_most=10**7))
        if weights is not None and (is_model(self.losses) or isinstance(self.losses, Sample | Atoms)):
            raise InputError("A law or a Sample has its own probabilities. Leave out `weights`.")
        losses = _as_loss_law(self.losses if weights is None else Sample(self.losses, weights))
        sample = _total(_scenarios(losses, self.cells))
        scale = float(np.ptp(sample.values[sample.weights > 0])) or 1.0
        measures = {name: checked_measure(measure, scale) for name, measure in agents.items()}
        labels = [label(measure) for measure in agents.values()]
        self._set(losses=losses, _sample=sample, _measures=measures, _labels=labels)

    @property
    def sample(self) -> Sample:
        """The weighted losses, in one column, on which every solver certifies its answer."""
        return self.__dict__["_sample"]

    @property
    def measures(self) -> dict[str, RiskMeasure]:
        """The agents' measures as the solvers use them: one whose function was replaced is a `Custom`."""
        return self.__dict__["_measures"]

    @property
    def labels(self) -> list[str]:
        """Each agent's measure as text, such as `es(level=0.95)`."""
        return self.__dict__["_labels"]


def _as_loss_law(losses: ReferenceLike) -> Sample | Marginal | Joint:
    """A marginal wherever the quantiles of the loss are known, since they need no draws."""
    if isinstance(losses, Marginal) or (is_model(losses) and is_scipy_law(losses)):
        return as_marginal(losses)
    found = as_scenarios(losses)
    if isinstance(found, Joint) and found.dimension == 1:
        (law,) = as_marginals(found).values()
        return found if isinstance(law, Empirical) and law.warnings else law
    return found


def _scenarios(losses: Sample | Marginal | Joint, cells: int) -> Sample:
    if isinstance(losses, Marginal):
        return quadrature_sample(losses, cells)
    if isinstance(losses, Sample):
        return losses
    require_finite_means(losses.marginals)
    drawn = losses.sample(losses.scenarios or cells, seed=0)
    notes = (*drawn.notes, f"Drew {len(drawn):,} scenarios from the model, the same for every seed.")
    return Sample(drawn.values, drawn.weights, drawn.names, notes, warnings=drawn.warnings, origin=Origin(drawn=True))


def _total(sample: Sample) -> Sample:
    if sample.dimension == 1:
        return sample
    note = f"The shared loss is the sum of {sample.dimension} columns: {', '.join(sample.names[:12])}"
    note += ", and more." if sample.dimension > 12 else "."
    notes = (*sample.notes, note)
    total = sample.values.sum(axis=1)
    return Sample(total, sample.weights, ["loss"], notes, warnings=sample.warnings, origin=sample.origin)


def _named_measures(agents: Any) -> dict[str, RiskMeasure]:
    if isinstance(agents, Mapping) and "kind" not in agents:
        entries = list(agents.items())
    elif isinstance(agents, Sequence) and not isinstance(agents, str):
        entries = [(f"agent_{position}", agent) for position, agent in enumerate(agents, 1)]
    else:
        entries = []
    if len(entries) < 2:
        raise InputError(
            "Sharing takes a list of two or more agents, such as "
            "[{kind: es, level: 0.95}, {kind: entropic, tolerance: 20}]."
        )
    if len(entries) > MAX_AGENTS:
        raise InputError(
            f"{len(entries):,} agents are more than the limit of {MAX_AGENTS:,}. Merge like agents: entropic ones act "
            "as one with the sum of their tolerances, and equal distortion agents as one of them."
        )
    measures: dict[str, RiskMeasure] = {}
    for name, agent in entries:
        if isinstance(agent, Mapping):
            agent = dict(agent)
            name = agent.pop("name", name)
        if str(name) in (*measures, *RESERVED_NAMES):
            raise InputError(f"The name {name!r} is taken by another agent or a column of the result. Choose another.")
        try:
            measures[str(name)] = as_measure(agent)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return measures
