"""Which version of a user's own code a run was started from."""

import subprocess
from typing import Any


def _git(*words: str) -> str:
    # A repository's own settings could name a program for fsmonitor, which git would run.
    command = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", *words]
    done = subprocess.run(command, capture_output=True, timeout=10, check=True)
    return done.stdout.decode(errors="replace").strip()


def working_commit() -> dict[str, Any] | None:
    """Of the working folder, and whether tracked files differ from it. None outside git."""
    try:
        commit = _git("rev-parse", "HEAD")
        changes = _git("status", "--porcelain", "--untracked-files=no")
    except (OSError, subprocess.SubprocessError):
        return None
    return {"commit": commit, "modified": bool(changes)}
