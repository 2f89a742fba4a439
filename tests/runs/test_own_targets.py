"""A lab's own labels, from its table through training to every output."""

import json
import shutil
from functools import partial

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from own_labels import TARGETS, read_table, rows_of, write_table
from processes import finish, fork
from record_graphs import RecordGraph
from reports.page_reading import by_id, read_page, words
from sklearn.metrics import roc_auc_score
from small_runs import metrics, settings, train, train_arguments

import mi_dl
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record, write_cohort
from mi_dl.errors import DataError, UsageError
from mi_dl.inference.bundle import Bundle
from mi_dl.training.checkpoints import read_checkpoint

OWN = {"targets": TARGETS, "data.subgroups": "hospital", "trainer.batch_size": 6}
LEARNING = OWN | {"trainer.max_epochs": 12, "split.validation_fraction": 0.2}
OUTPUTS = ["omi_probability", "culprit_probabilities", "region_probabilities"]


@pytest.fixture(scope="module")
def table(cohort, tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("lab") / "table.csv", rows_of(cohort))


@pytest.fixture(scope="module")
def run(table):
    (own := table.with_name("own.yaml")).write_text(json.dumps(LEARNING))
    options = {"config": own} | {key: value for key, value in LEARNING.items() if key != "targets"}
    assert main(train_arguments(table, table.parent / "run", "resnet", options)) == 0
    return table.parent / "run"


def weights(run, stage):
    return read_checkpoint(run / "fold-1" / stage / "last.ckpt")["state_dict"]


def flat(prediction):
    each = (p.values() if isinstance(p, dict) else [p] for p in prediction.probabilities.values())
    return [probability for own in each for probability in own]


@pytest.mark.parametrize("preset", ["resnet-vcg", "morphology-paper"])
def test_the_labels_of_mi_under_other_names_give_the_same_run(table, tmp_path, preset):
    plain = dict.fromkeys(("trainer.side_task", "trainer.site_task", "trainer.soft_labels"), 0)
    plain |= {"trainer.class_weighting": 1, "split.scheme": "kfold", "split.k": 2}
    sites = {"given": "omi", "classes": "AMI,ALMI,ASMI,IMI,ILMI,IPLMI"}
    renamed = plain | {"targets": {"omi": {}, "where": sites}}
    ours, own = (train(table, tmp_path / n, preset, o) for n, o in (("a", plain), ("b", renamed)))
    assert read_table(ours / "split.csv") == read_table(own / "split.csv")
    for stage, name in (("detection", "omi"), ("localization", "where")):
        if preset != "morphology-paper":
            torch.testing.assert_close(weights(own, name), weights(ours, stage), rtol=0, atol=0)
        for level, found in metrics(own)["targets"][name].items():
            expected = metrics(ours)[stage][level]
            for key in found.keys() - {"classes", "per_class", "high_sensitivity"}:
                assert found[key] == expected[key]


def test_each_target_learns_and_is_scored_under_its_name(run):
    result, rows = metrics(run), read_table(run / "predictions.csv")
    assert result["detection"] is result["localization"] is result["cascade"] is None
    own = {name: levels["record"] for name, levels in result["targets"].items()}
    assert [own[name]["count"] for name in TARGETS] == [9, 5, 9]
    assert min(one["auroc"] for one in own.values()) > 0.8
    front = ["front" in row["true_region"].split("+") for row in rows]
    area = roc_auc_score(front, [float(row["region_probability_front"]) for row in rows])
    assert own["region"]["per_class"]["front"]["auroc"] == pytest.approx(area)
    assert all((row["culprit"] == "") == (row["omi"] == "0") for row in rows)
    assert {row["true_mi"] + row["mi_probability"] for row in rows} == {""}
    by_hospital = result["subgroups"]["hospital"].values()
    assert sum(group["targets"]["culprit"]["count"] for group in by_hospital) == 5
    page = words(read_page(run / "report.html"))
    assert all(text in page for text in ("culprit by subgroup", "region by record", "omi: missed"))
    assert "infarct" not in page.split("Metrics")[1]


