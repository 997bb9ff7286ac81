"""Small jobs, and ways to run them and read what they wrote."""

import json
import subprocess
import sys

RRISK = (sys.executable, "-m", "rrisk")
EXACT = ("solver=exact", "problem.scenarios=256")
LEARNED = ("problem.scenarios=2048", "solver.steps=120", "solver.batch_size=512", "progress=false")


def run(*command, cwd, ok=True):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=500)
    assert (done.returncode == 0) == ok, done.stdout + done.stderr
    return done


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
