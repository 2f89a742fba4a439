"""Any leads, walls and injury, from training through export to a prediction."""

import csv
import shutil

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.special import expit
from small_runs import metrics, train

import mi_dl
from mi_dl.batches import auxiliary_heads
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import DataError, StorageError, UsageError
from mi_dl.features.preprocessing import prepare
from mi_dl.features.waveform import Waveform
from mi_dl.inference.bundle import Bundle
from mi_dl.records.leads import select_leads
from mi_dl.training.checkpoints import network_weights, read_checkpoint


@pytest.fixture(scope="module", autouse=True)
def _walls_from_a_small_cohort():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(auxiliary_heads, "MIN_EXAMPLES", 3)
        yield


@pytest.fixture(scope="module")
def run(cohort, tmp_path_factory):
    options = {"trainer.max_epochs": 12, "trainer.batch_size": 4, "split.validation_fraction": 0.3}
    options["split.test_fraction"] = 0.1
    return train(cohort, tmp_path_factory.mktemp("robust") / "run", "resnet-robust", options)


@pytest.mark.parametrize("leads", [["II"], ["V1", "V4"], ["aVL", "V2"], ["I", "II", "V2"]])
def test_a_verdict_is_calibrated_by_the_row_of_its_leads(run, leads):
    record = select_leads(simulate_record("IMI", seed=99), leads)
    prediction = mi_dl.Predictor.load(run).predict(record)
    with (run / "model" / "lead_sets.csv").open() as stream:
        (row,) = (r for r in csv.DictReader(stream) if r["leads"].split() == prediction.leads)
    assert set(leads) <= set(prediction.leads)
    assert prediction.threshold == float(row["balanced"])
    assert f"AUROC of {float(row['auroc']):.3f}" in prediction.warnings[-1]

    module = mi_dl.StageModule.load_from_checkpoint(run / "fold-1/detection/last.ckpt").eval()
    beat = prepare(record, Bundle(run / "model").description.preprocessing).median_beat()
    with torch.no_grad():
        inputs = torch.from_numpy(Waveform(step=8).transform(beat[None]))
        classes, side = (
            part.mean(dim=1)[0].numpy() for part in module.network.member_logits(inputs)
        )
    logits = {"MI": classes[1] - classes[0], "anterior": side[6], "inferior": side[7]}
    ours = {"MI": prediction.mi_probability, **prediction.walls}
    for name, logit in logits.items():
        expected = expit(float(row[f"{name} scale"]) * logit + float(row[f"{name} bias"]))
        assert ours[name] == pytest.approx(expected, abs=1e-4)


def test_the_graph_still_has_its_two_outputs(run):
    session = onnxruntime.InferenceSession(run / "model" / "model.onnx")
    assert [o.name for o in session.get_outputs()] == ["mi_probability", "site_probabilities"]


def test_injured_copies_are_in_no_result(run):
    assert metrics(run)["validation"]["detection"]["record"]["count"] == 9
    for name in ("split.csv", "records.csv"):
        assert len((run / name).read_text().splitlines()) == 1 + 30


def test_fine_tuning_keeps_the_walls(run, cohort, tmp_path):
    options = {"trainer.init_from": run, "trainer.learning_rate": 1e-9, "trainer.max_epochs": 1}
    tuned = train(cohort, tmp_path, "resnet", options | {"trainer.finding_task": 1})
    old, new = (
        network_weights(read_checkpoint(r / "fold-1/detection/last.ckpt")) for r in (run, tuned)
    )
    key = "side_head.1.weight"
    np.testing.assert_allclose(new[key][6:9], old[key][6:9], atol=1e-6)
    assert "inferior" in mi_dl.Predictor.load(tuned).predict(simulate_record()).walls


def test_a_damaged_table_is_named(run, tmp_path):
    model = shutil.copytree(run / "model", tmp_path / "model")
    (model / "lead_sets.csv").write_text("leads")
    with pytest.raises(StorageError, match=r"lead_sets\.csv: damaged"):
        mi_dl.Predictor.load(model).predict(select_leads(simulate_record(), ["II"]))


def test_what_cannot_be_calibrated_is_refused_before_training(cohort, tmp_path):
    names = ";".join(["I", *["skip"] * 14])
    rows = [f"{p},{n},{n % 2},{names}" for n, p in enumerate(sorted(cohort.glob("*/*.hea")))]
    (tmp_path / "own.csv").write_text("\n".join(["file,patient,label,leads", *rows]))
    with pytest.raises(DataError, match="records with all twelve"):
        train(tmp_path / "own.csv", tmp_path / "run", "resnet-robust")
    with pytest.raises(UsageError, match="take each lead alone"):
        train(cohort, tmp_path / "run", "resnet-robust", {"features.name": "mvmd"})


def test_a_classical_method_learns_from_injuries_too(cohort, tmp_path):
    plain, injured = (
        train(cohort, tmp_path / str(share), "morphology-paper", {"augment.injury": share})
        for share in (0, 0.2)
    )
    graphs = [(run / "fold-1/detection/classifier.onnx").read_bytes() for run in (plain, injured)]
    assert graphs[0] != graphs[1]
    assert metrics(plain)["test_set"] == metrics(injured)["test_set"]
