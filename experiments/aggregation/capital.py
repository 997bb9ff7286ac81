"""VaR, reinsurance, best-case ES and rare events: widths, CPU time and memory.

Give the names of the parts to run, or none for all. The Danish parts need RRISK_TEST_DATA.
"""

import os
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import rrisk
from experiments.measure import cpu_timed, in_fresh_process, problem_of, rrisk_command, show, solved, target
from rrisk.functions.losses import Layer, Programme, Trigger

DANISH_COVERS = (
    "[{risk: Building, retention: 10, limit: 40, share: 0.8}, {risk: Contents, retention: 10, limit: 30}, "
    "{retention: 25, limit: 25}]"
)
BANK_COVERS = [
    {"risk": "market", "retention": 15000, "limit": 20000, "share": 0.8},
    {"risk": "asset", "retention": 4000, "limit": 4000},
    {"retention": 35000, "limit": 10000},
]


def command(*arguments):
    """The result of a whole command, and its CPU seconds."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as folder:
        rrisk_command(*arguments, f"output={folder}/run", "progress=false")
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        return rrisk.load(f"{folder}/run").points, seconds


def danish_file():
    return Path(os.environ["RRISK_TEST_DATA"], "danish_fire.csv")


def danish_claims():
    return pd.read_csv(danish_file())[["Building", "Contents", "Profits"]]


def compiled():
    """The first run after installing compiles the search, which is not what is measured here."""
    rrisk.solve(rrisk.Aggregation(np.random.default_rng(0).lognormal(size=(30, 2)), measure="var", level=0.8))


def danish():
    common = ("problem=aggregation", f"data.file={danish_file()}", "problem.radius=[0.01,0.05]")
    plain = command(*common)[1]
    questions = {"VaR": ["problem.measure=var"], "net ES": ["loss=programme", f"loss.covers={DANISH_COVERS}"]}
    for level in (0.95, 0.99, 0.995):
        for name, arguments in questions.items():
            points, seconds = command(*common, f"problem.level={level}", *arguments)
            width = max(point.width for point in points)
            measured = f"{width:.2%}, {seconds / plain:.1f} ({seconds:.1f} s)"
            met = width <= 0.005 and seconds <= 10 * plain
            yield target(f"Danish {name} at {level}: width, time against ES", "0.5%, 10", measured, met)


def best_es():
    for level in (0.95, 0.99, 0.995):
        result, seconds = solved(rrisk.Aggregation(danish_claims(), level=level, radius=0.05, side="best"))
        point = result.points[0]
        measured = f"{point.width:.2%}: {point.lower:.2f} to {point.upper:.2f} ({seconds:.0f} s)"
        yield target(f"Danish best ES at {level}: width", "2%", measured, point.width <= 0.02)


def ends():
    claims = danish_claims()
    for level in (0.95, 0.99, 0.995):
        still, free = solved(rrisk.Aggregation(claims, measure="var", level=level, radius=[0, np.inf]))[0].points
        known = np.quantile(claims.sum(axis=1), level, method="inverted_cdf")
        alone = solved(rrisk.MarginalsOnly(claims, measure="var", level=level, side="worst"))[0].points[0]
        agrees = np.isclose(still.value, known) and max(free.lower, alone.lower) <= min(free.upper, alone.upper) + 1e-9
        measured = f"{free.lower:.2f} to {free.upper:.2f}; {alone.lower:.2f} to {alone.upper:.2f}"
        yield target(f"Danish VaR at {level}: radius inf; marginals only", "overlap", measured, agrees)


def best_var():
    rng = np.random.default_rng(0)
    scores = 0.3**0.5 * rng.normal(size=(10_000, 1)) + 0.7**0.5 * rng.normal(size=(10_000, 50))
    pareto = np.random.default_rng(0).pareto(2.5, (10_000, 6))
    for name, risks in {"50 lognormal risks": np.exp(scores), "six Pareto risks": pareto}.items():
        asked = {"measure": "var", "level": 0.995, "radius": 0.01, "rivals": []}
        worst = cpu_timed(partial(rrisk.solve, rrisk.Aggregation(risks, **asked)), 3)[1]
        result, best = cpu_timed(partial(rrisk.solve, rrisk.Aggregation(risks, side="best", **asked)), 3)
        measured = f"{result.points[0].width:.2%}, {best / worst:.1f} ({best:.1f} s)"
        met = result.certified and best <= 3 * worst
        yield target(f"best VaR of {name}: width, time against the worst", "certified, 3", measured, met)


def sample_of(size, risks):
    """The bank, or more lognormal risks with one common factor."""
    if risks == 6:
        return problem_of("experiment=aggregation/bank").reference.sample(size, seed=0)
    rng = np.random.default_rng(0)
    scores = 0.55 * rng.normal(size=(size, 1)) + 0.835 * rng.normal(size=(size, risks))
    values = 1000 * np.exp(scores * rng.uniform(0.3, 0.8, risks)) * rng.uniform(0.2, 0.8, risks)
    return rrisk.Sample(values, names=["market", "asset", *(f"X{risk}" for risk in range(2, risks))])


def large(size, risks, question, radius=0.1):
    asked = {"measure": "var"} if question == "VaR" else {"loss": Programme(BANK_COVERS)}
    result, seconds = solved(rrisk.Aggregation(sample_of(size, risks), level=0.995, radius=radius, **asked))
    return result.points[0].width, seconds


def bank():
    bare = command()[1]
    common = ("experiment=aggregation/bank", "solver=auto", "problem.scenarios=100000", "problem.level=0.995")
    covers = str(BANK_COVERS).replace("'", "")
    for name, arguments in {
        "VaR": ["problem.measure=var"],
        "net ES": ["loss=programme", f"loss.covers={covers}"],
    }.items():
        for radius in (0.01, 0.1):
            (point,), seconds = command(*common, f"problem.radius={radius}", *arguments)
            measured = f"{point.width:.2%}, {seconds / bare:.2f} ({seconds:.1f} s)"
            met = point.width <= 0.005 and seconds <= bare
            yield target(f"bank {name}, radius {radius}: width, time against bare rrisk", "0.5%, 1", measured, met)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    yield target("the largest peak memory of any command so far", "2 GB", f"{peak:.2f} GB", peak < 2)


def growth(size, risks):
    for question in ("VaR", "net ES"):
        (width, seconds), memory = in_fresh_process(large, size, risks, question)
        measured = f"{width:.2%}, {seconds:.0f} s, {memory:.2f} GB"
        yield target(f"{question}, {size:,} scenarios of {risks} risks", "0.5%", measured, width <= 0.005)


def million():
    return growth(1_000_000, 6)


def twenty():
    return growth(100_000, 20)


def rare():
    risks = np.random.default_rng(0).lognormal(0, 0.5, (100_000, 6))
    for name, loss in {"Layer(20, 2)": Layer(20, 2), "six-of-six trigger": Trigger(3.5)}.items():
        result, seconds = solved(rrisk.Aggregation(risks, loss=loss, measure="mean", radius=0.1))
        point = result.points[0]
        share = (point.upper - point.lower) / (point.lower - point.reference)
        measured = f"{share:.2%} of {point.lower:.3g} ({seconds:.1f} s)"
        yield target(f"{name}: gap against the margin", "2%", measured, share <= 0.02)


PARTS = {part.__name__: part for part in (danish, best_es, best_var, ends, bank, rare, twenty, million)}

if __name__ == "__main__":
    compiled()
    show("Capital", [row for name in sys.argv[1:] or PARTS for row in PARTS[name]()])
