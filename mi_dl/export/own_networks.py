"""`export_model`: networks that were trained anywhere, as a calibrated model folder."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.seen_patients import seen_by
from mi_dl.batches.targets import class_names
from mi_dl.batches.task import Task
from mi_dl.devices.cluster import Cluster
from mi_dl.errors import UsageError
from mi_dl.export.copied_model import check_destination
from mi_dl.export.model_folder import data_traces, describe, write_model_folder
from mi_dl.export.network_check import check_exportable
from mi_dl.export.record_model import RecordInput
from mi_dl.features.base import Stage
from mi_dl.inference.bundle import Description
from mi_dl.models.imported import check_logits
from mi_dl.models.network import SIDE_HEAD, WithSideLogits
from mi_dl.models.registry import settings_of
from mi_dl.progress import progress_in_notebook
from mi_dl.records.leads import FRANK_LEADS
from mi_dl.training.checkpoints import uncompiled
from mi_dl.training.fitted_stage import FittedNetwork
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.lead_set_calibration import with_lead_sets
from mi_dl.training.module import StageModule

logger = logging.getLogger(__name__)


def _network(role: str, given: nn.Module) -> nn.Module:
    """A copy on the CPU, so that the caller's stays where and as it is."""
    if not isinstance(given, nn.Module):
        raise UsageError(f"{role} must be an nn.Module or a StageModule, not {given!r}.")
    given = uncompiled(given)
    if isinstance(given, StageModule):
        given = uncompiled(given.network)
    # Neither the Trainer of a LightningModule nor the gradients need copying.
    memo: dict[int, Any] = {id(p.grad): None for p in given.parameters() if p.grad is not None}
    if trainer := getattr(given, "_trainer", None):
        memo[id(trainer)] = None
    return copy.deepcopy(given, memo).cpu().float().eval()


def _fitted(role: str, given: nn.Module, task: Task) -> FittedNetwork:
    network, shape = _network(role, given), task.network_shape
    classes = ", ".join(class_names(task.stage, task.prepared.sites))
    check_logits(f"The {role}", network, shape, f" The classes are: {classes}.")
    return FittedNetwork(network, shape.inputs, task.columns, "cpu")


def _with_findings(detector: nn.Module, stage: FittedNetwork, task: Task) -> tuple[str, ...]:
    """Add to the stage's logits those of the findings, if its side head has learned them."""
    learned = isinstance(detector, StageModule) and detector.hparams["finding_task"]
    side = getattr(stage.network, "arguments", {}).get("n_side")
    if not (learned and task.finding_names and side == task.network_shape.side):
        return ()
    network: Any = stage.network
    first = task.sites.shape[1]
    rows, weights = slice(first, first + len(task.finding_names)), network.state_dict()
    narrow = type(network)(**network.arguments | {"n_side": len(task.finding_names)})
    narrow.load_state_dict(
        {name: one[rows] if name.startswith(SIDE_HEAD) else one for name, one in weights.items()}
    )
    stage.network = WithSideLogits(narrow).eval()
    return tuple(task.finding_names)


def _site_weights(given: nn.Module, sites: int) -> np.ndarray | None:
    weights = getattr(uncompiled(given), "learned_class_weights", None)
    return weights.float().cpu().numpy()[-sites:] if sites and weights is not None else None


def _record_input(
    prepared: PreparedCohort, description: Description, fs: float | None
) -> RecordInput | None:
    if fs is None:
        rates = {note.fs for note in prepared.rows.notes if not note.error}
        if description.input != "beats" or len(rates) > 1:
            reason = "several rates" if description.input == "beats" else description.input
            logger.warning("No record.onnx is written for a model of %s.", reason)
            return None
        fs = rates.pop()
    # Data of X, Y and Z alone stands for a recorder that has no other leads.
    first = prepared.cohort.entries[int(prepared.rows.records[0])].read()
    return RecordInput(float(fs), frank=set(first.leads) <= set(FRANK_LEADS))


def _about_network(networks: Mapping[Stage, FittedNetwork]) -> tuple[dict[str, Any], str]:
    """model.json's `model`, by which one of ours can be loaded again, and the class's name."""
    first, *others = (settings_of(stage.network) for stage in networks.values())
    kind = type(next(iter(networks.values())).network)
    if first and all(other == first for other in others):
        return first, kind.__name__
    return {"name": f"{kind.__module__}.{kind.__name__}"}, kind.__name__


def export_model(
    data: BeatDataModule,
    out: str | Path,
    detector: nn.Module,
    localizer: nn.Module | None = None,
    *,
    fs: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Calibrate trained networks on `data`'s validation set, and write them as a model folder.

    The test set is not touched. The networks must have been trained on `data`'s training set alone.

    Args:
        data: what they were trained on, of either stage.
        detector, localizer: networks or StageModules. For `data` of the stage "joint", `detector`
            is the one network of all classes.
        fs: the rate that record.onnx takes; by default that of the data.
        overwrite: replace a model that `out` holds.
    """
    if not isinstance(data, BeatDataModule):
        raise UsageError(f"data must be a BeatDataModule, not {type(data).__name__}.")
    out = Path(out)
    check_destination(out, overwrite, "overwrite=True")
    with progress_in_notebook(), torch.random.fork_rng(devices=[]):
        _export(data.task, out, detector, localizer, fs)
    return out


def _export(
    task: Task, out: Path, detector: nn.Module, localizer: nn.Module | None, fs: float | None
) -> None:
    if task.stage == "joint" and localizer is not None:
        raise UsageError("A joint network names the sites itself. Leave out the localizer.")
    first = task if task.stage != "localization" else replace(task, stage="detection")
    stages: dict[Stage, Any] = {first.stage: _fitted("detector", detector, first)}
    if localizer is not None:
        stages["localization"] = _fitted(
            "localizer", localizer, replace(task, stage="localization")
        )
    about, kind = _about_network(stages)
    findings = _with_findings(detector, stages[first.stage], first)
    sites = task.prepared.sites if localizer is not None or task.stage == "joint" else ()
    prepared = replace(task.prepared, sites=sites)

    model = FoldModel(task.config, task.fold, stages, findings)
    weights = _site_weights(detector if localizer is None else localizer, len(sites))
    here = Cluster(torch.device("cpu"), "32-true")
    model = with_lead_sets(model.with_calibration(prepared, here, weights), prepared, here)
    description = describe([model], prepared.preprocessing, sites, tuple(prepared.warnings))
    # Results must not pass for those of the preset's own network.
    method = f"{task.config.name}-{kind}"
    description = replace(description, method=method, model=about, seen_by=seen_by(prepared.cohort))
    files = data_traces(prepared, task.fold)
    try:
        write_model_folder(
            [model], description, files, out, _record_input(prepared, description, fs)
        )
    except UsageError:
        raise
    except Exception:  # the networks are the user's, and this names the cause if it lies in one
        for stage, fitted in stages.items():
            check_exportable(f"The {stage} network", fitted.network, fitted.input_shape)
        raise
