from dataclasses import replace

import numpy as np
import pytest

from mi_dl.datasets.cohort import Entry
from mi_dl.evaluation.scores import Scores
from mi_dl.evaluation.summary import Evaluation
from mi_dl.records.source import Source
from mi_dl.targets.infarction import MI, Diagnosis, site_target

SITES = ("AMI", "IMI")
# patient, MI, site, fold, and for each beat the probability of MI and that of IMI given MI
CASES = [
    ("a", True, "IMI", 1, [(0.9, 0.8), (0.3, 0.8)]),
    ("a", True, "IMI", 1, [(0.2, 0.9)]),  # missed, though the site is right
    ("b", True, "AMI", 2, [(0.8, 0.7)]),  # found, at the wrong site
    ("c", True, None, 2, [(0.7, 0.5)]),
    ("d", False, None, 1, [(0.1, 0.5)]),
    ("e", False, None, 2, [(0.6, 0.5)]),
]
TARGETS = [MI, site_target(SITES)]
ENTRIES = [
    Entry(
        Source(""),
        str(i),
        patient,
        Diagnosis(mi, site, healthy=patient == "d"),
        groups={"fold": str(fold)},
    )
    for i, (patient, mi, site, fold, _) in enumerate(CASES)
]


@pytest.fixture
def scores():
    record, fold, mi, inferior = np.array(
        [(i, case[3], *beat) for i, case in enumerate(CASES) for beat in case[4]]
    ).T
    probabilities = {"mi": mi[:, None], "site": np.stack([1 - inferior, inferior], axis=1)}
    thresholds = {"mi": np.tile([0.5, 0.15], (7, 1, 1))}
    return Scores(record.astype(int), fold.astype(int), probabilities, thresholds)


def test_each_stage_at_each_level(scores):
    result = Evaluation.of(ENTRIES, TARGETS).stages(scores)
    assert result["detection"]["beat"]["confusion"] == [[1, 1], [2, 3]]
    assert result["detection"]["record"]["confusion"] == [[1, 1], [1, 3]]
    assert result["detection"]["patient"]["confusion"] == [[1, 1], [1, 2]]
    assert result["localization"]["record"]["confusion"] == [[0, 1], [0, 2]]
    assert result["cascade"]["record"]["confusion"] == [[1, 1, 0], [0, 0, 1], [1, 0, 1]]
    assert result["detection"]["record"]["high_sensitivity"]["confusion"] == [[1, 1], [0, 4]]
    assert result["detection"]["record"]["against_healthy"]["confusion"] == [[1, 0], [1, 3]]


def test_no_cascade_where_no_infarct_has_a_site(scores):
    entries = [replace(e, diagnosis=e.diagnosis._replace(site=None)) for e in ENTRIES]
    result = Evaluation.of(entries, TARGETS).stages(scores)
    assert result["detection"]["record"]["count"] == 6
    cascade = result["cascade"]["record"]
    assert (cascade["count"], cascade["sensitivity"]) == (0, None)


def test_mean_and_sd_over_folds(scores):
    folds = Evaluation.of(ENTRIES, TARGETS).over_folds(scores)
    spread = folds["detection"]["record"]["sensitivity"]
    assert spread == {"mean": 0.75, "sd": pytest.approx(0.5 / np.sqrt(2)), "values": [0.5, 1]}


def test_subgroups(scores):
    groups = Evaluation.of(ENTRIES, TARGETS).subgroups(scores, ENTRIES)
    assert groups["fold"]["2"]["confusion"] == [[0, 1], [0, 2]]
