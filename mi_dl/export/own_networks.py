"""`export_model`: networks that were trained anywhere, as a calibrated model folder."""

import copy
import logging
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.seen_patients import seen_by
from mi_dl.batches.stage_data import StageData, stage_data
from mi_dl.devices.cluster import ALONE
from mi_dl.errors import UsageError
from mi_dl.export.copied_model import check_destination
from mi_dl.export.model_folder import data_traces, describe, write_model_folder
from mi_dl.export.network_check import batch_dependence, check_exportable, check_transforms
from mi_dl.export.record_model import RecordInput
from mi_dl.inference.description import Description
from mi_dl.lightning_internals import attached_trainer
from mi_dl.models.imported import check_logits
from mi_dl.models.network import WithSideLogits
from mi_dl.models.registry import settings_of
from mi_dl.progress import progress_in_notebook
from mi_dl.records.leads import FRANK_LEADS
from mi_dl.targets.stages import JOINT, Stage, chosen_stage, stage_name, stages_of
from mi_dl.training.checkpoints import uncompiled
from mi_dl.training.fitted_stage import FittedNetwork
from mi_dl.training.fold_model import FoldModel
from mi_dl.training.lead_set_calibration import with_lead_sets
from mi_dl.training.module import StageModule
from mi_dl.training.stored_networks import with_side_rows
from mi_dl.training.validation_checks import report_validation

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
    if trainer := attached_trainer(given):
        memo[id(trainer)] = None
    return copy.deepcopy(given, memo).cpu().float().eval()


def _with_findings(given: nn.Module, network: Any, data: StageData) -> tuple[Stage, nn.Module]:
    """The stage as it is exported: with the findings, if its auxiliary head has learned them."""
    stage, exported = data.stage, data.stage.as_exported()
    learned = isinstance(given, StageModule) and given.hparams["finding_task"]
    side = getattr(network, "arguments", {}).get("n_side")
    if not (learned and exported.heads.width and side == stage.heads.width):
        return stage.with_heads(()), network
    narrow = type(network)(**network.arguments | {"n_side": exported.heads.width})
    rows = stage.heads.rows_of(exported.heads.logit_names)
    narrow.load_state_dict(with_side_rows(network.state_dict(), rows))
    return exported, narrow


def _fitted(given: nn.Module, data: StageData) -> FittedNetwork:
    role, shape = f"The {data.stage.name} network", data.network_shape
    network = _network(role, given)
    check_logits(role, network, shape, f" The classes are: {', '.join(data.stage.target.classes)}.")
    if fault := batch_dependence(role, network, shape):
        check_exportable(role, network, shape)  # a branch on values is the plainer cause
        raise UsageError(fault)
    return FittedNetwork(data.config, *_with_findings(given, network, data), data.columns)


def _class_weights(networks: Mapping[Stage, nn.Module]) -> dict[str, np.ndarray]:
    """By stage, those that its StageModule has trained with."""
    weights = {
        stage.name: getattr(uncompiled(given), "learned_class_weights", None)
        for stage, given in networks.items()
    }
    return {name: own.float().cpu().numpy() for name, own in weights.items() if own is not None}


def _by_stage(data: StageData, first: Any, second: nn.Module | None) -> dict[Stage, nn.Module]:
    """In the order of the targets."""
    stages = {one.name: one for one in stages_of(data.prepared.targets, data.stage.name == JOINT)}
    if isinstance(first, Mapping) and second is None:
        given = {chosen_stage(name, list(stages), "This data"): one for name, one in first.items()}
    elif second is not None and (len(stages) < 2 or isinstance(first, Mapping)):
        raise UsageError(f"This data has the stages {', '.join(stages)}. Leave out the localizer.")
    else:
        given = dict(zip(stages, [first] if second is None else [first, second], strict=False))
    for name in given:
        if (parent := stages[name].target.given) and stage_name(parent.name) not in given:
            raise UsageError(f"{name} is given {parent.name}. Pass a network for that too.")
    if not given:
        raise UsageError(f"Pass a network for at least one of: {', '.join(stages)}.")
    return {stage: given[name] for name, stage in stages.items() if name in given}


def _record_input(
    prepared: PreparedCohort, description: Description, fs: float | None
) -> RecordInput | None:
    if fs is None:
        rates = {note.fs for note in prepared.rows.notes if not note.error}
        if description.input == "features" or len(rates) > 1:
            reason = "features" if description.input == "features" else "several rates"
            logger.warning("No record.onnx is written for a model of %s.", reason)
            return None
        fs = rates.pop()
    # Data of X, Y and Z alone stands for a recorder that has no other leads.
    first = prepared.cohort.entries[int(prepared.rows.records[0])].read()
    return RecordInput(float(fs), frank=set(first.leads) <= set(FRANK_LEADS))


