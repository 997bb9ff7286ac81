"""An exact solver's time limit and progress line, with a family that only counts."""

from dataclasses import dataclass
from itertools import count

import pytest

import rrisk
from rrisk.core import deadline


@dataclass(frozen=True)
class Counting(rrisk.Problem):
    family = "counting"


def narrow(problem, seed):
    for step in range(1, 11):
        deadline.progress(f"step {step}")
        if deadline.out_of_time():
            break
    sides = {"lower": 1, "upper": 1 + (10 - step), "lower_basis": "proven", "upper_basis": "proven"}
    point = rrisk.Point(at={}, side="worst", reference=0, value=1, **sides)
    return rrisk.Result(problem="counting", status="converged", points=[point])


@pytest.fixture(autouse=True)
def a_second_at_each_look(monkeypatch):
    ticks = count()
    monkeypatch.setattr(deadline.Deadline, "elapsed", property(lambda _: next(ticks)))
    rrisk.register(rrisk.Family("counting", exact=narrow))


def test_at_the_limit_the_bracket_so_far_comes_back_and_says_so(capsys):
    result = rrisk.solve(Counting(), max_seconds=3, progress=False)
    assert result.status == "time_limit" and result.points[0].upper > 1 and "max_seconds" in result.warnings[-1]
    assert not any("ignored" in note for note in result.notes) and not capsys.readouterr().err


def test_a_long_solve_shows_its_progress(capsys):
    assert rrisk.solve(Counting()).converged
    assert 0 < capsys.readouterr().err.count("step") < 10
