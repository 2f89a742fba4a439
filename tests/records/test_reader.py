"""What holds for every format: flags, units, faults and limits."""

import os
import struct
import sys
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager

import numpy as np
import pytest
from record_formats import WRITERS, write_edf, write_npy, write_text, write_wfdb, write_xlsx
from scipy.io import savemat

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.discovery import find_records, list_recordings
from mi_dl.records.formats import isolation
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record
from mi_dl.records.source import Source

SELF_DESCRIBING = ["wfdb: header", "atm: mat", "edf: plain", "mat: level 5", "text: cp1252"]


@contextmanager
def refused_without_allocating():
    tracemalloc.start()
    try:
        with pytest.raises(RecordError, match="--start and --duration"):
            yield
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("variant", SELF_DESCRIBING)
def test_a_flag_may_repeat_the_file_but_not_contradict_it(variant, ecg, tmp_path):
    path, _ = WRITERS[variant](ecg, tmp_path)
    unit = "uv" if "text" in variant else "MV"
    assert not read_record(path, fs=200, units=unit, leads=STANDARD_LEADS).warnings
    for flag, value in {"fs": 500, "units": "V", "leads": STANDARD_LEADS[::-1]}.items():
        with pytest.raises(RecordError, match=f"Leave out --{flag}"):
            read_record(path, **{flag: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fs": None}, "no sampling rate.*--fs"),
        ({"fs": float("nan")}, "--fs must be"),
        ({"fs": 0}, "0 Hz is outside"),
        ({"leads": None}, "--leads"),
        ({"leads": "I,II"}, "2 names for 12 columns"),
        ({"leads": "I,aVLL"}, "Did you mean 'aVL'"),
        ({"leads": ["I"] * 12}, "two channels"),
        ({"units": "mmHg"}, "--units must be"),
        ({"start": -1}, "--start must be"),
        ({"start": 4}, "past the end of the recording at 4 s"),
        ({"duration": 0}, "selects no sample"),
    ],
)
def test_wrong_flags(options, message, ecg, tmp_path):
    path, right = write_npy(ecg, tmp_path)
    with pytest.raises(RecordError, match=message):
        read_record(path, **right | options)


def test_a_window_past_the_end_is_cut_with_a_warning(ecg, tmp_path):
    record = read_record(write_wfdb(ecg, tmp_path)[0], start=1, duration=60)
    np.testing.assert_allclose(record.signal, ecg.signal[:, 200:])
    assert "ends at 4 s" in record.warnings[0]


@pytest.mark.parametrize(("unit", "scale"), [("mV", 1), ("uV", 1e3), ("V", 1e-3)])
def test_units_decided_by_amplitude_warn(unit, scale, ecg, tmp_path):
    path, options = write_npy(ecg, tmp_path, lambda signal: signal * scale)
    record = read_record(path, **options)
    np.testing.assert_allclose(record.signal, ecg.signal, atol=1e-6)
    assert f"fits {unit}." in record.warnings[0]


@pytest.mark.parametrize("arrange", [lambda x: np.rint(2000 * x), lambda x: 40 * x])
def test_an_ambiguous_amplitude_needs_units(arrange, ecg, tmp_path):
    path, options = write_npy(ecg, tmp_path, arrange)
    with pytest.raises(RecordError, match="--units"):
        read_record(path, **options)


