"""What only a real GPU can show: `make test-gpu`. MI_DL_TEST_DEVICE=cpu tries these tests."""

import os
import warnings

import pytest
import pytorch_lightning as pl
import torch
from small_runs import metrics, settings, train

import mi_dl
from mi_dl.cli.main import main
from mi_dl.config.loading import load_config, preset_names
from mi_dl.models.network import NetworkSettings
from mi_dl.training.library_warnings import quiet_libraries

FOUND = torch.accelerator.current_accelerator(check_available=True)
DEVICE = os.environ.get("MI_DL_TEST_DEVICE") or (FOUND and FOUND.type)
COUNT = 2 if DEVICE == "cpu" else torch.cuda.device_count()
ON_IT = {"trainer.accelerator": DEVICE, "trainer.prepare_on": "device"}
NETWORKS = [n for n in preset_names() if isinstance(load_config(n).model, NetworkSettings)]

pytestmark = pytest.mark.skipif(not DEVICE, reason="there is no GPU")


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
