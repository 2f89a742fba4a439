"""Every format and variant gives the signal that was written."""

import re
import subprocess
import sys

import numpy as np
import pytest
from record_formats import WRITERS, write_edf, write_wfdb

from mi_dl.records.discovery import find_records
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.reader import read_record
from mi_dl.records.source import Source


def assert_same(twin, signal, fs):
    assert twin.fs == fs
    assert twin.signal.dtype == np.float32
    # Leads derived from rounded ones are off by a few roundings.
    np.testing.assert_allclose(select_leads(twin, STANDARD_LEADS).signal, signal, atol=0.0021)


@pytest.mark.parametrize("variant", WRITERS)
def test_variant_equals_its_twin(variant, ecg, tmp_path):
    path, options = WRITERS[variant](ecg, tmp_path)
    assert_same(read_record(path, **options), ecg.signal, ecg.fs)
    window = read_record(path, **options, start=1.005, duration=2.5)
    assert_same(window, ecg.signal[:, 201:701], ecg.fs)

    (found,) = find_records(tmp_path)
    assert_same(read_record(found, **options), ecg.signal, ecg.fs)
    assert sorted(Source(path).files()) == sorted(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["export", "export.csv", "export.mat", "export.dcm"])
@pytest.mark.parametrize(
    "variant",
    [
        *("edf: plus", "npy: volts", "xlsx: plain", "text: csv"),
        *(name for name in WRITERS if name.startswith(("mat", "npz", "parquet", "machine"))),
        "hdf5: datasets",
    ],
)
def test_content_counts_and_not_the_extension(variant, name, ecg, tmp_path):
    path, options = WRITERS[variant](ecg, tmp_path)
    path.rename(tmp_path / name)
    assert_same(read_record(*find_records(tmp_path), **options), ecg.signal, ecg.fs)


@pytest.mark.parametrize(
    "variant",
    [v for v in WRITERS if v.startswith(("mat: struct", "mat: 7.3", "npz", "hdf5", "machine"))],
)
def test_age_and_sex_are_passed_on(variant, ecg, tmp_path):
    record = read_record(WRITERS[variant](ecg, tmp_path)[0])
    assert (record.age, record.sex, record.warnings) == (49, "female", ())


@pytest.mark.slow
@pytest.mark.parametrize("variant", WRITERS)
def test_real_record_in_each_variant(variant, real_data, tmp_path):
    original = read_record(real_data / "ptb/patient001/s0010_re", duration=3)
    path, options = WRITERS[variant](original, tmp_path)
    assert_same(read_record(path, **options), original.signal[:12], 1000)


@pytest.mark.parametrize(
    ("sample", "original"),
    [("s0010_rem.mat", "patient001/s0010_re"), ("patient214_s0436_re.xlsx", "patient214/s0436_re")],
)
def test_files_from_the_wild(sample, original, real_data):
    twin = read_record(real_data / "ptb" / original, duration=10)
    assert_same(read_record(real_data / "samples" / sample), twin.signal[:12], 1000)


def test_other_channels_are_dropped(ecg, tmp_path):
    path, _ = write_edf(ecg, tmp_path, plus=True)
    assert read_record(path).leads == STANDARD_LEADS[::-1]


def test_reading_and_inspecting_wfdb_imports_only_numpy(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    script = (
        "import sys, numpy; before = set(sys.modules)\n"
        "from mi_dl.records.leads import STANDARD_LEADS\n"
        "from mi_dl.quality.inspection import inspect_signal\n"
        "from mi_dl.records.reader import read_record\n"
        "inspect_signal(read_record(sys.argv[1]), STANDARD_LEADS)\n"
        "roots = {name.partition('.')[0] for name in set(sys.modules) - before}\n"
        "print(*roots - sys.stdlib_module_names - {'numpy'})"
    )
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert run.stdout.split() == ["mi_dl"], run.stderr


@pytest.mark.parametrize(
    ("name", "options", "fs", "shape"),
    [
        ("title.txt", {"fs": 100, "units": "uV", "leads": STANDARD_LEADS}, 100, (12, 1000)),
        ("tachycardia.csv", {"fs": 500, "units": "uV", "leads": STANDARD_LEADS}, 500, (12, 5000)),
        ("struct.mat", {"fs": 500, "leads": STANDARD_LEADS}, 500, (12, 5000)),
        ("watch-decimal-comma.csv", {}, 512, (1, 5120)),
        ("nul-padded-labels.edf", {}, 500, (12, 5000)),
        ("00001_medians.hea", {}, 500, (12, 600)),
    ],
)
def test_awkward_real_files(name, options, fs, shape, real_data):
    record = read_record(real_data / "cases" / name, **options)
    assert (record.fs, record.signal.shape) == (fs, shape)
    assert record.leads == STANDARD_LEADS[: shape[0]]
    assert 0.3 < np.median(np.ptp(record.signal, axis=1)) < 4


def test_real_medians_equal_their_header(real_data):
    """PTB-XL+ puts a folder in the record line, and uses the whole range of format 32."""
    path = real_data / "cases/00001_medians.hea"
    scales = np.array(re.findall(r" 32 ([\d.]+)\((-?\d+)\)", path.read_text()), float)
    counts = np.fromfile(path.with_suffix(".dat"), "<i4").reshape(-1, 12)
    expected = (counts - scales[:, 1]) / scales[:, 0]
    np.testing.assert_allclose(read_record(path).signal, expected.T, atol=1e-6)
