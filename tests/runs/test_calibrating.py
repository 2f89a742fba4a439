import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from scipy.special import expit, logit

import mi_dl
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record, write_cohort
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.records.leads import STANDARD_LEADS, select_leads


def calibrate(source, out, *options):
    return main(["calibrate", str(source), "--out", str(out), *map(str, options)])


def described(folder):
    return json.loads((folder / "model.json").read_text())


@pytest.fixture(scope="module")
def rare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rare")
    assert main(["export", "resnet-robust", "--out", str(folder / "plain"), "--fs", "250"]) == 0
    assert calibrate(folder / "plain", folder / "rare", "--prevalence", 0.05) == 0
    return folder / "rare"


@pytest.mark.parametrize("leads", [STANDARD_LEADS, ("II",), ("I", "II", "V2")])
def test_a_prevalence_is_bayes_rule_in_predict_and_in_the_graph(rare, leads):
    record = select_leads(simulate_record("ILMI", fs=250, seed=3), leads)
    before, after = (mi_dl.Predictor.load(m).predict(record) for m in ("resnet-robust", rare))
    shift = logit(0.05) - logit(0.248)
    assert after.mi_probability == pytest.approx(expit(logit(before.mi_probability) + shift), 1e-3)
    assert after.threshold == pytest.approx(expit(logit(before.threshold) + shift))
    assert (after.mi, after.site_probabilities) == (before.mi, before.site_probabilities)
    assert (after.model, after.mimics) == ("resnet-robust-calibrated", before.mimics)
    for wall, probability in before.walls.items():
        expected = probability / before.mi_probability * after.mi_probability
        if probability > before.mi_probability:
            expected = expit(logit(probability) + shift)
        assert after.walls[wall] == pytest.approx(expected, abs=1e-4)

    signal = np.zeros((12, record.signal.shape[1]), np.float32)
    signal[[STANDARD_LEADS.index(lead) for lead in record.leads]] = record.signal
    session = onnxruntime.InferenceSession(rare / "record.onnx")
    probability, mi = session.run(["mi_probability", "mi"], {"signal": signal})
    assert (probability, mi) == (pytest.approx(after.mi_probability, abs=0.01), after.mi)


def test_a_copy_can_be_calibrated_back(rare, tmp_path):
    source = shutil.copytree(rare, tmp_path / "source", ignore=shutil.ignore_patterns("record.*"))
    killed = tmp_path / ".back.0123abcd.partial"
    killed.mkdir()
    assert calibrate(source, tmp_path / "back", "--prevalence", 0.248) == 0
    assert not killed.exists()
    first, back = Bundle(find_model("resnet-robust")), Bundle(tmp_path / "back")
    beats = np.random.default_rng(0).normal(0, 0.1, (64, 12, 651)).cumsum(axis=2) / 5
    beats *= np.random.default_rng(1).random((64, 12, 1)) < 0.3
    was, now = (model.score(np.float32(beats)) for model in (first, back))
    assert (was["findings"][:, :4] > was["mi"] + 0.02).any()
    assert now["findings"] == pytest.approx(was["findings"], abs=1e-3)
    record = simulate_record("IMI", seed=1)
    before, after = (
        mi_dl.Predictor.load(m).predict(record) for m in ("resnet-robust", tmp_path / "back")
    )
    assert after.mi_probability == pytest.approx(before.mi_probability, abs=1e-4)
    assert after.model == "resnet-robust-calibrated"
    assert (tmp_path / "back" / "network.onnx").exists()
    tables = (
        list(Bundle(one).lead_sets.columns.values())
        for one in (tmp_path / "back", rare.parent / "plain")
    )
    np.testing.assert_allclose(*tables, atol=1e-9)


def test_labelled_records_are_reported_cautioned_and_remembered(cohort, tmp_path, capsys):
    assert calibrate("resnet-vcg", tmp_path / "own", "--data.root", cohort) == 0
    shown, about = capsys.readouterr().out, described(tmp_path / "own")
    assert "cross-validation over 18 patients with MI and 12 without" in shown
    assert "high-sensitivity: specificity" in shown
    assert about["prevalence"] == pytest.approx(0.6)
    before, after = (about["calibration"][side] for side in ("before", "after"))
    assert after["auroc"] == pytest.approx(before["auroc"])
    assert after["operating_points"]["balanced"]["threshold"] == about["thresholds"]["balanced"]
    warnings = mi_dl.Predictor.load(tmp_path / "own").predict(simulate_record()).warnings
    assert any("Calibrated on only 18 patients with MI and 12" in text for text in warnings)
    assert any("Synthetic" in text for text in warnings)
    assert calibrate(tmp_path / "own", tmp_path / "again", "--data.root", cohort) == 1
    assert "has seen every patient" in capsys.readouterr().err


def test_a_run_knows_its_prevalence_and_a_model_of_beats_is_cautioned(small_run, tmp_path):
    assert calibrate(small_run, tmp_path / "model", "--prevalence", 0.1) == 0
    about = described(tmp_path / "model")
    assumed = about["calibration"]["assumed_prevalence"]
    assert assumed == described(small_run / "model")["prevalence"] > 0
    assert "only roughly right" in about["warnings"][-1]


@pytest.mark.parametrize("stored", ["format-1-obwfb-paper", "format-3-strip"])
def test_stored_models_of_features_and_of_strips(stored, tmp_path):
    source = Path(__file__).parent.parent / "released" / stored
    write_cohort(tmp_path / "new", per_site=2, healthy=10, seconds=5)
    assert calibrate(source, tmp_path / "own", "--data.root", tmp_path / "new") == 0
    before, after = (described(tmp_path / "own")["calibration"][s] for s in ("before", "after"))
    assert after["brier_score"] < before["brier_score"] + 0.05
    assert mi_dl.Predictor.load(tmp_path / "own").predict(simulate_record()).site_probabilities


def test_refusals(small_run, tmp_path, capsys):
    write_cohort(tmp_path / "few", per_site=1, healthy=4, seconds=6)
    unknown = shutil.copytree(small_run / "model", tmp_path / "unknown")
    (unknown / "model.json").write_text(json.dumps(described(unknown) | {"prevalence": None}))
    out = tmp_path / "out"
    for arguments, status, words in [
        (("resnet", out), 2, "--data.root, a --prevalence, or both"),
        (("resnet", out, "--data.root", tmp_path / "few"), 1, "6 patients with MI and 4 without"),
        (("resnet", out, "--trainer.seed", 1), 2, "no option --trainer.seed"),
        ((unknown, out, "--prevalence", 0.1), 2, "--assumed-prevalence"),
        ((unknown, unknown, "--prevalence", 0.1, "--overwrite"), 2, "the model itself"),
        (("resnet", unknown, "--prevalence", 0.1), 2, "already holds a model"),
    ]:
        assert calibrate(*arguments) == status
        assert words in capsys.readouterr().err
    with pytest.raises(SystemExit):
        calibrate("resnet", out, "--prevalence", 5)
    assert "0.05 is for 5%" in capsys.readouterr().err
    assert not out.exists()
    assert calibrate(unknown, out, "--prevalence", 0.1, "--assumed-prevalence", 0.5) == 0
