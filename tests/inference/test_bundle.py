import hashlib
import json
import shutil

import numpy as np
import onnx
import onnxruntime
import pytest

from mi_dl import Predictor
from mi_dl.errors import StorageError
from mi_dl.graphs.values import Recorder
from mi_dl.inference.bundle import FINDINGS, FINDINGS_OUTPUT, PRETRAINED, UNUSED_FUNCTION, Bundle


@pytest.fixture
def model(tmp_path):
    return shutil.copytree(PRETRAINED / "resnet-vcg", tmp_path / "model")


def edit(model, **changes):
    path = model / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def sign(model):
    """As a stranger would, who can work out checksums too."""
    edit(
        model, sha256={p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in model.iterdir()}
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda model: (model / "model.onnx").unlink(), "model.onnx: missing"),
        (lambda model: (model / "model.onnx").write_bytes(b"x"), "model.onnx: damaged"),
        (
            lambda model: ((model / "model.onnx").write_bytes(b"x"), sign(model)),
            "not a usable ONNX",
        ),
        (lambda model: (model / "model.json").write_text("{"), "model.json: damaged"),
        (lambda model: (model / "model.json").unlink(), "neither a model folder nor a run"),
        (lambda model: edit(model, format_version=5), "newer.*Upgrade"),
        (lambda model: edit(model, thresholds={}), "model.json: damaged"),
        (lambda model: edit(model, preprocessing={"leads": ["Q"]}), "model.json: damaged"),
        (lambda model: edit(model, sites=["AMI"]), "does not fit"),
        (lambda model: edit(model, input="features", features={"name": "os.system"}), "missing"),
    ],
)
def test_a_damaged_model_is_one_message(model, damage, message):
    damage(model)
    with pytest.raises(StorageError, match=message):
        Predictor.load(model)


def test_a_link_out_of_the_folder_is_refused(model, tmp_path):
    (model / "model.onnx").rename(tmp_path / "outside.onnx")
    (model / "model.onnx").symlink_to(tmp_path / "outside.onnx")
    with pytest.raises(StorageError, match="outside the model folder"):
        Predictor.load(model)


@pytest.mark.parametrize("location", ["weights.bin", "../weights.bin", "{root}/weights.bin"])
def test_a_graph_cannot_take_weights_from_other_files(model, tmp_path, monkeypatch, location):
    graph = onnx.load(model / "model.onnx")
    tensor = max(graph.graph.initializer, key=lambda tensor: len(tensor.raw_data))
    (tmp_path / "weights.bin").write_bytes(tensor.raw_data)
    tensor.ClearField("raw_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=location.format(root=tmp_path))
    (model / "model.onnx").write_bytes(graph.SerializeToString())
    sign(model)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StorageError, match="not a usable ONNX"):
        Predictor.load(model)


def test_the_file_that_lists_the_findings_holds_that_output_alone():
    graph = onnx.GraphProto(output=[Recorder("").input(FINDINGS).info()])
    assert FINDINGS_OUTPUT.read_bytes() == onnx.ModelProto(graph=graph).SerializeToString()


def test_the_file_that_lets_batch_norm_fold_holds_one_idle_function():
    nodes = [onnx.helper.make_node("Identity", ["x"], ["y"])]
    opsets = [onnx.helper.make_opsetid("", 18)]
    function = onnx.helper.make_function("mi_dl", "Unused", ["x"], ["y"], nodes, opsets)
    assert UNUSED_FUNCTION.read_bytes() == onnx.ModelProto(functions=[function]).SerializeToString()


def test_with_that_function_batch_norm_is_folded(tmp_path):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "run.onnx"), 3
    graph = (PRETRAINED / "resnet-robust" / "model.onnx").read_bytes()
    onnxruntime.InferenceSession(graph + UNUSED_FUNCTION.read_bytes(), options)
    kinds = {node.op_type for node in onnx.load(tmp_path / "run.onnx").graph.node}
    assert kinds & {"Conv", "FusedConv"}
    assert "BatchNormalization" not in kinds


def test_a_pickled_array_is_not_loaded(model):
    np.save(model / "reference_beat.npy", np.array([{}], dtype=object))
    sign(model)
    with pytest.raises(StorageError, match="not a plain array"):
        _ = Bundle(model).reference_beat