def test_only_columns_that_the_settings_name_are_in_the_run(run):
    contents = b"".join(path.read_bytes() for path in run.rglob("*") if path.is_file())
    assert b"Secret" not in contents
    assert {row["hospital"] for row in read_table(run / "predictions.csv")} <= set("ABCDE")


def test_predict_and_all_three_graphs_agree_with_the_run(run, tmp_path, capsys):
    row = next(row for row in read_table(run / "predictions.csv") if row["omi"] == "1")
    record = mi_dl.read_record(row["record"])
    prediction = mi_dl.Predictor.load(run).predict(record)
    expected = [float(row[key]) for key in row if "_probability" in key and row[key]]
    assert flat(prediction) == pytest.approx(expected, abs=1e-3)
    region = [] if row["region"] == "none" else row["region"].split("+")
    assert prediction.labels == {"omi": True, "culprit": row["culprit"], "region": region}
    assert prediction.mi is prediction.mi_probability is prediction.site_probabilities is None

    graph = RecordGraph.export(run, tmp_path / "model", 1000)
    found = graph(record)
    assert list(found) == ["usable", "r_peaks", *OUTPUTS]
    assert np.hstack([found[name] for name in OUTPUTS]) == pytest.approx(expected, abs=0.01)
    assert graph.about["targets"]["culprit"]["classes"] == ["LAD", "LCX", "RCA"]
    for name in ("model.onnx", "network.onnx"):
        session = onnxruntime.InferenceSession(tmp_path / "model" / name)
        assert [output.name for output in session.get_outputs()] == OUTPUTS

    healthy = next(r["record"] for r in read_table(run / "predictions.csv") if r["omi"] == "0")
    command = ["predict", row["record"], healthy, "--model", str(run)]
    capsys.readouterr()
    assert main([*command, "--json", f"--csv={tmp_path}/t.csv", f"--report={tmp_path}/pages"]) == 0
    printed = capsys.readouterr()
    ill, well = map(json.loads, printed.out.splitlines())
    assert (ill["labels"], ill["mi"], well["labels"]["culprit"]) == (prediction.labels, None, None)
    assert "2 scored, 0 refused. omi: 1 positive, 1 negative." in printed.err
    cells = read_table(tmp_path / "t.csv")[0]
    assert (cells["omi"], cells["culprit"], cells["mi"]) == ("True", row["culprit"], "")
    assert float(cells["culprit_probability_LAD"]) == pytest.approx(expected[1], abs=1e-3)
    page = read_page(next((tmp_path / "pages").glob("0001*")))
    assert f"omi: positive culprit: {row['culprit']}" in words(by_id(page, "verdict"))
    assert "omi = 1 against omi = 0" in words(by_id(page, "explanation"))
    assert main([*command, "--window=5", f"--report={tmp_path}/windows"]) == 0
    assert "omi positive (" in capsys.readouterr().out
    assert "Probability of omi" in next((tmp_path / "windows").glob("0001*re.html")).read_text()


def test_evaluate_compare_and_load_go_by_name(run, table, tmp_path, capsys):
    assert main(["evaluate", str(run), f"--out={tmp_path}/again"]) == 0
    assert metrics(tmp_path / "again") == metrics(run)
    by_model = ["evaluate", str(run / "model"), f"--data.root={table}", f"--out={tmp_path}/model"]
    assert main(by_model) == 0
    for name, levels in metrics(tmp_path / "model")["targets"].items():
        expected = metrics(run)["targets"][name]["record"]
        assert levels["record"]["auroc"] == pytest.approx(expected["auroc"], abs=1e-6)
    other = train(table, tmp_path / "other", "resnet", LEARNING | {"trainer.max_epochs": 1})
    assert main(["compare", str(run), str(other), f"--against={run}", f"--out={tmp_path}/c"]) == 0
    rows = [r for r in read_table(tmp_path / "c" / "comparison.csv") if r["run"] == str(other)]
    assert [row["stage"] for row in rows] == list(TARGETS)
    for row in rows:
        theirs, ours = (metrics(one)["targets"][row["stage"]]["record"] for one in (other, run))
        assert float(row["auroc_difference"]) == pytest.approx(
            theirs["auroc"] - ours["auroc"], abs=1e-6
        )
    networks = (mi_dl.load_network(one, "culprit").state_dict() for one in (run, run / "model"))
    torch.testing.assert_close(*({k: v for k, v in one.items() if v.ndim} for one in networks))


