"""Which rrisk this is, as a run records it."""

import json
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path

VERSION = "0.2.0"


def commit() -> str | None:
    """The commit of a checkout, with "-dirty" if it was edited, or of an install from git. Else None."""
    root = Path(__file__).parents[2]
    with suppress(OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        if (root / ".git").exists():
            describe = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.run(describe, capture_output=True, text=True, check=True).stdout.strip()
        origin = json.loads(metadata.distribution("rrisk").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None
