"""Write a fold of a run as a model folder, and check it against what was trained."""

import hashlib
import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_dl.batches.prepared_cohort import PreparedCohort, identity_hashes
from mi_dl.batches.splits import TRAIN, VALIDATION
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import StorageError
from mi_dl.export.copied_model import check_destination
from mi_dl.export.model_graph import build_graph
from mi_dl.export.network_graph import add_network_graph
from mi_dl.export.record_model import RecordInput, add_record_graph
from mi_dl.export.trial_rows import TOLERANCE, rounded, trial_rows, vector_json
from mi_dl.features.base import BeatTensor
from mi_dl.features.preprocessing import prepare
from mi_dl.inference import bundle
from mi_dl.inference.bundle import Bundle, Description
from mi_dl.records.lead_sets import ALL_TWELVE
from mi_dl.storage import atomic_folder, write_bytes, write_document
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.run_folder import Run

_REFERENCE_RECORDS = 64
_TEST_VECTOR_ROWS = 2


def _array_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def save_data_traces(
    run: Run, fold: int, prepared: PreparedCohort, seen_before: np.ndarray
) -> None:
    """Keep the two things that an export needs from the data, so that it works without them."""
    controls = [entry for entry in prepared.entries_of(fold, TRAIN) if not entry.mi]
    chosen = [entry for entry in controls if entry.healthy] or controls
    chosen = chosen[:: -(-len(chosen) // _REFERENCE_RECORDS)]
    beats = [prepare(entry.read(), prepared.preprocessing).median_beat() for entry in chosen]
    used = np.union1d(prepared.records_of(fold, TRAIN), prepared.records_of(fold, VALIDATION))
    seen = np.union1d(identity_hashes(prepared.cohort, prepared.digests)[used], seen_before)
    folder = run.fold_folder(fold)
    write_bytes(folder / bundle.REFERENCE_BEAT, _array_bytes(np.median(beats, axis=0)))
    write_bytes(folder / bundle.SEEN, _array_bytes(seen))


def _describe(run: Run, fold: int) -> Description:
    settings, calibration = run.config.to_dict(), run.calibration(fold)
    thresholds: tuple[float, ...] = calibration.balanced_threshold, calibration.sensitive_threshold
    if table := run.lead_sets(fold):
        thresholds = tuple(table.thresholds[ALL_TWELVE].tolist())
    return Description(
        method=run.config.name,
        input="beats" if isinstance(run.config.features, BeatTensor) else "features",
        # A cap on beats only shortens training; a prediction uses all that there are.
        preprocessing=replace(run.facts.preprocessing, max_beats=None),
        features=settings["features"],
        model=settings["model"],
        sites=run.facts.sites,
        thresholds=dict(zip(bundle.OPERATING_POINTS, thresholds, strict=True)),
        warnings=run.facts.warnings,
        findings=tuple(calibration.findings),
    )


def _test_vector(exported: Bundle) -> bytes:
    """Each step from a simulated record to its probabilities, for checking a port."""
    record = simulate_record("IMI", seconds=6, fs=250)
    prepared = prepare(record, exported.description.preprocessing)
    inputs = exported.inputs(prepared)[:_TEST_VECTOR_ROWS]
    if exported.feature_set is None:
        inputs = rounded(inputs)
    mi, sites, _ = exported.score(inputs)
    rows = [record.leads.index(lead) for lead in prepared.leads]
    return vector_json(
        {
            "fs": record.fs,
            "signal": rounded(record.signal[rows]),
            "r_peaks": prepared.peaks,
            exported.description.input: inputs,
            "mi_probability": mi,
            "site_probabilities": sites,
        }
    )


def _largest_difference(model: FoldModel, exported: Bundle, inputs: np.ndarray) -> float:
    features = model.run.config.features
    values = features.transform(inputs) if isinstance(features, BeatTensor) else inputs
    trained = model.calibrated(model.logits(values), values, np.arange(len(values)))
    expected = trained.mi, trained.sites, trained.findings
    pairs = zip(exported.score(inputs), expected, strict=True)
    return max(float(np.abs(ours - theirs).max(initial=0)) for ours, theirs in pairs)


def export_run(
    run: Run, out: Path, fold: int = 1, overwrite: bool = False, record: RecordInput | None = None
) -> float:
    """Return the largest difference between the exported and the trained model's probabilities."""
    run.check_fold(fold)
    check_destination(out, overwrite)
    model, description = FoldModel(run, fold), _describe(run, fold)
    if record:
        record.check_fits(description)
    files = {bundle.GRAPH: build_graph(model, description).SerializeToString()}
    lead_sets = [bundle.LEAD_SETS] if description.preprocessing.any_leads else []
    for name in (bundle.REFERENCE_BEAT, bundle.SEEN, *lead_sets):
        path = run.fold_folder(fold) / name
        if not path.is_file() or path.is_symlink():
            raise StorageError(f"{path}: missing. Restore it from a copy of the run.")
        files[name] = path.read_bytes()
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}

    with atomic_folder(out) as folder:
        for name, content in files.items():
            write_bytes(folder / name, content)
        document = description.to_json() | {"sha256": digests}
        write_document(folder / bundle.DESCRIPTION, bundle.FORMAT_VERSION, document)
        exported = Bundle(folder)
        trials = trial_rows(exported)
        difference = _largest_difference(model, exported, np.concatenate(trials))
        if not difference <= TOLERANCE:
            raise StorageError(
                f"{out}: not written, because the exported model differs from the trained one by "
                f"{difference:.2g}. The run is intact; please report this with its config.yaml."
            )
        write_bytes(folder / bundle.TEST_VECTOR, _test_vector(exported))
        add_network_graph(exported, trials, out)
        if record:
            add_record_graph(exported, record, out)
    return difference
