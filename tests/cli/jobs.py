"""Small jobs, and ways to run them and read what they wrote."""

import json
import multiprocessing
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from tests.processes import start

RRISK = (sys.executable, "-m", "rrisk")
EXACT = ("solver=exact", "problem.scenarios=256")
LEARNED = ("problem.scenarios=2048", "solver.steps=120", "solver.batch_size=512", "progress=false")


def run(*command, cwd, ok=True):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=500)
    assert (done.returncode == 0) == ok, done.stdout + done.stderr
    return done


def mostly_warm_ranks():
    """Stands in for `subprocess`. One rank starts afresh, and the others skip the imports, which take most of a job."""
    started = []

    def popen(command, **options):
        started.append(command)
        fresh = len(started) == 2
        return subprocess.Popen(command, **options) if fresh else _WarmRank(command[-1], options["env"])

    return SimpleNamespace(Popen=popen, PIPE=subprocess.PIPE)


class _WarmRank:
    def __init__(self, module, environment):
        reader, self._writer = multiprocessing.Pipe(duplex=False)
        self.stdin = open(self._writer.fileno(), "wb", closefd=False)  # noqa: SIM115
        process = start(_run_rank, module, reader, **environment)
        self.poll = lambda: process.exitcode
        self.terminate = process.terminate
        self.kill = process.kill
        self.communicate = process.join


def torchrun(arguments, log):
    from torch.distributed.run import main

    _draw_no_report()
    file = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(file, stream)
    main(arguments)


def _draw_no_report():
    import rrisk.cli.job

    rrisk.cli.job._write_report = lambda *arguments: []


def _run_rank(module, reader):
    _draw_no_report()
    sys.stdin = open(reader.fileno(), closefd=False)  # noqa: SIM115
    runpy.run_module(module, run_name="__main__")


def wandb_runs(folder):
    """What the real client wrote offline, for each run below `folder`."""
    from wandb.proto.wandb_internal_pb2 import Record

    def values(items):
        return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}

    runs = []
    for file in sorted(folder.rglob("offline-run-*/*.wandb")):
        found = {"history": [], "summary": {}, "files": {path.name for path in file.parent.rglob("files/**/*")}}
        for record in map(Record.FromString, _records(file.read_bytes())):
            if record.HasField("run"):
                found.update(id=record.run.run_id, group=record.run.run_group, config=values(record.run.config.update))
            elif record.HasField("history"):
                found["history"].append(values(record.history.item))
            elif record.HasField("summary"):
                found["summary"].update(values(record.summary.update))
            elif record.HasField("artifact"):
                found["staged"] = [Path(entry.local_path) for entry in record.artifact.manifest.contents]
            elif record.HasField("exit"):
                found["exit_code"] = record.exit.exit_code
        runs.append(found)
    return runs


def _records(data, block=32768, header=7):
    """W&B's file is a LevelDB log: blocks of fragments, each with a checksum, a length and a kind."""
    position, record = header, b""
    while position + header <= len(data):
        if block - position % block < header:
            position += block - position % block
            continue
        length, kind = int.from_bytes(data[position + 4 : position + 6], "little"), data[position + 6]
        record += data[position + header : position + header + length]
        position += header + length
        if kind in (1, 4):
            yield record
            record = b""
