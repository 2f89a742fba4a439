"""Train every method with `mi-dl grid`, and write the tables of the manual into OUT.

DATA holds ptb/ and ptb-xl/. Finished runs in OUT are kept and unfinished ones resumed.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import papers
from commands import MI_DL, read_metrics, run
from pages import figure, put_table, table_text

from mi_dl.cli.grids import run_grid
from mi_dl.cli.printing import signed
from mi_dl.config.grids import grid_cells, load_grid
from mi_dl.datasets.ptb_xl import read_ptb_xl
from mi_dl.evaluation.contrasts import contrast
from mi_dl.evaluation.metrics import auroc
from mi_dl.runs.comparing import compare_folders
from mi_dl.runs.grid import run_folder
from mi_dl.runs.results import read_results
from mi_dl.storage import write_text

CLASSICAL = [
    f"{method}{classifier}"
    for method in ("mees", "obwfb", "nonlinear", "morphology")
    for classifier in ("-paper", "")
]
PRETRAINED = ("resnet-robust", "resnet-vcg-robust", "mmdcnn-compact")
# Cut down to what two cores can train.
ON_PTB_XL = {
    "strip": {},
    "mmdcnn-robust": {},
    "mmdcnn": {"preprocess.max_beats": 6, "trainer.max_epochs": 10},
    "wavelet-cnn": {"preprocess.max_beats": 2, "trainer.max_epochs": 10},
    **{preset: {"preprocess.max_beats": 4} for preset in CLASSICAL},
}
INPUTS = {"resnet": "wavelet", "resnet-vcg": "mvmd"}
SEEDS = [0, 1, 2]
AGREEMENT = ("kappa", "sensitivity", "specificity")


def percent(metrics, name="accuracy"):
    return figure(metrics, name) if name == "kappa" else f"{100 * metrics[name]:.2f}"


def trained(cells, out):
    """The results of a grid, and the folder of each cell."""
    results, failures = run_grid(cells, out)
    if failures:
        sys.exit(f"{len(failures)} cells of {out} failed.")
    return results, [run_folder(out, cell) for cell in cells]


def paper(grid, data, out):
    results, _ = trained(load_grid(grid, {"data.root": str(data / "ptb")}), out / grid)
    yield from papers.tables(grid, results)


def from_the_best(folders, stage, metric):
    """Each run's paired difference, by record, from the run with the highest `metric`."""
    best = max(folders, key=lambda folder: read_metrics(folder)[stage]["record"][metric])
    contrasts = compare_folders(folders, stage, "record", best).contrasts
    cells = {one.name: signed(**one.differences[metric]) for one in contrasts}
    return ["best" if folder == best else cells[str(folder)] for folder in folders]


def ptb_unseen(data, out):
    presets = ["mmdcnn", *CLASSICAL]
    grid = {"settings": {"split.scheme": "kfold", "split.k": 5}, "grid": {"config": presets}}
    _, folders = trained(grid_cells(grid, {"data.root": str(data / "ptb")}), out / "ptb-unseen")
    rows, behind = [], from_the_best(folders, "detection", "accuracy")
    for preset, folder, difference in zip(presets, folders, behind, strict=True):
        beats = read_metrics(folder)["detection"]["beat"]
        low, high = beats["intervals"]["accuracy"]
        accuracy = f"{percent(beats)} ({100 * low:.0f}-{100 * high:.0f})"
        agreement = (percent(beats, name) for name in AGREEMENT)
        rows.append([f"`{preset}`", accuracy, *agreement, difference])
    header = ["Preset", "Accuracy", *map(str.capitalize, AGREEMENT)]
    header.append("Accuracy by recording, minus best")
    yield "ptb-unseen", header, rows


