"""Train every method, and write the tables of docs/results.md into OUT.

DATA holds ptb/ and ptb-xl/. Finished runs in OUT are kept and unfinished ones resumed.
"""

import argparse
from pathlib import Path

from commands import MI_DL, read_metrics, run, train_once
from pages import figure, put_table, table_text

from mi_dl.runs.comparing import compare_folders
from mi_dl.storage import write_text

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
BY_BEAT, UNFILTERED = "--split.by=beat", "--preprocess.highpass_hz=null"
FIVE_FOLDS = ("--split.scheme=kfold", "--split.k=5")
# Karhade et al. 2021: the run's name, its flags, and the paper's figures in the columns' order.
VARIANTS = {
    "High-pass (tables 9, 10)": ("mmdcnn", [], "99.92 0.998 99.84 100 99.44 0.992"),
    "No high-pass (3, 7)": ("unfiltered", [UNFILTERED], "99.58 0.990 99.18 99.87 98.77 0.982"),
    "Modes 1-2 (9, 10)": (
        "two-modes",
        [UNFILTERED, "--features.keep_modes=2"],
        "99.58 0.991 99.17 99.86 98.37 0.976",
    ),
    "10-fold (5, 8)": (
        "ten-folds",
        [UNFILTERED, "--split.scheme=kfold"],
        "99.93 0.998 99.93 99.94 99.37 0.989",
    ),
    "Seven classes (11)": ("single", [UNFILTERED, "--stages=single"], "- - - - 81.48 0.777"),
}
SHIPPED = ("resnet-robust", "resnet-vcg-robust", "mmdcnn-compact")
# Cut down to what two cores can train.
ON_PTB_XL = {
    "strip": [],
    "mmdcnn-robust": [],
    "mmdcnn": ["--preprocess.max_beats=6", "--trainer.max_epochs=10"],
    "wavelet-cnn": ["--preprocess.max_beats=2", "--trainer.max_epochs=10"],
    **{preset: ["--preprocess.max_beats=4"] for preset in CLASSICAL},
}
INPUTS = {"resnet": "wavelet", "resnet-vcg": "mvmd"}
SEEDS = (0, 1, 2)
AGREEMENT = ("kappa", "sensitivity", "specificity")


def percent(metrics, name="accuracy"):
    return figure(metrics, name) if name == "kappa" else f"{100 * metrics[name]:.2f}"


def signed(paired):
    low, high = paired["interval"]
    return f"{paired['difference']:+.3f} ({low:+.3f}, {high:+.3f})"


def from_the_best(folders, stage, metric):
    """Each run's paired difference, by record, from the run with the highest `metric`."""
    best = max(folders, key=lambda folder: read_metrics(folder)[stage]["record"][metric])
    contrasts = compare_folders(folders, stage, "record", best).contrasts
    cells = {one.name: signed(one.differences[metric]) for one in contrasts}
    return ["best" if folder == best else cells[str(folder)] for folder in folders]


def ptb(data, out):
    rows = []
    for preset, (detection, localization) in PUBLISHED.items():
        scheme = () if preset == "mmdcnn" else FIVE_FOLDS
        metrics = train_once(out / f"ptb-beat-{preset}", preset, data / "ptb", BY_BEAT, *scheme)
        ours = [percent(metrics["detection"]["beat"], name) for name in ("accuracy", *AGREEMENT)]
        sites = percent(metrics["localization"]["beat"])
        rows.append([f"`{preset}`", detection, *ours, localization, sites])
    agreement = list(map(str.capitalize, AGREEMENT))
    yield "ptb", ["Preset", "Published", "Accuracy", *agreement, "Sites, published", "Sites"], rows

    presets = ("mmdcnn", *CLASSICAL)
    folders, rows = [out / f"ptb-patient-{preset}" for preset in presets], []
    for preset, folder in zip(presets, folders, strict=True):
        beats = train_once(folder, preset, data / "ptb", *FIVE_FOLDS)["detection"]["beat"]
        low, high = beats["intervals"]["accuracy"]
        accuracy = f"{percent(beats)} ({100 * low:.0f}-{100 * high:.0f})"
        rows.append([f"`{preset}`", accuracy, *(percent(beats, name) for name in AGREEMENT)])
    for row, difference in zip(rows, from_the_best(folders, "detection", "accuracy"), strict=True):
        row.append(difference)
    yield "ptb-unseen", ["Preset", "Accuracy", *agreement, "From the best"], rows