@pytest.mark.slow
def test_each_kind_is_calibrated_anew_and_a_prevalence_keeps_the_labels(run, tmp_path, capsys):
    for seed in (1, 2):
        write_cohort(tmp_path / str(seed), per_site=3, healthy=12, seconds=5, seed=seed)
    rows = [*rows_of(tmp_path / "1"), *rows_of(tmp_path / "2")]
    # Here the arteries go by other names than the model has learned.
    turned = {"LAD": "LCX", "LCX": "RCA", "RCA": "RCA", "": ""}
    rows = (row | {"patient": n, "culprit": turned[row["culprit"]]} for n, row in enumerate(rows))
    new = write_table(tmp_path / "new.csv", rows)
    assert main(["calibrate", str(run), f"--data.root={new}", f"--out={tmp_path}/refit"]) == 0
    assert "front in region of own, calibrated" in capsys.readouterr().out
    report = json.loads((tmp_path / "refit" / "model.json").read_text())["calibration"]["targets"]
    assert report["culprit"]["after"]["log_loss"] < report["culprit"]["before"]["log_loss"]
    assert report["omi"]["patients"] == {"positive": 36, "controls": 24}

    assert main(["calibrate", str(run), "--prevalence=0.05", f"--out={tmp_path}/rare"]) == 0
    record = simulate_record("IMI", seed=500)
    models = run, tmp_path / "rare", tmp_path / "refit"
    before, rare, refit = (mi_dl.Predictor.load(one).predict(record) for one in models)
    assert (rare.labels, flat(rare)[1:]) == (before.labels, flat(before)[1:])
    assert rare.probabilities["omi"] < before.probabilities["omi"]
    assert refit.probabilities["culprit"]["LAD"] < before.probabilities["culprit"]["LAD"]


@pytest.mark.parametrize("copy", [None, "--prevalence=0.2"])
def test_the_calibration_in_model_json_is_the_one_in_the_graph(run, tmp_path, copy):
    assert not copy or main(["calibrate", str(run), copy, f"--out={tmp_path}"]) == 0
    model = Bundle(tmp_path if copy else run / "model")
    beats = np.array(json.loads((model.folder / "test_vector.json").read_text())["beats"])
    for target in model.description.targets:
        with torch.no_grad():
            logits = mi_dl.load_network(run, target.name)(torch.tensor(beats[..., 2::8]).float())
        own = model.description.calibrations[target.name]
        expected = own.probabilities(target, target.kind.scores(logits.numpy()))
        np.testing.assert_allclose(model.score(beats)[target.name], expected, atol=1e-4)


@pytest.mark.slow
def test_a_stopped_run_resumes_in_any_stage_but_not_on_other_labels(table, tmp_path, monkeypatch):
    own = shutil.copy(table, tmp_path / "table.csv")
    options = OWN | {"targets": TARGETS | {"mi": {"auxiliary": 1}}, "trainer.checkpoint_steps": 1}
    whole = train(own, tmp_path / "whole", "morphology", options)
    options["trainer.callbacks"] = {"class_path": "own_code.FailOnce", "init_args": {"steps": [3]}}
    monkeypatch.setenv("FAIL_NOTES", str(tmp_path))
    go_on = partial(train, own, tmp_path / "run", "morphology", options, resume=True)
    for _ in ("omi", "culprit"):
        with pytest.raises(ZeroDivisionError):
            go_on()
    write_table(
        own, (row | {"front": "0"} if n == 0 else row for n, row in enumerate(read_table(own)))
    )
    with pytest.raises(UsageError, match="1 changed"):
        go_on()
    shutil.copy(table, own)
    for name in TARGETS:
        torch.testing.assert_close(weights(go_on(), name), weights(whole, name), rtol=0, atol=0)


