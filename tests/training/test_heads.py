"""The loss of each kind and of the auxiliary heads, through any wrapper."""

import copy
import math

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from own_labels import TARGETS, rows_of, write_table
from sklearn.metrics import log_loss, roc_auc_score
from small_runs import settings
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import mi_dl
from mi_dl.errors import UsageError
from mi_dl.training.library_warnings import quiet_libraries

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")
AUXILIARY = {
    "omi": TARGETS["omi"],
    "culprit": {"given": "omi", "auxiliary": 0.5},
    "region": TARGETS["region"] | {"auxiliary": 2},
    "mi": {"auxiliary": 0.25},
}


@pytest.fixture(scope="module")
def table(cohort, tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("heads") / "own.csv", rows_of(cohort))


@pytest.fixture(scope="module")
def data(table):
    options = {"targets": AUXILIARY, "trainer.class_weighting": 1, "split.test_fraction": 0}
    return mi_dl.BeatDataModule.from_config("resnet", settings(table, "resnet", options))


@pytest.fixture
def network(data):
    torch.manual_seed(0)
    sizes = {"n_side": data.n_side, "widths": (4, 4), "members": 2, "dropout": 0}
    return mi_dl.models.ResNet(data.input_shape, 2, **sizes)


class Wrapper(nn.Module):
    def __init__(self, network, change):
        super().__init__()
        self.network, self.change, self.scale = network, change, nn.Parameter(torch.ones(()))

    def forward(self, inputs):
        return self.change(self.network(inputs), self.scale)


def test_the_loss_with_auxiliary_heads_is_torchs_own_of_each(data, network):
    (batch,) = data.train_dataloader()
    rows = [data.records[index] for index in batch.records]
    omi = torch.tensor([int(row["OMI"]) for row in rows])
    artery = torch.tensor([["", "LAD", "LCX", "RCA"].index(row["culprit"]) - 1 for row in rows])
    region = torch.tensor([[float(row[c] or "nan") for c in ("front", "side")] for row in rows])
    known, weights = ~region.isnan(), len(omi) / (2 * omi.bincount())
    assert not known.all()
    expected = 0
    for own, side in zip(
        *(part.unbind(1) for part in network.member_logits(batch.inputs)), strict=True
    ):
        total = functional.cross_entropy(own, omi, weights, reduction="sum")
        total += 0.5 * functional.cross_entropy(
            side[:, :3], artery, ignore_index=-1, reduction="sum"
        )
        labels = side[:, 3:5][known], region[known]
        total += 2 * functional.binary_cross_entropy_with_logits(*labels, reduction="sum") / 2
        total += 0.25 * functional.cross_entropy(side[:, 5:], omi, reduction="sum")
        expected += total / len(omi) / 2
    torch.testing.assert_close(mi_dl.StageModule(network).training_step(batch), expected)


def test_a_wrapper_that_changes_nothing_changes_no_gradient_and_gets_its_own(data, network):
    (batch,) = data.train_dataloader()
    wrapper = Wrapper(copy.deepcopy(network), lambda logits, scale: logits * scale)
    for one in (network, wrapper):
        mi_dl.StageModule(one).training_step(batch).backward()
    for plain, wrapped in zip(network.parameters(), wrapper.network.parameters(), strict=True):
        torch.testing.assert_close(wrapped.grad, plain.grad)
    assert wrapper.network.side_head[0].weight.grad.abs().sum() > 0
    assert wrapper.scale.grad != 0


@pytest.mark.parametrize(
    "change", [lambda x, _: x * 3, lambda x, _: x.mul_(3)], ids=["new", "in place"]
)
def test_what_a_wrapper_returns_is_what_counts(data, network, change):
    (batch,) = data.train_dataloader()
    wrapper = Wrapper(network, change)
    loss = mi_dl.StageModule(wrapper).training_step((batch.inputs, batch.labels))
    torch.testing.assert_close(loss, functional.cross_entropy(wrapper(batch.inputs), batch.labels))
    mi_dl.StageModule(wrapper).training_step(batch).backward()
    assert network.side_head[0].weight.grad.abs().sum() > 0


def test_a_weighted_head_that_is_not_reached_is_named(data, network, caplog):
    (batch,) = data.train_dataloader()
    module = mi_dl.StageModule(mi_dl.models.ResNet(data.input_shape, 2, widths=(4, 4)))
    for _ in range(2):
        module.training_step(batch)
    assert caplog.text.count("are not learned: culprit, region, mi") == 1
    narrow = mi_dl.models.ResNet(data.input_shape, 2, widths=(4, 4), n_side=3)
    with pytest.raises(UsageError, match=r"n_side=data\.n_side"):
        mi_dl.StageModule(narrow).training_step(batch)


def fitted(module, unknown=0):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(64, 4, generator=generator)
    marks = (inputs[:, :3] + torch.randn(64, 3, generator=generator) > 0).float()
    marks[:unknown, 0] = math.nan
    loader = DataLoader(TensorDataset(inputs, marks), 16)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    with quiet_libraries():
        trainer = pl.Trainer(max_epochs=2, accelerator="cpu", enable_checkpointing=False, **quiet)
        trainer.fit(module, loader, loader)
        (scores,) = trainer.test(module, loader, verbose=False)
        return scores, marks.numpy(), torch.cat(trainer.predict(module, loader)).numpy()


@pytest.mark.parametrize("unknown", [0, 20])
def test_multilabel_in_ones_own_loader_is_scored_as_by_scikit_learn(unknown):
    module = mi_dl.StageModule(nn.Linear(4, 3), 0.05, kind="multilabel")
    scores, marks, found = fitted(module, unknown)
    known = [(t[~np.isnan(t)], p[~np.isnan(t)]) for t, p in zip(marks.T, found.T, strict=True)]
    assert scores["auroc"] == pytest.approx(
        np.mean([roc_auc_score(*one) for one in known]), abs=1e-6
    )
    expected = sum(log_loss(*one, normalize=False) for one in known) / marks.size
    assert module.history[-1]["validation_loss"] == pytest.approx(expected, rel=1e-5)


def test_multi_hot_targets_need_their_kind_or_a_loss_of_ones_own(caplog):
    with pytest.raises(UsageError, match="kind='multilabel'"):
        fitted(mi_dl.StageModule(nn.Linear(4, 3)))
    module = mi_dl.StageModule(nn.Linear(4, 3), 0.05, loss=nn.BCEWithLogitsLoss())
    scores, _, _ = fitted(module)
    first, last = module.history
    assert last["train_loss"] < first["train_loss"]
    assert last["validation_auroc"] is last["train_accuracy"] is None
    assert math.isnan(scores["auroc"])
    assert caplog.text.count("get no metrics") == 1
