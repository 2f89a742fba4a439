"""What a GPU would need, as far as a CPU can show it."""

import gc
import json
import logging
import os
import re
import threading
import weakref
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from small_runs import config, metrics, settings, train
from torch.fx.experimental import _config as shape_settings
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import mi_dl
from mi_dl.batches import batch as batch_module
from mi_dl.batches import stored_inputs
from mi_dl.config.loading import load_config, preset_names
from mi_dl.config.settings import TrainerSettings
from mi_dl.devices import cluster, process_group
from mi_dl.devices.hardware import choose_device, choose_precision, common_precision, cuda_obstacle
from mi_dl.devices.launch import Launch
from mi_dl.errors import MiDlError, UsageError
from mi_dl.export import model_graph
from mi_dl.export.tracing import trace_network
from mi_dl.features.base import BeatTensor
from mi_dl.models import layers
from mi_dl.models.network import NetworkSettings

NETWORK_PRESETS = [n for n in preset_names() if isinstance(load_config(n).model, NetworkSettings)]


class LikeAGpu(TorchDispatchMode):
    """Refuses what the meta device lets through: mixed devices, and float64, which MPS lacks."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        given = [t for t in tree_leaves((arguments, options)) if isinstance(t, torch.Tensor)]
        if function not in (torch.ops.aten.copy_.default, torch.ops.aten._to_copy.default):
            assert len({t.device for t in given if t.ndim}) <= 1, f"{function} mixes devices"
        result = function(*arguments, **options or {})
        made = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        assert not any(t.is_meta and t.dtype == torch.float64 for t in made), f"{function}: float64"
        return result


@pytest.mark.parametrize("fault", [torch.ones(3), torch.ones(3, device="meta").double()])
def test_the_stand_in_catches_planted_faults(fault):
    with pytest.raises(AssertionError), LikeAGpu():
        torch.ones(3, device="meta") * fault


def in_a_trainer(cohort, preset, device, extra=None):
    options = {"trainer.seed": 0, "trainer.num_workers": 0} | (extra or {})
    data = mi_dl.BeatDataModule.from_config(preset, settings(cohort, preset, options))
    data.setup()
    data.trainer = SimpleNamespace(
        **{"global_rank": 0, "world_size": 1, "current_epoch": 0, "overfit_batches": 0},
        **{
            "fit_loop": pl.Trainer(barebones=True, accelerator="cpu").fit_loop,
            "lightning_module": None,
        },
        state=SimpleNamespace(status="running"),
        strategy=SimpleNamespace(root_device=torch.device(device)),
    )
    return data


@pytest.mark.parametrize("preset", NETWORK_PRESETS)
def test_every_preset_stays_on_its_device_in_float32(preset, cohort, monkeypatch):
    own = config(cohort, preset)
    data = in_a_trainer(cohort, preset, "meta")
    task = data.stage_data
    module = mi_dl.StageModule(own.model.build(task.network_shape), 1, 0, "constant", 1, 1, 1)
    monkeypatch.setattr(module.to("meta"), "log", lambda *arguments, **options: None)
    with LikeAGpu(), shape_settings.patch(meta_nonzero_assume_all_nonzero=True):
        batch = data.on_after_batch_transfer(next(iter(data.train_dataloader())).to("meta"), 0)
        module.training_step(batch).backward()
        module.validation_step(batch)
        assert all(parameter.grad.is_meta for parameter in module.parameters())
        if isinstance(own.features, BeatTensor):
            # MVMD asks whether its input is finite and has converged, which has no answer here.
            monkeypatch.setattr(torch.Tensor, "__bool__", lambda tensor: tensor.dtype == torch.bool)
            few = {"features.max_iter": 2} if own.features.name == "mvmd" else {}
            beats = torch.empty(2, len(own.preprocess.leads), 651, device="meta")
            assert config(cohort, preset, few).features.split_tensor(beats).is_meta


def test_rows_kept_on_the_device_give_the_same_batches(cohort, monkeypatch):
    def epoch():
        torch.manual_seed(0)
        data = in_a_trainer(cohort, "resnet-vcg-robust", "cpu", {"trainer.batch_size": 4})
        loader = data.train_dataloader()
        inputs = [data.on_after_batch_transfer(batch, 0).inputs for batch in loader]
        return torch.cat(inputs), loader.dataset.inputs.on_device is not None

    read, kept = epoch()
    assert not kept
    monkeypatch.setattr(stored_inputs, "room_on", lambda device: 1e9)
    again, kept = epoch()
    assert kept
    assert torch.equal(read, again)


def test_no_batch_norm_gets_channels_last_where_its_gradient_is_wrong(monkeypatch):
    network, inputs = mi_dl.models.ResNet((12, 82), 2).eval(), torch.randn(4, 12, 82)
    plain = []
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.register_forward_pre_hook(lambda _, given: plain.append(given[0].is_contiguous()))
    expected = network(inputs)
    assert not all(plain)
    plain.clear()
    monkeypatch.setattr(layers, "_NO_CHANNELS_LAST", ("cpu",))
    torch.testing.assert_close(network(inputs), expected)
    assert all(plain)


def test_the_callers_precision_settings_neither_crash_nor_change_the_scores(
    cohort, small_run, tmp_path, monkeypatch
):
    monkeypatch.setattr(model_graph, "trace_network", trace_network)  # not a stored trace
    cudnn = torch.backends.cudnn
    cudnn.conv.fp32_precision = "ieee"
    try:
        assert metrics(train(cohort, tmp_path)) == metrics(small_run)
        assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "tf32")
    finally:
        cudnn.conv.fp32_precision = "tf32"


@pytest.fixture
def nvidia_machine(tmp_path, monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("this machine has a GPU that works")
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho NVIDIA Tesla V100\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(logging.getLogger("mi_dl"), "propagate", True)


def test_a_gpu_that_this_torch_cannot_use_is_named(nvidia_machine, monkeypatch, caplog):
    monkeypatch.setattr(torch.version, "cuda", None)
    assert choose_device(TrainerSettings(), Launch()).type == "cpu"
    assert "Tesla V100, but torch" in caplog.text
    assert "built without CUDA. Install a CUDA build" in caplog.text
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    with pytest.raises(UsageError, match=r"driver cannot run CUDA 13\.0"):
        choose_device(TrainerSettings(accelerator="cuda"), Launch())


@pytest.mark.parametrize(
    ("visible", "message"),
    [
        ("7", r"^CUDA_VISIBLE_DEVICES=7 hides every GPU.* no GPU 7\. .*choose from 0\.$"),
        ("1,0", "^CUDA_VISIBLE_DEVICES=1,0 hides every GPU"),
        ("0,7", "Update the driver"),
        ("GPU-1234", "Update the driver.* CUDA_VISIBLE_DEVICES=GPU-1234 is wrong"),
    ],
)
def test_a_variable_that_hides_the_gpus_is_named(nvidia_machine, monkeypatch, visible, message):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    with pytest.raises(UsageError, match=message):
        choose_device(TrainerSettings(accelerator="cuda"), Launch())


@pytest.fixture
def gpus(monkeypatch):
    """A list of capabilities to fill, under a torch with machine code for 7.5, 8.0 and 9.0."""
    capabilities = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_90a"])
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(capabilities))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: f"Card {index}")
    monkeypatch.setattr(
        torch.cuda, "get_device_capability", lambda one: capabilities[getattr(one, "index", one)]
    )
    return capabilities


def test_each_gpu_of_the_job_is_examined_for_being_too_old_or_too_new(gpus, monkeypatch):
    gpus += [(8, 9), (7, 0), (12, 0), (7, 5)]
    assert cuda_obstacle([0, 3]) is None
    assert re.search("GPU 1, the Card 1, which is too old.*gpus 0,3", cuda_obstacle([0, 1]))
    with pytest.raises(UsageError, match=r"GPU 2, .* too new .* a newer CUDA"):
        choose_device(TrainerSettings(gpus=(0, 2)), Launch(size=2, local_size=2))
    # Rank 0's own GPU works, but it must take the same kind of device as rank 1.
    assert choose_device(TrainerSettings(), Launch(size=2, local_size=2)).type == "cpu"
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_80", "compute_90"])
    assert cuda_obstacle([2]) is None  # the driver compiles that code for it


def test_each_process_takes_its_own_gpu(gpus):
    gpus += [(8, 0)] * 3 + [(7, 5)]
    second = Launch(1, 1, 2, 2)
    assert choose_device(TrainerSettings(), second) == torch.device("cuda", 1)
    assert choose_device(TrainerSettings(gpus=(2, 3)), second) == torch.device("cuda", 3)
    precisions = [choose_precision(TrainerSettings(), torch.device("cuda", n)) for n in (2, 3)]
    assert precisions == ["bf16-mixed", "16-mixed"]
    assert common_precision(precisions) == "16-mixed"
    with pytest.raises(UsageError, match="shows 4 cuda devices"):
        choose_device(TrainerSettings(), Launch(size=5, local_size=5))
    with pytest.raises(UsageError, match="GPUs 0 to 3"):
        choose_device(TrainerSettings(gpus=(4,)), Launch())
    for wrong in ({"gpus": (1, 1)}, {"gpus": (1,), "devices": 2}):
        with pytest.raises(UsageError, match=r"trainer\.gpus"):
            TrainerSettings(**wrong)
    del gpus[1:]
    assert choose_device(TrainerSettings(), replace(second, by_slurm=True)).index == 0


def watched(cohort, folder, preset, extra=None, *callbacks):
    """Where ordinary steps of `mi-dl train` read from the device."""
    watch = {"class_path": "mi_dl.runs.doctor_callbacks.WatchSteps"}
    watch["init_args"] = {"path": folder / "waits.json"}
    stop = {"class_path": "own_code.FailOnce", "init_args": {"steps": [5]}}
    options = {"trainer.batch_size": 2, "trainer.callbacks": [watch, stop, *callbacks]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FAIL_NOTES", str(folder))
        with pytest.raises(ZeroDivisionError):
            train(cohort, folder / "run", preset, options | (extra or {}))
    return json.loads((folder / "waits.json").read_text())


@pytest.mark.parametrize(
    ("preset", "extra"),
    [("mmdcnn", {"trainer.gradient_clip_val": 1}), ("resnet-robust", {}), ("strip", {})],
)
def test_no_ordinary_step_reads_from_the_device(cohort, tmp_path, preset, extra):
    assert watched(cohort, tmp_path, preset, extra) == []


def test_a_step_that_reads_is_found(cohort, tmp_path):
    """Lightning's bar shows the loss, which is what every step used to be read for."""
    bar = "pytorch_lightning.callbacks.TQDMProgressBar"
    assert any("item in" in place for place in watched(cohort, tmp_path, "morphology", None, bar))


