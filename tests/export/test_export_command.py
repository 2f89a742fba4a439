import json
import shutil
from pathlib import Path

import onnx
import pytest
from exported_models import assert_copied, operators
from record_graphs import RecordGraph

from mi_dl.cli.main import main
from mi_dl.export.record_graph import verdict
from mi_dl.inference.bundle import PRETRAINED

STORED = Path(__file__).parent.parent / "released"
ADDED = ("network.onnx", "network_test_vector.json", "record.onnx", "record.json")
TINY = STORED / "format-2-resnet-robust" / "model"


def export(capsys, *words, status=0):
    assert main(["export", *map(str, words)]) == status
    return capsys.readouterr()


def test_a_shipped_model_is_copied_and_gains_one_standard_graph(tmp_path, capsys):
    out = tmp_path / "model"
    assert "Add --fs" in export(capsys, "resnet-vcg", "--out", out).out
    assert "--overwrite" in export(capsys, out, "--out", out, "--fs", 100, status=2).err
    graph = RecordGraph.export(out, out, 100, "--overwrite")

    shipped = {path.name for path in (PRETRAINED / "resnet-vcg").iterdir()}
    assert {path.name for path in out.iterdir()} == {*shipped, *ADDED}
    assert_copied(PRETRAINED / "resnet-vcg", out)
    assert json.loads((out / "record.json").read_text()) == graph.about
    model = onnx.load(out / "record.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in operators(model.graph)} == {""}
    assert "DFT" not in {node.op_type for node in operators(model.graph)}


@pytest.mark.parametrize("name", ["format-1-obwfb-paper", "format-2-resnet-robust"])
def test_the_graphs_of_a_run_declare_ir_version_8(name, tmp_path, capsys):
    export(capsys, STORED / name, "--out", tmp_path)
    assert {onnx.load(path).ir_version for path in tmp_path.glob("*.onnx")} == {8}


def test_a_damaged_record_graph_is_named_or_made_anew(tmp_path, capsys):
    model = shutil.copytree(STORED / "record-format-1", tmp_path / "model")
    (model / "record.onnx").write_bytes(b"damaged")
    words = [model, "--out", tmp_path / "copy"]
    assert "record.onnx: damaged" in export(capsys, *words, status=1).err
    export(capsys, *words, "--fs", 100)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([TINY, "--fs", 20], "50 to 32000 Hz"),
        ([TINY, "--frank", "measured"], "Add --fs"),
        ([TINY, "--fs", 500, "--frank", "measured"], "X, Y and Z do not give"),
        ([TINY, "--fold", 2], "no folds"),
        ([STORED / "format-1-obwfb-paper", "--fs", 500], "features in Python"),
        ([STORED / "format-1-obwfb-paper" / "model", "--fs", 500], "features in Python"),
    ],
)
def test_what_cannot_be_exported_is_explained(words, message, tmp_path, capsys):
    assert message in export(capsys, *words, "--out", tmp_path / "model", status=2).err
    assert not any(tmp_path.iterdir())


def always_usable(signal, layout, inspect=verdict.inspect_signal):
    inspection = inspect(signal, layout)
    return inspection._replace(usable=inspection.usable | True)


def late_peaks(signal, layout, inspect=verdict.inspect_signal):
    inspection = inspect(signal, layout)
    return inspection._replace(peaks=inspection.peaks + 3)


def negated_rows(*given, own=verdict._rows):
    rows, usable = own(*given)
    return -rows, usable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [
        ("_rows", negated_rows, "differs from predict"),
        ("_threshold", lambda *given: 2.0, "another prediction"),
        ("inspect_signal", always_usable, "that predict refuses"),
        ("inspect_signal", late_peaks, "other R peaks"),
    ],
)
def test_a_wrong_graph_is_not_written(name, fault, message, tmp_path, capsys, monkeypatch):
    out = tmp_path / "model"
    export(capsys, TINY, "--out", out)
    before = {path: path.read_bytes() for path in out.iterdir()}
    monkeypatch.setattr(verdict, name, fault)
    words = ["resnet-robust", "--out", out, "--fs", 100, "--overwrite"]
    assert message in export(capsys, *words, status=1).err
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before
