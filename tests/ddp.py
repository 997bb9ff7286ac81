"""Run a function on two CPU ranks."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

TWO_RANKS = {"strategy": "ddp", "devices": 2}


def on_two_ranks(function, folder):
    """Call the module-level `function(TWO_RANKS)` in two processes, and return what each returned.

    The function passes its argument on as `trainer=`; call `function({})` for the same on one process.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    ranks = []
    for rank in ("0", "1"):
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2", "LOCAL_RANK": rank, "RANK": rank}
        command = [sys.executable, "-m", "tests.ddp", function.__code__.co_filename, function.__name__, folder / rank]
        ranks.append(subprocess.Popen(command, env=os.environ | place, cwd=Path(__file__).parents[1]))
    try:
        assert [rank.wait(timeout=240) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return [pickle.loads((folder / rank).read_bytes()) for rank in ("0", "1")]


if __name__ == "__main__":
    import runpy

    file, name, output = sys.argv[1:]
    Path(output).write_bytes(pickle.dumps(runpy.run_path(file)[name](TWO_RANKS)))
