"""Score the shipped models through `mi-dl predict` and rewrite the tables of docs/model-card.md.

python benchmarks/model_card.py DATA    # DATA holds ptb/ and ptb-xl/, the latter at both rates
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import MI_DL, read_metrics, run
from pages import figure, put_table

from mi_dl.datasets.cohort import SIX_SITES
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation
from mi_dl.inference.bundle import PRETRAINED, SHIPPED, Bundle

PAGE = "model-card.md"
MODELS = [f"`{name}`" for name in SHIPPED]
_PAIRS = 120


def predict(name, paths):
    output = run(*MI_DL, "predict", "--json", "--model", name, *paths, allowed=(0, 1))
    return [json.loads(line) for line in output.splitlines()]


def fold_9(name, root):
    entries = load_cohort(DataSettings(str(root), folds=(9,))).entries
    lines = predict(name, [entry.path for entry in entries])
    scored = np.flatnonzero(["error" not in line for line in lines])
    thresholds = list(Bundle(PRETRAINED / name).description.thresholds.values())
    scores = Scores(
        scored,
        np.ones_like(scored),
        np.array([lines[i]["mi_probability"] for i in scored]),
        np.array([[lines[i]["site_probabilities"][site] for site in SIX_SITES] for i in scored]),
        np.tile(thresholds, (len(scored), 1)),
    )
    evaluation = Evaluation(entries, SIX_SITES)
    stages = {stage: levels["record"] for stage, levels in evaluation.stages(scores).items()}
    return stages | {"subgroups": evaluation.subgroups(scores), "refused": len(lines) - len(scored)}


def headline(result):
    detection, sites = result["detection"], result["localization"]
    sensitive = detection["high_sensitivity"]
    return {
        "Records scored, refused": f"{detection['count']}, {result['refused']}",
        "AUROC, MI against all others": figure(detection, "auroc", True),
        "AUROC, MI against healthy": figure(detection["against_healthy"], "auroc", True),
        "Expected calibration error, 10 bins": figure(detection, "calibration_error"),
        "Balanced point: sensitivity": figure(detection, "sensitivity", True),
        "Balanced point: specificity": figure(detection, "specificity", True),
        "Balanced point: precision": figure(detection, "precision", True),
        "High-sensitivity point: sensitivity": figure(sensitive, "sensitivity", True),
        "High-sensitivity point: specificity": figure(sensitive, "specificity", True),
        f"Six sites, accuracy ({sites['count']} records)": figure(sites, "accuracy", True),
        "Six sites, balanced accuracy": figure(sites, "balanced_accuracy", True),
        **{
            f"{site} named correctly ({own['count']} records)": figure(own, "accuracy", digits=2)
            for site, own in sites["per_class"].items()
        },
        "Both stages together, accuracy": figure(result["cascade"], "accuracy", True),
    }


def subgroup_rows(results, attributes):
    for attribute in attributes:
        for value, first in results[0]["subgroups"][attribute].items():
            controls, infarcts = (own["count"] for own in first["per_class"].values())
            cells = [
                figure(
                    result["subgroups"][attribute][value],
                    metric,
                    metric == "auroc",
                    3 if metric == "auroc" else 2,
                )
                for result in results
                for metric in ("auroc", "sensitivity", "specificity")
            ]
            yield [
                attribute if value == "yes" else f"{attribute} {value}",
                f"{infarcts}, {controls}",
                *cells,
            ]


def other_hospital(name, root, *options):
    with tempfile.TemporaryDirectory() as out:
        run(*MI_DL, "evaluate", name, "--data.root", root, "--out", out, *options)
        detection = read_metrics(Path(out))["detection"]["record"]
    metrics = ("auroc", "sensitivity", "specificity")
    return [detection["count"], *(figure(detection, metric, True) for metric in metrics)]


def rate_agreement(name, root):
    fast = load_cohort(DataSettings(str(root), rate=500, folds=(8, 9))).entries[:_PAIRS]
    slow = [str(e.path).replace("records500", "records100").replace("_hr.", "_lr.") for e in fast]
    lines = predict(name, [*(entry.path for entry in fast), *slow])
    first, second = np.reshape([line.get("mi_probability", np.nan) for line in lines], (2, -1))
    gaps = np.abs(first - second)
    return [len(gaps), int((gaps <= 0.05).sum()), f"{np.nanmax(gaps):.3f}"]


def main(data):
    results = [fold_9(name, data / "ptb-xl") for name in SHIPPED]
    columns = [headline(result) for result in results]
    put_table(PAGE, "fold-9", ["", *MODELS], [[k, *(c[k] for c in columns)] for k in columns[0]])

    header = ["", "With, without MI"]
    header += [
        cell for model in MODELS for cell in (f"{model} AUROC", "sensitivity", "specificity")
    ]
    people = ["sex", "age", "infarct stage"]
    mimics = [attribute for attribute in results[0]["subgroups"] if attribute not in people]
    put_table(PAGE, "subgroups", header, subgroup_rows(results, people))
    put_table(PAGE, "mimics", header, subgroup_rows(results, mimics))

    rows = [
        ["`resnet`", *other_hospital("resnet", data / "ptb")],
        ["`resnet-vcg`, Kors leads", *other_hospital("resnet-vcg", data / "ptb", "--frank=kors")],
        ["`resnet-vcg`, measured Frank leads", *other_hospital("resnet-vcg", data / "ptb")],
    ]
    put_table(PAGE, "ptb", ["", "Records", "AUROC", "Sensitivity", "Specificity"], rows)
    rows = [[f"`{name}`", *rate_agreement(name, data / "ptb-xl")] for name in SHIPPED]
    put_table(PAGE, "rates", ["", "Pairs", "Within 0.05", "Largest difference"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
