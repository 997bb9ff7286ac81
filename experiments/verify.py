"""`rrisk verify` on random questions of every family, and on real data and the built-in experiments.

No honest run may fail, and a bound that is moved by 0.01% must. Parts: a family's name, `edits`, `real` or `built_in`.
"""

import argparse
import contextlib
import io
import json
import shlex
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import rrisk.cli.job
from experiments.measure import cpu_timed, show, target
from rrisk.cli.main import main
from rrisk.verify import verify
from tests.verify import edits

PROGRAMME = "loss=programme 'loss.covers=[{risk: Building, retention: 10, limit: 40, share: 0.8}, {retention: 25}]'"
DANISH = "problem=aggregation data.file={data}/danish_fire.csv problem.level=0.99 problem.radius=0.05"
REAL = {
    "Danish ES": DANISH,
    "Danish ES, neural": f"{DANISH} solver=neural",
    "Danish VaR": f"{DANISH} problem.measure=var problem.side=both",
    "Danish programme": f"{DANISH} {PROGRAMME}",
    "Danish best ES": f"{DANISH} problem.side=best",
    "Danish marginals": "problem=marginals_only data.file={data}/danish_fire.csv problem.measure=[var,es]",
    "SPX digital": "problem=quotes data.file={data}/spx_near_term.dat payoff=digital payoff.strike=1950",
    "ORE cube": "problem=cva data.file={data}/ore/swap_1000_netcube.csv.gz problem.hazard=0.02 problem.eta=0.01",
}


def run(line, folder):
    """The folder of this command's run, or None if the command refused the question."""
    sys.argv = [
        "rrisk",
        *shlex.split(line),
        f"output={folder}",
        "overwrite=true",
        "progress=false",
        "compare_exact=false",
    ]
    with (
        contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())),
        contextlib.redirect_stderr(io.TextIOWrapper(io.BytesIO())),
    ):
        try:
            main()
        except SystemExit as stop:
            return None if stop.code else folder


def table(rng, file, columns, unit, most_rows=300):
    """Write a table of one of several awkward kinds, and return its keys and its values."""
    rows = int(np.exp(rng.uniform(np.log(5), np.log(most_rows))))
    values = rng.lognormal(0, rng.choice([0.2, 1, 2]), (rows, columns)) * rng.lognormal(0, 0.5, (rows, 1))
    values = [values, values.round(), values.round(1) * (rng.random(values.shape) < 0.5), values - 2][rng.integers(4)]
    frame = pd.DataFrame(unit * values, columns=list("ABCD")[:columns])
    keys = f"data.file={file} data.columns=[{','.join(frame)}] data.values=losses"
    frame.assign(p=rng.integers(0, 9, rows) + (np.arange(rows) < 3)).to_csv(file, index=False)
    return keys + " data.weights=p" * (rng.random() < 0.5), unit * values


def aggregation(rng, file, unit):
    keys, values = table(rng, file, rng.integers(2, 5), unit)
    middle, high = np.quantile(values.sum(1), [0.5, 0.85])
    covers = (
        f"[{{risk: A, retention: {unit}, limit: {2 * unit}, share: 0.7}}, {{retention: {abs(middle)}, limit: {unit}}}]"
    )
    loss = ["sum", "sum", f"stop_loss loss.retention={middle}", f"layer loss.retention={middle} loss.limit={unit}"]
    loss += [f"programme 'loss.covers={covers}'", f"trigger loss.thresholds={unit} loss.needed=2"]
    measure = rng.choice(["es", "var", "mean", f"exceedance problem.threshold={middle}"])
    question = ["problem.radius=[0.02,inf] problem.side=both", f"problem.target={high}", "problem.penalty.power=2"]
    return (
        f"{keys} loss={rng.choice(loss)} problem.measure={measure} problem.level={rng.choice([0.5, 0.8, 0.95])} "
        f"cost={rng.choice(['l1', 'l1', 'rank'])} {rng.choice(question, p=[0.6, 0.25, 0.15])}"
    )