@pytest.mark.parametrize("clip", [None, 1.0])
def test_adamw_steps_all_parameters_at_once_with_clipping_too(clip):
    module = mi_dl.StageModule(mi_dl.models.ResNet((12, 82), 2, widths=[4, 4], members=3))
    module.trainer = pl.Trainer(gradient_clip_val=clip, barebones=True, accelerator="cpu")
    optimizer, called = module.configure_optimizers(), []
    module(torch.randn(2, 12, 82)).sum().backward()
    optimizer.step()

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if any(getattr(leaf, "ndim", 0) for leaf in tree_leaves(arguments)):
                called.append(function)
            return function(*arguments, **options or {})

    with Count():
        optimizer.step()
    assert 0 < len(called) < 12 < len(list(module.parameters()))


def test_a_stages_inputs_leave_the_device_without_a_garbage_collection(
    cohort, tmp_path, monkeypatch
):
    copies, keep_on = [], stored_inputs.StoredInputs.keep_on

    def keep_and_note(inputs, device):
        assert not any(copy() is not None for copy in copies)
        keep_on(inputs, device)
        copies.append(weakref.ref(inputs.on_device))

    monkeypatch.setattr(stored_inputs, "room_on", lambda device: 1e9)
    monkeypatch.setattr(stored_inputs.StoredInputs, "keep_on", keep_and_note)
    gc.disable()
    try:
        train(cohort, tmp_path, "morphology", {"split.scheme": "kfold", "split.k": 2})
        assert [copy() for copy in copies] == [None] * 4
    finally:
        gc.enable()


