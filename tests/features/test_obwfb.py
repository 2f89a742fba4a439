import numpy as np
import pytest

from mi_dl.dsp import detect_r_peaks
from mi_dl.dsp.beats import whole_beats
from mi_dl.dsp.filter_bank import EXAMPLES
from mi_dl.features.obwfb import Obwfb
from mi_dl.records.reader import read_record


def test_a_slow_wave_lies_in_the_approximation_whatever_its_gain():
    wave = 7 + 3 * np.sin(2 * np.pi * 3 * np.arange(651) / 651)
    values = Obwfb().extract(wave[None], np.array([250]), ["II"]).values[0]
    features = dict(zip(Obwfb().names(["II"]), values, strict=True))
    assert len(features) == 18
    # By Parseval, a z-scored beat has 651**2 / 2 in its one-sided spectrum.
    assert features["II_A5_renyi_entropy"] == pytest.approx(-np.log(651**2 / 2), abs=0.01)
    assert features["II_A5_fractal_dimension"] == pytest.approx(1, abs=0.02)
    assert features["II_D1_renyi_entropy"] > 0


def test_settings_are_laid_over_the_example():
    second = Obwfb(analysis_weights=(0.1, 0.9, 0), synthesis_weights=(0.4, 0.6, 0))
    assert tuple(second.designs()) == EXAMPLES[2]
    _, synthesis = Obwfb(
        lengths=(11, 21), regularity=(4, 2), band_edges=(0.4, 0.6, 0.3, 0.7)
    ).designs()
    assert (synthesis.length, synthesis.regularity, synthesis.stopband) == (21, 2, 0.7)


def test_healthy_beats_have_the_means_of_the_papers_tables_5_to_7(real_data):
    features, means = Obwfb(denoise=False), []
    for header in sorted((real_data / "ptb").glob("*/*.hea")):
        if "Healthy control" in header.read_text():
            record = read_record(header)
            signal = record.signal[[record.leads.index("II")], :10_000]
            peaks = whole_beats(detect_r_peaks(signal, record.fs), 10_000)
            means.append(features.extract(signal, peaks, ["II"]).values.mean(axis=0))
    fuzzy, fractal, renyi = np.mean(means, axis=0).reshape(6, 3).T
    np.testing.assert_allclose(fuzzy, [0.035, 0.067, 0.058, 0.061, 0.083, 0.042], atol=0.02)
    np.testing.assert_allclose(fractal, [1.08, 1.17, 1.32, 1.75, 1.98, 2.05], atol=0.15)
    np.testing.assert_allclose(renyi, [-12.01, -10.23, -7.61, -5.93, -4.50, -3.29], atol=0.75)
