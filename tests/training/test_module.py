"""StageModule and BeatDataModule in a user's own Trainer."""

import csv
import json
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from own_code import Tiny
from processes import finish, start
from sklearn import metrics as reference
from small_runs import settings

import mi_dl
from mi_dl.errors import StorageError, UsageError
from mi_dl.training.library_warnings import quiet_libraries

TWO_DEVICES = """
import gc; gc.disable()  # which shortens the imports
import json, sys, mi_dl, pytorch_lightning as pl, torch
data = mi_dl.BeatDataModule.from_config("mmdcnn", json.loads(sys.argv[1]))
module = mi_dl.StageModule(mi_dl.models.MMDCNN(data.input_shape, 2, dense=[8]), 1e-4)
stop = pl.callbacks.EarlyStopping("validation_loss")
trainer = pl.Trainer(max_epochs=1, accelerator="cpu", devices=2, callbacks=[stop])
trainer.fit(module, data)
trainer.save_checkpoint("two.ckpt")
figures = trainer.test(module, data)[0] | trainer.validate(module, data)[0]
figures["predicted"] = sum(map(len, trainer.predict(module, data)))
with open(f"{trainer.global_rank}.json", "w") as stream:
    json.dump(figures, stream)
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with quiet_libraries():
        yield


def data_of(cohort, preset="mmdcnn", extra=None, **options):
    return mi_dl.BeatDataModule.from_config(preset, settings(cohort, preset, extra), **options)


def trainer_with(**options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return pl.Trainer(**quiet | {"max_epochs": 2, "accelerator": "cpu"} | options)


@pytest.mark.parametrize("stage", ["detection", "localization"])
def test_the_test_figures_are_scikit_learns_by_record(cohort, stage):
    torch.manual_seed(1)
    data = data_of(cohort, extra={"split.test_fraction": 0.45}, stage=stage)
    module = mi_dl.StageModule(Tiny(data.input_shape, len(data.classes)), learning_rate=1e-5)
    module(torch.zeros(2, *data.input_shape))
    trainer = trainer_with(max_epochs=1)
    trainer.fit(module, data)
    (scores,) = trainer.test(module, data, verbose=False)

    beats = torch.cat(trainer.predict(module, data)).numpy()
    batches = list(data.test_dataloader())
    records, labels = (
        torch.cat([getattr(b, n) for b in batches]).numpy() for n in ("records", "labels")
    )
    means = np.array([beats[records == record].mean(axis=0) for record in np.unique(records)])
    truth, called = labels[np.unique(records, return_index=True)[1]], means.argmax(axis=1)
    assert 0 < scores["accuracy"] < 1  # or the rest would prove little
    assert scores["kappa"] == pytest.approx(reference.cohen_kappa_score(truth, called), abs=1e-6)
    assert scores["accuracy"] == pytest.approx(reference.accuracy_score(truth, called))
    if stage == "detection":
        assert scores["sensitivity"] == pytest.approx(reference.recall_score(truth, called))
        assert scores["specificity"] == pytest.approx(reference.recall_score(1 - truth, 1 - called))
        assert scores["auroc"] == pytest.approx(reference.roc_auc_score(truth, means[:, 1]))


def test_lightnings_callbacks_and_loggers_see_the_figures(cohort, tmp_path):
    data = data_of(cohort, "morphology")
    module = mi_dl.StageModule(mi_dl.models.MLP(data.input_shape, 2), np.float64(0.01))
    best = pl.callbacks.ModelCheckpoint(monitor="validation_auroc", mode="max")
    stop = pl.callbacks.EarlyStopping("validation_loss", min_delta=10, patience=2)
    logger = pl.loggers.CSVLogger(tmp_path)
    trainer_with(max_epochs=9, callbacks=[best, stop], logger=logger).fit(module, data)

    assert len(module.history) == 3
    with (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").open() as stream:
        logged = [float(r["train_loss"]) for r in csv.DictReader(stream) if r["train_loss"]]
    assert logged == pytest.approx([epoch["train_loss"] for epoch in module.history])
    loaded = mi_dl.StageModule.load_from_checkpoint(best.best_model_path)
    assert loaded.hparams.learning_rate == 0.01
    training = data.stage_data.inputs(data.stage_data.rows.training)
    np.testing.assert_allclose(loaded.network.mean, training.mean(axis=0), atol=1e-5)
    (figures,) = trainer_with().validate(loaded, data, verbose=False)
    assert figures["validation_auroc"] == pytest.approx(best.best_model_score.item())


def test_the_loaders_still_shuffle_after_a_trainer_has_had_them(cohort):
    data = data_of(cohort)
    trainer_with(fast_dev_run=True).fit(mi_dl.StageModule(small_network(data)), data)
    loader = data.train_dataloader()
    assert not torch.equal(next(iter(loader)).records, next(iter(loader)).records)


def small_network(data):
    return mi_dl.models.MMDCNN(data.input_shape, len(data.classes), dense=[8])


def test_a_checkpoint_of_ones_own_network_asks_for_it(cohort):
    data = data_of(cohort)
    module = mi_dl.StageModule(Tiny(data.input_shape, 2), schedule="one-cycle")
    inputs = torch.randn(2, *data.input_shape)
    module(inputs)
    trainer = trainer_with(max_epochs=1, gradient_clip_val=1, precision="bf16-mixed")
    trainer.fit(module, data)
    trainer.save_checkpoint("own.ckpt")
    with pytest.raises(UsageError, match=r"network=Tiny\("):
        mi_dl.StageModule.load_from_checkpoint("own.ckpt")
    with pytest.raises(StorageError, match="does not fit this MMDCNN"):
        mi_dl.StageModule.load_from_checkpoint("own.ckpt", network=small_network(data))
    loaded = mi_dl.StageModule.load_from_checkpoint("own.ckpt", network=Tiny(data.input_shape, 2))
    assert torch.equal(loaded.eval()(inputs), module.eval()(inputs))


def test_logits_of_the_wrong_shape_are_named(cohort):
    data = data_of(cohort, stage="localization")
    module = mi_dl.StageModule(mi_dl.models.MMDCNN(data.input_shape, 1, dense=[8]))
    with pytest.raises(UsageError, match=r"logits of shape \(\d+, 6\)"):
        trainer_with().fit(module, data)


@pytest.mark.slow
def test_two_devices_give_the_figures_of_one(cohort, tmp_path):
    # Three test batches and one for validation, so that a device needs a filler for each.
    options = settings(cohort, extra={"trainer.batch_size": 36})
    (tmp_path / "script.py").write_text(TWO_DEVICES)
    finish(start([sys.executable, "script.py", json.dumps(options)]))
    data = mi_dl.BeatDataModule.from_config("mmdcnn", options)
    assert (len(data.test_dataloader()), len(data.val_dataloader())) == (3, 1)

    module, trainer = mi_dl.StageModule.load_from_checkpoint("two.ckpt"), trainer_with()
    alone = trainer.test(module, data, verbose=False)[0]
    alone |= trainer.validate(module, data, verbose=False)[0]
    ranks = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1)]
    assert sum(rank.pop("predicted") for rank in ranks) == len(data.stage_data.rows.test)
    for figures in ranks:
        assert figures == pytest.approx(alone, abs=1e-6, nan_ok=True)
