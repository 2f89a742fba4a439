from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.batches.drawn_splits import TEST, TRAIN, UNUSED, VALIDATION
from mi_dl.batches.splits import make_split
from mi_dl.batches.strata import strata_of
from mi_dl.config.settings import SplitSettings
from mi_dl.datasets.cohort import Entry
from mi_dl.errors import DataError
from mi_dl.records.source import Source
from mi_dl.targets.infarction import MI, SIX_SITES, Diagnosis


def cohort(infarcts=30, controls=20, records=2, folds=None):
    return [
        Entry(
            Source(""),
            f"{patient}/{record}",
            str(patient),
            Diagnosis(True, SIX_SITES[patient % 6]) if patient < infarcts else Diagnosis(False),
            fold=folds and patient % folds + 1,
        )
        for patient in range(infarcts + controls)
        for record in range(records)
    ]


def split(entries, beats=1, block=1, **settings):
    rows = np.repeat(np.arange(len(entries)), beats)
    return make_split(entries, strata_of(entries, [MI]), rows, block, SplitSettings(**settings))


@given(
    infarcts=st.integers(4, 25),
    controls=st.integers(4, 25),
    scheme=st.sampled_from(["holdout", "kfold", "leave-one-out"]),
    k=st.integers(2, 4),
    seed=st.integers(0, 99),
)
def test_no_patient_is_on_two_sides(infarcts, controls, scheme, k, seed):
    entries = cohort(infarcts, controls)
    result = split(entries, scheme=scheme, k=k, seed=seed)
    roles = np.array([result.roles(fold) for fold in result.folds])
    assert (roles[:, 0::2] == roles[:, 1::2]).all()
    assert result.warning is None
    mi = np.array([entry.diagnosis.mi for entry in entries])
    for fold in roles:
        for role in (TRAIN, VALIDATION) if scheme == "leave-one-out" else (TRAIN, VALIDATION, TEST):
            assert set(mi[fold == role]) == {True, False}
    if scheme != "holdout":
        assert ((roles == TEST).sum(axis=0) == 1).all()


def test_folds_are_stratified_by_site():
    entries = cohort(records=1)
    result = split(entries, scheme="kfold", k=5)
    for fold in result.folds:
        tested = [
            e.diagnosis.site
            for e, role in zip(entries, result.roles(fold), strict=True)
            if role == TEST
        ]
        assert Counter(tested) == {**dict.fromkeys(SIX_SITES, 1), None: 4}


def test_the_papers_hold_out_is_by_beat_and_says_so():
    result = split(cohort(), beats=80, by="beat")
    np.testing.assert_allclose(np.bincount(result.roles(1)) / 8000, [0.7875, 0.1125, 0.1])
    assert "same patients" in result.warning
    assert "same patients" in split(cohort(), by="record").warning


def test_beats_of_one_frame_stay_together():
    roles = split(cohort(), beats=8, block=4, by="beat").roles(1).reshape(-1, 4)
    assert (roles == roles[:, :1]).all()


def test_the_seed_decides_and_the_fingerprint_follows():
    first, again, other = (split(cohort(), seed=seed) for seed in (1, 1, 2))
    assert (first.roles(1) == again.roles(1)).all()
    assert first.fingerprint == again.fingerprint == split(cohort(), beats=3, seed=1).fingerprint
    assert first.fingerprint != other.fingerprint


@pytest.mark.parametrize(
    ("folds", "settings", "expected"),
    [
        (10, {}, [TRAIN] * 8 + [VALIDATION, TEST]),
        (9, {}, [TRAIN] * 7 + [VALIDATION, TEST]),
        (5, {"train_folds": (1,), "test_folds": (2,)}, [TRAIN, TEST, UNUSED, UNUSED, VALIDATION]),
    ],
)
def test_official_folds(folds, settings, expected):
    result = split(cohort(records=1, folds=folds), **settings)
    assert result.by == "fold"
    assert result.roles(1)[:folds].tolist() == expected


@pytest.mark.parametrize(
    ("entries", "settings", "message"),
    [
        (cohort(infarcts=1), {}, "'MI' has 1 patient,"),
        (cohort(infarcts=2), {}, "'MI' has 2 patients"),
        (cohort(controls=7), {"scheme": "kfold"}, "'control' has 7 patients.*--split.k"),
        (cohort(), {"by": "fold"}, "has no fold"),
        (cohort(folds=9), {"test_folds": (10,)}, r"data holds \[1"),
        (cohort(folds=9), {"test_folds": (9,), "train_folds": (9,)}, "named once"),
        (cohort(folds=2), {}, "leaves none for train"),
        (
            [*cohort(folds=3), Entry(Source(""), "x", "0", Diagnosis(True), fold=3)],
            {},
            "Patient 0.*two sides",
        ),
    ],
)
def test_an_impossible_split_is_explained(entries, settings, message):
    with pytest.raises(DataError, match=message):
        split(entries, **settings)


def from_root(origin, entries):
    return [
        replace(e, name=f"{origin}/{e.name}", patient=f"{origin} {e.patient}", origin=origin)
        for e in entries
    ]


@pytest.mark.parametrize("by", ["auto", "fold"])
def test_beside_a_root_with_folds_each_is_split_as_it_is_alone(by):
    parts = {"a": cohort(folds=10), "b": cohort(17, 40), "c": cohort(folds=4)}
    entries = [entry for origin, own in parts.items() for entry in from_root(origin, own)]
    result = split(entries, by=by, seed=3)
    alone = [split(own, seed=3).roles(1) for own in parts.values()]
    np.testing.assert_array_equal(result.roles(1), np.concatenate(alone))
    assert result.warning is None
    assert "test 10 | b: by patient, seed 3 | c: train 1,2;" in result.description


@pytest.mark.parametrize(("controls", "tested"), [(1, 0), (20, 2)])
def test_a_root_of_controls_alone_may_join_one_with_folds(controls, tested):
    entries = from_root("a", cohort(folds=10)) + from_root("b", cohort(0, controls, records=1))
    roles = split(entries, test_folds=(1,)).roles(1)
    assert {entries[index].fold for index in np.flatnonzero(roles[:100] == TEST)} == {1}
    assert (roles[100:] == TEST).sum() == tested
    assert (roles != UNUSED).all()


def test_a_root_with_folds_for_only_some_records_is_named():
    partly = [*cohort(folds=10)[:-2], *cohort()[-2:]]
    with pytest.raises(DataError, match="b: b/49/0 has no fold"):
        split(from_root("a", cohort(folds=10)) + from_root("b", partly))
