"""Score the pretrained models through `mi-dl predict` and rewrite the tables of docs/model-card.md.

    python benchmarks/model_card.py DATA [KEPT] [--only PART]

DATA holds ptb-xl/ at both rates, ptb/, ludb/, challenge/ and multan/. Predictions that are already
in the folder KEPT are used again.
"""

import argparse
import csv
import json
import re
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb
from commands import MI_DL, run
from pages import figure, put_table
from scipy.signal import butter, sosfilt

from mi_dl import evaluate_scores
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.evaluation.metrics import auroc
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation, stages_in
from mi_dl.inference.bundle import DEFAULTS, PRETRAINED, SHIPPED, Bundle
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.targets.infarction import MIMICS, SIX_SITES, WALLS, findings_target
from mi_dl.targets.labels import labels_of

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from st_patterns import add_st_elevation

PAGE = "model-card.md"
TWELVE, VCG = DEFAULTS
MMDCNN = "mmdcnn-compact"
LIMBS = STANDARD_LEADS[:6]
LEAD_SETS = {
    "All twelve": STANDARD_LEADS,
    "Without V2": [lead for lead in STANDARD_LEADS if lead != "V2"],
    "Limb leads and V2": [*LIMBS, "V2"],
    "Limb leads": LIMBS,
    "II": ["II"],
    "I": ["I"],
}
# The order, cut-off in Hz and kind of each Butterworth filter.
RECORDER_FILTERS = {
    "None": None,
    "Second-order low-pass at 25 Hz": (2, 25, "lowpass"),
    "First-order high-pass at 0.5 Hz": (1, 0.5, "highpass"),
    "Second-order high-pass at 0.67 Hz": (2, 0.67, "highpass"),
}
_PAIRS, _NORMALS, _FILTERED = 120, 150, 700


@dataclass
class Predictions:
    """Runs `mi-dl predict --json`, once for each title."""

    kept: Path

    def of_files(self, title, model, paths, *options):
        path = self.kept / f"{model} {title}.jsonl"
        if not path.exists():
            command = [*MI_DL, "predict", "--json", "--model", model, *options, *paths()]
            path.write_text(run(*command, allowed=(0, 1)))
        return [json.loads(line) for line in path.read_text().splitlines()]

    def of_entries(self, title, model, entries, *options):
        return self.of_files(title, model, lambda: [entry.path for entry in entries], *options)

    def of_signals(self, title, model, signals, leads, fs):
        """`signals()` gives (ECGs, leads, time) in mV."""
        with tempfile.TemporaryDirectory() as folder:

            def stack():
                np.save(Path(folder, "stack.npy"), np.array(signals(), np.float32))
                return [Path(folder, "stack.npy")]

            options = f"--fs={fs}", "--units=mV", f"--leads={','.join(leads)}"
            return self.of_files(title, model, stack, *options)


def scored(entries, lines):
    """The entries that got a prediction, and their predictions."""
    pairs = [pair for pair in zip(entries, lines, strict=True) if "error" not in pair[1]]
    return [entry for entry, _ in pairs], [line for _, line in pairs]


def evaluated(model, entries, lines):
    """As metrics.json by record, with each prediction's own thresholds."""
    refused = sum("error" in line for line in lines)
    entries, lines = scored(entries, lines)
    bundle = Bundle(PRETRAINED / model)
    probabilities = {
        "mi": np.array([[line["mi_probability"]] for line in lines]),
        "site": np.array([list(line["site_probabilities"].values()) for line in lines]),
    }
    thresholds = {"mi": np.array([bundle.thresholds(line["leads"])["mi"] for line in lines])}
    scores = Scores(np.arange(len(lines)), np.ones(len(lines), int), probabilities, thresholds)
    evaluation = Evaluation.of(entries, bundle.description.targets)
    stages = {
        stage: levels["record"] for stage, levels in stages_in(evaluation.stages(scores)).items()
    }
    return stages | {"subgroups": evaluation.subgroups(scores, entries), "refused": refused}


