"""What goes into a paper: figures, LaTeX, feature statistics and the tables of a run."""

import json
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from scipy import stats
from sklearn import metrics as sk
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler
from small_runs import metrics, train

from mi_dl.cli.main import main
from mi_dl.reports.run_report import write_run_report
from mi_dl.runs.working_commit import working_commit

NAME = "_a_b 5% & *c* <i>$x$</i> [d]"


@pytest.fixture(scope="module")
def named(cohort, tmp_path_factory):
    """A KNN that decides by its vote, and has an awkward name."""
    options = {"name": NAME, "calibration.method": "none", "model.pruning": "none", "model.k": 15}
    options |= {"selection.ranking": "auto", "selection.detection_keep": 4}
    return train(cohort, tmp_path_factory.mktemp("named") / "run", "morphology-paper", options)


@pytest.fixture(scope="module")
def features(cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("features")
    words = ["features", "--config=morphology", f"--data.root={cohort}", f"--out={out}/table.csv"]
    assert main([*words, f"--statistics={out}"]) == 0
    assert main([*words, f"--statistics={out}/beats", "--split.by=beat"]) == 0
    return out


def texts_in(path):
    return " ".join(" ".join(ElementTree.parse(path).getroot().itertext()).split())


@pytest.mark.slow
def test_the_figures_of_two_runs(named, small_run, tmp_path):
    assert main(["figures", str(named), str(small_run), f"--out={tmp_path}", "--format=svg"]) == 0
    kinds = "roc", "precision_recall", "calibration", "confusion", "learning"
    expected = {f"{stage}_{kind}" for stage in ("detection", "localization") for kind in kinds}
    assert {path.stem for path in tmp_path.iterdir()} == expected | {"cascade_confusion"}
    rows = pd.read_csv(named / "predictions.csv")
    area = sk.roc_auc_score(rows.true_mi, rows.mi_probability)
    assert f"{NAME} (AUROC {area:.3f})" in texts_in(tmp_path / "detection_roc.svg")
    for path in tmp_path.iterdir():
        assert "Synthetic data" in texts_in(path)
        assert "<image" not in path.read_text()


def test_a_name_is_shown_as_written_in_markdown_and_latex(named, small_run, tmp_path, capsys):
    assert main(["compare", str(named), str(small_run), f"--out={tmp_path}", "--format=latex"]) == 0
    latex = capsys.readouterr().out
    assert latex == (tmp_path / "comparison.tex").read_text()
    assert r"\_a\_b 5\% \& " in latex
    page = MarkdownIt().enable("table").render((tmp_path / "comparison.md").read_text())
    assert "<td>_a_b 5% &amp; *c* &lt;i&gt;$x$&lt;/i&gt; [d]</td>" in page
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    document = r"\documentclass{article}\begin{document}\input{comparison}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["", "beats"])
def test_the_statistics_are_scipys_on_the_feature_table(features, folder):
    table = pd.read_csv(features / "table.csv")
    found = pd.read_csv(features / folder / "statistics.csv")
    best = found[(found.target == "mi") & (found["rank"] == 1)].iloc[0]
    table = table if folder else table.groupby("patient")[["mi", best.feature]].mean()
    with_mi, without = (table[table.mi == label][best.feature] for label in (1, 0))
    expected = stats.ttest_ind(with_mi, without, equal_var=False)
    assert (best.statistic, best.p) == pytest.approx(tuple(expected), rel=1e-3)
    assert (best.mean_MI, best.sd_MI) == pytest.approx((with_mi.mean(), with_mi.std()), rel=1e-4)
    assert abs(best.statistic) == found[found.target == "mi"].statistic.abs().max()
    assert (best.unit, "not independent" in best.warning) == (folder[:4] or "patient", bool(folder))
    assert set(found[found.target == "site"].test) == {"F"}
    assert best.feature in texts_in(features / folder / "mi_box_plots.svg")


@pytest.mark.slow
def test_without_calibration_a_knn_decides_by_its_vote(named, features):
    table, split = pd.read_csv(features / "table.csv"), pd.read_csv(named / "split.csv")
    (chosen,) = (fit["features"] for fit in metrics(named)["fits"] if fit["stage"] == "detection")
    training, test = (
        table[table.record.isin(split[split.role == role].record)] for role in ("train", "test")
    )
    scaled = StandardScaler().fit(training[chosen]).transform
    knn = KNeighborsClassifier(15).fit(scaled(training[chosen]), training.mi)
    votes = 15 * knn.predict_proba(scaled(test[chosen]))[:, 1]
    confusion = sk.confusion_matrix(test.mi, votes > 7.5)
    assert metrics(named)["detection"]["beat"]["confusion"] == confusion.tolist()
    rows = pd.read_csv(named / "predictions.csv").set_index("record")
    shares = test.assign(share=(votes + 0.5) / 16).groupby("record").share.mean()
    assert rows.mi_probability.to_numpy() == pytest.approx(shares[rows.index], abs=1e-5)
    assert set(rows.threshold) == {0.5}
    importances = pd.read_csv(named / "importances.csv")
    assert set(importances[importances.stage == "detection"].feature) == set(chosen)
    assert chosen[0] in write_run_report(named).read_text()


def test_a_feature_that_a_model_ignores_has_no_importance(cohort, tmp_path):
    stump = {"model.name": "sklearn.tree.DecisionTreeClassifier", "model.init_args.max_depth": 1}
    run = train(cohort, tmp_path, "morphology-paper", stump | {"targets": "mi"})
    first, *others = pd.read_csv(run / "importances.csv").importance
    assert first > 0.1
    assert others == [0] * 35


def test_the_cohort_and_the_validation_predictions_follow_the_split(small_run):
    split, cohort = (pd.read_csv(small_run / f"{name}.csv") for name in ("split", "cohort"))
    patients = split.groupby("role").patient.nunique().to_dict()
    assert dict(zip(cohort.set, cohort.patients, strict=True)) == patients
    assert (cohort["mi: MI"].sum(), cohort["mi: no MI"].sum()) == (18, 12)
    rows = pd.read_csv(small_run / "validation_predictions.csv")
    assert set(rows.record) == set(split[split.role == "validation"].record)
    stored = metrics(small_run)["validation"]["detection"]["record"]["brier_score"]
    assert stored == pytest.approx(sk.brier_score_loss(rows.true_mi, rows.mi_probability))
    assert "git" in json.loads((small_run / "environment.json").read_text())["starts"][0]


def test_a_class_gets_its_sd_over_folds(cohort, tmp_path):
    options = {"split.scheme": "kfold", "split.k": 3, "targets": "mi", "model.pruning": "none"}
    options |= {"selection.ranking": "auto", "selection.detection_keep": 1}
    run = train(cohort, tmp_path, "morphology-paper", options)
    folds = pd.read_csv(run / "predictions.csv").groupby("fold")
    recalls = [sk.recall_score(own.true_mi, own.mi) for _, own in folds]
    found = metrics(run)["folds"]["detection"]["record"]["per_class"]["MI"]["accuracy"]
    assert found["values"] == pytest.approx(recalls)
    assert found["sd"] == pytest.approx(np.std(recalls, ddof=1))


def test_the_commit_of_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path.parent))
    assert working_commit() is None
    (tmp_path / "net.py").write_text("")
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for words in ("init -q", "add .", "commit -qm first"):
        subprocess.run([*git, *words.split()], check=True)
    commit = next((tmp_path / ".git" / "refs" / "heads").iterdir()).read_text().strip()
    assert working_commit() == {"commit": commit, "modified": False}
    (tmp_path / "net.py").write_text("changed")
    assert working_commit()["modified"]
