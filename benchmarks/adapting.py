"""What fine-tuning keeps and learns, and what `calibrate` achieves, for the default model.

    python benchmarks/adapting.py DATA keeps learns calibrates    # DATA holds ptb-xl/ and multan/

keeps: five draws of 200 records of PTB-XL's fold 9, judged on the other patients of folds 8 and 9.
learns: 2,000 records of fold 9 from a simulated other recorder, judged on fold 8 from the same.
calibrates: on one half of multan/ for the other, and to a prevalence of 5% for fold 9.
"""

import csv
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import butter, lfilter
from sklearn.metrics import roc_auc_score

import mi_dl
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.synthetic import write_ptb_record
from mi_dl.errors import RecordError
from mi_dl.evaluation.metrics import calibration_error
from mi_dl.features.preprocessing import prepare
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.runs.calibrating import calibrate_model
from mi_dl.targets.infarction import findings_target
from mi_dl.targets.labels import labels_of

START = "resnet-robust"
AS_IN_THE_MANUAL = {
    "trainer.init_from": START,
    "trainer.learning_rate": 0.0003,
    "trainer.max_epochs": 10,
}


def entries_of(root, folds=None):
    return list(load_cohort(DataSettings(str(root), folds=folds)).entries)


def median_beats(entries, change=lambda record: record):
    """The entries that can be scored, and their beats."""
    settings, kept, beats = Bundle(find_model(START)).description.preprocessing, [], []
    for entry in entries:
        try:
            beats.append(prepare(change(entry.read()), settings).median_beat())
        except RecordError:
            continue
        kept.append(entry)
    return kept, np.array(beats)


def figures(model, entries, beats):
    """For each finding, the share of the ECGs labelled with it in which the model names it."""
    model = Bundle(find_model(model))
    about, scores = model.description, model.score(beats)
    mi = np.array([entry.diagnosis.mi for entry in entries])
    sited = np.array([entry.diagnosis.site in about.sites for entry in entries])
    named = np.array(about.sites)[scores["site"].argmax(axis=1)]
    labelled = labels_of(findings_target(about.findings), entries).truth == 1
    shares = ((scores["findings"] >= 0.5) & labelled).sum(axis=0) / labelled.sum(axis=0)
    called = scores["mi"][:, 0] >= about.calibrations["mi"].thresholds[0, 0]
    return {
        "AUROC": roc_auc_score(mi, scores["mi"][:, 0]),
        "sites": (named == [entry.diagnosis.site for entry in entries])[sited].mean(),
        "sensitivity": called[mi].mean(),
        "specificity": 1 - called[~mi].mean(),
        **dict(zip(about.findings, shares, strict=True)),
    }