def ptb_xl(data, out):
    root, folders = data / "ptb-xl", [out / f"ptb-xl-{name}" for name in PRETRAINED]
    for name, folder in zip(PRETRAINED, folders, strict=True):
        if not (folder / "report.html").exists():
            run(*MI_DL, "evaluate", name, "--data.root", root, "--data.folds=10", "--out", folder)
    grid = [{"config": preset, "settings": own} for preset, own in ON_PTB_XL.items()]
    folders += trained(grid_cells(grid, {"data.root": str(root)}), out / "ptb-xl")[1]

    rows = []
    for name, folder, auroc_behind, sites_behind in zip(
        (*PRETRAINED, *ON_PTB_XL),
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
    header = ["Preset", "Records", "AUROC", "AUROC minus best", "Against healthy"]
    header += [*map(str.capitalize, AGREEMENT), "Calibration error"]
    yield "ptb-xl", [*header, "Sites", "Sites minus best", "Balanced"], rows


def inputs(data, out):
    """One network of the pretrained design on each input, against the same on the waveform."""
    shown = (("detection", "auroc"), ("detection", "kappa"), ("localization", "accuracy"))
    rows = []
    for preset, other in INPUTS.items():
        grid = {
            "config": preset,
            "settings": {"model.members": 1, "augment.single_beats": 0},
            "grid": {"features.name": ["waveform", other], "trainer.seed": SEEDS},
        }
        cells = grid_cells(grid, {"data.root": str(data / "ptb-xl")})
        results, _ = trained(cells, out / f"inputs-{preset}")
        found = {(o.experiment, o.stage, o.metric): o for o in results if not o.label}
        for features, cell in (("waveform", cells[0]), (other, cells[-1])):
            own = [found[cell.experiment, *pair] for pair in shown]
            rows.append([f"`{preset}`, {features}", *(f"{o.mean:.3f} ± {o.sd:.3f}" for o in own)])
        rows.append(["Difference", *(signed(one.difference, one.interval) for one in own)])
    yield "inputs", ["Preset and input", "AUROC", "Kappa", "Sites"], rows


def only(run, records):
    kept = np.isin(run.records, records)
    truths = {name: truth[kept] for name, truth in run.truths.items()}
    own = {"records": run.records[kept], "patients": run.patients[kept], "truths": truths}
    return replace(run, **own, scores=run.scores[kept])


def age_and_sex(data, out):
    """On fold 9, so fold 8 validates. Each group's difference is paired, and allows for seeds."""
    folds = {"split.train_folds": "1-7", "split.validation_folds": 8, "split.test_folds": 9}
    variants = {"signal": {}, "age and sex": {"data.covariates": ["age", "sex"]}}
    grid = {
        "config": "resnet",
        "settings": {"targets": ["mi"], "model.members": 1, **folds},
        "grid": {"inputs": variants, "trainer.seed": SEEDS},
    }
    _, folders = trained(grid_cells(grid, {"data.root": str(data / "ptb-xl")}), out / "age-and-sex")
    runs = [read_results(folder)[1] for folder in folders]
    entries = read_ptb_xl(data / "ptb-xl", 100).entries
    groups = {"All": [entry.name for entry in entries]}
    for entry in sorted(entries, key=lambda entry: entry.age or 200):
        groups.setdefault(entry.groups["age"].capitalize(), []).append(entry.name)
    rows = []
    for group, records in groups.items():
        own = [only(run, records) for run in runs]
        sides = own[len(SEEDS) :], own[: len(SEEDS)]
        paired = contrast("detection", "record", ("with", "without"), *sides)
        with_them, without = (
            np.mean([auroc(r.truths["mi"] == 1, r.scores.probabilities["mi"][:, 0]) for r in side])
            for side in sides
        )
        counts = paired.count, int(own[0].truths["mi"].sum())
        differences = (signed(**paired.differences[name]) for name in ("auroc", "kappa"))
        rows.append([group, *counts, f"{without:.3f}", f"{with_them:.3f}", *differences])
    header = ["Age", "Records", "With MI", "AUROC, signal alone", "AUROC, with age and sex"]
    yield "age-and-sex", [*header, "Difference in AUROC", "Difference in kappa"], rows


def main():
    parts = {grid: partial(paper, grid) for grid in papers.TABLES}
    parts |= {"ptb-unseen": ptb_unseen, "ptb-xl": ptb_xl, "inputs": inputs}
    parts["age-and-sex"] = age_and_sex
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--rewrite-docs", action="store_true", help="also write them into docs/")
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
