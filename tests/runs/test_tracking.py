"""Callback and logger objects in `mi_dl.train`."""

import pytest
from own_code import NoteRates
from pytorch_lightning.loggers import CSVLogger, MLFlowLogger
from small_runs import settings

import mi_dl
from mi_dl.errors import UsageError


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # MLflow's own, about its libraries and its file store
def test_mlflow_gets_one_run_with_the_config_the_stages_and_the_test(cohort, tmp_path, monkeypatch):
    for name in ("MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK", "MLFLOW_ALLOW_FILE_STORE"):
        monkeypatch.setenv(name, "true")
    logger = MLFlowLogger("lab", "first", tracking_uri=(tmp_path / "mlruns").as_uri())
    given, rates = settings(cohort, "morphology"), NoteRates()
    metrics = mi_dl.train(
        "morphology", tmp_path / "run", given, callbacks=[rates], loggers=[logger]
    )

    (run,) = logger.experiment.search_runs([logger.experiment_id])
    assert (run.info.run_name, run.info.status) == ("first", "FINISHED")
    assert (run.data.params["features.name"], run.data.params["split.seed"]) == ("morphology", "0")
    for stage in ("detection", "localization"):
        logged = logger.experiment.get_metric_history(run.info.run_id, f"{stage}/validation_loss")
        own = [row["validation_loss"] for row in metrics["history"] if row["stage"] == stage]
        assert [one.value for one in logged] == pytest.approx(own)
        kappa = metrics[stage]["record"]["kappa"]
        assert run.data.metrics[f"{stage}/test_record_kappa"] == pytest.approx(kappa)
    assert rates.rates


def test_a_classifier_logs_its_results_and_no_test_unless_asked(cohort, tmp_path):
    logger, given = CSVLogger(tmp_path), settings(cohort, "morphology-paper")
    mi_dl.train("morphology-paper", tmp_path / "run", given, test=False, loggers=[logger])
    logged = (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").read_text()
    assert "detection/validation_record_auroc" in logged
    assert "test" not in logged


@pytest.mark.parametrize(
    ("preset", "extra", "callbacks", "message"),
    [
        (
            "mees",
            {"trainer.devices": 2, "trainer.accelerator": "cpu"},
            [NoteRates()],
            "one process",
        ),
        ("mees", {}, [NoteRates], "takes instances"),
        ("mees-paper", {}, [NoteRates()], "without epochs"),
    ],
)
def test_mistakes(tmp_path, preset, extra, callbacks, message):
    with pytest.raises(UsageError, match=message):
        mi_dl.train(preset, tmp_path / "run", extra, callbacks=callbacks)
