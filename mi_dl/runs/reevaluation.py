"""`mi-dl evaluate`: a run on its own test sets, or any model on patients it has not seen."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from mi_dl.batches.prepared_cohort import (
    SYNTHETIC_PREFIX,
    SYNTHETIC_WARNING,
    label_fingerprints,
    open_cohort,
    prepare_cohort,
)
from mi_dl.batches.seen_patients import seen_patients
from mi_dl.batches.splits import fingerprint_tests
from mi_dl.batches.strata import strata_of
from mi_dl.config.loading import build_section
from mi_dl.config.settings import Config
from mi_dl.datasets.cohort import Cohort
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.table_settings import Wanted
from mi_dl.devices.cluster import join_cluster
from mi_dl.devices.launch import find_launch
from mi_dl.devices.launcher import launch_processes
from mi_dl.devices.stopping import Stopped
from mi_dl.errors import DataError, MiDlError, UsageError
from mi_dl.evaluation.cohort_table import write_cohort_table
from mi_dl.export.model_folder import export_run
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.runs.model_scoring import score_records, without_seen
from mi_dl.runs.pipeline import RANK_PROCESS
from mi_dl.runs.results import write_account, write_results
from mi_dl.runs.scoring import score_run
from mi_dl.targets.infarction import SITE
from mi_dl.targets.labels import labels_of
from mi_dl.targets.resolving import unused_labels
from mi_dl.targets.target import Target
from mi_dl.training.library_warnings import quiet_libraries
from mi_dl.training.run_folder import HARDWARE_KEYS, FoldChoice, Run

# The others decide what a run learns.
_DATA_KEYS = [
    f"data.{f.name}" for f in fields(DataSettings) if f.name not in ("sites", "covariates")
]

logger = logging.getLogger(__name__)


def data_settings_in(
    overrides: Mapping[str, Any], command: str, also: Sequence[str] = ()
) -> dict[str, Any]:
    """Refuse any setting but those that say how to read data, and `also`."""
    data = {key: v for key, v in overrides.items() if ".".join(key.split(".")[:2]) in _DATA_KEYS}
    if foreign := [key for key in overrides if key not in (*data, *also)]:
        options = ", --".join((*_DATA_KEYS, *also))
        raise UsageError(f"{command} has no option --{foreign[0]}. It takes --{options}.")
    return data


def _check_unused(out: Path) -> None:
    if out.is_file() or any(out.glob("*")):
        raise UsageError(f"{out}: not empty. Choose another --out.")


def _label_notes(targets: Sequence[Target], cohort: Cohort) -> list[str]:
    """Other data may lack some of a model's labels, but not all."""
    unlabelled = [one for one in targets if not labels_of(one, cohort.entries).known.any()]
    if len(unlabelled) == len(targets):
        cohort.check_columns(targets[0].table_columns)
        raise DataError(f"{cohort.root}: no record has a label for {targets[0].name}. Add some.")
    notes = [f"This data has no label for {one.name}." for one in unlabelled if one.name != SITE]
    return notes + [note for target in targets for note in unused_labels(target, cohort.entries)]


def _evaluate_model(
    bundle: Bundle,
    settings: DataSettings,
    out: Path,
    include_seen: bool,
    frank: str | None,
    which: str = "",
) -> dict[str, Any]:
    description, warnings = bundle.description, []
    bundle.check()
    targets = description.targets
    wanted = Wanted.by_model(targets, settings.subgroups)
    cohort, digests = open_cohort(settings, wanted)
    cohort.check_columns(wanted.groups)
    notes = _label_notes(targets, cohort)
    seen = seen_patients(cohort, digests, bundle.seen, description.seen_by)
    if include_seen and seen:
        warnings.append(
            f"The model saw {len(seen)} of these patients in training or calibration, so the "
            "metrics overstate how well it does on new patients."
        )
    else:
        remedy = (
            "Give other data, or add --include-seen for metrics that say nothing about new "
            "patients."
        )
        cohort = without_seen(cohort, seen, bundle.folder, remedy)
    if cohort.synthetic or any(text.startswith(SYNTHETIC_PREFIX) for text in description.warnings):
        warnings.append(SYNTHETIC_WARNING)

    scored = score_records(bundle, cohort, frank)
    leaked, entries = include_seen and bool(seen), cohort.entries
    copies = scored.copies.notes(entries, "Their patients count as one.", wanted.targets)
    tests = np.ones(len(entries), int)
    about = {
        "split": "none" if leaked else "patient",
        "method": description.method,
        "warnings": warnings,
        "notes": [*cohort.cautions, *notes, *copies],
        "signal_warnings": scored.signal_warnings,
        "protocol": ("all patients" if leaked else "patients that the model has not seen") + which,
        "test_set": fingerprint_tests(entries, strata_of(entries, targets), tests),
        "beats": {"scored": description.preprocessing.beats, "per_record": scored.beats_per_record},
        "history": [],
    }
    write_account(out, cohort, scored.outcomes)
    joined = scored.copies.with_patients_joined(entries)
    tested = [joined[index] for index in np.unique(scored.scores.record)]
    write_cohort_table(out, [(1, "test", tested)], targets, about)
    return write_results(out, cohort, targets, scored.scores, about, scored.copies, wanted.groups)


