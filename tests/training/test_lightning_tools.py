"""Lightning's and torch's own tools, on our module and our data."""

import copy
import logging
import math
from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from own_code import FocalLoss, NoteRates
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.tuner import Tuner
from sklearn import metrics as reference
from small_runs import settings
from torch import nn
from torch.optim import SGD, lr_scheduler
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import mi_dl
from mi_dl import StageModule
from mi_dl.errors import UsageError
from mi_dl.training.library_warnings import quiet_libraries

pytestmark = [
    pytest.mark.filterwarnings("ignore:You defined a `validation_step` but have no"),
    pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`"),
]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("mi_dl"), "propagate", True)
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # which seed_everything leaves behind
        monkeypatch.setenv(name, "0")
    torch.manual_seed(0)
    with quiet_libraries():
        yield


def data_of(cohort, preset="morphology", extra=None, **options):
    return mi_dl.BeatDataModule.from_config(preset, settings(cohort, preset, extra), **options)


def trainer_with(*callbacks, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    quiet |= {"enable_checkpointing": False, "num_sanity_val_steps": 0, "accelerator": "cpu"}
    return pl.Trainer(**quiet | {"max_epochs": 2, "callbacks": list(callbacks)} | options)


def pairs(count=40, batch_size=8):
    inputs = 100 + torch.randn(count, 4, generator=torch.Generator().manual_seed(0))
    return DataLoader(TensorDataset(inputs, (inputs[:, 0] > 100).long()), batch_size)


def two_layers():
    return nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 2))


class NoteBatches(pl.Callback):
    def __init__(self):
        self.batches = []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.batches.append(batch.inputs)


def test_lr_find_tries_the_rates_that_it_reports_and_its_suggestion_is_used():
    module, used = StageModule(two_layers(), schedule="one-cycle"), []
    module.on_before_optimizer_step = lambda own: used.append(own.param_groups[0]["lr"])
    trainer = trainer_with(max_epochs=20)
    found = Tuner(trainer).lr_find(module, pairs(), num_training=40, early_stop_threshold=None)
    assert used == pytest.approx(found.results["lr"])
    assert max(used) > 0.5

    used.clear()
    trainer.fit(module, pairs())
    assert max(used) == pytest.approx(found.suggestion(), rel=0.01)
    assert [epoch["epoch"] for epoch in module.history] == list(range(1, 21))


def test_lr_find_also_sets_the_rate_of_an_own_optimizer():
    module, trainer = (
        StageModule(two_layers(), optimizer=partial(SGD, lr=7.0)),
        trainer_with(rates := NoteRates(), max_epochs=9),
    )
    found = Tuner(trainer).lr_find(module, pairs(), num_training=30, early_stop_threshold=None)
    trainer.fit(module, pairs())
    assert rates.rates[0] == [found.suggestion()]


def two_groups(network):
    return SGD(
        [{"params": network[0].parameters(), "lr": 0.01}, {"params": network[1].parameters()}], 0.1
    )


class OwnOptimizer(StageModule):
    def configure_optimizers(self):
        return two_groups(self.network)


@pytest.mark.parametrize("by_subclass", [False, True])
def test_one_cycle_schedules_every_group_from_its_own_rate(by_subclass):
    network, rates = two_layers(), NoteRates()
    module = OwnOptimizer(network, schedule="one-cycle")
    if not by_subclass:
        module = StageModule(network, schedule="one-cycle", optimizer=lambda _: two_groups(network))
    trainer = trainer_with(rates, max_epochs=4)
    trainer.fit(module, pairs())
    progress = (np.arange(20) + 0.5) / 20
    falling = 0.5 + 0.5 * np.cos(np.pi * (progress - 0.15) / 0.85)
    expected = np.outer(np.where(progress < 0.15, progress / 0.15, falling), [0.01, 0.1])
    np.testing.assert_allclose(rates.rates, expected)
    assert isinstance(trainer.lr_scheduler_configs[0].scheduler, lr_scheduler.LRScheduler)


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, inputs):
        return self.inner(inputs)


@pytest.mark.parametrize("wrap", [Wrapper, partial(torch.compile, backend="eager")])
@pytest.mark.parametrize("preset", ["morphology", "resnet-vcg"])
def test_a_wrapped_network_trains_as_the_bare_one(cohort, preset, wrap):
    data = data_of(cohort, preset)
    if preset == "morphology":
        bare = mi_dl.models.MLP(data.input_shape, 2)
    else:
        side = data.n_side
        bare = mi_dl.models.ResNet(data.input_shape, 2, widths=[4], members=3, n_side=side)
    inner = copy.deepcopy(bare)
    for network in (bare, wrap(inner)):
        torch.manual_seed(1)
        trainer = trainer_with(max_epochs=1, limit_train_batches=2, limit_val_batches=0)
        trainer.fit(StageModule(network, 0.1, site_task=1), data)
    torch.testing.assert_close(inner.state_dict(), bare.state_dict())
    assert preset != "morphology" or inner.has_scaler
    if wrap is not Wrapper:
        trainer.save_checkpoint("compiled.ckpt")
        loaded = StageModule.load_from_checkpoint("compiled.ckpt").network
        torch.testing.assert_close(loaded.state_dict(), bare.state_dict())


def test_each_member_has_a_loss_of_its_own():
    network, inputs = (
        mi_dl.models.ResNet((3, 82), 2, widths=[4], members=3, dropout=0),
        torch.randn(6, 3, 82),
    )
    labels, members = torch.arange(6) % 2, network.member_logits(inputs)[0]
    expected = np.mean(
        [nn.functional.cross_entropy(members[:, m], labels).item() for m in range(3)]
    )
    for loss in (None, nn.CrossEntropyLoss()):
        module = StageModule(copy.deepcopy(Wrapper(network)), loss=loss)
        trainer_with(max_epochs=1).fit(module, DataLoader(TensorDataset(inputs, labels), 6))
        assert module.history[0]["train_loss"] == pytest.approx(expected)


@pytest.mark.parametrize(("named", "orders"), [({}, 2), ({"trainer.seed": 0}, 1)])
def test_the_order_follows_seed_everything_unless_the_settings_name_a_seed(cohort, named, orders):
    data, firsts = data_of(cohort, extra=named), []
    for seed in (1, 2, 1):
        pl.seed_everything(seed)
        module = StageModule(nn.Linear(36, 2), 1e-6)
        trainer_with(seen := NoteBatches(), limit_train_batches=1).fit(module, data)
        assert not torch.equal(*seen.batches)
        firsts.append(seen.batches[0])
    assert torch.equal(firsts[0], firsts[2])
    assert len(torch.stack(firsts).unique(dim=0)) == orders


@pytest.mark.filterwarnings("ignore:You requested to overfit")
def test_overfit_batches_gives_one_batch_again_and_again(cohort):
    data = data_of(cohort, "resnet-vcg", {"trainer.batch_size": 4})
    module = StageModule(nn.Sequential(nn.Flatten(), nn.Linear(3 * 82, 2)))
    trainer_with(seen := NoteBatches(), overfit_batches=1, max_epochs=3).fit(module, data)
    assert len(seen.batches) == 3
    assert len(torch.stack(seen.batches).unique(dim=0)) == 1


def test_scale_batch_size_grows_the_batches(cohort):
    data, module = data_of(cohort), StageModule(nn.Linear(36, 2), 1e-6)
    trainer = trainer_with(seen := NoteBatches(), max_epochs=1)
    found = Tuner(trainer).scale_batch_size(module, datamodule=data, max_trials=3)
    trainer.fit(module, data)
    assert len(seen.batches[0]) == data.batch_size == found > 2


@pytest.mark.parametrize("probabilities", [False, True])
def test_any_loader_of_pairs_is_trained_on_scaled_and_scored(probabilities, caplog):
    inputs, labels = pairs().dataset.tensors
    targets = nn.functional.one_hot(labels).float() if probabilities else labels
    loader = DataLoader(TensorDataset(inputs, targets), 8, shuffle=True)
    module, trainer = StageModule(mi_dl.models.MLP((4,), 2, hidden=[3]), 0.003), trainer_with()
    trainer.fit(module, loader, DataLoader(loader.dataset, 8))
    torch.testing.assert_close(module.network.mean, inputs.mean(dim=0))

    (scores,) = trainer.test(module, DataLoader(loader.dataset, 7), verbose=False)
    predicted = torch.cat(trainer.predict(module, DataLoader(inputs, 7)))
    assert scores["auroc"] == pytest.approx(reference.roc_auc_score(labels, predicted[:, 1]))
    assert module.history[-1]["validation_loss"] == pytest.approx(
        reference.log_loss(labels, predicted[:, 1].numpy()), rel=1e-4
    )
    assert (scores["samples"], "patients" in scores) == (40, False)
    assert "does not say whose its samples are" in caplog.text


def test_a_weighted_sampler_over_our_dataset(cohort):
    data = data_of(cohort)
    samples = data.dataset("train")
    only_infarcts = WeightedRandomSampler(samples.labels.float(), 64)
    module, trainer = StageModule(mi_dl.models.MLP(data.input_shape, 2), 0.05), trainer_with()
    trainer.fit(module, DataLoader(samples, 16, sampler=only_infarcts), data.val_dataloader())
    (scores,) = trainer.test(module, data, verbose=False)
    assert (scores["sensitivity"], scores["specificity"]) == (1, 0)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ({"x": torch.ones(2, 4)}, "must be .inputs, targets."),
        ((torch.ones(2, 4), torch.ones(2)), "class indices, as whole numbers"),
        ((torch.ones(2, 4), torch.ones(2, 3)), r"logits of shape \(2, 3\)"),
    ],
)
def test_a_batch_of_another_form_is_named(batch, message):
    with pytest.raises(UsageError, match=message):
        trainer_with().fit(
            StageModule(two_layers()), DataLoader([batch], None, collate_fn=lambda b: b)
        )


@pytest.mark.parametrize("stage", ["detection", "localization"])
def test_the_test_figures_come_with_their_patients_and_the_commands_caution(cohort, stage, caplog):
    data = data_of(cohort, stage=stage)
    module = StageModule(nn.Linear(36, len(data.classes)))
    (scores,) = trainer_with().test(module, data, verbose=False)
    tested = [
        entry
        for entry in data.stage_data.prepared.entries_of(1, 2)
        if entry.diagnosis.mi or stage == "detection"
    ]
    assert scores["patients"] == len({entry.patient for entry in tested}) > 0
    caution = (
        "too small to mean much (patients with MI: 5, without: 4"
        if stage == "detection"
        else "too few test patients"
    )
    assert caution in caplog.text


class OwnStep(StageModule):
    def training_step(self, batch, batch_idx):
        return 0 * self(batch[0]).sum() + 3 + batch_idx


def test_an_own_training_step_has_a_history():
    module = OwnStep(two_layers())
    trainer_with(accumulate_grad_batches=2).fit(module, pairs(), pairs())
    assert [epoch["train_loss"] for epoch in module.history] == pytest.approx([5, 5])
    assert module.history[1]["train_accuracy"] is None
    assert math.isfinite(module.history[1]["validation_auroc"])


SCHEDULERS = {
    "by epoch": partial(lr_scheduler.MultiStepLR, milestones=[1, 3]),
    "by step": partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=40),
    "on plateau": partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.9),
    "ours": None,
}


@pytest.mark.parametrize(("name", "workers"), [*((name, 0) for name in SCHEDULERS), ("ours", 1)])
def test_own_parts_and_the_order_survive_a_resume_from_anywhere(cohort, name, workers):
    def fit(checkpoint=None, *callbacks):
        torch.manual_seed(len(checkpoint or ""))
        data = data_of(cohort, extra={"trainer.num_workers": workers})
        parts = {"loss": FocalLoss(), "optimizer": partial(SGD, lr=0.01, momentum=0.9)}
        parts |= {"scheduler": SCHEDULERS[name]} if SCHEDULERS[name] else {"schedule": "one-cycle"}
        module = StageModule(mi_dl.models.MLP(data.input_shape, 2, hidden=[4], dropout=0), **parts)
        trainer = trainer_with(
            rates := NoteRates(), *callbacks, max_epochs=4, enable_checkpointing=bool(callbacks)
        )
        trainer.fit(module, data, ckpt_path=checkpoint)
        return module, rates.rates

    keep = partial(pl.callbacks.ModelCheckpoint, ".", save_top_k=-1)
    by_step, by_epoch = keep("{step}", every_n_train_steps=1), keep("{epoch}")
    whole, rates = fit(None, by_step, by_epoch)
    steps = len(rates) // 4
    assert len({rate for (rate,) in rates}) > 2
    last_step = {} if name == "on plateau" else {f"step={steps}.ckpt": steps}
    for checkpoint, done in {
        f"step={steps + 2}.ckpt": steps + 2,
        "epoch=1.ckpt": 2 * steps,
        **last_step,
    }.items():
        resumed, later_rates = fit(checkpoint)
        assert later_rates == rates[done:], checkpoint
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_never_drops_own_parts_in_silence(caplog):
    trainer = trainer_with(max_epochs=1)
    trainer.fit(
        StageModule(mi_dl.models.MLP((4,), 2), loss=nn.CrossEntropyLoss(torch.ones(2))), pairs()
    )
    trainer.save_checkpoint("own.ckpt")
    module = StageModule.load_from_checkpoint("own.ckpt")
    trainer_with().fit(module, pairs())
    assert "trained with its own loss" in caplog.text
    with pytest.raises(UsageError, match=r"its own loss\. To resume"):
        trainer_with().fit(module, pairs(), ckpt_path="own.ckpt")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # Lightning's use of jsonargparse
def test_lightning_cli_builds_both_classes_from_its_arguments(cohort, monkeypatch):
    monkeypatch.setattr("sys.argv", ["program"])
    arguments = [
        *("fit", "--data.config=morphology", f'--data.settings={{"data.root": "{cohort}"}}'),
        *("--data.batch_size=16", "--model.network=mi_dl.models.MLP"),
        *("--model.network.input_shape=[36]", "--model.network.n_classes=2"),
        *("--model.optimizer=torch.optim.SGD", "--model.optimizer.lr=0.02"),
        *("--model.scheduler=ExponentialLR", "--model.scheduler.gamma=0.5"),
        *("--model.loss=torch.nn.CrossEntropyLoss", "--trainer.max_epochs=2"),
        *("--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"),
    ]
    cli = LightningCLI(StageModule, mi_dl.BeatDataModule, args=arguments)
    (optimizer,) = cli.trainer.optimizers
    assert (type(optimizer), optimizer.param_groups[0]["lr"]) == (SGD, 0.005)
    assert cli.trainer.train_dataloader.batch_size == 16
    loaded = StageModule.load_from_checkpoint(cli.trainer.checkpoint_callback.best_model_path)
    assert loaded.network.has_scaler


def test_validation_uses_the_samples_on_the_device_and_forks_no_worker(cohort, monkeypatch):
    monkeypatch.setattr("mi_dl.batches.stored_inputs.room_on", lambda device: 1e9)
    data, seen = data_of(cohort, extra={"trainer.num_workers": 1}), []

    class Look(pl.Callback):
        def on_validation_batch_start(self, trainer, *arguments):
            loader = trainer.val_dataloaders
            seen.append((loader.num_workers, loader.dataset.inputs.on_device.data_ptr()))

        def on_train_batch_start(self, trainer, *arguments):
            seen.append((0, trainer.train_dataloader.dataset.inputs.on_device.data_ptr()))

    module = StageModule(mi_dl.models.MLP(data.input_shape, 2))
    trainer_with(Look(), num_sanity_val_steps=1).fit(module, data)
    assert len(set(seen)) == 1
    assert module.history[-1]["validation_loss"] > 0


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
@pytest.mark.parametrize("preset", ["resnet-vcg", "morphology"])
@pytest.mark.slow
def test_a_true_precision_trains_and_exports(cohort, preset, precision):
    modules = []
    for stage in ("detection", "localization"):
        data = data_of(cohort, preset, stage=stage)
        sizes = data.input_shape, len(data.classes)
        tensors = len(data.input_shape) == 2
        network = (
            mi_dl.models.ResNet(*sizes, widths=(8, 8)) if tensors else mi_dl.models.MLP(*sizes)
        )
        modules.append(StageModule(network))
        trainer = trainer_with(precision=precision)
        trainer.fit(modules[-1], data)
        assert trainer.test(modules[-1], data, verbose=False)[0]["records"] > 0
    kinds = {one.dtype for one in modules[0].parameters()}
    assert kinds == {torch.float64 if precision == "64-true" else torch.bfloat16}
    predictor = mi_dl.Predictor.load(mi_dl.export_model(data, "model", *modules))
    prediction = predictor.predict(mi_dl.read_record(cohort / "patient001" / "s0001_re.hea"))
    assert sum(prediction.site_probabilities.values()) == pytest.approx(1)
