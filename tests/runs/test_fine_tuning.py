import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import logit, softmax
from small_runs import as_released, config, metrics, train

import mi_dl
from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record, write_cohort
from mi_dl.devices.cluster import ALONE
from mi_dl.evaluation import adaptation
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.targets.infarction import MI, SIX_SITES, site_target
from mi_dl.training.fine_tuning import starting_point
from mi_dl.training.probed_calibration import probed_calibrations
from mi_dl.training.retention import retaining
from mi_dl.training.run_folder import Run

START = "resnet-vcg-robust"


@pytest.fixture(scope="module")
def tuned(cohort, tmp_path_factory):
    """On a manifest that says only whether there is MI."""
    folder = tmp_path_factory.mktemp("tuned")
    files = sorted(cohort.glob("*/*.hea"))
    rows = [f"{path},{n},{int(n < 18)}" for n, path in enumerate(files)]
    (folder / "own.csv").write_text("\n".join(["file,patient,label", *rows]))
    options = f"--trainer.init_from {START} --trainer.max_epochs 1 --trainer.learning_rate 1e-5"
    command = ["train", "--config", START, "--data.root", str(folder / "own.csv")]
    command += ["--out", str(folder / "run"), "--split.test_fraction=0.3", *options.split()]
    assert main(command) == 0
    return folder / "run"


@pytest.mark.slow
def test_what_the_data_cannot_teach_is_kept_and_said(tuned):
    start, own = (Bundle(find_model(one)).description for one in (START, tuned))
    assert (own.findings, own.sites, own.method) == (start.findings, start.sites, f"{START}-tuned")
    assert own.calibrations["mi"].thresholds == pytest.approx(start.calibrations["mi"].thresholds)
    record = simulate_record("ILMI", seed=5)
    before, after = (mi_dl.Predictor.load(one).predict(record) for one in (START, tuned))
    assert after.site_probabilities == pytest.approx(before.site_probabilities, abs=1e-4)
    assert after.walls == pytest.approx(before.walls, abs=0.1)
    (said,) = [text for text in after.warnings if f"kept from {START}" in text]
    assert all(part in said for part in ("pacing", "the sites", "both thresholds"))
    assert said in metrics(tuned)["warnings"]
    module = mi_dl.StageModule.load_from_checkpoint(tuned / "fold-1/localization/last.ckpt")
    shipped = mi_dl.load_network(START, "localization").state_dict()
    torch.testing.assert_close(module.network.state_dict(), shipped, rtol=0, atol=0)


@pytest.mark.slow
def test_it_reports_itself_against_its_start(tuned, tmp_path, capsys):
    assert main(["evaluate", str(tuned), "--out", str(tmp_path / "again")]) == 0
    assert f"This run minus {START}" in (said := capsys.readouterr().out)
    assert "balanced_accuracy" not in said
    assert "detection     beat" not in said
    own, start = metrics(tuned), metrics(tuned / "start")
    assert metrics(tmp_path / "again")["starting_model"] == own["starting_model"]
    (paired,) = (one for one in own["starting_model"]["paired"] if one["stage"] == "detection")
    ours, theirs = (one["detection"]["record"] for one in (own, start))
    assert paired["count"] == ours["count"] == theirs["count"]
    for name, found in paired["differences"].items():
        if found["difference"] is not None:
            assert found["difference"] == pytest.approx(ours[name] - theirs[name], abs=1e-6)
    assert "Against the starting model" in (tuned / "report.html").read_text()
    assert main(["compare", str(tuned), str(tuned / "start"), "--out", str(tmp_path / "c")]) == 0
    assert "Not ranked" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_run_from_before_retention_goes_on_without_it(tuned, tmp_path):
    run = shutil.copytree(tuned, tmp_path / "run", ignore=shutil.ignore_patterns("fold-*", "start"))
    as_released(run, 2, sites=[], heeds_copies=True)
    assert main(["train", "--out", str(run), "--resume"]) == 0
    about = Bundle(run / "model").description
    assert (about.sites, about.findings, about.calibrations["mi"].thresholds[0, 0]) == ((), (), 0.5)
    assert "starting_model" not in metrics(run)


@pytest.mark.slow
def test_what_is_lost_is_in_the_models_warnings(cohort, tmp_path):
    options = {"data.root": cohort, "trainer.init_from": "resnet-robust", "trainer.max_epochs": 1}
    options |= {"data.sites": "ten", "name": "ours", "trainer.learning_rate": 1e-5}
    mi_dl.train("resnet", tmp_path, options)
    about = Bundle(tmp_path / "model").description
    (said,) = [text for text in about.warnings if "does not give" in text]
    assert all(part in said for part in ("pacing", "LMI", "fewer leads"))
    assert about.method == "ours"
    record = simulate_record("ILMI", seed=5)
    before, after = (mi_dl.Predictor.load(m).predict(record) for m in ("resnet-robust", tmp_path))
    never = dict.fromkeys(("IPMI", "LMI", "PMI", "PLMI"), 0)
    assert after.site_probabilities == pytest.approx(before.site_probabilities | never, abs=1e-4)
    assert "IMI," not in said


