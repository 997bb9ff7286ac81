"""What a case of the black-box benchmark is."""

from collections.abc import Callable
from typing import NamedTuple

from rrisk import Problem


class Case(NamedTuple):
    """`problem()` holds nothing but a plain torch function. `exact(problem, seed)` is its true margin.

    The solvers were developed on the cases that are not `held_out`.
    """

    name: str
    held_out: bool
    problem: Callable[[], Problem]
    exact: Callable[[Problem, int], float]
