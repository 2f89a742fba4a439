"""Score the shipped models through `mi-dl predict` and rewrite the tables of docs/model-card.md.

    python benchmarks/model_card.py DATA [KEPT]

DATA holds ptb-xl/ at both rates, ptb/, ludb/, challenge/ and multan/. Predictions that are already
in the folder KEPT are used again.
"""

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
_PAIRS, _NORMALS = 120, 150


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
    """The entries that got a verdict, and their verdicts."""
    pairs = [pair for pair in zip(entries, lines, strict=True) if "error" not in pair[1]]
    return [entry for entry, _ in pairs], [line for _, line in pairs]


def evaluated(model, entries, lines):
    """As metrics.json by record, with each verdict's own thresholds."""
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


def specificity(entries, lines, chosen):
    pairs = zip(*scored(entries, lines), strict=True)
    passed = [not line["mi"] for entry, line in pairs if not entry.diagnosis.mi and chosen(entry)]
    return f"{share(passed)} of {len(passed)}"


def headline(model, entries, lines):
    result = evaluated(model, entries, lines)
    detection, sites = result["detection"], result["localization"]
    sensitive = detection["high_sensitivity"]
    return {
        "Records scored, refused": f"{detection['count']}, {result['refused']}",
        "AUROC, MI against all others": figure(detection, "auroc", True),
        "AUROC, MI against healthy": figure(detection["against_healthy"], "auroc"),
        "Expected calibration error, 10 bins": figure(detection, "calibration_error"),
        "Balanced point: sensitivity": figure(detection, "sensitivity", True),
        "Balanced point: specificity": figure(detection, "specificity", True),
        "... in healthy men under 45": specificity(
            entries, lines, lambda e: e.diagnosis.healthy and e.sex == "male" and (e.age or 99) < 45
        ),
        "... in bundle branch block, hypertrophy or pacing": specificity(
            entries, lines, lambda entry: "yes" in entry.groups.values()
        ),
        "Balanced point: precision": figure(detection, "precision"),
        "High-sensitivity point: sensitivity": figure(sensitive, "sensitivity", True),
        "High-sensitivity point: specificity": figure(sensitive, "specificity", True),
        "Six sites, accuracy": figure(sites, "accuracy", True),
        "Six sites, balanced accuracy": figure(sites, "balanced_accuracy"),
        "Both stages together, accuracy": figure(result["cascade"], "accuracy"),
    }


def names(models):
    return [f"`{model}`" for model in models]


def fold_10_tables(entries, lines):
    columns = [headline(model, entries, lines[model]) for model in SHIPPED]
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    put_table(PAGE, "fold-10", ["", *names(SHIPPED)], rows)

    models = (*DEFAULTS, MMDCNN)
    results = [evaluated(model, entries, lines[model]) for model in models]
    by_site = [result["localization"]["per_class"] for result in results]
    header = ["Named correctly", *(f"{s} ({by_site[0][s]['count']})" for s in SIX_SITES)]
    rows = [[figure(own[site], "accuracy", digits=2) for site in SIX_SITES] for own in by_site]
    put_table(PAGE, "sites", header, [[n, *r] for n, r in zip(names(models), rows, strict=True)])

    rows = []
    for attribute, groups in results[0]["subgroups"].items():
        for value, own in groups.items():
            controls, infarcts = (one["count"] for one in own["per_class"].values())
            figures = [figure(own, name, digits=2) for name in ("sensitivity", "specificity")]
            label = attribute if value == "yes" else f"{attribute} {value}"
            rows.append([label, f"{infarcts}, {controls}", figure(own, "auroc", True), *figures])
    header = ["", "With, without MI", "AUROC", "Sensitivity", "Specificity"]
    put_table(PAGE, "subgroups", header, rows)


def likelihood_table(entries, lines):
    entries, lines = scored(entries, lines)
    mi = np.array([entry.diagnosis.mi for entry in entries])
    likelihood = np.array([round(100 * entry.diagnosis.likelihood) for entry in entries])
    probability = np.array([line["mi_probability"] for line in lines])
    levels = np.unique(likelihood[mi])
    kept = [~mi | (likelihood == level) for level in levels]
    rows = [
        ["Infarcts", *(mi[own].sum() for own in kept)],
        ["AUROC against all controls", *(f"{auroc(mi[o], probability[o]):.3f}" for o in kept)],
    ]
    put_table(PAGE, "likelihood", ["Likelihood in the label", *map(str, levels)], rows)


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
    put_table(PAGE, "walls", ["Wall", "Records", "AUROC against all", "Calibration error"], rows)

    rows = []
    for mimic, labels in zip(
        MIMICS, labels_of(findings_target(list(MIMICS)), entries).truth.T == 1, strict=True
    ):
        named = np.array([mimic in line["mimics"] for line in lines])
        rows.append([mimic, labels.sum(), share(named[labels]), share(labels[named])])
    put_table(PAGE, "mimics", ["Mimic", "Records", "Named", "Right when named"], rows)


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
    header = ["Leads", "Refused", "AUROC", "Calibration error", "Sensitivity", "Specificity"]
    put_table(PAGE, "leads", [*header, "Six sites"], rows)


