"""The one way to run HiGHS: every status is checked, and the time limit of the solve holds.

HiGHS keeps one pool of threads for the process, and refuses to run if `threads` differs from what that pool was made
with. The user's program may have made it, so `threads` is never set here.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rrisk.core.checks import Array
from rrisk.core.deadline import out_of_time, seconds_left


class NoSolutionError(FloatingPointError):
    """An LP was not solved. Whoever holds a bracket so far may catch this, and return that bracket."""


class OutOfTimeError(NoSolutionError):
    """The time limit has passed."""


class HighsProgramme:
    """Maximises gains · x over 0 <= x <= most, with lower <= A x <= upper. Each solve starts from the last basis.

    After `solve`, `values` holds x, `prices` the rows' multipliers, and `reduced` each column's gain net of them.
    """

    def __init__(self, lower: Array, upper: Array, **options: Any) -> None:
        import highspy  # It is slow to load, and not all who import this module run it.

        self._highs = highspy.Highs()
        self._set(output_flag=False, presolve="off", **options)
        nothing = np.empty(0, dtype=np.int32)
        _checked(self._highs.addRows(len(lower), lower, upper, 0, nothing, nothing, np.empty(0)))

    @property
    def width(self) -> int:
        return self._highs.getNumCol()

    def add_columns(self, matrix: sparse.csc_array, gains: Array, most: Array | float = np.inf) -> None:
        size = len(gains)
        entries = matrix.nnz, matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        _checked(self._highs.addCols(size, -gains, np.zeros(size), np.full(size, most, dtype=float), *entries))

    def delete_columns(self, columns: np.ndarray) -> None:
        _checked(self._highs.deleteCols(len(columns), columns.astype(np.int32)))

    def set_gains(self, columns: np.ndarray, gains: Array) -> None:
        _checked(self._highs.changeColsCost(len(columns), columns.astype(np.int32), -gains))

    def set_most(self, columns: np.ndarray, most: Array) -> None:
        _checked(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), np.zeros(len(columns)), most))

    def set_upper(self, row: int, upper: float) -> None:
        _checked(self._highs.changeRowBounds(row, -np.inf, upper))

    def solve(self) -> float:
        """The largest gain. New columns leave the basis feasible, so the primal simplex method goes first."""
        highs = self._highs
        for method in ({"simplex_strategy": 4}, {"simplex_strategy": 1}, {"solver": "ipm"}):
            if out_of_time():
                raise OutOfTimeError
            # HiGHS counts the time of all its runs against the limit.
            self._set(**{"solver": "simplex", "time_limit": highs.getRunTime() + seconds_left(), **method})
            if highs.run().name != "kError" and highs.getModelStatus().name == "kOptimal":
                break
            status = highs.modelStatusToString(highs.getModelStatus())
            _checked(highs.clearSolver())
        else:
            raise OutOfTimeError if out_of_time() else NoSolutionError(f"HiGHS could not solve an LP: {status}.")
        solution = highs.getSolution()
        self.values = np.array(solution.col_value)
        self.prices = -np.array(solution.row_dual)
        self.reduced = -np.array(solution.col_dual)
        self.work = (highs.getInfo().simplex_iteration_count + 10) * highs.getNumNz()
        return -highs.getObjectiveValue()

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            _checked(self._highs.setOptionValue(name, value))


def _checked(status: Any) -> None:
    if status.name == "kError":
        raise FloatingPointError("HiGHS refused a part of an LP, whose numbers may be too large or not finite.")
