"""Runs and models from before `features.exact` keep the exact form, whatever the preset says."""

import json
import shutil

import pytest
import yaml
from small_runs import as_released, config, train

from mi_dl.config.loading import load_config
from mi_dl.errors import UsageError
from mi_dl.training.fine_tuning import starting_point
from mi_dl.training.run_folder import Run

SHORT = {"trainer.max_epochs": 1, "preprocess.max_beats": 2}


def stored_features(run):
    return json.loads((run / "model" / "model.json").read_text())["features"]


@pytest.fixture(scope="module")
def exact_run(cohort, tmp_path_factory):
    return train(cohort, tmp_path_factory.mktemp("exact"), extra=SHORT | {"features.exact": True})


@pytest.fixture
def format_1_run(exact_run, tmp_path):
    run = shutil.copytree(exact_run, tmp_path / "run")
    as_released(run, 1)
    for path, load, dump in (
        (run / "config.yaml", yaml.safe_load, yaml.safe_dump),
        (run / "model" / "model.json", json.loads, json.dumps),
    ):
        document = load(path.read_text()) | {"format_version": 1}
        del document["features"]["exact"]
        path.write_text(dump(document))
    return run


def test_new_runs_of_the_presets_are_fast(small_run):
    assert stored_features(small_run)["exact"] is False
    assert load_config("mmdcnn-robust").features.exact is False


def test_a_format_1_run_resumes_by_its_preset_and_stays_exact(cohort, format_1_run):
    assert Run(format_1_run).config.features.exact
    before = (format_1_run / "predictions.csv").read_text()
    train(cohort, format_1_run, extra=SHORT | {"trainer.prepare_on": "cpu"}, resume=True)
    assert (format_1_run / "predictions.csv").read_text() == before
    assert stored_features(format_1_run)["exact"] is True


def test_a_run_that_chose_its_form_cannot_change_it(cohort, exact_run):
    with pytest.raises(UsageError, match=r"features\.exact was True and is now False"):
        train(cohort, exact_run, extra=SHORT, resume=True)


def test_an_exact_model_can_be_fine_tuned_by_the_preset(cohort, exact_run, format_1_run):
    for source in (exact_run, format_1_run):
        start = starting_point(config(cohort, extra={"trainer.init_from": str(source)}))
        assert set(start.weights) == {"detection", "localization"}
