from dataclasses import replace

import numpy as np
import pytest

from mi_dl.datasets.manifest import read_manifest
from mi_dl.errors import DataError, RecordError
from mi_dl.records.paper_layout import lay_out
from mi_dl.records.reader import read_record


def write(path, signal, leads):
    np.savetxt(path, signal.T, "%.4f", ",", header=",".join(leads), comments="")
    return path


@pytest.mark.parametrize(("layout", "rows"), [("3x4", 3), ("6x2", 6)])
@pytest.mark.parametrize("filling", [None, 0, np.nan])
def test_columns_return_to_their_own_time(layout, rows, filling, make_ecg, tmp_path):
    ecg = make_ecg(fs=100.0)
    ecg.signal[:] += 3  # so that no sample can be taken for filling
    width = 1000 * rows // 12
    own = np.arange(1000) // width == np.arange(12)[:, None] // rows
    stored = ecg.signal[own].reshape(12, width)
    if filling is not None:  # beside a rhythm strip
        stored = np.pad(stored, ((0, 0), (0, 1000 - width)), constant_values=filling)
        stored[1], own[1] = ecg.signal[1], True
    path = write(tmp_path / "paper.csv", stored, ecg.leads)
    record = read_record(path, 100, "mV", layout=layout)
    np.testing.assert_allclose(record.signal, np.where(own, ecg.signal, np.nan), atol=1e-4)
    assert lay_out(record, layout) is record


def test_a_layout_must_be_known_and_fit_the_leads(ecg):
    with pytest.raises(RecordError, match="3x4 or 6x2, not '4x3'"):
        lay_out(ecg, "4x3")
    with pytest.raises(RecordError, match="no lead X"):
        lay_out(replace(ecg, leads=("X", *ecg.leads[1:])), "3x4")


def test_a_manifest_gives_the_layout(ecg, tmp_path):
    write(tmp_path / "a.csv", ecg.signal, ecg.leads)
    manifest = tmp_path / "manifest.csv"
    manifest.write_text("file,patient,label,fs,units,layout\na.csv,1,MI,200,mV,6X2\n")
    assert read_manifest(manifest).entries[0].read().signal.shape == (12, 1600)
    manifest.write_text("file,patient,label,fs,units,layout\na.csv,1,MI,200,mV,wide\n")
    with pytest.raises(DataError, match=r"line 2.*3x4 or 6x2"):
        read_manifest(manifest)


def test_a_record_knows_whether_its_file_stated_the_rate(ecg, tmp_path):
    assert not ecg.fs_stated
    assert not read_record(write(tmp_path / "a.csv", ecg.signal, ecg.leads), 200, "mV").fs_stated
    timed = np.vstack([np.arange(800) / 200, ecg.signal])
    path = write(tmp_path / "b.csv", timed, ["time (s)", *ecg.leads])
    assert read_record(path, 200, "mV").fs_stated