def test_only_the_training_thread_touches_a_device_that_is_not_cuda(cohort, monkeypatch):
    touching, to_device = set(), batch_module.to_device

    def note(values, device):
        touching.add((os.getpid(), threading.get_ident()))
        return to_device(values, device)

    monkeypatch.setattr(batch_module, "to_device", note)
    data = in_a_trainer(cohort, "resnet-vcg", "meta", {"trainer.num_workers": 1})
    loader = data.train_dataloader()
    assert (loader.num_workers, loader.pin_memory) == (1, False)
    for batch in loader:
        assert all(value.is_cpu for value in vars(batch).values() if torch.is_tensor(value))
        assert batch.awaits_augmentation
        assert data.on_after_batch_transfer(batch.to("meta"), 0).inputs.is_meta
    assert touching == {(os.getpid(), threading.get_ident())}


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_gpus_without_nccl_use_gloo(monkeypatch, has_nccl, backend):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    assert process_group.backend_for(torch.device("cuda")) == backend


def test_out_of_memory_names_the_batch_size(cohort, tmp_path):
    with pytest.raises(MiDlError, match=r"Out of memory on cpu with trainer\.batch_size 32"):
        train(cohort, tmp_path, extra={"trainer.callbacks": "own_code.Glutton"})


@pytest.mark.parametrize("gathered", [lambda own: [own, own], lambda own: [own]])
def test_rows_scored_twice_or_never_give_no_figure(monkeypatch, gathered):
    monkeypatch.setattr(cluster, "from_every_device", lambda own, *_: gathered(own))
    half = cluster.Cluster(torch.device("cpu"), "32-true", rank=0, size=2)
    with pytest.raises(MiDlError, match="exactly once"):
        half.map_batches(lambda rows: rows, np.arange(8), 2)
