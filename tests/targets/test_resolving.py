"""From settings and cells to targets and their labels."""

import numpy as np
import pytest

from mi_dl.cli.arguments import parse_arguments
from mi_dl.config.loading import config_from_dict, config_text, load_config
from mi_dl.datasets.cohort import Entry
from mi_dl.errors import DataError, UsageError
from mi_dl.records.source import Source
from mi_dl.targets.labels import labels_of
from mi_dl.targets.resolving import resolve_targets, unused_labels
from mi_dl.targets.target import from_definitions, to_definitions


def resolved(targets, **columns):
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    entries = [Entry(Source(""), f"r{n}", str(n), columns=row) for n, row in enumerate(rows)]
    found = resolve_targets(load_config("resnet", {"targets": targets}).targets, entries, ())
    assert from_definitions(to_definitions(found)) == found
    return found[-1], labels_of(found[-1], entries), unused_labels(found[-1], entries)


@pytest.mark.parametrize(
    ("own", "cells", "kind", "classes", "truth"),
    [
        ({}, ["1", "0", "", "1.0"], "binary", ("0", "1"), [1, 0, -1, 1]),
        ({}, ["Yes", "no", "YES", "Yes", "n/a"], "binary", ("no", "Yes"), [1, 0, 1, 1, -1]),
        ({}, ["True", "False"], "binary", ("False", "True"), [1, 0]),
        ({"classes": [False, True]}, ["1", "no", "yes"], "binary", ("false", "true"), [1, 0, 1]),
        ({"classes": "old,acute"}, ["acute", "Old"], "binary", ("old", "acute"), [1, 0]),
        ({"classes": ["-", "+"]}, ["+", "-", ""], "binary", ("-", "+"), [1, 0, -1]),
        ({}, ["10", "2", "1"], "multiclass", ("1", "2", "10"), [2, 1, 0]),
        ({}, ["RCA", "none", "ER+"], "multiclass", ("ER+", "RCA", "none"), [1, 2, 0]),
        ({"kind": "multiclass"}, ["a", "b", "a+b"], "multiclass", ("a", "b"), [0, 1, -1]),
        (
            {"kind": "multilabel"},
            ["AF+PVC", "none", "", "pvc; AF", "PVC"],
            "multilabel",
            ("AF", "PVC"),
            [[1, 1], [0, 0], [-1, -1], [1, 1], [0, 1]],
        ),
    ],
)
def test_kind_classes_and_truth(own, cells, kind, classes, truth):
    target, labels, notes = resolved({"t": own}, T=cells)
    assert (target.kind.name, target.classes, labels.truth.tolist()) == (kind, classes, truth)
    assert notes == []


def test_several_classes_of_a_multiclass_target_share_their_weight():
    _, labels, _ = resolved({"t": {"kind": "multiclass"}}, t=["a", "a+b", "c", ""])
    assert labels.shares.tolist() == [[1, 0, 0], [0.5, 0.5, 0], [0, 0, 1], [0, 0, 0]]
    assert labels.known.tolist() == [True, True, True, False]


def test_columns_of_0_and_1_are_one_target_with_unknown_cells():
    target, labels, _ = resolved({"t": {"column": "A,B"}}, A=["1", "no", ""], B=["", "1.0", ""])
    assert (target.kind.name, target.classes) == ("multilabel", ("A", "B"))
    assert labels.truth.tolist() == [[1, -1], [0, 1], [-1, -1]]


def test_a_target_is_known_only_where_its_given_is_positive_and_the_rest_is_said():
    targets = {"omi": {}, "t": {"given": "omi", "classes": "LAD,LCX,RCA"}}
    cells = {"omi": ["1", "1", "0", "0", "?", "1"], "t": ["LAD", "RCA", "none", "LAD", "LCX", "LM"]}
    _, labels, (outside, unused) = resolved(targets, **cells)
    assert labels.truth.tolist() == [0, 2, -1, -1, -1, -1]
    assert outside.endswith("(LAD, LCX, RCA). Counted by record: 'LM' in 1.")
    assert unused.startswith("2 records have a label for t, which is not used")