def share(flags):
    return f"{np.mean(flags):.3f}" if len(flags) else "-"


def specificity_row(title, entries, lines, chosen):
    controls = {entry.name for entry in entries if not entry.diagnosis.mi and chosen(entry)}
    pairs = zip(*scored(entries, lines), strict=True)
    passed = [not line["mi"] for entry, line in pairs if entry.name in controls]
    return {f"Specificity on the {len(controls)} {title}": share(passed)}


def is_healthy_young_man(entry):
    return entry.diagnosis.healthy and entry.sex == "male" and (entry.age or 99) < 45


def headline(model, entries, lines):
    result = evaluated(model, entries, lines)
    detection, sites = result["detection"], result["localization"]
    sensitive = detection["high_sensitivity"]
    return {
        "Records scored": detection["count"],
        "Records refused": result["refused"],
        "AUROC, MI against all other ECGs": figure(detection, "auroc", True),
        "AUROC, MI against healthy ECGs": figure(detection["against_healthy"], "auroc"),
        "Calibration error": figure(detection, "calibration_error"),
        "Sensitivity": figure(detection, "sensitivity", True),
        "Specificity": figure(detection, "specificity", True),
        **specificity_row("ECGs of healthy men under 45", entries, lines, is_healthy_young_man),
        **specificity_row(
            "ECGs with bundle branch block, hypertrophy or pacing",
            *(entries, lines, lambda entry: "yes" in entry.groups.values()),
        ),
        "Precision": figure(detection, "precision"),
        "Sensitivity at the high-sensitivity threshold": figure(sensitive, "sensitivity", True),
        "Specificity at the high-sensitivity threshold": figure(sensitive, "specificity", True),
        "Accuracy of the site": figure(sites, "accuracy", True),
        "Balanced accuracy of the site": figure(sites, "balanced_accuracy"),
        "Accuracy of detection and site together": figure(result["cascade"], "accuracy"),
    }


def names(models):
    return [f"`{model}`" for model in models]


def fold_10_tables(entries, lines):
    columns = [headline(model, entries, lines[model]) for model in SHIPPED]
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    put_table(PAGE, "fold-10", ["Metric", *names(SHIPPED)], rows)

    models = (*DEFAULTS, MMDCNN)
    results = [evaluated(model, entries, lines[model]) for model in models]
    by_site = [result["localization"]["per_class"] for result in results]
    rows = [
        [site, by_site[0][site]["count"], *(figure(o[site], "accuracy", digits=2) for o in by_site)]
        for site in SIX_SITES
    ]
    put_table(PAGE, "sites", ["True site", "Records", *names(models)], rows)

    rows = []
    for attribute, groups in results[0]["subgroups"].items():
        for value, own in groups.items():
            controls, infarcts = (one["count"] for one in own["per_class"].values())
            figures = [figure(own, name, digits=2) for name in ("sensitivity", "specificity")]
            label = attribute if value == "yes" else f"{attribute} {value}"
            rows.append([label, infarcts, controls, figure(own, "auroc", True), *figures])
    header = ["Subgroup", "Records with MI", "Records without MI"]
    put_table(PAGE, "subgroups", [*header, "AUROC", "Sensitivity", "Specificity"], rows)


def likelihood_table(entries, lines):
    entries, lines = scored(entries, lines)
    mi = np.array([entry.diagnosis.mi for entry in entries])
    likelihood = np.array([round(100 * entry.diagnosis.likelihood) for entry in entries])
    probability = np.array([line["mi_probability"] for line in lines])
    rows = []
    for level in np.unique(likelihood[mi]):
        kept = ~mi | (likelihood == level)
        rows.append([f"{level}%", mi[kept].sum(), f"{auroc(mi[kept], probability[kept]):.3f}"])
    header = ["Likelihood of MI in the label", "Records with MI", "AUROC against all controls"]
    put_table(PAGE, "likelihood", header, rows)


