"""A user's feature functions and scikit-learn's classifiers, from the command line to `predict`."""

import sys

import numpy as np
import pytest
import torch
from own_code import qrs_energy
from own_labels import read_table
from scipy.stats import spearmanr
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from small_runs import settings, train, train_arguments
from stop_and_resume import assert_predicts_as_scored, resume, stopped

import mi_dl
from mi_dl.cli.main import main
from mi_dl.config.loading import config_text, load_config
from mi_dl.errors import UsageError
from mi_dl.features.preprocessing import Preprocessing, prepare

FOREST = "sklearn.ensemble.RandomForestClassifier"


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Writes lab.py anew, and forgets the old one as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(sample):
        line = f"def level(beat, leads):\n    return {{'level': beat[1, {sample}]}}\n"
        (tmp_path / "lab.py").write_text(line)
        sys.modules.pop("lab", None)

    yield write
    sys.modules.pop("lab", None)


def feature_table(cohort, out, name, preset="morphology"):
    words = ["--config", preset, "--data.root", str(cohort), "--features.name", name]
    assert main(["features", *words, "--out", str(out)]) == 0
    return read_table(out)


def test_a_joined_function_through_a_resume_and_an_edit(cohort, tmp_path, edit, capsys):
    edit(330)
    run = stopped(cohort, tmp_path / "run", "morphology", {"features.name": "morphology,lab.level"})
    edit(250)
    assert resume(run) == 2
    assert "another version of lab.level: level of a test beat was" in capsys.readouterr().err
    edit(330)
    assert resume(run) == 0
    assert_predicts_as_scored(run, cohort, capsys, "--trust-code")

    for command in (["export", "--out", "copy"], ["calibrate", "--prevalence=0.1", "--out", "cal"]):
        words = [command[0], str(run / "model"), *command[1:-1], str(tmp_path / command[-1])]
        assert (main(words), main([*words, "--trust-code"])) == (2, 0)
        mi_dl.Predictor.load(words[-1], trust_code=True)
    edit(250)
    with pytest.raises(UsageError, match=r"lab\.level.*--trust-code"):
        mi_dl.Predictor.load(run)
    assert "lab" not in sys.modules
    with pytest.raises(UsageError, match="another version"):
        mi_dl.Predictor.load(run, trust_code=True)


def test_an_edit_never_meets_a_stale_cache(cohort, tmp_path, edit):
    for sample in (330, 250):
        edit(sample)
        rows = feature_table(cohort, tmp_path / "table.csv", "lab.level")
        record = mi_dl.read_record(cohort / rows[0]["record"])
        beats = prepare(record, Preprocessing(highpass_hz=None)).beats()
        found = [float(row["level"]) for row in rows[: len(beats)]]
        np.testing.assert_allclose(found, beats[:, 1, sample], rtol=1e-6)


def test_nan_leaves_out_a_beat_with_its_frame(cohort, tmp_path, monkeypatch):
    name = "[mees, own_code.nan_unless_tall]"
    every = feature_table(cohort, tmp_path / "all.csv", name, "mees")
    least = np.quantile([float(row["height"]) for row in every], 0.2)
    monkeypatch.setenv("LEAST_HEIGHT", str(least))
    frames = [every[at : at + 4] for at in range(0, len(every), 4)]
    kept = [r for f in frames if min(float(r["height"]) for r in f) > least for r in f]
    assert feature_table(cohort, tmp_path / "some.csv", name, "mees") == kept


def test_a_forest_through_a_resume_to_predict(cohort, tmp_path, capsys):
    extra = {"features.name": "morphology,own_code.qrs_energy", "model.name": FOREST}
    extra["model.init_args"] = "{n_estimators: 10, max_depth: 3}"
    run = tmp_path / "run"
    assert main(train_arguments(cohort, run, "morphology-paper", extra)) == 0
    before = (run / "predictions.csv").read_text()
    (run / "fold-1" / "localization" / "stage.json").unlink()
    assert resume(run) == 0
    assert (run / "predictions.csv").read_text() == before
    assert_predicts_as_scored(run, cohort, capsys, "--trust-code")


def test_a_run_ranks_records_as_scikit_learn_itself_does(cohort, tmp_path):
    extra = {"features.name": qrs_energy, "model.name": LogisticRegression, "targets": "mi"}
    run = train(cohort, tmp_path / "run", "morphology", extra)
    data = mi_dl.BeatDataModule.from_config("morphology", settings(cohort, extra=extra, preset=""))
    inputs, labels = data.dataset("train")[:][0].numpy(), data.dataset("train").labels
    scaler = StandardScaler().fit(inputs)
    theirs = LogisticRegression().fit(scaler.transform(inputs), labels)
    test = data.dataset("test")[:][0].numpy()
    ours = mi_dl.Predictor.load(run, trust_code=True)._bundles[0].score(test)["mi"][:, 0]
    assert spearmanr(ours, theirs.predict_proba(scaler.transform(test))[:, 1])[0] > 0.999


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"features.name": "own_code.as_a_list"}, r"returned \[1.0, 2.0\]"),
        ({"features.name": "own_code.make_folder"}, "failed with TypeError"),
        ({"features.name": "own_code.Tiny"}, "not a function"),
        ({"features.name": "own_code.at_random"}, "when it is called again"),
        ({"features.name": "morphology,own_code.named_as_ours"}, "named II_st_deviation"),
        ({"features.name": "morphology,mees"}, "one built-in set"),
        ({"features.name": "mvmd,own_code.qrs_energy"}, "is a tensor"),
        ({"model.name": "sklearn.semi_supervised.LabelSpreading"}, "cannot be converted to ONNX"),
        ({"model.name": "sklearn.linear_model.LinearRegression"}, "not a subclass"),
        ({"model.name": FOREST, "model.init_args": {"max_depth": -1}}, "max_depth"),
    ],
)
def test_a_mistake_is_named_before_the_data_is_read(tmp_path, extra, message):
    with pytest.raises(UsageError, match=message):
        train(tmp_path / "absent", tmp_path / "run", "morphology", extra)


def test_reading_a_config_imports_nothing(tmp_path):
    extra = {"features.name": ["absent.one", "morphology"], "features.st_offset_ms": 60}
    config = load_config("morphology", extra | {"model.name": "sklearn.absent.Class"})
    (tmp_path / "own.yaml").write_text(config_text(config))
    assert load_config(tmp_path / "own.yaml") == config
    assert config.import_paths() == ["sklearn.absent.Class", "absent.one"]


def test_an_mlp_is_fine_tuned_with_the_features_and_the_scaler_that_it_has(cohort, tmp_path):
    chosen = {"selection.ranking": "auto", "selection.detection_keep": 5}
    first = train(cohort, tmp_path / "first", "morphology", chosen)
    extra = {"trainer.init_from": first, "split.seed": 3, "trainer.learning_rate": 1e-6}
    second = train(cohort, tmp_path / "second", "morphology", extra)
    for stage in ("detection", "localization"):
        before, after = (mi_dl.load_network(run, stage).state_dict() for run in (first, second))
        torch.testing.assert_close(after, before, atol=1e-4, rtol=0)
    record = mi_dl.read_record(next(cohort.glob("*/*.hea")))
    before, after = (mi_dl.Predictor.load(run).predict(record) for run in (first, second))
    assert after.site_probabilities == pytest.approx(before.site_probabilities, abs=0.01)
