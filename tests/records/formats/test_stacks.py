"""Files of arrays: many ECGs in one, and what must not be followed."""

import json
import os
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from record_formats import save_matlab_7_3, save_parquet, write_wfdb
from scipy.io import savemat

from mi_dl.cli.main import main
from mi_dl.errors import RecordError
from mi_dl.records.discovery import list_recordings
from mi_dl.records.formats import hdf5, isolation, numpy_files
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record

OPTIONS = {"fs": 200, "units": "mV", "leads": STANDARD_LEADS}
AGES = 30 + np.arange(11)
SEXES = ["F", "M"] * 5 + ["F"]


@pytest.fixture
def stack(ecg):
    """Eleven, so that 10 must sort after 2."""
    return np.array([np.roll(ecg.signal, 13 * n, axis=1) for n in range(11)])


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(isolation, "call", lambda function, *arguments: function(*arguments))


def save_hdf5(path, arrays, **storage):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **storage if np.ndim(array) == 3 else {})


def save_npz(path, arrays, save=np.savez):
    with path.open("wb") as stream:
        save(stream, **arrays)


def save_npy(path, array):
    with path.open("wb") as stream:
        np.save(stream, array)


def people(stack):
    return [{"val": x, "age": a, "sex": s} for x, a, s in zip(stack, AGES, SEXES, strict=True)]


def cells(arrays):
    column = np.empty(len(arrays), object)
    column[:] = list(arrays)
    return column


def struct_array(stack):
    fields = [(name, object) for name in ("val", "age", "sex")]
    return np.array([tuple(person.values()) for person in people(stack)], fields)


def aged(path):
    """Only a file that has been left alone for a moment is kept open."""
    os.utime(path, (1e9, 1e9))
    return path


