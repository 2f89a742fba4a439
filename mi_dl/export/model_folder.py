"""Write one calibrated fold, or several, as a model folder, and check it against the weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.seen_patients import identity_hashes, seen_by
from mi_dl.batches.splits import TRAIN, VALIDATION
from mi_dl.errors import StorageError
from mi_dl.evaluation.lead_set_table import LeadSetTable
from mi_dl.export.copied_model import check_destination
from mi_dl.export.folder_writer import array_bytes, write_checked
from mi_dl.export.model_graph import build_graph
from mi_dl.export.record_model import RecordInput
from mi_dl.features.base import BeatTensor
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.inference import bundle
from mi_dl.inference.bundle import Bundle, Description
from mi_dl.records.lead_sets import ALL_TWELVE
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.run_folder import FoldChoice, Run

_REFERENCE_RECORDS = 64


def data_traces(
    prepared: PreparedCohort, fold: int, seen_before: np.ndarray | None = None
) -> dict[str, bytes]:
    """The two files that an export needs from the data. A run keeps them, to work without it."""
    controls = [entry for entry in prepared.entries_of(fold, TRAIN) if not entry.mi]
    chosen = [entry for entry in controls if entry.healthy] or controls
    chosen = chosen[:: -(-len(chosen) // _REFERENCE_RECORDS)]
    beats = [prepare(entry.read(), prepared.preprocessing).median_beat() for entry in chosen]
    used = np.union1d(prepared.records_of(fold, TRAIN), prepared.records_of(fold, VALIDATION))
    seen = np.unique(
        identity_hashes(prepared.cohort, prepared.digests, seen_by(prepared.cohort))[used]
    )
    return {
        bundle.REFERENCE_BEAT: array_bytes(np.median(beats, axis=0)),
        bundle.SEEN: array_bytes(seen if seen_before is None else np.union1d(seen, seen_before)),
    }


def _thresholds(model: FoldModel) -> Sequence[float]:
    assert model.calibration is not None
    if model.lead_sets:
        return model.lead_sets.thresholds[ALL_TWELVE].tolist()
    return model.calibration.thresholds.tolist()


def describe(
    models: Sequence[FoldModel],
    preprocessing: Preprocessing,
    sites: tuple[str, ...],
    warnings: tuple[str, ...],
) -> Description:
    """Of several folds, with their mean thresholds and the findings that all have learned."""
    model, settings = models[0], models[0].config.to_dict()
    thresholds = np.mean([_thresholds(one) for one in models], axis=0).tolist()
    calibrations = [one.calibration for one in models if one.calibration]
    shares = [one.prevalence for one in calibrations if one.prevalence]
    own_warnings = (text for one in calibrations for text in one.warnings)
    taken = "beats" if isinstance(model.config.features, BeatTensor) else "features"
    return Description(
        method=model.config.name,
        input="strips" if preprocessing.beats == "strip" else taken,
        # A cap on beats only shortens training; a prediction uses all that there are.
        preprocessing=replace(preprocessing, max_beats=None),
        features=settings["features"],
        model=settings["model"],
        sites=sites,
        thresholds=dict(zip(bundle.OPERATING_POINTS, thresholds, strict=True)),
        warnings=tuple(dict.fromkeys([*warnings, *own_warnings])),
        findings=tuple(n for n in model.findings if all(n in one.findings for one in models)),
        folds=tuple(one.fold for one in models),
        prevalence=float(np.mean(shares)) if shares else None,
    )


def _largest_difference(models: Sequence[FoldModel], exported: Bundle, inputs: np.ndarray) -> float:
    features, description = models[0].config.features, exported.description
    of_beats = isinstance(features, BeatTensor) and description.input == "beats"
    values = cast(BeatTensor, features).transform(inputs) if of_beats else inputs
    folds = []
    for model in models:
        own = model.calibrated(model.logits(values), values, np.arange(len(values)))
        folds.append((own.mi, own.sites, own.findings[:, model.places(description.findings)]))
    expected = (np.mean(parts, axis=0) for parts in zip(*folds, strict=True))
    pairs = zip(exported.score(inputs), expected, strict=True)
    return max(float(np.abs(ours - theirs).max(initial=0)) for ours, theirs in pairs)


def _stored_array(run: Run, fold: int, name: str) -> np.ndarray:
    path = run.fold_folder(fold) / name
    try:
        if not path.is_symlink():
            return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        pass
    raise StorageError(f"{path}: missing or damaged. Restore it from a copy of the run.")


def first_fold_warning(folds: int) -> str:
    return (
        f"This is the model of fold 1 of {folds} alone. `mi-dl export RUN --fold all` makes one of "
        "them all."
    )


def export_run(
    run: Run,
    out: Path,
    fold: FoldChoice = None,
    overwrite: bool = False,
    record: RecordInput | None = None,
) -> float:
    """Return the largest difference between the exported and the trained model's probabilities."""
    facts, folds = run.facts, run.chosen_folds(fold)
    check_destination(out, overwrite)
    models = [FoldModel.of_run(run, one) for one in folds]
    unasked = [first_fold_warning(facts.folds)] if fold is None and facts.folds > 1 else []
    description = describe(models, facts.preprocessing, facts.sites, (*facts.warnings, *unasked))
    description = replace(description, seen_by=facts.seen_by)
    beats, seen = (
        [_stored_array(run, one, name) for one in folds]
        for name in (bundle.REFERENCE_BEAT, bundle.SEEN)
    )
    files = {
        bundle.REFERENCE_BEAT: array_bytes(np.mean(beats, axis=0)),
        bundle.SEEN: array_bytes(np.unique(np.concatenate(seen))),
    }
    return write_model_folder(models, description, files, out, record)


def write_model_folder(
    models: Sequence[FoldModel],
    description: Description,
    from_data: Mapping[str, bytes],
    out: Path,
    record: RecordInput | None,
) -> float:
    """As `export_run`. `from_data` holds the files of `data_traces`."""
    if record:
        record.check_fits(description)
    files = {bundle.GRAPH: build_graph(models, description).SerializeToString(), **from_data}
    if tables := [model.lead_sets for model in models if model.lead_sets]:
        files[bundle.LEAD_SETS] = (
            LeadSetTable.mean_of(tables, description.findings).to_csv().encode()
        )
    return write_checked(description, files, partial(_largest_difference, models), out, record)
