import numpy as np
import pytest
import torch
from scipy import signal, stats
from sklearn.preprocessing import minmax_scale

from mi_dl.errors import UsageError
from mi_dl.transforms import MinMax, Notch, ZScore

BATCH = torch.randn(4, 3, 200, generator=torch.Generator()) * torch.tensor([[1], [3], [0.1]]) + 2


@pytest.mark.parametrize(("by_lead", "axis"), [(True, 2), (False, (1, 2))])
def test_the_z_score_is_scipys(by_lead, axis):
    np.testing.assert_allclose(ZScore(by_lead)(BATCH), stats.zscore(BATCH.numpy(), axis), atol=1e-4)


@pytest.mark.parametrize(("by_lead", "rows"), [(True, 12), (False, 4)])
def test_min_max_is_scikit_learns(by_lead, rows):
    expected = minmax_scale(BATCH.reshape(rows, -1), (0, 2), axis=1).reshape(BATCH.shape)
    np.testing.assert_allclose(MinMax(0, 2, by_lead)(BATCH), expected, atol=1e-5)


@pytest.mark.parametrize("module", [ZScore(), MinMax(), Notch(500)])
def test_a_flat_lead_stays_flat(module):
    assert not module(torch.zeros(1, 2, 300)).any()


@pytest.mark.parametrize(("fs", "hz", "samples"), [(500, 50, 5000), (1000, 60, 651)])
def test_the_notch_takes_the_hum_and_leaves_the_ecg(make_ecg, fs, hz, samples):
    ecg = torch.tensor(make_ecg(fs=fs, noise=0).signal[None, :, fs // 4 : fs // 4 + samples])
    hum = 0.5 * torch.sin(2 * torch.pi * hz * torch.arange(ecg.shape[-1]) / fs + 1)
    assert (Notch(fs, hz)(ecg + hum) - ecg).abs().max() < 0.025


def test_the_notch_is_as_wide_as_it_says_and_like_scipys():
    time = np.arange(10_000) / 500
    for hz, gain in ((10, 1), (49, 0.5), (50, 0), (51, 0.5), (60, 1)):
        wave = np.sin(2 * np.pi * hz * time)
        ours = Notch(500)(torch.tensor(wave[None, None]).float())[0, 0, 2000:-2000]
        np.testing.assert_allclose(ours, gain * wave[2000:-2000], atol=0.01)
        theirs = signal.filtfilt(*signal.iirnotch(50, 25, 500), wave)[2000:-2000]
        np.testing.assert_allclose(ours, theirs, atol=0.02)


def test_wrong_arguments():
    for build in (lambda: Notch(100, 50), lambda: MinMax(1, 0), lambda: ZScore("all")):
        with pytest.raises(UsageError):
            build()
