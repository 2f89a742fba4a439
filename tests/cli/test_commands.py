import csv
import io
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from small_runs import metrics, train

from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record, write_cohort

FIELDS = ["record", "mi_probability", "mi", "site", "site_probabilities", "beats", "warnings"]
FIELDS += ["leads", "walls", "st_elevation", "mimics", "probabilities", "labels"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_command(*words, status=0):
        capsys.readouterr()
        try:
            returned = main(list(map(str, words)))
        except SystemExit as stop:
            returned = stop.code
        output = capsys.readouterr()
        assert returned == status, output
        return output

    return run_command


@pytest.fixture(scope="module")
def knn_run(cohort, tmp_path_factory):
    return train(cohort, tmp_path_factory.mktemp("knn") / "knn", "morphology-paper")


def test_json_is_one_line_a_record_in_order_and_a_bad_file_stops_nothing(run, cohort, tmp_path):
    (tmp_path / "empty").mkdir()
    names = [
        str(cohort / "patient030" / "s0030_re"),
        "absent.csv",
        "empty",
        str(cohort / "patient010"),
    ]
    output = run("predict", *names, "--json", status=1)
    healthy, absent, empty, inferior = map(json.loads, output.out.splitlines())
    assert list(healthy) == list(inferior) == FIELDS
    assert (healthy["record"], healthy["mi"], healthy["site"]) == (names[0], False, None)
    assert sum(healthy["site_probabilities"].values()) == pytest.approx(1, abs=1e-5)
    assert list(absent) == list(empty) == ["record", "error"]
    assert inferior["record"].startswith(names[3])


def test_many_files_in_processes_give_the_same_lines(run, cohort, monkeypatch):
    words = ["predict", cohort, "absent.csv", cohort / "patient001", "--json", "--duration", 6]
    alone = run(*words, status=1).out
    monkeypatch.setattr("mi_dl.archives.many_files.MIN_FILES", 2)
    assert run(*words, status=1).out == alone
    assert len(alone.splitlines()) == 32


def test_an_array_needs_its_rate_and_leads(run):
    np.save("vcg.npy", 1000 * simulate_record(fs=500, seconds=20).signal[12:].T)
    assert "--" in run("predict", "vcg.npy", status=1).err
    flags = ["--fs", 500, "--units", "uv", "--leads", "x, y, z", "--start", 5, "--duration", 10]
    output = run("predict", "vcg.npy", *flags).out
    assert "resnet-vcg" in output
    assert "not a medical device" in output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["predict"], "FILE_OR_DIR"),
        (["predict", "a", "--fs", "0"], "above 0"),
        (["predict", "a", "--model", "resnett"], "Did you mean 'resnet'"),
        (["train"], "--config"),
        (["train", "--config", "mmdcnn"], "--data.root"),
        (["train", "--config", "mmdcnn", "--split.by"], "needs a value"),
        (["train", "--config", "mmdcnn", "--trainer.max_epoch=1"], "trainer.max_epochs"),
        (
            [
                "train",
                "--config",
                "mmdcnn",
                "--trainer.devices",
                "99",
                "--trainer.accelerator",
                "mps",
            ],
            "Cannot run",
        ),
        (["evaluate", "resnet", "--split.by", "beat"], "no option --split.by"),
        (["features", "--config", "mmdcnn", "--out", "a.csv"], "no handcrafted features"),
    ],
)
def test_bad_usage_is_status_2(run, words, message):
    output = run(*words, status=2)
    assert message in output.err
    assert not output.out


@pytest.mark.parametrize(
    ("words", "heavy"),
    [
        (["--help"], ["numpy"]),
        (["train", "--help"], ["numpy"]),
        (["predict", "{record}"], ["torch", "pytorch_lightning", "scipy", "numba", "wfdb", "onnx"]),
        (
            ["predict", "{record}", "--model", "{run}", "--report", "{out}"],
            ["torch", "pytorch_lightning"],
        ),
    ],
)
def test_light_commands_stay_light(words, heavy, cohort, small_run, tmp_path):
    words = [w.format(record=cohort / "patient001", run=small_run, out=tmp_path) for w in words]
    command = [sys.executable, "-X", "importtime", "-m", "mi_dl", *words]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "mi_dl" in imported
    assert imported.isdisjoint(heavy)


def test_evaluate_never_scores_seen_patients_unasked(run, knn_run, cohort, tmp_path):
    run("evaluate", knn_run, "--out", "again")
    assert metrics(tmp_path / "again") == metrics(knn_run)

    output = run("evaluate", knn_run / "model", "--data.root", cohort, "--out", "unseen")
    assert "the model saw this patient" in output.out
    for stage in ("detection", "localization"):
        ours, theirs = (
            metrics(f)[stage]["record"]["confusion"] for f in (tmp_path / "unseen", knn_run)
        )
        assert ours == theirs

    output = run("evaluate", knn_run, "--include-seen", "--out", "all")
    assert "overstate" in output.out
    assert metrics(tmp_path / "all")["detection"]["record"]["count"] == 30
    assert "not empty" in run("evaluate", knn_run, "--out", "all", status=2).err


