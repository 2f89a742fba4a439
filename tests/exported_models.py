"""What must hold for a folder that `mi-dl export` wrote."""

import hashlib
import json

import onnx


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
