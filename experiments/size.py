"""How much code a newcomer has to hold: the package's size, and what one request for a worst VaR runs through.

It measures the rrisk that Python finds, so `PYTHONPATH=CHECKOUT python experiments/size.py` measures another release.
"""

import ast
import sys
from pathlib import Path

import numpy as np

import rrisk

PACKAGE = Path(rrisk.__file__).parent


def is_numeric_constant(statement):
    if not isinstance(statement, ast.Assign | ast.AnnAssign) or statement.value is None:
        return False
    nodes = list(ast.walk(statement.value))
    kinds = {type(node.value) for node in nodes if isinstance(node, ast.Constant)}
    return bool(kinds) and kinds <= {int, float} and not any(isinstance(n, ast.Call | ast.Subscript) for n in nodes)


def size():
    texts = [file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py")]
    trees = [ast.parse(text) for text in texts]
    return {
        "files": len(texts),
        "lines": sum(text.count("\n") for text in texts),
        "statements": sum(isinstance(node, ast.stmt) for tree in trees for node in ast.walk(tree)),
        "numeric constants of modules": sum(is_numeric_constant(node) for tree in trees for node in tree.body),
    }


def var_request():
    """A hop is a file calling another for the first time. The way down is the deepest stack of files."""
    losses = np.random.default_rng(0).lognormal(size=(2000, 3))
    problem = rrisk.Aggregation(losses, measure="var", level=0.99, radius=0.01, rivals=[])
    rrisk.solve(problem, progress=False)  # Imports and compiling are no part of the request.
    hops, deepest = set(), []

    def note(frame, event, _):
        if event != "call" or not frame.f_code.co_filename.startswith(str(PACKAGE)):
            return
        files = []
        while frame:
            file = frame.f_code.co_filename
            if file.startswith(str(PACKAGE)) and file not in files[:1]:
                files.insert(0, file)
            frame = frame.f_back
        hops.add(tuple(files[-2:]))
        deepest[:] = max(deepest, files, key=len)

    sys.setprofile(note)
    rrisk.solve(problem, progress=False)
    sys.setprofile(None)
    return {
        "files that a VaR request runs": len({hop[-1] for hop in hops}),
        "hops between them": sum(len(hop) == 2 for hop in hops),
        "the way down": " > ".join(Path(file).relative_to(PACKAGE).with_suffix("").as_posix() for file in deepest),
    }


if __name__ == "__main__":
    for name, figure in (size() | var_request()).items():
        print(f"{name}: {figure}")
