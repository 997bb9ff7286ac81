"""What `rrisk verify` needs beyond the input files: each answer's dual, and whatever the run drew or derived."""

from functools import partial
from typing import Any

import numpy as np

from rrisk.core.checks import Array
from rrisk.problems.cva.exposures import EXPOSURE, Paths
from rrisk.problems.cva.problem import CVA
from rrisk.problems.cva.table import Table

_MOST_STORED_CELLS = 4_500_000  # 36 MB. With `full_law` there is no limit.


def in_own_units(table: Table, coefficients: Array) -> Array:
    """Coefficients for the live outcomes, then for each unit of a constraint's variable as the user gave it."""
    return coefficients / np.append(np.ones(table.live.sum()), table.feature_scales)


def shared_evidence(problem: CVA, table: Table, seed: int) -> dict[str, Any]:
    """Simulated paths and a dependent reference law, as functions that only a stored run calls."""
    names = sorted({EXPOSURE, *problem.variables.values()}) if problem.source.simulator is not None else []
    cells = table.paths * len(table.live) * (len(names) + (not table.is_independent))
    if cells > _MOST_STORED_CELLS and not problem.full_law:
        return {}
    return {
        "paths": {name: partial(_simulated, problem.source, seed, name) for name in names},
        "log_reference": None if table.is_independent else partial(_log_reference, table),
    }


def _simulated(source: Paths, seed: int, name: str) -> Array:
    return np.concatenate([batch[name] for _, batch in source.batches(seed)])


def _log_reference(table: Table) -> Array:
    return np.concatenate([block.log_reference.T for block in table.blocks()])