@pytest.mark.slow
def test_two_devices_score_each_record_once(table, tmp_path):
    (tmp_path / "own.yaml").write_text(json.dumps({"targets": TARGETS | {"mi": {"auxiliary": 1}}}))
    options = {"config": tmp_path / "own.yaml", "trainer.devices": 2, "trainer.accelerator": "cpu"}
    finish(fork(train_arguments(table, tmp_path / "run", "resnet-vcg", options)))
    assert main(["evaluate", str(tmp_path / "run"), f"--out={tmp_path}/alone"]) == 0
    assert metrics(tmp_path / "alone")["targets"] == metrics(tmp_path / "run")["targets"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset",
    ["mmdcnn", "mmdcnn-compact", "strip", "mees", "obwfb", "nonlinear-paper", "mees-paper"],
)
def test_other_presets_take_them_beside_mi(table, tmp_path, preset):
    targets = {"mi": {}, **TARGETS}
    if preset.endswith("-paper"):
        del targets["region"]
    run = train(table, tmp_path, preset, {"targets": targets, "preprocess.max_beats": 4})
    row = read_table(run / "predictions.csv")[0]
    assert list(row)[:11] == [*list(row)[:9], "split", "warning"]
    assert list(metrics(run)["targets"]) == list(targets)
    prediction = mi_dl.Predictor.load(run).predict(mi_dl.read_record(row["record"]))
    assert list(prediction.labels) == list(targets)
    assert prediction.probabilities["mi"] == prediction.mi_probability


@pytest.mark.slow
def test_fine_tuning_from_a_shipped_model_and_then_from_ones_own(table, tmp_path, caplog):
    caplog.set_level("INFO", "mi_dl")
    options = {"data.root": table, "targets": TARGETS, "trainer.max_epochs": 1}
    options |= {"trainer.learning_rate": 1e-9, "trainer.localization_learning_rate": 1e-9}
    mi_dl.train("resnet-robust", tmp_path / "a", options | {"trainer.init_from": "resnet-robust"})
    assert "are for MI alone, and are left out" in caplog.text
    key = "members.0.0.filters.0.0.weight"
    for name in TARGETS:
        expected = mi_dl.load_network("resnet-robust").state_dict()[key]
        torch.testing.assert_close(weights(tmp_path / "a", name)[f"network.{key}"], expected)
    result = mi_dl.train(
        "resnet-robust", tmp_path / "b", options | {"trainer.init_from": tmp_path / "a"}
    )
    assert [one["stage"] for one in result["starting_model"]["paired"]] == list(TARGETS)
    assert "the classes of culprit" in result["warnings"][-1]
    whole = simulate_record("IMI", seed=500)
    record = mi_dl.Record(whole.signal[1:2], ["II"], whole.fs)
    first, second = (mi_dl.Predictor.load(tmp_path / one).predict(record) for one in "ab")
    assert second.probabilities["culprit"] == pytest.approx(first.probabilities["culprit"])
    (row,) = (r for r in read_table(tmp_path / "a/model/lead_sets.csv") if r["leads"] == "II")
    assert first.thresholds["region"]["side"] == float(row["region: side balanced"])