def _about_network(stages: Sequence[FittedNetwork]) -> tuple[dict[str, Any], str]:
    """model.json's `model`, by which one of ours can be loaded again, and the class's name."""
    networks = [
        s.network.network if isinstance(s.network, WithSideLogits) else s.network for s in stages
    ]
    (first, *others), kind = map(settings_of, networks), type(networks[0])
    if first and all(other == first for other in others):
        return first, kind.__name__
    return {"name": f"{kind.__module__}.{kind.__name__}"}, kind.__name__


def export_model(
    data: BeatDataModule,
    out: str | Path,
    detector: nn.Module | Mapping[str, nn.Module],
    localizer: nn.Module | None = None,
    *,
    fs: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Calibrate networks that you have trained, and write them as a model folder.

    `Predictor.load`, `mi-dl predict` and `mi-dl evaluate` take the [folder](deployment.md), which
    needs none of your network's code. The probabilities and thresholds are fitted on the validation
    set of `data`, and the test set is not used. Train the networks on the training set of `data`
    alone: this function cannot check that you did.

    Args:
        data: The `BeatDataModule` that the networks were trained on, of any stage.
        out: The folder to write.
        detector: The network that detects myocardial infarction, as an `nn.Module` or a
            `StageModule`. Prefer the `StageModule`, which knows the class weights that calibration
            must undo. If `data` has the stage "joint", pass the one network of all classes. For
            your own targets, pass a mapping from each target's name to its network.
        localizer: The network that predicts the site of an infarct, if you have one.
        fs: The sampling rate in Hz that `record.onnx` takes, which is the graph for raw
            recordings. By default it is the rate of the data. If the data has several rates and
            you give none, or if the inputs are handcrafted features, that graph is not written.
        overwrite: Whether to replace a model that `out` already holds.

    Returns:
        The path of the model folder.

    Raises:
        MiDlError: `data` has no labels, `out` is taken, or a network does not fit the data or
            cannot be converted to ONNX.

    Examples:
        >>> import mi_dl
        >>> import pytorch_lightning as pl
        >>> data = mi_dl.BeatDataModule.from_config("morphology", {"data.root": "demo/data"})
        >>> module = mi_dl.StageModule(mi_dl.models.MLP(data.input_shape, len(data.classes)))
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> pl.Trainer(max_epochs=1, **quiet).fit(module, data)
        >>> folder = mi_dl.export_model(data, "my-model", module)
        >>> record = mi_dl.read_record("demo/new-patients/inferior.hea")
        >>> 0 <= mi_dl.Predictor.load(folder).predict(record).mi_probability <= 1
        True
    """
    if not isinstance(data, BeatDataModule):
        raise UsageError(f"data must be a BeatDataModule, not {type(data).__name__}.")
    if not data.classes:
        raise UsageError("This data has no labels to calibrate on. Pass the labelled DataModule.")
    out = Path(out)
    check_destination(out, overwrite, "overwrite=True")
    with progress_in_notebook(), torch.random.fork_rng(devices=[]):
        _export(data.stage_data, out, _by_stage(data.stage_data, detector, localizer), fs)
    return out


def _export(
    data: StageData, out: Path, networks: Mapping[Stage, nn.Module], fs: float | None
) -> None:
    config, prepared, fold = data.config, data.prepared, data.fold
    check_transforms(config)
    stages = [_fitted(one, stage_data(config, prepared, fold, s)) for s, one in networks.items()]
    model = FoldModel(config, fold, stages).with_calibration(
        prepared, ALONE, _class_weights(networks)
    )
    # No results file holds this metric, so it is shown also to a script without logging.
    is_logged = logger.isEnabledFor(logging.INFO)
    report_validation(
        model, prepared, logger.info if is_logged else partial(print, file=sys.stderr)
    )
    model = with_lead_sets(model, prepared, ALONE)
    about, kind = _about_network(stages)
    description = describe(
        [model], prepared.preprocessing, prepared.warnings, seen_by(prepared.cohort)
    )
    # Results must not pass for those of the preset's own network.
    description = replace(description, method=f"{config.name}-{kind}", model=about)
    files = data_traces(prepared, fold)
    try:
        write_model_folder(
            [model], description, files, out, _record_input(prepared, description, fs)
        )
    except UsageError:
        raise
    except Exception:  # the networks are the user's, and this names the cause if it lies in one
        for fitted in stages:
            check_exportable(f"The {fitted.stage.name} network", fitted.network, fitted.shape)
        raise
