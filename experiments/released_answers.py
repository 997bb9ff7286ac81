"""Every built-in experiment against the brackets that release 6e858bd gave. Names, such as `cva`, pick some of them.

Two brackets for one question must overlap, and a point that was certified must stay so. Where a side is an estimate,
the values may differ by the released bracket's width or by three standard errors. The file beside this one holds
each released point as its value, lower side, upper side, standard error, and whether it was certified.
"""

import json
import sys
from pathlib import Path

import rrisk
from experiments.measure import config_of, cpu_timed, problem_of, show

RELEASED = json.loads(Path(__file__).with_suffix(".json").read_text())


def agrees(point, before, rounding):
    value, lower, upper, stderr, certified = (None if entry is None else float(entry) for entry in before)
    if point.value == value:
        return point.certified or not certified
    lower, upper = (value if side is None else side for side in (lower, upper))
    now_lower, now_upper = (point.value if side is None else side for side in (point.lower, point.upper))
    slack = rounding + 1e-9 * abs(value) + (0 if certified else 3 * (stderr or 0))
    return now_lower <= upper + slack and lower <= now_upper + slack and (point.certified or not certified)


def compared(name):
    config = config_of(f"experiment={name}")
    settings = {key: value for key, value in config.solver.items() if key != "name" and value is not None}
    problem = problem_of(f"experiment={name}")
    result, seconds = cpu_timed(lambda: rrisk.solve(problem, config.solver.name, progress=False, **settings))
    rounding = 1e-15 * max(abs(point.value) for point in result.points)  # For a figure that is 0.
    same = [agrees(point, before, rounding) for point, before in zip(result.points, RELEASED[name], strict=True)]
    return {"experiment": name, "points": len(same), "agree": sum(same), "CPU seconds": f"{seconds:.1f}"}


if __name__ == "__main__":
    rows = [compared(name) for name in RELEASED if name.startswith(tuple(sys.argv[1:]) or "")]
    show("Against the released answers", rows)
    sys.exit(any(row["agree"] < row["points"] for row in rows))
