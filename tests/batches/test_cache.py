import logging
import os
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from mi_dl.batches import record_rows
from mi_dl.batches.cache import cached_rows
from mi_dl.batches.record_rows import Recipe
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import DataError, StorageError
from mi_dl.features.morphology import Morphology
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.records import source
from mi_dl.records.formats.wfdb_header import read_header

RECIPE = Recipe(Preprocessing(leads=("X", "Y", "Z"), max_beats=2), MvmdModes(max_iter=20))


@pytest.fixture
def data(cohort, tmp_path):
    for patient in ("patient001", "patient002", "patient030"):
        shutil.copytree(cohort / patient, tmp_path / "data" / patient)
    return tmp_path / "data"


def rows(data, recipe=RECIPE, device="cpu", cache="cache"):
    entries = load_cohort(DataSettings(str(data))).entries
    return cached_rows(entries, [e.digest() for e in entries], recipe, data.parent / cache, device)


def caches(data):
    return sorted((data.parent / "cache").glob("[!.]*"))


def test_rows_are_the_transformed_beats_and_are_built_once(data):
    first = rows(data)
    record = load_cohort(DataSettings(str(data))).entries[1].read()
    expected = RECIPE.representation.transform(prepare(record, RECIPE.preprocessing).beats())
    np.testing.assert_array_equal(first.values[first.records == 1], expected)
    assert isinstance(first.values.base, np.memmap)
    inode = caches(data)[0].stat().st_ino
    rows(data)
    assert [folder.stat().st_ino for folder in caches(data)] == [inode]


def test_a_changed_sample_is_noticed_though_size_and_time_are_kept(data):
    before = rows(data).values.copy()
    path = data / "patient001" / "s0001_re.xyz"
    status, samples = path.stat(), np.fromfile(path, "<i2")
    samples[[1500, 3000]] = samples[[3000, 1500]]  # the header's checksum still holds
    samples.tofile(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert not np.array_equal(rows(data).values, before)


@pytest.mark.parametrize(
    "recipe",
    [
        replace(RECIPE, representation=MvmdModes(max_iter=20, alpha=500)),
        replace(RECIPE, preprocessing=replace(RECIPE.preprocessing, highpass_hz=None)),
    ],
)
def test_changed_settings_give_other_rows(data, recipe):
    assert not np.allclose(rows(data).values, rows(data, recipe).values, atol=1e-3)


@pytest.mark.parametrize("name", ["rows.f32", "peaks.i64", "records.json", "cache.json"])
@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:9] + b"\x7f" + b[10:]])
def test_a_damaged_cache_is_rebuilt(data, name, damage):
    expected = rows(data).values.copy()
    path = caches(data)[0] / name
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    np.testing.assert_array_equal(rows(data).values, expected)
    assert path.read_bytes() == whole


def test_the_device_path_and_worker_processes_give_the_same_rows(data, monkeypatch):
    expected = rows(data).values
    on_device = rows(data, replace(RECIPE, prepare_on="device"), "cpu:0", cache="a")
    np.testing.assert_allclose(on_device.values, expected, atol=1e-4)
    monkeypatch.setattr(record_rows, "_MIN_RECORDS_FOR_PROCESSES", 1)
    monkeypatch.setattr(record_rows, "_RECORDS_PER_TASK", 2)
    np.testing.assert_array_equal(rows(data, cache="b").values, expected)


def test_an_unreadable_record_is_skipped_with_its_cause(data):
    (data / "patient002" / "s0002_re.dat").write_bytes(b"short")
    result = rows(data)
    assert set(result.records) == {0, 2}
    assert "s0002_re" in result.notes[1].error
    for path in data.glob("*/*.dat"):
        path.write_bytes(b"short")
    with pytest.raises(DataError, match="None of the 3 records"):
        rows(data)


def test_labels_key_and_reading_share_one_parse_of_each_header(data, monkeypatch):
    parsed = []
    monkeypatch.setattr(source, "read_header", lambda p: parsed.append(p) or read_header(p))
    rows(data)
    assert parsed == sorted(data.glob("*/*.hea"))


def test_refusals_are_counted_by_their_cause(data):
    for header in sorted(data.glob("*/*.hea"))[:2]:  # microvolts, given as mV
        header.write_text(header.read_text().replace(" 2000", " 2"))
    (data / "patient030" / "s0030_re.dat").write_bytes(b"short")
    with pytest.raises(DataError) as raised:
        rows(data)
    first, units, short = str(raised.value).splitlines()
    assert first == "None of the 3 records is usable:"
    assert re.match(r"  2 such as .*s0001_re.*units", units)
    assert re.match(r"  1 is .*s0030_re", short)


@pytest.mark.parametrize("representation", [MvmdModes(max_iter=2, step=4), Morphology()])
def test_the_size_and_place_are_said_first_and_a_small_disk_is_refused(
    cohort, tmp_path, caplog, monkeypatch, representation
):
    data = shutil.copytree(cohort, tmp_path / "data")
    recipe = Recipe(Preprocessing(), representation)
    with caplog.at_level(logging.INFO, "mi_dl"):
        built = rows(data, recipe)
    said, place = re.search(r"cache of about (\S+) MB in (\S+)\. ", caplog.text).groups()
    assert 1e6 * float(said) == pytest.approx(built.values.nbytes, rel=0.3)
    assert place == str(built.file.parent)

    room = SimpleNamespace(free=built.values.nbytes // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: room)
    assert rows(data, recipe).file == built.file  # which needs no more room
    with pytest.raises(StorageError, match=r"need about .* has .* free.*--data\.cache"):
        rows(data, recipe, cache="other")
    assert not [path for path in (tmp_path / "other").iterdir() if path.is_dir()]
