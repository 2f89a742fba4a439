"""Our graphs in onnxruntime 1.17 and OpenVINO, against the onnxruntime that `predict` uses.

`make test-runtimes` installs those two in an environment of their own, and runs this.
"""

import functools
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from mvmd_signals import sharp_signals

import mi_dl
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.features.waveform import Waveform
from mi_dl.features.wavelet_bands import WaveletBands
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder
from mi_dl.inference.bundle import Bundle
from mi_dl.records.leads import STANDARD_LEADS, select_leads

PYTHON = os.environ.get("MI_DL_RUNTIMES_PYTHON")
pytestmark = pytest.mark.skipif(not PYTHON, reason="run by make test-runtimes")

STORED = Path(__file__).parent.parent / "released"
OLD_ONNXRUNTIME = "onnxruntime-1.17"
every_runtime = pytest.mark.parametrize("runtime", [OLD_ONNXRUNTIME, "openvino"])
# What each method's networks take. That of mees is a multilayer perceptron on features.
TENSORS = {
    "mmdcnn": MvmdModes(exact=False),
    "wavelet-cnn": WaveletBands(),
    "resnet-robust": Waveform(step=8),
    "mees": None,
}
every_method = pytest.mark.parametrize("method", TENSORS)


@pytest.fixture
def agree(tmp_path, capsys):
    def check(runtime, graph, calls, tolerance=1e-4):
        """Return the reference's outputs, by name and call."""
        calls = [np.asarray(call, np.float32) for call in calls]
        files = tmp_path / "inputs.npz", tmp_path / "outputs.npz"
        np.savez(files[0], *calls)
        program = Path(__file__).with_name("run_graph.py")
        done = subprocess.run([PYTHON, program, runtime, graph, *files], capture_output=True)
        assert done.returncode == 0, done.stderr.decode()

        session = onnxruntime.InferenceSession(graph)
        results = [session.run(None, {session.get_inputs()[0].name: call}) for call in calls]
        names = [output.name for output in session.get_outputs()]
        expected, largest = dict(zip(names, zip(*results, strict=True), strict=True)), 0.0
        with np.load(files[1]) as found:
            for name, outputs in expected.items():
                for call, theirs in enumerate(outputs):
                    ours = found[f"{call}/{name}"].astype(float)
                    assert ours.shape == theirs.shape, name
                    np.testing.assert_allclose(ours, theirs, 0, tolerance, False, name)
                    largest = np.abs(ours - theirs).max(initial=largest)
        with capsys.disabled():
            print(f"{largest:.0e}", end=" ")
        return expected

    return check


@pytest.fixture(scope="module")
def records(real_data):
    headers = sorted(real_data.glob("ptb/*/*.hea"))[::3]
    return [mi_dl.read_record(header, duration=10) for header in headers]


@pytest.fixture(scope="module")
def model_of(real_data, tmp_path_factory):
    """The pretrained model, or else one of full size that has learned a little from PTB."""

    @functools.cache
    def make(method):
        out = tmp_path_factory.mktemp("models") / method
        if method == "resnet-robust":
            assert main(["export", method, "--out", str(out), "--fs", "1000"]) == 0
            return Bundle(out)
        settings = {"data.root": real_data / "ptb", "preprocess.max_beats": 6, "split.by": "beat"}
        settings |= {"trainer.max_epochs": 6, "trainer.batch_size": 16}
        # Whether a CPU has bfloat16 must not decide how sure of itself the model ends up.
        settings["trainer.precision"] = "32-true"
        mi_dl.train(method, out, settings)
        return Bundle(out / "model")

    return make


@pytest.fixture(scope="module")
def rows_of(model_of, records):
    """A few rows of each record; for a model of any leads, of fewer leads too."""

    @functools.cache
    def make(method):
        model = model_of(method)
        settings, given = model.description.preprocessing, list(records)
        if settings.any_leads:
            few = [["II"], ["I", "II", "V2"], ["V1", "V6"], STANDARD_LEADS[:6]]
            given += [select_leads(records[n], leads) for n, leads in enumerate(few)]
        return np.concatenate([model.inputs(prepare(record, settings))[:4] for record in given])

    return make


