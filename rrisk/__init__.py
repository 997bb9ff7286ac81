"""How bad can a risk figure get if the model is only partly right?

State a problem, call `solve`, and read the bracket from the `Result`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rrisk.built_in import plug_in
from rrisk.core.errors import InputError, TrainingError
from rrisk.core.version import VERSION
from rrisk.old_paths import keep_old_paths

if TYPE_CHECKING:
    from rrisk.core.families import Family, register
    from rrisk.core.problem import Problem
    from rrisk.core.result import Point, Result
    from rrisk.core.stored_results import load
    from rrisk.distributions.copulas import Joint
    from rrisk.distributions.reading import read_sample
    from rrisk.distributions.sample import Sample
    from rrisk.problems.aggregation.problem import Aggregation
    from rrisk.problems.cva.problem import CVA
    from rrisk.problems.marginals_only.problem import MarginalsOnly
    from rrisk.problems.martingale.problem import Martingale
    from rrisk.problems.quotes.problem import Quotes
    from rrisk.problems.sharing.problem import Sharing
    from rrisk.problems.shift.problem import Shift
    from rrisk.solving import solve

__version__ = VERSION
__all__ = [
    "CVA",
    "Aggregation",
    "Family",
    "InputError",
    "Joint",
    "MarginalsOnly",
    "Martingale",
    "Point",
    "Problem",
    "Quotes",
    "Result",
    "Sample",
    "Sharing",
    "Shift",
    "TrainingError",
    "load",
    "read_sample",
    "register",
    "solve",
]

# Names are imported on first use, so that `rrisk --help` and the exact solvers start without torch.
_HOMES = {
    "Family": "core.families",
    "Problem": "core.problem",
    "register": "core.families",
    "Aggregation": "problems.aggregation",
    "CVA": "problems.cva",
    "Joint": "distributions.copulas",
    "MarginalsOnly": "problems.marginals_only",
    "Martingale": "problems.martingale",
    "Point": "core.result",
    "Quotes": "problems.quotes",
    "Result": "core.result",
    "Sample": "distributions.sample",
    "Sharing": "problems.sharing",
    "Shift": "problems.shift",
    "load": "core.stored_results",
    "read_sample": "distributions.reading",
    "solve": "solving",
}

plug_in()
keep_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rrisk' has no attribute {name!r}")
    return getattr(import_module(f"rrisk.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
