import numpy as np
import pytest
import torch

from mi_dl.batches.augmentation import Augmentation
from mi_dl.config.settings import AugmentSettings
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.features.shapes import time_axis
from mi_dl.features.waveform import Waveform
from mi_dl.records.lead_sets import ALL_TWELVE, SETS, set_number, set_numbers

EVERYTHING = AugmentSettings(*[0.1] * 11)


def augment(beats, single_beats, tensor, settings):
    axis = time_axis(Preprocessing(), tensor)
    return Augmentation(settings, tensor.bands, *axis, True).change(beats, single_beats)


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
    beats = torch.empty(4, 12, 82, device="meta")
    assert augment(beats, beats, Waveform(step=8), EVERYTHING).is_meta


def test_lead_subsets_are_ones_that_a_record_can_have_and_stay_exactly_zero():
    torch.manual_seed(0)
    beats = torch.ones(60_000, 12, 2)
    beats[:100, 1:] = 0
    result = augment(beats, None, Waveform(), AugmentSettings(noise=0.1, lead_subsets=0.5))
    present = result.ne(0).any(dim=2).numpy()
    assert present[:100].tolist() == [[True] + [False] * 11] * 100
    assert set(present[:, :6].sum(axis=1).tolist()) == {0, 1, 6}
    shares = np.bincount(set_numbers(present), minlength=SETS) / len(beats)
    assert shares[0] == 0
    assert 0.5 < shares[ALL_TWELVE] < 0.6
    assert min(shares[set_number(leads)] for leads in (["I"], ["II"], ["I", "II"])) > 0.04
    assert (shares > 0).sum() > 400