@pytest.mark.slow
def test_a_prevalence_moves_with_the_bias(tmp_path):
    """By Bayes' rule, half of a bias stands for half of the way in log-odds."""
    write_cohort(tmp_path / "data", per_site=4, healthy=24, seconds=8)
    rare, tuned = tmp_path / "rare", tmp_path / "tuned"
    assert main(["calibrate", "resnet-vcg", "--prevalence=0.05", f"--out={rare}"]) == 0
    options = {"data.root": tmp_path / "data", "trainer.init_from": rare, "targets": "mi"}
    options |= {"trainer.max_epochs": 1, "split.validation_fraction": 0.4}
    with pytest.MonkeyPatch.context() as patch:
        # Half of the move that validation asks for, where a linear rule errs most.
        patch.setattr(adaptation, "_justified_share", lambda s, _: np.full(np.shape(s), 0.5))
        found = mi_dl.train("resnet-vcg", tuned, options)
    validation = found["validation"]["detection"]["record"]["per_class"]
    share = validation["MI"]["count"] / sum(own["count"] for own in validation.values())
    halfway = (logit(0.05) + logit(share)) / 2
    assert logit(Bundle(tuned / "model").prevalence("mi")) == pytest.approx(halfway)
    assert any("moved the prevalence of MI" in text for text in found["warnings"])


@pytest.mark.parametrize("stages", ["two", "single"])
def test_a_graph_gives_back_the_calibration_that_went_into_it(stages, small_run, cohort, tmp_path):
    run = small_run if stages == "two" else train(cohort, tmp_path, extra={"stages": stages})
    model, site = Bundle(run / "model"), site_target(SIX_SITES)
    stored, read = (
        Run(run).calibration(1, [MI, site])[0],
        probed_calibrations(model, stages != "two"),
    )
    logits = np.random.default_rng(0).normal(0, 3, (9, 6))
    for own in (read, model.description.calibrations):
        np.testing.assert_allclose(own["mi"].pairs, stored["mi"].pairs, atol=1e-3)
        sites = (one["site"].probabilities(site, logits) for one in (own, stored))
        np.testing.assert_allclose(*sites, atol=1e-3)


def test_the_graph_of_the_default_model_agrees_with_its_table():
    model = Bundle(find_model("resnet-robust"))
    read = probed_calibrations(model, False)
    for output in model.description.outputs[:2]:
        table = model.lead_sets.calibration(output).pairs[-1]
        np.testing.assert_allclose(read[output.name].pairs, table, atol=5e-3)


def test_a_calibrated_copy_gives_back_its_own_calibration(tmp_path):
    assert main(["calibrate", "mmdcnn-compact", "--prevalence=0.5", "--out", str(tmp_path)]) == 0
    plain, moved = (Bundle(find_model(one)) for one in ("mmdcnn-compact", tmp_path))
    before, after = (probed_calibrations(one, False) for one in (plain, moved))
    expected = before["mi"].pairs - [0, logit(plain.prevalence())]
    np.testing.assert_allclose(after["mi"].pairs, expected, atol=1e-3)
    np.testing.assert_allclose(after["findings"].pairs, before["findings"].pairs, atol=1e-3)


def test_the_loss_is_least_where_an_untaught_site_keeps_its_share(small_run, tmp_path):
    write_cohort(tmp_path / "all", per_site=4, healthy=4, seconds=5)
    labels = ["IMI"] * 12 + ["ASMI"] * 11 + ["AMI"] + ["healthy"] * 4
    files = sorted((tmp_path / "all").glob("*/*.hea"))
    # Two more patients for each of the other sets, and each in a fold of its own kind.
    write_cohort(tmp_path / "held", per_site=1, healthy=2, seconds=6)
    held = sorted((tmp_path / "held").glob("*/*.hea"))[-4:]
    rows = [
        f"{path},{n},{label},1" for n, (path, label) in enumerate(zip(files, labels, strict=True))
    ]
    rows += [f"{p},h{n},{'IMI' if n < 2 else 'healthy'},{2 + n % 2}" for n, p in enumerate(held)]
    (tmp_path / "own.csv").write_text("\n".join(["file,patient,label,fold", *rows]))
    own = config(tmp_path / "own.csv", extra={"trainer.init_from": str(small_run)})
    own = replace(
        own, split=replace(own.split, train_folds=(1,), validation_folds=(2,), test_folds=(3,))
    )
    plain = BeatDataModule(own, stage="localization").stage_data
    task = retaining(plain, starting_point(own), ALONE)

    learned = task.labels.shares * task.class_weights
    network = mi_dl.load_network(small_run, "localization")
    for entry in (0, 15, 23):
        with torch.no_grad():
            logits = network(
                torch.from_numpy(plain.inputs(np.flatnonzero(plain.prepared.records == entry)))
            )
        start, least = softmax(logits.numpy(), axis=1).mean(axis=0), learned[entry]
        untaught = [0, 1, 4, 5]
        np.testing.assert_allclose(least[untaught] / least.sum(), start[untaught], atol=1e-5)
    assert (learned[0, 2], learned[15, 3]) == (0, 0)