def findings_tables(entries, lines):
    entries, lines = scored(entries, lines)
    rows = []
    for wall, labels in zip(
        WALLS, labels_of(findings_target(list(WALLS)), entries).truth.T, strict=True
    ):
        own = evaluate_scores(
            labels, [line["walls"][wall] for line in lines], [e.patient for e in entries]
        )
        rows.append(
            [wall, int(labels.sum()), figure(own, "auroc", True), figure(own, "calibration_error")]
        )
    header = ["Wall", "Records with an infarct there", "AUROC", "Calibration error"]
    put_table(PAGE, "walls", header, rows)

    rows = []
    for mimic, labels in zip(
        MIMICS, labels_of(findings_target(list(MIMICS)), entries).truth.T == 1, strict=True
    ):
        named = np.array([mimic in line["mimics"] for line in lines])
        rows.append([mimic, labels.sum(), share(named[labels]), share(labels[named])])
    put_table(PAGE, "mimics", ["Mimic", "Records with it", "Sensitivity", "Precision"], rows)


def lead_table(predictions, entries, twelve):
    records, rows = [entry.read() for entry in entries], []
    for title, leads in LEAD_SETS.items():
        lines = twelve
        if leads != STANDARD_LEADS:
            lines = predictions.of_signals(
                *(title, TWELVE, lambda own=leads: [select_leads(r, own).signal for r in records]),
                *(leads, 100),
            )
        result = evaluated(TWELVE, entries, lines)
        detection = result["detection"]
        figures = ("calibration_error", "sensitivity", "specificity")
        cells = [figure(detection, "auroc", True), *(figure(detection, name) for name in figures)]
        rows.append([title, result["refused"], *cells, figure(result["localization"], "accuracy")])
    header = [
        "Leads",
        "Records refused",
        "AUROC",
        "Calibration error",
        "Sensitivity",
        "Specificity",
    ]
    put_table(PAGE, "leads", [*header, "Accuracy of the site"], rows)


def acute_table(predictions, entries):
    normals = [entry.read() for entry in entries if entry.diagnosis.healthy][:_NORMALS]
    models, rows = (*DEFAULTS, MMDCNN, "resnet"), []
    for wall in WALLS:

        def signals(wall=wall):
            return [add_st_elevation(r, wall, 0.2, i).signal for i, r in enumerate(normals)]

        lines = [
            predictions.of_signals(wall, model, signals, STANDARD_LEADS, 100) for model in models
        ]
        flagged = [f"{np.mean([line.get('mi', False) for line in own]):.0%}" for own in lines]
        walls = [line.get("walls", {"": 0}) for line in lines[0]]
        named = np.mean([max(own, key=own.get) == wall for own in walls])
        rows.append([wall, *flagged, f"{named:.0%}"])
    header = ["Simulated wall", *names(models), f"Wall correct, `{TWELVE}`"]
    put_table(PAGE, "acute", header, rows)


def multan_table(predictions, root):
    """The rule is the same for every model. The files hold no age or sex."""
    with (root / "manifest.csv").open(newline="") as stream:
        listed = list(csv.DictReader(stream))
    groups = np.array([row["group"] for row in listed])
    titles = {
        "acute_mi": "Acute infarcts",
        "old_mi": "Old infarcts",
        "abnormal": "Abnormal beats",
        "normal": "Labelled normal",
    }
    lines = {
        model: predictions.of_files("multan", model, lambda: [root / r["file"] for r in listed])
        for model in SHIPPED
    }
    columns = [*((lines[model], "mi") for model in SHIPPED), (lines[TWELVE], "st_elevation")]
    flagged = np.array([[bool(line.get(field)) for line in own] for own, field in columns])
    rows = []
    for group, title in titles.items():
        own = flagged[:, groups == group]
        rows.append([f"{title}, number flagged", own.shape[1], *own.sum(axis=1)])
        rows.append([f"{title}, share flagged", own.shape[1], *(f"{o:.0%}" for o in own.mean(1))])
    refused = [sum("error" in line for line in own) for own, _ in columns]
    rows.append(["All groups, number refused", len(groups), *refused])
    put_table(PAGE, "multan", ["Group", "ECGs", *names(SHIPPED), "ST rule"], rows)