def marginals_only(rng, file, unit):
    keys = table(rng, file, rng.integers(1, 5), unit)[0]
    points = rng.choice(["null", "null", "100"])
    level = rng.choice([0.2, 0.8, 0.99])
    return f"{keys} problem.measure=[var,es] problem.side=both problem.level={level} problem.points={points}"


def _moves(rng, file, unit):
    assets = rng.integers(1, 4)
    keys = table(rng, file, assets, unit, most_rows=60)[0]
    payoffs = ["basket_call", "max_call", "min_put"] if assets > 1 else ["call", "put", "digital"]
    order = rng.choice([1.5, 2, 3])
    penalty = [
        f"problem.radius={0.3 * unit}",
        f"problem.weight={unit ** (1 - order)}",
        f"problem.power=4 problem.weight={unit**-3}",
    ]
    payoff = f"payoff={rng.choice(payoffs)} payoff.strike={unit}"
    return f"{keys} {payoff} problem.order={order} problem.side=both {rng.choice(penalty)}"


def shift(rng, file, unit):
    more = ["", "problem.keep_mean=true", f"'problem.moments=[{{function: square, at_most: {0.02 * unit**2}}}]'"]
    return f"{_moves(rng, file, unit)} solver=exact {rng.choice(more)}"


def martingale(rng, file, unit):
    return f"{_moves(rng, file, unit)} solver=exact problem.kernel={rng.choice(['any', 'two_point', 'coin_flip'])}"


def quotes(rng, file, unit):
    assets = rng.integers(1, 4)
    prices = rng.lognormal(0, 0.3, (200, assets))
    prices /= prices.mean(0)
    rows = []
    for asset, own in zip("ABC", prices.T, strict=False):
        for strike in np.unique(rng.uniform(0.5, 1.6, rng.integers(1, 9)).round(2)):
            way = rng.choice([1, -1])
            price = 0.98 * (way * (own - strike)).clip(0).mean()
            spread = rng.choice([0, 0.002, 0.02])
            rows.append(
                (
                    asset,
                    "call" if way > 0 else "put",
                    *(unit * np.array([strike, max(price - spread, 0), price + spread])),
                )
            )
    pd.DataFrame(rows, columns=["asset", "type", "strike", "bid", "ask"]).to_csv(file, index=False)
    payoff = rng.choice(
        ["basket_call", "max_call", "min_put"] if assets > 1 else ["call", "put", "digital", "geometric_put"]
    )
    terms = f"problem.forward=[{','.join([str(unit)] * assets)}] problem.discount=0.98"
    return f"data.file={file} {terms} payoff={payoff} payoff.strike={unit * rng.choice([0.3, 0.9, 1.13, 2.5])}"


def sharing(rng, file, unit):
    agents = ["{kind: es, level: 0.8}", "{kind: wang, shift: 0.5}", "{kind: dual_power, power: 3}", "{kind: mean}"]
    agents += [f"{{kind: entropic, tolerance: {unit * share}}}" for share in (1e-3, 1, 1e3)]
    return f"{table(rng, file, rng.integers(1, 3), unit)[0]} 'problem.agents=[{', '.join(rng.choice(agents, 3))}]'"


def cva(rng, file, unit):
    values = rng.standard_t(rng.choice([1, 3, 30]), (rng.integers(3, 200), 4)).cumsum(1).round(rng.choice([0, 6]))
    pd.DataFrame(unit * values, columns=["6M", "1Y", "2Y", "5Y"]).to_csv(file, index=False)
    curves = ["hazard=0.05", "hazard=1e-6", "default_probabilities=[0.1,0,0.2,0.7]", "spreads=0.02"]
    more = ["problem.own.hazard=0.02", f"problem.reference={rng.choice([-0.5, 0.9, 1])}"]
    more.append(f"'problem.constraints=[{{variable: exposure, tolerance: {unit * rng.choice([0, 0.01])}}}]'")
    asked = (
        "problem.stress=[-1,-0.7,0,0.01,0.9999,1] problem.eta=[0.001,3] problem.side=both problem.stress_curve=false"
    )
    return (
        f"data.file={file} problem.{rng.choice(curves)} {asked} {' '.join(key for key in more if rng.random() < 0.3)}"
    )


