"""record.onnx against `predict`: whether it agrees, and how fast it is. Time it on a quiet machine.

    python benchmarks/record_graph.py DATA MMDCNN_RUN [agreement speed browser]

DATA holds ptb/, ptb-xl/, challenge/ and quality/. `agreement` rewrites its table in
docs/measurements.md. `browser` needs Chromium, and `npm ci --prefix examples/browser`.
"""

import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from commands import seconds
from pages import put_table

from mi_dl import Predictor, Record, read_record
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from chromium import copy_example, drop_files, write_csv
from record_graphs import RecordGraph, compare

_QUALITY_LEADS = ("I", "II", "III", "aVR", "aVF", "aVL", *STANDARD_LEADS[6:])


@cache
def exported(model, fs, *flags):
    with tempfile.TemporaryDirectory() as folder:
        return RecordGraph.export(model, Path(folder, "model"), fs, *flags)


def records(data, name):
    if name == "PTB-XL fold 9":
        cohort = load_cohort(DataSettings(str(data / "ptb-xl"), folds=(9,)))
        return (read_record(entry.path) for entry in cohort.entries)
    if name == "Challenge 2011":
        tables = (
            np.loadtxt(path, delimiter=",") for path in sorted(data.glob("quality/[0-9]*.txt"))
        )
        return (Record(table.T[1:] / 200, _QUALITY_LEADS, 500) for table in tables)
    folder = {"PTB-XL": "ptb-xl/records500", "Challenge 2021": "challenge", "PTB": "ptb"}[name]
    return map(read_record, sorted((data / folder).glob("**/*.hea")))


def agreement(data, run):
    sets = {"PTB-XL fold 9": 100, "PTB-XL": 500, "Challenge 2021": 500, "Challenge 2011": 500}
    trials = [
        (model, name, fs, STANDARD_LEADS)
        for model in ("resnet-robust", "resnet-vcg-robust")
        for name, fs in sets.items()
    ]
    trials += [(run, "PTB", 1000, leads) for leads in (STANDARD_LEADS, FRANK_LEADS)]
    rows = []
    for model, name, fs, leads in trials:
        flags = ("--frank", "measured") if leads == FRANK_LEADS else ()
        graph, predictor = exported(model, fs, *flags), Predictor.load(model)
        given = (select_leads(r, leads) for r in records(data, name) if set(leads) <= set(r.leads))
        differences, same = np.transpose([compare(graph, predictor, record) for record in given])
        label = f"`{graph.about['method']}`" + " on X, Y and Z" * bool(flags)
        counts = [np.count_nonzero(agrees) for agrees in (differences <= 0.05, same)]
        rows.append(
            [label, f"{name}, {fs} Hz", len(same), *counts, f"{np.median(differences):.5f}"]
        )
    agreeing = ["Difference within 0.05", "Same prediction"]
    header = ["Model", "Data", "Records", *agreeing, "Median difference"]
    put_table("measurements.md", "agreement", header, rows)


def speed(data, run):
    """Both with the threads that `predict` gives the model."""
    for model, name, fs in (
        *(("resnet-robust", "PTB-XL fold 9", 100), ("resnet-robust", "PTB-XL", 500)),
        *(("resnet-robust", "PTB", 1000), (run, "PTB", 1000)),
    ):
        predictor = Predictor.load(model)
        with tempfile.TemporaryDirectory() as folder:
            RecordGraph.export(model, Path(folder, "model"), fs)
            graph = RecordGraph(Path(folder, "model"), threads=0 if model == run else 1)
        times = []
        for _, record in zip(range(40), records(data, name), strict=False):
            record = Record(record.signal[:12, : 10 * fs], STANDARD_LEADS, fs)
            work = partial(graph.run, record.signal), partial(predictor.predict, record)
            times.append([seconds(one, 5) for one in work])
        ours, peer = 1e3 * np.mean(times, axis=0)
        print(
            f"{graph.about['method']} at {fs} Hz: record.onnx {ours:.1f} ms, "
            f"predict {peer:.1f} ms, {peer / ours:.2f} times as fast"
        )


def browser(data, run):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        site = copy_example(Path(folder, "site"))
        RecordGraph.export("resnet-robust", site / "model", 500)
        names = [write_csv(site / f"{i}.csv", r) for i, r in enumerate(records(data, "PTB-XL"))]
        found, _ = drop_files(site, names)
        expected = Predictor.load().predict_many(
            [site / name for name in names], fs=500, units="mV"
        )
    times = [shown["seconds"] for shown in found]
    worst = max(
        abs(a["probability"] - b.mi_probability) for a, b in zip(found, expected, strict=True)
    )
    print(
        f"{len(times)} drops: the first takes {times[0]:.2f} s, the median "
        f"{np.median(times):.2f} s, the slowest {max(times):.2f} s; "
        f"all within {worst:.1g} of predict"
    )


if __name__ == "__main__":
    parts = {"agreement": agreement, "speed": speed, "browser": browser}
    for part in sys.argv[3:] or parts:
        parts[part](Path(sys.argv[1]), sys.argv[2])
