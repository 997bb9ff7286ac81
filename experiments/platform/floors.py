"""Install the lowest versions that pyproject.toml allows in a new environment, and run the tests there.

Other arguments go to pytest; without any, the whole suite runs. Run it with the oldest Python that rrisk supports.
PyPI's torch for Linux is a CUDA build, so the first install downloads about 3 GB.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from tests.cli.wandb_server import wandb_server

ROOT = Path(__file__).resolve().parents[2]


def lowest_versions():
    """Each requirement of the package and its tests, pinned to its floor."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = []
    for requirement in [*project["dependencies"], *project["optional-dependencies"]["test"]]:
        floor = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
        if floor is None:
            sys.exit(f"{requirement} declares no floor.")
        pins.append(f"{floor[1]}=={floor[2]}")
    return pins


def run_tests(folder, arguments):
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "pyvenv.cfg").exists():
        venv.create(folder, with_pip=True)
    pins = lowest_versions()
    print("Installing", *pins, flush=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", "-e", ROOT, *pins], check=True)
    # Some old W&B clients call their server even in offline mode, so they are given one on this machine.
    with wandb_server() as server:
        variables = {"WANDB_BASE_URL": server.address, "WANDB_ERROR_REPORTING": "false"}
        code = subprocess.run([python, "-m", "pytest", *arguments], cwd=ROOT, env=os.environ | variables).returncode
    if server.requests:
        sys.exit(f"This W&B client sent {len(server.requests)} requests while offline. Raise its floor.")
    return code


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--venv", type=Path, help="keep the environment in this folder, and reuse it")
    options, arguments = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(run_tests((options.venv or Path(temporary)).absolute(), arguments or ["-n", "2"]))


if __name__ == "__main__":
    main()
