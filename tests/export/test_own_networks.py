"""`export_model`: networks that were trained anywhere."""

import json

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from own_code import Branching
from small_runs import metrics, settings, train
from torch import nn

import mi_dl
from mi_dl.cli.main import main
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import UsageError
from mi_dl.training.library_warnings import quiet_libraries


def data_of(cohort, preset, extra=None, **options):
    return mi_dl.BeatDataModule.from_config(preset, settings(cohort, preset, extra), **options)


def linear(data):
    return nn.Sequential(nn.Flatten(), nn.Linear(np.prod(data.input_shape), len(data.classes)))


@pytest.mark.parametrize(
    "preset", ["morphology", pytest.param("resnet-vcg-robust", marks=pytest.mark.slow)]
)
def test_the_modules_of_a_run_give_the_runs_own_model(cohort, tmp_path, preset):
    """With its class weights taken out, its selected features and its findings."""
    extra = {"trainer.class_weighting": 1, "data.sites": "ten"}
    if preset == "morphology":
        extra |= {"selection.ranking": "auto", "selection.localization_keep": 9}
    run = train(cohort, tmp_path / "run", preset, extra)
    modules = [
        mi_dl.StageModule.load_from_checkpoint(run / "fold-1" / stage / "last.ckpt")
        for stage in ("detection", "localization")
    ]
    out = mi_dl.export_model(data_of(cohort, preset, extra), tmp_path / "model", *modules)

    assert modules[0].training
    extra_files = {path.name for path in out.iterdir()} - {p.name for p in run.glob("model/*")}
    assert extra_files == (set() if preset == "morphology" else {"record.onnx", "record.json"})
    assert (out / "seen.npy").read_bytes() == (run / "model" / "seen.npy").read_bytes()
    record = mi_dl.read_record(next(cohort.glob("*/*.hea")))
    ours, theirs = (mi_dl.Predictor.load(model).predict(record) for model in (out, run))
    for name in ("mi_probability", "threshold", "site_probabilities", "walls"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-5)
    assert ours.model == f"{preset}-{type(modules[0].network).__name__}"
    assert ours.warnings == theirs.warnings
    torch.testing.assert_close(
        *(
            mi_dl.load_network(m, "localization").state_dict()[
                "head.weight" if preset == "morphology" else "head.0.weight"
            ]
            for m in (out, run)
        )
    )


def test_a_model_of_arrays_knows_their_files_and_is_compared_with_a_run(
    cohort, small_run, tmp_path, capsys
):
    entries = load_cohort(DataSettings(str(cohort))).entries
    records = [entry.read() for entry in entries]
    signals = np.float64([record.signal[::-1] for record in records])
    about = records[0].fs, records[0].leads[::-1], "strip"
    options = {"split.test_fraction": 0.3, "preprocess.strip_seconds": 3, "preprocess.strip_fs": 50}
    labels, patients = [e.diagnosis.site or 0 for e in entries], [e.patient for e in entries]
    data = mi_dl.BeatDataModule.from_arrays(
        signals, labels, patients, *about, options, stage="joint"
    )
    assert data.input_shape == (12, 150)
    module = mi_dl.StageModule(linear(data))
    with quiet_libraries():
        pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, accelerator="cpu").fit(
            module, data
        )
    out = mi_dl.export_model(data, tmp_path / "model", module)

    assert (
        main(["evaluate", str(out), f"--data.root={cohort}", f"--out={tmp_path / 'scores'}"]) == 0
    )
    scores = metrics(tmp_path / "scores")
    assert scores["test_set"] == metrics(small_run)["test_set"]
    assert scores["localization"]["record"]["count"] > 0
    assert (
        main(["compare", str(small_run), str(tmp_path / "scores"), f"--out={tmp_path / 'both'}"])
        == 0
    )
    assert "strip-Sequential" in capsys.readouterr().out
    assert json.loads((out / "model.json").read_text())["seen_by"] == "samples"
    with pytest.raises(UsageError, match="overwrite=True"):
        mi_dl.export_model(data, out, module)
    assert (out / "record.onnx").exists()


def test_a_network_that_does_not_fit_is_named_and_nothing_is_written(cohort, tmp_path):
    data, out = data_of(cohort, "resnet-vcg"), tmp_path / "model"
    with pytest.raises(
        UsageError, match=r"localization network returned a result of \(3, 2\).*AMI, ALMI"
    ):
        mi_dl.export_model(data, out, linear(data), linear(data))
    with pytest.raises(UsageError, match="detection network cannot be exported to ONNX"):
        mi_dl.export_model(data, out, Branching(data.input_shape, 2))
    with pytest.raises(UsageError, match="must be an nn"):
        mi_dl.export_model(data, out, "last.ckpt")
    assert not list(tmp_path.iterdir())
