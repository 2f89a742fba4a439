"""network.onnx, against the representation in NumPy and the scores of `predict`."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from exported_models import assert_network_meets_its_vector, run_network
from reports.handmade_models import handmade_model

from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.export import network_graph
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import prepare
from mi_dl.graphs.control_flow import choose
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder
from mi_dl.inference.bundle import Bundle
from mi_dl.records.lead_sets import SETS, set_members

STORED = Path(__file__).parent.parent / "released"
TINY = STORED / "format-2-resnet-robust" / "model"


def export(source, out, *flags):
    assert main(["export", str(source), "--out", str(out), *flags]) == 0
    return Bundle(out)


def beats_for(model):
    return model.inputs(prepare(simulate_record("ASMI", seed=5), model.description.preprocessing))


def test_a_released_model_of_any_leads_is_calibrated_for_every_set_of_them(tmp_path):
    export(TINY, tmp_path)
    assert_network_meets_its_vector(tmp_path)
    released = Bundle(TINY)
    beats = beats_for(released) * np.array([set_members(n) for n in range(1, SETS)])[:, :, None]
    found = run_network(tmp_path, beats[:, :, 2::8])
    assert list(found) == ["mi_probability", "site_probabilities", "findings"]
    scores = released.score(beats)
    expected = scores["mi"][:, 0], scores["site"], scores["findings"]
    for ours, theirs in zip(found.values(), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert len(np.unique(released.lead_sets.columns["MI bias"])) > 10


def test_every_weight_and_bias_is_a_constant(tmp_path):
    export(STORED / "format-1-resnet-vcg" / "model", tmp_path)
    graph = onnx.load(tmp_path / "network.onnx").graph
    constants = {tensor.name for tensor in graph.initializer}
    constants |= {node.output[0] for node in graph.node if node.op_type == "Constant"}
    convolutions = [node for node in graph.node if node.op_type == "Conv"]
    assert len(convolutions) == 12
    assert all(set(node.input[1:]) <= constants for node in convolutions)


def test_that_of_mmdcnn_takes_the_modes(small_run):
    model = Bundle(small_run / "model")
    beats = beats_for(model)
    modes = MvmdModes(exact=False).transform(beats)
    assert modes.shape[1:] == (15, 651)
    found, expected = run_network(model.folder, modes), model.score(beats)
    np.testing.assert_allclose(found["mi_probability"], expected["mi"][:, 0], atol=1e-4)
    np.testing.assert_allclose(found["site_probabilities"], expected["site"], atol=1e-4)
    vector = json.loads((model.folder / "network_test_vector.json").read_text())
    modes = MvmdModes(exact=False).transform(np.float32(vector["beats"]))
    np.testing.assert_allclose(modes, vector["inputs"], atol=1e-3)


def test_a_copy_gets_it_anew(small_run, tmp_path):
    model = shutil.copytree(small_run / "model", tmp_path / "model")
    (model / "network.onnx").write_bytes(b"damaged")
    export(model, model, "--overwrite")
    assert (model / "network.onnx").read_bytes() == (small_run / "model/network.onnx").read_bytes()


def branching_graph():
    beats = Recorder("own").input("beats")
    level = beats.op("Identity").named("detection/inputs").mean(2).mean(1)
    (chosen,) = choose(level.sum() > 0, lambda: [level * 2], [level])
    output = chosen.op("Sigmoid").named("mi_probability")
    return make_model(beats.recorder.finish([beats.info(["n", 3, 651])], [output.info(["n"])]))


@pytest.mark.parametrize("branches", [False, True])
def test_a_model_that_gives_none_is_exported_with_the_reason(
    branches, tmp_path, monkeypatch, capsys
):
    if branches:
        monkeypatch.setattr("reports.handmade_models._graph", lambda *given: branching_graph())
    export(handmade_model(tmp_path / "model", "XYZ").folder, tmp_path / "copy").check()
    assert ("itself uses If" if branches else "where its networks begin") in capsys.readouterr().err
    assert not list(tmp_path.glob("copy/network*"))


def test_a_wrong_one_is_left_out(tmp_path, monkeypatch, capsys):
    def spoil(model):
        next(node for node in model.graph.node if node.op_type == "Sigmoid").op_type = "Tanh"
        return model

    monkeypatch.setattr(network_graph, "_folded", spoil)
    export(TINY, tmp_path)
    assert "would differ from model.onnx" in capsys.readouterr().err
    assert not list(tmp_path.glob("network*"))
