"""What the benchmarks share: running `mi-dl`, timing it, and a smaller copy of PTB-XL."""

import json
import subprocess
import sys
import time
from pathlib import Path

MI_DL = [str(Path(sys.executable).with_name("mi-dl"))]


def seconds(work, repeats=1):
    """The median wall time of `work()`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def run(*words, allowed=(0,)):
    result = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    if result.returncode not in allowed:
        sys.exit(f"{' '.join(map(str, words[:12]))} failed:\n{result.stderr}")
    return result.stdout


def read_metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def first_records(ptb_xl, count, folder):
    """A PTB-XL folder that holds only the first `count` records."""
    folder.mkdir()
    lines = (ptb_xl / "ptbxl_database.csv").read_bytes().splitlines(keepends=True)
    (folder / "ptbxl_database.csv").write_bytes(b"".join(lines[: count + 1]))
    (folder / "records100").symlink_to((ptb_xl / "records100").resolve())
    return folder
