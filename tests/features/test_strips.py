from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

import mi_dl
from mi_dl.cli.main import main
from mi_dl.config.loading import load_config
from mi_dl.errors import RecordError, UsageError
from mi_dl.features.preprocessing import Preprocessing, prepare

UNFILTERED = Preprocessing(beats="strip", highpass_hz=None, strip_seconds=4, strip_fs=200)


def test_strips_are_the_recording_itself_at_their_rate(make_ecg):
    record = make_ecg(seconds=9, fs=500.0, noise=0.001)
    prepared = prepare(record, UNFILTERED)
    expected = resample_poly(record.signal, 2, 5, axis=1, padtype="edge")[:, :1600].reshape(
        12, 2, 800
    )
    np.testing.assert_allclose(prepared.strips, expected.swapaxes(0, 1), atol=0.02)
    assert len(prepared.peaks) == 10  # at 0.5 s and every 0.8 s, of the first 8 s
    assert len(prepare(record, replace(UNFILTERED, max_beats=1)).strips) == 1


def test_a_strip_may_lack_a_few_samples_and_no_more(make_ecg):
    assert prepare(make_ecg(seconds=3.98), UNFILTERED).strips.shape == (1, 12, 800)
    with pytest.raises(RecordError, match=r"ecg: too short\. It holds 3\.8 s .* strips of 4 s"):
        prepare(make_ecg(seconds=3.8), UNFILTERED)


def test_paper_is_never_made_into_a_strip(make_ecg):
    record = make_ecg()
    shown = np.arange(2500) // 625 == np.arange(12)[:, None] // 3
    with pytest.raises(RecordError, match="as on paper"):
        prepare(replace(record, signal=np.where(shown, record.signal, np.nan)), UNFILTERED)


@pytest.mark.parametrize(
    ("preset", "change", "message"),
    [
        ("mmdcnn", {"preprocess.beats": "strip"}, r"needs features\.name waveform"),
        ("strip", {"model.name": "resnet"}, "reads one aligned beat"),
        ("strip", {"preprocess.strip_fs": 2000}, "strip_fs must be"),
    ],
)
def test_settings_that_do_not_fit_strips(preset, change, message):
    with pytest.raises(UsageError, match=message):
        load_config(preset, change)


def test_an_own_network_takes_strips_and_the_report_says_what_it_lacks(cohort, tmp_path, capsys):
    options = {"data.root": cohort, "model.name": "own_code.Tiny", "trainer.max_epochs": 1}
    options |= {"preprocess.strip_seconds": 7, "augment.shift_ms": 500, "augment.gain": 0.1}
    mi_dl.train("strip", tmp_path / "run", options)
    predict = ["predict", str(next(cohort.glob("*/*.hea"))), f"--model={tmp_path / 'run'}"]
    assert main([*predict, f"--report={tmp_path}"]) == 0
    assert (
        "No explanation: strip-Tiny scores whole strips" in next(tmp_path.glob("0001*")).read_text()
    )
    assert main([*predict, "--duration=6"]) == 1
    assert ".hea: too short" in capsys.readouterr().err
