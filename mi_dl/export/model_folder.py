"""Write one calibrated fold, or several, as a model folder, and check it against the weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from mi_dl.batches.drawn_splits import TRAIN, VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.seen_patients import identity_hashes, seen_by
from mi_dl.batches.stored_inputs import Inputs
from mi_dl.devices.cluster import ALONE
from mi_dl.errors import StorageError
from mi_dl.export.copied_model import check_destination
from mi_dl.export.folder_writer import array_bytes, write_checked
from mi_dl.export.model_graph import build_graph
from mi_dl.export.record_model import RecordInput
from mi_dl.export.trial_rows import vector_json
from mi_dl.features.base import BeatTensor
from mi_dl.features.covariates import filled, trial_covariates
from mi_dl.features.own_features import OwnFeatures
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.inference import bundle
from mi_dl.inference.bundle import Bundle
from mi_dl.inference.description import Description
from mi_dl.records.lead_sets import ALL_TWELVE
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.kinds import BINARY
from mi_dl.targets.lead_set_table import LeadSetTable
from mi_dl.targets.target import Target, reported
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.run_folder import FoldChoice, Run

_REFERENCE_RECORDS = 64


def _reference_entries(prepared: PreparedCohort, fold: int) -> list[int]:
    """The training controls, healthy ones if any are known to be; else all training records."""
    first, records = reported(prepared.targets)[0], prepared.records_of(fold, TRAIN)
    if first.kind is BINARY:
        records = records[prepared.labels(first).truth[records] == 0]
    diagnoses = {index: prepared.cohort.entries[index].diagnosis for index in records.tolist()}
    return [index for index, own in diagnoses.items() if own and own.healthy] or list(diagnoses)


def data_traces(
    prepared: PreparedCohort, fold: int, seen_before: np.ndarray | None = None
) -> dict[str, bytes]:
    """The two files that an export needs from the data. A run keeps them, to work without it."""
    chosen = _reference_entries(prepared, fold)
    chosen = chosen[:: -(-len(chosen) // _REFERENCE_RECORDS)]
    beats = [prepared.median_beat(index) for index in chosen]
    used = np.union1d(prepared.records_of(fold, TRAIN), prepared.records_of(fold, VALIDATION))
    seen = np.unique(
        identity_hashes(prepared.cohort, prepared.digests, seen_by(prepared.cohort))[used]
    )
    return {
        bundle.REFERENCE_BEAT: array_bytes(np.median(beats, axis=0)),
        bundle.SEEN: array_bytes(seen if seen_before is None else np.union1d(seen, seen_before)),
    }


def _for_all_leads(model: FoldModel, target: Target) -> Calibration:
    own = model.calibrations[target.name]
    if not (model.lead_sets and target.kind.has_thresholds):
        return own
    table = model.lead_sets.calibration(target).for_sets(ALL_TWELVE)
    return table._replace(prevalence=own.prevalence)


def _calibration(models: Sequence[FoldModel], target: Target) -> Calibration:
    """A mean of several folds has their mean thresholds, and no one scale or bias."""
    first, *others = each = [_for_all_leads(model, target) for model in models]
    shares = [own.prevalence for own in each if own.prevalence]
    thresholds = np.mean([own.thresholds for own in each], axis=0)
    prevalence = float(np.mean(shares)) if shares else None
    return Calibration(np.empty(0), np.empty(0), thresholds, prevalence) if others else first


def _shared_outputs(models: Sequence[FoldModel]) -> tuple[Target, ...]:
    """Folds may have learned different findings."""
    learned = [
        {(one.name, name) for one in model.outputs for name in one.classes} for model in models
    ]
    shared = set.intersection(*learned)
    outputs = (
        one._replace(classes=tuple(name for name in one.classes if (one.name, name) in shared))
        for one in models[0].outputs
    )
    return tuple(output for output in outputs if output.classes)


def describe(
    models: Sequence[FoldModel], preprocessing: Preprocessing, warnings: Sequence[str], seen_by: str
) -> Description:
    config, outputs = models[0].config, _shared_outputs(models)
    settings = config.to_dict()
    taken = "beats" if isinstance(config.features, BeatTensor) else "features"
    return Description(
        method=config.name,
        input="strips" if preprocessing.beats == "strip" else taken,
        # A cap on beats only shortens training; a prediction uses all that there are.
        preprocessing=replace(preprocessing, max_beats=None),
        features=settings["features"],
        model=settings["model"],
        outputs=outputs,
        calibrations={output.name: _calibration(models, output) for output in outputs},
        warnings=tuple(
            dict.fromkeys([*warnings, *(text for one in models for text in one.warnings)])
        ),
        seen_by=seen_by,
        folds=tuple(model.fold for model in models),
        covariates=config.data.covariates,
        transforms=tuple(settings["transforms"]),
        transformed_shape=config.transformed_shape if config.transforms else None,
    )


def _largest_difference(models: Sequence[FoldModel], exported: Bundle, inputs: np.ndarray) -> float:
    features, description = models[0].config.features, exported.description
    of_beats = isinstance(features, BeatTensor) and description.input == "beats"
    values = cast(BeatTensor, features).transform(inputs) if of_beats else inputs
    covariates = trial_covariates(description.second_input, len(inputs))
    found, known = exported.score(inputs, covariates), filled(covariates, description.second_input)
    expected = {name: np.zeros_like(own) for name, own in found.items()}
    for model in models:
        own, _ = model.probabilities(
            np.arange(len(values)), lambda rows: Inputs(values[rows], known[rows]), ALONE
        )
        for target in (one for one in model.outputs if one.name in expected):
            kept = np.isin(target.columns, description.outputs_by_name[target.name].columns)
            expected[target.name] += own[target.name][:, kept] / len(models)
    return max(float(np.abs(found[name] - own).max()) for name, own in expected.items())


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
    description = describe(models, facts.preprocessing, (*facts.warnings, *unasked), facts.seen_by)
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
    if isinstance(features := models[0].config.features, OwnFeatures):
        files[bundle.OWN_FEATURES] = vector_json(
            features.test_vector(description.preprocessing.leads)
        )
    if tables := [model.lead_sets for model in models if model.lead_sets]:
        files[bundle.LEAD_SETS] = LeadSetTable.mean_of(tables).to_csv().encode()
    return write_checked(description, files, partial(_largest_difference, models), out, record)