def rule_table(predictions, entries):
    """PTB-XL's files hold no age or sex, so each group of cut-offs is a run of its own."""
    healthy = [entry for entry in entries if entry.diagnosis.healthy]
    men = [entry for entry in healthy if entry.sex == "male"]
    groups = {
        "Women": ([e for e in healthy if e.sex == "female"], "--sex=female"),
        "Men of 40 and over": ([e for e in men if (e.age or 0) >= 40], "--sex=male", "--age=40"),
        "Younger men": ([e for e in men if (e.age or 0) < 40], "--sex=male"),
    }
    met = {
        title: [
            bool(line.get("st_elevation")) for line in predictions.of_entries(title, TWELVE, *group)
        ]
        for title, group in groups.items()
    }
    met["All"] = [one for own in met.values() for one in own]
    rows = [[title, len(own), f"{np.mean(own):.1%}"] for title, own in met.items()]
    put_table("measurements.md", "healthy", ["Healthy ECGs", "Records", "Rule met"], rows)


def hospital_row(title, model, truth, healthy, lines):
    answered = np.array(["error" not in line for line in lines])
    truth, healthy = np.array(truth)[answered], np.array(healthy)[answered]
    called = np.array([line["mi"] for line in lines if "error" not in line])
    probability = np.array([line["mi_probability"] for line in lines if "error" not in line])
    counts = []
    for own in (truth, ~truth, healthy):
        counts += [own.sum(), called[own].sum()] if own.any() else ["-", "-"]
    area = f"{auroc(truth, probability):.3f}" if truth.sum() >= 5 else "-"
    return [title, f"`{model}`", (~answered).sum(), *counts, area]


def ludb(root):
    """Its headers scale each lead to 1 mV, but its stored integers are microvolts."""
    truth, signals = [], []
    for header in sorted(root.rglob("*.hea")):
        record = wfdb.rdrecord(str(header.with_suffix("")), physical=False)
        said = "\n".join(record.comments)
        mi = bool(re.search(r"^(STEMI|Scar formation)", said, re.M))
        if mi or "ischemia" not in said.lower():
            truth.append(mi)
            signals.append(record.d_signal.T / 1000)
    return truth, signals


def hospital_table(predictions, data):
    challenge = load_cohort(DataSettings(str(data / "challenge"))).entries
    ptb = load_cohort(DataSettings(str(data / "ptb"))).entries
    truth, signals = ludb(data / "ludb")
    rows, lines = [], predictions.of_entries("challenge", TWELVE, challenge)
    for hospital in sorted({entry.groups["hospital"] for entry in challenge}):
        own = [i for i, e in enumerate(challenge) if e.groups["hospital"] == hospital]
        labels = (
            [challenge[i].diagnosis.mi for i in own],
            [challenge[i].diagnosis.healthy for i in own],
        )
        rows.append(hospital_row(hospital, TWELVE, *labels, [lines[i] for i in own]))
    lines = predictions.of_signals("LUDB", TWELVE, lambda: signals, STANDARD_LEADS, 500)
    rows.append(hospital_row("LUDB", TWELVE, truth, [False] * len(truth), lines))
    labels = [entry.diagnosis.mi for entry in ptb], [entry.diagnosis.healthy for entry in ptb]
    for model in (TWELVE, "resnet", VCG, MMDCNN):
        lines = predictions.of_entries("PTB", model, ptb)
        rows.append(hospital_row("PTB", model, *labels, lines))
    header = ["Data set", "Model", "ECGs refused", "ECGs with MI", "Detected", "ECGs without MI"]
    header += ["False alarms", "Normal ECGs", "False alarms on normal ECGs", "AUROC"]
    put_table(PAGE, "hospitals", header, rows)


