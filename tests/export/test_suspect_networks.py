"""Networks that export without an error, but are not what their author meant."""

import re

import numpy as np
import pytest
import torch
from own_code import BatchStatistics, Softmaxed
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from small_runs import settings
from torch import nn

import mi_dl
from mi_dl.errors import UsageError


@pytest.fixture(scope="module")
def data(cohort):
    options = settings(cohort, "morphology", {"split.validation_fraction": 0.3})
    return mi_dl.BeatDataModule.from_config("morphology", options)


def fitted_linear(data, sign=1):
    samples = data.dataset("train")
    regression = LogisticRegression().fit(samples[:][0], samples.labels)
    layer = nn.Linear(*data.input_shape, 2).requires_grad_(False)
    for ours, theirs in ((layer.weight, regression.coef_), (layer.bias, regression.intercept_)):
        ours.copy_(sign * torch.from_numpy(np.concatenate([0 * theirs, theirs])))
    return layer


def test_a_sound_network_gets_its_auroc_and_no_warning(data, tmp_path, caplog, capsys):
    mi_dl.export_model(data, tmp_path / "model", fitted_linear(data))
    (shown,) = re.findall(r"AUROC of mi is (\d\.\d+)", capsys.readouterr().err + caplog.text)
    model, records = mi_dl.Predictor.load(tmp_path / "model"), {}
    for batch in data.val_dataloader():
        records |= zip(batch.records.tolist(), batch.labels.tolist(), strict=True)
    entries = data.stage_data.prepared.entries
    scores = [model.predict(entries[index].read()).mi_probability for index in records]
    assert float(shown) == pytest.approx(roc_auc_score(list(records.values()), scores), abs=1e-3)
    assert "chance" not in caplog.text
    assert "softmax" not in caplog.text


def test_swapped_columns_and_a_softmax_are_named(data, tmp_path, caplog):
    mi_dl.export_model(
        data, tmp_path / "model", nn.Sequential(fitted_linear(data, -1), nn.Softmax(1))
    )
    assert "below chance. Check that the network is trained" in caplog.text
    assert "('no MI', 'MI')" in caplog.text
    assert "seems to end in a softmax" in caplog.text


def test_outputs_that_depend_on_the_batch_are_refused(data, tmp_path):
    by_batch = nn.BatchNorm1d(1, track_running_stats=False)
    network = nn.Sequential(fitted_linear(data), nn.Unflatten(1, (1, 2)), by_batch, nn.Flatten())
    with pytest.raises(UsageError, match="another result in another batch"):
        mi_dl.export_model(data, tmp_path / "model", network)
    assert not (tmp_path / "model").exists()


def test_train_makes_the_same_checks(cohort, tmp_path, caplog):
    options = {"data.root": cohort, "targets": "mi", "trainer.max_epochs": 1}
    with pytest.raises(UsageError, match="BatchStatistics gives a sample another result"):
        mi_dl.train("resnet-vcg", tmp_path / "run", options | {"model.name": BatchStatistics})
    mi_dl.train("resnet-vcg", tmp_path / "run", options | {"model.name": Softmaxed})
    assert "detection network seems to end in a softmax" in caplog.text
