"""rrisk outside its checkout: every built-in experiment from a wheel, then the main job from a git URL.

Both come from the last commit, into a new virtual environment. Name experiments as arguments to run only those.
"""

import json
import os
import subprocess
import sys
import tempfile
import venv
from functools import partial
from pathlib import Path

from experiments.measure import show, timed

SOURCE = f"git+{Path(__file__).resolve().parents[2].as_uri()}"


def run(folder, program, *arguments, check=True):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [folder / "venv/bin" / program, *arguments]
    done = subprocess.run(command, cwd=folder / "empty", env=environment, capture_output=True, text=True)
    if check and done.returncode:
        sys.exit(done.stdout + done.stderr)
    return done


def job(folder, name, *arguments):
    done, seconds = timed(partial(run, folder, "rrisk", *arguments, f"output={name}", check=False))
    row = {"run": name, "seconds": round(seconds), "status": f"FAILED: {done.stderr[-200:]}"}
    if done.returncode == 0:
        result = json.loads((folder / "empty" / name / "result.json").read_text())
        row |= {"status": result["status"], "solver": result["solver"], "value": result["points"][-1]["value"]}
    print(*row.values(), flush=True)
    return row


def main(experiments):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "empty").mkdir()
        venv.create(folder / "venv", with_pip=True)
        run(folder, "pip", "wheel", "--no-deps", "--wheel-dir", folder, SOURCE)
        run(folder, "pip", "install", "torch==2.13.0", *folder.glob("rrisk-*.whl"))
        listed = [line.split()[0] for line in run(folder, "rrisk", "list").stdout.splitlines()]
        rows = [job(folder, each, f"experiment={each}") for each in experiments or listed]
        run(folder, "pip", "install", "--force-reinstall", "--no-deps", SOURCE)
        rows.append(job(folder, "from_git"))
    show("Installed", rows)
    sys.exit(any(row["status"].startswith("FAILED") for row in rows))


if __name__ == "__main__":
    main(sys.argv[1:])
