"""record.onnx against `predict`, on sound signals and on those that go wrong."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from record_graphs import RecordGraph, compare
from simulated_faults import on_paper, scaled, swap_columns, with_signal

from mi_dl import Predictor, Record, read_record
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.dsp import detect_r_peaks
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads

FS = 250
MODELS = ("resnet-robust", "resnet-vcg-robust")


def twelve(site="IMI", seconds=10, fs=FS, seed=5):
    return select_leads(simulate_record(site, seconds, fs, seed), STANDARD_LEADS)


def noise(*shape):
    return np.random.default_rng(1).normal(0, 0.4, shape)


def changed(record, rows=slice(None), seconds=(0, None), to=None, add=0):
    signal = record.signal.copy()
    place = rows, slice(*(end and round(end * record.fs) for end in seconds))
    signal[place] = (signal[place] if to is None else to) + add
    return with_signal(record, signal)


@pytest.fixture(scope="module")
def graphs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("graphs")
    return {
        name: (RecordGraph.export(name, folder / name, FS), Predictor.load(name)) for name in MODELS
    }


ECG = twelve()
TIME = np.arange(10 * FS) / FS
# Each case, and whether the model for any leads and the one that needs eight give a verdict.
CASES = {
    "five seconds": (twelve(None, 5), True, True),
    "two minutes": (twelve("ASMI", 120), True, True),
    "an offset and wander": (changed(ECG, slice(6, 12), add=30 + np.sin(TIME)), True, True),
    "limb leads to derive": (select_leads(ECG, ["III", "aVR", *STANDARD_LEADS[6:]]), True, True),
    "limb leads alone": (select_leads(ECG, ["I", "II"]), True, False),
    "one lead": (select_leads(ECG, ["V2"]), True, False),
    "a stuck lead": (changed(ECG, 8, to=1.5), True, False),
    "a lead of noise": (changed(ECG, 11, to=noise(2500)), True, False),
    "a lead flat for most of the time": (changed(ECG, 7, (0, 9), to=0), True, False),
    "a clipped lead": (changed(ECG, 9, to=np.minimum(ECG.signal[9] + 1, 1.03)), True, False),
    "a wild lead": (changed(ECG, 6, add=20 * np.sin(3 * TIME)), True, True),
    "a dropout": (changed(ECG, seconds=(3, 6), to=0), True, True),
    "a gap": (changed(ECG, seconds=(0, 2), to=np.nan), True, True),
    "single missing samples": (
        changed(ECG, add=np.where(noise(12, 2500) > 1, np.inf, 0)),
        True,
        True,
    ),
    "a burst of noise": (changed(ECG, seconds=(0, 3), add=2 * noise(12, 750)), True, True),
    "swapped columns": (swap_columns(ECG, "aVL", "aVF"), True, True),
    "foreign limb leads": (changed(ECG, slice(2, 6), to=ECG.signal[6:10]), False, False),
    "noise": (with_signal(ECG, noise(12, 2500)), False, False),
    "hum": (changed(ECG, to=np.sin(2 * np.pi * 50.2 * TIME)), False, False),
    "a slow tone": (changed(ECG, to=np.sin(2 * np.pi * 1.2 * TIME)), False, False),
    "zeros": (changed(ECG, to=0), False, False),
    "a flat line": (changed(ECG, to=0.7), False, False),
    "nothing but NaN": (changed(ECG, to=np.nan), False, False),
    "two beats": (changed(ECG, seconds=(2, None), to=0), False, False),
    "microvolts": (scaled(ECG, 1000), False, False),
    "volts": (scaled(ECG, 0.001), False, False),
    "the largest floats": (scaled(ECG, 1e37), False, False),
    "a tenth of the speed": (replace(twelve(None, 5, 10 * FS), fs=FS), False, False),
}


@pytest.mark.parametrize("case", CASES)
def test_it_does_as_predict_does(case, graphs):
    record, *usable = CASES[case]
    for (graph, predictor), expected in zip(graphs.values(), usable, strict=True):
        found = graph(record)
        assert found["usable"] == expected
        difference, same = compare(graph, predictor, record)
        assert same
        assert difference < 0.01
        if not expected:
            assert not any(value.any() for value in found.values())


def test_the_interface(graphs):
    graph = graphs["resnet-robust"][0]
    found = graph(ECG)
    assert [(name, value.dtype.name, value.ndim) for name, value in found.items()] == [
        *(("mi_probability", "float32", 0), ("site_probabilities", "float32", 1)),
        *(("walls", "float32", 1), ("mi", "bool", 0), ("usable", "bool", 0)),
        ("r_peaks", "int64", 1),
    ]
    assert graph.about["walls"] == ["anterior", "inferior", "lateral", "posterior"]
    np.testing.assert_array_equal(found["r_peaks"], detect_r_peaks(ECG.signal, FS))


def test_what_only_python_reads_gets_no_verdict(graphs):
    graph = graphs["resnet-robust"][0]
    for length in (0, 1, 300, 5 * FS - 1):
        assert not graph.run(ECG.signal[:, :length])["usable"]
    assert not graph(on_paper(ECG, "3x4", filling=0))["usable"]


@given(st.integers(0, 2**32), st.integers(5 * FS, 7 * FS))
def test_no_signal_gives_nan_or_an_error(graphs, seed, length):
    rng = np.random.default_rng(seed)
    signal = ECG.signal[:, :length].copy()
    for _ in range(rng.integers(1, 6)):
        place = np.ix_(rng.random(12) < rng.random(), np.arange(*np.sort(rng.choice(length, 2))))
        size = signal[place].shape
        fills = [
            0,
            np.nan,
            -np.inf,
            3e38,
            9e5,
            noise(*size),
            1e-30 * noise(*size),
            noise(*size) > 1,
        ]
        signal[place] = fills[rng.integers(len(fills))]
    for graph, _ in graphs.values():
        found = graph.run(signal)
        assert all(np.isfinite(value).all() for value in found.values())
        assert found["usable"] >= found["mi"]


@pytest.mark.slow
@pytest.mark.parametrize("fs", [50, 128, 257, 499.907, 2000])
def test_other_rates(fs, tmp_path):
    graph = RecordGraph.export("resnet", tmp_path / "model", fs)
    assert compare(graph, Predictor.load("resnet"), twelve("ALMI", fs=fs))[0] < 0.02
    assert bool(graph.about["warnings"]) == (fs < 100)


def test_measured_frank_leads(small_run, tmp_path):
    graph = RecordGraph.export(small_run, tmp_path / "model", 1000, "--frank", "measured")
    record = select_leads(simulate_record("AMI", seed=9), FRANK_LEADS)
    assert compare(graph, Predictor.load(small_run), record)[0] < 1e-3
    assert graph(record)["walls"].shape == (0,)
    assert not graph(changed(record, 1, to=0))["usable"]


@pytest.mark.slow
def test_real_hospitals_and_bad_recordings(real_data, tmp_path):
    """benchmarks/record_graph.py runs the whole sets."""
    graph = RecordGraph.export("resnet-robust", tmp_path / "model", 500)
    predictor = Predictor.load("resnet-robust")
    hospitals = map(read_record, sorted(real_data.glob("challenge/**/*.hea"))[::6])
    assert all(d < 0.05 and same for d, same in (compare(graph, predictor, r) for r in hospitals))

    leads = ("I", "II", "III", "aVR", "aVF", "aVL", *STANDARD_LEADS[6:])
    outcomes = [
        compare(graph, predictor, Record(np.loadtxt(path, delimiter=",").T[1:] / 200, leads, 500))
        for path in sorted(real_data.glob("quality/[0-9]*.txt"))[::2]
    ]
    assert len(outcomes) == 80
    assert np.mean([difference < 0.05 and same for difference, same in outcomes]) > 0.9