def test_evaluate_on_other_data_lists_a_bad_record(run, knn_run, tmp_path):
    write_cohort(tmp_path / "new", per_site=1, healthy=2, seconds=6, seed=50)
    (tmp_path / "new" / "patient001" / "s0001_re.dat").write_bytes(b"short")
    assert "Skipped" in run("evaluate", knn_run, "--data.root", "new").err
    folder = tmp_path / "checkpoints" / "evaluation-1"
    assert metrics(folder)["detection"]["record"]["count"] == 7
    assert "s0001_re,skipped" in (folder / "records.csv").read_text()
    assert (folder / "report.html").exists()


def test_compare_ranks_only_runs_of_one_split(run, small_run, knn_run, cohort, tmp_path):
    rows = list(
        csv.DictReader(io.StringIO(run("compare", small_run, knn_run, "--format", "csv").out))
    )
    detection = [row for row in rows if row["stage"] == "detection"]
    kappas = [metrics(folder)["detection"]["record"]["kappa"] for folder in (small_run, knn_run)]
    assert [float(row["kappa"]) for row in detection] == sorted(kappas, reverse=True)
    assert detection[0]["rank"] == "1"

    leaky = train(cohort, tmp_path / "leaky", "morphology-paper", {"split.by": "beat"})
    output = run("compare", knn_run, leaky, "--format", "markdown", "--out", "table").out
    assert "| detection |  |" in output
    assert "Not ranked" in output
    assert "same patients" in output
    assert (tmp_path / "table" / "comparison.md").read_text() == output
    assert "other results" in run("compare", knn_run, "--out", leaky, status=2).err


def test_export_needs_no_data_and_gives_the_runs_model(run, knn_run, tmp_path):
    copy = shutil.copytree(knn_run, tmp_path / "copy")
    config = copy / "config.yaml"
    config.write_text(config.read_text().replace("root: /", "root: /gone/"))
    run("export", copy, "--out", "model")
    assert (tmp_path / "model/model.onnx").read_bytes() == (
        knn_run / "model/model.onnx"
    ).read_bytes()


def test_feature_table(run, cohort, tmp_path):
    from mi_dl import read_record
    from mi_dl.features.morphology import Morphology
    from mi_dl.features.preprocessing import Preprocessing, prepare

    run("features", "--config", "morphology", "--data.root", cohort, "--out", "table.csv")
    with (tmp_path / "table.csv").open() as stream:
        first = next(csv.DictReader(stream))
    prepared = prepare(read_record(cohort / first["record"]), Preprocessing(highpass_hz=None))
    named = [float(first[name]) for name in Morphology().names(prepared.leads)]
    np.testing.assert_allclose(named, prepared.features(Morphology()).values[0], rtol=1e-6)
    assert (len(named), first["site"]) == (36, "AMI")


def test_a_point_of_the_sweep_is_the_run_with_that_lead_and_number(run, cohort, tmp_path):
    common = ["--data.root", cohort, "--split.test_fraction", 0.3, "--split.by", "beat"]
    assert main(["sweep", "--selection.detection_keep=3", "--out=s.csv"]) == 2
    common += ["--selection.ranking", "correlation"]
    output = run(
        "sweep", *common, "--preprocess.leads", "V5,V3", "--keep", "2,3,96", "--out", "s.csv"
    )
    assert "same patients" in output.out
    with (tmp_path / "s.csv").open() as stream:
        points = {(p["stage"], p["lead"], p["features"]): p for p in csv.DictReader(stream)}
    assert len(points) == 8
    options = {"split.by": "beat", "selection.ranking": "correlation"}
    options |= {"selection.localization_keep": 2}
    single = metrics(train(cohort, tmp_path / "one", "nonlinear-paper", options))["localization"][
        "beat"
    ]
    for name in ("accuracy", "sensitivity", "specificity"):
        assert float(points["localization", "V3", "2"][f"test_{name}"]) == pytest.approx(
            single[name]
        )
    assert "Validation accuracy" in (tmp_path / "s_chart.svg").read_text()


def test_a_csv_on_windows_standard_output_has_single_line_ends(small_run, tmp_path, monkeypatch):
    windows = io.TextIOWrapper(io.BytesIO(), newline="\r\n")
    monkeypatch.setattr("sys.stdout", windows)
    assert main(["compare", str(small_run), "--format=csv", f"--out={tmp_path}"]) == 0
    assert windows.buffer.getvalue() == (tmp_path / "comparison.csv").read_bytes()


def test_the_help_of_train_lists_settings_that_exist(run):
    from mi_dl.config.loading import flatten, load_config

    listed = set(re.findall(r"^  --(\w+\.\w+)", run("train", "--help").out, re.M))
    assert {"trainer.max_epochs", "trainer.learning_rate", "split.by"} <= listed
    assert listed - {"targets.NAME"} <= flatten(load_config("mmdcnn").to_dict()).keys()
