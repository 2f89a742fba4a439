"""What must hold for a folder that `mi-dl export` wrote."""

import hashlib
import json

import numpy as np
import onnx
import onnxruntime


def assert_copied(source, copy):
    """Nothing has changed but the IR version of the graphs, and so a checksum."""
    for path in source.iterdir():
        copied = copy / path.name
        if path.suffix == ".onnx":
            expected = onnx.load(path)
            expected.ir_version = 8
            assert copied.read_bytes() == expected.SerializeToString()
        elif path.name == "model.json":
            expected = json.loads(path.read_text())
            digest = hashlib.sha256((copy / "model.onnx").read_bytes()).hexdigest()
            expected["sha256"]["model.onnx"] = digest
            assert json.loads(copied.read_text()) == expected
        else:
            assert copied.read_bytes() == path.read_bytes()


def run_network(folder, inputs):
    session = onnxruntime.InferenceSession(folder / "network.onnx")
    results = session.run(None, {"inputs": np.asarray(inputs, np.float32)})
    return {o.name: result for o, result in zip(session.get_outputs(), results, strict=True)}


def assert_network_meets_its_vector(folder):
    model = onnx.load(folder / "network.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert model.ir_version == 8
    assert [(opset.domain, opset.version) for opset in model.opset_import] == [("", 18)]
    assert not {"If", "Loop", "Scan"} & {node.op_type for node in model.graph.node}
    vector = json.loads((folder / "network_test_vector.json").read_text())
    for name, result in run_network(folder, vector["inputs"]).items():
        np.testing.assert_allclose(result, vector[name], atol=1e-5)
