"""What a GPU would need, as far as a CPU can show it."""

import logging
import os
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from small_runs import config, metrics, settings, train
from torch.fx.experimental import _config as shape_settings
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import mi_dl
from mi_dl.batches import stored_inputs
from mi_dl.config.loading import load_config, preset_names
from mi_dl.config.settings import TrainerSettings
from mi_dl.errors import MiDlError, UsageError
from mi_dl.export import model_graph
from mi_dl.export.tracing import trace_network
from mi_dl.features.base import BeatTensor
from mi_dl.models import layers
from mi_dl.models.network import NetworkSettings
from mi_dl.training import cluster, process_group
from mi_dl.training.hardware import choose_device, cuda_obstacle
from mi_dl.training.launch import Launch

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
        **{"fit_loop": None, "lightning_module": None},
        state=SimpleNamespace(status="running"),
        strategy=SimpleNamespace(root_device=torch.device(device)),
    )
    return data


@pytest.mark.parametrize("preset", NETWORK_PRESETS)
def test_every_preset_stays_on_its_device_in_float32(preset, cohort, monkeypatch):
    own = config(cohort, preset)
    data = in_a_trainer(cohort, preset, "meta")
    task = data.task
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

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_120", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "Tesla V100")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (7, 0))
    assert "no code for the Tesla V100" in cuda_obstacle()
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (8, 9))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert choose_device(TrainerSettings(), Launch(1, 1, 2)) == torch.device("cuda", 1)
    with pytest.raises(UsageError, match="shows 2 cuda devices"):
        choose_device(TrainerSettings(), Launch(size=4, helpers=3))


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