def in_growing_batches(rows):
    """A runtime may keep the buffers of an earlier call."""
    return [rows[:1], rows[1:6], rows, rows[-2:]]


def assert_telling(outputs):
    """Probabilities that are all 0, 1 or alike would agree whatever was computed."""
    for name, calls in outputs.items():
        values = np.concatenate(calls)
        assert np.ptp(values, axis=0).max() > 0.05, name
        assert np.sum((values > 0.01) & (values < 0.99)) >= 5, name


@every_runtime
@every_method
def test_the_network_on_real_records(runtime, method, model_of, rows_of, agree):
    rows, tensor = rows_of(method), TENSORS[method]
    inputs = tensor.transform(rows) if tensor else rows
    graph = model_of(method).folder / "network.onnx"
    assert_telling(agree(runtime, graph, in_growing_batches(inputs)))


@every_runtime
@every_method
def test_the_model_on_real_records(runtime, method, model_of, rows_of, agree):
    graph = model_of(method).folder / "model.onnx"
    assert_telling(agree(runtime, graph, in_growing_batches(rows_of(method))))


@pytest.mark.parametrize("method", ["resnet-robust", "mmdcnn"])
def test_the_record_graph_on_real_records(method, model_of, records, agree, tmp_path):
    folder = model_of(method).folder
    if not (folder / "record.onnx").exists():
        assert main(["export", str(folder), "--out", str(tmp_path / "m"), "--fs", "1000"]) == 0
        folder = tmp_path / "m"
    signals = [select_leads(record, STANDARD_LEADS).signal for record in records[:6]]
    outputs = agree(OLD_ONNXRUNTIME, folder / "record.onnx", [*signals, 0 * signals[0]])
    assert list(outputs["usable"]) == [True] * 6 + [False]


@every_runtime
@pytest.mark.parametrize(
    "modes",
    [MvmdModes(exact=False), MvmdModes(), MvmdModes(tau=0.1, max_iter=40)],
    ids=["fast", "exact", "tau"],
)
def test_mvmd_with_beats_that_are_done_again(runtime, modes, agree, tmp_path):
    settings = Preprocessing(leads=("X", "Y", "Z"), lowpass_hz=100)
    beats = prepare(simulate_record("AMI", seconds=8), settings).beats()
    beats = np.concatenate([beats[:6], sharp_signals(beats[0]), 0 * beats[:1]])
    given = Recorder("test").input("beats")
    output = modes.transform_in_graph(given, 3).named("modes")
    graph = given.recorder.finish([given.info(["n", 3, 651])], [output.info(["n", 15, 651])])
    (tmp_path / "modes.onnx").write_bytes(make_model(graph).SerializeToString())
    agree(runtime, tmp_path / "modes.onnx", in_growing_batches(beats), tolerance=1e-5)


@every_runtime
@pytest.mark.parametrize("preset", ["morphology-paper", "mees-paper"])
def test_knn_and_svm(runtime, preset, cohort, agree, tmp_path):
    mi_dl.train(preset, tmp_path / "run", {"data.root": cohort})
    model = Bundle(tmp_path / "run" / "model")
    records = [simulate_record(site, seed=50) for site in (None, "AMI", "IMI", "ILMI")]
    rows = [model.inputs(prepare(record, model.description.preprocessing)) for record in records]
    for name in ("model.onnx", "network.onnx"):
        outputs = agree(runtime, model.folder / name, rows)
        assert np.ptp(np.concatenate(outputs["mi_probability"])) > 0.05


@every_runtime
def test_a_released_model_runs_once_it_is_exported_again(runtime, agree, tmp_path):
    folder = tmp_path / "model"
    assert main(["export", str(STORED / "record-format-1"), "--out", str(folder)]) == 0
    vector = json.loads((folder / "network_test_vector.json").read_text())
    agree(runtime, folder / "model.onnx", [vector["beats"]])
    outputs = agree(runtime, folder / "network.onnx", [vector["inputs"]])
    np.testing.assert_allclose(outputs["mi_probability"][0], vector["mi_probability"], atol=1e-5)
    if runtime == OLD_ONNXRUNTIME:
        signal = np.tile(np.load(folder / "reference_beat.npy")[:, :600:4], 30)
        assert agree(runtime, folder / "record.onnx", [signal])["usable"] == (True,)