FAMILIES = {make.__name__: make for make in (aggregation, marginals_only, shift, martingale, quotes, sharing, cva)}


def catches_a_moved_bound(folder, rng):
    result = json.loads((folder / "result.json").read_text())
    point, end = max(
        ((point, end) for point in result["points"] for end in [rng.choice(["lower", "upper"])]),
        key=lambda pair: abs(pair[0][pair[1]]),
    )
    point[end] = point[end] * (1 + rng.choice([-1e-4, 1e-4])) or 1e300
    (folder / "result.json").write_text(json.dumps(result))
    return verify(folder).exit_code == 1


def random_runs(family, seeds, work):
    counts = Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        line = (
            f"problem={family} {FAMILIES[family](rng, work / f'{seed}.csv', float(rng.choice([1e-6, 1, 1e12, 1e30])))}"
        )
        if (folder := run(line, work / str(seed))) is None:
            continue
        audit = verify(folder)
        counts[audit.exit_code] += 1
        counts["missed"] += audit.verified and not catches_a_moved_bound(folder, rng)
        for check in [check for check in audit.checks if check.outcome in ("FAILED", "NOT RECHECKED")][:2]:
            print(f"seed {seed}: {line}\n  {check.section}: {check.outcome} {check.text}", flush=True)
    yield target(
        "Honest runs that fail", "0", f"{counts[1]}; {counts[0]} verified, {counts[3]} incomplete", not counts[1]
    )
    yield target("Moved bounds that pass", "0", counts["missed"], not counts["missed"])


def edited_runs(work):
    """How many of the tests' edits to stored runs still pass, with and without the seal."""
    every = edits.listed(edits.DERIVED) + edits.listed(edits.FREE)
    for sealed in (False, True):
        passed = 0
        for number, (name, _, edit) in enumerate(every):
            (place := work / f"{sealed}-{number}").mkdir()
            edit(folder := edits.copied(name, place, sealed))
            with contextlib.chdir(place):
                passed += verify(folder).exit_code != 1
        yield {"sealed": sealed, "edits": len(every), "pass": passed}


def named_runs(lines, work):
    for name, line in lines.items():
        folder, solving = cpu_timed(lambda line=line: run(line, work / "run"))
        audit, checking = cpu_timed(lambda folder=folder: verify(folder))
        stored = sum(file.stat().st_size for file in folder.glob("evidence.npz")) / 1e6
        verdict = audit.verdict().partition(":")[0]
        yield {
            "run": name,
            "verdict": verdict,
            "run s": f"{solving:.1f}",
            "verify s": f"{checking:.1f}",
            "evidence MB": f"{stored:.2f}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 30], metavar=("FIRST", "END"))
    parser.add_argument("--data", help="The folder with the Danish claims, the SPX chain and ORE's cubes")
    given = parser.parse_args()
    rrisk.cli.job._write_report = lambda result, folder: []
    for part in given.parts or [*FAMILIES, "edits", "real"]:
        with tempfile.TemporaryDirectory() as work:
            if part in FAMILIES:
                show(part, list(random_runs(part, range(*given.seeds), Path(work))))
            elif part == "edits":
                show(part, list(edited_runs(Path(work))))
            elif part == "built_in":
                files = sorted((Path(__file__).parents[1] / "conf/experiment").glob("*/[!_]*.yaml"))
                names = [f"{file.parent.name}/{file.stem}" for file in files][slice(*given.seeds)]
                show(part, list(named_runs({name: f"experiment={name} solver.steps=5" for name in names}, Path(work))))
            elif given.data:
                show(
                    part,
                    list(
                        named_runs(
                            {name: line.replace("{data}", given.data) for name, line in REAL.items()}, Path(work)
                        )
                    ),
                )
