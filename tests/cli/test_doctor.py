import pytest
import torch

from mi_dl.cli.main import main
from mi_dl.features.wavelet_bands import WaveletBands
from mi_dl.runs import doctor


@pytest.mark.slow
def test_it_passes_here(capsys):
    assert main(["doctor", "--trainer.accelerator", "cpu"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[2:]] == ["ok"] * 5 + ["All"]
    assert "no step waits for the device" in lines[-2]
    assert f"torch {torch.__version__}" in lines[0]


@pytest.mark.slow
def test_it_tries_ddp_and_finds_no_wait_there(capsys, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert main(["doctor", "--trainer.accelerator", "cpu", "--trainer.devices", "2"]) == 0
    output = capsys.readouterr().out
    assert "ok     Train, resume and export: DDP on 2 devices" in output
    assert "no step waits for the device" in output


def test_a_wrong_kernel_is_named(capsys, monkeypatch):
    right, normalise = WaveletBands.split_tensor, torch.nn.functional.batch_norm

    def wrong_gradient(maps, *arguments):
        result = normalise(maps, *arguments)
        if maps.dtype == torch.float32:
            result.register_hook(lambda gradient: gradient.flip(1))
        return result

    monkeypatch.setattr(WaveletBands, "split_tensor", lambda *given: right(*given).roll(1, -1))
    monkeypatch.setattr(torch.nn.functional, "batch_norm", wrong_gradient)
    monkeypatch.setattr(doctor, "_check_run", lambda *given: "left to the test above")
    assert main(["doctor", "--trainer.accelerator", "cpu"]) == 1
    output = capsys.readouterr().out
    assert "ok     MVMD" in output
    assert "FAILED Wavelet tensors: torch on cpu differs from NumPy" in output
    assert "FAILED Gradients: those of ResNet" in output
