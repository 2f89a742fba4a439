"""Every preset goes through training, export and prediction, and all three agree."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import onnx
import pytest
from exported_models import assert_network_meets_its_vector
from record_graphs import RecordGraph, compare
from small_runs import metrics, train

import mi_dl
from mi_dl.config.loading import preset_names
from mi_dl.datasets.synthetic import simulate_record, write_ptb_record
from mi_dl.errors import UsageError
from mi_dl.features.preprocessing import prepare
from mi_dl.inference.bundle import Bundle
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.training.checkpoints import network_weights, read_checkpoint

# Stands for a program in another language: it knows the ONNX file and nothing of mi_dl.
FOREIGN_PROGRAM = """
import sys, numpy, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
beats = numpy.load(sys.argv[2])
mi, sites = session.run(["mi_probability", "site_probabilities"], {"beats": beats})
print([float(mi.mean()), *sites.mean(axis=0).tolist()])
"""


def table(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


def probabilities(row):
    return [
        float(value) for key, value in row.items() if key == "mi_probability" or key[:2] == "p_"
    ]


def assert_export_matches_training(run, root, count=4):
    predictor = mi_dl.Predictor.load(run)
    rows = table(run / "predictions.csv")[:count]
    assert rows
    for row in rows:
        result = predictor.predict(mi_dl.read_record(root / row["record"]))
        exported = [result.mi_probability, *result.site_probabilities.values()]
        np.testing.assert_allclose(exported, probabilities(row), atol=1e-4)
        assert (result.mi, result.site or "") == (row["mi"] == "1", row["site"])


def assert_foreign_program_agrees(run, root, scratch):
    row = table(run / "predictions.csv")[0]
    settings = Bundle(run / "model").description.preprocessing
    np.save(
        scratch / "beats.npy", prepare(mi_dl.read_record(root / row["record"]), settings).beats()
    )
    shutil.copy(run / "model" / "model.onnx", scratch / "alone.onnx")
    command = [sys.executable, "-c", FOREIGN_PROGRAM, "alone.onnx", "beats.npy"]
    printed = subprocess.run(command, cwd=scratch, capture_output=True, check=True).stdout
    np.testing.assert_allclose(json.loads(printed), probabilities(row), atol=1e-3)


@pytest.fixture(scope="module")
def inferior(tmp_path_factory):
    """Infarcts that are alike, and show in lead II, which is all that obwfb sees."""
    root = tmp_path_factory.mktemp("inferior")
    for number, site in enumerate([None, "IMI", None, "ILMI"] * 7):
        header = root / f"patient{number:03}" / "ecg.hea"
        write_ptb_record(header, simulate_record(site, seconds=8, seed=number), site)
    return root


@pytest.mark.parametrize("preset", [name for name in preset_names() if name != "mmdcnn"])
def test_preset(preset, cohort, inferior, tmp_path):
    # A ResNet sees one median beat a record, so it needs an easy task and small batches.
    resnet = preset.startswith("resnet")
    longer = {"trainer.batch_size": 4, "trainer.max_epochs": 8, "trainer.localization_epochs": 1}
    cohort = inferior if resnet or preset == "obwfb-paper" else cohort
    run = train(cohort, tmp_path / "run", preset, longer if resnet else {})
    assert_export_matches_training(run, cohort)
    graph = onnx.load(run / "model" / "model.onnx")
    assert [opset.domain for opset in graph.opset_import] == [""]
    assert_network_meets_its_vector(run / "model")
    if Bundle(run / "model").description.input == "beats":
        graph = RecordGraph.export(run / "model", tmp_path / "model", 500)
        record = select_leads(simulate_record("ASMI", fs=500, seed=8), STANDARD_LEADS)
        assert compare(graph, mi_dl.Predictor.load(run), record)[0] < 0.01
    if resnet or preset.endswith("-paper"):
        assert metrics(run)["detection"]["record"]["auroc"] > 0.7


def test_mmdcnn(small_run, cohort, tmp_path):
    assert_export_matches_training(small_run, cohort)
    assert_foreign_program_agrees(small_run, cohort, tmp_path)
    assert_network_meets_its_vector(small_run / "model")
    result = metrics(small_run)
    assert result["split"] == "patient"
    assert result["detection"]["record"]["auroc"] > 0.9
    assert "Synthetic" in result["warnings"][0]
    for stage in ("detection", "localization", "cascade"):
        for level in ("beat", "record", "patient"):
            assert {"accuracy", "sensitivity", "specificity", "kappa", "auroc"} <= result[stage][
                level
            ].keys()
    roles = {(row["patient"], row["role"]) for row in table(small_run / "split.csv")}
    assert len(roles) == len(dict(roles)) == 30
    assert len(list(small_run.glob("tensorboard/fold-1/*/events*"))) == 2


def test_the_test_vector_and_metadata_describe_the_graph(small_run):
    bundle = Bundle(small_run / "model")
    vector = json.loads((bundle.folder / "test_vector.json").read_text())
    scores = bundle.score(np.array(vector["beats"]))
    mi, sites = scores["mi"][:, 0], scores["site"]
    np.testing.assert_allclose(mi, vector["mi_probability"], atol=1e-5)
    np.testing.assert_allclose(sites, vector["site_probabilities"], atol=1e-5)
    (entry,) = onnx.load(bundle.folder / "model.onnx").metadata_props
    assert json.loads(entry.value)["preprocessing"]["leads"] == ["X", "Y", "Z"]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["mmdcnn", "wavelet-cnn"])
def test_exports_match_on_real_records(preset, real_data, tmp_path):
    root = tmp_path / "ptb"
    for patient in sorted((real_data / "ptb").glob("patient*"))[::3]:
        shutil.copytree(patient, root / patient.name)
    run = train(root, tmp_path / "run", preset, {"trainer.max_epochs": 1})
    assert_export_matches_training(run, root, count=1)
    assert_foreign_program_agrees(run, root, tmp_path)


def test_the_papers_variants_and_their_leak_warning(cohort, tmp_path):
    variants = {
        "stages": "single",
        "features.keep_modes": 2,
        "preprocess.highpass_hz": None,
        "split.by": "beat",
        "split.scheme": "kfold",
        "split.k": 2,
    }
    run = train(cohort, tmp_path / "run", extra=variants)
    result = metrics(run)
    assert len(result["folds"]["cascade"]["beat"]["accuracy"]["values"]) == 2
    assert result["detection"]["beat"]["count"] == sum(
        int(r["beats"]) for r in table(run / "records.csv")
    )
    assert sorted(path.name for path in run.glob("fold-1/*/")) == ["joint"]
    prediction = mi_dl.Predictor.load(run).predict(mi_dl.read_record(next(cohort.glob("*/*.hea"))))
    for warnings in (
        result["warnings"],
        prediction.warnings,
        [table(run / "predictions.csv")[0]["warning"]],
    ):
        assert any("same patients" in warning for warning in warnings)


def write_manifest(cohort, path, sites=True):
    lines = ["file,patient,label,site"]
    for number, header in enumerate(sorted(cohort.glob("*/*.hea"))):
        site = ("AMI", "IMI")[number % 2] if sites and number < 18 else ""
        lines.append(f"{header},=p{number},{'MI' if number < 18 else 'healthy'},{site}")
    path.write_text("\n".join(lines))
    return path


def test_a_manifest_without_sites_trains_a_detector(cohort, tmp_path):
    run = train(
        write_manifest(cohort, tmp_path / "own.csv", sites=False),
        tmp_path / "run",
        "morphology-paper",
    )
    assert metrics(run)["localization"]["record"]["accuracy"] is None
    assert table(run / "predictions.csv")[0]["patient"].startswith("'=p")
    prediction = mi_dl.Predictor.load(run).predict(mi_dl.read_record(next(cohort.glob("*/*.hea"))))
    assert (prediction.site, prediction.site_probabilities) == (None, {})


def test_fine_tuning_starts_from_the_runs_weights_and_knows_its_patients(
    small_run, cohort, tmp_path
):
    options = {"trainer.init_from": str(small_run), "trainer.learning_rate": 1e-8, "split.seed": 1}
    run = train(write_manifest(cohort, tmp_path / "own.csv"), tmp_path / "run", extra=options)
    for stage in ("detection", "localization"):
        old, new = (
            network_weights(read_checkpoint(r / "fold-1" / stage / "last.ckpt"))
            for r in (small_run, run)
        )
        for name in old:
            np.testing.assert_allclose(new[name], old[name], atol=1e-6)
    assert "had already seen" in metrics(run)["warnings"][0]
    with pytest.raises(UsageError, match=r"model\.dense is \[32\] there and \[8\] here"):
        train(cohort, tmp_path / "other", extra=options | {"model.dense": "8"})


def test_fine_tuning_from_a_shipped_model(cohort, tmp_path):
    from mi_dl.config.loading import load_config
    from mi_dl.runs.pipeline import train_run

    options = {"trainer.init_from": "resnet-vcg", "trainer.max_epochs": 1, "data.root": str(cohort)}
    train_run(load_config("resnet-vcg", options | {"trainer.learning_rate": 1e-8}), tmp_path)
    shipped = onnx.load_from_string(
        mi_dl.Predictor.load("resnet-vcg")._bundles[0].read("model.onnx")
    )
    kernels = {t.name: onnx.numpy_helper.to_array(t) for t in shipped.graph.initializer}
    tuned = network_weights(read_checkpoint(tmp_path / "fold-1" / "detection" / "last.ckpt"))
    names = [name for name in tuned if name.endswith(("weight", "bias"))]
    names = [name for name in names if not name.startswith("side_head.")]  # never exported
    assert len(names) > 20
    for name in names:
        np.testing.assert_allclose(tuned[name], kernels[f"detection/{name}"], atol=1e-6)