def rate_table(predictions, root):
    fast = load_cohort(DataSettings(str(root), rate=500, folds=(8, 9))).entries[:_PAIRS]
    slow = [str(e.path).replace("records500", "records100").replace("_hr.", "_lr.") for e in fast]
    rows = []
    for model in DEFAULTS:
        lines = predictions.of_files("rates", model, lambda: [*(e.path for e in fast), *slow])
        first, second = np.reshape([line.get("mi_probability", np.nan) for line in lines], (2, -1))
        gaps = np.abs(first - second)
        rows.append([f"`{model}`", len(gaps), (gaps <= 0.05).sum(), f"{np.nanmax(gaps):.3f}"])
    header = ["Model", "ECGs", "ECGs that differ by at most 0.05", "Largest difference"]
    put_table(PAGE, "rates", header, rows)


def as_recorded(signals, design, fs):
    """Filtered forwards only. A recorder's filter has settled, so it first gets a mirror image."""
    if design is None:
        return signals
    both = np.concatenate([signals[..., ::-1], signals], axis=-1)
    return sosfilt(butter(*design, fs=fs, output="sos"), both)[..., signals.shape[-1] :]


def filter_table(predictions, root):
    """On fold 9, so that a remedy can be chosen by this table without touching the test fold."""
    entries = load_cohort(DataSettings(str(root), folds=(9,))).entries
    entries = [entries[i] for i in np.linspace(0, len(entries) - 1, _FILTERED).astype(int)]
    signals = np.array([select_leads(entry.read(), STANDARD_LEADS).signal for entry in entries])
    rows = []
    for title, design in RECORDER_FILTERS.items():
        lines = predictions.of_signals(
            *(f"filter {title}", TWELVE, lambda own=design: as_recorded(signals, own, 100)),
            *(STANDARD_LEADS, 100),
        )
        kept, lines = scored(entries, lines)
        mi = np.array([entry.diagnosis.mi for entry in kept])
        area = auroc(mi, np.array([line["mi_probability"] for line in lines]))
        normal = [line for entry, line in zip(kept, lines, strict=True) if entry.diagnosis.healthy]
        fields = ("mi", "st_elevation", "warnings")
        shares = [f"{np.mean([bool(line[field]) for line in normal]):.1%}" for field in fields]
        rows.append([title, len(kept), f"{area:.3f}", len(normal), *shares])
    header = ["Simulated filter", "ECGs scored", "AUROC", "Normal ECGs", "Normal, classified as MI"]
    header += ["Normal, meeting the ST rule", "Normal, with a warning"]
    put_table(PAGE, "filters", header, rows)


def tables_of_the_test_fold(predictions, root):
    entries = load_cohort(DataSettings(str(root), folds=(10,))).entries
    lines = {model: predictions.of_entries("fold 10", model, entries) for model in SHIPPED}
    fold_10_tables(entries, lines)
    likelihood_table(entries, lines[TWELVE])
    findings_tables(entries, lines[TWELVE])
    acute_table(predictions, entries)
    lead_table(predictions, entries, lines[TWELVE])
    rule_table(predictions, entries)


# Each part, and the folder in DATA that it reads.
PARTS = {
    "fold-10": (tables_of_the_test_fold, "ptb-xl"),
    "hospitals": (hospital_table, "."),
    "multan": (multan_table, "multan"),
    "rates": (rate_table, "ptb-xl"),
    "filters": (filter_table, "ptb-xl"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("kept", type=Path, nargs="?")
    parser.add_argument("--only", choices=PARTS, action="append", help="by default all parts")
    arguments = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = arguments.kept or Path(scratch)
        kept.mkdir(exist_ok=True)
        for name in arguments.only or PARTS:
            write_tables, folder = PARTS[name]
            write_tables(Predictions(kept), arguments.data / folder)


if __name__ == "__main__":
    main()
