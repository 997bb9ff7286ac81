"""What the studies and benchmarks share: timing, peak memory, running experiments and printing targets."""

import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from hydra import compose, initialize_config_dir

import rrisk
from rrisk.cli.config_folders import BUILT_IN
from rrisk.cli.job_config import build_problem
from rrisk.report.summary import as_text


def timed(function, repeats=1, clock=time.perf_counter):
    """The function's result, and its shortest time in seconds."""
    times = []
    for _ in range(repeats):
        started = clock()
        result = function()
        times.append(clock() - started)
    return result, min(times)


def cpu_timed(function, repeats=1):
    return timed(function, repeats, time.process_time)


def solved(problem, solver="auto", **settings):
    """The result and its CPU seconds."""
    return cpu_timed(lambda: rrisk.solve(problem, solver, progress=False, **settings))


def in_fresh_process(function, *arguments):
    """The result of a module-level function run in a new process, and that process's peak memory in GB (Linux)."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *arguments).result()


def _with_peak_memory(function, *arguments):
    result = function(*arguments)
    # Not ru_maxrss, which a child inherits from its parent.
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return result, int(peak.split()[1]) * 1024 / 1e9


def config_of(*overrides):
    with initialize_config_dir(str(BUILT_IN), version_base="1.3"):
        return compose("config", list(overrides))


def problem_of(*overrides):
    """The problem that `rrisk OVERRIDES` would solve."""
    config = config_of(*overrides)
    return build_problem(config)


def rrisk_command(*arguments):
    subprocess.run([sys.executable, "-m", "rrisk", *map(str, arguments)], check=True)


def output_folder(name):
    folder = Path("outputs", name)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def show(title, rows):
    """Print a list of dicts as a table."""
    print(f"\n{title}\n{as_text(pd.DataFrame(rows))}", flush=True)


def target(name, goal, measured, met):
    return {"target": name, "goal": goal, "measured": measured, "outcome": "met" if met else "MISSED"}