@pytest.mark.parametrize(
    "variant",
    [
        *("npy: volts", "xlsx: plain"),
        *(
            name
            for name in WRITERS
            if name.startswith(("mat", "npz", "hdf5", "parquet", "machine")) and "dicom" not in name
        ),
    ],
)
def test_truncated_file(variant, ecg, tmp_path):
    path, options = WRITERS[variant](ecg, tmp_path)
    os.truncate(path, path.stat().st_size * 2 // 3)
    with pytest.raises(RecordError, match="truncated"):
        read_record(path, **options)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(600), "Save it as .xlsx"),
        ("a.pdf", b"%PDF-1.4", "not a picture"),
        ("a.mat", b"MATLAB 7.3 MAT-file" + bytes(600), "truncated"),
        ("a.bin", b"\xffBIOSEMI" + bytes(600), "BDF cannot be read"),
        ("a.xml", b"<sapphire></sapphire>", "GE Sapphire XML cannot be read"),
        ("a", b"<?xml version='1.0'?><ECG/>", "XML other than GE MUSE"),
        ("a.csv", b"\x1f\x8b\x08" + bytes(600), "Unpack it first"),
        ("a.dat", np.arange(999, dtype="<i2").tobytes()[::-1] + bytes(600), "needs its .hea"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_cannot_be_read(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(RecordError, match=message):
        read_record(tmp_path / name)


def test_paths_that_are_no_recording(tmp_path):
    with pytest.raises(RecordError, match="no such file"):
        read_record(tmp_path / "absent")
    with pytest.raises(RecordError, match="is a folder"):
        read_record(tmp_path)
    with pytest.raises(RecordError, match="cannot list"):
        find_records(tmp_path / "absent")
    assert Source(tmp_path / "absent").files() == []


def test_an_array_cannot_run_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "a.npy", np.array([MakesFolder()]), allow_pickle=True)
    with pytest.raises(RecordError, match="pickled objects are never loaded"):
        read_record(tmp_path / "a.npy", fs=500, leads="I")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.ones((2, 3, 12, 900)), "not one recording"), (np.ones(900) * 1j, "real")],
)
def test_arrays_that_are_no_recording(array, message, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(RecordError, match=message):
        read_record(tmp_path / "a.npy", fs=500, leads="I")


def test_a_workspace_with_two_matrices_is_refused(ecg, tmp_path):
    savemat(tmp_path / "a.mat", {"raw": ecg.signal, "clean": ecg.signal, "notes": {"age": 3}})
    with pytest.raises(RecordError, match=r"it has 2 arrays.*FILE#NAME"):
        read_record(tmp_path / "a.mat", fs=200, leads=STANDARD_LEADS)
    named = read_record(tmp_path / "a.mat#clean", fs=200, leads=STANDARD_LEADS)
    np.testing.assert_allclose(named.signal, ecg.signal)


def test_edf_left_open_is_read_but_an_interrupted_one_is_not(ecg, tmp_path):
    path, _ = write_edf(ecg, tmp_path, plus=True)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(content[:236] + b"-1      " + content[244:])
    assert read_record(path).signal.shape == (12, 800)
    path.write_bytes(content.replace(b"+3\x14\x14", b"+9\x14\x14"))
    with pytest.raises(RecordError, match="interrupted"):
        read_record(path)


def test_the_limit_allows_an_hour_of_15_leads_at_2_khz():
    limits.check_size(15, 3600 * 2000, 2000)


def test_a_day_of_wfdb_is_refused_whole_and_read_by_window(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    path.write_text(path.read_text().replace("200 800", f"200 {86_400 * 200}"))
    os.truncate(tmp_path / "ecg.dat", 86_400 * 200 * 24)
    with refused_without_allocating():
        read_record(path)
    np.testing.assert_allclose(read_record(path, duration=4).signal, ecg.signal)


def test_a_huge_array_is_refused(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "i2", (12, 11_000_000))
    with refused_without_allocating():
        read_record(tmp_path / "a.npy", fs=2000, leads=STANDARD_LEADS)


def test_a_huge_edf_is_refused(ecg, tmp_path):
    path, _ = write_edf(ecg, tmp_path)
    with path.open("r+b") as stream:
        stream.seek(236)
        stream.write(b"86400   ")
        stream.truncate(256 * 13 + 86_400 * 200 * 24)
    with refused_without_allocating():
        read_record(path)


def test_a_long_table_is_refused_whole_and_read_by_window(tmp_path):
    row = ",".join(["1"] * 12) + "\n"
    (tmp_path / "a.csv").write_text(",".join(STANDARD_LEADS) + "\n" + row * 50 * 7300)
    with pytest.raises(RecordError, match=r"limit, which is 7,200 s.*--start and --duration"):
        read_record(tmp_path / "a.csv", fs=50, units="mV")
    assert read_record(tmp_path / "a.csv", fs=50, units="mV", duration=9).signal.shape == (12, 450)


def test_a_leap_in_time_is_not_allocated(ecg, tmp_path):
    path, _ = write_text(ecg, tmp_path, edit=lambda rows, _: [*rows, [1e8, *rows[-1][1:]]])
    with refused_without_allocating():
        read_record(path)


def test_a_workbook_that_unpacks_to_a_huge_size_is_refused(ecg, tmp_path):
    path, _ = write_xlsx(ecg, tmp_path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * 20_000_000)
    with refused_without_allocating():
        read_record(path)


def test_a_matlab_file_that_claims_gigabytes_is_refused(tmp_path):
    packed = zlib.compress(struct.pack("<2I", 14, 4_000_000_000) + bytes(10_000))
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    (tmp_path / "a.mat").write_bytes(header + struct.pack("<2I", 15, len(packed)) + packed)
    with refused_without_allocating():
        read_record(tmp_path / "a.mat")


def test_find_records_lists_recordings_and_not_what_lies_beside_them(ecg, tmp_path):
    (tmp_path / "b").mkdir()
    (tmp_path / "b/loop").symlink_to(tmp_path)
    expected = [write_wfdb(ecg, tmp_path / "b")[0], write_text(ecg, tmp_path)[0]]
    expected += [tmp_path / "empty.csv", tmp_path / "orphan.dat"]
    beside = {
        "empty.csv": "",
        "orphan.dat": "\0\1",
        "RECORDS": "b/ecg\n",
        "LICENSE.txt": "Attribution 4.0 International\n\nYou are free to share, and to adapt.\n",
        "SHA256SUMS.txt": "".join(f"{n:064x} b/{n}.dat\n" for n in range(10**9, 10**9 + 99)),
        "database.csv": "id,age,file,noise\n" + "".join(f"{n},{n},r/{n},V1\n" for n in range(99)),
        "manifest.csv": "file,patient,label\necg.csv,1,1\n",
        "._ecg.csv": "\0",
        "~$ecg.xlsx": "\0",
        "b/ecg.atr": "\0",
    }
    for name, text in beside.items():
        (tmp_path / name).write_text(text)
    assert find_records(tmp_path) == expected


def test_each_file_of_a_folder_is_listed_or_counted(ecg, tmp_path):
    listed = [
        WRITERS["machine: dicom"](ecg, tmp_path)[0].rename(tmp_path / "IM0001"),
        WRITERS["machine: muse"](ecg, tmp_path)[0].rename(tmp_path / "ecg.XML"),
        write_text(ecg, tmp_path, name="export.asc")[0],
        write_wfdb(ecg, tmp_path)[0],
    ]
    refused = {
        "cut.scp": b"\1\2\3",
        "holter.ecg": b"ISHNE1.0\0",
        "other.xml": b"<?xml version='1.0'?><EcgExport/>",
        "samples.json": b'{"I": [' + b"0.5, " * 900 + b"1]}",
    }
    others = {
        "RECORDS": "".join(f"{n * 7919 % 10007}\n" for n in range(300)).encode(),
        "ecg.pdf": b"%PDF-1.4",
        "ecg.atr": b"\0\1",
        "pom.xml": b"<?xml version='1.0'?><project/>",
        "ecg.json": b'{"age": 3}',
        "scan.dcm": bytes(128) + b"DICM\2\0\2\0UI\x1a\0001.2.840.10008.5.1.4.1.1.2\0",
    }
    for name, content in (refused | others).items():
        (tmp_path / name).write_bytes(content)
    listing = list_recordings([str(tmp_path)])
    assert listing.names == sorted(map(str, listed + [tmp_path / name for name in refused]))
    assert {path.name for path in listing.passed_over} == others.keys()
    assert listing.account().startswith("Passed over 6 files")
    for path in listed:
        np.testing.assert_allclose(read_record(path).signal, ecg.signal, atol=1e-4)


@pytest.mark.parametrize(
    ("variant", "library", "package"),
    [
        ("machine: dicom", "pydicom", "pydicom"),
        ("machine: muse", "defusedxml", "defusedxml"),
        ("hdf5: attributes", "h5py", "h5py"),
        ("parquet: columns", "arro3.io", "arro3-io"),
        ("edf: plain", "edfio", "edfio"),
    ],
)
def test_a_missing_library_is_named(variant, library, package, ecg, tmp_path, monkeypatch):
    path, _ = WRITERS[variant](ecg, tmp_path)
    for module in ("dicom", "muse", "xml_document", "hdf5"):
        monkeypatch.delitem(sys.modules, f"mi_dl.records.formats.{module}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.setattr(isolation, "call", lambda function, *arguments: function(*arguments))
    assert list_recordings([str(tmp_path)]).names == [str(path)]
    with pytest.raises(RecordError, match=f"pip install {package}$"):
        read_record(path)


@pytest.mark.parametrize(
    "text",
    [
        "Name,Jane Roe\n" + "1,2\n3,5\n" * 50,
        "I,II\n" + "1,2\n3,5\n" * 50 + "Patient,Jane Roe\n",
        "I,II\n" + "1,2\n3,5\n" * 50 + "7,Roe\n" + "1,2\n3,5\n" * 50,
    ],
    ids=["title", "footer", "cell"],
)
def test_a_name_in_a_table_is_not_repeated(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    try:
        said = str(read_record(tmp_path / "a.csv", 100, "mV").warnings[0])
    except RecordError as error:
        said = str(error)
    assert "Roe" not in said


def test_edf_with_nul_padding_and_a_patient(ecg, tmp_path):
    path, _ = write_edf(ecg, tmp_path)
    content = bytearray(path.read_bytes())
    content[8:168] = b"MCH-02 F 02-AUG-1951 Jane_Roe".ljust(80) + b"Startdate 01-AUG-2001".ljust(80)
    for start, size in ((256, 16 * 12), (256 + 96 * 12, 8 * 12)):  # labels and units
        content[start : start + size] = content[start : start + size].replace(b" ", b"\0")
    path.write_bytes(content)
    record = read_record(path)
    assert (record.leads, record.age, record.sex) == (STANDARD_LEADS, 49, "female")
    assert not record.warnings
    np.testing.assert_allclose(record.signal, ecg.signal, atol=1e-4)