def ptb_xl_part(root, entries, folder, change=None):
    """A PTB-XL of these records alone, as one data set without folds."""
    wanted = {Path(entry.name).name.removesuffix(".hea") for entry in entries}
    with (root / "ptbxl_database.csv").open(newline="") as stream:
        rows = [r for r in csv.DictReader(stream) if Path(r["filename_lr"]).name in wanted]
    folder.mkdir()
    with (folder / "ptbxl_database.csv").open("w", newline="") as stream:
        writer = csv.DictWriter(stream, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    if change is None:
        (folder / "records100").symlink_to((root / "records100").absolute())
        return folder
    paths = {Path(row["filename_lr"]).name: row["filename_lr"] for row in rows}
    for entry in entries:
        path = paths[Path(entry.name).name.removesuffix(".hea")]
        write_ptb_record(folder / f"{path}.hea", change(entry.read()), None)
    return folder


def fine_tune(root, out):
    own = {"data.root": str(root), "data.cache": str(out.parent / "cache"), "split.by": "patient"}
    mi_dl.train(START, out, AS_IN_THE_MANUAL | own)
    return out


def keeps(data, scratch):
    pool = entries_of(data / "ptb-xl", (9,))
    entries, beats = median_beats(entries_of(data / "ptb-xl", (8, 9)))
    for draw in range(5):
        chosen = [pool[i] for i in np.random.default_rng(draw).choice(len(pool), 200, False)]
        root = ptb_xl_part(data / "ptb-xl", chosen, scratch / f"draw-{draw}")
        others = ~np.isin([e.patient for e in entries], [e.patient for e in chosen])
        judged = [e for e, other in zip(entries, others, strict=True) if other], beats[others]
        before = figures(START, *judged)
        after = figures(fine_tune(root, scratch / f"run-{draw}"), *judged)
        changes = (f"{n} {before[n]:.3f} {after.get(n, 0) - before[n]:+.3f}" for n in before)
        print(f"draw {draw + 1}:", "; ".join(changes), flush=True)


def other_recorder(record):
    """A monitor's causal 2 Hz high-pass and 15 Hz low-pass, which bend the ST segment and QRS."""
    signal = lfilter(*butter(1, (2, 15), "bandpass", fs=record.fs), record.signal)
    return replace(record, signal=signal.astype(np.float32))


def learns(data, scratch):
    judged = entries_of(data / "ptb-xl", (8,))
    sound = figures(START, *median_beats(judged))["AUROC"]
    changed = median_beats(judged, other_recorder)
    before = figures(START, *changed)["AUROC"]
    print(f"simulated recorder: AUROC {sound:.3f} falls to {before:.3f}", flush=True)
    chosen = entries_of(data / "ptb-xl", (9,))[:2000]
    root = ptb_xl_part(data / "ptb-xl", chosen, scratch / "changed", other_recorder)
    after = figures(fine_tune(root, scratch / "run"), *changed)["AUROC"]
    print(f"fine-tuned: {after:.3f}, which wins back {(after - before) / (sound - before):.0%}")


def probabilities(model, entries):
    predictor, found = mi_dl.Predictor.load(model), []
    for entry in entries:
        try:
            found.append((entry.diagnosis.mi, predictor.predict(entry.read()).mi_probability))
        except RecordError:
            continue
    mi, probability = np.transpose(found)
    return mi > 0, probability


def calibrates(data, scratch):
    rng, start = np.random.default_rng(0), Bundle(find_model(START))
    with (data / "multan" / "manifest.csv").open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    for half, places in enumerate(np.array_split(rng.permutation(len(rows)), 2)):
        lines = [
            f"{(data / 'multan' / rows[i]['file']).absolute()},{i},{rows[i]['label']}"
            for i in places
        ]
        (scratch / f"{half}.csv").write_text("\n".join(["file,patient,label", *lines]))
    for half in (0, 1):
        out = scratch / f"multan-{half}"
        calibrate_model(start, out, DataSettings(str(scratch / f"{half}.csv")), None)
        for model in (START, out):
            scored = probabilities(model, entries_of(scratch / f"{1 - half}.csv"))
            error, area = calibration_error(*scored), roc_auc_score(*scored)
            print(f"multan, {Path(model).name}: calibration error {error:.3f}, AUROC {area:.4f}")

    calibrate_model(start, scratch / "rare", None, 0.05)
    for model in (START, scratch / "rare"):
        mi, probability = probabilities(model, entries_of(data / "ptb-xl", (9,)))
        errors, controls = [], np.flatnonzero(~mi)
        for _ in range(100):
            infarcts = rng.choice(np.flatnonzero(mi), round(len(controls) / 19), replace=False)
            kept = np.concatenate([controls, infarcts])
            errors.append(calibration_error(mi[kept], probability[kept]))
        print(
            f"fold 9 at 5%, {Path(model).name}: calibration error {np.mean(errors):.3f}, at most "
            f"{max(errors):.3f} in 100 draws"
        )


if __name__ == "__main__":
    for part in sys.argv[2:]:
        with tempfile.TemporaryDirectory() as folder:
            {"keeps": keeps, "learns": learns, "calibrates": calibrates}[part](
                Path(sys.argv[1]), Path(folder)
            )
