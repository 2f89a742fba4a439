"""The graph's own filters, detector and bridging, against SciPy, NumPy and those of `dsp`."""

import numpy as np
import onnxruntime
import pytest
from scipy import signal as scipy_signal

from mi_dl import read_record
from mi_dl.dsp.arrays import median_among
from mi_dl.dsp.beats import median
from mi_dl.dsp.filters import filter_and_resample, spectrum_of
from mi_dl.dsp.r_peaks import detector_bands, locate_r_peaks, mark_beats
from mi_dl.export.record_graph.tracing import Tracer
from mi_dl.graphs.files import make_model
from mi_dl.quality import gaps


def compiled(work):
    recorder = Tracer("test")
    given = recorder.input("given")
    graph = recorder.finish([given.info()], [work(given).named("result").info()])
    session = onnxruntime.InferenceSession(make_model(graph).SerializeToString())
    return lambda array: session.run(None, {"given": np.asarray(array, np.float32)})[0]


@pytest.mark.parametrize(
    ("fs", "highpass_hz", "lowpass_hz"),
    [
        (100, 0.5, 40),
        (257, 0.5, None),
        (360, None, None),
        (499.907, 1, 40),
        (500, 0.05, 150),
        (1000, 0.5, None),
        (2000, 8, 20),
    ],
)
def test_filters_equal_those_of_predict(fs, highpass_hz, lowpass_hz, make_ecg):
    def work(signal):
        return spectrum_of(signal, fs).filtered(1000, [(highpass_hz, lowpass_hz)])[0]

    signal = make_ecg(7.31, fs, noise=0.001).signal
    signal = signal + np.linspace(-1, 2, signal.shape[1])
    expected = filter_and_resample(signal, fs, 1000, highpass_hz, lowpass_hz)
    np.testing.assert_allclose(compiled(work)(signal), expected, atol=0.004)


def test_the_high_pass_is_a_butterworth_filter_run_both_ways():
    signal = np.random.default_rng(0).normal(size=(2, 20_000)).cumsum(axis=1) / 30
    sections = scipy_signal.butter(2, 0.5, "highpass", fs=500, output="sos")
    found = compiled(lambda rows: spectrum_of(rows, 500).filtered(500, [(0.5, None)])[0])(signal)
    expected = scipy_signal.sosfiltfilt(sections, signal)
    np.testing.assert_allclose(found[:, 3000:-3000], expected[:, 3000:-3000], atol=0.002)


@pytest.mark.parametrize("count", [1, 2, 7, 12])
def test_medians(count):
    values = np.random.default_rng(count).normal(size=(5, count))
    np.testing.assert_allclose(compiled(median)(values), np.median(values, 1), atol=1e-6)
    positive = compiled(lambda row: median_among(row, row > 0))
    row = np.append(values, 0.5)
    assert positive(row) == pytest.approx(np.median(row[row > 0]))


def test_gaps_are_bridged_by_straight_lines():
    rng = np.random.default_rng(0)
    signal = np.where(rng.random((6, 40)) < 0.7, np.nan, rng.normal(size=(6, 40)))
    signal[[0, 3]] = np.nan
    found = compiled(gaps.bridge)(signal)
    for ours, row in zip(found, signal, strict=True):
        known = np.flatnonzero(np.isfinite(row))
        expected = np.interp(np.arange(40), known, row[known]) if len(known) else 0
        np.testing.assert_allclose(ours, expected, atol=1e-6)


def compiled_detector(fs):
    def work(rows):
        bands = detector_bands(spectrum_of(rows, fs))
        return mark_beats(bands, rows.any(axis=1), fs, rows.shape[1])

    return compiled(work)


def test_the_detector_on_uneven_beats():
    """Spikes of any height and spacing reach the rules for T waves and for searching back."""
    locate, time = compiled_detector(200), np.arange(4000)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        places = rng.uniform(45, 260, 40).cumsum()
        signal = rng.uniform(0.15, 1, 40) @ np.exp(-(((time - places[:, None]) / 3) ** 2))
        signal = (signal + rng.normal(0, 0.003, 4000))[None]
        np.testing.assert_allclose(locate(signal), locate_r_peaks(signal, 200), atol=0.05)


def test_the_detector_on_real_records(real_data):
    locate = compiled_detector(500)
    for header in sorted(real_data.glob("ludb/**/*.hea"))[::3]:
        signal = read_record(header).signal
        np.testing.assert_allclose(locate(signal), locate_r_peaks(signal, 500), atol=0.2)
