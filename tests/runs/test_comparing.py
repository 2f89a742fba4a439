"""`compare` on copies of one run whose predictions are rewritten, and the folds of a k-fold run."""

import csv
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from own_labels import write_table
from small_runs import metrics, train

import mi_dl
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import write_cohort
from mi_dl.errors import UsageError
from mi_dl.runs.comparing import compare_folders

TRUTH = np.arange(300) % 2


def table(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def rewritten(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(name, skill, seed=0, skipped=0, rate="0.001"):
        folder = shutil.copytree(
            small_run, tmp_path / name, ignore=shutil.ignore_patterns("*/", "fold-*", "model")
        )
        config = (folder / "config.yaml").read_text().replace("rate: 0.001", f"rate: {rate}")
        (folder / "config.yaml").write_text(
            config.replace("false\n  seed: 0", f"false\n  seed: {seed}")
        )
        noise = np.random.default_rng(0).normal(size=300) + 0.2 * np.random.default_rng(
            seed + 1
        ).normal(size=300)
        scores = 1 / (1 + np.exp(-skill * (TRUTH - 0.5) - noise))
        lines = [
            f"r{n},p{n // 4}-{TRUTH[n]},1,{TRUTH[n]},,{p},0.5,{int(p >= 0.5)}"
            for n, p in enumerate(scores.tolist())
        ]
        header = "record,patient,fold,true_mi,true_site,mi_probability,threshold,mi"
        (folder / "predictions.csv").write_text("\n".join([header, *lines[skipped:]]))
        results = metrics(folder)
        results["detection"]["record"] = mi_dl.evaluate_scores(TRUTH[skipped:], scores[skipped:])
        results["targets"]["mi"] = results["detection"]
        del results["target_definitions"]["site"]
        (folder / "metrics.json").write_text(json.dumps(results))
        return scores

    return make


def test_runs_are_paired_on_what_they_share_and_judged_in_words(rewritten, tmp_path, capsys):
    best, like = rewritten("best", 2.5), rewritten("like", 2.47, skipped=20, rate="0.002")
    rewritten("poor", 1, rate="0.003")
    assert (
        main(
            ["compare", "poor", "like", "best", "--stage=detection", "--against=best", "--out=out"]
        )
        == 0
    )
    output = capsys.readouterr().out
    sentence = "by kappa: like is not significantly different from best; poor is worse than best."
    assert sentence in output
    assert sentence in (tmp_path / "out" / "report.html").read_text()
    assert "over the records that both sides scored" in output
    assert not (tmp_path / "out" / "methods.csv").exists()

    rows = {row["run"]: row for row in table(tmp_path / "out" / "comparison.csv")}
    assert list(rows["best"])[21:24] == ["level", "warning", "against"]  # released columns first
    assert (rows["best"]["against"], rows["like"]["against"], rows["like"]["paired_n"]) == (
        "",
        "best",
        "280",
    )
    patients = [f"{n // 4}-{TRUTH[n]}" for n in range(20, 300)]
    for name, paired in mi_dl.compare_scores(TRUTH[20:], like[20:], best[20:], patients).items():
        written = [float(rows["like"][f"{name}_difference{end}"]) for end in ("", "_low", "_high")]
        assert written == pytest.approx([paired["difference"], *paired["interval"]])
    assert main(["compare", "poor", "like", "--against=best"]) == 2


def test_seeds_are_one_method_whose_spread_counts(rewritten, tmp_path, capsys):
    for seed, skill in enumerate((1.2, 2, 2.8)):
        rewritten(f"a{seed}", skill, seed)
        rewritten(f"b{seed}", skill - 0.6, seed, rate="0.002")
    runs = [f"{method}{seed}" for method in "ab" for seed in range(3)]
    assert main(["compare", *runs, "--stage=detection", "--out=out"]) == 0
    by_run, by_method = capsys.readouterr().out.split("Mean and SD over seeds")
    assert "are worse than a2" in by_run
    assert "by AUROC: mmdcnn (b0) is not significantly different from mmdcnn (a0)." in by_method
    first, _ = table(tmp_path / "out" / "methods.csv")
    areas = [metrics(tmp_path / run)["detection"]["record"]["auroc"] for run in runs[:3]]
    written = [float(first[name]) for name in ("seeds", "auroc_mean", "auroc_sd")]
    assert written == pytest.approx([3, np.mean(areas), np.std(areas, ddof=1)])
    assert 'id="detection-methods-paired"' in (tmp_path / "out" / "report.html").read_text()


ANY_LEADS = pytest.param("resnet-robust", marks=pytest.mark.slow)


@pytest.mark.parametrize("preset", ["morphology-paper", ANY_LEADS])
def test_no_fold_stands_for_the_others_in_silence(cohort, tmp_path, monkeypatch, preset):
    monkeypatch.chdir(tmp_path)
    run = train(cohort, tmp_path / "run", preset, {"split.scheme": "kfold", "split.k": 2})
    validated = [row for row in table(run / "split.csv") if row["role"] == "validation"]
    assert metrics(run)["validation"]["detection"]["record"]["count"] == len(validated)

    for fold in ("2", "all"):
        assert main(["export", "run", f"--fold={fold}", f"--out={fold}"]) == 0
    write_cohort(tmp_path / "new", per_site=1, healthy=2, seconds=7)
    record = mi_dl.read_record(next(tmp_path.glob("new/*/*.hea")))
    first, second, both = (mi_dl.Predictor.load(m).predict(record) for m in ("run", "2", "all"))
    assert any("fold 1 of 2 alone" in warning for warning in first.warnings)
    assert not any("fold 1" in warning for warning in second.warnings + both.warnings)
    assert first.site_probabilities != pytest.approx(second.site_probabilities)
    for name in ("mi_probability", "threshold", "site_probabilities", "walls"):
        own, *parts = (getattr(one, name) for one in (both, first, second))
        if isinstance(own, dict):
            own, *parts = ([one[key] for key in own] for one in (own, *parts))
        assert own == pytest.approx(np.mean(parts, axis=0), abs=1e-5)
    assert main(["evaluate", "all", f"--data.root={cohort}"]) == 1  # it has seen every patient
    with pytest.raises(UsageError, match=r"several folds|no network"):
        mi_dl.load_network("all")

    assert main(["evaluate", "run", "--data.root=new", "--fold=2", "--out=other"]) == 0
    assert "the model of fold 2 of 2" in metrics(tmp_path / "other")["protocol"]
    scored = {float(row["mi_probability"]) for row in table(tmp_path / "other" / "predictions.csv")}
    assert min(abs(one - second.mi_probability) for one in scored) < 1e-9
    assert main(["evaluate", "run", "--fold=2", "--out=own"]) == 0
    of_fold_2 = [row for row in table(run / "predictions.csv") if row["fold"] == "2"]
    assert table(tmp_path / "own" / "predictions.csv") == of_fold_2
    assert main(["evaluate", "run", "--fold=3"]) == 2


@pytest.mark.slow
def test_asking_for_more_epochs_gives_a_command_that_trains_on(small_run, tmp_path, capsys):
    run = shutil.copytree(small_run, tmp_path / "run")
    assert main(["train", f"--out={run}", "--resume", "--trainer.max_epochs=12"]) == 2
    advice = capsys.readouterr().err
    assert "out --config" not in advice
    assert main([*shlex.split(advice.rpartition("mi-dl ")[2])[:-1], "1"]) == 0
    more = metrics(tmp_path / "run-more")
    assert more["test_set"] == metrics(run)["test_set"]
    assert not any("already seen" in warning for warning in more["warnings"])
    assert more["history"][0]["train_loss"] < metrics(run)["history"][0]["train_loss"]


@pytest.mark.parametrize("level", ["record", "patient"])
@pytest.mark.parametrize(
    "renamed",
    [lambda n, name: name[::-1], lambda n, name: "merged" if n in (0, 1, 4) else name],
    ids=["other IDs", "merged IDs"],
)
def test_a_model_equals_itself_under_other_patient_ids(rewritten, tmp_path, renamed, level):
    rewritten("first", 1)
    rewritten("second", 1, rate="0.002")
    rows = table(tmp_path / "second" / "predictions.csv")
    rows = [row | {"patient": renamed(n, row["patient"])} for n, row in enumerate(rows)]
    write_table(tmp_path / "second" / "predictions.csv", rows)
    folders = [tmp_path / "first", tmp_path / "second"]
    (paired,) = compare_folders(folders, "mi", level).contrasts
    assert paired.differences["auroc"] == {"difference": 0, "interval": [0, 0]}


def test_seeds_are_pooled_whatever_their_loggers_or_else_the_reason_is_given(rewritten, tmp_path):
    for name, seed, rate in (("a", 0, "0.001"), ("b", 1, "0.001"), ("c", 2, "0.002")):
        rewritten(name, 1, seed, rate=rate)
    config = (tmp_path / "b" / "config.yaml").read_text()
    assert "loggers: []" in config
    logged = config.replace("loggers: []", "loggers: [pytorch_lightning.loggers.CSVLogger]")
    (tmp_path / "b" / "config.yaml").write_text(logged)
    found = compare_folders([Path(name) for name in "abc"], "mi", "record")
    assert sorted(method.runs for method in found.methods) == [["a", "b"], ["c"]]
    (reason,) = (note for note in found.notes if "not pooled" in note)
    assert reason.startswith("a and c")
    assert reason.endswith("differ in trainer.learning_rate.")
