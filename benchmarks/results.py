"""Train every method and rewrite the tables of docs/results.md.

    python benchmarks/results.py DATA RUNS [ptb ptb-xl inputs]    # DATA holds ptb/ and ptb-xl/

Finished runs in RUNS are kept and unfinished ones resumed.
"""

import sys
from pathlib import Path

from commands import MI_DL, read_metrics, run, train_once
from pages import figure, put_table

from mi_dl.inference.bundle import DEFAULTS

PAGE = "results.md"
CLASSICAL = [
    f"{method}{classifier}"
    for method in ("mees", "obwfb", "nonlinear", "morphology")
    for classifier in ("-paper", "")
]
# Accuracy in percent, for detection and localization, with the table that states it.
PUBLISHED = {
    "mmdcnn": ("99.92 (table 9)", "99.44 (table 10)"),
    "mees-paper": ("96.83 (table II)", "99.66 (table VII)"),
    "obwfb-paper": ("99.74 (table 10)", "-"),
    "nonlinear-paper": ("98.80 (table 3)", "98.74 (table 4)"),
    "morphology-paper": ("98.1 (table 2)", "98.3 (table 5)"),
}
FIVE_FOLDS = ("--split.scheme=kfold", "--split.k=5")


def percent(metrics, interval=False):
    low, high = metrics["intervals"]["accuracy"]
    return f"{100 * metrics['accuracy']:.2f}" + f" ({100 * low:.0f}-{100 * high:.0f})" * interval


def ptb(data, runs):
    rows = []
    for preset in ("mmdcnn", *CLASSICAL):
        scheme = () if preset == "mmdcnn" else FIVE_FOLDS
        seen = train_once(
            runs / f"ptb-beat-{preset}", preset, data / "ptb", "--split.by=beat", *scheme
        )
        unseen = train_once(runs / f"ptb-patient-{preset}", preset, data / "ptb", *FIVE_FOLDS)
        detection, localization = PUBLISHED.get(preset, "--")
        rows.append(
            [
                *(f"`{preset}`", detection, percent(seen["detection"]["beat"])),
                f"**{percent(unseen['detection']['beat'], interval=True)}**",
                *(localization, percent(seen["localization"]["beat"])),
            ]
        )
    header = ["Preset", "Detection, published", "ours, split by beat", "**ours, unseen patients**"]
    put_table(PAGE, "ptb", [*header, "Localization, published", "ours, split by beat"], rows)


def unseen_row(metrics):
    detection, sites = metrics["detection"]["record"], metrics["localization"]["record"]
    return [
        figure(detection, "auroc", interval=True),
        figure(detection["against_healthy"], "auroc"),
        figure(sites, "accuracy"),
        figure(sites, "balanced_accuracy"),
        figure(detection, "calibration_error"),
    ]


UNSEEN_HEADER = [
    "AUROC, MI against all",
    "against healthy",
    "Six sites: accuracy",
    "balanced",
    "Calibration error",
]


def ptb_xl(data, runs):
    results, root = {}, data / "ptb-xl"
    shorter = dict.fromkeys(CLASSICAL, ("--preprocess.max_beats=4",))
    for preset, beats in (("wavelet-cnn", 2), ("mmdcnn", 6)):
        shorter[preset] = f"--preprocess.max_beats={beats}", "--trainer.max_epochs=10"
    for preset, options in (shorter | {"mmdcnn-robust": ()}).items():
        out = runs / f"ptb-xl-{preset}"
        results[preset] = train_once(out, preset, root, "--data.folds=1-9", *options)
    results = {
        name: results[name] for name in ("mmdcnn-robust", "mmdcnn", "wavelet-cnn", *CLASSICAL)
    }
    for name in reversed(DEFAULTS):
        if not (out := runs / f"ptb-xl-{name}").exists():
            run(*MI_DL, "evaluate", name, "--data.root", root, "--data.folds=9", "--out", out)
        results = {name: read_metrics(out), **results}

    rows = []
    for name, metrics in results.items():
        beats = f"{metrics['beats']['per_record']:.0f}"
        beats = f"median of {beats}" if metrics["beats"]["scored"] == "median" else beats
        rows.append(
            [f"`{name}`", metrics["detection"]["record"]["count"], beats, *unseen_row(metrics)]
        )
    put_table(PAGE, "ptb-xl", ["Preset", "Records", "Beats a record", *UNSEEN_HEADER], rows)


def inputs(data, runs):
    """One network of the shipped design on each input, with fold 9 left out altogether."""
    common = ["--data.folds=1-8", "--model.members=1", "--augment.single_beats=0"]
    rows = []
    for preset, features in (
        ("resnet", "waveform"),
        ("resnet", "wavelet"),
        ("resnet-vcg", "waveform"),
        ("resnet-vcg", "mvmd"),
    ):
        out = runs / f"inputs-{preset}-{features}"
        metrics = train_once(out, preset, data / "ptb-xl", f"--features.name={features}", *common)
        rows.append([f"`{preset}`", features, *unseen_row(metrics)])
    put_table(PAGE, "inputs", ["Preset", "Input", *UNSEEN_HEADER], rows)


if __name__ == "__main__":
    tables = {"ptb": ptb, "ptb-xl": ptb_xl, "inputs": inputs}
    for table in sys.argv[3:] or tables:
        tables[table](Path(sys.argv[1]), Path(sys.argv[2]))