@pytest.mark.parametrize("scheme", ["holdout", "kfold", "leave-one-out"])
def test_no_hospital_and_no_patient_is_on_two_sides(cohort, tmp_path, scheme):
    rows = list(rows_of(cohort))
    for number in range(0, 10, 2):  # each is then a patient of two hospitals
        rows[number]["patient"] = rows[number + 1]["patient"]
    options = {"split.groups": "hospital", "split.scheme": scheme, "split.k": 3, "targets": "omi"}
    run = train(
        write_table(tmp_path / "t.csv", rows), tmp_path / "run", "morphology-paper", options
    )
    hospital, roles = {str(row["file"]): row["hospital"] for row in rows}, {}
    for row in read_table(run / "split.csv"):
        for unit in (row["patient"], hospital[row["record"]]):
            roles.setdefault((row["fold"], unit), set()).add(row["role"])
    assert {len(own) for own in roles.values()} == {1}
    assert "no hospital on two sides" in metrics(run)["protocol"]
    assert "also has a record from a hospital" in metrics(run)["notes"][0]
    assert scheme == "holdout" or metrics(run)["targets"]["omi"]["record"]["count"] == 30


def test_a_final_fit_trains_on_all_and_scores_nothing(table, tmp_path, capsys):
    options = {"split.test_fraction": 0, "target": "mi"}
    assert main(train_arguments(table, tmp_path / "run", "morphology-paper", options)) == 0
    assert "nothing was scored" in capsys.readouterr().out
    roles = [row["role"] for row in read_table(tmp_path / "run" / "split.csv")]
    assert (len(roles), set(roles)) == (30, {"train", "validation"})
    assert not (tmp_path / "run" / "metrics.json").exists()
    assert mi_dl.Predictor.load(tmp_path / "run").predict(simulate_record()).labels == {"mi": False}
    assert main(["evaluate", str(tmp_path / "run"), f"--out={tmp_path}/e"]) == 2


def test_records_follow_the_batches_when_a_file_is_missing(cohort, tmp_path, caplog):
    rows = list(rows_of(cohort))
    rows[2]["file"] = "gone.hea"
    options = settings(write_table(tmp_path / "t.csv", rows), "resnet", {"targets": TARGETS})
    data = mi_dl.BeatDataModule.from_config("resnet", options, stage="culprit")
    (batch,) = data.train_dataloader()
    assert "not found, and are left out: gone.hea" in caplog.text
    assert [data.records[n]["culprit"] for n in batch.records] == [
        data.classes[n] for n in batch.labels
    ]
    assert (data.records[2]["patient"], data.records[2]["surname"]) == ("patient004", "Secret3")
    with pytest.raises(DataError, match=r"no column 'ward'\. It has: file, patient"):
        mi_dl.BeatDataModule.from_config("resnet", options | {"split.groups": "ward"}).setup()


@pytest.mark.slow
def test_from_arrays_to_a_model_by_name(cohort, tmp_path):
    frame = pd.DataFrame(rows_of(cohort))[::-1].replace("", None)
    records = list(map(mi_dl.read_record, frame["file"]))
    labels = frame[["OMI", "culprit"]].rename(columns={"OMI": "omi"})
    data = mi_dl.BeatDataModule.from_arrays(
        records,
        labels,
        frame["patient"].to_numpy("S"),
        settings={"targets.culprit.given": "omi"},
        columns={"hospital": frame["hospital"]},
    )
    assert data.classes == ("0", "1")
    assert (data.records[0]["patient"], data.records[0]["hospital"]) == ("patient030", "E")
    first, second = (mi_dl.models.ResNet(data.input_shape, n, widths=(8, 8)) for n in (2, 3))
    with pytest.raises(UsageError, match="culprit is given omi"):
        mi_dl.export_model(data, tmp_path / "model", {"culprit": second})
    folder = mi_dl.export_model(data, tmp_path / "model", {"culprit": second, "omi": first})
    assert list(mi_dl.Predictor.load(folder).predict(records[0]).labels) == ["omi", "culprit"]
    assert (folder / "record.onnx").exists()
