"""How time and memory grow with the cohort and with the recording. Linux only; needs 10 GB of disk.

python benchmarks/scaling.py DATA    # DATA holds ptb/ and ptb-xl/
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from commands import MI_DL, first_records, seconds

from mi_dl import Predictor, read_record


def private_bytes(pid):
    """Of a process and its descendants. Mapped files do not count, as the system can drop them."""
    total = 0
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith(("RssAnon", "RssShmem")):
                total += 1024 * int(line.split()[1])
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(map(private_bytes, children.read_text().split()))
    return total


def train_one_epoch(ptb_xl, count):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        root = first_records(ptb_xl, count, scratch / "data")
        command = [
            *MI_DL,
            "train",
            "--config=mmdcnn",
            f"--data.root={root}",
            "--trainer.max_epochs=1",
        ]
        command += [f"--data.cache={scratch / 'cache'}", f"--out={scratch / 'run'}"]
        start, peak, prepared = time.perf_counter(), 0, None
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            while process.poll() is None:
                peak = max(peak, private_bytes(process.pid))
                if prepared is None and (scratch / "run" / "run.json").exists():
                    prepared = time.perf_counter() - start
                time.sleep(0.1)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed")
        whole = time.perf_counter() - start
        cached = sum(path.stat().st_size for path in scratch.glob("cache/*/*"))
    print(
        f"{count} records: {whole:.0f} s, of which {prepared:.0f} s to prepare; "
        f"{peak / 1e9:.2f} GB of private memory; {cached / 1e9:.1f} GB of cache"
    )
    return whole, prepared


def recording_growth(ptb):
    record, predictor = read_record(ptb / "patient001" / "s0014lre", duration=60), Predictor.load()
    longer = replace(record, signal=np.tile(record.signal, 10))
    short, long = (seconds(lambda r=r: predictor.predict(r), 7) for r in (record, longer))
    print(f"1 minute {short:.3f} s, 10 minutes {long:.3f} s: {long / short:.1f} times as long")


if __name__ == "__main__":
    data = Path(sys.argv[1])
    recording_growth(data / "ptb")
    small, large = (train_one_epoch(data / "ptb-xl", count) for count in (1960, 19601))
    whole, preparing = np.divide(large, small)
    print(f"Ten times the records: {whole:.1f} times as long, {preparing:.1f} for preparing")
