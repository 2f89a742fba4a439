import pytest
import torch

from mi_dl.batches.augmentation import augment
from mi_dl.config.settings import AugmentSettings
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.waveform import Waveform

EVERYTHING = AugmentSettings(*[0.1] * 9)


def test_the_default_changes_nothing():
    beats = torch.randn(4, 3, 651)
    assert torch.equal(augment(beats, None, Waveform(), AugmentSettings()), beats)


def test_a_shift_moves_all_leads_alike_and_keeps_the_shape():
    torch.manual_seed(0)
    time = torch.arange(82.0)
    beats = torch.exp(-0.5 * ((time - 31) / 3) ** 2).expand(200, 2, 82)
    shifted = augment(beats, None, Waveform(step=8), AugmentSettings(shift_ms=16))
    centres = (shifted * time).sum(-1) / shifted.sum(-1)
    assert (centres - 31).abs().max().item() == pytest.approx(2, abs=0.05)
    expected = torch.exp(-0.5 * ((time - centres[:, :1, None]) / 3) ** 2).expand_as(beats)
    torch.testing.assert_close(shifted, expected, atol=2e-3, rtol=0)


def test_a_dropped_lead_loses_all_its_modes():
    torch.manual_seed(0)
    result = augment(torch.ones(500, 15, 4), None, MvmdModes(), AugmentSettings(lead_dropout=0.2))
    kept = result.reshape(500, 3, -1).mean(dim=-1)
    assert set(kept.unique().tolist()) == {0, 1}
    assert kept.mean().item() == pytest.approx(0.8, abs=0.04)


def test_it_never_reads_a_value_or_leaves_the_device():
    # The meta device holds no data, so either would raise.
    beats = torch.empty(4, 3, 82, device="meta")
    assert augment(beats, beats, Waveform(step=8), EVERYTHING).is_meta
