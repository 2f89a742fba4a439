"""What all four classical feature sets must do."""

import json
from dataclasses import asdict

import beat_shapes as shapes
import numpy as np
import pytest
from scipy.signal import resample_poly

from mi_dl.errors import UsageError
from mi_dl.features.mees import Mees
from mi_dl.features.morphology import Morphology
from mi_dl.features.nonlinear import Nonlinear
from mi_dl.features.obwfb import Obwfb

LEADS = ["I", "II", "V1", "V3", "V5", "V6"]
every_set = pytest.mark.parametrize(
    "features", [Mees(), Mees(log=True), Obwfb(), Nonlinear(), Morphology()]
)


@pytest.fixture
def record():
    rng = np.random.default_rng(0)
    signal, peaks = shapes.beat_train(
        *rng.uniform([[-0.4], [-0.1], [0.3]], [[0], [0.1], [0.6]], (3, 6)), beats=4
    )
    return (signal + rng.normal(0, 0.01, signal.shape)).astype(np.float32), peaks


@every_set
@pytest.mark.parametrize("kind", ["plain", "from 100 Hz", "flat lead"])
def test_every_beat_gets_a_finite_named_row(features, record, kind):
    signal, peaks = record
    if kind == "from 100 Hz":
        signal = resample_poly(resample_poly(signal, 1, 10, axis=1), 10, 1, axis=1)
    if kind == "flat lead":
        signal[3] = 0
    original = signal.copy()
    rows = features.extract(signal, peaks, LEADS)
    assert rows.values.shape == (4, len(set(features.names(LEADS))))
    assert rows.values.dtype == np.float32
    assert np.isfinite(rows.values).all()
    np.testing.assert_array_equal(rows.peaks, peaks)
    np.testing.assert_array_equal(signal, original)


@every_set
def test_no_beats_give_no_rows(features, record):
    rows = features.extract(record[0], record[1][:0], LEADS)
    assert rows.values.shape == (0, len(features.names(LEADS)))


@pytest.mark.parametrize("features", [Obwfb(), Nonlinear()])
def test_a_leads_columns_do_not_depend_on_the_other_leads(features, record):
    signal, peaks = record
    own = [name.startswith("V3_") for name in features.names(LEADS)]
    together = features.extract(signal, peaks, LEADS).values[:, own]
    np.testing.assert_allclose(
        together, features.extract(signal[[3]], peaks, ["V3"]).values, rtol=1e-5
    )


@every_set
def test_settings_survive_json(features):
    assert type(features)(**json.loads(json.dumps(asdict(features)))) == features


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (Mees, {"subset": "both"}, "all, energy, eigenvalues, not 'both'"),
        (Mees, {"levels": 2}, "from 3 to 9, not 2"),
        (Mees, {"frame_beats": 2.5}, "whole number of at least 1, not 2.5"),
        (Obwfb, {"example": 3}, "1, 2, not 3"),
        (Obwfb, {"lengths": (15,)}, "2 numbers"),
        (Obwfb, {"lengths": (15, 5)}, "No synthesis low-pass of length 5"),
        (Nonlinear, {"tolerance": float("nan")}, "above 0, not nan"),
        (Nonlinear, {"levels": 6}, "has 21 coefficients"),
        (Morphology, {"st_offset_ms": -1}, "from 0 to 200, not -1"),
    ],
)
def test_bad_settings_are_named(kind, settings, message):
    with pytest.raises(UsageError, match=message):
        kind(**settings)
