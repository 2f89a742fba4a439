"""`mi-dl demo`: the ordinary commands, on simulated ECGs."""

import shlex
from argparse import Namespace
from pathlib import Path

from mi_dl.cli.main import main
from mi_dl.cli.printing import fresh_folder
from mi_dl.datasets.ptb import read_ptb
from mi_dl.datasets.synthetic import simulate_record, write_cohort, write_ptb_record
from mi_dl.errors import UsageError
from mi_dl.storage import csv_text, write_text

_NEXT_STEPS = """
All of the above ran on synthetic ECGs: it shows that the software works, not how well.
On real data:
  mi-dl predict YOUR_ECG --report report
  mi-dl download ptb-xl data/ptb-xl --rate 100
  mi-dl train --config mmdcnn-compact --data.root data/ptb-xl --out checkpoints/my-mmdcnn"""

_HOSPITALS = ("North", "South", "East", "West", "Central")
_ARTERIES = {
    "AMI": "LAD",
    "ASMI": "LAD",
    "ALMI": "LAD",
    "IMI": "RCA",
    "ILMI": "LCX",
    "IPLMI": "LCX",
}


def _write_table(data: Path, table: Path) -> None:
    """The same ECGs as a user would list them, with made-up labels of their own."""
    rows = []
    for number, entry in enumerate(read_ptb(data, all_controls=False).entries):
        site = entry.diagnosis and entry.diagnosis.site
        labels = site or "healthy", int(bool(site)), _ARTERIES.get(site or "", "")
        hospital = _HOSPITALS[number % len(_HOSPITALS)]
        rows.append([f"{data.name}/{entry.name}.hea", entry.patient, *labels, hospital, "yes"])
    header = ["file", "patient", "label", "omi", "culprit", "hospital", "synthetic"]
    write_text(table, csv_text(header, rows))


def write_example_files(out: Path) -> None:
    """Those that the manual's examples use."""
    write_cohort(out / "data")
    _write_table(out / "data", out / "table.csv")
    for name, site in (("healthy", None), ("anterior", "ASMI"), ("inferior", "IMI")):
        write_ptb_record(
            out / "new-patients" / f"{name}.hea", simulate_record(site, seed=1000), site
        )


def demo(arguments: Namespace) -> int:
    out = arguments.out or fresh_folder("demo")
    data, run, model, new = out / "data", out / "run", out / "model", out / "new-patients"
    if any(path.exists() for path in (data, run, model, new, out / "table.csv")):
        raise UsageError(f"{out}: already holds a demo or other work. Choose another --out.")

    print(f"Simulating 54 synthetic patients in {data}")
    write_example_files(out)
    if arguments.files_only:
        print(f"{out / 'table.csv'} lists them, and {new} has three more to predict for.")
        return 0

    small = ["--trainer.max_epochs", 8, "--trainer.batch_size", 32, "--split.test_fraction", 0.2]
    steps = {
        "Train the two-stage MMDCNN": [
            *("train", "--config", "mmdcnn", "--data.root", data, "--out", run),
            *("--data.cache", out / "cache", *small),
        ],
        "Evaluate it on its test patients": ["evaluate", run, "--out", out / "evaluation"],
        "Export it": ["export", run, "--out", model],
        "Predict three new patients with it": ["predict", new, "--model", model],
        "Predict them with the pretrained model": ["predict", new, "--report", out / "report"],
    }
    for title, step in steps.items():
        words = list(map(str, step))
        print(f"\n== {title}\n$ mi-dl {shlex.join(words)}", flush=True)
        if status := main(words):
            return status
    print(_NEXT_STEPS)
    return 0
