"""Run a function on two CPU ranks."""

import pickle
import runpy
import socket

from tests.processes import start

TWO_RANKS = {"strategy": "ddp", "devices": 2}


def on_two_ranks(function, folder, seconds=240):
    """Call the module-level `function(TWO_RANKS)` in two processes, and return what each returned.

    The function passes its argument on as `trainer=`; call `function({})` for the same on one process.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": "2"}
    source = function.__code__.co_filename, function.__name__
    ranks = [start(_call, *source, folder / rank, LOCAL_RANK=rank, RANK=rank, **place) for rank in "01"]
    try:
        for rank in ranks:
            rank.join(seconds)
        assert [rank.exitcode for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return [pickle.loads((folder / rank).read_bytes()) for rank in "01"]


def _call(file, name, output):
    output.write_bytes(pickle.dumps(runpy.run_path(file)[name](TWO_RANKS)))
