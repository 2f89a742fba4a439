"""One test for each private part of Lightning that we use, which fails when that part moves."""

import inspect
import re
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import mi_dl
from mi_dl import lightning_internals as internals
from mi_dl.training.library_warnings import quiet_libraries

pytestmark = pytest.mark.filterwarnings("ignore:You defined a `validation_step`")


class Watch(pl.Callback):
    def __init__(self, path):
        self.path, self.seen = path, []

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.seen.append(internals.progress_of(trainer))
        if trainer.global_step == 2:
            trainer.save_checkpoint(self.path)

    def on_train_epoch_end(self, trainer, module):
        self.seen.append(internals.progress_of(trainer))


def fit(watch, resume=None):
    module, pairs = (
        mi_dl.StageModule(torch.nn.Linear(1, 2)),
        (torch.ones(4, 1), torch.arange(4) % 2),
    )
    quiet = {"enable_progress_bar": False, "enable_checkpointing": False, "logger": False}
    with quiet_libraries():
        trainer = pl.Trainer(max_epochs=1, accelerator="cpu", callbacks=[watch], **quiet)
        trainer.fit(module, DataLoader(TensorDataset(*pairs)), ckpt_path=resume)
    return module, trainer


def test_the_attached_trainer_and_the_progress(tmp_path):
    assert internals.attached_trainer(mi_dl.StageModule(torch.nn.Identity())) is None
    module, trainer = fit(watch := Watch(tmp_path / "two.ckpt"))
    assert internals.attached_trainer(module) is trainer
    assert watch.seen == [*((n, False, True) for n in (1, 2, 3)), (4, True, True), (4, True, True)]
    assert not internals.progress_of(trainer).epoch_uncounted


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
def test_a_checkpoints_count_of_batches_can_be_changed(tmp_path):
    fit(Watch(path := tmp_path / "two.ckpt"))
    checkpoint = torch.load(path, weights_only=True)
    internals.change_batches_done(checkpoint, lambda done: done + 1)
    torch.save(checkpoint, path)
    fit(watch := Watch(path), resume=path)
    assert watch.seen[0].batches == 4


def test_no_instantiator_is_called_that_a_checkpoint_names(tmp_path):
    module, _ = fit(Watch(path := tmp_path / "two.ckpt"))
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["hyper_parameters"]["_instantiator"] = "no_such_module.instantiate"
    torch.save(checkpoint, path)
    mi_dl.StageModule.load_from_checkpoint(path, network=module.network)
    plain_load = pl.LightningModule.load_from_checkpoint.__func__
    with pytest.raises((ValueError, ImportError), match="no_such_module"):
        plain_load(mi_dl.StageModule, path, network=module.network)


def test_the_step_that_shares_sigterm_is_replaced():
    with quiet_libraries():
        trainer = pl.Trainer(accelerator="cpu", logger=False)
    before = set(vars(loop := trainer.fit_loop.epoch_loop))
    internals.stop_sharing_sigterm(trainer)
    (replaced,) = set(vars(loop)) - before
    assert f"self.{replaced}()" in inspect.getsource(type(loop).advance)


def test_no_other_module_touches_them():
    private = re.compile(r"fit_loop|epoch_loop|\._trainer\b(?<!self\._trainer)|_instantiator")
    package = Path(mi_dl.__file__).parent
    touching = {path.name for path in package.rglob("*.py") if private.search(path.read_text())}
    assert touching == {"lightning_internals.py"}