PEOPLE = {"age": AGES, "sex": np.array(SEXES, "S")}
WITH_PEOPLE = {
    "hdf5": lambda p, x: save_hdf5(p, {"tracings": x.swapaxes(1, 2), **PEOPLE}),
    "hdf5 in chunks": lambda p, x: save_hdf5(
        p, {"ecgs": x, **PEOPLE}, chunks=(4, 5, 300), compression="gzip"
    ),
    "hdf5 groups": lambda p, x: save_hdf5(
        p, {f"p{n}/{k}": v for n, one in enumerate(people(x)) for k, v in one.items()}
    ),
    "npz": lambda p, x: save_npz(p, {"X": x, "y": np.ones((600, 5)), **PEOPLE}),
    "npz compressed": lambda p, x: save_npz(p, {"X": x, **PEOPLE}, np.savez_compressed),
    "mat": lambda p, x: savemat(p, {"ecg": x, "age": AGES, "sex": cells(SEXES)}),
    "mat structs": lambda p, x: savemat(p, {"ECG": struct_array(x)}, do_compression=True),
    "7.3": lambda p, x: save_matlab_7_3(p, {"ecg": x.T, "age": AGES, "sex": SEXES}),
    "7.3 structs": lambda p, x: save_matlab_7_3(p, {"ECG": tuple(people(x))}),
    "parquet": lambda p, x: save_parquet(p, {"signal": x, "age": AGES, "sex": SEXES}),
    "parquet by lead": lambda p, x: save_parquet(
        p, dict(zip(STANDARD_LEADS, x.swapaxes(0, 1), strict=True), age=AGES, sex=SEXES)
    ),
}
LAYOUTS = WITH_PEOPLE | {
    "npy": save_npy,
    "npy, ECGs last": lambda p, x: save_npy(p, np.tile(x.transpose(1, 2, 0), 4)),
    "hdf5 datasets": lambda p, x: save_hdf5(p, {f"A{n}": one for n, one in enumerate(x)}),
    "mat, ECGs last": lambda p, x: savemat(p, {"ecg": x.transpose(1, 2, 0)}),
    "mat, many first": lambda p, x: savemat(p, {"ecg": np.tile(x, (4, 1, 1))}),
    "mat, many last": lambda p, x: savemat(p, {"ecg": np.tile(x.T, 4)}),
    "mat cells": lambda p, x: savemat(p, {"all": cells(x)}),
    "7.3 cells": lambda p, x: save_matlab_7_3(p, {"all": list(x)}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_ecg_of_a_stack(layout, stack, tmp_path, monkeypatch):
    monkeypatch.setattr(numpy_files, "_IN_MEMORY_BYTES", 1000)
    path = tmp_path / "many.bin"
    LAYOUTS[layout](path, stack)
    names = list_recordings([str(aged(path).parent)]).names
    count = 44 if "many" in layout or layout == "npy, ECGs last" else 11
    assert names == [f"{path}#{n}" for n in range(count)]
    for n in (*range(11), 3):
        record = read_record(names[n], **OPTIONS)
        np.testing.assert_array_equal(record.signal, stack[n])
        assert (record.name, record.warnings) == (names[n], ())
        if layout in WITH_PEOPLE:
            assert (record.age, record.sex[0].upper()) == (AGES[n], SEXES[n])
    window = read_record(names[5], **OPTIONS, start=1, duration=2)
    np.testing.assert_array_equal(window.signal, stack[5, :, 200:600])
    for name in (path, f"{path}#{count}"):
        with pytest.raises(RecordError, match=f"holds {count} ECGs.*#0 to FILE#{count - 1}"):
            read_record(name, **OPTIONS)


def test_predict_gives_each_ecg_its_own_verdict(ecg, tmp_path, capsys):
    signals = [ecg.signal, 0 * ecg.signal, ecg.signal]
    np.savez(tmp_path / "a.npz", ecg=signals, fs=200, leads=ecg.leads, units="mV")
    (tmp_path / "notes.md").write_text("Ward 3\n")
    assert main(["predict", str(tmp_path), "--json"]) == 1
    output = capsys.readouterr()
    lines = [json.loads(line) for line in output.out.splitlines()]
    assert [Path(line["record"]).name for line in lines] == ["a.npz#0", "a.npz#1", "a.npz#2"]
    assert ["error" in line for line in lines] == [False, True, False]
    assert output.err.startswith("Passed over 1 file that is no recording: 1 .md.\n3 recordings")


def test_arrays_by_name(stack, tmp_path):
    path = tmp_path / "a.h5"
    save_hdf5(
        path, {"train": stack[:8], "test": stack[8:], "by id/7": stack[1], "by id/1": stack[2]}
    )
    assert list_recordings([f"{path}#test"]).names == [f"{path}#test#{n}" for n in range(3)]
    for part, index in {"test#1": 9, "/train#0": 0, "by id/7": 1}.items():
        np.testing.assert_array_equal(read_record(f"{path}#{part}", **OPTIONS).signal, stack[index])
    with pytest.raises(RecordError, match="no array or group of that name"):
        read_record(f"{path}#tset#1", **OPTIONS)


def test_numbers_as_names_are_not_mixed_up_with_positions(stack, tmp_path):
    path = tmp_path / "a.h5"
    save_hdf5(path, {"all/1": stack[0], "all/2": stack[1], "all/3": stack[2]})
    names = list_recordings([f"{path}#all"]).names
    np.testing.assert_array_equal([read_record(n, **OPTIONS).signal for n in names], stack[:3])
    save_hdf5(path, {"1": stack[0], "2": stack[1], "3": stack[2]})
    by_position = read_record(f"{path}#1", **OPTIONS)
    np.testing.assert_array_equal(by_position.signal, stack[1])
    assert "#/1" in by_position.warnings[0]
    np.testing.assert_array_equal(read_record(f"{path}#/1", **OPTIONS).signal, stack[0])


def test_an_empty_cell_keeps_its_position(stack, tmp_path):
    savemat(tmp_path / "a.mat", {"all": cells([stack[0], np.empty((0, 0)), stack[2]])})
    with pytest.raises(RecordError, match="no samples"):
        read_record(tmp_path / "a.mat#1", **OPTIONS)
    np.testing.assert_array_equal(read_record(tmp_path / "a.mat#2", **OPTIONS).signal, stack[2])


def test_a_hash_sign_in_a_name_is_not_a_position(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path, name="ecg#1", suffix="")
    np.testing.assert_allclose(read_record(path).signal, ecg.signal)
    with pytest.raises(RecordError, match="holds one ECG"):
        read_record(f"{path}.hea#0")


def test_one_ecg_of_a_huge_stack_is_read_alone(ecg, tmp_path, in_this_process):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ecg", (500_000, 12, 800), "f4", chunks=(1, 12, 800))[-1] = ecg.signal
        file.create_dataset("holter", (12, 10**9), "f4", chunks=(1, 1000))
    tracemalloc.start()
    try:
        record = read_record(tmp_path / "a.h5#499999", **OPTIONS)
        with pytest.raises(RecordError, match="--start and --duration"):
            read_record(tmp_path / "a.h5#holter", **OPTIONS)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(record.signal, ecg.signal)


def test_a_stack_is_unpacked_once_and_again_when_it_changes(
    stack, tmp_path, monkeypatch, in_this_process
):
    reads = []
    read = hdf5._Dataset._read
    monkeypatch.setattr(hdf5._Dataset, "_read", lambda *a: reads.append(a) or read(*a))
    path = tmp_path / "a.h5"
    for sign in (1, -1):
        save_hdf5(path, {"ecg": sign * stack}, chunks=stack.shape, compression="gzip")
        aged(path)
        signals = [read_record(f"{path}#{n}", **OPTIONS).signal for n in range(11)]
        np.testing.assert_array_equal(signals, sign * stack)
    assert len(reads) == 2


def test_an_archive_that_unpacks_to_a_huge_size_is_refused(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", ecg=np.zeros((12, 200_000)))
    with pytest.raises(RecordError, match="unpacks to 19 MB"):
        read_record(tmp_path / "a.npz", **OPTIONS)


def test_an_archive_cannot_run_code(ecg, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "a.npz", ecg=ecg.signal, leads=np.array([MakesFolder()]))
    assert read_record(tmp_path / "a.npz", **OPTIONS).leads == STANDARD_LEADS
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_nothing_outside_an_hdf5_file_is_followed(kind, ecg, tmp_path):
    other, shape = str(tmp_path / "other"), ecg.signal.shape
    save_hdf5(other, {"ecg": ecg.signal})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "link":
            file["ecg"] = h5py.ExternalLink(other, "ecg")
        elif kind == "storage":
            file.create_dataset("ecg", shape, "f4", external=[(other, 0, ecg.signal.nbytes)])
        else:
            layout = h5py.VirtualLayout(shape, "f4")
            layout[:] = h5py.VirtualSource(other, "ecg", shape)
            file.create_virtual_dataset("ecg", layout)
    with pytest.raises(RecordError, match=r"never (followed|opened)"):
        read_record(tmp_path / "a.h5", **OPTIONS)


def test_links_within_an_hdf5_file_do_not_loop(ecg, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["visit/ecg"] = ecg.signal
        file["visit/again"] = file["visit"]
        file["visit/soft"] = h5py.SoftLink("/visit/ecg")
    np.testing.assert_array_equal(read_record(tmp_path / "a.h5", **OPTIONS).signal, ecg.signal)


def test_a_gain_that_is_not_applied_warns(ecg, tmp_path):
    np.savez(tmp_path / "a.npz", ecg=ecg.signal, gain=4.88)
    assert "not applied" in read_record(tmp_path / "a.npz", **OPTIONS).warnings[0]


def test_a_variable_at_the_top_comes_before_a_struct(ecg, tmp_path):
    savemat(tmp_path / "a.mat", {"strip": ecg.signal[0], "filter": {"data": ecg.signal[1]}})
    record = read_record(tmp_path / "a.mat", 200, "mV", leads="I")
    np.testing.assert_array_equal(record.signal, ecg.signal[:1])


def test_files_that_matlab_itself_wrote():
    """SciPy ships them. Its own reader is the reference."""
    from mi_dl.records.formats.matlab import read_matlab

    folder = Path(scipy.io.__file__).parent / "matlab/tests/data"
    if not folder.is_dir():
        pytest.skip("SciPy is installed without its tests")
    for version in ("6.1_SOL2", "7.4_GLNX86"):
        path = folder / f"teststructnest_{version}.mat"
        reference = scipy.io.loadmat(path, simplify_cells=True)["teststructnest"]
        arrays = read_matlab(path).arrays
        assert arrays["teststructnest", "one"].item() == reference["one"]
        assert arrays["teststructnest", "two", "three"].item() == reference["two"]["three"]
    (values,) = hdf5.read_matlab_7_3(folder / "testhdf5_7.4_GLNX86.mat").arrays.values()
    np.testing.assert_allclose(values[()], [np.arange(9) * np.pi / 4])