def variants(data, out):
    rows = []
    for variant, (name, flags, published) in VARIANTS.items():
        metrics = train_once(out / f"ptb-beat-{name}", "mmdcnn", data / "ptb", BY_BEAT, *flags)
        sites = metrics["cascade" if name == "single" else "localization"]["beat"]
        ours = [percent(metrics["detection"]["beat"], one) for one in ("accuracy", *AGREEMENT)]
        ours += [percent(sites), percent(sites, "kappa")]
        pairs = zip(ours, published.split(), strict=True)
        rows.append([variant, *(a if b == "-" else f"{a} [{b}]" for a, b in pairs)])
    header = ["Variant", "Accuracy", *map(str.capitalize, AGREEMENT), "Sites", "Kappa"]
    yield "variants", header, rows


def ptb_xl(data, out):
    root, folders = data / "ptb-xl", [out / f"ptb-xl-{name}" for name in (*SHIPPED, *ON_PTB_XL)]
    for name in SHIPPED:
        if not ((folder := out / f"ptb-xl-{name}") / "report.html").exists():
            run(*MI_DL, "evaluate", name, "--data.root", root, "--data.folds=10", "--out", folder)
    for preset, flags in ON_PTB_XL.items():
        train_once(out / f"ptb-xl-{preset}", preset, root, *flags)

    rows = []
    for name, folder, auroc_behind, sites_behind in zip(
        (*SHIPPED, *ON_PTB_XL),
        folders,
        from_the_best(folders, "detection", "auroc"),
        from_the_best(folders, "localization", "accuracy"),
        strict=True,
    ):
        metrics = read_metrics(folder)
        detection, sites = metrics["detection"]["record"], metrics["localization"]["record"]
        row = [f"`{name}`", str(detection["count"]), figure(detection, "auroc"), auroc_behind]
        row.append(figure(detection["against_healthy"], "auroc"))
        row += [figure(detection, one) for one in (*AGREEMENT, "calibration_error")]
        rows.append(
            [*row, figure(sites, "accuracy"), sites_behind, figure(sites, "balanced_accuracy")]
        )
    header = ["Preset", "Records", "AUROC", "From the best", "Against healthy"]
    header += [*map(str.capitalize, AGREEMENT), "Calibration error"]
    yield "ptb-xl", [*header, "Sites", "From the best", "Balanced"], rows


def inputs(data, out):
    """One network of the shipped design on each input, against the same on the waveform."""
    shown = (("detection", "auroc"), ("detection", "kappa"), ("localization", "accuracy"))
    rows = []
    for preset, other in INPUTS.items():
        folders = {
            features: [out / f"inputs-{preset}-{features}-{seed}" for seed in SEEDS]
            for features in ("waveform", other)
        }
        for features, own in folders.items():
            flags = f"--features.name={features}", "--model.members=1", "--augment.single_beats=0"
            for seed, folder in zip(SEEDS, own, strict=True):
                train_once(folder, preset, data / "ptb-xl", *flags, f"--trainer.seed={seed}")
        plain = folders["waveform"][0]
        both = compare_folders([*folders["waveform"], *folders[other]], None, "record", plain)
        paired = {one.stage: one.differences for one in both.method_contrasts}
        for features, own in folders.items():
            means = {one.stage: one.figures for one in both.methods if str(own[0]) in one.runs}
            cells = ("{:.3f} ± {:.3f}".format(*means[stage][metric]) for stage, metric in shown)
            rows.append([f"`{preset}`, {features}", *cells])
        rows.append(["Difference", *(signed(paired[stage][metric]) for stage, metric in shown)])
    yield "inputs", ["Preset and input", "AUROC", "Kappa", "Sites"], rows


def main():
    parts = {"ptb": ptb, "variants": variants, "ptb-xl": ptb_xl, "inputs": inputs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--rewrite-docs", action="store_true", help="also write docs/results.md")
    arguments = parser.parse_args()
    for part in arguments.parts:
        for name, header, rows in parts[part](arguments.data, arguments.out):
            write_text(arguments.out / f"{name}.md", table_text(header, rows) + "\n")
            if arguments.rewrite_docs:
                put_table("results.md", name, header, rows)
            else:
                print(table_text(header, rows), end="\n\n")


if __name__ == "__main__":
    main()
