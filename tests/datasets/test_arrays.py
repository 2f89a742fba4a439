"""Recordings that the caller holds."""

import logging
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from small_runs import settings

import mi_dl
from mi_dl.datasets.arrays import cohort_of_arrays
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import DataError, UsageError
from mi_dl.records.leads import STANDARD_LEADS

SPLIT = {"split.test_fraction": 0.3}


@pytest.fixture(scope="module")
def held(cohort):
    entries = load_cohort(DataSettings(str(cohort))).entries
    records = [entry.read() for entry in entries]
    return (
        records,
        [entry.diagnosis.site or "healthy" for entry in entries],
        [e.patient for e in entries],
    )


@pytest.mark.parametrize("form", ["array", "memory map", "arrays", "records"])
def test_they_give_the_split_and_the_tensors_of_their_files(cohort, held, form, tmp_path):
    records, labels, patients = held
    stack = np.stack([record.signal for record in records])
    np.save(tmp_path / "ecgs.npy", stack.swapaxes(1, 2).astype(np.float64).copy())
    signals = {
        "array": stack,
        "memory map": np.load(tmp_path / "ecgs.npy", mmap_mode="r").swapaxes(1, 2),
        "arrays": list(stack),
        "records": records,
    }[form]
    about = {} if form == "records" else {"fs": records[0].fs, "leads": records[0].leads}
    options = {"config": "resnet", "settings": SPLIT, "stage": "localization"}
    data = mi_dl.BeatDataModule.from_arrays(signals, np.array(labels), patients, **about, **options)
    files = mi_dl.BeatDataModule.from_config(
        "resnet", settings(cohort, "resnet"), stage="localization"
    )
    data = pickle.loads(pickle.dumps(data))  # as for a process that Lightning spawns
    (ours,), (theirs,) = data.test_dataloader(), files.test_dataloader()
    for name in ("inputs", "targets", "records"):
        assert torch.equal(getattr(ours, name), getattr(theirs, name))


def test_an_unfit_one_is_skipped_by_its_index_and_a_changed_one_is_prepared_anew(
    held, caplog, monkeypatch
):
    monkeypatch.setattr(logging.getLogger("mi_dl"), "propagate", True)
    records, labels, patients = held
    signals = [record.signal[:, : 5000 + 10 * n] for n, record in enumerate(records)]

    def rows():
        about = records[0].fs, records[0].leads, "resnet-vcg", SPLIT
        return mi_dl.BeatDataModule.from_arrays(
            signals, labels, patients, *about
        ).stage_data.prepared.rows

    assert not any(note.error for note in rows().notes)
    signals[4] = 0 * signals[4]
    assert [n for n, note in enumerate(rows().notes) if note.error] == [4]
    assert "signals[4]: " in caplog.text


def test_a_memory_map_is_neither_read_nor_copied(tmp_path):
    count = 2000
    signals = np.lib.format.open_memmap(tmp_path / "many.npy", "w+", "f4", (count + 3, 12, 5000))
    signals[10, 0, 0] = 7
    tracemalloc.start()
    cohort = cohort_of_arrays(signals[3:], [0, 1] * (count // 2), range(count), 500, STANDARD_LEADS)
    sent = pickle.dumps(cohort.entries)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.02 * signals.nbytes
    assert pickle.loads(sent)[7].read().signal[0, 0] == 7


def test_labels_are_those_of_a_manifest():
    labels = [1, 0.0, True, np.int64(0), "MI", "healthy", "inferior", "IMI+ASMI"]
    cohort = cohort_of_arrays(np.zeros((8, 1, 9)), labels, torch.arange(8), 100, ["II"], [1.0] * 8)
    assert [int(entry.diagnosis.mi) for entry in cohort.entries] == [1, 0, 1, 0, 1, 0, 1, 1]
    assert [entry.diagnosis.sites for entry in cohort.entries[-2:]] == [("IMI",), ("IMI", "ASMI")]
    assert (cohort.entries[3].patient, cohort.entries[3].fold) == ("3", 1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"signals": np.zeros((2, 500, 12))}, UsageError, "Swap the last two axes"),
        ({"signals": np.zeros((12, 500))}, UsageError, r"must be \(leads, time\)"),
        ({"signals": "ecgs.npy"}, UsageError, "mmap_mode"),
        ({"fs": None}, UsageError, "fs="),
        ({"fs": 5}, UsageError, "Hz"),
        ({"leads": [*STANDARD_LEADS[:11], "V66"]}, UsageError, "V66"),
        ({"labels": [1]}, UsageError, "each of the 2 recordings, not 1"),
        ({"labels": [1, 2]}, DataError, r"labels\[1\]: unknown label"),
        ({"labels": [1, -1]}, DataError, r"labels\[1\]: unknown label"),
        ({"labels": [0.5, 1]}, DataError, r"labels\[0\]: unknown label"),
        ({"labels": np.eye(2)}, DataError, r"labels\[0\] is \[1.0, 0.0\]"),
        ({"patients": [1, np.nan]}, DataError, r"patients\[1\]: 'nan' names no patient"),
        ({"patients": None}, UsageError, r"patients=range\(2\)"),
        ({"patients": ["Ann", "ann"]}, DataError, "Spell one patient one way"),
        ({"settings": {"data.root": "data"}}, UsageError, "reads no files"),
    ],
)
def test_mistakes_are_named(change, error, message):
    given = {"signals": np.zeros((2, 12, 500)), "labels": [0, 1], "patients": [1, 2]}
    with pytest.raises(error, match=message):
        mi_dl.BeatDataModule.from_arrays(**given | {"fs": 100, "leads": STANDARD_LEADS} | change)


def test_the_summary_has_one_line_for_each_kind_of_warning(held, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("mi_dl"), "propagate", True)
    records, labels, patients = held
    signals = [record.signal[:12].copy() for record in records]
    for lead in range(6, 9):
        signals[lead][lead, 3000:3010] = np.nan
    about = records[0].fs, STANDARD_LEADS, "resnet", SPLIT
    mi_dl.BeatDataModule.from_arrays(signals, labels, patients, *about).setup()
    (line,) = {text for text in caplog.messages if "Short gaps" in text}
    assert line.startswith("3 records, such as: Short gaps")


@pytest.mark.parametrize("form", [torch.clone, list])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_tensors_may_be_bfloat16_or_require_a_gradient(form, dtype):
    signals = torch.randn(2, 12, 500).to(dtype).requires_grad_()
    cohort = cohort_of_arrays(form(signals), [0, 1], [1, 2], 100, STANDARD_LEADS)
    np.testing.assert_array_equal(cohort.entries[1].read().signal, signals[1].detach().float())
