from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from mi_dl.batches.augmentation import Augmentation, mixed_up
from mi_dl.batches.batch import Batch
from mi_dl.config.loading import load_config
from mi_dl.config.settings import AugmentSettings
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.waveform import Waveform
from mi_dl.records.lead_sets import ALL_TWELVE, SETS, set_number, set_numbers

EVERYTHING = AugmentSettings(*[0.1] * 11)


def batch_of(inputs, **fields):
    return Batch(**dict.fromkeys(list(Batch.__annotations__)[:9]) | {"inputs": inputs} | fields)


def augment(beats, single_beats, tensor, settings):
    config = replace(load_config("mmdcnn"), features=tensor)
    object.__setattr__(config, "augment", settings)  # whatever the other settings are
    augmentation = Augmentation.of(config)
    return (
        augmentation(batch_of(beats, single_beats=single_beats)).inputs if augmentation else beats
    )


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


def test_mixup_mixes_everything_alike_and_keeps_the_unknown_unknown():
    torch.manual_seed(0)
    own, ages = torch.eye(500), torch.arange(500.0)[:, None]
    side = torch.cat([ages % 2, torch.where(ages < 100, -1.0, 1)], dim=1)
    mixed = mixed_up(batch_of(own[:, None], targets=own, side=side, covariates=ages), 0.4)
    shares = mixed.inputs[:, 0]
    torch.testing.assert_close(mixed.targets, shares)
    torch.testing.assert_close(mixed.covariates, shares @ ages)
    torch.testing.assert_close(mixed.side[:, :1], shares @ side[:, :1])
    surely_unknown = shares[:, :100].sum(dim=1) > 0
    assert (mixed.side[surely_unknown, 1] == -1).all()
    assert set(mixed.side[:, 1].tolist()) == {-1, 1}
    expected = stats.beta(0.4, 0.4).expect(lambda share: max(share, 1 - share))
    assert shares.diagonal().mean().item() == pytest.approx(expected, abs=0.02)
