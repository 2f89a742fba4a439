"""What only a real GPU can show: `make test-gpu`. `make rehearse-gpu` tries it on the CPU."""

import os
import warnings

import pytest
import pytorch_lightning as pl
import torch
from small_runs import metrics, settings, train

import mi_dl
from mi_dl.cli.main import main
from mi_dl.config.loading import load_config, preset_names
from mi_dl.features.base import BeatTensor
from mi_dl.training.library_warnings import quiet_libraries

FOUND = torch.accelerator.current_accelerator(check_available=True)
DEVICE = os.environ.get("MI_DL_TEST_DEVICE") or (FOUND and FOUND.type)
COUNT = 2 if DEVICE == "cpu" else torch.cuda.device_count()
ON_IT = {"trainer.accelerator": DEVICE, "trainer.prepare_on": "device"}
# Handcrafted features are computed on the CPU, so one preset stands for all that have an MLP.
NETWORKS = [n for n in preset_names() if isinstance(load_config(n).features, BeatTensor)]
NETWORKS += ["morphology"]

pytestmark = pytest.mark.skipif(not DEVICE, reason="there is no GPU")


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("accumulated", [1, 2], ids=["in CUDA graphs", "accumulating"])
def test_a_compiled_network_learns_what_the_plain_one_does(cohort, tmp_path, accumulated):
    from torch._dynamo.utils import counters  # which takes a second to import

    options = ON_IT | {
        "model.dropout": 0,  # the compiler draws other random numbers
        "model.widths": "16",
        "trainer.max_epochs": 6,
        "trainer.batch_size": 4,
        "trainer.learning_rate": 0.003,
        "trainer.precision": "32-true",
        "trainer.accumulate_grad_batches": accumulated,
    }

    def detection_losses(compiled):
        run = tmp_path / str(compiled)
        train(cohort, run, "resnet-vcg", options | {"trainer.compile": compiled})
        module = mi_dl.StageModule.load_from_checkpoint(run / "fold-1" / "detection" / "last.ckpt")
        return [epoch["train_loss"] for epoch in module.history]

    plain = detection_losses(compiled=False)
    assert plain[-1] < 0.8 * plain[0]
    counters.clear()
    assert detection_losses(compiled=True) == pytest.approx(plain, rel=0.1)
    assert counters["stats"]["unique_graphs"] == 2  # one for each stage
    assert not counters["inductor"]["cudagraph_skips"]


@pytest.mark.parametrize("devices", [1, 2])
def test_the_doctor_passes_and_no_step_waits(devices, capsys):
    if devices > max(COUNT, 1):
        pytest.skip("there is one GPU only")
    assert main(["doctor", f"--trainer.accelerator={DEVICE}", f"--trainer.devices={devices}"]) == 0
    assert "no step waits for the device" in capsys.readouterr().out


@pytest.mark.parametrize("preset", NETWORKS)
def test_a_run_on_the_device_has_the_same_figures_on_the_cpu(cohort, tmp_path, preset):
    options = ON_IT | {"data.cache": tmp_path / "cache", "trainer.gradient_clip_val": 5}
    run = train(cohort, tmp_path / "run", preset, options)
    again = ["evaluate", str(run), f"--out={tmp_path / 'cpu'}", "--trainer.accelerator=cpu"]
    assert main([*again, f"--data.cache={tmp_path / 'other'}"]) == 0
    here, there = (metrics(one)["detection"]["beat"]["auroc"] for one in (run, tmp_path / "cpu"))
    assert here == pytest.approx(there, abs=0.02)


@pytest.mark.parametrize("room", [0, 1e9])
def test_inputs_reach_the_device_by_workers_or_stay_on_it_and_then_leave(cohort, monkeypatch, room):
    monkeypatch.setattr("mi_dl.batches.stored_inputs.room_on", lambda device: room)
    options = settings(cohort, "resnet", {"trainer.num_workers": 2, "trainer.batch_size": 4})
    data, seen = mi_dl.BeatDataModule.from_config("resnet", options), set()
    module = mi_dl.StageModule(mi_dl.models.ResNet(data.input_shape, 2))
    module.network.register_forward_pre_hook(lambda _, given: seen.add(given[0].device.type))
    trainer = pl.Trainer(
        max_epochs=2, accelerator=DEVICE, devices=1, logger=False, enable_checkpointing=False
    )
    with quiet_libraries(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This DataLoader will create")
        trainer.fit(module, data)
    assert seen == {DEVICE}
    assert trainer.train_dataloader.num_workers == (0 if room else 2)
    assert trainer.train_dataloader.dataset.inputs.on_device is None
