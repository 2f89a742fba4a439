"""A user's loss, optimizer and scheduler in `mi-dl train`, and what a run leaves of its process."""

import json
import logging
import os
import signal
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest
import torch
from processes import assert_same_weights
from small_runs import settings, train_arguments

import mi_dl
from mi_dl import allocator
from mi_dl.cli.main import main
from mi_dl.errors import UsageError
from mi_dl.training.checkpoints import read_checkpoint


def test_they_are_used_need_trust_and_survive_a_resume(cohort, tmp_path, monkeypatch, capsys):
    def arguments(name):
        callbacks = [
            {"class_path": "own_code.FailOnce", "init_args": {"steps": [7]}},
            {"class_path": "own_code.NoteRates", "init_args": {"path": f"{tmp_path / name}.txt"}},
        ]
        options = {
            "trainer.optimizer": "torch.optim.SGD",
            "trainer.optimizer.init_args.momentum": 0.9,
            "trainer.scheduler": "torch.optim.lr_scheduler.ExponentialLR",
            "trainer.scheduler.init_args.gamma": 0.5,
            "trainer.loss": "own_code.FocalLoss",
            "trainer.learning_rate": 0.04,
            "trainer.max_epochs": 3,
            "trainer.checkpoint_steps": 1,
            "trainer.callbacks": json.dumps(callbacks),
        }
        return train_arguments(cohort, tmp_path / name, "morphology", options)

    assert main(arguments("whole")) == 0
    used = (tmp_path / "whole.txt").read_text()
    assert set(used.splitlines()) == {"SGD 0.04", "SGD 0.02", "SGD 0.01"}
    last = read_checkpoint(tmp_path / "whole" / "fold-1" / "detection" / "last.ckpt")
    assert (last["state_dict"]["_own_loss.gamma"], last["class_weights"]) == (2, None)

    monkeypatch.setenv("FAIL_NOTES", str(tmp_path))
    with pytest.raises(ZeroDivisionError):
        main(arguments("broken"))
    resume = ["train", "--out", str(tmp_path / "broken"), "--resume"]
    assert main(resume) == 2
    assert "torch.optim.SGD, torch.optim.lr_scheduler.Exp" in capsys.readouterr().err
    with suppress(ZeroDivisionError):  # in the second stage
        main([*resume, "--trust-code"])
    assert main([*resume, "--trust-code"]) == 0
    assert_same_weights(tmp_path / "whole", tmp_path / "broken")
    assert (tmp_path / "broken.txt").read_text() == used


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trainer.optimizer": "own_code.make_folder"}, "not a subclass of .*Optimizer"),
        ({"trainer.scheduler": "torch.optim.SGD"}, "not a subclass of .*LRScheduler"),
        ({"trainer.scheduler": "torch.optim.lr_scheduler.StepLR"}, "step_size.*its init_args"),
        ({"trainer.scheduler": "own_code.Unstorable"}, "could not resume"),
        ({"trainer.loss": "torch.nn.NLLLoss"}, "logits and target probabilities"),
        ({"trainer.loss": "os.system"}, "not a subclass of .*Module"),
    ],
)
def test_an_unfit_one_is_reported_before_the_data_is_touched(options, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        mi_dl.train("mees", tmp_path / "run", {"data.root": "nowhere"} | options)


def process_state():
    logger = logging.getLogger("mi_dl")
    return {
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "threads": torch.get_num_threads(),
        "random": torch.get_rng_state().tolist(),
        "environment": dict(os.environ),
        "path": list(sys.path),
        "logger": (logger.level, list(logger.handlers), logger.propagate),
    }


class Notebook:
    """As much of IPython as a progress bar uses."""

    def __init__(self):
        self.shown = []
        handle = SimpleNamespace(display=self.show, update=self.show)
        self.display = SimpleNamespace(DisplayHandle=lambda: handle)

    def get_ipython(self):
        return SimpleNamespace(kernel=True)

    def show(self, drawing, raw):
        self.shown.append(drawing.get("text/html", ""))


def test_train_shows_progress_in_a_notebook_and_leaves_the_process_as_it_was(
    cohort, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "IPython", notebook := Notebook())
    monkeypatch.setattr(logging.getLogger("mi_dl"), "handlers", [])
    logging.getLogger("mi_dl").setLevel(logging.NOTSET)
    allocator.reuse_freed_memory.cache_clear()
    options = {"data.cache": "cache", "trainer.loss": "own_code.FocalLoss"}
    mi_dl.train("morphology", "first", settings(cohort, "morphology", options))
    before = process_state()  # now that the libraries, which set variables, have been imported
    mi_dl.train("morphology", "run", settings(cohort, "morphology", options | {"trainer.seed": 1}))
    assert process_state() == before
    assert allocator.reuse_freed_memory.cache_info().currsize == 0
    assert "fold 1 localization epoch 2/2" in capsys.readouterr().out
    for label in ("Preparing morphology <progress", "fold 1 detection <progress"):
        assert any(label in drawing for drawing in notebook.shown)
    assert notebook.shown[-1] == ""