def acute_table(predictions, entries):
    normals = [entry.read() for entry in entries if entry.diagnosis.healthy][:_NORMALS]
    rows = []
    for wall in WALLS:

        def signals(wall=wall):
            return [add_st_elevation(r, wall, 0.2, i).signal for i, r in enumerate(normals)]

        lines = [
            predictions.of_signals(wall, model, signals, STANDARD_LEADS, 100)
            for model in (*DEFAULTS, MMDCNN, "resnet")
        ]
        flagged = [f"{np.mean([line.get('mi', False) for line in own]):.0%}" for own in lines]
        walls = [line.get("walls", {"": 0}) for line in lines[0]]
        named = np.mean([max(own, key=own.get) == wall for own in walls])
        rows.append([wall, flagged[0], f"{named:.0%}", *flagged[1:]])
    header = [
        "Simulated",
        f"`{TWELVE}` flags",
        "and puts that wall first",
    ]
    put_table(PAGE, "acute", header + names([VCG, MMDCNN, "resnet"]), rows)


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

    def row(title, lines, field):
        flagged = np.array([bool(line.get(field)) for line in lines])
        counts = (flagged[groups == group] for group in titles)
        refused = sum("error" in line for line in lines)
        return [title, *(f"{own.sum()} ({own.mean():.0%})" for own in counts), refused]

    lines = {
        model: predictions.of_files("multan", model, lambda: [root / r["file"] for r in listed])
        for model in SHIPPED
    }
    rows = [row(f"`{model}`", lines[model], "mi") for model in SHIPPED]
    rows.append(row("The ST rule", lines[TWELVE], "st_elevation"))
    header = [f"{title}, {(groups == group).sum()}" for group, title in titles.items()]
    put_table(PAGE, "multan", ["Flagged of", *header, "Refused"], rows)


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
    put_table("st-rule.md", "healthy", ["Healthy ECGs", "Records", "Rule met"], rows)


def hospital_row(title, truth, healthy, lines):
    answered = np.array(["error" not in line for line in lines])
    truth, healthy = np.array(truth)[answered], np.array(healthy)[answered]
    called = np.array([line["mi"] for line in lines if "error" not in line])
    probability = np.array([line["mi_probability"] for line in lines if "error" not in line])
    counts = [
        f"{called[own].sum()} of {own.sum()}" if own.any() else "-"
        for own in (truth, ~truth, healthy)
    ]
    area = f"{auroc(truth, probability):.3f}" if truth.sum() >= 5 else "-"
    return [title, (~answered).sum(), *counts, area]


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
        rows.append(hospital_row(hospital, *labels, [lines[i] for i in own]))
    lines = predictions.of_signals("LUDB", TWELVE, lambda: signals, STANDARD_LEADS, 500)
    rows.append(hospital_row("LUDB", truth, [False] * len(truth), lines))
    labels = [entry.diagnosis.mi for entry in ptb], [entry.diagnosis.healthy for entry in ptb]
    for model in (TWELVE, "resnet", VCG, MMDCNN):
        lines = predictions.of_entries("PTB", model, ptb)
        rows.append(hospital_row(f"PTB, `{model}`", *labels, lines))
    header = ["Hospital", "Refused", "MI found", "False alarms", "on normal ECGs", "AUROC"]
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
    put_table(PAGE, "rates", ["", "Pairs", "Within 0.05", "Largest difference"], rows)


def main(data, kept):
    kept.mkdir(exist_ok=True)
    predictions = Predictions(kept)
    entries = load_cohort(DataSettings(str(data / "ptb-xl"), folds=(10,))).entries
    lines = {model: predictions.of_entries("fold 10", model, entries) for model in SHIPPED}
    fold_10_tables(entries, lines)
    likelihood_table(entries, lines[TWELVE])
    findings_tables(entries, lines[TWELVE])
    acute_table(predictions, entries)
    lead_table(predictions, entries, lines[TWELVE])
    rule_table(predictions, entries)
    hospital_table(predictions, data)
    multan_table(predictions, data / "multan")
    rate_table(predictions, data / "ptb-xl")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else scratch))
