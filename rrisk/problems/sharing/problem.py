"""The risk-sharing problem."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any, ClassVar

from rrisk.core.checks import count
from rrisk.core.errors import InputError
from rrisk.core.problem import Problem
from rrisk.distributions.marginals import Marginal, as_marginal
from rrisk.distributions.quadrature import quadrature_sample
from rrisk.distributions.sample import Sample, as_sample
from rrisk.functions.measures import Custom, RiskMeasure
from rrisk.functions.measures.custom import probe
from rrisk.functions.measures.kinds import as_measure

MAX_AGENTS = 1000
MAX_CELLS = 10_000_000
RESERVED_NAMES = ("loss", "exceedance", "pricing_exceedance")  # The other columns of the table of shares.


@dataclass(frozen=True, eq=False)
class Sharing(Problem):
    """Split a loss L into shares X_1 + ... + X_n = L so that the total capital, the sum of ρ_i(X_i), is least.

    `losses` is an array, a Series, a `Sample`, a `scipy.stats` law or a marginal; several columns are added up.
    `weights` are the rows' probabilities, and a law is replaced by about `cells` of its quantiles.
    `agents` is a list, or a mapping from names, of risk measures: objects of `rrisk.functions.measures`, mappings such
    as `{"kind": "es", "level": 0.95, "name": "cedant"}`, or torch functions of (losses, weights).

    Source: Burzoni, Doldi and Monzio Compagnoni, "Risk Sharing with Deep Neural Networks", whose X is minus L.

    >>> import rrisk
    >>> problem = rrisk.Sharing([0, 1, 2, 9], [{"kind": "es", "level": 0.5}, {"kind": "es", "level": 0.75}])
    >>> rrisk.solve(problem).points[0].value
    5.5
    """

    family: ClassVar[str] = "sharing"

    losses: Any
    agents: Any
    _: KW_ONLY
    weights: InitVar[Any] = None
    cells: int = 100_000

    def __post_init__(self, weights: Any) -> None:
        self._set(
            agents=_named_measures(self.agents), cells=count("cells", self.cells, at_least=100, at_most=MAX_CELLS)
        )
        is_law = isinstance(self.losses, Marginal) or hasattr(self.losses, "ppf") or hasattr(self.losses, "icdf")
        if weights is not None and (is_law or isinstance(self.losses, Sample)):
            raise InputError("A law or a Sample has its own probabilities. Leave out `weights`.")
        if is_law:
            self._set(losses=as_marginal(self.losses))
            sample = quadrature_sample(self.losses, self.cells)
        else:
            sample = as_sample(self.losses) if weights is None else Sample(self.losses, weights)
            self._set(losses=sample)
        self._set(_sample=_total(sample))
        for measure in self.agents.values():
            if isinstance(measure, Custom):
                values = self.sample.values[self.sample.weights > 0]
                probe(measure, scale=float(values.max() - values.min()) or 1.0)

    @property
    def sample(self) -> Sample:
        """The weighted losses, in one column, on which every solver certifies its answer."""
        return self.__dict__["_sample"]


def _total(sample: Sample) -> Sample:
    if sample.dimension == 1:
        return sample
    note = f"The shared loss is the sum of {sample.dimension} columns: {', '.join(sample.names[:12])}"
    note += ", and more." if sample.dimension > 12 else "."
    return Sample(sample.values.sum(axis=1), sample.weights, ["loss"], (*sample.notes, note))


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
