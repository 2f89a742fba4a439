import antropy
import numpy as np
import pytest
import pywt

from mi_dl.errors import UsageError
from mi_dl.features.nonlinear import Nonlinear


@pytest.mark.parametrize("band", ["A1", "D2", "A3", "D4"])
def test_columns_hold_what_their_names_say(band):
    beat = np.random.default_rng(0).normal(size=(2, 651)).cumsum(axis=1)
    features, leads = Nonlinear(denoise=False, log_energy=False), ["V5", "V3"]
    values = features.extract(beat, np.array([250]), leads).values[0]
    named = dict(zip(features.names(leads), values, strict=True))
    x = pywt.downcoef(band[0].lower(), beat[1], "db6", level=int(band[1]))
    expected = {
        "approximate_entropy": antropy.app_entropy(x),
        "energy": x @ x,
        "kolmogorov_sinai_entropy": antropy.sample_entropy(x),
        "permutation_entropy": antropy.perm_entropy(x) * np.log(2),
        "shannon_entropy": antropy.spectral_entropy(x, 1) * np.log(2),
        "tsallis_entropy": 1 - np.sum((np.histogram(x)[0] / len(x)) ** 2),
        "fractal_dimension": antropy.higuchi_fd(x, min(128, len(x) // 2)),
        "kolmogorov_complexity": antropy.lziv_complexity(x > np.median(x), normalize=True),
    }
    assert {name: named[f"V3_{band}_{name}"] for name in expected} == pytest.approx(
        expected, rel=1e-5
    )


def test_each_stage_uses_its_own_lead():
    leads = ["V3", "II", "V5"]
    assert Nonlinear().columns(True, leads) == list(range(192, 288))
    assert Nonlinear().columns(False, leads) == list(range(96))
    assert Nonlinear(detection_lead="all").columns(True, leads) == list(range(288))
    assert Nonlinear().columns(True, ["II"]) == list(range(96))
    with pytest.raises(UsageError, match=r"'V5'.*V3, II, all"):
        Nonlinear().names(["V3", "II"])
