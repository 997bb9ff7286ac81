"""Whole commands against the imports that they cannot do without, in CPU time of fresh processes.

python -m experiments.platform.start_up [danish] [cube]

It needs the real data: set RRISK_TEST_DATA.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.measure import show, target

ROUNDS = 5
IMPORTS = ["-c", "import numpy, pandas, hydra, matplotlib.figure, scipy.special"]


def cpu_seconds(arguments, folder):
    """Numba gets an empty cache, so every run is a first one."""

    def spent():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = spent()
    environment = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, env=environment)
    return spent() - before


def main(parts):
    data = Path(os.environ["RRISK_TEST_DATA"])
    with tempfile.TemporaryDirectory() as folder:
        run = ["-m", "rrisk", f"output={folder}/run", "overwrite=true"]
        danish = ["problem=aggregation", f"data.file={data / 'danish_fire.csv'}", "problem.level=0.99"]
        commands = {"imports": IMPORTS, "danish": [*run, *danish, "problem.radius=0.05"]}
        for file in sorted((data / "ore").glob("swap_*_netcube.csv*")) if "cube" in parts else ():
            commands[file.name] = [*run, "problem=cva", f"data.file={file}", "problem.hazard=0.01"]
        # In turns, since the machine's speed drifts.
        rounds = [{name: cpu_seconds(command, folder) for name, command in commands.items()} for _ in range(ROUNDS)]

    def ratio(name, base):
        return statistics.median(each[name] / each[base] for each in rounds)

    seconds = {name: statistics.median(each[name] for each in rounds) for name in commands}
    show(f"Median of {ROUNDS} rounds", [{"command": name, "CPU seconds": seconds[name]} for name in commands])
    whole = ratio("danish", "imports")
    targets = [target("the Danish command against the imports", "1.6 times", whole, whole <= 1.6)]
    for name in list(commands)[2:]:
        targets.append(target(f"{name} against it", "2 times", ratio(name, "danish"), ratio(name, "danish") <= 2))
    show("Targets", targets)


if __name__ == "__main__":
    main(sys.argv[1:] or ["danish", "cube"])