@pytest.mark.parametrize(
    ("own", "cells", "message"),
    [
        ({}, ["acute", "old"], r"which is positive.*--targets\.t\.classes acute,old"),
        ({}, ["-1", "1"], "which is positive"),
        ({}, ["AF+PVC", "AF"], r"--targets\.t\.kind multilabel"),
        ({}, ["1", "1", ""], "only the value '1'"),
        ({}, ["", "NA"], "no labelled record"),
        ({}, ["0.1", "0.7", "0.9"], "do not look like classes"),
        ({}, list(map(str, range(40))), "40 different values"),
        ({"classes": [0, 1]}, ["0", "1", "-1"], "r2: its t is '-1'"),
        ({"classes": "a,b,c"}, ["x", "y"], "No record has a label"),
        ({"column": ["t"]}, ["0", "2"], "r1: its t is '2'.*0 or 1"),
    ],
)
def test_what_cannot_be_told_is_refused(own, cells, message):
    with pytest.raises(DataError, match=message):
        resolved({"t": own}, t=cells)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"targets": "detection"}, "reserved"),
        ({"targets": "Walls"}, "reserved"),
        ({"targets": "../x"}, "letters, digits and underscores"),
        ({"targets": "site"}, "--target mi --target site"),
        ({"targets": "a,a"}, "each once"),
        ({"targets": {"mi": {"column": "OMI"}}}, "built in"),
        ({"targets": {"b": {"given": "a"}, "a": {}}}, "come before it"),
        ({"targets": {"a": {"auxiliary": 1}}}, "not auxiliary"),
        ({"targets": {"a": {"kind": "binary", "classes": "x,y,z"}}}, "two different classes"),
        ({"targets": {"a": {"kind": "regression"}}}, "binary, multiclass, multilabel"),
        ({"targets": {"a": {"colum": "A"}}}, "Did you mean 'column'"),
        ({"targets.omi.column": "OMI"}, "--target omi"),
        ({"targets": "omi", "stages": "single"}, "mi and site alone"),
    ],
)
def test_wrong_settings(settings, message):
    with pytest.raises(UsageError, match=message):
        load_config("resnet", settings)


def test_a_classical_classifier_refuses_by_name_what_it_cannot_learn():
    with pytest.raises(UsageError, match="rhythm is multilabel"):
        load_config("mees-paper", {"targets": {"rhythm": {"column": "AF,PVC"}}})
    with pytest.raises(UsageError, match=r"targets\.sex\.auxiliary needs an auxiliary head"):
        load_config("mees-paper", {"targets": {"mi": {}, "sex": {"auxiliary": 1}}})


def test_the_command_line_replaces_the_list_and_keeps_what_a_file_said(tmp_path):
    (tmp_path / "lab.yaml").write_text("targets:\n  omi: {column: OMI}\n  rhythm:\n")
    words = ["train", "--target", "omi", "--target", "culprit", "--targets.culprit.given", "omi"]
    config = load_config(["resnet", tmp_path / "lab.yaml"], parse_arguments(words).settings)
    expected = {"omi": {"column": "OMI"}, "culprit": {"given": "omi"}}
    assert list(config.to_dict()["targets"].items()) == list(expected.items())
    (tmp_path / "again.yaml").write_text(config_text(config))
    assert load_config(tmp_path / "again.yaml") == config == config_from_dict(config.to_dict())


def test_another_model_says_which_auxiliary_weights_it_goes_without(caplog):
    config = load_config("resnet", {"model.name": "own_code.Tiny"})
    assert config.trainer.side_task == 0
    assert "without the preset's trainer.side_task, trainer.site_task" in caplog.text


def test_class_weights_of_a_multilabel_target_balance_each_class_where_it_is_known():
    target, labels, _ = resolved({"t": {"column": "A,B"}}, A=list("1000"), B=["1", "0", "", ""])
    weights = target.kind.class_weights(labels.shares, 1)
    np.testing.assert_allclose(weights, [[2 / 3, 1], [2, 1]], rtol=1e-6)
