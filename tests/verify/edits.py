"""Edits to the stored runs of release 6e858bd, each of which changes what a reader would take from the folder."""

import hashlib
import json
import shutil
from pathlib import Path

import yaml

RELEASED = Path(__file__).parents[1] / "compatibility/format_1_6e858bd"


def edit_json(file, change):
    document = json.loads(file.read_text())
    change(document)
    file.write_text(json.dumps(document))


def put(document, path, value):
    """`value` may be a function of the old one."""
    *steps, last = [int(step) if step.isdigit() else step for step in path.split(".")]
    for step in steps:
        document = document[step]
    document[last] = value(document[last]) if callable(value) else value


def result(path, value):
    return f"result {path}", lambda folder: edit_json(folder / "result.json", lambda stored: put(stored, path, value))


def only_in_yaml(key, value):
    def edit(folder):
        config = yaml.safe_load((folder / "config.yaml").read_text())
        put(config, key, value)
        (folder / "config.yaml").write_text(yaml.safe_dump(config))

    return f"config.yaml {key}", edit


def asked(key, value):
    """In both copies of the config."""

    def edit(folder):
        only_in_yaml(key, value)[1](folder)
        edit_json(folder / "run.json", lambda record: record["settings"].update({key: value}))

    return f"asked {key}", edit


def last_point(copies):
    def change(stored):
        for points in (stored["points"], stored["evidence"]["points"]):
            points[-1:] = points[-1:] * copies

    return f"last point x {copies}", lambda folder: edit_json(folder / "result.json", change)


def title(old, new):
    return f"title {new}", result("title", lambda text: text.replace(old, new))[1]


def table(name):
    def edit(folder):
        header, first, *rest = (folder / name).read_text().splitlines(keepends=True)
        (folder / name).write_text("".join([header, first.replace(".", "9.", 1), *rest]))

    return f"table {name}", edit


def raised(figure):
    return figure * 1.00001


DERIVED = {
    "exact_es": [
        last_point(0),
        last_point(2),
        asked("problem.radius", [0, 0.5]),
        asked("problem.radius", [0, 0.05, 1]),
        asked("problem.side", "worst"),
        asked("problem.level", 0.9),
        asked("problem.measure", "var"),
        asked("problem.penalty.power", 2),
        asked("cost.weights", 1),
        asked("solver.name", "neural"),
        only_in_yaml("problem.radius", 1),
        title("0.8", "0.995"),
        title("the sum", "the net loss"),
        result("problem", "shift"),
        result("status", "time_limit"),
        result("status", "unbounded"),
        result("details.cost", "Rank"),
        result("details.loss", "the layer"),
        result("points.1.certified", False),
        result("points.1.upper", raised),
        result("points.1.reference", raised),
        result("points.1.at.radius", 0.06),
    ],
    "exact_var": [last_point(0), title("VaR", "ES"), asked("problem.radius", 0.5), result("points.0.lower", raised)],
    "exact_exceedance": [asked("problem.side", "both"), title("9.5", "19.5"), asked("problem.threshold", 12)],
    "exact_target": [
        asked("problem.target", 20),
        result("points.0.at.target", 13.0),
        result("details.target", [20]),
        result("points.0.radius_lower", lambda radius: radius / 2),
    ],
    "exact_programme": [title("the net loss", "the sum"), asked("loss.covers", [{"risk": "Fire", "retention": 1}])],
    "marginals_only": [
        asked("problem.level", 0.995),
        asked("problem.measure", ["var", "es"]),
        asked("problem.side", "best"),
        title("2 risks", "3 risks"),
    ],
    "exact_shift": [
        asked("problem.radius", 2),
        asked("problem.h", [1, 2]),
        asked("problem.side", "both"),
        asked("payoff.strike", 5),
        title("strike=4", "strike=5"),
    ],
    "exact_martingale": [asked("problem.h", 1), asked("problem.radius", 2), title("Call", "Put")],
    "quotes": [last_point(0), asked("problem.side", "worst"), title("105", "100"), result("status", "not_converged")],
    "exact_sharing": [last_point(2), title("2 agents", "5 agents"), result("points.0.lower", raised)],
    "exact_cva": [
        last_point(0),
        asked("problem.theta", [0.2]),
        asked("problem.eta", 0.1),
        asked("problem.hazard", 0.2),
        title("CVA", "Bilateral CVA"),
        title("12 paths", "12,000 paths"),
    ],
}
# Nothing in the question and the inputs decides these, so only the seal shows them.
FREE = {
    "exact_es": [
        result("warnings", []),
        result("notes", ["Checked by the regulator."]),
        result("points.0.data_stderr", 0.001),
        table("contributions.csv"),
    ],
}


def listed(edits):
    return [(run, name, edit) for run, own in edits.items() for name, edit in own]


def copied(run, work, sealed=False):
    """A copy of a stored run beside its inputs. Verify it from within `work`."""
    for file in RELEASED.glob("*.csv"):
        shutil.copy(file, work)
    folder = shutil.copytree(RELEASED / run, work / run, dirs_exist_ok=True)
    if sealed:
        files = [file for file in folder.iterdir() if file.is_file() and file.name != "run.json"]
        seal = {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in files}
        edit_json(folder / "run.json", lambda record: record.update(outputs=seal))
    return folder