def _own_data(run: Run, config: Config) -> tuple[Cohort, list[str]] | None:
    """The cohort and its digests, if these are the very records that the run was trained on."""
    try:
        cohort = load_cohort(config.data, config.wanted)
    except MiDlError:
        return None
    digests = [entry.digest() for entry in cohort.entries]
    changed = run.data_change(label_fingerprints(cohort, digests, config))
    return None if changed else (cohort, digests)


def evaluate_target(
    target: str,
    overrides: Mapping[str, Any],
    out: Path,
    include_seen: bool = False,
    frank: str | None = None,
    trust_code: bool = False,
    fold: FoldChoice = None,
) -> dict[str, Any] | None:
    """Return the content of metrics.json, or None on a rank other than 0."""
    data = data_settings_in(overrides, "evaluate", HARDWARE_KEYS)
    run = Run(Path(target), trust_code)

    def by_exported_model(settings: DataSettings) -> dict[str, Any]:
        several = run.exists and run.facts.folds > 1
        which = f"; the model of {run.fold_words(fold)}" if several else ""
        with TemporaryDirectory() as scratch:
            if several and fold:
                export_run(run, Path(scratch), fold)
            bundle = Bundle(Path(scratch) if several and fold else find_model(target), trust_code)
            return _evaluate_model(bundle, settings, out, include_seen, frank, which)

    if run.exists:
        run.chosen_folds(fold)
    else:
        if fold not in (None, 1):
            raise UsageError(f"{target}: a model has no folds. Give its run with --fold.")
        _check_unused(out)
        return by_exported_model(build_section("data", DataSettings, data))

    # The hardware that trained the run need not be the hardware at hand.
    at_hand = dict.fromkeys(HARDWARE_KEYS, "auto") | {"trainer.gpus": None}
    config = run.config_with(at_hand | dict(overrides))
    request: dict[str, Any] = {
        "command": "evaluate",
        "target": target,
        "overrides": overrides,
        "out": str(out),
    }
    request |= {
        "include_seen": include_seen,
        "frank": frank,
        "trust_code": trust_code,
        "fold": fold,
    }
    if (launch := find_launch(config.trainer, os.environ)).to_start:
        try:
            return launch_processes(config.trainer, launch, RANK_PROCESS, request)
        except Stopped as stop:
            stop.end()
    with quiet_libraries(), join_cluster(config.trainer, launch) as cluster:
        cluster.on_main(lambda: _check_unused(out))
        own = cluster.on_main(lambda: _own_data(run, config))
        if own and not (include_seen or frank):
            if not config.split.test_fraction:
                raise UsageError(f"{target}: was trained without a test set. Give other data.")
            logger.info("%s", own[0].account())
            prepared = cluster.main_first(
                lambda: prepare_cohort(config, *own, str(cluster.device), run.facts.targets)
            )
            only = None if fold == "all" else fold
            metrics = score_run(run, prepared, cluster, out, config.data.subgroups, only)
        else:
            # The run's folds and controls were chosen for its own data, not for another folder.
            elsewhere = "data.root" in data and not own
            settings = build_section("data", DataSettings, data) if elsewhere else config.data
            metrics = cluster.on_main(lambda: by_exported_model(settings))
    return metrics if cluster.rank == 0 else None
