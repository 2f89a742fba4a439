import json

import numpy as np
import pytest
from reports.page_reading import by_id, read_page, strokes, table, with_class, words
from sklearn.metrics import average_precision_score, roc_auc_score

from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.errors import StorageError
from mi_dl.evaluation.scores import Scores
from mi_dl.records.source import Source
from mi_dl.reports.charts import ticks
from mi_dl.reports.run_report import write_comparison_report, write_run_report
from mi_dl.runs.comparing import compare_folders
from mi_dl.runs.results import write_results
from mi_dl.targets import infarction
from mi_dl.targets.infarction import Diagnosis

LABELS = ["IMI", "IMI", "AMI", "AMI", None, None, None, None]
MI = [0.9, 0.3, 0.1, 0.8, 0.7, 0.95, 0.2, 0.05]
IMI_GIVEN_MI = np.array([0.9, 0.4, 0.8, 0.1, 0.3, 0.3, 0.5, 0.5])


def results(folder, labels=LABELS, sites=("AMI", "IMI"), folds=1, **about):
    """A folder of results for scores that are known."""
    entries = tuple(
        Entry(
            Source(""),
            f"=<r{n}>",
            f"p{n}",
            Diagnosis(bool(site), site),
            groups={"sex": "fm"[n % 2]},
        )
        for n, site in enumerate(labels)
    )
    rows = np.arange(len(labels))
    given_mi = np.column_stack([1 - IMI_GIVEN_MI, IMI_GIVEN_MI])[rows, : len(sites)]
    targets = [infarction.MI, infarction.site_target(sites)][: 1 + bool(sites)]
    probabilities = {"mi": np.array(MI)[rows, None], "site": given_mi}
    scores = Scores(
        rows, 1 + rows % folds, probabilities, {"mi": np.tile([0.5, 0.25], (len(rows), 1, 1))}
    )
    defaults = {"split": "patient", "method": "m", "protocol": "holdout", "test_set": "a"}
    defaults |= {"warnings": [], "signal_warnings": [], "notes": [], "history": []}
    defaults |= {"beats": {"scored": "median", "per_record": 10}}
    write_results(
        folder, Cohort("manifest", Source(""), entries), targets, scores, defaults | about
    )
    return folder


def chart(page, title):
    """The lines of a chart whose axes both run from 0 to 1."""
    image = page.find(f".//svg[@aria-label='{title}']")
    grid = with_class(image, "grid")
    xs, ys = ([float(line.get(end)) for line in grid] for end in ("x1", "y1"))
    origin, size = (min(xs), max(ys)), (np.ptp(xs), -np.ptp(ys))
    return [((strokes(path)[0] - origin) / size).T for path in with_class(image, "series")]


def area(x, y):
    return abs(np.trapezoid(y, x))


def test_figures_curves_and_worst_records(tmp_path):
    page = read_page(write_run_report(results(tmp_path, split="beat", warnings=["It <leaks>."])))
    top = words(page.find(".//main")).split("Metrics")[0]
    assert "Split by beat" in top
    assert "It <leaks>." in top

    header, *rows = table(by_id(page, "metrics"))
    record = dict(zip(header, next(r for r in rows if r[0] == "detection, record"), strict=True))
    truth = [bool(label) for label in LABELS]
    assert record["sensitivity"].startswith("0.500 ")
    assert record["AUROC"].startswith(f"{roc_auc_score(truth, MI):.3f} ")
    assert area(*chart(page, "ROC")[0]) == pytest.approx(roc_auc_score(truth, MI), abs=1e-3)
    assert area(*chart(page, "Precision and recall")[0]) == pytest.approx(
        average_precision_score(truth, MI), abs=1e-3
    )
    cascade = table(with_class(page, "matrix")[2])[1:]
    assert cascade == [["no MI", "2", "2", "0"], ["AMI", "1", "1", "0"], ["IMI", "1", "0", "1"]]

    for kind, order in {"missed": [2, 1], "false_alarms": [5, 4], "misplaced": [2, 1]}.items():
        assert [row[0] for row in table(by_id(page, kind))[1:]] == [f"=<r{n}>" for n in order]
    assert [row[0] for row in table(by_id(page, "subgroups"))[1:]] == ["sex: f", "sex: m"]
    assert "without epochs" in words(page)


def test_folds_get_their_spread_and_a_line_each(tmp_path):
    history = [
        {"fold": fold, "stage": "joint", "epoch": epoch, "train_loss": 1 / epoch}
        | {"train_accuracy": epoch / 4, "validation_loss": None, "validation_accuracy": 0.5}
        for fold in (1, 2)
        for epoch in (1, 2)
    ]
    page = read_page(write_run_report(results(tmp_path, folds=2, history=history)))
    assert table(by_id(page, "folds"))[2][2] == "0.500 ± 0.000"
    accuracies = [y for _, y in chart(page, "Joint accuracy")]
    np.testing.assert_allclose(accuracies, [[0.25, 0.5], [0.5, 0.5]] * 2, atol=1e-3)


def test_detection_alone_on_one_class_shows_dashes_and_no_curves(tmp_path):
    page = read_page(write_run_report(results(tmp_path, labels=LABELS[:4], sites=())))
    header, *rows = table(by_id(page, "metrics"))
    assert {row[header.index("specificity")] for row in rows} == {"\N{EN DASH}"}
    assert len(with_class(page, "matrix")) == 1
    assert "No curves" in words(page)


def test_a_trained_run_has_learning_curves(small_run, tmp_path):
    for name in ("metrics.json", "predictions.csv"):
        (tmp_path / name).write_bytes((small_run / name).read_bytes())
    history = json.loads((tmp_path / "metrics.json").read_text())["history"]
    _, validation = chart(read_page(write_run_report(tmp_path)), "Detection accuracy")
    logged = [epoch["validation_accuracy"] for epoch in history if epoch["stage"] == "detection"]
    np.testing.assert_allclose(validation[1][: len(logged)], logged, atol=1e-3)


def test_damaged_predictions_are_named(tmp_path):
    (results(tmp_path) / "predictions.csv").write_text("record,fold\na\n")
    with pytest.raises(StorageError, match=r"predictions\.csv"):
        write_run_report(tmp_path)


def test_a_comparison_of_different_splits_warns_first_and_ranks_nothing(tmp_path):
    runs = [results(tmp_path / "<a>"), results(tmp_path / "b", split="beat", test_set="b")]
    comparison = compare_folders(runs, None, "record")
    page = read_page(write_comparison_report(tmp_path / "out", comparison, runs))
    assert words(page.find(".//main")).startswith("Not ranked")
    assert [row[2] for row in table(by_id(page, "splits"))[1:]] == ["patient", "beat"]
    shown = [row[:2] for row in table(by_id(page, "cascade"))[1:]]
    assert shown == [[str(run), "\N{EN DASH}"] for run in runs]
    assert len(chart(page, "ROC")) == 2


@pytest.mark.parametrize(
    ("top", "expected"), [(0, [0, 1]), (0.68, [0, 0.2, 0.4, 0.6, 0.8]), (16, [0, 5, 10, 15, 20])]
)
def test_ticks_are_round_and_reach_the_top(top, expected):
    np.testing.assert_allclose(ticks(top), expected)
